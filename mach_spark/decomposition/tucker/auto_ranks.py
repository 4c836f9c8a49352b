"""Ranks from the spectrum: fit generous trial ranks, and keep what stands out from the noise.

The core of the trial gives the error of every smaller model, with no further scan. The ranks kept
are those that minimize an information criterion, which charges for each parameter and component.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from mach_spark import words
from mach_spark.decomposition.tucker.fit import fit
from mach_spark.decomposition.tucker.hooi import cut_down
from mach_spark.decomposition.tucker.methods import Solution, SolverInput
from mach_spark.decomposition.tucker.plan import DEFAULT_SCANS, FitPlan, make_plan
from mach_spark.decomposition.tucker.ranks import attainable, capped_ranks, halved, working_ranks
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Engine
from mach_spark.engine.progress import log
from mach_spark.errors import OverBudget
from mach_spark.ingest.source import TensorSource
from mach_spark.models.tucker_form import Tucker, canonical
from mach_spark.options.fit import FitOptions, Rank
from mach_spark.tensor.geometry import Shape, is_dense
from mach_spark.tensor.norms import accuracy_of, energy

# The highest rank and the largest core of the first trial, and of the second if that is too small.
_TRIALS = ((12, 1 << 11), (32, 1 << 15))
_COSTLY_TRIALS = ((8, 1 << 10), (16, 1 << 12))  # for sparse data, and for a single scan
# A step up of the highest rank must gain this share of the squared error, or of the captured energy
# if that is less. A component of any mode must gain a fifth of it.
_RANK_CHARGE = 0.015
_COMPONENT_SHARE = 0.2
_MOST_PARAMETERS = 0.75  # for each observation; with more, too little is left to measure the noise
_LEAST_ERROR = 1e-5


@dataclass(frozen=True)
class Choice:
    ranks: Shape
    trial: Solution  # whose `scans` are those of all trials
    capped: bool  # whether a larger trial might have kept more


def trial_plan(engine: Engine, source: TensorSource, options: FitOptions) -> FitPlan:
    """The plan of the first trial."""
    shape = source.layout.shape
    most, cells = _trials(shape, source.cells, options)[0]
    return affordable_plan(engine, source, replace(options, ranks=capped_ranks(shape, most, cells)))


def affordable_plan(engine: Engine, source: TensorSource, options: FitOptions) -> FitPlan:
    """The plan at the options' ranks, halved as often as the memory budget needs."""
    while True:
        try:
            return make_plan(engine, source, options)
        except OverBudget:
            ranks = [int(rank) for rank in options.ranks or ()]
            if max(ranks) == 1:
                raise
            options = replace(options, ranks=halved(ranks))


def _trials(shape: Shape, entries: int, options: FitOptions) -> tuple[tuple[int, int], ...]:
    cheap = is_dense(entries, math.prod(shape))
    return _TRIALS if cheap and options.max_scans != 1 else _COSTLY_TRIALS


def choose_ranks(engine: Engine, source: TensorSource, data: SolverInput, plan: FitPlan) -> Choice:
    """`plan` is the `trial_plan`. Modes that use up its ranks get one more trial."""
    assert plan.ranks is not None
    tensor, tried, options = data.tensor, plan.ranks.working, plan.options
    most, cells = _trials(tensor.shape, source.cells, options)[1]
    largest = capped_ranks(tensor.shape, most, cells)
    limit, scans = options.max_scans or DEFAULT_SCANS, 1
    while True:
        trial = fit(data, plan)
        scans += trial.scans - 1
        ranks = _supported(trial, data, plan)
        log.info("a trial at ranks %s keeps %s", words.dims(tried), words.dims(ranks))
        spent = [r == t < n for r, t, n in zip(ranks, tried, tensor.shape, strict=True)]
        choice = Choice(ranks, replace(trial, scans=scans), any(spent))
        wider = attainable(np.where(spent, np.maximum(largest, tried), tried).tolist())
        if wider == tried or (scans >= limit and not plan.one_scan and data.sample is not None):
            return choice
        try:
            make_plan(engine, source, replace(options, ranks=wider, p=plan.sampler.p))
        except OverBudget:
            return choice
        left = replace(options, max_scans=limit - scans + 1)
        tried, plan = wider, replace(plan, ranks=working_ranks(wider, tensor.shape), options=left)


