"""Values such as -200 or 65535 that a device writes when it has no reading.

A series' extreme value is a suspect if it is a negative whole number, all nines or the largest
integer of a common type, and its other values have the other sign or under half its size. A
suspect that has come `ROUTINE` separate times is set aside. Zero is never one: it may be an outage.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mach_spark.monitor.detector import constants
from mach_spark.monitor.detector.arrays import Arrays, array

_NINES = [10.0**digits - 1 for digits in range(3, 10)]
_LARGEST_INTEGERS = [2.0**bits - 1 for bits in (15, 16, 31, 32, 63, 64)]
_TELLTALES = np.sort(_NINES + _LARGEST_INTEGERS)


def _looks_like_sentinel(values: np.ndarray) -> np.ndarray:
    negative_whole = (values < 0) & (values == np.rint(values))
    return negative_whole | (
        _TELLTALES.take(_TELLTALES.searchsorted(values), mode="clip") == values
    )


@dataclass(eq=False)
class Sentinels(Arrays):
    """Each series' suspect, and the range of its other values."""

    suspect: np.ndarray = array("hosts series", np.nan, np.float64)
    times: np.ndarray = array("hosts series")  # that it has come
    low: np.ndarray = array("hosts series", np.nan, np.float64)
    high: np.ndarray = array("hosts series", np.nan, np.float64)

    def find(self, values: np.ndarray) -> np.ndarray:
        """Return the mask of the cells that hold their series' sentinel."""
        confirmed = self.times >= constants.ROUTINE
        if not confirmed.any():
            return np.zeros(values.shape, bool)
        return values == np.where(confirmed, self.suspect, np.nan)

    def learn(self, values: np.ndarray) -> None:
        """Count the suspects among some steps, and drop those that other values come near."""
        least = np.fmin.reduce(values)
        most = np.fmax.reduce(values)
        extremes = np.array([most, least])
        candidates = _looks_like_sentinel(extremes)
        if not candidates.any() and np.isnan(self.suspect).all():
            self._widen(least, most)
            return
        for extreme, candidate in zip(extremes, candidates, strict=True):
            np.copyto(self.suspect, extreme, where=candidate & np.isnan(self.suspect))
        watched = ~np.isnan(self.suspect)
        hits = values[:, watched] == self.suspect[watched]
        others = np.where(hits, np.nan, values[:, watched])
        self.times[watched] += (np.diff(hits, axis=0, prepend=False) & hits).sum(axis=0)
        least[watched] = np.fmin.reduce(others)
        most[watched] = np.fmax.reduce(others)
        self._widen(least, most)
        far = np.abs(self.suspect) > 2 * np.maximum(self.high, -self.low)
        cleared = ~(far | ((self.suspect < 0) & (self.low >= 0)))
        self.suspect[cleared] = np.nan
        self.times[cleared] = 0

    def _widen(self, least: np.ndarray, most: np.ndarray) -> None:
        self.low = np.fmin(self.low, least)
        self.high = np.fmax(self.high, most)
