"""Starts for CP and non-negative fits, raced on a Tucker compression of the data.

Solving on such a compression is CANDELINC, as Bro and Andersson (1998) use it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mach_spark.decomposition.descent import (
    Arrays,
    Descent,
    Sweep,
    longest_first,
    race,
)
from mach_spark.decomposition.tucker.ranks import (
    Ranks,
    capped_ranks,
    check_model_memory,
    halved,
    oversampled,
)
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.planner.solving import driver_threads
from mach_spark.engine.progress import log
from mach_spark.errors import OverBudget
from mach_spark.models.tucker_form import Tucker, canonical
from mach_spark.options.fit import FitOptions, Rank
from mach_spark.tensor.geometry import Shape, is_dense
from mach_spark.tensor.norms import norm
from mach_spark.tensor.products import projection_width

_LEAST_WIDTH = 24  # of a mode of the core; a narrower one saves less than it costs in exact sweeps
_CORE_CELLS = 1 << 16
_PROJECTION_WORK = 1 << 31  # the most multiplications for one mode, beside those of dense blocks
_LEAST_CORE_CELLS = 1 << 6

# The race is cut to size by the multiplications that one sweep takes.
_RACE_WORK = 1 << 25
_STARTS = (2, 16)
_FINAL_WORK = 1 << 31
_FINAL_SWEEPS = (20, 1000)
_CORE_TOLERANCE = 2e-6
_CORE_PATIENCE = 10


def core_shape(shape: Shape, entries: int, ranks: tuple[Rank, ...]) -> Shape:
    """The shape of a compression with room around these ranks, within a limit on the work."""
    pairs = zip(shape, ranks, strict=True)
    wanted = tuple(min(n, max(2 * int(rank) + 4, _LEAST_WIDTH)) for n, rank in pairs)
    listed = 0 if is_dense(entries, math.prod(shape)) else entries
    cells = _CORE_CELLS
    while True:
        core = capped_ranks(wanted, max(wanted), cells)
        bases = oversampled(shape, core, entries)
        sizes = [(n, projection_width(bases, mode)) for mode, n in enumerate(shape)]
        # A projection costs its width for each listed entry, and then its Gram matrix.
        work = max(listed * width + n * width * min(n, width) for n, width in sizes)
        if work <= _PROJECTION_WORK or cells <= _LEAST_CORE_CELLS:
            return core
        cells //= 2


def affordable_core(tensor: Tensor, ranks: Shape) -> Shape:
    """Like `core_shape`, and within the memory budget too."""
    core = core_shape(tensor.shape, tensor.entries, ranks)
    while max(core) > 1:
        try:
            widths = oversampled(tensor.shape, core, tensor.entries)
            check_model_memory(tensor.engine, tensor.shape, Ranks(core), widths)
            break
        except OverBudget:
            core = halved(core)
    return core


@dataclass(frozen=True)
class ScaledData:
    """A tensor, which the solvers see divided by `unit`."""

    tensor: Tensor
    unit: float
    options: FitOptions

    @property
    def modes(self) -> list[int]:
        """The order of a sweep."""
        return longest_first(self.tensor.shape)


@dataclass(frozen=True)
class CoreProblem(ScaledData):
    """A tensor with its compression, on which starts are found."""

    compressed: Tucker  # already divided by `unit`

    @classmethod
    def around(cls, tensor: Tensor, model: Tucker, options: FitOptions) -> "CoreProblem":
        """`model` has orthonormal factors."""
        core, bases = canonical(model)
        unit = norm(core) or tensor.norm
        return cls(tensor, unit, options, Tucker(core / unit, bases))

    def best_of_starts(
        self, sweep: Callable[[], Sweep], starts: Iterator[Arrays], work: int
    ) -> Arrays:
        """Race as many starts as suit a sweep of `work` multiplications."""
        count = int(np.clip(_RACE_WORK // work, *_STARTS))
        settings = self.options.non_negative, _CORE_TOLERANCE, _CORE_PATIENCE
        pairs = zip(range(count), starts, strict=False)
        field = (Descent(sweep(), start, *settings) for _, start in pairs)
        widths = tuple(basis.shape[1] for basis in self.compressed.factors)
        with driver_threads(widths, widths):
            winner = race(field, int(np.clip(_FINAL_WORK // work, *_FINAL_SWEEPS)))
        log.debug("the best of %d starts has accuracy %.5f", count, 1 - math.sqrt(winner.error))
        return winner.best


class Coordinates:
    """Factors in the bases of a compression. Only those that changed are worked out anew."""

    def __init__(self, bases: Arrays) -> None:
        self._bases = bases
        self._factors: list[np.ndarray | None] = [None] * len(bases)
        self._known = [basis[:0] for basis in bases]

    def of(self, factors: Arrays, skip: int = -1) -> Arrays:
        """What stands in the place of mode `skip` means nothing."""
        for mode, factor in enumerate(factors):
            if mode != skip and factor is not self._factors[mode]:
                self._factors[mode], self._known[mode] = factor, self._bases[mode].T @ factor
        return list(self._known)


def random_factors(rng: np.random.Generator, shape: Shape, ranks: Shape) -> Arrays:
    """Positive columns of length 1, skewed so that they differ more than uniform ones would."""
    factors = [rng.random(size) ** 3 for size in zip(shape, ranks, strict=True)]
    return [factor / np.linalg.norm(factor, axis=0) for factor in factors]
