"""From an open input to a Tucker model: plan, scan, solve and record."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from mach_spark.decomposition.advice import advised
from mach_spark.decomposition.signs import refuse_negative, refuse_standardized
from mach_spark.decomposition.tucker.auto_ranks import affordable_plan, fit_chosen, trial_plan
from mach_spark.decomposition.tucker.fit import fit, solver_input
from mach_spark.decomposition.tucker.methods import Solution, SolverInput
from mach_spark.decomposition.tucker.plan import FitPlan, make_plan
from mach_spark.decomposition.tucker.ranks import Ranks, ranks_by_mode, ranks_note
from mach_spark.distributed.scan import Slices
from mach_spark.engine.base import Engine
from mach_spark.errors import InputError
from mach_spark.ingest.load import LoadedTensor, load_tensor
from mach_spark.ingest.source import TensorSource
from mach_spark.models.base import Model
from mach_spark.models.fit import Fit
from mach_spark.models.tucker import TuckerModel
from mach_spark.models.tucker_form import Tucker, canonical, expanded, orthonormalized
from mach_spark.options.fit import FitOptions, Rank
from mach_spark.tensor.geometry import Shape

# The many modules of a fit with gaps are imported only where there are gaps.
if TYPE_CHECKING:
    from mach_spark.decomposition.gaps.solver import GapFit, GapProblem


@dataclass(frozen=True)
class Scanned:
    """An input after its first scan. The record is that of a model of zeros."""

    loaded: LoadedTensor
    data: SolverInput
    plan: FitPlan
    asked: tuple[Rank, ...]
    record: Fit

    @property
    def has_gaps(self) -> bool:
        """Whether absent cells are unknown, and all the present ones are at hand."""
        return self.plan.has_gaps(self.data.tensor) and not self.plan.one_scan

    def gap_problem(self, options: FitOptions) -> GapProblem:
        from mach_spark.decomposition.gaps.solver import GapProblem

        return GapProblem.of(self.data.tensor, self.loaded.layout, options, self.record)


@dataclass(frozen=True)
class Compression:
    """A Tucker fit with the scan behind it. Every kind of model starts from one."""

    loaded: LoadedTensor
    data: SolverInput
    plan: FitPlan
    solution: Solution
    record: Fit
    capped: bool | None  # whether chosen ranks are the most that were tried; None if all were given

    @property
    def ranks(self) -> Shape:
        return self.solution.model.core.shape

    def chosen(self, ranks: Sequence[Rank]) -> tuple[str, ...]:
        """The note that states a model's ranks, if any were chosen."""
        return ranks_note(ranks, self.capped, self.record)


def fit_tucker(
    engine: Engine, source: TensorSource, options: FitOptions, slices: Slices | None
) -> tuple[Model, LoadedTensor]:
    found = compress(engine, source, options, slices)
    return tucker_model(found, options), found.loaded


def tucker_model(found: Compression, options: FitOptions) -> Model:
    uncompressed = found.plan.ranks.uncompressed if found.plan.ranks else ()
    core, matrices = expanded(canonical(found.solution.model, uncompressed), uncompressed)
    ranks: list[Rank] = ["all" if matrix is None else matrix.shape[1] for matrix in matrices]
    record = replace(found.record, notes=(*found.record.notes, *found.chosen(ranks)))
    model = TuckerModel(core=core, matrices=matrices, layout=found.loaded.layout, fit=record)
    return advised(model, options, found.solution.projected)


def compress(
    engine: Engine, source: TensorSource, options: FitOptions, slices: Slices | None
) -> Compression:
    return compress_scanned(engine, source, scan_input(engine, source, options, slices))


def compress_scanned(engine: Engine, source: TensorSource, scanned: Scanned) -> Compression:
    if not scanned.has_gaps:
        return _solved(engine, source, scanned)
    from mach_spark.decomposition.gaps.tucker import TuckerFamily

    options = scanned.plan.options
    family = TuckerFamily(options)
    if scanned.asked:
        fitted = scanned.gap_problem(options).fit([(family, scanned.asked)])
        return compression_of_gaps(scanned, fitted)
    found = _solved(engine, source, scanned)  # to `--max-error`
    problem = replace(scanned, record=found.record).gap_problem(options)
    core, factors = found.solution.model
    return replace(found, record=problem.with_held_out_error(family, [*factors, core]))


def _solved(engine: Engine, source: TensorSource, scanned: Scanned) -> Compression:
    data = scanned.data
    if "auto" in scanned.asked:
        solution, plan, capped = fit_chosen(engine, source, data, scanned.plan, scanned.asked)
    else:
        plan = scanned.plan
        solution = fit(data, plan)
        capped = None
    record = replace(
        scanned.record,
        scans=solution.scans,
        accuracy=solution.accuracy,
        estimated=solution.interval is not None,
        interval=solution.interval,
        converged=solution.converged,
        penalty=solution.penalty,
    )
    return Compression(scanned.loaded, data, plan, solution, record, capped)


def compression_of_gaps(scanned: Scanned, fitted: GapFit) -> Compression:
    *factors, core = fitted.arrays
    record = fitted.record
    model = orthonormalized(Tucker(core * fitted.unit, factors))
    solution = Solution(model, record.accuracy, 1, record.converged)
    uncompressed = tuple(mode for mode, rank in enumerate(scanned.asked) if rank == "all")
    plan = replace(scanned.plan, ranks=Ranks(core.shape, uncompressed))
    return Compression(scanned.loaded, scanned.data, plan, solution, record, fitted.capped)


def scan_input(
    engine: Engine,
    source: TensorSource,
    options: FitOptions,
    slices: Slices | None,
    *,
    non_negative: bool = False,
    shrink: bool = False,
) -> Scanned:
    """With `non_negative`, negative data is refused. With `shrink`, ranks give way to memory."""
    if non_negative:
        refuse_standardized(source)
    asked = () if options.ranks is None else ranks_by_mode(options.ranks, source.layout)
    planner = trial_plan if "auto" in asked else affordable_plan if shrink else make_plan
    plan = planner(engine, source, options)
    scan_options = replace(plan.scan_options, slices=None if plan.one_scan else slices)
    loaded = load_tensor(engine, source, scan_options)
    if not loaded.scan.tensor.norm:
        once = " once standardized" if loaded.layout.scaling else ""
        raise InputError(f"{source.place} is all zero{once}, so it has nothing to decompose")
    data = solver_input(loaded.scan, source, plan)
    if non_negative:
        refuse_negative(data.tensor, source)
    record = Fit(
        method=options.method,
        p=plan.sampler.p,
        seed=plan.sampler.seed,
        engine=engine.name,
        missing=options.missing or "zero",
        entries=data.tensor.entries,
        sampled=(data.sample.drawn if data.sample else data.tensor).entries,
        scans=1,
        norm=data.tensor.norm,
        accuracy=0.0,
        absent=loaded.absent,
        duplicates=loaded.duplicates,
        skipped=loaded.skipped,
        setup_scans=loaded.setup_scans + non_negative,
        notes=loaded.notes,
        max_error=options.max_error,
    )
    return Scanned(loaded, data, plan, asked, record)
