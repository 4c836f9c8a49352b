"""Fill the gaps of a table or an array."""

import json
import math
import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from mach_spark import words
from mach_spark.engine.progress import log, step
from mach_spark.errors import InputError
from mach_spark.imputation import frames
from mach_spark.imputation.arrays import fill_array, filled_dtype
from mach_spark.imputation.guessing import Guessed, guess_table
from mach_spark.imputation.plan import FillRequest, make_plan
from mach_spark.imputation.summary import Imputation
from mach_spark.imputation.tables import filling_table
from mach_spark.imputation.writing import MARKER, output_format, write_table
from mach_spark.imputation.xarrays import Stacked
from mach_spark.ingest.guess.command import as_flags
from mach_spark.ingest.open import open_tensor
from mach_spark.options.checks import from_keywords, parse_switch
from mach_spark.options.fit import FitOptions
from mach_spark.options.keywords import JobKeywords, documented
from mach_spark.options.run import RunOptions
from mach_spark.options.table import METRIC, TableOptions
from mach_spark.readers import array_like, npy
from mach_spark.readers.grids import xarray_object
from mach_spark.runtime import Runtime, is_spark_frame, start_runtime
from mach_spark.storage.location import Location, PathLike
from mach_spark.storage.output import check_output, publishing, writing
from mach_spark.storage.tensors import TENSOR
from mach_spark.tensor.geometry import FLOAT

ATTRIBUTE = "imputation"


@documented
def impute(
    data: Any,
    output: PathLike | None = None,
    *,
    ranks: int | str | Iterable[int | str | None] | Mapping[str, int | str] | None = None,
    kind: str | None = None,
    non_negative: bool | None = False,
    penalty: float | str | None = "auto",
    seed: int | None = 0,
    **options: Unpack[JobKeywords],
) -> Any:
    """Fill the gaps of a table or an array with a model's values, and keep the observed ones.

    Gaps are values that are null or NaN, and the rows that a table lacks of the grid of its labels.
    Without `modes`, the columns of labels and of values are guessed. The guess, the counts and the
    error on held-out cells are logged, and pandas and xarray have them in `attrs["imputation"]`.

    Parameters
    ----------
    data
        As for `decompose`. It is not changed.
    output
        A .parquet, .csv or .npy file, or a directory of Parquet files, to write the result to.
    ranks
        As for `decompose`. Default: those that do best on held-out cells.
    kind
        "tucker" or "cp". Default: whichever does better on held-out cells.
    non_negative
        Keep all factors at zero or above.
    penalty
        How hard the model is shrunk. "auto" takes what does best on held-out cells.
    seed
        Of the held-out cells and the random starts.

    Returns
    -------
    table, array or dict
        The same sort of table or array as `data`, or a pandas DataFrame for a table in files. A
        table gains the boolean column `imputed`. With `output`, the summary that `--json` prints.

    Examples
    --------
    >>> x = np.einsum("i,j,k->ijk", *np.random.default_rng(0).random((3, 12)))
    >>> with_gaps = np.where(np.random.default_rng(1).random(x.shape) < 0.2, np.nan, x)
    >>> np.allclose(mach_spark.impute(with_gaps), x, atol=0.01)
    True
    """
    fitting = {"ranks": ranks, "kind": kind, "non_negative": non_negative, "penalty": penalty}
    result, summary = run_imputation(data, output, {**fitting, "seed": seed, **options})
    _log(summary)
    record = summary.to_json()
    if output is not None:
        return record
    if xarray_object.recognize(result):  # NetCDF stores no dict.
        return result.assign_attrs({ATTRIBUTE: json.dumps(record)})
    if hasattr(result, "attrs"):
        result.attrs = {**getattr(data, "attrs", {}), ATTRIBUTE: record}
    return result


@dataclass(frozen=True)
class _Output:
    location: Location
    format: str
    overwrite: bool

    @property
    def marker(self) -> str | None:
        return MARKER if self.format == "directory" else None


def run_imputation(
    data: Any, output: PathLike | None, keywords: Mapping[str, Any]
) -> tuple[Any, Imputation]:
    """Return the filled data, or None if it is written to `output`, and what was done."""
    fitting = from_keywords(FitOptions, {**keywords, "missing": "ignore", "detector": False})
    choose_kind = keywords.get("kind") is None and not fitting.non_negative
    request = FillRequest(fitting, choose_kind, Guessed())
    _check_values(keywords)
    run = from_keywords(RunOptions, keywords)
    with start_runtime(run, data, output) as runtime, ExitStack() as cleanup:
        target = None
        if output is not None:
            location = runtime.locate(output)
            target = _Output(location, output_format(location), run.overwrite)
            check_output(location, overwrite=run.overwrite, marker=target.marker)
        wants_array = target is None or target.format == "npy"
        if wants_array and isinstance(data, str | os.PathLike) and str(data).endswith(".npy"):
            data = npy.mapped(cleanup.enter_context(runtime.locate(data).fetch()), str(data))
        if wants_array and _is_array(data):
            return _impute_array(runtime, data, keywords, request, target)
        if target is not None and target.format == "npy":
            raise InputError("only an array is written as .npy; end `--output` in .parquet or .csv")
        return _impute_table(runtime, data, keywords, request, target)


