"""Exact passes from oversampled bases. Each is one scan, and ends with an exact model.

A scan projects the tensor, for every mode, on the bases of all other modes. The longest mode's
projection is a small dense tensor whose HOOI is a model with a known error. The others show what
the bases still miss: they give the next bases, and tell whether another scan is worth its time.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from mach_spark.decomposition.tucker.hooi import hooi_of_array
from mach_spark.distributed.projection import project
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.progress import log, step
from mach_spark.models.tucker_form import Tucker
from mach_spark.tensor import dense
from mach_spark.tensor.norms import accuracy_of, energy

_NOTICEABLE_ERROR = 0.01  # as a share of the error that is left
_NOTICEABLE_ACCURACY = (2e-4, 2e-3)  # the bounds on that
_NOTICEABLE_ENERGY = 3e-3  # as a share of what is captured, which counts where accuracy is low


@dataclass(frozen=True)
class Refined:
    model: Tucker
    passes: int
    converged: bool


@dataclass(frozen=True)
class _ExactPass:
    model: Tucker
    prospect: float  # the energy that a pass from the next bases is expected to add
    next_bases: Callable[[], list[np.ndarray]]  # which can cost as much as a scan


def refine(
    tensor: Tensor,
    bases: list[np.ndarray],
    ranks: Sequence[int],
    passes: int,
    *,
    settled: bool = False,
    max_error: float | None = None,
) -> Refined:
    """`bases` is overwritten, so that no more than two sets of them are held at once.

    `settled` says that the longest mode's basis comes from an exact projection on the others, so
    that the first pass need not repeat that projection. With a small `max_error`, small gains
    count.
    """
    least = min(_NOTICEABLE_ACCURACY[0], _NOTICEABLE_ERROR * (max_error or 1.0))
    best, total, number = None, tensor.norm**2, 0
    while True:
        number += 1
        with step(f"exact pass {number}"), ExitStack() as projections:
            spared = tensor.longest if settled and number == 1 else None
            found = _exact_pass(tensor, bases, ranks, spared, projections)
            captured, before = energy(found.model.core), 0.0 if best is None else energy(best.core)
            log.debug(
                "accuracy %.5f, prospect %.5f",
                *(accuracy_of(e, total) for e in (captured, captured + found.prospect)),
            )
            best = found.model if best is None or captured > before else best
            stalled = number > 1 and not _noticeable(before, 4 * (captured - before), total, least)
            converged = stalled or not _noticeable(captured, found.prospect, total, least)
            if converged or number >= passes:
                return Refined(best, number, converged)
            bases[:] = found.next_bases()
            del found


def _noticeable(captured: float, gain: float, total: float, least: float) -> bool:
    now, then = accuracy_of(captured, total), accuracy_of(captured + gain, total)
    needed = float(np.clip(_NOTICEABLE_ERROR * (1 - now), least, _NOTICEABLE_ACCURACY[1]))
    return then - now > needed or gain > _NOTICEABLE_ENERGY * captured or captured == 0


def _exact_pass(
    tensor: Tensor,
    bases: list[np.ndarray],
    ranks: Sequence[int],
    spared: int | None,
    stack: ExitStack,
) -> _ExactPass:
    """Mode `spared` keeps its basis. The engine keeps the projections until `stack` closes."""
    widths = [basis.shape[1] for basis in bases]
    modes = [mode for mode in range(tensor.order) if mode != spared]
    longest, shortest = (pick(modes, key=tensor.shape.__getitem__) for pick in (max, min))
    projections = dict(zip(modes, project(tensor, bases, modes), strict=True))
    for projection in projections.values():
        stack.callback(projection.release)
    condensed = {mode: projection.condensed() for mode, projection in projections.items()}
    arrays = {mode: dense.fold(small, mode, widths) for mode, (small, _) in condensed.items()}

    core, turns = hooi_of_array(tensor.engine, arrays[longest], ranks)
    lifted = condensed[longest][1](turns[longest])
    factor = dense.orthonormal(lifted, ranks[longest])
    factors = [factor if m == longest else basis @ turns[m] for m, basis in enumerate(bases)]
    core = dense.mode_product(core, lifted.T @ factor, longest)

    # The other projections know the longest mode only through its old basis.
    known = [*turns[:longest], np.linalg.qr(bases[longest].T @ factor)[0], *turns[longest + 1 :]]
    within = dense.fold(projections[shortest].premultiplied(bases[shortest]), shortest, widths)
    seen = energy(dense.multiply(within, known))
    narrow, gain = {}, 0.0
    for mode, array in arrays.items():
        others = [None if m == mode else turn for m, turn in enumerate(known)]
        narrow[mode] = dense.unfold(dense.multiply(array, others), mode)
        if mode != longest:
            inside = dense.unfold(dense.multiply(within, others), mode)
            gain += _top_energy(narrow[mode], ranks[mode]) - _top_energy(inside, ranks[mode])

    def next_basis(mode: int) -> np.ndarray:
        if mode == spared or widths[mode] == tensor.shape[mode]:  # A whole basis misses nothing.
            return bases[mode]
        small, lift = condensed[mode]
        leading = dense.leading_vectors(narrow[mode], min(ranks[mode], len(small)))
        return dense.orthonormal(lift(_widened(leading, small, widths[mode])), widths[mode])

    captured = energy(core)
    # What the old basis hid from the other modes may be as far from settled as it is large.
    prospect = gain * captured / (seen or 1.0) + (captured - seen) ** 2 / (captured or 1.0)
    if spared is not None:  # Its basis dates from before what this pass has gained.
        prospect += captured - seen
    return _ExactPass(
        Tucker(core, factors), prospect, lambda: [*map(next_basis, range(tensor.order))]
    )


def _top_energy(matrix: np.ndarray, k: int) -> float:
    return float(np.square(np.linalg.svd(matrix, compute_uv=False)[:k]).sum())


def _widened(leading: np.ndarray, matrix: np.ndarray, width: int) -> np.ndarray:
    """HOOI's next factor, and beside it the strongest directions of `matrix` that it lacks."""
    rest = np.linalg.qr(leading, mode="complete")[0][:, leading.shape[1] :]
    extra = min(width, len(matrix)) - leading.shape[1]
    return np.hstack([leading, rest @ dense.leading_vectors(rest.T @ matrix, extra)])
