"""When each host and series has reported, and which of its gaps are unusual.

A gap is unusual if it is twice as long as the one that the series has had `ROUTINE` times.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mach_spark.monitor.detector import constants
from mach_spark.monitor.detector.arrays import NEVER, Arrays, array, step_array
from mach_spark.monitor.detector.block import any_series
from mach_spark.monitor.detector.clock import Clock
from mach_spark.monitor.detector.findings import Gaps
from mach_spark.tensor.kernels.gaps import follow_gaps


def _patience(routine: np.ndarray) -> np.ndarray:
    """Return the length from which a gap is unusual."""
    return np.maximum(constants.BRIEF // 2, 2 * routine)


@dataclass(eq=False)
class Presence(Arrays):
    """Column 0 is the whole host, and column n its series n - 1."""

    first: np.ndarray = step_array("hosts")
    last: np.ndarray = step_array("hosts columns")
    longest: np.ndarray = array("hosts columns routine")  # gaps, descending; they fade with time
    faded: np.ndarray = step_array("hosts columns")  # the step up to which they have faded

    def fit(self, present: np.ndarray, steps: np.ndarray, clock: Clock) -> None:
        """Learn from a history. If it has few days, a gap that came on each of them is routine."""
        self.observe(present, steps, clock)
        if 1 < (days := len(steps) // clock.day) < constants.ROUTINE:
            self.longest[..., days:] = self.longest[..., days - 1 : days]

    def observe(self, present: np.ndarray, steps: np.ndarray, clock: Clock) -> Gaps:
        """Take in a (steps, hosts, series) mask, and return the unusual gaps that ended in it."""
        columns = self.last.shape[1]
        owners, starts, ends = _stretches(present, steps)
        opening = np.diff(owners, prepend=-1) > 0
        last = self.last.reshape(-1)
        previous = np.where(opening, last[owners], np.roll(ends, 1))
        np.maximum.at(last, owners, ends)
        new = opening & (owners % columns == 0) & (previous == NEVER)
        self.first[owners[new] // columns] = starts[new]

        real = (previous != NEVER) & (starts > previous + 1)
        owners = owners[real]
        gaps = Gaps(owners // columns, owners % columns - 1, previous[real] + 1, starts[real])
        routine = np.empty(len(owners), np.float32)
        memory = float(max(constants.HORIZON, constants.PRECEDENT_DAYS * clock.day))
        longest = self.longest.reshape(-1, self.longest.shape[-1])
        faded = self.faded.reshape(-1)
        follow_gaps(owners, gaps.since, gaps.until, memory, longest, faded, routine)
        unusual = gaps.until - gaps.since >= _patience(routine)
        return without_implied(gaps.take(np.flatnonzero(unusual)))

    def skip(self, end: int, first: int) -> None:
        """Pass over the steps from `end` until before `first`, which were delivered for nobody."""
        if first > end:
            awaited = end - 1 - self.last < _patience(self.longest[..., -1])
            self.last[awaited] += first - end

    def open_gaps(self, step: int) -> Gaps:
        """Return the unusual gaps that have not ended by a step."""
        quiet = (step - self.last >= _patience(self.longest[..., -1])) & (self.last != NEVER)
        hosts, columns = np.nonzero(quiet)
        gaps = Gaps(hosts, columns - 1, self.last[quiet] + 1, np.full(len(hosts), NEVER))
        return without_implied(gaps)


def _stretches(present: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the flat column, the first step and the last of each stretch of values, in order."""
    size = present.shape[1] * (present.shape[2] + 1)
    if present.all():
        return np.arange(size), np.full(size, steps[0]), np.full(size, steps[-1])
    heard = np.zeros((len(steps) + 2, present.shape[1], present.shape[2] + 1), bool)
    heard[1:-1, :, 0] = any_series(present)
    heard[1:-1, :, 1:] = present
    owners, edges = np.nonzero((heard[1:] != heard[:-1]).reshape(-1, size).T)
    return owners[::2], steps[edges[::2]], steps[edges[1::2] - 1]


def without_implied(gaps: Gaps) -> Gaps:
    """Drop the gaps of series that end with one of their whole host."""
    if not len(gaps.host):
        return gaps
    keys = gaps.host + 1j * gaps.until
    whole = gaps.series < 0
    return gaps.take(np.flatnonzero(whole | ~np.isin(keys, keys[whole])))
