"""Round numbers, round times or evenly spaced names, to label an axis with."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mach_spark.words import short

_SUFFIXES = ("", "k", "M", "G", "T", "P")
_DIGITS = 12  # of a label, at most
_DECIMAL = (1, 2, 5, 10, 20, 50, 100, 200, 500)
_SEXAGESIMAL = (1, 2, 5, 10, 15, 30)
# NumPy's units of time from the shortest, and the multiples of each that are round.
_ROUND_TIMES = {
    "ns": _DECIMAL,
    "us": _DECIMAL,
    "ms": _DECIMAL,
    "s": _SEXAGESIMAL,
    "m": _SEXAGESIMAL,
    "h": (1, 2, 3, 6, 12),
    "D": (1, 2, 4, 7, 14),
    "M": (1, 2, 3, 6),
    "Y": _DECIMAL,
}


@dataclass(frozen=True)
class Ticks:
    """Places along an axis in ascending order, and their labels."""

    places: np.ndarray
    labels: list[str]
    period: str = ""  # what labels of times leave out, such as their year


def padded_range(values: np.ndarray) -> tuple[float, float]:
    """Return the ends of an axis that has room around all finite values."""
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    low = float(finite.min())
    high = float(finite.max())
    size = max(-low, high)
    is_flat = high - low <= size * 10.0 ** (2 - _DIGITS)
    margin = 0.06 * ((size or 1.0) if is_flat else high - low)
    return low - margin, high + margin


def step_range(places: np.ndarray) -> tuple[Any, Any]:
    """Return the first and the last of some times or numbers, or ends around the only one."""
    first = places.min()
    last = places.max()
    if first < last:
        return first, last
    margin = np.timedelta64(1, "m") if places.dtype.kind == "M" else max(1, abs(first) // 1000)
    return first - margin, last + margin


def number_ticks(low: float, high: float, most: int, *, whole: bool = False) -> Ticks:
    """Return the multiples of a round number: up to `most`, unless only one would be left."""
    power = 10.0 ** math.floor(math.log10((high - low) / most))
    if whole:
        power = max(power, 1.0)
    step = power
    for longer in (power * multiple for multiple in _DECIMAL):
        if len(_multiples(low, high, step)) <= most or len(_multiples(low, high, longer)) < 2:
            break
        step = longer
    multiples = _multiples(low, high, step)
    places = step * np.array(multiples, float)
    abbreviated = step >= 1000 and max(-low, high) >= 10_000
    spell = _with_suffix if abbreviated else _plain
    return Ticks(places, [spell(place) for place in places.tolist()])


def time_ticks(low: np.datetime64, high: np.datetime64, most: int) -> Ticks:
    """Return up to `most` round times."""
    steps = ((unit, count) for unit, counts in _ROUND_TIMES.items() for count in counts)
    for unit, count in steps:
        kind = f"datetime64[{unit}]"
        first = int(low.astype(kind).astype(np.int64)) + int(low.astype(kind) < low)
        last = int(high.astype(kind).astype(np.int64))
        numbers = range(-(-first // count) * count, last + 1, count)
        if len(numbers) <= most:
            break
    times = np.array(numbers, np.int64).astype(kind)
    labels = [_time_label(time, unit) for time in times]
    has_dates = (times == times.astype("datetime64[D]")).any()
    ends = np.datetime_as_string(times, "Y" if has_dates else "D").tolist()
    period = "" if unit == "Y" else " to ".join(dict.fromkeys(ends[:1] + ends[-1:]))
    return Ticks(times.astype(low.dtype), labels, period)


def step_ticks(low: Any, high: Any, names: np.ndarray | None, most: int, *, whole: bool) -> Ticks:
    """Return the ticks of a mode whose places are times, numbers, or positions among `names`."""
    if isinstance(low, np.datetime64):
        return time_ticks(low, high, most)
    if names is None:
        return number_ticks(float(low), float(high), most, whole=whole)
    positions = np.unique(np.linspace(0, len(names) - 1, most // 2 + 1).round().astype(int))
    return Ticks(positions, [short(name, 16) for name in names[positions]])


def _multiples(low: float, high: float, step: float) -> range:
    return range(math.ceil(low / step), math.floor(high / step) + 1)


def _plain(number: float) -> str:
    return f"{number:.{_DIGITS}g}"


def _with_suffix(number: float) -> str:
    thousands = int(math.log10(abs(number) or 1)) // 3
    if thousands >= len(_SUFFIXES):
        return _plain(number)
    return _plain(number / 1000**thousands) + _SUFFIXES[thousands]


def _time_label(time: np.datetime64, unit: str) -> str:
    """Spell a time by its last parts. January shows its year, and midnight its date."""
    day = time.astype("datetime64[D]")
    if unit == "Y" or (unit == "M" and day.item().month == 1):
        return f"{day.item():%Y}"
    if unit == "M":
        return f"{day.item():%b}"
    if time == day:
        return f"{day.item():%b %d}"
    return str(time.astype("datetime64[m]") if unit == "h" else time).partition("T")[2]
