"""A Tucker core and its factors as integers, as in TTHRESH.

The core is in multiples of one step. An error in a factor's column counts by the norm of the core's
slice that it multiplies, so each column has that step divided by that norm (Ballester-Ripoll,
Lindstrom and Pajarola, 2020). A column is rounded in the orthonormal basis that suits it, where its
errors are the same size.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mach_spark.engine.local import thread_pools
from mach_spark.models.tucker_form import Tucker, canonical, orthonormalized
from mach_spark.tensor.column_bases import restored
from mach_spark.tensor.geometry import Shape


@dataclass(frozen=True, eq=False)
class RoundedTucker:
    """The model is `step` times `core` times each factor, its columns divided by `slice_norms`."""

    step: float
    core: np.ndarray  # with no slice of zeros
    factors: list[np.ndarray]  # each column as its coefficients in a basis
    bases: list[np.ndarray]  # for each column, the number of that basis

    def to_tucker(self) -> Tucker:
        """The same product in canonical form, whose factors are exactly orthonormal again."""
        core = self.core.astype(float)
        modes = zip(self.factors, self.bases, slice_norms(core), strict=True)
        model = Tucker(core, [restored(factor, bases) / norms for factor, bases, norms in modes])
        # On one thread, a model that is loaded has the very bits of the one that was saved.
        with thread_pools().limit(limits=1):
            model = canonical(orthonormalized(model))
        return Tucker(np.ascontiguousarray(model.core * self.step), model.factors)

    def to_sequence(self) -> np.ndarray:
        """All the integers in one row, in an order that compresses well."""
        parts = [self.core.transpose(_lowest_rank_first(self.core.shape)).ravel()]
        for factor, bases in zip(self.factors, self.bases, strict=True):
            parts += [bases, factor.T.ravel()]
        return np.concatenate(parts, dtype=np.int64)

    @classmethod
    def from_sequence(
        cls, step: float, sequence: np.ndarray, shape: Shape, ranks: Shape
    ) -> RoundedTucker:
        """The inverse of `to_sequence`."""
        order = _lowest_rank_first(ranks)
        core, rest = np.split(sequence, [math.prod(ranks)])
        core = core.reshape([ranks[mode] for mode in order]).transpose(np.argsort(order))
        factors = []
        bases = []
        for length, rank in zip(shape, ranks, strict=True):
            numbers, columns, rest = np.split(rest, [rank, rank + rank * length])
            factors.append(columns.reshape(rank, length).T)
            bases.append(numbers)
        return cls(step, np.ascontiguousarray(core), factors, bases)


def sequence_length(shape: Shape, ranks: Shape) -> int:
    """The length of `RoundedTucker.to_sequence`."""
    pairs = zip(shape, ranks, strict=True)
    return math.prod(ranks) + sum(rank * (length + 1) for length, rank in pairs)


def slice_norms(core: np.ndarray) -> list[np.ndarray]:
    """For each mode, the norm of each of the core's slices."""
    squares = np.square(core)
    modes = set(range(core.ndim))
    return [np.sqrt(squares.sum(axis=tuple(modes - {mode}))) for mode in range(core.ndim)]


def _lowest_rank_first(ranks: Shape) -> list[int]:
    """Sizes fall fastest along the mode of the lowest rank, so its slices are best kept apart."""
    return sorted(range(len(ranks)), key=ranks.__getitem__)
