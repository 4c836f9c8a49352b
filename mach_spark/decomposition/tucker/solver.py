"""From an open input to a Tucker model: plan, scan, solve and record."""

from dataclasses import replace

from mach_spark.decomposition.advice import advise
from mach_spark.decomposition.tucker.fit import fit, solver_input
from mach_spark.decomposition.tucker.plan import make_plan
from mach_spark.distributed.scan import Slices
from mach_spark.engine.base import Engine
from mach_spark.errors import InputError
from mach_spark.ingest.load import LoadedTensor, load_tensor
from mach_spark.ingest.source import TensorSource
from mach_spark.models.base import Model
from mach_spark.models.fit import Fit
from mach_spark.models.tucker import TuckerModel
from mach_spark.models.tucker_form import canonical, expanded
from mach_spark.options.fit import FitOptions


def fit_tucker(
    engine: Engine, source: TensorSource, options: FitOptions, slices: Slices | None
) -> tuple[Model, LoadedTensor]:
    plan = make_plan(engine, source, options)
    scan_options = replace(plan.scan_options, slices=None if plan.one_scan else slices)
    loaded = load_tensor(engine, source, scan_options)
    if not loaded.scan.tensor.norm:
        once = " once standardized" if loaded.layout.scaling else ""
        raise InputError(f"{source.place} is all zero{once}, so it has nothing to decompose")
    data = solver_input(loaded.scan, source, plan)
    solution = fit(data, plan)
    uncompressed = plan.ranks.uncompressed if plan.ranks else ()
    record = Fit(
        method=options.method,
        p=plan.sampler.p,
        seed=plan.sampler.seed,
        engine=engine.name,
        missing=options.missing or "zero",
        entries=data.tensor.entries,
        sampled=(data.sample.drawn if data.sample else data.tensor).entries,
        scans=solution.scans,
        norm=data.tensor.norm,
        accuracy=solution.accuracy,
        estimated=solution.interval is not None,
        interval=solution.interval,
        converged=solution.converged,
        absent=loaded.absent,
        duplicates=loaded.duplicates,
        skipped=loaded.skipped,
        setup_scans=loaded.setup_scans,
    )
    core, matrices = expanded(canonical(solution.model, uncompressed), uncompressed)
    model = TuckerModel(core=core, matrices=matrices, layout=loaded.layout, fit=record)
    notes = (*source.notes, *advise(model, options, solution.projected))
    return replace(model, fit=replace(record, notes=notes)), loaded
