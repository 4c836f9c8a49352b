"""The count, mean and deviation within each index of some modes, gathered block by block."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from mach_spark.tensor.blocks import Block, DenseBlock, SparseBlock
from mach_spark.tensor.geometry import Shape, stored_order
from mach_spark.tensor.kernels.columns import add_deviations, add_extents

_LARGEST_EXPONENT = 1000


class Moments(NamedTuple):
    """Tables that broadcast against the tensor.

    The mean is kept as its distance from the least value, so that a large offset costs no digits.
    Deviations are scaled by a power of two first, so that their squares stay in range.
    """

    counts: np.ndarray
    low: np.ndarray
    high: np.ndarray
    above: np.ndarray  # the mean less `low`
    spread: np.ndarray  # the norm of the deviations from the mean

    @classmethod
    def empty(cls, shape: Shape) -> Moments:
        return cls(*(np.full(shape, start) for start in (0.0, np.inf, -np.inf, 0.0, 0.0)))

    @classmethod
    def of(cls, block: Block, shape: Shape) -> Moments:
        """Return the moments of a block whose box starts at 0 and spans the table's `shape`."""
        series = _Matrix(block, shape) if isinstance(block, DenseBlock) else _Entries(block, shape)
        counts, low, high, sums = series.extents()
        divisors = np.maximum(counts, 1)
        # A rough mean will do as the centre, since `rest` corrects it.
        centres = np.fmax(np.fmin(sums / divisors, high), low)
        exponents = np.frexp(np.where(high > low, high - low, 1.0))[1]
        gains = np.ldexp(1.0, -exponents.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        rest, squares = series.deviations(centres, gains)
        above = np.where(counts > 0, centres - low + rest / divisors / gains, 0)
        spread = np.sqrt(np.maximum(squares - rest * rest / divisors, 0)) / gains
        return cls(*(series.table(row) for row in (counts, low, high, above, spread)))

    def add_block(self, block: Block) -> None:
        """`block` must not be empty."""
        spans = zip(block.box, self.counts.shape, strict=True)
        where = tuple(slice(*span) if length > 1 else slice(None) for span, length in spans)
        part = Moments(*(table[where] for table in self))
        # Absent cells may overflow, and are left out. Values too large to sum are refused later.
        with np.errstate(over="ignore", invalid="ignore"):
            moved = block.moved([-(own.start or 0) for own in where])
            part.add(Moments.of(moved, part.counts.shape))

    def add(self, other: Moments) -> None:
        """In place, by the formula of Chan, Golub and LeVeque (1979)."""
        with np.errstate(over="ignore", invalid="ignore"):
            low, counts = np.minimum(self.low, other.low), self.counts + other.counts
            own, new = (np.where(m.counts > 0, m.low - low + m.above, 0) for m in (self, other))
            share = other.counts / np.maximum(counts, 1)
            between = (new - own) * np.sqrt(self.counts * share)
            self.spread[...] = np.hypot(np.hypot(self.spread, other.spread), between)
            self.above[...] = own + (new - own) * share
        self.counts[...], self.low[...] = counts, low
        np.maximum(self.high, other.high, out=self.high)


class _Matrix:
    """A dense block with a column for each cell of a table, in the order that they lie in."""

    def __init__(self, block: DenseBlock, shape: Shape) -> None:
        self._order = sorted(stored_order(block.values), key=lambda mode: shape[mode] > 1)
        self._shape = shape
        self._values = self._as_columns(block.values)
        self._present = np.ones((1, math.prod(shape)), np.uint8)
        if block.weights is not None:
            self._present = self._as_columns(block.present).view(np.uint8)

    def extents(self) -> tuple[np.ndarray, ...]:
        """Return each cell's count, least value, largest value and sum."""
        found = _empty_extents(self._values.shape[1])
        add_extents(self._values, self._present, found)
        counts = self._present.sum(axis=0, dtype=np.int32) * (
            len(self._values) / len(self._present)
        )
        return counts, *found

    def deviations(self, centres: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """Return each cell's sum of (value - centre) * gain, and that of its squares."""
        found = np.zeros((2, len(centres)))
        add_deviations(self._values, self._present, centres, gains, found)
        return found

    def table(self, row: np.ndarray) -> np.ndarray:
        stored = row.reshape([self._shape[mode] for mode in self._order])
        return stored.transpose(np.argsort(self._order))

    def _as_columns(self, array: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(array.transpose(self._order)).reshape(
            -1, math.prod(self._shape)
        )


class _Entries:
    """Like `_Matrix`, for a list of entries."""

    def __init__(self, block: SparseBlock, shape: Shape) -> None:
        self._shape = shape
        self._values = block.values
        self._cells = block.look_up(np.arange(math.prod(shape)).reshape(shape))
        self._cells = np.broadcast_to(self._cells, block.values.shape)

    def extents(self) -> tuple[np.ndarray, ...]:
        found = _empty_extents(math.prod(self._shape))
        for row, ufunc in zip(found, (np.minimum, np.maximum, np.add), strict=True):
            ufunc.at(row, self._cells, self._values)
        return self._totals(np.ones(len(self._values))), *found

    def deviations(self, centres: np.ndarray, gains: np.ndarray) -> np.ndarray:
        gaps = (self._values - centres[self._cells]) * gains[self._cells]
        return np.stack([self._totals(gaps), self._totals(gaps * gaps)])

    def table(self, row: np.ndarray) -> np.ndarray:
        return row.reshape(self._shape)

    def _totals(self, terms: np.ndarray) -> np.ndarray:
        return np.bincount(self._cells, terms, math.prod(self._shape))


def _empty_extents(cells: int) -> np.ndarray:
    return np.repeat([[np.inf], [-np.inf], [0.0]], cells, axis=1)


def table_shape(shape: Shape, modes: Collection[int]) -> Shape:
    """Of a table with a cell for each combination of the indices of `modes`."""
    return tuple(length if mode in modes else 1 for mode, length in enumerate(shape))
