"""Adding blocks up in a dense array."""

import threading
from collections.abc import Sequence

import numpy as np

from mach_spark.tensor.blocks import Block, DenseBlock
from mach_spark.tensor.geometry import Box, positions, steps_of, volume
from mach_spark.tensor.kernels.scatter import scatter_add, scatter_count
from mach_spark.tensor.wide import RawBlock, WideBlock


class DenseAccumulator:
    """A dense box into which threads add blocks. Mode `outer` varies slowest in memory."""

    def __init__(self, box: Box, *, outer: int = 0, counts: type = np.int32) -> None:
        order = [outer, *(mode for mode in range(len(box)) if mode != outer)]
        stored, axes = [box[mode][1] - box[mode][0] for mode in order], np.argsort(order)
        self._steps = steps_of(box, order)
        self._sums = np.zeros(volume(box))
        self._counts: np.ndarray = np.zeros(volume(box), counts)
        self._summing, self._counting = threading.Lock(), threading.Lock()
        self._most = int(np.iinfo(counts).max)
        self._weights = self._counts.reshape(stored).transpose(axes)
        values = self._sums.reshape(stored).transpose(axes)
        self.block = DenseBlock(tuple(start for start, _ in box), values, self._weights)

    def add(self, block: RawBlock) -> None:
        if isinstance(block, DenseBlock):
            with self._summing, self._counting:
                self._add_dense(block)
            return
        block = block if isinstance(block, WideBlock) else block.entries()
        cells = positions(block.index, self._steps, self.block.origin)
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

    def _add_dense(self, block: DenseBlock) -> None:
        where = block.moved([-start for start in self.block.origin]).slices
        values, counts = self.block.values[where], self._weights[where]
        if block.weights is None and not counts.any():
            values[...], counts[...] = block.values, 1
        else:
            values += block.values
            added = 1 if block.weights is None else block.weights
            counts[...] = np.minimum(np.add(counts, added, dtype=np.int64), self._most)


def densify(blocks: Sequence[RawBlock], box: Box, outer: int = 0) -> DenseBlock:
    """Blocks added up in one dense box."""
    accumulator = DenseAccumulator(box, outer=outer)
    for block in blocks:
        accumulator.add(block)
    return accumulator.block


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
