"""CP by alternating least squares, and its starts on a compressed tensor."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mach_spark.decomposition.core_starts import Coordinates, CoreProblem, random_factors
from mach_spark.decomposition.descent import Arrays, Sweep, error_after, replaced
from mach_spark.distributed.tensor import Tensor
from mach_spark.models.cp_form import Kruskal
from mach_spark.tensor.geometry import Shape
from mach_spark.tensor.khatri_rao import mttkrp
from mach_spark.tensor.least_squares import solve_rows

Mttkrp = Callable[[Arrays, int], np.ndarray]


def products_with(tensor: Tensor, unit: float) -> Mttkrp:
    """The MTTKRP of a tensor that is divided by `unit`."""

    def products(factors: Arrays, mode: int) -> np.ndarray:
        weights = np.full(factors[0].shape[1], 1 / unit)
        return Kruskal(weights, factors).products(tensor, mode)

    return products


def als_sweep(products_of: Mttkrp, modes: Sequence[int], non_negative: bool) -> Sweep:
    """The tensor is known only through `products_of`, so this serves the core and the data."""

    def sweep(factors: Arrays) -> Iterator[tuple[Arrays, float]]:
        grams = {mode: factors[mode].T @ factors[mode] for mode in modes[1:]}
        for mode in modes:
            gram = np.prod([own for other, own in grams.items() if other != mode], axis=0)
            products = products_of(factors, mode)
            rows = solve_rows(gram, products, factors[mode], non_negative=non_negative)
            factors, grams[mode] = replaced(factors, mode, rows), rows.T @ rows
            yield factors, error_after(rows, grams[mode], gram, products)

    return sweep


@dataclass(frozen=True)
class CoreSolver:
    """What it takes to fit one rank to a compression."""

    sweep: Callable[[], Sweep]  # Each start needs one of its own.
    starts: Iterator[Arrays]
    work: int  # multiplications in a sweep
    lifted: Callable[[Arrays], Arrays]  # from the arrays that are swept to the data's factors


def told_apart(widths: Shape) -> int:
    """The most components that a core of this shape can tell apart."""
    return max(*widths, math.prod(widths) // (2 * sum(widths)))


def start_on_core(problem: CoreProblem, rank: int) -> Arrays:
    """A core that is too small to tell all components apart leaves the rest to start at random."""
    widths = tuple(basis.shape[1] for basis in problem.compressed.factors)
    known = min(rank, told_apart(widths))
    solver = core_solver(problem, known, np.random.default_rng(problem.options.seed))
    best = solver.lifted(problem.best_of_starts(solver.sweep, solver.starts, solver.work))
    rng = np.random.default_rng(problem.options.seed)
    rest = random_factors(rng, problem.tensor.shape, (rank - known,) * len(widths))
    rest[problem.modes[0]] *= 0  # This mode is solved first, and gives them their weight.
    return [np.hstack(pair) for pair in zip(best, rest, strict=True)]


def core_solver(problem: CoreProblem, rank: int, rng: np.random.Generator) -> CoreSolver:
    """Return the sweeps and the starts that suit the problem's options."""
    solver = _non_negative_solver if problem.options.non_negative else _unconstrained_solver
    return solver(problem, rank, rng)


def _unconstrained_solver(problem: CoreProblem, rank: int, rng: np.random.Generator) -> CoreSolver:
    """A CP model of the core, lifted by the bases."""
    core, bases = problem.compressed
    # The core is all-orthogonal, so unit vectors are the leading singular vectors.
    leading = [np.hstack([np.eye(n), rng.standard_normal((n, rank))])[:, :rank] for n in core.shape]
    # Random columns lean towards the strong directions, as the data's components do.
    others = (
        [rng.standard_normal((n, rank)) / np.sqrt(np.arange(1, n + 1))[:, None] for n in core.shape]
        for _ in (itertools.count() if core.ndim > 2 else ())  # For a matrix the SVD is best.
    )
    sweep = als_sweep(lambda factors, mode: mttkrp(core, factors, mode), problem.modes, False)

    def lifted(factors: Arrays) -> Arrays:
        return [basis @ small for basis, small in zip(bases, factors, strict=True)]

    work = core.ndim * core.size * rank
    return CoreSolver(lambda: sweep, itertools.chain([leading], others), work, lifted)


def _non_negative_solver(problem: CoreProblem, rank: int, rng: np.random.Generator) -> CoreSolver:
    """The bound holds for whole factors, so these are solved for, with MTTKRPs through the core."""
    core, bases = problem.compressed

    def sweep() -> Sweep:
        coordinates = Coordinates(bases)

        def products(factors: Arrays, mode: int) -> np.ndarray:
            return (mttkrp(core, coordinates.of(factors, mode), mode).T @ bases[mode].T).T

        return als_sweep(products, problem.modes, True)

    def start() -> Arrays:
        first, *rest = random_factors(rng, problem.tensor.shape, (rank,) * core.ndim)
        return [first / math.sqrt(Kruskal(np.ones(rank), [first, *rest]).energy()), *rest]

    work = rank * (core.ndim * core.size + sum(2 * b.size + 6 * len(b) * rank for b in bases))
    return CoreSolver(sweep, (start() for _ in itertools.count()), work, list)
