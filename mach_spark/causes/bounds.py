"""Find the steps of a time mode that lie between a user's `start` and `end`."""

import math
import re
from dataclasses import replace
from time import time_ns
from typing import Any

import numpy as np
import pyarrow as pa

from mach_spark.errors import InputError
from mach_spark.options.table import TableOptions
from mach_spark.readers.times.durations import parse_duration
from mach_spark.readers.times.evidence import read_whole_column
from mach_spark.readers.times.parsing import read_times, time_complaint
from mach_spark.readers.times.rules import TimeRules
from mach_spark.tensor.layout import Axis, Layout
from mach_spark.tensor.time_grid import DAY, TimeGrid

# A time of day, or a number that is not a date such as 20240131.
_NOT_A_DATE = re.compile(r".*(:|\dT\d).*|(?!\d{8}$)-?[\d]+(\.\d*)?")
_AGO = re.compile(r"-?(\d+\s*(?:s|m|min|h|d|w))(?: ago)?")


def find_steps(layout: Layout, options: TableOptions, start: Any, end: Any) -> range:
    """Return the steps from `start` to `end`, both included.

    A bucket is in the range if it starts there. A range inside one bucket is that bucket.
    """
    clock = layout.time_axis
    labels = clock.at()
    first: float
    last: float
    if clock.is_time:
        labels = labels.view(np.int64)
        order = options.date_order or layout.detected.get("date_order")
        rules = replace(TimeRules.of(replace(options, date_order=order)), zone=clock.zone)
        first, last = parse_times(start, end, rules)
    elif labels.dtype == object:
        labels = np.arange(clock.size)
        first = _position(start, clock, "`--start`")
        last = _position(end, clock, "`--end`")
    else:
        first = _number(start, clock, "`--start`")
        last = _number(end, clock, "`--end`")
    if first > last:
        raise InputError(f"`--start` is after `--end`: {start} is later than {end}")

    low = int(np.searchsorted(labels, first))
    high = int(np.searchsorted(labels, last, side="right"))
    if low == high and clock.grid is not None:
        low = int(np.searchsorted(clock.grid.numbers(labels), clock.grid.numbers(np.r_[first])[0]))
    if low >= high:
        raise InputError(
            f"the data has no step from {start} to {end}; its {clock.name} runs from {_span(clock)}"
        )
    return range(low, high)


def parse_times(start: Any, end: Any, rules: TimeRules) -> tuple[int, int]:
    """Return the nanoseconds since 1970 of a range's first and last time."""
    return _time(str(start).strip(), rules, "`--start`"), _last_time(str(end).strip(), rules)


def _span(clock: Axis) -> str:
    span = " to ".join(clock.text(np.array([0, clock.size - 1])))
    return f"{span} UTC" if clock.is_time and clock.zone is None else span


def _time(text: str, rules: TimeRules, flag: str) -> int:
    """Return the nanoseconds of a time in the table's own format, or in any usual spelling."""
    if text.lower() == "now":
        return time_ns()
    if ago := _AGO.fullmatch(text):
        return time_ns() - parse_duration(ago[1])
    array = pa.array([text])
    if rules.format and (parsed := read_times(array, rules, flag)).valid[0]:
        return int(parsed.nanoseconds[0])
    usual = replace(rules, format=None)
    parsed = read_whole_column(array, usual, flag)
    if not parsed.valid[0]:
        raise InputError(f"{flag} {text!r} {time_complaint(array, usual)[0]}")
    return int(parsed.nanoseconds[0])


def _last_time(text: str, rules: TimeRules) -> int:
    """Return the time that ends a range. A date alone includes all of its day."""
    time = _time(text, rules, "`--end`")
    days = TimeGrid(DAY, zone=rules.zone)
    midnight, next_midnight = days.starts(days.numbers(np.array([time])) + np.arange(2)).tolist()
    is_date = time == midnight and not _NOT_A_DATE.fullmatch(text)
    return next_midnight - 1 if is_date else time


def _number(given: Any, clock: Axis, flag: str) -> float:
    text = str(given).strip()
    try:
        number = int(text) if re.fullmatch(r"[+-]?\d{1,18}", text) else float(text)
    except ValueError:
        number = math.nan
    if math.isnan(number):
        raise InputError(
            f"{flag} must be a number, as the data's {clock.name} runs from {_span(clock)}, "
            f"not {text!r}"
        )
    return number


def _position(given: Any, clock: Axis, flag: str) -> int:
    [position] = clock.find(np.array([str(given)], object)).tolist()
    if position < 0:
        raise InputError(
            f"{flag} must be a label of {clock.name}, which runs from {_span(clock)}, not {given!r}"
        )
    return position
