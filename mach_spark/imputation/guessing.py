"""Choose the table options that a user of `impute` has left open, from the table's first rows."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pyarrow as pa

from mach_spark import words
from mach_spark.errors import EmptyInput, InputError
from mach_spark.ingest.guess import for_preview, guess_options, has_indices
from mach_spark.ingest.guess.columns import Column, count_groups
from mach_spark.ingest.guess.roles import REPEATED
from mach_spark.options.checks import from_keywords, parse_names
from mach_spark.options.table import METRIC, TableOptions
from mach_spark.readers.columns import INDEX_COLUMN, label_parts, match_column, match_names
from mach_spark.readers.partitions import FILE_COLUMN
from mach_spark.readers.registry import first_rows
from mach_spark.readers.times.durations import parse_bucket
from mach_spark.readers.times.evidence import read_whole_column
from mach_spark.readers.times.rules import TimeRules
from mach_spark.runtime import Runtime
from mach_spark.tensor.arrow import is_text

SPARSE = 0.05  # the share of its grid below which a table is a list of events, as ratings are
_IDLE = 0.25  # the share of steps without any row, from which on those are no gaps
_ROWS = 1 << 19
_ADVICE = (
    "name the columns of labels with `--modes` and that of the values with `--value`; for a wide "
    "table, name its columns with `--metrics` and put metric in `--modes`"
)


@dataclass(frozen=True)
class Guessed:
    """The options that were chosen, and what the user should know of them."""

    options: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    rows_per_cell: float | None = None  # in the first rows, for the whole table to bear out


def guess_table(runtime: Runtime, data: Any, keywords: Mapping[str, Any]) -> Guessed:
    """Return the options that `keywords` lack. If those name the modes, only values are chosen."""
    options = (option.name for option in fields(TableOptions))
    given = {name: keywords[name] for name in options if keywords.get(name) is not None}
    if "modes" in given and given.keys() & {"value", "metrics"}:
        return Guessed()
    start = first_rows(runtime, data, for_preview(given), _ROWS, as_written=True)
    if start is None:
        return Guessed()
    if start.options.modes and "modes" not in given:  # The input has modes of its own.
        has_units = METRIC in start.options.modes and "standardize" not in given
        return Guessed({"standardize": (METRIC,)} if has_units else {})
    if not len(start.rows):
        raise EmptyInput("the table is empty: it has no rows")
    pairs = zip(start.rows.column_names, start.rows.columns, strict=True)
    columns = [Column.of(name, array) for name, array in pairs if _is_flat(array.type)]
    if "modes" in given:
        return Guessed(_values_beside(parse_names(given["modes"], "`--modes`"), columns))
    if has_indices(start.rows):
        indices = [column.name for column in columns if INDEX_COLUMN.fullmatch(column.name)]
        return Guessed({} if "value" in given else _values_beside(indices, columns))
    named = match_column("value", [column.name for column in columns])
    if named and not given.keys() & {"value", "metrics"}:
        found = _guess_modes(runtime, start.rows, given | {"value": named}, columns)
        notes = (*found.notes, *_unfilled_columns(columns, named))
        return replace(found, options=found.options | {"value": named}, notes=notes)
    return _guess_modes(runtime, start.rows, given, columns)


def _unfilled_columns(columns: Sequence[Column], value: str) -> list[str]:
    """The note on other measurements that have gaps, beside a column that is called "value"."""
    others = [column for column in columns if column.is_measurement and column.name != value]
    names = [column.name for column in others if column.array.null_count]
    if not names:
        return []
    return [
        f"only {value!r} was filled, and {words.some(list(map(repr, names)))} have gaps too; "
        "name all the columns to fill in --metrics"
    ]


def _is_flat(kind: pa.DataType) -> bool:
    return not (pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType))


def _guess_modes(
    runtime: Runtime, head: pa.Table, given: Mapping[str, Any], columns: Sequence[Column]
) -> Guessed:
    """Series with a clock come first, then a grid that the rows fill, and then anything else."""
    series = _as_series(runtime, head, given, columns)
    if series and _tells_rows_apart(series, columns) and (clock := _clock(series, columns)):
        return _without_idle_buckets(series, clock, given)
    grid, share = _as_grid(columns, given)
    if grid and (share >= SPARSE or series is None):
        return grid
    if series:
        return series
    names = words.some([repr(column.name) for column in columns if column.name != FILE_COLUMN], 10)
    raise InputError(
        f"cannot tell which of the columns {names} are labels, of which a model needs two or "
        f"more; {_ADVICE}; give a table of values alone as an array"
    )


def _tells_rows_apart(series: Guessed, columns: Sequence[Column]) -> bool:
    """Return whether no two rows have the same labels, before any times are floored."""
    names = [column.name for column in columns]
    parts = {part for mode in series.options["modes"] for part in label_parts(mode, names)}
    keys = [column.codes for column in columns if column.name in parts]
    return count_groups(keys) == len(keys[0])


def _clock(series: Guessed, columns: Sequence[Column]) -> Column | None:
    """Return the column of the series' times, if one has them and they are dates."""
    timed = (column for column in columns if column.name == series.options["modes"][-1])
    return next((column for column in timed if column.holds_dates or column.holds_epochs), None)


