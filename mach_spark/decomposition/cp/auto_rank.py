"""The rank of a CP model: the highest at which the components are needed and consistent.

Every candidate is fitted to the core of one Tucker compression, and so costs no scan.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mach_spark import words
from mach_spark.decomposition.compressed import CompressedProblem
from mach_spark.decomposition.cp.als import core_solver, told_apart
from mach_spark.decomposition.cp.consistency import (
    consistency,
    has_consistency,
    is_matrix,
    residual_of_compression,
)
from mach_spark.decomposition.cp.noise import degrees_of_freedom, noise_deviation, noise_gain
from mach_spark.decomposition.descent import Arrays, Descent, race
from mach_spark.decomposition.tucker.auto_ranks import affordable_plan
from mach_spark.decomposition.tucker.ranks import capped_ranks
from mach_spark.decomposition.tucker.solver import Compression, Scanned, compress_scanned
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Engine
from mach_spark.engine.local import thread_pools
from mach_spark.engine.progress import log, step
from mach_spark.ingest.source import TensorSource
from mach_spark.models.cp_form import Kruskal, normalized
from mach_spark.options.fit import FitOptions
from mach_spark.tensor.geometry import Shape, is_dense
from mach_spark.tensor.products import projection_width

_MOST_COMPONENTS = 24
_CONSISTENT = 80  # the least adjusted consistency of a rank that is chosen
# The patterns end where the gains fall by this factor: into those of noise, or into any others.
_STEP_TO_NOISE = 2.5
_CLIFF = 20
_PATIENCE = 3  # ranks in a row that gain no more than noise, after which the search ends
_LEAST_FREEDOM = 0.25  # for each cell; with less, too little is left to measure the noise

_WIDTH = 28  # of a mode of the core
_CORE_CELLS = (1 << 16, 1 << 15, 1 << 14, 1 << 13, 1 << 12)
# The most multiplications for one mode, beside those of dense blocks, in a first and a second trial
_PROJECTION_WORK = (1 << 32, 1 << 36)
_COMPRESSION_SCANS = 5

_FRESH_STARTS = 3
_SWEEP_WORK = 1 << 29  # multiplications, for the sweeps of one candidate's best start
_SWEEPS = (20, 300)
_SETTLED = (2e-5, 5)  # the tolerance and the patience of those sweeps


@dataclass(frozen=True)
class Candidate:
    """The best model of one rank that was found on the core."""

    model: Kruskal
    gain: float  # over the rank below, as a share of the data's energy
    above_noise: bool  # whether noise could not give that gain
    consistency: float  # adjusted; 100 where the measure says nothing

    @property
    def rank(self) -> int:
        return len(self.model.weights)

    @property
    def is_consistent(self) -> bool:
        return self.consistency >= _CONSISTENT


@dataclass(frozen=True)
class ChosenRank:
    """The chosen candidate, as a start for the exact sweeps."""

    problem: CompressedProblem
    model: Kruskal  # of the data divided by the problem's unit
    note: str


def choose_rank(
    engine: Engine, source: TensorSource, scanned: Scanned, options: FitOptions
) -> ChosenRank:
    """Compress the data and choose on the core. A rank that fills the core gets a larger one."""
    tensor = scanned.data.tensor
    limit = scanned.plan.options.max_scans or math.inf
    scans = 1
    for widths in dict.fromkeys(_trial_shape(tensor, work) for work in _PROJECTION_WORK):
        allowed = int(min(_COMPRESSION_SCANS, limit - scans + 1))
        found = _compressed(engine, source, scanned, widths, allowed)
        scans += found.record.scans - 1
        record = replace(found.record, scans=scans)
        problem = CompressedProblem.of(replace(found, record=record), options)
        tried = _tried(problem)
        best = _best(tried)
        pairs = zip(found.ranks, tensor.shape, strict=True)
        fills_core = sum(width < length and width <= best.rank for width, length in pairs) > 1
        if not fills_core or scans >= limit:
            break
    # A core that is full says nothing of higher ranks.
    higher = [] if fills_core else tried[best.rank :]
    note = f"chose --ranks {best.rank}, {_reason(best, higher)}"
    if is_matrix(tensor.shape):
        note += "; a matrix has no core consistency, so only the gains were judged"
    return ChosenRank(problem, best.model, note)


def _trial_shape(tensor: Tensor, most_work: int) -> Shape:
    """The largest core whose projections are affordable, or else the smallest that is of use."""
    listed = 0 if is_dense(tensor.entries, math.prod(tensor.shape)) else tensor.entries
    for cells in _CORE_CELLS:
        core = capped_ranks(tensor.shape, _WIDTH, cells)
        sizes = [(length, projection_width(core, mode)) for mode, length in enumerate(tensor.shape)]
        # A projection costs its width for each listed entry, and then its Gram matrix.
        work = max(width * (listed + length * min(length, width)) for length, width in sizes)
        if work <= most_work:
            break
    return core


def _compressed(
    engine: Engine, source: TensorSource, scanned: Scanned, widths: Shape, scans: int
) -> Compression:
    """A Tucker fit of these ranks, or lower ones if memory is short, from the first scan."""
    options = replace(scanned.plan.options, ranks=widths, max_scans=scans)
    ranks = affordable_plan(engine, source, replace(options, p=scanned.plan.sampler.p)).ranks
    assert ranks is not None
    plan = replace(scanned.plan, options=options, ranks=ranks)
    return compress_scanned(engine, source, replace(scanned, plan=plan, asked=ranks.working))


def _tried(problem: CompressedProblem) -> list[Candidate]:
    """Fit each rank in turn, until the gains are those of noise."""
    tried: list[Candidate] = []
    # BLAS threads gain nothing on a core.
    with step("choosing the rank"), thread_pools().limit(limits=1):
        for candidate in _candidates(problem):
            tried.append(candidate)
            if _has_reached_noise(tried):
                break
    return tried


def _has_reached_noise(tried: list[Candidate]) -> bool:
    """Whether the gains have fallen to those of noise, and stayed there.

    Small gains alone don't show that: many equal components look like noise until most are fitted.
    """
    if len(tried) < _PATIENCE + 2:
        return False
    last, *higher = tried[-_PATIENCE - 1 :]
    return _is_last_pattern(last, higher) and not any(other.above_noise for other in higher)


def _best(tried: list[Candidate]) -> Candidate:
    """The highest consistent rank at which the gains fall away, or else before consistency does.

    A fall after the first component says nothing, as that one often holds the data's mean.
    """
    for candidate in reversed(tried[1:]):
        if candidate.is_consistent and _is_last_pattern(candidate, tried[candidate.rank :]):
            return candidate
    unbroken = itertools.takewhile(lambda candidate: candidate.is_consistent, tried)
    return [tried[0], *(candidate for candidate in unbroken if candidate.above_noise)][-1]


def _is_last_pattern(candidate: Candidate, higher: list[Candidate]) -> bool:
    """Whether the gains of all higher ranks are far smaller than this one's."""
    if not higher or not candidate.above_noise:
        return False
    fall = _CLIFF if any(other.above_noise for other in higher) else _STEP_TO_NOISE
    return candidate.gain >= fall * max(other.gain for other in higher)


