"""The time of day at each step."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mach_spark.tensor.layout import Axis
from mach_spark.tensor.time_grid import DAY, TimeGrid, wall_clock

_DAY_WITHOUT_CLOCK = 288  # steps, as if they were of five minutes


@dataclass(frozen=True)
class Clock:
    """Maps the detector's steps to local time. Without a grid, steps are only numbers."""

    grid: TimeGrid | None = None
    first_bucket: int = 0  # the grid's number of step 0

    @classmethod
    def of(cls, time: Axis) -> Clock:
        """Return the clock whose step 0 is the first of a time mode."""
        if time.grid is None or time.grid.step > DAY:
            return cls()
        return cls(time.grid, int(time.grid.numbers(time.at(slice(1)).view(np.int64))[0]))

    def delayed(self, steps: int) -> Clock:
        """Return the clock on which every time has a step number that is higher by `steps`."""
        return replace(self, first_bucket=self.first_bucket - steps)

    @property
    def steps_per_day(self) -> float:
        """Zero without a grid."""
        return 0 if self.grid is None else DAY / self.grid.step

    @property
    def day(self) -> int:
        """The steps that count as a day where days are counted."""
        return round(self.steps_per_day) or _DAY_WITHOUT_CLOCK

    def local_times(self, steps: np.ndarray) -> np.ndarray:
        """Return the nanoseconds since 1970 on the wall clock, or zeros without a grid."""
        if self.grid is None:
            return np.zeros(len(steps), np.int64)
        return wall_clock(self.grid.starts(steps + self.first_bucket), self.grid.zone)