def _supported(trial: Solution, data: SolverInput, plan: FitPlan) -> Shape:
    """The leading corner of the trial's core that has the least value of the criterion."""
    tensor, cells = data.tensor, math.prod(data.tensor.shape)
    core = canonical(trial.model).core / tensor.norm
    counted = tensor.entries if plan.masked else cells
    held = np.square(core) * (counted / cells)
    for mode in range(core.ndim):
        held = held.cumsum(mode)
    errors = (1 - trial.accuracy) ** 2 + (held.max() - held) + _LEAST_ERROR**2

    grid = np.ix_(*(np.arange(1.0, rank + 1) for rank in core.shape))
    free = sum(rank * (length - rank) for rank, length in zip(grid, tensor.shape, strict=True))
    seen = plan.sampler.p if plan.one_scan else 1.0
    parameters = (math.prod(grid) + free) / (counted * seen)  # for each observation
    charge = _RANK_CHARGE * min(1.0, held.max() / errors.min())
    if not is_dense(tensor.entries, counted):
        # In sparse data, chance alone lines up a few entries, which one component can hold.
        charge = max(charge, 2 * math.log(cells) / (tensor.entries * seen))
    variances = errors / (1 - np.minimum(parameters, _MOST_PARAMETERS))
    # One component takes at most (sum of sqrt(I))^2 variances from noise, with sum(I) parameters.
    greed = sum(map(math.sqrt, tensor.shape)) ** 2 / sum(tensor.shape)
    size = functools.reduce(np.maximum, grid) + _COMPONENT_SHARE * sum(grid)
    criterion = np.log(variances) + greed * parameters + charge * size
    criterion[parameters > _MOST_PARAMETERS] = np.inf  # If that is all, the first corner wins.
    return attainable([int(i) + 1 for i in np.unravel_index(criterion.argmin(), core.shape)])


def fit_chosen(
    engine: Engine, source: TensorSource, data: SolverInput, plan: FitPlan, asked: tuple[Rank, ...]
) -> tuple[Solution, FitPlan, bool]:
    """Fit with a chosen rank for each "auto" in `asked`. Also: the plan, and `Choice.capped`.

    `plan` is the `trial_plan`.
    """
    options, limit = plan.options, plan.options.max_scans or DEFAULT_SCANS
    direct = options.method == "refined" and not plan.one_scan and set(asked) == {"auto"}
    # Unless the trial can be cut down to the model, half of the scans are kept for a final fit.
    scans = limit if direct else (limit + 1) // 2
    trying = replace(options, method="refined", max_scans=scans)
    one_scan = plan.one_scan or (scans == 1 and data.sample is not None)
    choice = choose_ranks(engine, source, data, replace(plan, options=trying, one_scan=one_scan))
    ranks = tuple(own if r == "auto" else r for r, own in zip(asked, choice.ranks, strict=True))
    left = replace(options, ranks=ranks, max_scans=max(2, limit - choice.trial.scans + 1))
    checked = make_plan(engine, source, replace(left, p=plan.sampler.p))
    plan = replace(plan, options=left, ranks=checked.ranks)
    if direct:
        solution = _cut_down(data.tensor, choice)
    else:
        solution = fit(data, plan)
        solution = replace(solution, scans=solution.scans + choice.trial.scans - 1)
    return solution, plan, choice.capped


def _cut_down(tensor: Tensor, choice: Choice) -> Solution:
    trial = choice.trial
    unit = Tucker(trial.model.core / tensor.norm, trial.model.factors)
    core, factors = cut_down(tensor.engine, unit, choice.ranks)
    accuracy = accuracy_of(energy(core), 1.0)
    return replace(trial, model=Tucker(core * tensor.norm, factors), accuracy=accuracy)
