"""The work of one task: take some hosts through time, judging each block and then learning it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mach_spark.models.baseline import MOST_CULPRITS, NEVER, AlertRuns, Presence, ValueList
from mach_spark.monitor.detector.findings import Excerpt, ScoreRows, joined_runs
from mach_spark.monitor.detector.judging import CULPRIT_SHARE, THRESHOLD
from mach_spark.monitor.detector.terms import BLOCK
from mach_spark.monitor.detector.window import Placement
from mach_spark.monitor.silence import Gaps


@dataclass(frozen=True)
class Plan:
    """What all tasks of a pass share."""

    placement: Placement
    origin: int  # a step at which a block begins
    settle: int  # the memory is handed back as it is before this step, which begins a block
    normal_after: int
    threshold: float
    rows: str | None  # one for each "host" or each "series" at a step; None in an update
    unit: float = 1.0
    fleet: Mapping[int, np.ndarray] = field(default_factory=dict)  # by each block's first step


@dataclass(frozen=True)
class Shard:
    """Some hosts and their state. Within it, they are numbered from 0."""

    hosts: np.ndarray
    span: tuple[int, int] | None  # the same hosts in the window, if it has them
    memory: Any
    presence: Presence
    recent: ValueList

    @property
    def nbytes(self) -> int:
        return self.memory.nbytes + self.recent.nbytes


class Stretch(NamedTuple):
    """The values of a block of steps, for the hosts that take part in it."""

    steps: np.ndarray
    hosts: np.ndarray
    values: np.ndarray  # (steps, hosts, series), NaN where absent
    given: np.ndarray  # like `values`: whether it is the window's, and not a remembered one


class Judged(NamedTuple):
    """The scores of a stretch, as (steps, hosts)."""

    scores: np.ndarray
    accepted: np.ndarray
    reported: np.ndarray  # whether it gets a row
    blame: np.ndarray  # (steps, hosts, series)


@dataclass
class ShardResult:
    """What a task found. Its hosts have the model's numbers again."""

    hosts: np.ndarray
    memory: Any
    presence: Presence
    recent: ValueList
    runs: AlertRuns
    young: np.ndarray  # (hosts, series): those that had values and were not judged
    gaps: Gaps = field(default_factory=lambda: Gaps.blank(n=0))
    excerpts: dict[tuple[int, int], Excerpt] = field(default_factory=dict)  # by host and peak
    totals: dict[int, np.ndarray] = field(default_factory=dict)  # over sparse hosts, by block

    @property
    def nbytes(self) -> int:
        return self.memory.nbytes + self.recent.nbytes + self.runs.nbytes


def blocks_of(steps: np.ndarray, origin: int) -> Iterator[np.ndarray]:
    """The steps of each block, from its first to the last that is among these ascending ones."""
    firsts = steps - (steps - origin) % BLOCK
    for end in np.flatnonzero(np.diff(firsts, append=firsts[-1:] + 1)):
        yield np.arange(firsts[end], steps[end] + 1)


class Walk(ABC):
    """A shard's way through a window. Dense and sparse tensors differ in how a block is judged."""

    def __init__(self, plan: Plan, shard: Shard) -> None:
        self.plan, self.shard = plan, shard
        self.memory = shard.memory.take("h", np.arange(len(shard.hosts)))
        self.young = np.zeros(self.memory.mean.shape[-2:], bool)

    @abstractmethod
    def stretches(self) -> Iterator[Stretch]:
        """The blocks that have any data, in order."""

    @abstractmethod
    def advance(self, stretch: Stretch) -> Judged:
        """Judge a block, and then learn from it."""

    @abstractmethod
    def culprits(self, stretch: Stretch, judged: Judged, at: np.ndarray) -> tuple[np.ndarray, ...]:
        """The culprits and their blame, where a (steps, hosts) mask is true."""

    @abstractmethod
    def series_blame(self, stretch: Stretch, judged: Judged) -> tuple[np.ndarray, ...]:
        """For each of the window's cells: its row, column, series and share of the worst blame."""

    def completed(self, outcome: ShardResult) -> ShardResult:
        """The outcome, with what only this kind of walk finds."""
        return outcome

    def blocks(self) -> Iterator[np.ndarray]:
        steps = np.union1d(self.plan.placement.steps, self.shard.recent.step)
        return blocks_of(steps, self.plan.origin)

    def run(self, reported_from: int = NEVER) -> tuple[ShardResult, ScoreRows]:
        plan, hosts = self.plan, self.shard.hosts
        rows, alerts, recent = [ScoreRows.blank(n=0, b=MOST_CULPRITS)], [], [ValueList.blank(n=0)]
        settled = self.memory
        for stretch in self.stretches():
            if stretch.steps[0] >= plan.settle:
                if settled is self.memory:
                    settled = self.memory.take("h", np.arange(len(hosts)))
                recent.append(self.kept(stretch))
            judged = self.advance(stretch)
            judged.reported[stretch.steps < reported_from] = False
            if (at := judged.reported & (judged.scores > plan.threshold)).any():
                alerts.append(self._alerts(stretch, judged, at))
            if plan.rows is not None:
                rows.append(self._rows(stretch, judged))
        kept, runs = ValueList.joined(recent, "n"), joined_runs(alerts)
        outcome = ShardResult(hosts, settled, self.shard.presence, kept, runs, self.young)
        outcome = self.completed(outcome)
        outcome.runs.host = hosts[outcome.runs.host]
        return outcome, ScoreRows.joined(rows, "n")

    def kept(self, stretch: Stretch) -> ValueList:
        """What is remembered of a block that is not settled."""
        row, column, series = where = np.nonzero(~np.isnan(stretch.values))
        host = self.shard.hosts[stretch.hosts[column]].astype(np.int32)
        return ValueList(stretch.steps[row], host, series, stretch.values[where])

    def _alerts(self, stretch: Stretch, judged: Judged, at: np.ndarray) -> AlertRuns:
        row, column = np.nonzero(at)
        steps, peaks = stretch.steps[row], judged.scores[at].astype(float)
        accepted = judged.accepted[at].astype(np.int8)
        culprits, blame = self.culprits(stretch, judged, at)
        return AlertRuns(
            stretch.hosts[column], steps, steps, peaks, steps, accepted, culprits, blame
        )

    def _rows(self, stretch: Stretch, judged: Judged) -> ScoreRows:
        if self.plan.rows == "host":
            row, column = np.nonzero(judged.reported)
            scores = judged.scores[judged.reported]
            culprits = self.culprits(stretch, judged, judged.reported)[0]
        else:
            # The series most to blame has its host's score. Only culprits can share in an alert.
            row, column, series, shares = self.series_blame(stretch, judged)
            own = judged.scores[row, column]
            own = np.where(shares < CULPRIT_SHARE, np.minimum(own, THRESHOLD), own)
            scores = 1 + (own - 1) * shares
            culprits = np.full((len(row), MOST_CULPRITS), -1, np.int64)
            culprits[:, 0] = series
        host = self.shard.hosts[stretch.hosts[column]].astype(np.int32)
        return ScoreRows(stretch.steps[row], host, scores.astype(np.float32), culprits)
