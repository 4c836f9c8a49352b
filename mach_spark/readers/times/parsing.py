"""Timestamps and durations as nanoseconds in UTC, whatever the machine's zone and locale."""

import re
from collections.abc import Iterable
from fractions import Fraction

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mach_spark.errors import InputError
from mach_spark.readers.times.spellings import (
    FIRST_YEAR,
    LAST_YEAR,
    SECOND,
    ParsedTimes,
    midnight,
    read_spellings,
)
from mach_spark.tensor.arrow import is_text, one_chunk, to_numpy

# Year first is a possible order only where the year has two digits, as in 24/01/31.
DATE_ORDERS = ("dmy", "mdy", "ymd")
# The evidence of dates that read the same in every order. Evidence combines by intersection.
ANY_ORDER = frozenset({*DATE_ORDERS, "any"})
TIME_ADVICE = (
    f"write times like 2024-01-31 13:45:00+01:00 or as epoch seconds, "
    f"in the years {FIRST_YEAR} to {LAST_YEAR}"
)

_UNIT_NAMES = {
    1: "ns nanosecond nanoseconds",
    10**3: "us µs microsecond microseconds",
    10**6: "ms millisecond milliseconds",
    SECOND: "s sec secs second seconds",
    60 * SECOND: "m min mins minute minutes",
    3_600 * SECOND: "h hr hrs hour hours",
    86_400 * SECOND: "d day days",
    604_800 * SECOND: "w wk week weeks",
}
_UNITS = {name: size for size, names in _UNIT_NAMES.items() for name in names.split()}
_TERM = r"(\d+(?:\.\d+)?|\.\d+)\s*([^\W\d]+)\s*"
_NUMBER = r"^-?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
# Dates by their form, but more often versions or part numbers: 1.2.10, 3-4-12.
_VERSION = r"^\s*(\d[.-]\d\d?|\d\d[.-]\d)[.-]\d\d\s*$"
_LIMIT = 2**63 - 1


def parse_duration(text: str) -> int:
    """Nanoseconds in a duration such as 5min, 1.5h, 1h30min or "2 days"."""
    spelled = text.strip()
    if spelled[:1].isalpha():
        spelled = f"1{spelled}"
    terms = re.findall(_TERM, spelled) if re.fullmatch(f"(?:{_TERM})+", spelled) else []
    # To pandas, M and MS are months.
    if not terms or any(unit.lower() not in _UNITS or unit in ("M", "MS") for _, unit in terms):
        raise InputError(
            f"{text!r} is not a duration; give a number and a unit of fixed length, "
            "such as 500ms, 30s, 5min, 2h, 1d or 1w"
        )
    total = sum(Fraction(number) * _UNITS[unit.lower()] for number, unit in terms)
    if not 1 <= total <= _LIMIT:
        raise InputError(f"the duration {text!r} must be above zero and below 292 years")
    return round(total)


