"""Compress a tensor that has a model's values in its gaps, without writing those out.

That tensor is the model plus what it misses of the present cells, and each is compressed alone.
"""

import math

import numpy as np

from mach_spark.decomposition.tucker.hooi import cut_down
from mach_spark.decomposition.tucker.hosvd import hosvd
from mach_spark.distributed.tensor import Tensor
from mach_spark.models.cp_form import Kruskal
from mach_spark.models.form import Form, missed_by, residual_energy
from mach_spark.models.tucker_form import Tucker
from mach_spark.tensor import dense
from mach_spark.tensor.geometry import Shape
from mach_spark.tensor.khatri_rao import full
from mach_spark.tensor.norms import energy


def constant(length: int, count: int = 1) -> np.ndarray:
    """Columns of length 1 whose entries are all the same."""
    return np.full((length, count), length**-0.5)


def mean_model(tensor: Tensor) -> Kruskal:
    """The model that has the mean of the present cells everywhere."""
    weight = tensor.mean() * math.sqrt(math.prod(tensor.shape))
    return Kruskal(np.array([weight]), [constant(length) for length in tensor.shape])


def filled(
    tensor: Tensor, model: Tucker | Kruskal, ranks: Shape, part: Kruskal | None = None
) -> Tucker:
    """A Tucker model, with orthonormal factors, of the data with `model` in the gaps.

    Given a `part` of the model, the other components are taken out of that data.
    """
    rest = _compressed_residual(tensor, model, ranks)
    known = model if part is None else part
    if not known.factors[0].size:
        return rest
    pairs = zip(known.factors, rest.factors, strict=True)
    bases = [np.linalg.qr(np.hstack(pair))[0] for pair in pairs]
    whole = Tucker(core_in(known, bases) + core_in(rest, bases), bases)
    return cut_down(tensor.engine, whole, ranks)


def _compressed_residual(tensor: Tensor, model: Form, ranks: Shape) -> Tucker:
    """A Tucker model of what a model leaves of the present cells.

    It is fitted with zeros in the gaps, and then stretched to suit the present cells alone.
    """
    with missed_by(tensor, model) as residual:
        missed = residual.cache().counted()
        rest = _roughly(missed, ranks)
        overlap = energy(rest.core)
        at_present = residual_energy(missed, rest) - missed.norm**2 + 2 * overlap
        missed.drop_tiles()
        missed.blocks.release()
    stretch = overlap / at_present if at_present > 0 else 1.0
    return Tucker(rest.core * stretch, rest.factors)


def _roughly(tensor: Tensor, ranks: Shape) -> Tucker:
    """The HOSVD, with the longest mode's factor from a projection on the others."""
    if not tensor.norm:
        factors = [np.eye(*size) for size in zip(tensor.shape, ranks, strict=True)]
        return Tucker(np.zeros(ranks), factors)
    return hosvd(tensor, ranks, [tensor.longest])


def core_in(model: Tucker | Kruskal, bases: list[np.ndarray]) -> np.ndarray:
    """The model's projection on orthonormal bases."""
    turns = [basis.T @ factor for basis, factor in zip(bases, model.factors, strict=True)]
    if isinstance(model, Kruskal):
        return full(Kruskal(model.weights, turns).weighted(0))
    return dense.multiply(model.core, [turn.T for turn in turns])
