"""The time bucket that suits the rate at which a table's series report."""

import numpy as np

from mach_spark.readers.times.durations import parse_duration
from mach_spark.tensor.time_grid import DAY

_UNITS = ("d", "h", "min", "s", "ms", "us", "ns")
_ROUND = (
    "1ms 2ms 5ms 10ms 20ms 50ms 100ms 200ms 500ms 1s 2s 5s 10s 15s 30s 1min 2min 5min 10min 15min "
    "30min 1h 2h 3h 6h 12h 1d 7d"
)
_BUCKETS = [parse_duration(text) for text in _ROUND.split()]
_FILLED = 0.9
_ENOUGH_STEPS = 100


def gaps(series: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The times between the consecutive rows of each series, other than zero."""
    order = np.lexsort((times, series))
    found = np.diff(times[order])[np.diff(series[order]) == 0]
    return found[found > 0]


def choose_bucket(series: np.ndarray, times: np.ndarray) -> str | None:
    """The interval of the rows if it is exact, or else the shortest round one with few gaps.

    None is for times that are best kept as they are, since they are weeks or more apart.
    """
    between = gaps(series, times)
    if not len(between):
        return None
    if np.median(between) > _BUCKETS[-1]:
        return "1mo" if 28 * DAY <= np.median(between) <= 31 * DAY else None
    values, counts = np.unique(between, return_counts=True)
    usual = int(values[counts.argmax()])
    if counts.max() >= len(between) / 3 and np.mean(between % usual == 0) >= _FILLED:
        return spelled(usual)
    # A bucket may be a little shorter than the typical gap, which jitter lengthens.
    first, *longer = [own for own in _BUCKETS if own >= 0.9 * np.median(between)] or _BUCKETS[-1:]
    for bucket in longer:
        if np.mean(gaps(series, times // first) == 1) >= _FILLED:
            break
        if np.ptp(times) < _ENOUGH_STEPS * bucket:
            break
        first = bucket
    return spelled(first)


def spelled(nanoseconds: int) -> str:
    unit = next(unit for unit in _UNITS if nanoseconds % parse_duration(unit) == 0)
    return f"{nanoseconds // parse_duration(unit)}{unit}"
