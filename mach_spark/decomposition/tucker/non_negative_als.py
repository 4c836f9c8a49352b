"""A Tucker model whose core and factors are not negative, by alternating least squares.

In the list of arrays that a sweep takes, the factors come first and the core last.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mach_spark.decomposition.compressed import Problem
from mach_spark.decomposition.core_starts import Coordinates, CoreProblem, random_factors
from mach_spark.decomposition.descent import Arrays, Sweep, error_after, replaced
from mach_spark.distributed.projection import core_of
from mach_spark.models.tucker_form import Tucker, core_gram
from mach_spark.tensor import dense
from mach_spark.tensor.geometry import Shape
from mach_spark.tensor.least_squares import solve_rows

_CORE_STEPS = 10


def form_of(arrays: Arrays) -> Tucker:
    return Tucker(arrays[-1], arrays[:-1])


def _sweep(
    products_of: Callable[[Tucker, int], np.ndarray],
    projected_on: Callable[[Arrays], np.ndarray],
    modes: Sequence[int],
) -> Sweep:
    """The tensor is known only through the two functions, so this serves the core and the data."""

    def sweep(arrays: Arrays) -> Iterator[tuple[Arrays, float]]:
        grams = [factor.T @ factor for factor in arrays[:-1]]
        for mode in modes:
            gram, products = core_gram(arrays[-1], grams, mode), products_of(form_of(arrays), mode)
            rows = solve_rows(gram, products, arrays[mode], non_negative=True)
            arrays, grams[mode] = replaced(arrays, mode, rows), rows.T @ rows
            yield arrays, error_after(rows, grams[mode], gram, products)
        projected = projected_on(arrays[:-1])
        core = improved_core(arrays[-1], grams, projected)
        error = 1 + np.vdot(core, dense.multiply(core, grams) - 2 * projected)
        yield [*arrays[:-1], core], max(0.0, float(error))

    return sweep


def improved_core(core: np.ndarray, grams: Arrays, projected: np.ndarray) -> np.ndarray:
    """Some steps of accelerated projected gradient on the core's least-squares problem.

    The problem's matrix has no negative entry, so its row sums bound it and give safe step sizes.
    They are taken as if the factors' columns had length 1.
    """
    lengths = [np.sqrt(np.where(g.diagonal() > 0, g.diagonal(), 1.0)) for g in grams]
    sums = [norms * (gram @ (1 / norms)) for gram, norms in zip(grams, lengths, strict=True)]
    bounds = functools.reduce(np.multiply.outer, sums)
    steps, ahead = np.divide(1, bounds, np.zeros(core.shape), where=bounds > 0), core
    for number in range(_CORE_STEPS):
        moved = np.maximum(ahead + steps * (projected - times(ahead, grams)), 0.0)
        core, ahead = moved, moved + number / (number + 3) * (moved - core)
    return core


def times(core: np.ndarray, grams: Arrays) -> np.ndarray:
    """`dense.multiply` for square matrices, with less overhead on a small core."""
    shape = core.shape
    for gram in grams:  # Each product moves the first axis to the end.
        core = core.reshape(len(gram), -1).T @ gram
    return core.reshape(shape)


def start_on_core(problem: CoreProblem, ranks: Shape) -> Arrays:
    """The best of some fits of the compression."""
    (large, bases), rng = problem.compressed, np.random.default_rng(problem.options.seed)

    def sweep() -> Sweep:
        coordinates = Coordinates(bases)

        def products(model: Tucker, mode: int) -> np.ndarray:
            turns = coordinates.of(model.factors, mode)
            small = dense.multiply(large, [None if m == mode else t for m, t in enumerate(turns)])
            return bases[mode] @ (dense.unfold(small, mode) @ dense.unfold(model.core, mode).T)

        return _sweep(products, lambda f: dense.multiply(large, coordinates.of(f)), problem.modes)

    def start() -> Arrays:
        core, factors = rng.random(ranks) ** 3, random_factors(rng, problem.tensor.shape, ranks)
        # A strong diagonal gives each component partners of its own, so that they don't merge.
        core[tuple(np.arange(max(ranks)) % rank for rank in ranks)] += math.sqrt(core.size)
        return [*factors, core / math.sqrt(Tucker(core, factors).energy())]

    work = (large.size + _CORE_STEPS * math.prod(ranks)) * sum(ranks)
    work += sum(r * (2 * b.size + 6 * len(b) * r) for b, r in zip(bases, ranks, strict=True))
    return problem.best_of_starts(sweep, (start() for _ in itertools.count()), work)


def exact_sweep(problem: Problem) -> Sweep:
    tensor, unit = problem.tensor, problem.unit
    return _sweep(
        lambda model, mode: model.products(tensor, mode) / unit,
        lambda factors: core_of(tensor, factors) / unit,
        problem.modes,
    )
