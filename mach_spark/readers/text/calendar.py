"""The columns of times in text files, read by one set of rules that all their rows settle."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mach_spark.errors import InputError
from mach_spark.readers.text.request import ReadAgain, TextRequest
from mach_spark.readers.times.evidence import Settled, TimeEvidence
from mach_spark.readers.times.parsing import (
    TIME_ADVICE,
    looks_like_times,
    read_times,
)
from mach_spark.readers.times.rules import ParsedTimes, TimeRules
from mach_spark.readers.times.spellings import matches
from mach_spark.tensor.arrow import to_numpy
from mach_spark.tensor.time_grid import SECOND

# A spreadsheet's day numbers for the years 1982 to 2064.
_SERIAL_DAYS = (30_000, 60_000)


class Calendar:
    """Times are read by the rules that fit so far, and again if later rows overturn those."""

    def __init__(self, request: TextRequest) -> None:
        self.notes: list[str] = []
        self._request = request
        self._rules = TimeRules.of(request)
        self._holds_times = {request.time: True} if request.time else {}
        self._evidence = TimeEvidence()
        self._place = ""
        self._settled: Settled | None = None
        self._span: list[int] = []  # the earliest and the latest time in the time column

    def holds_times(self, column: str, labels: pa.DictionaryArray) -> bool:
        """Decided by the first `labels` seen of the column, so that all files agree."""
        if column not in self._holds_times:
            self._holds_times[column] = looks_like_times(labels)
            if re.search("date|day|time", column, re.IGNORECASE):
                self._note_serial_days(column, labels.dictionary)
        return self._holds_times[column]

    def rules(self, column: str) -> TimeRules:
        """Only the time column has the user's format and unit."""
        if self._request.time in (None, column):
            return self._rules
        return TimeRules(self._rules.orders)

    def read(self, column: str, labels: pa.DictionaryArray, file: str) -> ParsedTimes:
        place, is_main = f"column {column!r} of {file}", column == self._request.time
        if self._settled is None:
            found = TimeEvidence.of(labels, self.rules(column))
            self._see(found if is_main else TimeEvidence(found.dates), place)
        parsed = read_times(labels, self.rules(column), place)
        if not is_main:
            # Among written dates, a bare number is a mistake rather than a second in 1970.
            number = matches(labels.dictionary, r"^-?\d*\.?\d*$")[to_numpy(labels.indices)]
            return replace(parsed, valid=parsed.valid & ~number)
        if self._evidence.numbers and parsed.valid.any():
            times = np.r_[parsed.nanoseconds[parsed.valid], self._span].astype(np.int64)
            self._span = [int(times.min()), int(times.max())]
        return parsed

    def settle(self) -> Settled:
        """After the last row. Raises `ReadAgain` if the column as a whole reads another way."""
        if self._settled is None:
            self._settled = self._evidence.settle(self._rules, self._request.detected, self._place)
            self._rules = self._settled.rules
            if self._settled.differs:
                self._span = []
                raise ReadAgain
        self._refuse_serial_days()
        return self._settled

    def _see(self, found: TimeEvidence, place: str) -> None:
        before, self._evidence = self._evidence, self._evidence + found
        if found.numbers or found.dates - before.dates:
            self._place = place if self._place in ("", place) else place.rpartition(" of ")[0]
        orders = self._rules.orders
        if len(orders) == 1 or self._evidence.dates == before.dates:
            return
        fitting = self._evidence.fitting_orders()
        if fitting and orders[0] not in fitting:
            self._rules = replace(self._rules, orders=tuple(dict.fromkeys([*fitting, *orders])))
            if before.dates:
                raise ReadAgain

    def forget_counts(self) -> None:
        """Before the rows are read again, so that none counts twice."""
        if self._settled is None:
            self._evidence = TimeEvidence(self._evidence.dates)

    def _refuse_serial_days(self) -> None:
        """45322.5 is noon on 31 January 2024 to a spreadsheet, and a time in 1970 as epoch."""
        first, last = (day * SECOND for day in _SERIAL_DAYS)
        guessed = not (self._request.time_unit or self._request.detected.get("time_unit"))
        if guessed and self._span and first <= self._span[0] and self._span[1] <= last:
            raise InputError(
                f"column {self._request.time!r} has numbers such as {self._span[0] / SECOND:g}, "
                f"which look like a spreadsheet's day numbers; {TIME_ADVICE}, or if they are "
                "counts, `--time-unit`"
            )

    def _note_serial_days(self, column: str, labels: pa.Array) -> None:
        if pc.all(pc.match_substring_regex(labels, r"^[345]\d{4}([.,]\d+)?$")).as_py():
            self.notes.append(
                f"column {column!r} looks like a spreadsheet's day numbers, which stay plain labels"
            )
