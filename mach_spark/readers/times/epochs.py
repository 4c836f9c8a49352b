"""Times that are written as numbers: counted from 1970, or packed as in 20240131."""

from collections import Counter

import numpy as np

from mach_spark.readers.times.rules import ParsedTimes, TimeRules
from mach_spark.readers.times.spellings import midnight
from mach_spark.tensor.time_grid import SECOND

UNITS = {"s": SECOND, "ms": 10**6, "us": 10**3, "ns": 1}
# Each unit takes over where the one before would pass the year 5138.
_UNIT_STARTS = np.array([1e11, 1e14, 1e17])
_LIMIT = 9.2e18
# The nanoseconds of 1990. An earlier time may as well count from the start of a trace.
_RECENT = 6.3e17


def read_numbers(values: np.ndarray, rules: TimeRules) -> ParsedTimes:
    packed = None if rules.packed is False else _read_packed(values)
    if rules.packed:
        return packed or ParsedTimes.none(len(values))
    size = np.abs(values.astype(np.float64))
    unit = UNITS[rules.unit] if rules.unit else np.array([*UNITS.values()])[_unit_numbers(size)]
    valid = size < _LIMIT / unit
    values = values if valid.all() else np.where(valid, values, 0)
    whole = values.astype(np.int64, copy=False)
    nanoseconds = whole * unit
    if values.dtype.kind == "f":
        # float64 holds today's epoch seconds to a quarter of a microsecond; the rest is noise.
        nanoseconds += np.rint((values - whole) * unit / 1000).astype(np.int64) * 1000
    if packed is None:
        return ParsedTimes(nanoseconds, valid, True)
    nanoseconds = np.where(packed.valid, packed.nanoseconds, nanoseconds)
    return ParsedTimes(nanoseconds, valid | packed.valid, ~packed.valid)


def count_kinds(values: np.ndarray, weights: np.ndarray | None = None) -> Counter[str]:
    """How many numbers have the size of each unit, and how many are `packed` or `doubtful`.

    `like packed` counts those with the digits of a packed date, be it a real date or not.
    """
    size = np.abs(values.astype(np.float64))
    unit = _unit_numbers(size)
    nanoseconds = size * np.array([*UNITS.values()], float)[unit]
    masks = {name: unit == number for number, name in enumerate(UNITS)}
    masks["doubtful"] = ~((nanoseconds >= _RECENT) & (nanoseconds < _LIMIT))
    if (packed := _read_packed(values)) is not None:
        masks |= {"packed": packed.valid, "like packed": _packed_digits(values) > 0}
    counts = {
        kind: int(
            np.broadcast_to(mask, size.shape).sum() if weights is None else (weights * mask).sum()
        )
        for kind, mask in masks.items()
    }
    return +Counter(counts)


def _unit_numbers(size: np.ndarray) -> np.ndarray:
    """The place of each size's unit in `UNITS`, or one place if it is the same for all."""
    ends = np.searchsorted(_UNIT_STARTS, [size.min(initial=np.inf), size.max(initial=0)], "right")
    return ends[0] if ends[0] == ends[1] else np.searchsorted(_UNIT_STARTS, size, "right")


def _packed_digits(values: np.ndarray) -> np.ndarray:
    """8 to 14 for whole numbers that start with a year from 1950 to 2099, and else 0."""
    digits = np.zeros(len(values), np.int8)
    low, high = (float(bound(values)) if len(values) else 0 for bound in (np.min, np.max))
    for count in (8, 10, 12, 14):
        first, last = (year * 10.0 ** (count - 4) for year in (1950, 2100))
        if not (high < first or low >= last):
            digits[(values >= first) & (values < last) & (values % 1 == 0)] = count
    return digits


def _read_packed(values: np.ndarray) -> ParsedTimes | None:
    """20240131 up to 20240131134500. None if no value has such digits."""
    digits = _packed_digits(values).astype(np.int64)
    if not digits.any():
        return None
    full = np.where(digits > 0, values, 0).astype(np.int64) * 10 ** (14 - digits)
    date, clock = np.divmod(full, 10**6)
    day = midnight(date // 10_000, date // 100 % 100, date % 100)
    hour, minute, second = clock // 10_000, clock // 100 % 100, clock % 100
    valid = day.valid & (hour < 24) & (minute < 60) & (second < 60)
    return ParsedTimes(day.nanoseconds + ((hour * 60 + minute) * 60 + second) * SECOND, valid)
