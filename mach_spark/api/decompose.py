"""The main job: data in, Tucker model out."""

import time
from dataclasses import replace
from typing import Any

from mach_spark.errors import InputError
from mach_spark.io.access import PathLike, Runtime
from mach_spark.io.inputs import opened
from mach_spark.io.intake import take_in
from mach_spark.io.output import check_output
from mach_spark.io.reading import Reading
from mach_spark.monitor.baseline import baseline_steps, with_baseline
from mach_spark.options import FitOptions, RunOptions, TableOptions, refuse_unknown, take
from mach_spark.runtime import running
from mach_spark.tucker.advice import advise
from mach_spark.tucker.fit import fit, gather_evidence
from mach_spark.tucker.form import canonical, expanded
from mach_spark.tucker.model import Fit, Model
from mach_spark.tucker.plan import make_plan
from mach_spark.tucker.store import MODEL, write_model


def decompose(
    data: Any, ranks: Any = None, *, output: PathLike | None = None, **options: Any
) -> Model:
    """Fit a Tucker model, and save it if `output` is given.

    `data` is a path, a Spark, pandas or Arrow table, a NumPy array or a SciPy sparse array.
    `ranks` has a number or "all" for each mode; give `max_error` in its place to have them chosen.
    The other options are those of the command, as keywords:

    - the fit: p, seed, method, missing, max_error, max_scans, svd, mode_product
    - the table: modes, value, count, metrics, time_bucket, duplicates, standardize, shape,
      index_base, bad_rows, columns, delimiter, encoding, decimal, date_order
    - the run: engine, master, memory, overwrite

    Raises InputError for bad arguments or data.
    """
    started, options["ranks"] = time.perf_counter(), ranks
    fitting, table, run = (
        take(FitOptions, options),
        take(TableOptions, options),
        take(RunOptions, options),
    )
    refuse_unknown(options)
    with running(run, data, output, fit=fitting) as runtime:
        location = None if output is None else runtime.locate(output)
        if location is not None:
            check_output(location, overwrite=run.overwrite, marker=MODEL.marker)
        with opened(runtime, data, table) as reading:
            model = _model_of(runtime, reading, fitting, table)
        model = replace(model, fit=replace(model.fit, seconds=time.perf_counter() - started))
        if location is not None:
            write_model(model, location, overwrite=run.overwrite)
    return model


def _model_of(
    runtime: Runtime, reading: Reading, options: FitOptions, table: TableOptions
) -> Model:
    routes = runtime.routes
    plan = make_plan(routes, reading, options)
    steps = None if plan.one_scan else baseline_steps(reading.layout, routes.budget)
    wanted = (
        plan.wanted
        if steps is None
        else replace(plan.wanted, slices=(reading.layout.time_mode, steps))
    )
    intake = take_in(routes, reading, wanted, table.standardize)
    if not intake.survey.tensor.norm:
        once = " once standardized" if intake.layout.scaling else ""
        raise InputError(f"{reading.place} is all zero{once}, so it has nothing to decompose")
    evidence = gather_evidence(intake.survey, reading, plan)
    solution = fit(evidence, plan)

    uncompressed = plan.ranks.uncompressed if plan.ranks else ()
    record = Fit(
        method=options.method,
        p=plan.coin.p,
        seed=plan.coin.seed,
        engine=routes.engine.name,
        missing=options.missing or "zero",
        entries=evidence.tensor.entries,
        sampled=(evidence.sample.drawn if evidence.sample else evidence.tensor).entries,
        scans=solution.scans,
        norm=evidence.tensor.norm,
        accuracy=solution.accuracy,
        estimated=solution.interval is not None,
        interval=solution.interval,
        converged=solution.converged,
        absent=intake.absent,
        duplicates=intake.duplicates,
        skipped=intake.skipped,
        setup_scans=intake.setup_scans,
    )
    model = Model(
        *expanded(canonical(solution.model, uncompressed), uncompressed), intake.layout, record
    )
    notes = (*reading.notes, *advise(model, options, solution.projected))
    model = replace(model, fit=replace(record, notes=notes))
    if steps is None:
        return model
    return with_baseline(model, intake.survey.summary.slices, len(steps))
