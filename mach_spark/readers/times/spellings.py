"""Split written dates and times into their parts, a whole array at once.

`strptime` takes one format at a time, follows the locale and, in Arrow, rolls 30 February over
into March. So the spellings are regular expressions here and the calendar is NumPy's.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mach_spark.readers.times.rules import ParsedTimes
from mach_spark.tensor.arrow import strings, to_arrow, to_numpy
from mach_spark.tensor.time_grid import DAY, SECOND

# The whole years that 64 bits of nanoseconds can hold.
FIRST_YEAR, LAST_YEAR = 1678, 2261

# English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTH_NAMES = (
    "jan january januar jän jänner janv janvier ene enero gen gennaio janeiro januari",
    "feb february februar févr fév février febrero febbraio fev fevereiro februari",
    "mar march mär mrz märz mars marzo março mrt maart",
    "apr april avr avril abr abril aprile",
    "may mai mayo mag maggio maio mei",
    "jun june juni juin junio giu giugno junho",
    "jul july juli juil juillet julio lug luglio julho",
    "aug august août ago agosto augustus",
    "sep sept september septembre septiembre set settembre setembro",
    "oct october okt oktober octobre octubre ott ottobre out outubro",
    "nov november novembre noviembre novembro",
    "dec december dez dezember déc décembre dic diciembre dicembre dezembro",
)
_MONTHS = {name: n for n, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
# Hours east of UTC. CST, IST and BST are left out, because each names several zones.
_ZONE_NAMES = {
    -8: "pst", -7: "pdt mst", -6: "mdt", -5: "est cdt", -4: "edt", 0: "z ut utc gmt wet",
    1: "cet mez west", 2: "cest mesz eet", 3: "eest", 9: "jst kst", 10: "aest", 11: "aedt",
}  # fmt: skip
_ZONES = {"": 0} | {name: hours for hours, names in _ZONE_NAMES.items() for name in names.split()}

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_MONTH = rf"(?P<name>{'|'.join(_MONTHS)})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_FRACTION = r"(?:[.,](?P<fraction>\d{1,9})\d*)?"
_ZONE = r" *(?P<zone>[a-z]{1,4})?? *(?:(?P<sign>[+-])(?P<east>\d\d?)(?::?(?P<east_minute>\d\d))?)?"
# What says nothing more after an offset: Go's name of the zone and its monotonic clock, Java's
# [Europe/Berlin] and JavaScript's (Central European Time).
_AFTER_OFFSET = (
    r"(:\d\d(?:[.,]\d+)?(?:z| ?(?:gmt|utc)?[+-]\d\d:?\d\d))"
    r"(?: +(?:[a-z]{3,5}|[+-]\d\d(?:\d\d)?)(?: m=[+-][\d.]+)?| ?\[[^\]]+\]| +\([^()]+\))$"
)
_CLOCK = (
    rf"(?P<hour>\d\d?)(?:[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d){_FRACTION})?)?"
    rf" *(?:(?P<half>[ap])\.?m\.?)?{_ZONE}"
)
_THEN_CLOCK = rf"(?:(?:t|_|:|,? +(?:at +|[-@] +)?){_CLOCK})?"
# Syslog's Mar 14 10:00:07, whose hour must not pass for a year.
NO_YEAR = (
    rf"^{_WEEKDAY}(?:[^\d\s]+[-/ ] *\d\d?|\d\d?[-/. ]*[^\d\s]+|\d\d?[-/.] ?\d\d?\.?),? +"
    r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: *[a-z.]+)?(?: *[+-]\d\d:?\d\d)?$"
)
# A month stands for its first day.
_WHOLE_MONTHS = (r"(?P<year>\d{4})[-/](?P<month>\d\d?)", rf"{_MONTH}[-/ ](?P<year>\d{{4}})")
_SPELLINGS = (
    r"(?P<year>\d{4})(?:[-/年]|\. ?)(?P<month>\d\d?)(?:[-/月]|\. ?)(?P<day>\d\d?)[.日]?"
    + _THEN_CLOCK,
    rf"(?P<left>\d\d?)(?:[-/]|\. ?)(?P<middle>\d\d?)(?:[-/]|\. ?){_YEAR}{_THEN_CLOCK}",
    rf"{_DAY}(?:[-/]|\.? *| de ){_MONTH}(?:[-/]|,? *| de ){_YEAR}{_THEN_CLOCK}",
    rf"{_MONTH}[-/ ] *{_DAY}(?:[-/]|, *| +){_YEAR}{_THEN_CLOCK}",
    rf"(?P<year>\d{{4}})[-/ ]{_MONTH}[-/ ]{_DAY}{_THEN_CLOCK}",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)[t_ ](?P<hour>\d\d):?(?P<minute>\d\d)"
    rf"(?::?(?P<second>\d\d){_FRACTION})?{_ZONE}",
    rf"{_MONTH} +{_DAY} +{_CLOCK} +(?P<year>\d{{4}})",
)


def read_spellings(
    text: pa.Array, orders: tuple[str, ...], *, months: bool = False
) -> dict[str, ParsedTimes]:
    """Read strings once for each of `orders`, which say what 01/02/03 means: dmy, mdy or ymd.

    With `months`, 2024-03 and March 2024 are times too.
    """
    by_order = {order: ParsedTimes.none(len(text)) for order in orders}
    rows, text = np.arange(len(text)), plainly(text)
    for spelling in (*_SPELLINGS, *_WHOLE_MONTHS * months):
        if not len(rows):
            break
        found = pc.extract_regex(text, f"^{_WEEKDAY}{spelling}$")
        matched = to_numpy(found.is_valid())
        if not matched.any():
            continue
        found = found.drop_null()
        parts = {field.name: found.field(field.name) for field in found.type}
        start_of_day = ParsedTimes(np.zeros(1, np.int64), np.ones(1, bool))
        clock = _clock(parts) if "hour" in parts else start_of_day
        readable = clock.valid
        if (_lengths(parts["year"]) == 2).any():
            readable = readable & ~matches(text, NO_YEAR)[matched]
        for order, parsed in by_order.items():
            date = _date(parts, order)
            time = date.nanoseconds + clock.nanoseconds
            parsed.put(rows[matched], ParsedTimes(time, date.valid & readable, clock.zoned))
        rows, text = rows[~matched], text.filter(to_arrow(~matched))
    return by_order


def plainly(text: pa.Array) -> pa.Array:
    """In lower case, with plain spaces, and without what adds nothing to an offset."""
    text = pc.replace_substring_regex(pc.utf8_lower(pc.utf8_trim_whitespace(text)), r"\pZ", " ")
    return pc.replace_substring_regex(text, _AFTER_OFFSET, r"\1")


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    return to_numpy(pc.match_substring_regex(text, pattern))


def midnight(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> ParsedTimes:
    """The start of each day, valid where the calendar has such a day."""
    valid = (year >= FIRST_YEAR) & (year <= LAST_YEAR) & (month >= 1) & (month <= 12)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    valid &= days.astype("datetime64[M]") == months
    return ParsedTimes(days.astype(np.int64) * DAY, valid)


def _date(parts: dict[str, pa.Array], order: str) -> ParsedTimes:
    year = _integers(parts["year"])
    short = _lengths(parts["year"]) == 2
    if "left" in parts:
        day, month = _integers(parts["left"]), _integers(parts["middle"])
        if order == "mdy":
            day, month = month, day
        elif order == "ymd":
            day, year = np.where(short & (_lengths(parts["left"]) == 2), year, 0), day
    else:
        day = _integers(parts["day"]) if "day" in parts else np.ones_like(year)
        month = (
            _look_up(parts["name"], _MONTHS)[0] if "name" in parts else _integers(parts["month"])
        )
    # POSIX's rule for years of two digits: 69 is 1969 and 68 is 2068.
    return midnight(np.where(short, year + np.where(year < 69, 2000, 1900), year), month, day)


def _clock(parts: dict[str, pa.Array]) -> ParsedTimes:
    hour, minute, second = (_integers(parts[name]) for name in ("hour", "minute", "second"))
    valid = (hour < 24) | ((hour == 24) & (minute == 0) & (second == 0))
    valid &= (minute < 60) & (second <= 60)
    if "half" in parts:
        offset, twelve_hour = _look_up(parts["half"], {"a": 0, "p": 12})
        valid &= ~twelve_hour | (hour <= 12)
        hour = np.where(twelve_hour, hour % 12 + offset, hour)
    zone, known = _look_up(parts["zone"], _ZONES)
    sign = _look_up(parts["sign"], {"+": 1, "-": -1})[0]
    east, east_minute = _integers(parts["east"]), _integers(parts["east_minute"])
    valid &= known & (east < 24) & (east_minute < 60)
    # An offset says more than a name beside it: "CET+01:00" is one hour east, not two.
    minutes_east = np.where(sign == 0, zone * 60, sign * (east * 60 + east_minute))
    seconds = (hour * 60 + minute - minutes_east) * 60 + second
    nanoseconds = seconds * SECOND + _integers(pc.utf8_rpad(parts["fraction"], 9, "0"))
    return ParsedTimes(nanoseconds, valid, (sign != 0) | (_lengths(parts["zone"]) > 0))


def _integers(digits: pa.Array) -> np.ndarray:
    return to_numpy(pc.utf8_lpad(digits, 1, "0").cast(pa.int64()))


def _lengths(text: pa.Array) -> np.ndarray:
    return to_numpy(pc.binary_length(text))


def _look_up(words: pa.Array, table: dict[str, int]) -> tuple[np.ndarray, np.ndarray]:
    """Each word's number, 0 if it has none, and whether it has one."""
    position = pc.index_in(words, strings(*table))
    known = to_numpy(position.is_valid())
    return np.array([*table.values(), 0])[np.where(known, to_numpy(position), -1)], known
