"""Runs of rows that hold every combination of some labels, as a sorted table's rows do.

The values of such a run are a dense array as they lie, so no row needs coordinates of its own.
The labels may come in any order, as long as the same order recurs.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mach_spark.tensor.blocks import DenseBlock
from mach_spark.tensor.geometry import Shape, as_slice, stored_order

_CELLS_PER_PIECE = 1 << 15  # Fewer are handled faster row by row.
_SPARE_PIECES = 16  # for the ends of a batch, which cut through the slices that they fall in
_FIRST_LOOK = 1 << 14  # rows that are compared before the outcome is looked at


@dataclass(frozen=True)
class Patch:
    """Rows from `start` on, which count through `lengths[c]` labels of each column c."""

    start: int
    lengths: Shape
    nesting: tuple[int, ...]  # the columns, from the one that changes most slowly

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + math.prod(self.lengths))

    def label_rows(self, column: int) -> np.ndarray:
        """Return the first row of each of a column's labels."""
        return self.start + self._run(column) * np.arange(self.lengths[column])

    def spread(self, column: int, per_label: np.ndarray) -> np.ndarray:
        """Return a number for each row, given one for each of a column's labels."""
        period = per_label.repeat(self._run(column))
        return np.tile(period, math.prod(self.lengths) // len(period))

    def cells(self, values: np.ndarray) -> np.ndarray:
        """Return the patch's part of a column of values, with an axis for each label column."""
        nested = values[self.rows].reshape([self.lengths[column] for column in self.nesting])
        return nested.transpose(np.argsort(self.nesting))

    def _run(self, column: int) -> int:
        """Return in how many consecutive rows each label of a column stands."""
        faster = self.nesting[self.nesting.index(column) + 1 :]
        return math.prod(self.lengths[other] for other in faster)


def find_patches(columns: Sequence[np.ndarray]) -> list[Patch] | None:
    """Cut all rows into patches, or return None if that would take too many.

    Each column has integers that are equal only where the rows' labels are.
    """
    rows = len(columns[0])
    patches: list[Patch] = []
    start = 0
    while start < rows:
        if len(patches) >= _most_pieces(start):
            return None
        patches.append(_largest_patch(columns, start))
        start = patches[-1].rows.stop
    return patches


def as_blocks(indices: Sequence[np.ndarray], cells: np.ndarray) -> list[DenseBlock] | None:
    """Return the blocks of an array whose slices belong at `indices`, or None if too many.

    There is one for each combination of the modes' runs of consecutive indices.
    """
    breaks = [np.count_nonzero(np.diff(np.sort(index)) != 1) for index in indices]
    if math.prod(int(count) + 1 for count in breaks) > _most_pieces(cells.size):
        return None
    runs = [_consecutive_runs(index) for index in indices]
    blocks = []
    for chosen in itertools.product(*runs):
        part = cells
        for mode, (_, places) in enumerate(chosen):
            part = _take(part, mode, places)
        blocks.append(DenseBlock(tuple(first for first, _ in chosen), part))
    return blocks


def _most_pieces(cells: int) -> int:
    return _SPARE_PIECES + cells // _CELLS_PER_PIECE


def _largest_patch(columns: Sequence[np.ndarray], start: int) -> Patch:
    """Grow a patch from one row, by repeating it for further labels of one column after another."""
    columns = [column[start:] for column in columns]
    lengths = [1] * len(columns)
    nested: list[int] = []
    size = 1
    while size < len(columns[0]):
        changed = [number for number, column in enumerate(columns) if column[size] != column[0]]
        if len(changed) != 1 or changed[0] in nested:
            break
        [outer] = changed
        stop = len(columns[0])
        for number in sorted(set(range(len(columns))) - {outer}, key=nested.__contains__):
            column = columns[number][:stop]
            stop = size + _equal_prefix(column[size:], column[:-size])
        slices = columns[outer][: stop // size * size].reshape(-1, size)
        count = _equal_prefix(slices, slices[:, :1])
        if count < 2:
            break
        lengths[outer] = count
        nested.insert(0, outer)
        size *= count
    constant = [number for number in range(len(columns)) if number not in nested]
    return Patch(start, tuple(lengths), (*constant, *nested))


def _equal_prefix(first: np.ndarray, second: np.ndarray) -> int:
    """Return how many leading elements, or rows of a matrix, are equal in two arrays."""
    width = math.prod(first.shape[1:])
    start = 0
    while start < len(first):
        stop = 3 * start + math.ceil(_FIRST_LOOK / width)
        differs = (first[start:stop] != second[start:stop]).ravel()
        if differs[place := int(differs.argmax())]:
            return start + place // width
        start = stop
    return len(first)


def _consecutive_runs(index: np.ndarray) -> list[tuple[int, np.ndarray | slice]]:
    """Return each run of consecutive numbers that `index` has once sorted: its first and places."""
    if (index[1:] - index[:-1] == 1).all():
        return [(int(index[0]), slice(None))]
    order = np.argsort(index, kind="stable")
    runs = np.split(order, np.flatnonzero(np.diff(index[order]) != 1) + 1)
    return [(int(index[places[0]]), as_slice(places)) for places in runs]


def _take(array: np.ndarray, axis: int, places: np.ndarray | slice) -> np.ndarray:
    """Like `take`, but the layout in memory is kept, and a slice needs no copy."""
    if isinstance(places, slice):
        return array[(slice(None),) * axis + (places,)]
    order = stored_order(array)
    taken = array.transpose(order).take(places, order.index(axis))
    return taken.transpose(np.argsort(order))