def _reason(best: Candidate, higher: list[Candidate]) -> str:
    """Say why no higher rank was chosen."""
    if not any(candidate.above_noise for candidate in [best, *higher]):
        return "the least there is, though even that component is no stronger than noise"
    if not higher:
        return "the most that were tried; higher ranks may find more patterns"
    if not any(candidate.above_noise for candidate in higher):
        return "as further components are weak or no stronger than noise"
    if best.rank > 1 and _is_last_pattern(best, higher):
        return f"as each further component gains less than 1/{_CLIFF} of what the last did"
    mixed = next(candidate for candidate in higher if not candidate.is_consistent)
    return (
        f"as the adjusted core consistency falls from {best.consistency:.0f} to "
        f"{words.consistency(mixed.consistency)} at rank {mixed.rank}; "
        "higher ranks fit better, but their "
        "components mix"
    )


def _candidates(problem: CompressedProblem) -> Iterator[Candidate]:
    """Fit the ranks from 1 up. Each also starts from the one below, with one more component."""
    shape = problem.tensor.shape
    widths = tuple(basis.shape[1] for basis in problem.compressed.factors)
    rng = np.random.default_rng(problem.options.seed)
    below: Arrays | None = None
    error_below = 1.0
    for rank in range(1, _MOST_COMPONENTS + 1):
        if rank > 1 and not _can_judge(rank, shape, widths):
            return
        solver = core_solver(problem, rank, rng)
        starts = list(itertools.islice(solver.starts, _FRESH_STARTS))
        if below is not None:
            starts.append(_grown(below, starts[-1], problem.modes[0]))
        non_negative = problem.options.non_negative
        field = [Descent(solver.sweep(), start, non_negative, *_SETTLED) for start in starts]
        winner = race(field, int(np.clip(_SWEEP_WORK // solver.work, *_SWEEPS)))
        model = normalized(solver.lifted(winner.best), problem.modes[0])
        yield _judged(problem, model, winner.error, error_below - winner.error)
        below = winner.best
        error_below = min(error_below, winner.error)


def _can_judge(rank: int, shape: Shape, widths: Shape) -> bool:
    """Whether the core can tell so many components apart, and the data can show them wrong."""
    has_freedom = degrees_of_freedom(shape, rank) >= _LEAST_FREEDOM * math.prod(shape)
    measurable = is_matrix(shape) or has_consistency(shape, rank)
    return rank <= told_apart(widths) and has_freedom and measurable


def _grown(factors: Arrays, spare: Arrays, first_mode: int) -> Arrays:
    """Add the last component of `spare`, with no weight yet in the mode that is solved first."""
    grown = [np.hstack([old, new[:, -1:]]) for old, new in zip(factors, spare, strict=True)]
    grown[first_mode][:, -1] = 0.0
    return grown


def _judged(problem: CompressedProblem, model: Kruskal, error: float, gain: float) -> Candidate:
    rank = len(model.weights)
    adjusted = 100.0
    if has_consistency(model.shape, rank):
        residual = residual_of_compression(problem.compressed, model)
        adjusted = consistency(model, residual, noise_deviation(model, error)).adjusted
    strength = gain / noise_gain(model, error)
    log.info(
        "rank %d has accuracy %.4f, gains %.3g times what noise could, and has an adjusted core "
        "consistency of %.0f", rank, 1 - math.sqrt(error), strength, adjusted,
    )  # fmt: skip
    return Candidate(model, gain, strength > 1, adjusted)