def _check_values(keywords: Mapping[str, Any]) -> None:
    if parse_switch(keywords.get("count"), "`--count`"):
        raise InputError("a cell without rows has the count 0, which is no gap; drop `--count`")
    if keywords.get("counters") is not None:
        raise InputError(
            "a model of counters has their rates, which are no readings; impute the rates, or "
            "leave out `--counters`"
        )


def _is_array(data: Any) -> bool:
    return xarray_object.recognize(data) or (
        array_like.recognize(data) and not frames.is_frame(data)
    )


def _impute_table(
    runtime: Runtime,
    data: Any,
    keywords: Mapping[str, Any],
    request: FillRequest,
    target: _Output | None,
) -> tuple[Any, Imputation]:
    in_memory = frames.is_frame(data)
    table = frames.readable(data) if in_memory else data
    guessed = guess_table(runtime, table, keywords)
    if request.fitting.non_negative:  # Z-scores are negative.
        guessed.options.pop("standardize", None)
    if guessed.options:
        log.info("guessed %s", as_flags(guessed.options))
    # A gap is one row, so rows that repeat a cell are averaged unless the user says otherwise.
    given = {name: value for name, value in keywords.items() if value is not None}
    options = from_keywords(TableOptions, guessed.options | given)
    options = replace(options, duplicates=options.duplicates or _default_merging(runtime, data))
    request = replace(request, guessed=guessed)
    every_column = target is not None or not in_memory
    filling = filling_table(runtime, table, options, request, every_column=every_column)
    if target is None:
        with filling as filled:
            if is_spark_frame(data):
                return filled.as_spark_frame(), filled.summary
            return filled.as_frame(data) if in_memory else filled.as_pandas(), filled.summary
    with (
        publishing(target.location, overwrite=target.overwrite, marker=target.marker) as partial,
        filling as filled,
        step("writing the table"),
    ):
        write_table(*filled.as_tables(), partial, target.format, filled.summary.to_json())
    return None, filled.summary


def _default_merging(runtime: Runtime, data: Any) -> str | None:
    """A stored tensor has no repeats, and refuses the option."""
    is_path = isinstance(data, str | os.PathLike)
    return None if is_path and TENSOR.holds(runtime.locate(data)) else "mean"


def _impute_array(
    runtime: Runtime,
    data: Any,
    keywords: Mapping[str, Any],
    request: FillRequest,
    target: _Output | None,
) -> tuple[Any, Imputation]:
    options = from_keywords(TableOptions, keywords)
    if options.time_option:
        raise InputError(f"an array keeps its cells, so {options.time_option} does not apply")
    stacked = Stacked.of(data, options) if xarray_object.recognize(data) else None
    if stacked is not None:
        options = replace(options, modes=stacked.modes, value=None, metrics=None)
        if METRIC in stacked.modes and not (options.standardize or request.fitting.non_negative):
            request = replace(request, guessed=Guessed({"standardize": (METRIC,)}))
            options = replace(options, standardize=(METRIC,))
    values = data if stacked is None else stacked.array
    if target is None:
        nbytes = FLOAT * math.prod(np.shape(values))
        runtime.engine.budget.check_memory(nbytes, "the filled array", "write it with `--output`")
    array = np.asanyarray(values)
    with open_tensor(runtime, array, options) as source:
        plan = make_plan(runtime.engine, source, request)
    dtype = filled_dtype(array.dtype, plan.values)
    if target is not None:
        with writing(target.location, overwrite=target.overwrite) as path:
            out = np.lib.format.open_memmap(path, "w+", dtype, array.shape)
            counts = fill_array(array, out, plan.values, options.absent_numbers)
            out.flush()
        return None, plan.summary.counted(counts)
    filled = np.empty(array.shape, dtype)
    counts = fill_array(array, filled, plan.values, options.absent_numbers)
    return filled if stacked is None else stacked.with_values(filled), plan.summary.counted(counts)


def _log(summary: Imputation) -> None:
    if (model := summary.model) is not None:
        log.info("filled %s with %r", words.plural(summary.counts.filled, "gap"), model)
        if summary.counts.floored:
            log.info("raised %s to zero", words.plural(summary.counts.floored, "filled value"))
        if (held_out := model.fit.held_out) is not None:
            log.info("held-out RMSE %.4g; a mean has %.4g", held_out.rmse, held_out.mean_rmse)
    for text in (*summary.warnings, *summary.all_notes):
        log.warning("%s", text)
