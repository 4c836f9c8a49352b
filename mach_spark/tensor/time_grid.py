"""Time buckets, and the wall clock of a time zone. Times are int64 nanoseconds since 1970."""

from dataclasses import dataclass

import numpy as np

SECOND = 10**9
HOUR = 3_600 * SECOND
DAY = 24 * HOUR
MONTH = 2_629_746 * SECOND  # on average

_NO_TIME = np.iinfo(np.int64).min


@dataclass(frozen=True)
class TimeGrid:
    """Buckets of `step` nanoseconds, or of `months` calendar months, numbered from 1970.

    In a zone, buckets of more than an hour follow its wall clock, so that a day may have 23 or 25
    hours. Shorter ones keep their length, and the hour that autumn repeats has its own buckets.
    """

    step: int  # for months, their average length
    months: int = 0
    zone: str | None = None

    def numbers(self, times: np.ndarray) -> np.ndarray:
        """The bucket that each time in UTC falls in."""
        if self.zone is None and not self.months:
            return times // self.step
        if self.step <= HOUR:
            return (times + self._shift()) // self.step
        local = wall_clock(times, self.zone)
        if self.months:
            months = local.view("datetime64[ns]").astype("datetime64[M]")
            return months.view(np.int64) // self.months
        return local // self.step

    def starts(self, numbers: np.ndarray) -> np.ndarray:
        """The time in UTC at which each bucket starts."""
        if self.step <= HOUR:
            return numbers * self.step - self._shift()
        local = numbers * self.step
        if self.months:
            months = (numbers * self.months).view("datetime64[M]")
            local = months.astype("datetime64[ns]").view(np.int64)
        return local if self.zone is None else first_instants(local, self.zone)

    def _shift(self) -> int:
        """What makes hours start on the hour in a zone such as India's."""
        reference = np.array([20_000 * DAY])
        return int((wall_clock(reference, self.zone) - reference)[0]) % HOUR


def wall_clock(times: np.ndarray, zone: str | None) -> np.ndarray:
    """What a clock in the zone shows at these times in UTC."""
    if zone is None:
        return times
    import pandas as pd

    instants = pd.DatetimeIndex(times.view("datetime64[ns]"), tz="UTC")
    return instants.tz_convert(zone).tz_localize(None).to_numpy().view(np.int64)


def first_instants(local: np.ndarray, zone: str) -> np.ndarray:
    """The first time in UTC at which a clock in the zone shows `local`, or has passed it."""
    return _localized(local, zone, True, "shift_forward")


def instants(local: np.ndarray, zone: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first and the last time in UTC at which a clock shows `local`, and whether it ever does.

    The two differ in the hour that is repeated when clocks go back.
    """
    first, last = (_localized(local, zone, summer, "NaT") for summer in (True, False))
    return np.minimum(first, last), np.maximum(first, last), first != _NO_TIME


def _localized(local: np.ndarray, zone: str, first: bool, nonexistent: str) -> np.ndarray:
    import pandas as pd

    clock = pd.DatetimeIndex(local.view("datetime64[ns]"))
    placed = clock.tz_localize(zone, np.full(len(local), first), nonexistent)
    return placed.tz_convert(None).to_numpy().view(np.int64)
