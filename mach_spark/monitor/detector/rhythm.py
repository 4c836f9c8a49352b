"""Bursts that a series usually has at some time of the day or of the week.

A day is cut into slots, and a ring keeps each series' largest burst in each slot of two weeks. A
burst is usual if one of half its size or more, in the same direction, came near that time of day on
`ROUTINE` of the last seven days, or on the same day of the last two weeks. Of fewer known days, all
must agree, and they must be two at least.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mach_spark.monitor.detector import constants
from mach_spark.monitor.detector.arrays import Arrays, array, step_array
from mach_spark.monitor.detector.clock import Clock
from mach_spark.tensor.kernels.rings import advance_rings
from mach_spark.tensor.time_grid import DAY

_MOST_SLOTS = 48  # in a day
_WEEK = 7
_LAGS = np.array([*range(1, _WEEK + 1), 2 * _WEEK])  # in days

# A slot has one byte: one of these two, or 2 n + 1 for a fall and 2 n for a rise of size class n.
_UNKNOWN = 0  # `advance_rings` writes these two.
_CALM = 1
_CLASSES_PER_DOUBLING = 4
_SMALLEST = 2.0**-12  # the size of class 1, in units of the series' scale


def slots_per_day(clock: Clock) -> int:
    """Return how finely a day is cut. Without a clock there are no rhythms."""
    return min(_MOST_SLOTS, int(clock.steps_per_day))


def ring_length(clock: Clock) -> int:
    """Return the slots of two weeks, of the tolerance and of the block that is being written."""
    if not (slots := slots_per_day(clock)):
        return 0
    block = math.ceil(constants.BLOCK * slots / clock.steps_per_day)
    return _LAGS[-1] * slots + _tolerance(clock) + block + 1


def _tolerance(clock: Clock) -> int:
    """Return the slots by which a burst may be early or late, which is under a quarter day."""
    slots = slots_per_day(clock)
    return min(math.ceil(constants.BRIEF // 2 * slots / clock.steps_per_day), slots // 4)


def _size_classes(sizes: np.ndarray) -> np.ndarray:
    classes = np.rint(_CLASSES_PER_DOUBLING * np.log2(sizes / _SMALLEST)) + 1
    return classes.clip(1, 127).astype(np.uint8)


@dataclass(eq=False)
class Rhythm(Arrays):
    """The bursts of the last two weeks."""

    bursts: np.ndarray = array("slots hosts series", _UNKNOWN, np.uint8)
    newest: np.ndarray = step_array("hosts")  # the last slot that was written, counted from 1970

    def explain(
        self, times: np.ndarray, errors: np.ndarray, noise: np.ndarray, clock: Clock
    ) -> np.ndarray:
        """Record some steps' errors, and return the mask of the usual bursts among them.

        Only earlier days count, so the result is causal.
        """
        usual = np.zeros(errors.shape, bool)
        if not len(self.bursts):
            return usual
        per_day = slots_per_day(clock)
        slots = times // DAY * per_day + times % DAY * per_day // DAY
        for first in range(0, len(slots), constants.BLOCK):
            block = slice(first, first + constants.BLOCK)
            advance_rings(slots[block], errors[block], self.newest, self.bursts)
            outliers = np.abs(errors[block]) > constants.OUTLIER * noise
            if not outliers.any():
                continue
            cells = np.nonzero(outliers)
            sizes = errors[block][cells]
            places = slots[block][cells[0]], cells[1], cells[2]
            codes = 2 * _size_classes(np.abs(sizes)) + (sizes < 0)
            np.maximum.at(self.bursts, (places[0] % len(self.bursts), *places[1:]), codes)
            usual[block][cells] = self._are_usual(places, sizes, clock)
        return usual

    def forget(self, series: np.ndarray) -> None:
        """Drop the bursts of a mask of series, whose scale has changed. Their days stay known."""
        self.bursts[:, series] = np.minimum(self.bursts[:, series], _CALM)

    def _are_usual(
        self, places: tuple[np.ndarray, ...], sizes: np.ndarray, clock: Clock
    ) -> np.ndarray:
        """Return for each burst whether enough earlier days had its like."""
        slots, hosts, series = places
        per_day = slots_per_day(clock)
        near = np.arange(-_tolerance(clock), _tolerance(clock) + 1)
        earlier = slots - per_day * _LAGS[:, None, None] + near[:, None]
        codes = self.bursts[earlier % len(self.bursts), hosts, series]
        least = _size_classes(np.abs(sizes) / 2)
        alike = ((codes // 2 >= least) & (codes % 2 == (sizes < 0))).any(axis=1)
        known = (codes != _UNKNOWN).any(axis=1)

        weekly = alike[_WEEK - 1 :].all(axis=0)
        if per_day == 1:  # A burst on most days is then no rhythm, but a level.
            return weekly
        needed = known[:_WEEK].sum(axis=0).clip(2, constants.ROUTINE)
        return weekly | (alike[:_WEEK].sum(axis=0) >= needed)
