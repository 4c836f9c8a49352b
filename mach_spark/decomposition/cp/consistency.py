"""Core consistency (Bro and Kiers, 2003): whether the data is a sum of a model's components.

Give a CP model's factors the Tucker core G that fits the data best. A sound model has the
superdiagonal T of ones there, and the consistency is 100 (1 - ||G - T||^2 / rank).

G - T is the residual, projected on each factor's left singular vectors and divided by the singular
values. Components that are alike have small singular values, so the measure collapses for them even
at the true rank. The adjusted consistency differs in three ways:

1. Noise is equally strong in every cell of the projection, and is taken out before the division.
2. Only the two modes in which the components differ most are divided by. The components may be
   alike in the others, as they are in a mode of days that are much the same.
3. A component weighs only what the others can't make up for, which is little if it is one too many.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mach_spark.decomposition.cp.renewal import component_losses
from mach_spark.decomposition.descent import Arrays
from mach_spark.distributed.projection import core_of
from mach_spark.distributed.tensor import Tensor
from mach_spark.models.cp_form import Kruskal
from mach_spark.models.tucker_form import Tucker
from mach_spark.tensor import dense
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.geometry import Shape, is_dense
from mach_spark.tensor.khatri_rao import full
from mach_spark.tensor.norms import energy
from mach_spark.tensor.products import projection_width

# The data less the model, projected on one orthonormal basis for each mode
Residual = Callable[[Arrays], np.ndarray]

_MOST_CELLS = 1 << 20  # of the core G
# A pass over sparse data may take so many multiplications for each entry, or so many in all.
_WORK_FOR_ENTRY = 1 << 10
_SMALL_WORK = 1 << 28
_HELD_SHARE = 0.95  # of a model's energy
_SINGULAR = 1e-6  # A singular value or a weight below this share of the largest counts as zero.


class Consistency(NamedTuple):
    """Both are 100 at best, and have no lower bound."""

    plain: float
    adjusted: float


class _Span(NamedTuple):
    """A factor is `basis` times the diagonal of `values` times the transpose of `turn`."""

    basis: np.ndarray
    values: np.ndarray
    turn: np.ndarray

    @classmethod
    def of(cls, factor: np.ndarray) -> "_Span":
        squares, vectors = np.linalg.eigh(factor.T @ factor)
        kept = squares > _SINGULAR**2 * squares.max()
        values = np.sqrt(squares[kept])
        return cls(factor @ (vectors[:, kept] / values), values, vectors[:, kept])

    def inverse(self, lengths: np.ndarray) -> np.ndarray:
        """The map from coordinates in the basis to multiples of columns that are so long."""
        return np.linalg.pinv(lengths[:, None] * self.turn * self.values)

    def distinctness(self) -> tuple[int, float]:
        """A key that is larger the more the columns differ."""
        return len(self.values), round(float(self.values.min()), 9)


def is_matrix(shape: Shape) -> bool:
    """Whether fewer than three modes have several labels. Any best fit is then consistent."""
    return sum(length > 1 for length in shape) < 3


def has_consistency(shape: Shape, rank: int) -> bool:
    """Whether the measure has a meaning, and its core is small enough."""
    return not is_matrix(shape) and rank ** len(shape) <= _MOST_CELLS


def consistency(model: Kruskal, residual: Residual, noise: float) -> Consistency:
    """Measure a model with unit columns. `noise` is the standard deviation of a cell's noise.

    The weights are spread evenly over the modes. Where a factor has dependent columns, as in a mode
    shorter than the rank, many cores fit best, and G is the one nearest to T.
    """
    spans = [_Span.of(factor) for factor in model.factors]
    misfit = residual([span.basis for span in spans])
    lengths = _column_lengths(model, model.weights)
    plain = dense.multiply(misfit, [span.inverse(lengths) for span in spans])

    # The universal threshold of Donoho and Johnstone (1994), which noise alone seldom passes.
    threshold = noise * math.sqrt(2 * math.log(misfit.size))
    beyond_noise = misfit - misfit.clip(-threshold, threshold)
    lengths = _column_lengths(model, np.sqrt(component_losses(model)))
    *alike, _, _ = sorted(range(len(spans)), key=lambda mode: spans[mode].distinctness())
    for mode in alike:
        spans[mode] = spans[mode]._replace(values=np.ones_like(spans[mode].values))
    adjusted = dense.multiply(beyond_noise, [span.inverse(lengths) for span in spans])
    rank = len(model.weights)
    return Consistency(100 * (1 - energy(plain) / rank), 100 * (1 - energy(adjusted) / rank))


def _column_lengths(model: Kruskal, weights: np.ndarray) -> np.ndarray:
    """The length of each component's columns, if all modes have an even part of its weight."""
    return weights.clip(min=_SINGULAR * model.weights.max()) ** (1 / len(model.factors))


def residual_of_tensor(tensor: Tensor, unit: float, model: Kruskal) -> Residual | None:
    """The residual of a tensor that is divided by `unit`, or None if a pass would cost too much."""
    if not _can_project(tensor, len(model.weights)):
        return None
    return lambda bases: core_of(tensor, bases) / unit - full(model.projected(bases).weighted(0))


def residual_of_present(tensor: Tensor, unit: float, model: Kruskal) -> Residual | None:
    """Like `residual_of_tensor`, where the gaps have the model's own values."""
    if not _can_project(tensor, len(model.weights)):
        return None

    def project(bases: Arrays) -> np.ndarray:
        with tensor.engine.broadcast(model) as shared:

            def subtract(block: Block) -> Block:
                return block.with_values(block.values / unit - shared().predict(block))

            return core_of(tensor.map(subtract), bases)

    return project


def residual_of_compression(compressed: Tucker, model: Kruskal) -> Residual:
    """The part of the residual that lies within the bases of a compression."""
    core, factors = compressed

    def project(bases: Arrays) -> np.ndarray:
        inside = core - full(model.projected(factors).weighted(0))
        pairs = zip(factors, bases, strict=True)
        return dense.multiply(inside, [factor.T @ basis for factor, basis in pairs])

    return project


def holds(compressed: Tucker, model: Kruskal) -> bool:
    """Whether a model lies within a compression, which can then stand in for the data."""
    return model.projected(compressed.factors).energy() >= _HELD_SHARE * model.energy()


def _can_project(tensor: Tensor, rank: int) -> bool:
    """A listed entry costs as many multiplications as a slice of the core has cells."""
    if is_dense(tensor.entries, math.prod(tensor.shape)):
        return True
    width = projection_width([min(length, rank) for length in tensor.shape], tensor.longest)
    return width <= _WORK_FOR_ENTRY or width * tensor.entries <= _SMALL_WORK
