"""What a detector finds in a window: rows of scores, and runs of alerts."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from mach_spark.engine.base import Dataset
from mach_spark.monitor.detector import constants
from mach_spark.monitor.detector.arrays import NEVER, Arrays, array, step_array
from mach_spark.monitor.detector.window import ValueList
from mach_spark.tensor.kernels.ranking import LISTED, find_largest

FLEET = -1  # in place of a host
MOST_CULPRITS = LISTED

# A host has one run at a time on each track. A series that stays at zero has its number as a track.
ALERTS = -1
SILENCE = -2


def rows_of(count: int) -> dict[str, int]:
    """Return the sizes of a list with so many rows."""
    return {"rows": count, "culprits": MOST_CULPRITS}


@dataclass(eq=False)
class ScoreRows(Arrays):
    """A list of scores, each of a host at a step, or of one series, which is then its culprit."""

    step: np.ndarray = step_array("rows")
    host: np.ndarray = array("rows", 0, np.int32)
    score: np.ndarray = array("rows")
    culprits: np.ndarray = array("rows culprits", -1, np.int64)

    @classmethod
    def empty(cls, count: int) -> Self:
        """Make room for so many rows. Those that are never written take no memory."""
        none = cls.blank(rows_of(0))
        return cls.combine([none], lambda _, like: np.empty((count, *like.shape[1:]), like.dtype))


@dataclass(eq=False)
class AlertRuns(Arrays):
    """A list of runs, each of one host on one track from `first` to `last`."""

    host: np.ndarray = array("rows", 0, np.int64)
    track: np.ndarray = array("rows", ALERTS, np.int64)
    incident: np.ndarray = array("rows", -1, np.int64)  # the id, once it has one
    first: np.ndarray = step_array("rows")
    last: np.ndarray = step_array("rows")
    accepted: np.ndarray = step_array("rows")  # the step at which it became the new normal
    peak: np.ndarray = array("rows", 0, np.float64)  # the highest score
    onset: np.ndarray = array("rows culprits", -1, np.int64)  # the culprits of its first step
    relapse: np.ndarray = array("rows", False, np.bool_)  # begins at a level that was just critical
    culprits: np.ndarray = array("rows culprits", -1, np.int64)  # worst first, then -1
    blame: np.ndarray = array("rows culprits")

    # What its severity follows from.
    critical: np.ndarray = array("rows", 0, np.int64)  # the steps that a critical level has lasted
    large: np.ndarray = array("rows", 0, np.int64)  # its alerts for a large change

    # Its worst cell, which is a critical one if it has any.
    worst_step: np.ndarray = step_array("rows")
    strength: np.ndarray = array("rows", 0, np.float64)  # which orders the cells of one severity
    series: np.ndarray = array("rows", -1, np.int64)
    value: np.ndarray = array("rows", np.nan, np.float64)
    usual: np.ndarray = array("rows", np.nan, np.float64)  # its precedent, or what was expected
    history: np.ndarray = array("rows", 0, np.int64)  # the steps behind a precedent; 0 for peers'

    @classmethod
    def at(cls, steps: np.ndarray, hosts: np.ndarray) -> AlertRuns:
        """Make runs of one step each."""
        runs = cls.blank(rows_of(len(steps)))
        runs.host[...] = hosts
        for column in (runs.first, runs.last, runs.worst_step):
            column[...] = steps
        return runs

    def __len__(self) -> int:
        return len(self.host)

    def later_by(self, steps: int) -> AlertRuns:
        """Return a copy with higher step numbers."""
        runs = self.copy()
        for column in (runs.first, runs.last, runs.accepted, runs.worst_step):
            column[column != NEVER] += steps
        return runs

    def merged(self, groups: np.ndarray) -> AlertRuns:
        """Return one run for each group. `groups` numbers them from 0, with none left out."""
        if not len(self):
            return self
        order = np.lexsort((self.first, groups))
        starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
        worst_first = np.lexsort((self.first, -self.strength, self.critical == 0, groups))
        runs = self.take(worst_first[starts])
        runs.first = self.first[order[starts]]
        runs.onset = self.onset[order[starts]]
        runs.relapse = self.relapse[order[starts]]
        runs.large = np.add.reduceat(self.large[order], starts)
        for name in ("last", "accepted", "peak", "critical"):
            setattr(runs, name, np.maximum.reduceat(getattr(self, name)[order], starts))
        runs.culprits, runs.blame = self._summed_blame(groups, len(starts))
        return runs

    def unbroken(self) -> AlertRuns:
        """Join the runs of a host and track that follow each other without a pause."""
        runs = self.take(np.lexsort((self.first, self.track, self.host)))
        follows = runs.first[1:] == runs.last[:-1] + 1
        follows &= (np.diff(runs.host) == 0) & (np.diff(runs.track) == 0)
        return runs.merged(np.r_[0, np.cumsum(~follows)])

    def _summed_blame(self, groups: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        named = self.culprits >= 0
        rows = np.broadcast_to(groups[:, None], named.shape)[named]
        width = int(self.culprits.max(initial=0)) + 1
        keys, inverse = np.unique(rows * width + self.culprits[named], return_inverse=True)
        totals = np.bincount(inverse, self.blame[named], len(keys))
        return worst_listed(count, keys // width, keys % width, totals)


@dataclass(eq=False)
class Gaps(Arrays):
    """A list of unusually long gaps."""

    host: np.ndarray = array("rows", 0, np.int64)
    series: np.ndarray = array("rows", 0, np.int64)  # -1 for all of the host's
    since: np.ndarray = step_array("rows")  # the first step without a value
    until: np.ndarray = step_array("rows")  # the first with one again, or NEVER


@dataclass(frozen=True)
class Excerpt:
    """The series most to blame for a run, around its worst step."""

    series: int
    steps: np.ndarray
    actual: np.ndarray
    expected: np.ndarray


@dataclass
class Findings:
    """All that a window has shown. The lists have a part from each task."""

    rows: list[Dataset[ScoreRows]] = field(default_factory=list)
    runs: list[AlertRuns] = field(default_factory=list)  # each without a pause
    gaps: list[Gaps] = field(default_factory=list)  # that have ended
    silent: Gaps = field(default_factory=lambda: Gaps.blank(rows_of(0)))  # that have not
    young: list[ValueList] = field(default_factory=list)  # series with no baseline; -1 for a host
    sentinels: list[ValueList] = field(default_factory=list)  # one for each series that had any
    # Cells at a critical level or of a large change, each with the steps that it stands for.
    severe: list[ValueList] = field(default_factory=list)
    excerpts: dict[tuple[int, int], Excerpt] = field(default_factory=dict)  # by host and step

    @property
    def nbytes(self) -> int:
        """The bytes of the lists."""
        return sum(found.nbytes for found in (*self.runs, *self.gaps, *self.young, *self.severe))

    def extend(self, other: Findings) -> None:
        """Add what another task or another part of the window has found."""
        self.rows += other.rows
        self.runs += other.runs
        self.gaps += other.gaps
        self.young += other.young
        self.sentinels += other.sentinels
        self.severe += other.severe
        self.excerpts |= other.excerpts


def worst_series(blame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (rows, series) of blame, return the few that are not far behind the worst, and theirs."""
    culprits = np.empty((len(blame), MOST_CULPRITS), np.int64)
    sizes = np.empty(culprits.shape, np.float32)
    find_largest(blame, constants.CULPRIT_SHARE, culprits, sizes)
    return culprits, sizes


def worst_listed(
    count: int, rows: np.ndarray, series: np.ndarray, blame: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Like `worst_series`, for the blame of some series in each of `count` rows."""
    order = np.lexsort((series, -blame, rows))
    places = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
    kept = order[places < MOST_CULPRITS]
    cells = rows[kept], places[places < MOST_CULPRITS]
    culprits = np.full((count, MOST_CULPRITS), -1, np.int64)
    sizes = np.zeros(culprits.shape, np.float32)
    culprits[cells] = series[kept]
    sizes[cells] = blame[kept]
    named = (sizes >= constants.CULPRIT_SHARE * sizes[:, :1]) & (sizes > 0)
    return np.where(named, culprits, -1), sizes * named
