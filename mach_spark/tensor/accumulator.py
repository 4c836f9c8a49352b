"""Adding blocks up in a dense array."""

import mmap
import threading
from collections.abc import Sequence

import numpy as np

from mach_spark.tensor.blocks import Block, DenseBlock
from mach_spark.tensor.geometry import FLOAT, Box, positions, steps_of, volume
from mach_spark.tensor.kernels.scatter import scatter_add, scatter_count
from mach_spark.tensor.wide import RawBlock, WideBlock

_MOST_BOXES = 1 << 13  # Comparing a block with more boxes costs more than counting does.


class DenseAccumulator:
    """A dense box into which threads add blocks. Mode `outer` varies slowest in memory.

    Dense blocks that lie apart are just copied. If they fill the box, no row is ever counted.
    """

    def __init__(self, box: Box, *, outer: int = 0, counts: type = np.int32) -> None:
        order = [outer, *(mode for mode in range(len(box)) if mode != outer)]
        stored = [box[mode][1] - box[mode][0] for mode in order]
        axes = np.argsort(order)
        self._origin = tuple(start for start, _ in box)
        self._steps = steps_of(box, order)
        self._sums = np.zeros(volume(box))
        self._counts: np.ndarray = np.zeros(volume(box), counts)  # Untouched, it takes no memory.
        self._most = int(np.iinfo(counts).max)
        self._values = self._sums.reshape(stored).transpose(axes)
        self._weights = self._counts.reshape(stored).transpose(axes)
        # The boxes written to, unless a list of entries has been added anywhere.
        self._reached: np.ndarray | None = np.zeros((0, len(box), 2), np.int64)
        self._uncounted: list[Box] = []  # whose cells have one row each, and no count yet
        self._copying = 0  # threads
        self._copies = threading.Condition()  # guards the three above
        self._summing = threading.Lock()
        self._counting = threading.Lock()

    def touch(self, part: int, parts: int) -> None:
        """Have the system supply the pages of one of some equal parts of the box."""
        np.array_split(self._sums, parts)[part][:: mmap.PAGESIZE // FLOAT] = 0

    def add(self, block: RawBlock) -> None:
        if isinstance(block, DenseBlock):
            self._add_dense(block.moved([-start for start in self._origin]))
            return
        with self._copies:
            self._reached = None
            self._finish_copies()
        block = block if isinstance(block, WideBlock) else block.entries()
        cells = positions(block.index, self._steps, self._origin)
        step = int(self._steps[block.mode]) if isinstance(block, WideBlock) else 0
        values = np.atleast_2d(block.values)
        with self._summing:
            scatter_add(cells, step, values, self._sums)
        with self._counting:
            if isinstance(block, WideBlock) or block.weights is None:
                scatter_count(cells, step, values, self._counts, self._most)
            else:  # Weighted entries are merged already, so no cell comes twice.
                added = np.add(self._counts[cells], block.weights, dtype=np.int64)
                self._counts[cells] = np.minimum(added, self._most)

    def total(self) -> DenseBlock:
        """Return the sums, with the rows behind each as weights unless all have exactly one."""
        if sum(volume(box) for box in self._uncounted) == self._sums.size:
            return DenseBlock(self._origin, self._values)
        with self._copies:
            self._finish_copies()
        return DenseBlock(self._origin, self._values, self._weights)

    def _add_dense(self, block: DenseBlock) -> None:
        """Add a block whose origin is counted from the accumulator's."""
        with self._copies:
            if is_first := self._claim(block.box):
                self._copying += 1
            else:
                self._finish_copies()
        if is_first:
            self._copy(block)
            return
        added = 1 if block.weights is None else block.weights
        with self._summing:
            self._values[block.slices] += block.values
        with self._counting:
            counts = self._weights[block.slices]
            counts[...] = np.minimum(np.add(counts, added, dtype=np.int64), self._most)

    def _copy(self, block: DenseBlock) -> None:
        """Fill a box that has been claimed. No lock is held, so threads copy side by side."""
        try:
            self._values[block.slices] = block.values
            if block.weights is None:
                self._uncounted.append(block.box)
            else:
                self._weights[block.slices] = np.minimum(block.weights, self._most, dtype=np.int64)
        finally:
            with self._copies:
                self._copying -= 1
                self._copies.notify_all()

    def _claim(self, box: Box) -> bool:
        """Note that a box is written to, and return whether it is known to have been empty."""
        if self._reached is None or len(self._reached) == _MOST_BOXES:
            return False
        starts, stops = np.array(box).T
        meets = (self._reached[:, :, 0] < stops) & (starts < self._reached[:, :, 1])
        self._reached = np.concatenate([self._reached, [box]])
        return not meets.all(axis=1).any()

    def _finish_copies(self) -> None:
        """Wait for the copies under way, and write out the counts that they have put off."""
        self._copies.wait_for(lambda: not self._copying)
        while self._uncounted:
            self._weights[tuple(slice(*span) for span in self._uncounted.pop())] = 1


def densify(blocks: Sequence[RawBlock], box: Box, outer: int = 0) -> DenseBlock:
    """Blocks added up in one dense box."""
    accumulator = DenseAccumulator(box, outer=outer)
    for block in blocks:
        accumulator.add(block)
    return accumulator.total()


def with_nans(blocks: Sequence[Block], box: Box) -> np.ndarray:
    """A box's cells, with NaN in absent ones, from blocks that share no coordinates.

    It lies in memory as the largest dense block does, since transposing costs more than copying.
    """
    shape, offset = [stop - start for start, stop in box], [-start for start, _ in box]
    arrays = [block.values for block in blocks if isinstance(block, DenseBlock)]
    cells = np.full_like(max(arrays, key=np.size, default=np.zeros(0)), np.nan, shape=shape)
    for block in (own.moved(offset) for own in blocks):
        if isinstance(block, DenseBlock):
            present = True if block.weights is None else block.present
            np.copyto(cells[block.slices], block.values, where=present)
        else:
            cells[tuple(block.index)] = block.values
    return cells
