"""Timestamps and durations as nanoseconds in UTC, whatever the machine's zone and locale."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mach_spark.errors import InputError
from mach_spark.readers.times.durations import LONGEST, UNITS
from mach_spark.readers.times.epochs import count_kinds, read_numbers
from mach_spark.readers.times.rules import DATE_ORDERS, ParsedTimes, TimeRules
from mach_spark.readers.times.spellings import (
    FIRST_YEAR,
    LAST_YEAR,
    NO_YEAR,
    matches,
    plainly,
    read_spellings,
)
from mach_spark.tensor.arrow import is_text, one_chunk, strings, to_arrow, to_numpy
from mach_spark.tensor.time_grid import DAY, TimeGrid, instants

TIME_ADVICE = (
    f"write times like 2024-01-31 13:45:00+01:00 or as epoch seconds, in the years {FIRST_YEAR} "
    f"to {LAST_YEAR}, or give `--time-format`"
)
# For a format without a year. It is a leap year, so that every day is in it.
ANY_YEAR = 2000

_NUMBER = r"^-?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
# Dates by their form, but more often versions or part numbers: 1.2.10, 3-4-12.
_VERSION = r"^\s*(\d[.-]\d\d?|\d\d[.-]\d)[.-]\d\d\s*$"
_EMPTY = strings("")[0]


def looks_like_times(array: pa.Array) -> bool:
    """Whether most of these strings are dates or date-times. Bare numbers are not.

    Most, not all: a typo among timestamps should be reported, not turn them all into text.
    """
    array = one_chunk(array).drop_null()
    if not len(array) or not is_text(array.type):
        return False
    spread = np.linspace(0, len(array) - 1, min(len(array), 1000)).astype(np.int64)
    text = pc.utf8_trim_whitespace(array.take(to_arrow(spread)).cast(pa.string()))
    text = text.filter(pc.not_equal(text, _EMPTY))
    by_order = read_spellings(text, DATE_ORDERS).values()
    dates = np.any([parsed.valid for parsed in by_order], axis=0)
    # A date with an unreadable clock or zone is still meant as a time.
    dates |= matches(text, r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
    return bool(2 * np.sum(dates & ~matches(text, _VERSION)) > len(text))


def is_time(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return pa.types.is_timestamp(kind) or pa.types.is_date(kind)


def read_times(array: pa.Array, rules: TimeRules, place: str) -> ParsedTimes:
    """Timestamps, dates, strings or numbers, without nulls. What is no time is only marked."""
    array = one_chunk(array)
    kind = array.type
    if is_text(kind):
        text, rows = distinct_text(array)
        return _in_utc(_from_text(text, rules), rules.zone).take(rows)
    if pa.types.is_dictionary(kind):
        return read_times(array.dictionary_decode(), rules, place)
    if is_time(kind):
        return _in_utc(_from_temporal(array), rules.zone)
    if not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)):
        raise InputError(f"{place} holds {kind}, not times; {TIME_ADVICE}")
    if rules.format:
        return read_times(array.cast(pa.string()), rules, place)
    array = array.cast(pa.float64()) if pa.types.is_decimal(kind) else array
    return _in_utc(read_numbers(to_numpy(array), rules), rules.zone)


def time_complaint(value: pa.Array, rules: TimeRules) -> tuple[str, bool]:
    """Why an array's one value is not valid, and whether the others may be trusted all the same."""
    if rules.zone and read_times(value, replace(rules, zone=None), "").valid[0]:
        repeats = read_times(value, rules, "").repeats_after
        if repeats is not None and repeats[0]:
            return (
                f"is ambiguous, as that hour comes twice in {rules.zone} when the clocks go back "
                "(write the times with their offsets, or in UTC)"
            ), True
        return f"is in the hour that clocks skip in {rules.zone} (check `--time-zone`)", False
    if is_time(value.type):
        return f"is outside the years {FIRST_YEAR} to {LAST_YEAR}", True
    if rules.format:
        return f"is not a time in the `--time-format` {rules.format!r}", True
    text = distinct_text(value.cast(pa.string()))[0]
    if matches(plainly(text), NO_YEAR)[0]:
        return (
            "is not a time, as its year is missing (add it, or give a `--time-format` such as "
            f"'%b %d %H:%M:%S' to read all as times in {ANY_YEAR})"
        ), False
    for _, number in numbers_in(text):
        if rules.packed:
            return "is not a date, as the column's other numbers are (such as 20240131)", True
        if not rules.unit and count_kinds(number)["doubtful"]:
            return "is not a time in the unit that its size suggests (give `--time-unit`)", False
    if read_times(text, replace(rules, orders=DATE_ORDERS), "").valid[0]:
        return f"is not a time in the order {rules.orders[0]} (`--date-order`)", False
    return f"is not a time ({TIME_ADVICE})", True