def looks_like_times(array: pa.Array) -> bool:
    """Whether most of these strings are dates or date-times. Bare numbers are not.

    Most, not all: a typo among timestamps should be reported, not turn them all into text.
    """
    array = one_chunk(array).drop_null()
    if not len(array) or not is_text(array.type):
        return False
    spread = np.linspace(0, len(array) - 1, min(len(array), 1000)).astype(np.int64)
    text = pc.utf8_trim_whitespace(array.take(spread).cast(pa.string()))
    text = text.filter(pc.not_equal(text, ""))
    by_order = read_spellings(text, DATE_ORDERS).values()
    dates = np.any([parsed.valid for parsed in by_order], axis=0)
    # A date with an unreadable clock or zone is still meant as a time.
    dates |= _matches(text, r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
    return bool(2 * np.sum(dates & ~_matches(text, _VERSION)) > len(text))


def date_orders(array: pa.Array) -> frozenset[str]:
    """The orders of day and month that fit all these strings; `ANY_ORDER` if it is all one."""
    array = one_chunk(array)
    if not is_text(array.type):
        return ANY_ORDER
    text = pc.unique(array).drop_null().cast(pa.string())
    text = text.filter(pc.match_substring_regex(text, r"^\D*\d\d?[-/.]\pZ?\d"))
    if not len(text):
        return ANY_ORDER
    # The clock says nothing here, and without it few values are left to parse.
    text = pc.unique(pc.replace_substring_regex(text, r",? +\d\d?:\d\d.*", ""))
    by_order = read_spellings(text, DATE_ORDERS)
    # What is no date in any order is reported where it is converted.
    dates = np.any([parsed.valid for parsed in by_order.values()], axis=0)
    fitting = [order for order, parsed in by_order.items() if parsed.valid[dates].all()]
    times = [by_order[order].nanoseconds[dates] for order in fitting]
    if {"dmy", "mdy"} <= set(fitting) and all(np.array_equal(times[0], t) for t in times[1:]):
        return frozenset({*fitting, "any"})
    return frozenset(fitting)


def settle_date_order(
    evidence: Iterable[frozenset[str]], given: str | None, place: str
) -> str | None:
    """The order to read dates in, from each batch's `date_orders`; None if it doesn't matter."""
    if given is not None:
        if given not in DATE_ORDERS:
            raise InputError(f"`--date-order` is dmy, mdy or ymd, not {given!r}")
        return given
    fitting = ANY_ORDER.intersection(*evidence)
    if "any" in fitting:
        return None
    if len(fitting) == 1:
        return next(iter(fitting))
    if not fitting:
        raise InputError(
            f"{place} has dates with the day first and dates with the month first; "
            "write them one way, or name the right one with `--date-order dmy|mdy`"
        )
    if "ymd" in fitting:
        raise InputError(
            f"the dates in {place} have years of two digits and fit more than one order; "
            "say which with `--date-order dmy|mdy|ymd`"
        )
    raise InputError(
        f"the dates in {place} could have the day or the month first (01/02 is 1 February or "
        "2 January); say which with `--date-order dmy|mdy`"
    )


def to_nanoseconds(array: pa.Array, *, date_order: str | None, place: str) -> np.ndarray:
    """Nanoseconds since 1970 in UTC, as int64. A time without a zone is taken as UTC.

    `array` holds timestamps, dates, strings or epoch numbers, and no nulls.
    """
    parsed = read_column(array, date_order, place)
    if not parsed.valid.all():
        array, row = one_chunk(array), int(np.argmin(parsed.valid))
        if is_time(array.type):
            value = array.slice(row, 1).cast(pa.string())[0]
            raise InputError(
                f"the time {value} in {place} is outside the years {FIRST_YEAR} to {LAST_YEAR}; "
                "correct or remove that row"
            )
        in_order = f" in the order {date_order}" if date_order else ""
        raise InputError(
            f"{array[row].as_py()!r} in {place} is not a time{in_order}; {TIME_ADVICE}"
        )
    return parsed.nanoseconds


def is_time(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return pa.types.is_timestamp(kind) or pa.types.is_date(kind)


def read_column(array: pa.Array, date_order: str | None, place: str) -> ParsedTimes:
    """Like `to_nanoseconds`, but a single value that is no time is only marked."""
    array = one_chunk(array)
    kind = array.type
    if is_text(kind):
        parsed = read_times(array, date_order)
        if date_order is None and not parsed.valid.all():
            order = settle_date_order([date_orders(array)], None, place)
            return parsed if order is None else read_times(array, order)
        return parsed
    if pa.types.is_dictionary(kind):
        return read_column(array.dictionary_decode(), date_order, place)
    if is_time(kind):
        return _from_temporal(array)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return _from_numbers(array)
    raise InputError(f"{place} holds {kind}, not times; {TIME_ADVICE}")


def read_times(text: pa.Array, date_order: str | None) -> ParsedTimes:
    """Read strings without raising. With no order, a date that needs one is not valid."""
    encoded = text if pa.types.is_dictionary(text.type) else text.dictionary_encode()
    distinct = pc.utf8_trim_whitespace(encoded.dictionary.cast(pa.string())).fill_null("")
    parsed = _from_iso(distinct) or _from_any_spelling(distinct, date_order)
    rows = encoded.indices.to_numpy()
    return ParsedTimes(parsed.nanoseconds[rows], parsed.valid[rows])


def _from_iso(text: pa.Array) -> ParsedTimes | None:
    """Arrow's own parser, which is the fastest but takes all of an array or none."""
    for kind in (pa.timestamp("ns"), pa.timestamp("ns", "UTC")):
        try:
            # A cast that fails is slow, so try a few values first.
            text[:8].cast(kind)
            return ParsedTimes(
                text.cast(kind).view(pa.int64()).to_numpy(), np.ones(len(text), bool)
            )
        except pa.ArrowInvalid:
            continue
    return None


def _from_any_spelling(text: pa.Array, date_order: str | None) -> ParsedTimes:
    nanoseconds, valid = np.zeros(len(text), np.int64), np.zeros(len(text), bool)
    numbers = _matches(text, _NUMBER)
    # Integers are read as such: float64 would round epoch nanoseconds.
    integers = _matches(text, r"^-?(\d{1,18}|[1-8]\d{18})$")
    for rows, kind in ((integers, pa.int64()), (numbers & ~integers, pa.float64())):
        if rows.any():
            parsed = _from_numbers(text.filter(pa.array(rows)).cast(kind))
            nanoseconds[rows], valid[rows] = parsed.nanoseconds, parsed.valid
    orders = (date_order,) if date_order else ("dmy", "mdy")
    first, *others = read_spellings(text.filter(pa.array(~numbers)), orders).values()
    nanoseconds[~numbers], valid[~numbers] = first.nanoseconds, first.valid
    for other in others:
        valid[~numbers] &= other.valid & (other.nanoseconds == first.nanoseconds)
    return ParsedTimes(nanoseconds, valid)


def _from_temporal(array: pa.Array) -> ParsedTimes:
    days = array.type == pa.date32()
    unit = _UNITS["d" if days else getattr(array.type, "unit", "ms")]
    ticks = to_numpy(array.view(pa.int32() if days else pa.int64())).astype(np.int64, copy=False)
    return ParsedTimes(ticks * unit, (-_LIMIT // unit < ticks) & (ticks <= _LIMIT // unit))


def _from_numbers(array: pa.Array) -> ParsedTimes:
    """Epoch numbers. Each unit takes over where the one before would pass the year 5138."""
    if pa.types.is_decimal(array.type):
        array = array.cast(pa.float64())
    values = array.to_numpy(zero_copy_only=False)
    size = np.abs(values.astype(np.float64))
    unit = np.array([SECOND, 10**6, 10**3, 1])[np.searchsorted([1e11, 1e14, 1e17], size, "right")]
    valid = size < 9.2e18 / unit
    values = np.where(size < 9.2e18, values, 0)
    integers = values.astype(np.int64)
    if values.dtype.kind == "f" and (integers != values).any():
        # float64 holds today's epoch seconds to a quarter of a microsecond; the rest is noise.
        microseconds = np.rint((values - integers) * unit / 1000).astype(np.int64)
        return ParsedTimes(integers * unit + microseconds * 1000, valid)
    return _from_packed_dates(integers) or ParsedTimes(integers * unit, valid)


def _from_packed_dates(values: np.ndarray) -> ParsedTimes | None:
    """20240131 up to 20240131134500, if every value is such a date. Epoch times seldom all are."""
    digits = len(str(values[0])) if len(values) else 0
    if digits not in (8, 10, 12, 14):
        return None
    scale = 10 ** (digits - 4)
    if values.min() < 1950 * scale or values.max() >= 2100 * scale:
        return None
    date, clock = np.divmod(values * 10 ** (14 - digits), 10**6)
    day = midnight(date // 10_000, date // 100 % 100, date % 100)
    hour, minute, second = clock // 10_000, clock // 100 % 100, clock % 100
    if not np.all(day.valid & (hour < 24) & (minute < 60) & (second < 60)):
        return None
    return ParsedTimes(day.nanoseconds + ((hour * 60 + minute) * 60 + second) * SECOND, day.valid)


def _matches(text: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False)
