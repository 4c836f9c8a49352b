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
from mach_spark.tensor.kernels.rings import CALM, UNKNOWN, WEEK, follow_bursts
from mach_spark.tensor.kernels.series import by_step
from mach_spark.tensor.time_grid import DAY

_MOST_SLOTS = 48  # in a day


def slots_per_day(clock: Clock) -> int:
    """Return how finely a day is cut. Without a clock there are no rhythms."""
    return min(_MOST_SLOTS, int(clock.steps_per_day))


def ring_length(clock: Clock) -> int:
    """Return the slots of two weeks, of the tolerance and of the block that is being written."""
    if not (slots := slots_per_day(clock)):
        return 0
    block = math.ceil(constants.BLOCK * slots / clock.steps_per_day)
    return 2 * WEEK * slots + _tolerance(clock) + block + 1


def _tolerance(clock: Clock) -> int:
    """Return the slots by which a burst may be early or late, which is under a quarter day."""
    slots = slots_per_day(clock)
    return min(math.ceil(constants.BRIEF // 2 * slots / clock.steps_per_day), slots // 4)


@dataclass(eq=False)
class Rhythm(Arrays):
    """The bursts of the last two weeks."""

    bursts: np.ndarray = array("slots hosts series", UNKNOWN, np.uint8)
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
        follow_bursts(
            slots,
            by_step(errors),
            constants.OUTLIER * noise.ravel(),
            per_day,
            _tolerance(clock),
            constants.ROUTINE,
            self.newest,
            by_step(self.bursts),
            by_step(usual),
        )
        return usual

    def forget(self, series: np.ndarray) -> None:
        """Drop the bursts of a mask of series, whose scale has changed. Their days stay known."""
        self.bursts[:, series] = np.minimum(self.bursts[:, series], CALM)
