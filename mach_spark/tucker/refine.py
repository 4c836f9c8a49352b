"""Exact passes from oversampled bases. Each is one scan, and ends with an exact model.

A scan projects the tensor, for every mode, on the bases of all other modes. The longest mode's
projection is a small dense tensor whose HOOI is a model with a known error. The others show what
the bases still miss: they give the next bases, and tell whether another scan is worth its time.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mach_spark.engine.progress import log, step
from mach_spark.engine.projection import project
from mach_spark.engine.tensor import Tensor
from mach_spark.tensor import dense
from mach_spark.tucker.form import Tucker, accuracy_of, energy
from mach_spark.tucker.hooi import hooi_of_array

_NOTICEABLE_ERROR = 0.01  # as a share of the error that is left
_NOTICEABLE_ACCURACY = (2e-4, 2e-3)  # the bounds on that
_NOTICEABLE_ENERGY = 3e-3  # as a share of what is captured, which counts where accuracy is low


@dataclass(frozen=True)
class Refined:
    model: Tucker
    passes: int
    converged: bool


def refine(tensor: Tensor, bases: list[np.ndarray], ranks: Sequence[int], passes: int) -> Refined:
    best, total = None, tensor.norm**2
    for number in range(1, passes + 1):
        with step(f"exact pass {number}"):
            model, bases, prospect = _exact_pass(tensor, bases, ranks)
        captured, before = energy(model.core), 0.0 if best is None else energy(best.core)
        log.debug(
            "accuracy %.5f, prospect %.5f",
            *(accuracy_of(e, total) for e in (captured, captured + prospect)),
        )
        best = model if best is None or captured > before else best
        stalled = number > 1 and not _noticeable(before, 4 * (captured - before), total)
        if stalled or not _noticeable(captured, prospect, total):
            return Refined(best, number, True)
    assert best is not None
    return Refined(best, passes, False)


def _noticeable(captured: float, gain: float, total: float) -> bool:
    now, then = accuracy_of(captured, total), accuracy_of(captured + gain, total)
    least = float(np.clip(_NOTICEABLE_ERROR * (1 - now), *_NOTICEABLE_ACCURACY))
    return then - now > least or gain > _NOTICEABLE_ENERGY * captured or captured == 0


def _exact_pass(
    tensor: Tensor, bases: list[np.ndarray], ranks: Sequence[int]
) -> tuple[Tucker, list[np.ndarray], float]:
    """A model, better bases, and the energy that a pass from those is expected to add."""
    widths, longest = [basis.shape[1] for basis in bases], tensor.longest
    projections = project(tensor, bases, range(tensor.order))
    condensed = [projection.condensed() for projection in projections]
    arrays = [dense.fold(small, mode, widths) for mode, (small, _) in enumerate(condensed)]

    core, turns = hooi_of_array(tensor.routes, arrays[longest], ranks)
    factors = [None if m == longest else basis @ turns[m] for m, basis in enumerate(bases)]
    lifted = condensed[longest][1](turns[longest])
    factors[longest] = factor = dense.orthonormal(lifted, ranks[longest])
    core = dense.mode_product(core, lifted.T @ factor, longest)

    # The other projections know the longest mode only through its old basis.
    known = [*turns[:longest], np.linalg.qr(bases[longest].T @ factor)[0], *turns[longest + 1 :]]
    shortest = tensor.shape.index(min(tensor.shape))
    within = dense.fold(projections[shortest].premultiplied(bases[shortest]), shortest, widths)
    seen = energy(dense.multiply(within, known))
    following, gain = [], 0.0
    for mode, (small, lift) in enumerate(condensed):
        others = [None if m == mode else turn for m, turn in enumerate(known)]
        narrow = dense.unfold(dense.multiply(arrays[mode], others), mode)
        if mode != longest:
            inside = dense.unfold(dense.multiply(within, others), mode)
            gain += _top_energy(narrow, ranks[mode]) - _top_energy(inside, ranks[mode])
        columns = _widened(
            dense.leading_vectors(narrow, min(ranks[mode], len(small))), small, widths[mode]
        )
        complete = widths[mode] == tensor.shape[mode]  # Then the old basis misses nothing.
        following.append(
            bases[mode] if complete else dense.orthonormal(lift(columns), widths[mode])
        )
        projections[mode].release()
    captured = energy(core)
    # What the old basis hid from the other modes may be as far from settled as it is large.
    prospect = gain * captured / (seen or 1.0) + (captured - seen) ** 2 / (captured or 1.0)
    return Tucker(core, factors), following, prospect  # type: ignore[arg-type]


def _top_energy(matrix: np.ndarray, k: int) -> float:
    return float(np.square(np.linalg.svd(matrix, compute_uv=False)[:k]).sum())


def _widened(leading: np.ndarray, matrix: np.ndarray, width: int) -> np.ndarray:
    """HOOI's next factor, and beside it the strongest directions of `matrix` that it lacks."""
    rest = np.linalg.qr(leading, mode="complete")[0][:, leading.shape[1] :]
    extra = min(width, len(matrix)) - leading.shape[1]
    return np.hstack([leading, rest @ dense.leading_vectors(rest.T @ matrix, extra)])
