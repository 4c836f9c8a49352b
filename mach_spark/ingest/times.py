"""The column of times: settle how it is written, then turn rows into steps."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mach_spark import words
from mach_spark.errors import InputError
from mach_spark.ingest.fields import ModeField, RowFault, label_faults, nulls
from mach_spark.readers.changes import changed
from mach_spark.readers.table import RowBatch
from mach_spark.readers.times.evidence import Settled, TimeEvidence
from mach_spark.readers.times.parsing import ANY_YEAR, has_year, read_times, time_complaint
from mach_spark.readers.times.rules import TimeRules
from mach_spark.tensor.arrow import to_arrow, to_numpy
from mach_spark.tensor.layout import TIME, Axis, stray_limit
from mach_spark.tensor.time_grid import DAY, TimeGrid

_MOST_EMPTY_GRID = 5_000_000

# The distinct buckets of some rows, or with no grid their times, and what their spelling shows.
SeenTimes = tuple[pa.Array, TimeEvidence]


@dataclass(frozen=True)
class TimeField(ModeField):
    """Times, floored to the buckets of `grid` if there is one."""

    rules: TimeRules = field(default_factory=TimeRules)
    grid: TimeGrid | None = None
    known: Mapping[str, Any] = field(default_factory=dict)  # what a model's own data showed
    spelling: Settled | None = None  # once the whole column has been seen
    span: tuple[int, int] | None = None  # the first and the last bucket
    stray: np.ndarray | None = None  # the buckets that lie far from the others, once that is known
    lenient: bool = False  # whether their rows are set aside; otherwise they are faults
    trusted: tuple[int, int] | None = None  # the first and the last bucket of a model
    labels: np.ndarray | None = None  # once settled, if there is no grid

    def faults(self, batch: RowBatch) -> Iterator[RowFault]:
        yield from label_faults(batch.columns[self.name])
        given = ~nulls(batch.columns[self.name])
        if not given.any():
            return
        column = batch.columns[self.name].drop_null()
        parsed, rows = read_times(column, self.rules, self._place(batch)), given.copy()
        if not parsed.valid.all():
            rows[given] = ~parsed.valid
            yield rows, lambda value: time_complaint(value, self.rules)
        if self.stray is not None and not self.lenient:
            rows = given.copy()
            rows[given] = np.isin(self._buckets(parsed.nanoseconds * parsed.valid), self.stray)
            yield rows, "is a stray date, far from all the others"

    def strays(self, batch: RowBatch) -> np.ndarray | None:
        if self.stray is None or not self.lenient:
            return None
        return np.isin(self._buckets(self.times(batch)), self.stray)

    def for_window(self, known: Axis | None) -> TimeField:
        if known is None or self.grid is None or known.grid != self.grid:
            return replace(self, lenient=True)
        first, last = self.grid.numbers(known.at(np.array([0, -1])).view(np.int64)).tolist()
        return replace(self, lenient=True, trusted=(first, last))

    def look(self, batch: RowBatch) -> SeenTimes:
        distinct = _distinct(self._buckets(self.times(batch)))
        return distinct, TimeEvidence.of(batch.columns[self.name], self.rules)

    def combine(self, first: SeenTimes, second: SeenTimes) -> SeenTimes:
        return pc.unique(pa.concat_arrays([first[0], second[0]])), first[1] + second[1]

    def revised(self, seen: SeenTimes) -> TimeField | None:
        """With the rules that the whole column settles, or else with its stray dates as faults."""
        own = self._spelled(seen)
        if self.spelling is None and own.spelling and own.spelling.differs:
            return own
        if self.grid is None or self.stray is not None:
            return None
        buckets = np.sort(to_numpy(seen[0]))
        edge = min(-(-len(buckets) // 100), (len(buckets) - 1) // 2)
        first, last = int(buckets[edge]), int(buckets[-1 - edge])
        if len(buckets) == 2:
            first = last
        first, last = self.trusted or (first, last)
        reach = stray_limit(last - first, self.grid.step)
        if self.lenient:
            reach = min(reach, _MOST_EMPTY_GRID // 4)
        far = (buckets < first - reach) | (buckets > last + reach)
        return replace(own, stray=buckets[far]) if far.any() and not far.all() else None

    def settle(self, seen: SeenTimes) -> tuple[TimeField, Axis]:
        own, found = self._spelled(seen), np.sort(to_numpy(seen[0]))
        if self.grid is None:
            own, axis = replace(own, labels=found), Axis.of(self.name, found.view(TIME))
        else:
            first, last = int(found[0]), int(found[-1])
            if last - first > max(_MOST_EMPTY_GRID, 100 * len(found)):
                raise InputError(
                    f"`--time-bucket` makes {last - first + 1:,} steps of {self.name!r}, of which "
                    f"only {len(found):,} have data; use a longer bucket, or if the times are "
                    "numbers, check that they are read in the right `--time-unit`"
                )
            starts = self.grid.starts(np.arange(first, last + 1)).view(TIME)
            axis = replace(Axis.of(self.name, starts, self.grid.step), months=self.grid.months)
            own = replace(own, span=(first, last))
        if self._lacks_year and np.diff(self._starts(found)).max(initial=0) > 180 * DAY:
            raise InputError(
                f"the times in column {self.name!r} have no year and seem to run past New Year, "
                "so their order is unknown; add the year to them"
            )
        return own, replace(axis, zone=self.rules.zone)

    def notes(self) -> tuple[str, ...]:
        year = f"column {self.name!r} has no year, so its times were put in {ANY_YEAR}"
        notes = list(self.spelling.notes if self.spelling else ())
        if self._lacks_year:
            notes.append(year)
        if self.stray is not None and self.lenient:
            axis = Axis.of(self.name, self._starts(self.stray).view(TIME))
            dates = words.some(replace(axis, zone=self.rules.zone).text(), 3)
            notes.append(
                f"set aside the rows dated {dates}, far from the others; check those dates"
            )
        return tuple(notes)

    def detected(self) -> dict[str, Any]:
        return self.spelling.detected if self.spelling else {}

    def read(self, batch: RowBatch) -> np.ndarray:
        buckets = self._buckets(self.times(batch))
        if self.labels is not None:
            index = np.searchsorted(self.labels, buckets).clip(max=len(self.labels) - 1)
            if (self.labels[index] != buckets).any():
                raise changed(batch.place)
            return index.astype(np.int32)
        assert self.span is not None
        if buckets.min() < self.span[0] or buckets.max() > self.span[1]:
            raise changed(batch.place)
        return (buckets - self.span[0]).astype(np.int32)

    def times(self, batch: RowBatch) -> np.ndarray:
        return read_times(batch.columns[self.name], self.rules, self._place(batch)).nanoseconds

    @property
    def _lacks_year(self) -> bool:
        return self.rules.format is not None and not has_year(self.rules.format)

    def _spelled(self, seen: SeenTimes) -> TimeField:
        if self.spelling is not None:
            return self
        spelling = seen[1].settle(self.rules, self.known, f"column {self.name!r}")
        return replace(self, rules=spelling.rules, spelling=spelling)

    def _buckets(self, times: np.ndarray) -> np.ndarray:
        return times if self.grid is None else self.grid.numbers(times)

    def _starts(self, buckets: np.ndarray) -> np.ndarray:
        return buckets if self.grid is None else self.grid.starts(buckets)

    def _place(self, batch: RowBatch) -> str:
        return f"column {self.name!r} of {batch.place}"


def _distinct(numbers: np.ndarray) -> pa.Array:
    """Return each of some integers once. Marking them beats hashing where they lie close."""
    low = int(numbers.min())
    span = int(numbers.max()) - low + 1
    if span > len(numbers):
        return pc.unique(to_arrow(numbers[np.r_[True, numbers[1:] != numbers[:-1]]]))
    marked = np.zeros(span, bool)
    marked[numbers - low] = True
    return to_arrow(np.flatnonzero(marked) + low)
