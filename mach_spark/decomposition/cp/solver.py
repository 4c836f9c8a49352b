"""From an open input to a CP model."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mach_spark import words
from mach_spark.decomposition.advice import advised
from mach_spark.decomposition.compressed import CompressedProblem, Problem, scan_around
from mach_spark.decomposition.core_starts import random_factors
from mach_spark.decomposition.cp.als import Mttkrp, als_sweep, products_with, start_on_core
from mach_spark.decomposition.cp.auto_rank import choose_rank
from mach_spark.decomposition.cp.consistency import (
    holds,
    residual_of_compression,
    residual_of_tensor,
)
from mach_spark.decomposition.cp.diagnosis import diagnosed, diagnosed_with_gaps
from mach_spark.decomposition.cp.renewal import POWER_SWEEPS, residual_components, swapped
from mach_spark.decomposition.cp.search import SampledStart, may_pay, start_on_sample
from mach_spark.decomposition.descent import Arrays, is_small
from mach_spark.decomposition.gaps.cp import CpFamily
from mach_spark.decomposition.gaps.rows import check_rows_memory
from mach_spark.decomposition.gaps.solver import GapFit
from mach_spark.decomposition.tucker.solver import Scanned, compress_scanned
from mach_spark.decomposition.tucker.start import Sample
from mach_spark.distributed.scan import Slices
from mach_spark.engine.base import Engine
from mach_spark.engine.progress import log, step
from mach_spark.errors import InputError
from mach_spark.ingest.load import LoadedTensor
from mach_spark.ingest.source import TensorSource
from mach_spark.models.base import Model
from mach_spark.models.cp import CPModel
from mach_spark.models.cp_form import Kruskal, column_groups, normalized
from mach_spark.models.fit import Fit
from mach_spark.options.fit import FitOptions, Rank
from mach_spark.tensor.geometry import FLOAT, is_dense
from mach_spark.tensor.layout import Layout

_COPIES = 10  # of the factors: two starts with their momentum, and the normal equations
_RENEWALS = 8
_RENEWAL_GAIN = 1e-3
_DEGENERATE = -0.85  # the cosine below which two components mostly cancel
_EMPTY = 1e-6  # as a share of the largest weight


class _Fitted(NamedTuple):
    form: Kruskal  # of the data divided by `unit`
    unit: float
    record: Fit


def fit_cp(
    engine: Engine, source: TensorSource, options: FitOptions, slices: Slices | None
) -> tuple[Model, LoadedTensor]:
    asked = _asked_rank(options, source.layout)
    if asked != "auto":
        _check_memory(engine, source.layout, int(asked), options)
    ranks = (asked,) * len(source.layout.axes)
    scanned = scan_around(engine, source, options, slices, ranks)
    if scanned.has_gaps:
        fitted = scanned.gap_problem(options).fit([(CpFamily(options), ranks)])
        return cp_model_of_gaps(scanned, fitted, options), scanned.loaded
    tensor = scanned.data.tensor
    problem = Problem(tensor, tensor.norm, options, scanned.record)
    if asked == "auto":
        choice = choose_rank(engine, source, scanned, options)
        start = choice.model.weighted(problem.modes[0])
        found = _fit_compressed(choice.problem, start, scanned, chosen=choice.note)
    else:
        found = _fit_asked(engine, source, scanned, problem, int(asked))
    return _model(found, scanned.loaded.layout, options), scanned.loaded


def cp_model_of_gaps(scanned: Scanned, fitted: GapFit, options: FitOptions) -> Model:
    tensor = scanned.data.tensor
    *factors, weights = fitted.arrays
    whole = Kruskal(weights * fitted.unit, factors)
    record = replace(fitted.record, notes=(*fitted.record.notes, *fitted.chosen((len(weights),))))
    record = diagnosed_with_gaps(record, tensor, whole)
    form = normalized(Kruskal(weights, factors).weighted(0), tensor.longest)
    return _model(_Fitted(form, fitted.unit, record), scanned.loaded.layout, options)


def _model(fitted: _Fitted, layout: Layout, options: FitOptions) -> Model:
    form, unit, record = fitted
    model = CPModel(
        weights=form.weights * unit,
        matrices=tuple(form.factors),
        layout=layout,
        fit=replace(record, notes=(*record.notes, *_doubts(form, options))),
        non_negative=options.non_negative,
    )
    return advised(model, options)


def _fit_asked(
    engine: Engine, source: TensorSource, scanned: Scanned, problem: Problem, rank: int
) -> _Fitted:
    """Start on a sample by size, on a compression, or on both, and keep the better fit."""
    options = problem.options
    uniform = scanned.data.sample
    fits: list[_Fitted] = []
    spent = 0  # scans after the first
    if isinstance(uniform, Sample) and may_pay(problem):
        spent = 1
        if (start := start_on_sample(problem, uniform, rank)) is not None:
            fits.append(_fit_sampled(problem, start))
            spent = fits[0].record.scans - 1
    # Components that cancel may be stuck on a pattern that the sample's heavy slices lacked.
    if not fits or (options.max_scans is None and _degenerate_pairs(fits[0].form)):
        if fits:
            log.info("route: a Tucker compression gives a second start, as the fit is degenerate")
        found = compress_scanned(engine, source, scanned)
        record = replace(found.record, scans=found.record.scans + spent)
        compressed = CompressedProblem.of(replace(found, record=record), options)
        with step("solving on the core"):
            factors = start_on_core(compressed, rank)
        fits.append(_fit_compressed(compressed, factors, scanned))
    best = max(fits, key=lambda fit: round(fit.record.accuracy, 9))
    return best._replace(record=replace(best.record, scans=fits[-1].record.scans))


def _fit_sampled(problem: Problem, start: SampledStart) -> _Fitted:
    """Finish a start from the sample, whose drawing took one scan, on the data."""
    record = replace(problem.record, scans=problem.record.scans + 1, sampled=start.sample.entries)
    products = products_with(start.sample, start.unit)
    factors, record = _finish(replace(problem, record=record), start.factors, products)
    form = normalized(factors, problem.modes[0])
    residual = residual_of_tensor(start.sample, start.unit, form)
    return _Fitted(form, problem.unit, diagnosed(record, form, residual, chosen=False))


def _fit_compressed(
    problem: CompressedProblem, start: Arrays, scanned: Scanned, chosen: str | None = None
) -> _Fitted:
    """Finish a start from the core on the data. `chosen` is the note on a rank that was chosen."""
    factors, record = _finish(problem, start)
    if chosen:
        record = replace(record, notes=(*record.notes, chosen))
    form = normalized(factors, problem.modes[0])
    residual = None
    if scanned.data.sample is None:  # The tensor is kept whole, so one more pass costs little.
        residual = residual_of_tensor(problem.tensor, problem.unit, form)
    elif holds(problem.compressed, form):
        residual = residual_of_compression(problem.compressed, form)
    return _Fitted(form, problem.unit, diagnosed(record, form, residual, chosen=bool(chosen)))


def _finish(problem: Problem, start: Arrays, sampled: Mttkrp | None = None) -> tuple[Arrays, Fit]:
    """Exact sweeps. Where the start may have missed whole patterns, the residual is searched too.

    If the start came from a sample, `sampled` takes all of a search's power sweeps but the last.
    """
    tensor = problem.tensor
    options = problem.options
    rank = start[0].shape[1]
    scans_each = len(column_groups(tensor, rank))
    one_sweep = tensor.order * scans_each
    products = products_with(tensor, problem.unit)
    sweep = als_sweep(products, problem.modes, options.non_negative)
    power_sweeps = [sampled or products] * (POWER_SWEEPS - 1) + [products]
    searched = sampled is not None

    best, record = problem.finish(sweep, start, scans_each, searched=searched)
    confirmed = record.scans - problem.record.scans <= one_sweep
    if confirmed and is_dense(tensor.entries, math.prod(tensor.shape)):
        return best, record
    rng = np.random.default_rng(options.seed)
    for _ in range(_RENEWALS):
        scans = record.scans + power_sweeps.count(products) * one_sweep
        if scans + one_sweep > (options.max_scans or math.inf):
            break
        with step("searching the residual"):
            fresh = _renewed(problem, best, power_sweeps, rng)
        record = replace(record, scans=scans)
        if fresh is None:
            break
        later = replace(problem, record=record)
        factors, after = later.finish(sweep, fresh, scans_each, searched=searched)
        error = (1 - record.accuracy) ** 2
        if is_small(error - (1 - after.accuracy) ** 2, error, _RENEWAL_GAIN):
            return best, replace(record, scans=after.scans)
        best = factors
        record = after
    return best, record


def _renewed(
    problem: Problem, factors: Arrays, sweeps: list[Mttkrp], rng: np.random.Generator
) -> Arrays | None:
    """Search the residual from random starts. Return the factors after any swaps that gain."""
    modes = problem.modes
    model = normalized(factors, modes[0])
    starts = random_factors(rng, problem.tensor.shape, (len(model.weights),) * len(modes))
    found = residual_components(model, starts, sweeps, modes, problem.options.non_negative)
    fresh = swapped(model, found)
    return None if fresh is None else fresh.weighted(modes[0])


def _asked_rank(options: FitOptions, layout: Layout) -> Rank:
    ranks = options.ranks
    counts = (1, len(layout.axes))
    if not isinstance(ranks, tuple) or len(ranks) not in counts or {*ranks} != {ranks[0]} - {"all"}:
        raise InputError(
            "all modes of a CP model share its components; give their number, as in `--ranks 5`"
        )
    return ranks[0]


def _check_memory(engine: Engine, layout: Layout, rank: int, options: FitOptions) -> None:
    what = f"a CP model of shape {words.dims(layout.shape)} at rank {rank:,}"
    nbytes = FLOAT * _COPIES * rank * (sum(layout.shape) + rank)
    engine.budget.check_memory(nbytes, what, "lower the rank")
    if options.missing == "ignore":
        check_rows_memory(engine, layout.shape, (rank,) * len(layout.axes))


def _degenerate_pairs(form: Kruskal) -> list[str]:
    """Describe the pairs of components that mostly cancel."""
    used = form.weights > _EMPTY * form.weights[0]
    cosines = np.triu(form.congruences() * np.outer(used, used), 1)
    return [
        f"c{a + 1} and c{b + 1} (cosine {cosines[a, b]:.2f})"
        for a, b in np.argwhere(cosines < _DEGENERATE)
    ]


def _doubts(form: Kruskal, options: FitOptions) -> list[str]:
    """What keeps the components from being read one by one."""
    notes = []
    used = form.weights > _EMPTY * form.weights[0]
    if pairs := _degenerate_pairs(form):
        notes.append(
            f"the components {words.some(pairs, 3)} are degenerate: they mostly cancel, and mean "
            "nothing alone; lower --ranks, or use --non-negative if the data allows"
        )
    if not used.all():
        notes.append(f"only {used.sum()} of the {len(used)} components hold anything")
    if len(form.factors) == 2 and len(used) > 1 and not options.non_negative:
        notes.append("the CP model of a matrix is not unique; other components fit as well")
    return notes