def has_year(time_format: str) -> bool:
    return bool(re.search("%[YyGcx]", time_format))


def distinct_text(array: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Trimmed strings, and each row's place among them."""
    encoded = array if pa.types.is_dictionary(array.type) else array.dictionary_encode()
    text = pc.utf8_trim_whitespace(encoded.dictionary.cast(pa.string())).fill_null(_EMPTY)
    return text, to_numpy(encoded.indices)


def numbers_in(text: pa.Array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Which strings are integers and their values, and then the same for other numbers."""
    numbers = matches(text, _NUMBER)
    if not numbers.any():
        return
    # Integers are read as such: float64 would round epoch nanoseconds.
    integers = matches(text, r"^-?(\d{1,18}|[1-8]\d{18})$")
    for rows, kind in ((integers, pa.int64()), (numbers & ~integers, pa.float64())):
        if rows.any():
            yield rows, to_numpy(text.filter(to_arrow(rows)).cast(kind))


def _from_text(text: pa.Array, rules: TimeRules) -> ParsedTimes:
    if rules.format:
        return _from_format(text, rules.format)
    if (iso := _from_iso(text)) is not None:
        return iso
    parsed, written = ParsedTimes.none(len(text)), np.ones(len(text), bool)
    for rows, values in numbers_in(text):
        parsed.put(rows, read_numbers(values, rules))
        written &= ~rows
    by_order = read_spellings(text.filter(to_arrow(written)), rules.orders, months=True)
    for own in reversed(by_order.values()):
        parsed.put(np.flatnonzero(written)[own.valid], own.take(own.valid))
    return parsed


def _from_iso(text: pa.Array) -> ParsedTimes | None:
    """Arrow's own parser, which is the fastest but takes all of an array or none."""
    # Older versions of Arrow wrap a year that nanoseconds can't hold, so that 9999 becomes 1816.
    ends = pc.min_max(text).as_py().values() if len(text) else ()
    if not all(str(FIRST_YEAR) <= end[:4] <= str(LAST_YEAR) for end in ends):
        return None
    for kind in (pa.timestamp("ns"), pa.timestamp("ns", "UTC")):
        try:
            # A cast that fails is slow, so try a few values first.
            text[:8].cast(kind)
            return _from_temporal(text.cast(kind))
        except pa.ArrowInvalid:
            continue
    return None


def _from_format(text: pa.Array, time_format: str) -> ParsedTimes:
    """By pandas, since Arrow's strptime has no fractions and rolls 30 February over."""
    import pandas as pd

    zoned = bool(re.search("%[zZ]", time_format))
    if not has_year(time_format):
        text = pc.binary_join_element_wise(str(ANY_YEAR), text, " ")
        time_format = f"%Y {time_format}"
    try:
        times = pd.to_datetime(text.to_pylist(), format=time_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"`--time-format` is no format for strptime: {error}") from None
    valid = np.asarray((times.year >= FIRST_YEAR) & (times.year <= LAST_YEAR))
    nanoseconds = np.zeros(len(text), np.int64)
    nanoseconds[valid] = times[valid].as_unit("ns").asi8
    return ParsedTimes(nanoseconds, valid, zoned)


def _from_temporal(array: pa.Array) -> ParsedTimes:
    days = array.type == pa.date32()
    unit = UNITS["d" if days else getattr(array.type, "unit", "ms")]
    ticks = to_numpy(array.view(pa.int32() if days else pa.int64())).astype(np.int64, copy=False)
    valid = (-LONGEST // unit < ticks) & (ticks <= LONGEST // unit)
    return ParsedTimes(ticks * unit, valid, getattr(array.type, "tz", None) is not None)


def _in_utc(parsed: ParsedTimes, zone: str | None) -> ParsedTimes:
    """Times that state no zone are taken to be in `zone`, or else in UTC."""
    if zone is None or not (local := parsed.valid & ~np.asarray(parsed.zoned)).any():
        return parsed
    clock = parsed.nanoseconds[local]
    inside = np.abs(clock) < LONGEST - DAY
    first, last, exists = instants(np.where(inside, clock, 0), zone)
    # Where clocks skip midnight, a bare date still stands for the start of its day.
    if (skipped := ~exists & (clock % DAY == 0)).any():
        first[skipped] = last[skipped] = TimeGrid(DAY, zone=zone).starts(clock[skipped] // DAY)
    nanoseconds, valid = parsed.nanoseconds.copy(), parsed.valid.copy()
    repeats = np.zeros(len(valid), np.int64)
    nanoseconds[local], repeats[local] = first, last - first
    valid[local] = inside & (exists | skipped) & (first == last)
    return ParsedTimes(nanoseconds, valid, True, repeats)
