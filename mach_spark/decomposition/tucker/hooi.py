"""Higher-order orthogonal iteration (De Lathauwer, De Moor and Vandewalle, 2000)."""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from mach_spark.decomposition.tucker.hosvd import hosvd_factors
from mach_spark.distributed.matrix import Matrix
from mach_spark.distributed.projection import projector_of
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Engine
from mach_spark.engine.progress import log
from mach_spark.models.tucker_form import Tucker
from mach_spark.tensor import dense
from mach_spark.tensor.blocks import DenseBlock
from mach_spark.tensor.norms import accuracy_of, energy

Projector = Callable[[list[np.ndarray], int], Matrix]

SWEEPS = 50
TOLERANCE = 1e-6


def iterate(
    projector: Projector,
    start: Sequence[np.ndarray],
    norm: float,
    tolerance: float = TOLERANCE,
    sweeps: int = SWEEPS,
) -> tuple[Tucker, bool]:
    """Sweep until the fit improves by less than `tolerance` of itself. Also: whether it did.

    `projector(factors, n)` is the mode-n unfolding of the tensor times all other factors.
    """
    factors, ranks = list(start), [factor.shape[1] for factor in start]
    last, fit = len(ranks) - 1, 0.0
    for sweep in range(sweeps):
        for mode, rank in enumerate(ranks):
            projection = projector(factors, mode)
            factors[mode] = projection.left_singular(rank)
            if mode == last:
                core = dense.fold(projection.premultiplied(factors[mode]), mode, ranks)
            projection.release()
        before, fit = fit, accuracy_of(energy(core), norm**2)
        if fit - before <= tolerance * fit:
            log.debug("HOOI at ranks %s took %d sweeps", ranks, sweep + 1)
            return Tucker(core, factors), True
    return Tucker(core, factors), False


def hooi(
    tensor: Tensor, ranks: Sequence[int], uncompressed: Collection[int] = ()
) -> tuple[Tucker, bool]:
    """HOOI from the HOSVD, whose first factor the first step would replace unread."""
    start = hosvd_factors(tensor, ranks, uncompressed, skip=-1 if uncompressed else 0)
    return iterate(projector_of(tensor), start, tensor.norm, TOLERANCE)


def hooi_of_array(engine: Engine, array: np.ndarray, ranks: Sequence[int]) -> Tucker:
    """HOOI of a small dense tensor on the driver. Ranks are cut to its shape."""
    tensor = Tensor.of(engine.driver(), DenseBlock((0,) * array.ndim, array), array.shape)
    pairs = enumerate(np.minimum(ranks, array.shape).tolist())
    start = [dense.leading_vectors(dense.unfold(array, mode), rank) for mode, rank in pairs]
    return iterate(projector_of(tensor), start, tensor.norm or 1.0)[0]
