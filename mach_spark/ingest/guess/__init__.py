"""Guess from a table's first rows how it becomes a tensor of series over time.

columns  what a column's name and values say about it
roles    the column of times, and those of labels
cadence  the time bucket
counters the metrics that only grow
command  the options as a user would type them
"""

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
from mach_spark.ingest.guess.cadence import choose_bucket
from mach_spark.ingest.guess.columns import Column, count_groups, groups
from mach_spark.ingest.guess.command import AmbiguousTable
from mach_spark.ingest.guess.counters import find_counters
from mach_spark.ingest.guess.roles import REPEATED, joined, label_columns, time_columns
from mach_spark.options.checks import from_keywords, parse_names, parse_switch
from mach_spark.options.table import METRIC, TableOptions
from mach_spark.readers.columns import INDEX_COLUMN, find_column, match_column, wanted_columns
from mach_spark.readers.partitions import FILE_COLUMN
from mach_spark.readers.prometheus.names import HOST_LABEL
from mach_spark.readers.prometheus.server import TIME_BUCKET, ServerQuery
from mach_spark.readers.registry import first_rows
from mach_spark.readers.times.durations import parse_bucket
from mach_spark.readers.times.evidence import read_whole_column
from mach_spark.readers.times.parsing import read_times
from mach_spark.readers.times.rules import TimeRules
from mach_spark.runtime import Runtime
from mach_spark.tensor.arrow import is_text, to_arrow, to_numpy
from mach_spark.tensor.layout import Layout, named_like_time

# The rows to look at, and those to look at if the first hold too few times to show their interval.
_ROWS = (1 << 19, 1 << 22)
_HEADER_ROWS = 256  # enough to show the columns
_FEWEST_TIMES = 8
_MOST_LABELS = 3
_SPARSE = 0.25  # the share of cells with a row, below which whole numbers are taken as counts
_VALUES = ("value", "count", "metrics")
_TIMING = ("time_unit", "time_format", "time_zone")
_SHAPING = ("modes", *_VALUES, *_TIMING, "time_bucket", "duplicates", "standardize", "counters")


@dataclass(frozen=True)
class Guess:
    """The options that were not given and are chosen, and what a user should know of them."""

    options: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    rows_per_cell: float | None = None  # in the first rows, if the labels were guessed from a part

    def as_read(self, layout: Layout) -> dict[str, Any]:
        """Return the options as a reader has settled them, which may have found other hosts."""
        return {name: layout.table.get(name, value) for name, value in self.options.items()}

    def doubts(self, entries: int, duplicates: int) -> tuple[str, ...]:
        """What the totals of the whole table show to be wrong with a guess from its first rows."""
        found = 1 + duplicates / entries
        if self.rows_per_cell is None or found < REPEATED * self.rows_per_cell:
            return ()
        return (
            f"{found:.0f} rows were merged in each cell, far more than at the table's start; "
            "if a column of labels was left out, name it in --modes",
        )


def for_preview(given: Mapping[str, Any]) -> TableOptions:
    """Return those of the given options that a look at the first rows needs."""
    reading = from_keywords(TableOptions, {k: v for k, v in given.items() if k not in _SHAPING})
    # Formats with several arrays or sheets need these to know which to show, if they are complete.
    naming = {name: given[name] for name in ("modes", "value", "metrics") if name in given}
    with suppress(InputError):
        return replace(reading, **naming)
    return reading


def unread_columns(runtime: Runtime, data: Any, options: TableOptions) -> list[str]:
    """The columns of a wide table that are neither modes nor metrics."""
    if not options.metrics:
        return []
    if (start := first_rows(runtime, data, for_preview(options.given()), _HEADER_ROWS)) is None:
        return []
    names = start.rows.column_names
    wanted = wanted_columns(options.label_columns, options.metrics, names, "the table")
    read = {FILE_COLUMN, *(match_column(name, names) for name in wanted)}
    return [name for name in names if name not in read]


def guess_options(runtime: Runtime, data: Any, keywords: Mapping[str, Any]) -> Guess:
    """The table options that `keywords` leave open. An input with modes of its own has none."""
    values = {own.name: keywords.get(own.name) for own in fields(TableOptions)}
    values["count"] = parse_switch(values["count"], "`--count`") or None
    given = {name: value for name, value in values.items() if value is not None}
    if isinstance(data, ServerQuery):
        return _for_series(given.get("host_label", HOST_LABEL), TIME_BUCKET, given)
    reading = for_preview(given)
    for rows in _ROWS:
        start = first_rows(runtime, data, reading, rows)
        if start is None or ("modes" not in given and has_indices(start.rows)):
            return Guess()
        if not len(start.rows):
            raise EmptyInput("the table is empty: it has no rows")
        host_label = start.options.host_label
        settled = {"modes": start.options.modes} if host_label else {}
        guesser = _Guesser(start.rows, settled | given)
        whole = len(start.rows) < rows
        if whole or guesser.time.distinct >= _FEWEST_TIMES:
            break
    if host_label:
        return _for_series(host_label, guesser.series_bucket(), given)
    return guesser.guess(whole=whole)


