"""Durations and time buckets, as users spell them."""

import re
from fractions import Fraction

from mach_spark.errors import InputError
from mach_spark.tensor.layout import Axis
from mach_spark.tensor.time_grid import MONTH, SECOND, TimeGrid

LONGEST = 2**63 - 1  # nanoseconds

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
UNITS = {name: size for size, names in _UNIT_NAMES.items() for name in names.split()}
_MONTHS = {"mo": 1, "mon": 1, "month": 1, "q": 3, "quarter": 3, "y": 12, "yr": 12, "year": 12}
_TERM = r"(\d+(?:\.\d+)?|\.\d+)\s*([^\W\d]+)\s*"


def parse_bucket(text: str, zone: str | None) -> TimeGrid:
    """The grid of a duration, or of calendar months such as 1mo, "1 quarter" or 1y."""
    found = re.fullmatch(r"([0-9]{0,4})\s*([a-z]+?)s?", text.strip().lower())
    if found and found[2] in _MONTHS and (months := int(found[1] or 1) * _MONTHS[found[2]]):
        return TimeGrid(min(months * MONTH, LONGEST), months, zone)
    return TimeGrid(parse_duration(text), zone=zone)


def as_steps(given: int | str, clock: Axis, flag: str) -> int:
    """Return the steps of a time mode in an option that is a number of steps or a duration."""
    if isinstance(given, int):
        return given
    try:
        duration = parse_duration(given)
    except InputError:
        raise InputError(
            f"{flag} takes a number of steps or a duration such as 12h, not {given!r}"
        ) from None
    if clock.step is None:
        raise InputError(f"{clock.name!r} has no time buckets, so give {flag} in steps")
    return -(-duration // clock.step)


def parse_duration(text: str) -> int:
    """Nanoseconds in a duration such as 5min, 1.5h, 1h30min or "2 days"."""
    spelled = text.strip()
    if spelled[:1].isalpha():
        spelled = f"1{spelled}"
    terms = re.findall(_TERM, spelled) if re.fullmatch(f"(?:{_TERM})+", spelled) else []
    # To pandas, M and MS are months.
    if not terms or any(unit.lower() not in UNITS or unit in ("M", "MS") for _, unit in terms):
        raise InputError(
            f"{text!r} is not a duration; give a number and a unit, such as 500ms, 30s, 5min, "
            "2h, 1d or 1w (`--time-bucket` also takes months, as in 1mo)"
        )
    total = sum(Fraction(number) * UNITS[unit.lower()] for number, unit in terms)
    if not 1 <= total <= LONGEST:
        raise InputError(f"the duration {text!r} must be above zero and below 292 years")
    return round(total)
