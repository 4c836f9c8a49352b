"""How long each host has been in alert, and when that makes a change its new normal."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mach_spark.monitor.detector import constants
from mach_spark.monitor.detector.arrays import NEVER, Arrays, step_array
from mach_spark.monitor.detector.robust import latest


class RunProgress(NamedTuple):
    """What a block of alerts means for each host. All but the last are (steps, hosts)."""

    age: np.ndarray  # the steps since the latest run began, that one included
    accepted: np.ndarray  # true at the first alert, if any, that makes a run last long enough
    afterwards: np.ndarray  # true at the steps after that
    continued: np.ndarray  # (hosts,): whether its alerts only go on from an earlier block


@dataclass(eq=False)
class AlertTimer(Arrays):
    """Each host's latest run of alerts, at the default threshold."""

    since: np.ndarray = step_array("hosts")
    last: np.ndarray = step_array("hosts")

    def advance(self, alerts: np.ndarray, steps: np.ndarray, lasting: int) -> RunProgress:
        """Go through (steps, hosts) alerts. A run is accepted once it spans `lasting` steps."""
        if not alerts.any():
            age = steps[:, None] - self.since + 1
            return RunProgress(age, alerts.copy(), alerts.copy(), alerts[0].copy())
        last = latest(alerts, steps, self.last)
        pauses = steps[:, None] - np.vstack([self.last, last[:-1]]) - 1
        since = latest(alerts & (pauses > constants.BRIEF), steps, self.since)
        age = steps[:, None] - since + 1
        old = alerts & (age >= lasting)
        count = old.cumsum(axis=0)
        accepted = old & (count == 1)
        self.since = since[-1]
        self.last = np.where(count[-1] > 0, NEVER, last[-1])
        continued = alerts.any(axis=0) & (since[-1] < steps[0])
        return RunProgress(age, accepted, count > accepted, continued)
