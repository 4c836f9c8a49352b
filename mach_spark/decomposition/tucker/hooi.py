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
SLACK = 2e-4
_TWO_STARTS = 1 << 17  # cells


def iterate(
    projector: Projector,
    start: Sequence[np.ndarray],
    norm: float,
    tolerance: float = TOLERANCE,
    sweeps: int = SWEEPS,
    slack: float = 0.0,
    first: int = 0,
) -> tuple[Tucker, bool]:
    """Sweep until the fit improves by less than `tolerance` of itself. Also: whether it did.

    `projector(factors, n)` is the mode-n unfolding of the tensor times all other factors.
    The sweeps also stop at a gain of less than `slack` of both the fit and the error.
    Each begins with mode `first`, whose factor in `start` only gives its rank.
    """
    factors = list(start)
    del start  # So a long factor is freed before its successor is made.
    ranks = [factor.shape[1] for factor in factors]
    # A square factor loses nothing, and so needs no turn.
    others = (mode for mode, rank in enumerate(ranks) if len(factors[mode]) > rank)
    modes = [first, *(mode for mode in others if mode != first)]
    fit = 0.0
    for sweep in range(sweeps):
        for mode in modes:
            rank = ranks[mode]
            factors[mode] = np.zeros((0, rank))  # The projection does not read it.
            projection = projector(factors, mode)
            factors[mode] = projection.left_singular(rank)
            if mode == modes[-1]:
                core = dense.fold(projection.premultiplied(factors[mode]), mode, ranks)
            projection.release()
            del projection
        before, fit = fit, accuracy_of(energy(core), norm**2)
        if fit - before <= max(tolerance * fit, slack * min(fit, 1 - fit)):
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
    """HOOI of a small dense tensor on the driver. Ranks are cut to its shape.

    HOOI has local optima, so where that is cheap it runs from the HOSVD as well as the ST-HOSVD.
    """
    tensor = Tensor.of(engine.driver(), DenseBlock((0,) * array.ndim, array), array.shape)
    modes, ranks = range(array.ndim), np.minimum(ranks, array.shape).tolist()
    # The first sweep replaces the factor of mode 0 unread, so it need not be found if it is last.
    needed = modes[1:] if array.shape[0] > max(array.shape[1:], default=0) else modes
    sequential = {0: np.zeros((0, ranks[0]))} | dense.sequential_bases(array, ranks, needed)
    starts = [[sequential[mode] for mode in modes]]
    if array.size <= _TWO_STARTS:
        starts.append([dense.leading_vectors(dense.unfold(array, m), ranks[m]) for m in modes])
    first, *others = (
        iterate(projector_of(tensor), start, tensor.norm or 1.0, slack=SLACK)[0] for start in starts
    )
    # Rounding must not decide between two ends that are as good, or engines would disagree.
    enough = energy(first.core) * (1 + SLACK)
    return next((model for model in others if energy(model.core) > enough), first)


def cut_down(engine: Engine, model: Tucker, ranks: Sequence[int]) -> Tucker:
    """Return the best model at lower ranks of one whose factors are orthonormal."""
    core, turns = hooi_of_array(engine, model.core, ranks)
    return Tucker(core, [factor @ turn for factor, turn in zip(model.factors, turns, strict=True)])
