"""From an open input to a Tucker model whose core and factors are not negative."""

from dataclasses import replace

import numpy as np

from mach_spark.decomposition.advice import advised
from mach_spark.decomposition.compressed import CompressedProblem, scan_around
from mach_spark.decomposition.gaps.non_negative_tucker import NonNegativeFamily
from mach_spark.decomposition.gaps.rows import check_rows_memory
from mach_spark.decomposition.tucker.non_negative_als import exact_sweep, form_of, start_on_core
from mach_spark.decomposition.tucker.ranks import Ranks, check_model_memory, ranks_by_mode
from mach_spark.decomposition.tucker.solver import compress_scanned
from mach_spark.distributed.scan import Slices
from mach_spark.engine.base import Engine
from mach_spark.engine.progress import step
from mach_spark.errors import InputError
from mach_spark.ingest.load import LoadedTensor
from mach_spark.ingest.source import TensorSource
from mach_spark.models.base import Model
from mach_spark.models.cp_form import unit_columns
from mach_spark.models.tucker import NonNegativeTuckerModel
from mach_spark.models.tucker_form import Tucker
from mach_spark.options.fit import FitOptions
from mach_spark.tensor import dense


def fit_non_negative_tucker(
    engine: Engine, source: TensorSource, options: FitOptions, slices: Slices | None
) -> tuple[Model, LoadedTensor]:
    assert options.ranks is not None
    asked = ranks_by_mode(options.ranks, source.layout)
    if "all" in asked:
        raise InputError("`--non-negative` gives every mode a factor; put a number for 'all'")
    least = tuple(1 if rank == "auto" else int(rank) for rank in asked)
    check_model_memory(engine, source.layout.shape, Ranks(least))
    if options.missing == "ignore":
        check_rows_memory(engine, source.layout.shape, least)
    scanned = scan_around(engine, source, options, slices, asked)
    ranks = least
    chosen: tuple[str, ...] = ()
    if "auto" in asked or not scanned.has_gaps:
        found = compress_scanned(engine, source, scanned)
        ranks = found.ranks if "auto" in asked else least
        chosen = found.chosen(ranks)
    if scanned.has_gaps:
        fitted = scanned.gap_problem(options).fit([(NonNegativeFamily(options), ranks)])
        arrays = fitted.arrays
        record = fitted.record
        unit = fitted.unit
    else:
        problem = CompressedProblem.of(found, options)
        with step("solving on the core"):
            start = start_on_core(problem, ranks)
        arrays, record = problem.finish(exact_sweep(problem), start)
        unit = problem.unit
    core, factors = _ordered(form_of(arrays))
    model = NonNegativeTuckerModel(
        core=core * unit,
        matrices=tuple(factors),
        layout=scanned.loaded.layout,
        fit=replace(record, notes=(*record.notes, *chosen)),
        non_negative=True,
    )
    return advised(model, options), scanned.loaded


def _ordered(model: Tucker) -> Tucker:
    """Columns of length 1, in each mode by descending energy."""
    factors, lengths = zip(*map(unit_columns, model.factors), strict=True)
    unit = Tucker(dense.multiply(model.core, [np.diag(own) for own in lengths]), list(factors))
    orders = [np.argsort(-unit.gram(m).diagonal(), kind="stable") for m in range(len(factors))]
    pairs = zip(factors, orders, strict=True)
    return Tucker(unit.core[np.ix_(*orders)], [f.take(order, axis=1) for f, order in pairs])
