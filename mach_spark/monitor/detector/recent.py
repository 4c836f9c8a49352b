"""A compact history of each series, which incidents are plotted from. No score depends on it.

Steps are grouped into slots of about an hour, and a ring keeps the lowest and the highest value of
the last `SLOTS`. The last block is kept step by step. Both stand still while a host is silent.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mach_spark.monitor.detector.arrays import NEVER, Arrays, array, step_array
from mach_spark.monitor.detector.clock import Clock

SLOTS_PER_DAY = 24
SLOTS = 4 * SLOTS_PER_DAY
_LARGEST = np.finfo(np.float32).max


def slot_steps(clock: Clock) -> int:
    """Return how many steps make a slot."""
    return -(-clock.day // SLOTS_PER_DAY)


class Extremes(NamedTuple):
    """The lowest and the highest value in some stretches of a series. NaN stands for none."""

    steps: np.ndarray  # the first of each stretch
    low: np.ndarray
    high: np.ndarray


@dataclass(eq=False)
class RecentValues(Arrays):
    """What each series has done in its host's last days. With no slots, nothing is kept."""

    low: np.ndarray = array("slots hosts series", np.nan)  # a ring
    high: np.ndarray = array("slots hosts series", np.nan)
    tail: np.ndarray = array("tail hosts series", np.nan)  # the values up to the step `last`
    last: np.ndarray = step_array("hosts")  # the end of the last block in which it had a value

    def add(self, steps: np.ndarray, values: np.ndarray, clock: Clock) -> None:
        """Take in (steps, hosts, series) values at consecutive steps: a block, or a history."""
        length = len(self.low)
        if not length:
            return
        width = slot_steps(clock)
        slots = np.arange(steps[0] // width, steps[-1] // width + 1)[-length:]
        # A slot that is not whole repeats its first or its last step.
        starts = (slots * width - steps[0]).clip(0)
        ends = ((slots + 1) * width - steps[0]).clip(max=len(steps)) - 1
        rows = np.minimum(starts[:, None] + np.arange(min(width, len(steps))), ends[:, None])
        cells = values[rows]
        low = np.fmin.reduce(cells, axis=1).clip(-_LARGEST, _LARGEST)
        high = np.fmax.reduce(cells, axis=1).clip(-_LARGEST, _LARGEST)

        heard = ~np.isnan(np.fmin.reduce(low)).all(axis=1)
        self._advance(np.where(heard, np.maximum(self.last, steps[-1]), self.last), width)
        expired = slots[:, None] <= self.last // width - length  # as late values may be
        low[expired] = np.nan
        high[expired] = np.nan
        places = slots % length
        self.low[places] = np.fmin(self.low[places], low)
        self.high[places] = np.fmax(self.high[places], high)

        latest = values[-len(self.tail) :].clip(-_LARGEST, _LARGEST)
        current = (self.last == steps[-1])[:, None] & ~np.isnan(latest)
        np.copyto(self.tail[-len(latest) :], latest, where=current)

    def _advance(self, last: np.ndarray, width: int) -> None:
        """Move each host on to a last step, and clear what that makes too old."""
        length = len(self.low)
        passed = np.where(self.last == NEVER, 0, last // width - self.last // width)
        ages, hosts = np.nonzero(np.arange(min(passed.max(), length))[:, None] < passed)
        places = (last[hosts] // width - ages) % length, hosts
        self.low[places] = np.nan
        self.high[places] = np.nan
        self.tail[:, last > self.last] = np.nan
        self.last[...] = last

    def by_slot(self, host: int, series: int, clock: Clock) -> Extremes:
        """Return a series' extremes in each slot of the ring."""
        width = slot_steps(clock)
        slots = self.last[host] // width - np.arange(len(self.low))[::-1]
        places = slots % SLOTS, host, series
        return Extremes(slots * width, self.low[places], self.high[places])

    def by_step(self, host: int, series: int) -> Extremes:
        """Return a series' values in its host's last block."""
        values = self.tail[:, host, series]
        return Extremes(self.last[host] - np.arange(len(values))[::-1], values, values)