def _without_idle_buckets(series: Guessed, clock: Column, given: Mapping[str, Any]) -> Guessed:
    """Keep the times as they are if buckets would only add many, such as nights or weekends."""
    options = dict(series.options)
    if (bucket := options.pop("time_bucket", None)) is None:
        return series
    rules = TimeRules.of(from_keywords(TableOptions, {**given, **options}))
    parsed = read_whole_column(clock.array.drop_null().unique(), rules, f"column {clock.name!r}")
    times = parsed.nanoseconds[parsed.valid]
    buckets = np.unique(parse_bucket(bucket, rules.zone).numbers(times))
    idle = 1 - len(buckets) / (np.ptp(buckets) + 1)
    if len(buckets) < len(times) or idle < _IDLE:
        return series
    note = (
        f"no row lies in {idle:.0%} of the steps of {bucket}, so only the times that the table has "
        f"were filled (--time-bucket {bucket} adds the others)"
    )
    return replace(series, options=options, notes=(*series.notes, note))


def _as_series(
    runtime: Runtime, head: pa.Table, given: Mapping[str, Any], columns: Sequence[Column]
) -> Guessed | None:
    """Return what `detect` would guess, as far as it suits the filling of gaps."""
    with suppress(InputError):
        guess = guess_options(runtime, head, given)
        found = guess.options
        if found.get("count"):
            return None
        kept = ("modes", "value", "metrics", "time_bucket", "standardize")
        options = {name: found[name] for name in kept if name in found}
        if len(options.get("metrics", ())) == 1:
            [options["value"]] = options.pop("metrics")
            options["modes"] = tuple(mode for mode in options["modes"] if mode != METRIC)
        if len(options["modes"]) < 2:
            return None
        if not _metric_modes(options["modes"], columns):  # The values have one unit.
            options.pop("standardize", None)
        notes: tuple[str, ...] = ()
        if counters := found.get("counters"):
            notes = (f"{words.some(counters)} only grow, which the filled values need not do",)
        return Guessed(options, notes, guess.rows_per_cell)
    return None


def _as_grid(columns: Sequence[Column], given: Mapping[str, Any]) -> tuple[Guessed | None, float]:
    """Take the smallest grid that tells the rows apart. Also return the share that they fill."""
    names = [column.name for column in columns]
    asked = parse_names(given.get("metrics") or [given.get("value", "value")], "`--metrics`")
    values = {name for pattern in asked for name in match_names(pattern, names)}
    labels = [column for column in columns if column.name not in values and _may_label(column)]
    if len(labels) < 2:
        return None, 0.0
    rows = len(labels[0].array)
    cells = count_groups([column.codes for column in labels])
    # Of two columns that say the same, the one with more values goes, or else the later one.
    for column in sorted(labels, key=lambda column: column.distinct)[::-1]:
        others = [label for label in labels if label is not column]
        if count_groups([label.codes for label in others]) == cells:
            labels = others
    if len(labels) < 2 or rows > REPEATED * cells:
        return None, 0.0

    modes = tuple(column.name for column in labels)
    options: dict[str, Any] = {"modes": modes}
    if not given.keys() & {"value", "metrics"}:
        measured = _measurements(modes, columns)
        if not measured:
            return None, 0.0
        options |= {"value": measured[0]} if len(measured) == 1 else {"metrics": measured}
    if "metrics" in given or "metrics" in options:
        options["modes"] = (*modes, METRIC)
    if "standardize" not in given and (by_metric := _metric_modes(options["modes"], columns)):
        options["standardize"] = by_metric
    share = cells / math.prod(column.distinct for column in labels)
    rows_per_cell = None if "time_bucket" in given else rows / cells
    return Guessed(options, rows_per_cell=rows_per_cell), share


def _may_label(column: Column) -> bool:
    """Whether every row has a value, which most rows share with others."""
    if column.name == FILE_COLUMN and column.distinct == 1:
        return False
    if column.is_numeric:
        complete = len(column.numbers) == len(column.array)
    else:
        kind = column.array.type
        complete = (is_text(kind) or pa.types.is_temporal(kind)) and not column.array.null_count
    return complete and REPEATED * column.distinct <= len(column.array)


def _metric_modes(modes: Sequence[str], columns: Sequence[Column]) -> tuple[str, ...]:
    """Return the modes whose labels are quantities, each with a unit of its own."""
    named = {METRIC, *(column.name for column in columns if column.names_metrics)}
    return tuple(mode for mode in modes if mode in named)


def _measurements(modes: Sequence[str], columns: Sequence[Column]) -> tuple[str, ...]:
    names = [column.name for column in columns]
    taken = {match_column(part, names) for mode in modes for part in label_parts(mode, names)}
    free = [column for column in columns if column.name not in taken]
    return tuple(column.name for column in free if column.is_measurement)


def _values_beside(modes: Sequence[str], columns: Sequence[Column]) -> dict[str, Any]:
    """Return the option that names the values, if the modes leave no doubt of them."""
    names = [column.name for column in columns]
    measured = _measurements(modes, columns)
    if measured and METRIC in modes and match_column(METRIC, names) is None:
        return {"metrics": measured}
    if match_column("value", names) or not measured:
        return {}
    if len(measured) > 1:
        listed = words.some([repr(name) for name in measured], 10)
        raise InputError(f"the values could be in any of the columns {listed}; {_ADVICE}")
    return {"value": measured[0]}