def _for_series(host_label: str, bucket: str | None, given: Mapping[str, Any]) -> Guess:
    """Return the options for Prometheus' series, whose reader has found their hosts and names."""
    chosen = {
        "host_label": host_label,
        "modes": (host_label, METRIC, "time"),
        "time_bucket": bucket,
    }
    return Guess({name: value for name, value in chosen.items() if value and name not in given})


def has_indices(table: pa.Table) -> bool:
    """Return whether the table has index columns i1, i2 and so on."""
    return sum(bool(INDEX_COLUMN.fullmatch(name)) for name in table.column_names) > 1


class _Guesser:
    """Each choice gives way to the option for it, if that is given."""

    def __init__(self, table: pa.Table, given: Mapping[str, Any]) -> None:
        self.given, self.doubts = given, list[str]()
        self.modes = parse_names(given["modes"], "`--modes`") if "modes" in given else ()
        timing = {name: given.get(name) for name in (*_TIMING, "date_order")}
        self.rules = TimeRules.of(from_keywords(TableOptions, {"modes": "a,b", **timing}))
        self.columns = _columns(table)
        self.time = self._time()
        self.times, valid = self._read_times()
        if not valid.all():  # Reading the table will say what is wrong with these rows.
            self.columns = _columns(table.filter(to_arrow(valid)))
            self.times = self.times[valid]

    def guess(self, *, whole: bool) -> Guess:
        labels = self._labels()
        taken = {part for own in (*labels, self.time) for part in (own.name, *own.name.split("+"))}
        rest = [column for column in self.columns if column.name not in taken]
        values = self._values(labels, [column for column in rest if column.is_measurement])
        wide = "metrics" in {**self.given, **values}
        modes = self.modes or (*(own.name for own in labels), *[METRIC] * wide, self.time.name)
        names = values.get("metrics") or [{**self.given, **values}.get("value")]
        used = [column for column in rest if column.name in names]
        series = groups([column.codes for column in labels], len(self.times))

        chosen = {"modes": modes, **values}
        counted = self.given.get("count") or values.get("count")
        if counted or self._are_counts(labels, used):
            # A single cell of counts is often empty, while the first mode's totals are not.
            bucket = chosen["time_bucket"] = self._bucket(labels[0].codes if labels else series)
            chosen["duplicates"] = "sum" if bucket and not counted else None
        else:
            bucket = chosen["time_bucket"] = self._bucket(series)
            chosen["duplicates"] = self._duplicates(labels)
            chosen["standardize"] = tuple(mode for mode in modes if mode != self.time.name)
            metric = next((column for column in labels if column.names_metrics), None)
            chosen["counters"] = find_counters(used, metric, series, self.times)
        chosen = {name: own for name, own in chosen.items() if own and name not in self.given}
        if self.doubts:
            raise AmbiguousTable(self.doubts[0], {**chosen, **self.given})

        unused = [repr(own.name) for own in rest if own.name not in (*names, FILE_COLUMN)]
        note = f"left out the column{'s' * (len(unused) > 1)} {words.some(unused, 10)}"
        notes = (note,) if unused and values else ()
        if whole or self.modes or "time_bucket" in self.given:
            return Guess(chosen, notes)
        steps = groups(
            [self.times // (parse_bucket(bucket, None).step if bucket else 1)], len(series)
        )
        return Guess(chosen, notes, len(series) / count_groups([series, steps]))

    def series_bucket(self) -> str | None:
        """Return the time bucket alone, for a table whose modes are settled."""
        return self._bucket(groups([column.codes for column in self._labels()], len(self.times)))

    def _named(self, name: str) -> Column:
        by_name = {column.name: column for column in self.columns}
        if "+" in name and match_column(name, list(by_name)) is None:
            return Column(name, joined([self._named(part) for part in name.split("+")]).array)
        return Column(name, by_name[find_column(name, list(by_name), "the table")].array)

    def _given_modes(self) -> list[Column]:
        names = [column.name for column in self.columns]
        wide = "metrics" in self.given or match_column(METRIC, names) is None
        return [self._named(name) for name in self.modes if not (wide and name == METRIC)]

    def _time(self) -> Column:
        if self.modes:
            columns = self._given_modes()
            return (self._time_columns(columns) or columns[-1:] or [self._named(METRIC)])[0]
        others = (self.given.get("value"), FILE_COLUMN)
        found = self._time_columns([column for column in self.columns if column.name not in others])
        if not found:
            names = words.some([repr(own.name) for own in self.columns if own.name != FILE_COLUMN])
            raise InputError(
                f"found no column of times or steps among {names}; name the columns of labels, "
                "and last that of the times, as in `--modes host,time`, or give `--time-format`"
            )
        if len(found) > 1:
            names = " or ".join(repr(column.name) for column in found)
            self.doubts.append(f"the time could be in the column {names}")
        return found[0]

    def _time_columns(self, columns: Sequence[Column]) -> list[Column]:
        if self.rules.format is None:
            return time_columns(columns)
        texts = [column for column in columns if is_text(column.array.type) or column.is_whole]
        heads = (read_times(own.array.drop_null()[:100], self.rules, own.name) for own in texts)
        return [column for column, head in zip(texts, heads, strict=True) if head.valid.any()]

    def _read_times(self) -> tuple[np.ndarray, np.ndarray]:
        """Nanoseconds, or the places of steps in their order, and which rows have any."""
        array, column = self.time.array, self.time
        valid = to_numpy(array.is_valid())
        times = np.zeros(len(array), np.int64)
        if self._has_clock:
            parsed = read_whole_column(array.drop_null(), self.rules, f"column {column.name!r}")
            times[valid], valid[valid.copy()] = parsed.nanoseconds, parsed.valid
        else:
            times[valid] = np.unique(to_numpy(array.drop_null()), return_inverse=True)[1]
        return (times, valid) if valid.any() else (times, ~valid)

    @property
    def _has_clock(self) -> bool:
        """Whether the times can be put in buckets. Steps are kept as they are."""
        column = self.time
        if self.rules.format or self.rules.unit:
            return True
        seconds = column.is_numeric and (column.holds_epochs or not column.is_whole)
        return column.holds_dates or (seconds and named_like_time(column.name))

    def _labels(self) -> list[Column]:
        if self.modes:
            return [column for column in self._given_modes() if column.name != self.time.name]
        values = {self.given.get("value"), *self.time.name.split("+"), self.time.name}
        if "metrics" in self.given:
            values |= set(parse_names(self.given["metrics"], "`--metrics`"))
        free = [column for column in self.columns if column.name not in values]
        events = "count" in self.given or not any(own.is_measurement for own in self.columns)
        labels = label_columns(free, self.times, events=events)
        # Where only some metrics have a device, say, the two together name a series.
        if len(partial := [own for own in labels[:-1] if own.array.null_count]) == 1:
            labels = [own for own in labels if own is not partial[0]]
            labels[-1] = joined([labels[-1], partial[0]])
        if len(labels) > _MOST_LABELS:
            names = words.some([repr(column.name) for column in labels], 10)
            self.doubts.append(f"each of the columns {names} could be a mode, which is many")
        return labels

    def _values(self, labels: Sequence[Column], measured: Sequence[Column]) -> dict[str, Any]:
        if self.given.keys() & _VALUES:
            return {}
        if not measured:
            if not labels:
                raise InputError("found no column of numbers to watch, and no labels to count by")
            return {"count": True}
        names = tuple(column.name for column in measured)
        long = any(own.names_metrics and own.name == METRIC for own in labels)
        long |= bool(self.modes) and METRIC not in self.modes
        named = [column.name for column in measured if column.words == ["value"]]
        if named and any(own.names_metrics for own in labels):
            return {"value": named[0]}
        if long and len(names) > 1 and not named:
            self.doubts.append(f"the values could be in the column {' or '.join(map(repr, names))}")
        # One label and the time would be scored as a whole, and not by that label.
        if long or (len(names) == 1 and len(labels) > 1 and not self.modes):
            return {"value": (named or names)[0]}
        return {"metrics": names}

    def _are_counts(self, labels: Sequence[Column], used: Sequence[Column]) -> bool:
        """Whether the rows are sums over events, so that a cell without a row is zero."""
        if len(used) != 1 or len(labels) < 2 or any(column.names_metrics for column in labels):
            return False
        [values] = used
        cells = math.prod(column.distinct for column in labels) * count_groups([self.times])
        return values.is_whole and values.numbers.min() >= 0 and len(self.times) < _SPARSE * cells

    def _bucket(self, series: np.ndarray) -> str | None:
        if "time_bucket" in self.given or not self._has_clock:
            return self.given.get("time_bucket")
        if self.time.distinct < 2:
            self.doubts.append("the table has one time only, which does not show the interval")
            return "5min"
        return choose_bucket(series, self.times)

    def _duplicates(self, labels: Sequence[Column]) -> str | None:
        """Readings of one cell are averaged, but many of them point to a label that was missed."""
        keys = [groups([self.times], len(self.times)), *(column.codes for column in labels)]
        repeats = len(self.times) / count_groups(keys)
        if repeats > REPEATED and not self.modes and "duplicates" not in self.given:
            cell = " and ".join(repr(column.name) for column in (*labels, self.time))
            self.doubts.append(
                f"about {repeats:.0f} rows share each {cell}, and no other column tells them apart"
            )
        return "mean" if repeats > 1 else None


def _columns(table: pa.Table) -> list[Column]:
    pairs = zip(table.column_names, table.columns, strict=True)
    return [
        Column.of(name, column) for name, column in pairs if not pa.types.is_nested(column.type)
    ]
