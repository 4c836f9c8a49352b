"""Small ranks that reach a given error: grow them until it is reached, then cut back."""

from collections.abc import Callable

import numpy as np

from mach_spark import words
from mach_spark.decomposition.sample_size import parameters
from mach_spark.decomposition.tucker.hooi import hooi_of_array
from mach_spark.decomposition.tucker.ranks import attainable
from mach_spark.engine.base import Engine
from mach_spark.engine.progress import log
from mach_spark.errors import OverBudget
from mach_spark.models.tucker_form import Tucker, canonical
from mach_spark.tensor.geometry import Shape
from mach_spark.tensor.norms import energy
from mach_spark.tensor.products import projection_width

Attempt = Callable[[Shape], tuple[Tucker, float] | None]  # a model and its error; None to give up

FIRST_RANK = 6
_SMALL_CORE = 1 << 16
_REFITS = 8


def grow(attempt: Attempt, shape: Shape, max_error: float, entries: int) -> tuple[Tucker, float]:
    """Double the ranks until the error is reached, or they can't grow."""
    largest = [min(n, entries, projection_width(shape, mode)) for mode, n in enumerate(shape)]
    rank, best = FIRST_RANK, None
    while True:
        ranks = attainable([min(rank, most) for most in largest])
        try:
            found = attempt(ranks)
        except OverBudget as error:
            if best is None:
                raise
            raise OverBudget(
                f"`--max-error {max_error:g}` is out of reach: ranks "
                f"{words.dims(best[0].core.shape)} leave an error of {best[1]:.3g}, and "
                f"{error.need}; raise `--memory` or `--max-error`"
            ) from None
        if found is None:
            assert best is not None
            return best
        log.info("ranks %s leave an error of %.3g", words.dims(ranks), found[1])
        if found[1] <= max_error or rank >= max(largest):
            return found
        rank, best = 2 * rank, found


def truncated(model: Tucker, needed: float) -> Tucker:
    """The leading corner of the core with the fewest parameters that holds `needed` energy."""
    model = canonical(model)
    return corner(model, smallest_corner(model, needed))


def smallest_corner(model: Tucker, needed: float) -> Shape:
    """The ranks of `truncated`, for a model that is canonical already."""
    core, factors = model
    held, grid = np.square(core), list(np.ix_(*map(np.arange, core.shape)))
    costs = np.ones(core.shape)
    for mode, index in enumerate(grid):
        held, costs = held.cumsum(mode), costs * (index + 1)
    costs += sum(len(factor) * (index + 1) for factor, index in zip(factors, grid, strict=True))
    costs[held < min(needed, held.max())] = np.inf
    return tuple(int(last) + 1 for last in np.unravel_index(costs.argmin(), core.shape))


def corner(model: Tucker, ranks: Shape) -> Tucker:
    """The model of the leading components of each mode."""
    factors = [factor[:, :rank] for factor, rank in zip(model.factors, ranks, strict=True)]
    return Tucker(model.core[tuple(map(slice, ranks))], factors)


def cut_back(engine: Engine, model: Tucker, needed: float) -> Tucker:
    """For a projection of the data, whose error the core's energy gives exactly."""
    shape = tuple(len(factor) for factor in model.factors)
    best = truncated(model, needed)
    # Components that are fitted anew to the large core may do with one fewer.
    for mode in np.argsort(shape)[::-1] if model.core.size <= _SMALL_CORE else ():
        while (ranks := list(best.core.shape))[mode] > 1:
            ranks[mode] -= 1
            core, turns = hooi_of_array(engine, model.core, ranks)
            if energy(core) < needed:
                break
            best = Tucker(core, [f @ turn for f, turn in zip(model.factors, turns, strict=True)])
    return best


def cut_back_by_refits(
    refit: Callable[[Tucker], tuple[Tucker, float]], model: Tucker, error: float, max_error: float
) -> tuple[Tucker, float]:
    """For a model of the present cells, where energy only suggests ranks and a fit must confirm."""
    shape = tuple(len(factor) for factor in model.factors)
    best, total, tried = (model, error), energy(model.core), {model.core.shape}
    spare = (max_error**2 - error**2) * total / (1 - error**2)
    low, high = 0.0, 4.0
    for _ in range(_REFITS):
        middle = (low + high) / 2
        start = truncated(model, total - middle * spare)
        if start.core.shape in tried:
            reached = parameters(shape, start.core.shape) >= parameters(shape, best[0].core.shape)
        else:
            tried.add(start.core.shape)
            found = refit(start)
            reached = found[1] <= max_error
            best = found if reached else best
        low, high = (middle, high) if reached else (low, middle)
    return best
