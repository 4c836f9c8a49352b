"""Cells of a tensor into which further rows can be merged, as those of a time bucket are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mach_spark.tensor.blocks import Block, SparseBlock
from mach_spark.tensor.geometry import INDEX, Shape
from mach_spark.tensor.merge import sort_keys

CLOSED = np.iinfo(np.int64).max  # as the time of a cell's last row: no row can follow it


@dataclass(frozen=True, eq=False)
class Cells:
    """A list of cells, each with the totals of its rows."""

    index: np.ndarray  # (d, n)
    total: np.ndarray  # of the rows' values
    rows: np.ndarray
    time: np.ndarray  # of the last row, in nanoseconds
    pending: np.ndarray  # whether the cell has rows that the model does not hold yet

    @classmethod
    def of_rows(cls, block: SparseBlock, times: np.ndarray) -> Cells:
        """Make a pending cell of each row."""
        ones = np.ones(block.count, np.int64)
        return cls(block.index, block.values, ones, times, ones.astype(bool))

    @classmethod
    def closed(cls, block: Block) -> Cells:
        """Make cells of entries that have no times, so that no row can be added to them."""
        return cls.of_rows(block.entries(), np.full(block.count, CLOSED))

    @classmethod
    def empty(cls, order: int) -> Cells:
        """Make a list of no cells."""
        return cls.closed(SparseBlock.empty(order))

    @classmethod
    def merged(cls, parts: Sequence[Cells]) -> Cells:
        """Return the cells of all parts, with those at the same coordinates made one."""
        columns = zip(*(part.columns for part in parts), strict=True)
        cells = cls(np.hstack([part.index for part in parts]), *map(np.concatenate, columns))
        if not len(cells):
            return cells
        keys = sort_keys(cells.index)
        order = np.argsort(keys, kind="stable")
        cells = cells.at(order)
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        return cls(
            cells.index[:, starts],
            np.add.reduceat(cells.total, starts),
            np.add.reduceat(cells.rows, starts),
            np.maximum.reduceat(cells.time, starts),
            np.logical_or.reduceat(cells.pending, starts),
        )

    def __len__(self) -> int:
        return len(self.total)

    @property
    def columns(self) -> tuple[np.ndarray, ...]:
        """All fields but the index."""
        return self.total, self.rows, self.time, self.pending

    def at(self, where: np.ndarray) -> Cells:
        """Return the cells that a mask or a list of places selects."""
        return Cells(self.index[:, where], *(column[where] for column in self.columns))

    def moved(self, positions: Sequence[np.ndarray]) -> Cells:
        """Return the same cells, with index i of mode n changed to `positions[n][i]`."""
        index = [moves[column] for moves, column in zip(positions, self.index, strict=True)]
        return replace(self, index=np.array(index, INDEX))

    def entries(self, *, mean: bool) -> SparseBlock:
        """Return each cell's value: the mean of its rows, or else their sum."""
        return SparseBlock(self.index, self.total / self.rows if mean else self.total)

    def last_of_each_series(self, time: int) -> Cells:
        """Return each series' cell with the highest index in the mode `time`."""
        if not len(self):
            return self
        keys = sort_keys(np.delete(self.index, time, axis=0))
        order = np.lexsort((self.index[time], keys))
        return self.at(order[np.diff(keys[order], append=-1) != 0])


@dataclass(frozen=True)
class SeriesCells:
    """At most one cell for each series, to be looked up by the entries of blocks."""

    cells: Cells  # in the order of their keys
    keys: np.ndarray
    terms: list[np.ndarray]  # of a series' key, for each mode; they broadcast against the tensor
    steps: np.ndarray  # 0, 1, 2 and so on along the time mode
    time: int

    @classmethod
    def of(cls, cells: Cells, shape: Shape, time: int) -> SeriesCells:
        """A series' key is its place in C order, which must fit an int64 if there are cells."""
        lengths = [1 if mode == time else length for mode, length in enumerate(shape)]
        strides = np.cumprod([1, *lengths[:0:-1]])[::-1]
        strides[time] = 0
        terms = np.ix_(*(np.arange(n) * stride for n, stride in zip(lengths, strides, strict=True)))
        keys = strides @ cells.index
        order = np.argsort(keys)
        along_time = [-1 if mode == time else 1 for mode in range(len(shape))]
        steps = np.arange(shape[time]).reshape(along_time)
        return cls(cells.at(order), keys[order], list(terms), steps, time)

    def keys_of(self, block: Block) -> np.ndarray:
        """Return the key of each value's series."""
        return np.asarray(sum(block.look_up(term) for term in self.terms))

    def find(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Return for each value the place of its series' cell and that cell's step, or -1."""
        if not len(self.keys):
            return np.array(-1), np.array(-1)
        keys = self.keys_of(block)
        places = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        found = self.keys[places] == keys
        return np.where(found, places, -1), np.where(found, self.cells.index[self.time][places], -1)

    def holds(self, block: Block) -> np.ndarray:
        """Return which of a block's values lie in these cells."""
        return np.broadcast_to(self.find(block)[1] == block.look_up(self.steps), block.values.shape)
