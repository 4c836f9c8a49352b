"""Rows that count through the cells of a box, as a complete, sorted table's do.

Their index columns come down to a few numbers each, and their values are dense blocks as they lie.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mach_spark.tensor.blocks import DenseBlock
from mach_spark.tensor.geometry import INDEX, MAX_MODE_LENGTH
from mach_spark.tensor.kernels.checks import find_cycle


class Cycle(NamedTuple):
    """A column that counts up from `first`, and goes on at `low` after `high`.

    The first value stands in `lead` rows, and each later one in `repeat`.
    """

    rows: int
    first: int
    low: int
    high: int
    lead: int
    repeat: int

    @property
    def length(self) -> int:
        return self.high - self.low + 1

    def less(self, base: int) -> "Cycle":
        return self._replace(first=self.first - base, low=self.low - base, high=self.high - base)

    def column(self) -> np.ndarray:
        counts = np.diff(np.r_[0, self.lead : self.rows : self.repeat, self.rows])
        values = self.low + (self.first - self.low + np.arange(len(counts))) % self.length
        return values.astype(INDEX).repeat(counts)

    def changes_as(self, lead: int, repeat: int) -> bool:
        """Whether these would make the same column."""
        own, given = (self.lead, self.lead + self.repeat), (lead, lead + repeat)
        return all(min(a, self.rows) == min(b, self.rows) for a, b in zip(own, given, strict=True))


def _cycle_of(column: np.ndarray) -> Cycle | None:
    if column.dtype.kind != "i" or not len(column) or not 0 <= column[0] <= MAX_MODE_LENGTH:
        return None
    if not find_cycle(column, found := np.empty(4, np.int64)):
        return None
    cycle = Cycle(len(column), int(column[0]), *found.tolist())
    return cycle if cycle.low >= 0 and cycle.high <= MAX_MODE_LENGTH else None


def cycles_of(columns: Iterable[np.ndarray]) -> list[Cycle]:
    """One for each column, or none at all."""
    cycles = []
    for column in columns:
        if (cycle := _cycle_of(column)) is None:
            return []
        cycles.append(cycle)
    return cycles


def as_grids(cycles: Sequence[Cycle], values: np.ndarray) -> list[DenseBlock]:
    """The rows as blocks, if their columns count together like digits; else none."""

    def slowness(mode: int) -> tuple[int, bool, bool]:
        own = cycles[mode]
        return min(own.lead + own.repeat, own.rows), own.length == 1, own.first == own.low

    order = sorted(range(len(cycles) - 1, -1, -1), key=slowness)  # fastest first
    strides = [math.prod(cycles[m].length for m in order[:n]) for n in range(len(order) + 1)]
    digits = [(cycles[mode], stride) for mode, stride in zip(order, strides, strict=False)]
    start = sum((own.first - own.low) * stride for own, stride in digits)
    if start + len(values) > strides[-1] or not all(
        own.length == 1 or own.changes_as(stride - start % stride, stride) for own, stride in digits
    ):
        return []
    axes, grids = [order[::-1].index(mode) for mode in range(len(order))], []
    for low, high in _boxes(start, start + len(values), strides):
        corners = [
            [own.low + at // stride % own.length for own, stride in reversed(digits)]
            for at in (low, high - 1)
        ]
        stored = [last - first + 1 for first, last in zip(*corners, strict=True)]
        cells = values[low - start : high - start].reshape(stored).transpose(axes)
        grids.append(DenseBlock(tuple(corners[0][axis] for axis in axes), cells))
    return grids


def _boxes(start: int, stop: int, strides: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Cut a range of positions into boxes: up to ever larger whole slices, and down again."""
    upward = (-(-start // stride) * stride for stride in strides)
    downward = (stop // stride * stride for stride in strides)
    cuts = sorted({cut for cut in (*upward, *downward) if start <= cut <= stop})
    return pairwise(cuts)
