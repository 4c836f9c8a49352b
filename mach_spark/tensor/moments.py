"""The count, mean and deviation within each index of some modes, gathered block by block."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from mach_spark.tensor.blocks import Block, DenseBlock
from mach_spark.tensor.geometry import Shape
from mach_spark.tensor.norms import SAFE_SQUARES


class Moments(NamedTuple):
    """Tables that broadcast against the tensor.

    The mean is kept as its distance from the least value, so that a large offset costs no digits.
    Deviations whose squares could overflow or vanish are scaled first.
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
        found = cls.empty(shape)
        if isinstance(block, DenseBlock) and block.weights is None:
            found.counts.fill(block.values.size // found.counts.size)
        else:
            block.reduce_into(found.counts, np.add, np.ones(block.values.shape))
        block.reduce_into(found.low, np.minimum, block.values)
        block.reduce_into(found.high, np.maximum, block.values)
        width = np.where(found.high > found.low, found.high - found.low, 1.0)
        counts = np.maximum(found.counts, 1)
        sums, rest, squares = np.zeros((3, *shape))
        # A rough mean will do as the centre, since `rest` corrects it.
        block.reduce_into(sums, np.add, block.values)
        centre = np.fmax(np.fmin(sums / counts, found.high), found.low)
        gaps = block.values - block.look_up(centre)
        if SAFE_SQUARES[0] < width.min() ** 2 and width.max() ** 2 < SAFE_SQUARES[1]:
            width = np.ones(shape)
        else:
            gaps /= block.look_up(width)
        block.reduce_into(rest, np.add, gaps)
        block.reduce_into(squares, np.add, np.square(gaps, out=gaps))
        above = np.where(found.counts > 0, centre - found.low + width * rest / counts, 0)
        spread = width * np.sqrt(np.maximum(squares - rest * rest / counts, 0))
        return found._replace(above=above, spread=spread)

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


def table_shape(shape: Shape, modes: Collection[int]) -> Shape:
    """Of a table with a cell for each combination of the indices of `modes`."""
    return tuple(length if mode in modes else 1 for mode, length in enumerate(shape))
