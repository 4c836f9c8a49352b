"""Ranks that follow the data, as in SPIRIT (Papadimitriou, Sun and Faloutsos, VLDB 2005).

Ranks rise when the error passes its bound, and fall when fewer stay well within it.
"""

from collections.abc import Callable, Sequence

import numpy as np

from mach_spark.decomposition.tucker.ranks import attainable
from mach_spark.decomposition.tucker.search import truncated
from mach_spark.errors import OverBudget
from mach_spark.models.tucker_form import Tucker
from mach_spark.tensor.geometry import Shape
from mach_spark.tensor.norms import energy

# Ranks fall only if that leaves this share of the bound, so that they don't go up and down.
_LOWER_WITHIN = 0.9
_RAISE_TO = 0.97  # of the bound, so that the next window does not raise them again
_LEAST_CAP = 16
_NEGLIGIBLE = 1e-3  # a share of the error
_CUTS = 4


def rank_caps(first: Shape, now: Shape, shape: Shape, max_rank: int | None) -> Shape:
    """How far ranks may rise: to `max_rank`, or by default to twice those of the `first` fit."""
    caps = [max_rank or max(2 * rank, _LEAST_CAP) for rank in first]
    return tuple(np.minimum(np.maximum(caps, now), shape).tolist())


def tracked(
    fit: Callable[[Shape], Tucker],
    error_of: Callable[[Tucker], float],
    ranks: Shape,
    caps: Sequence[int],
    max_error: float,
) -> Tucker:
    """A fit that keeps `max_error` if ranks up to `caps` can. The data's norm must be 1."""
    model = fit(ranks)
    error, goal = error_of(model), _LOWER_WITHIN * max_error
    while error > max_error:
        wider = attainable(np.minimum(2 * np.array(ranks) + 1, caps).tolist())
        if (np.array(wider) <= ranks).all():
            break
        try:
            model, ranks = fit(wider), wider
        except OverBudget:
            break
        error = error_of(model)
        goal = max(_RAISE_TO * max_error, (1 + _NEGLIGIBLE) * error)

    # Where cells are missing, the core's energy only suggests ranks, so each cut is checked.
    spare = goal**2 - error**2
    for _ in range(_CUTS if spare > 0 else 0):
        smaller = truncated(model, energy(model.core) - spare)
        if smaller.core.shape == model.core.shape:
            break
        if error_of(smaller) <= goal:
            return smaller
        spare /= 2
    return model


def onset(novelty: np.ndarray) -> int:
    """The step at which a new pattern appears, given the energy that the old ones miss in each."""
    return int(np.argmax(novelty >= novelty.max() / 4))
