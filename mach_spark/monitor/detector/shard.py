"""The work of one task: take some hosts through a window, block by block."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from mach_spark.engine.base import Dataset
from mach_spark.monitor.detector import constants
from mach_spark.monitor.detector.arrays import NEVER, Arrays, array, part, step_array
from mach_spark.monitor.detector.block import Rules, any_series, last_present
from mach_spark.monitor.detector.calibration import ORDINARY, THRESHOLD
from mach_spark.monitor.detector.findings import AlertRuns, Findings, ScoreRows, rows_of
from mach_spark.monitor.detector.presence import Presence
from mach_spark.monitor.detector.recent import RecentValues
from mach_spark.monitor.detector.window import Observations, Placement
from mach_spark.tensor.blocks import Block

State = TypeVar("State", bound=Arrays)
Group = TypeVar("Group", bound=Arrays)
Result = TypeVar("Result")


@dataclass(eq=False)
class Ledger(Arrays):
    """Which values the hosts' state has learnt, and those that it has yet to learn.

    A block is learnt once a later one has begun. Until then its values are pending, and are gone
    through again with each window. So no score depends on where windows are cut.
    """

    learnt: np.ndarray = step_array("hosts series")  # the last step with a value in the state
    pending: np.ndarray = array("pending hosts series", np.nan, np.float64)
    recent: RecentValues = part(RecentValues)  # of those that it has learnt


@dataclass(frozen=True)
class Request:
    """What a caller wants from a window."""

    rules: Rules
    threshold: float = THRESHOLD
    rows: str | None = None  # a score for each "host" or for each "series" at a step, or none


@dataclass(frozen=True)
class Schedule:
    """How the steps of a window are gone through."""

    request: Request
    settled: int  # the first pending step before the window, at which a block begins
    settle: int  # the same after the window
    # If not 0, the values that were learnt already are judged, with step numbers higher by this.
    replay_shift: int = 0


@dataclass
class Shard(Generic[State]):
    """Some hosts, which are numbered from 0 within it, and their state."""

    hosts: np.ndarray
    span: tuple[int, int]  # the first of them are these columns of the window
    state: State
    ledger: Ledger
    presence: Presence | None = None
    series: np.ndarray | None = None  # the numbers of its series, unless it has all

    @property
    def nbytes(self) -> int:
        return self.state.nbytes + self.ledger.nbytes

    def copy(self) -> Shard[State]:
        """Return a copy for a task to change. An engine may run a task again."""
        presence = self.presence and self.presence.copy()
        return replace(self, state=self.state.copy(), ledger=self.ledger.copy(), presence=presence)

    def its_part(self, whole: Group) -> Group:
        """Return the part for the shard's series of some arrays that run over all series."""
        return whole if self.series is None else whole.take(self.series, "series")

    def in_whole(self, of_shard: Group, whole: Group) -> Group:
        """The inverse of `its_part`: return a copy of `whole` with the shard's part replaced."""
        if self.series is None:
            return of_shard
        whole = whole.copy()
        whole.put(of_shard, series=self.series)
        return whole

    def of_all_series(self, values: np.ndarray, count: int) -> np.ndarray:
        """Return (steps, its series) as (steps, `count` series), with NaN for the others."""
        if self.series is None:
            return values
        wide = np.full((len(values), count), np.nan, values.dtype)
        wide[:, self.series] = values
        return wide

    def renumber(self, *columns: np.ndarray) -> None:
        """Replace the shard's numbers of series by the detector's. Negative numbers stay."""
        if self.series is not None:
            for numbers in columns:
                numbers[numbers >= 0] = self.series[numbers[numbers >= 0]]


class Stretch(NamedTuple):
    """One block of steps, for the hosts of a shard that have values in it."""

    steps: np.ndarray
    hosts: np.ndarray
    values: np.ndarray  # (steps, hosts, series), NaN where absent
    given: np.ndarray  # whether a value is the window's, and not a pending one


class Walk(ABC, Generic[State]):
    """Takes one shard through a window, and changes it to its state afterwards."""

    def __init__(self, shard: Shard[State], schedule: Schedule, steps: np.ndarray) -> None:
        self.shard = shard
        self.schedule = schedule
        self.steps = steps
        self.blocks = list(self._blocks())
        self.findings = Findings()
        self.rows: list[ScoreRows] = []
        self.alerts = [AlertRuns.blank(rows_of(0))]

    @abstractmethod
    def window_values(self, start: int, stop: int) -> np.ndarray:
        """Return (steps, hosts, series) for a range of the window's steps, NaN where absent.

        It is called once for each block, in order.
        """

    @abstractmethod
    def judge(self, state: State, stretch: Stretch) -> None:
        """Move the state of a stretch's hosts on, and add to `rows` and `alerts`."""

    def run(self) -> None:
        """Go through all blocks that have pending or new values."""
        shard = self.shard
        pending = np.full((0, *shard.ledger.learnt.shape), np.nan)
        state = shard.state
        active = np.arange(len(shard.hosts))
        for steps in self.blocks:
            values, given, present = self._merged(steps)
            last = last_present(present, steps)
            stretch = self._with_values(steps, values, given, last != NEVER)
            if steps[0] >= self.schedule.settle:
                self._put_back(state, active)
                self.before_pending()
                pending = values
                self.judge(shard.state.take(stretch.hosts, "hosts"), stretch)
                break
            if not np.array_equal(active, stretch.hosts):
                self._put_back(state, active)
                active = stretch.hosts
                state = shard.state.take(active, "hosts")
            self.judge(state, stretch)
            if not self.schedule.replay_shift:
                np.copyto(shard.ledger.learnt, last, where=last != NEVER)
                shard.ledger.recent.add(steps, values, self.schedule.request.rules.clock)
        shard.ledger.pending[...] = np.nan
        shard.ledger.pending[: len(pending)] = pending

    def before_pending(self) -> None:
        """Keep what must not be changed by the last block, whose learning is thrown away."""

    def results(self) -> tuple[Findings, ScoreRows]:
        """Return what was found, with the detector's numbers for hosts and steps."""
        parts = self.rows or [ScoreRows.blank(rows_of(0))]
        rows = ScoreRows.joined(parts) if len(parts) > 1 else parts[0]
        rows.host[...] = self.shard.hosts.astype(np.int32)[rows.host]
        rows.step -= self.schedule.replay_shift
        runs = AlertRuns.joined(self.alerts).unbroken().later_by(-self.schedule.replay_shift)
        runs.host = self.shard.hosts[runs.host]
        self.findings.runs.append(runs)
        return self.findings, rows

    def add_series_rows(
        self,
        stretch: Stretch,
        scores: np.ndarray,
        cells: tuple[np.ndarray, ...],
        shares: np.ndarray,
    ) -> None:
        """Add a row for each of some cells, given its share of its host's worst blame.

        The series most to blame has its host's score, and only culprits can share in an alert.
        """
        row, column, series = cells
        of_host = scores[row, column]
        of_host = np.where(
            shares < constants.CULPRIT_SHARE, np.minimum(of_host, THRESHOLD), of_host
        )
        rows = ScoreRows.blank(rows_of(len(row)))
        rows.step[...] = stretch.steps[row]
        rows.host[...] = stretch.hosts[column]
        rows.score[...] = ORDINARY + (of_host - ORDINARY) * shares
        rows.culprits[:, 0] = series
        self.rows.append(rows)

    def _blocks(self) -> Iterator[np.ndarray]:
        """Yield the steps of each block. The last one is the pending one, and may be shorter."""
        schedule = self.schedule
        used = np.flatnonzero(~np.isnan(self.shard.ledger.pending).all(axis=(1, 2)))
        steps = np.union1d(self.steps, schedule.settled + used)
        for first in np.unique(steps - (steps - schedule.settled) % constants.BLOCK).tolist():
            if first < schedule.settle:
                yield np.arange(first, first + constants.BLOCK)
        yield np.arange(schedule.settle, max(schedule.settle, steps[-1]) + 1)

    def _merged(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a block's pending values with the window's in their place, and two masks.

        Those are of the window's values, and of all.
        """
        ledger = self.shard.ledger
        start, stop = self.steps.searchsorted([steps[0], steps[-1] + 1]).tolist()
        values = self.window_values(start, stop)
        if stop - start < len(steps):
            new = values
            values = np.full((len(steps), *new.shape[1:]), np.nan)
            values[self.steps[start:stop] - steps[0]] = new
        shift = self.schedule.replay_shift
        if shift or ledger.learnt.max() >= steps[0]:
            learnt = (steps - shift)[:, None, None] <= ledger.learnt
            values = np.where(learnt == bool(shift), values, np.nan)
        given = ~np.isnan(values)
        if steps[0] != self.schedule.settled:
            return values, given, given
        values = np.where(given, values, ledger.pending[: len(steps)])
        return values, given, ~np.isnan(values)

    def _with_values(
        self, steps: np.ndarray, values: np.ndarray, given: np.ndarray, heard: np.ndarray
    ) -> Stretch:
        hosts = self.takes_part(steps, values, heard).nonzero()[0]
        if len(hosts) == values.shape[1]:
            return Stretch(steps, hosts, np.ascontiguousarray(values), given)
        return Stretch(steps, hosts, values.take(hosts, 1), given.take(hosts, 1))

    def takes_part(self, steps: np.ndarray, values: np.ndarray, heard: np.ndarray) -> np.ndarray:
        """Return which hosts a block's values concern. `heard` is which series have any."""
        return any_series(heard)

    def _put_back(self, state: State, hosts: np.ndarray) -> None:
        if state is not self.shard.state:
            self.shard.state.put(state, hosts=hosts)


def host_ranges(size: float, slots: int, hosts: np.ndarray) -> np.ndarray:
    """Cut hosts into ranges of at most `size`. If those are several, each slot has as many."""
    count = len(hosts)
    parts = max(1, math.ceil(count / max(1, size)))
    if parts > 1:
        parts = math.ceil(parts / slots) * slots
    return np.arange(parts + 1) * count // parts


def map_shards(
    window: Observations,
    hosts: np.ndarray,
    cut: Callable[[np.ndarray], np.ndarray],
    make_shard: Callable[[np.ndarray, tuple[int, int]], Shard[State]],
    task: Callable[[Shard[State], Placement, list[Block]], Result],
) -> Dataset[Result]:
    """Run a task on each shard of a mask of hosts, with the window's blocks for those hosts.

    `cut` returns the places at which a list of hosts is divided, from 0 to its length.
    """
    engine = window.tensor.engine
    columns = np.flatnonzero(hosts[window.placement.hosts])
    members = np.r_[
        window.placement.hosts[columns], np.setdiff1d(np.flatnonzero(hosts), window.placement.hosts)
    ]
    cuts = np.unique(cut(members))
    spans = np.minimum(cuts, len(columns))
    shards = [
        make_shard(members[slice(*bounds)], span)
        for bounds, span in zip(
            itertools.pairwise(cuts), itertools.pairwise(spans.tolist()), strict=True
        )
    ]
    items: Dataset[tuple[int, Any]] = engine.distribute(list(enumerate(shards)))
    placement = window.placement
    if len(columns):
        part = window.of_hosts(columns)
        tensor = part.tensor
        placement = part.placement
        mode = placement.roles.host
        if len(columns) < len(window.placement.hosts) < 2 * len(columns):
            # Selecting most hosts would copy most of the window. Tasks do it, a grid at a time.
            tensor = window.tensor
            placement = replace(placement, chosen=hosts[window.placement.hosts])
        edges = placement.host_edges(np.unique(spans))

        def pieces(block: Block) -> Iterator[tuple[int, Any]]:
            return iter([(0, block)]) if mode is None else block.split(mode, edges)

        items = tensor.blocks.flat_map(pieces).union(items)

    def run(pair: tuple[int, list[Any]]) -> Result:
        [shard] = (item for item in pair[1] if isinstance(item, Shard))
        blocks = [item for item in pair[1] if item is not shard]
        if shard.series is None:
            return task(shard.copy(), placement, blocks)
        return task(shard.copy(), *placement.of_series(shard.series, blocks))

    return items.group_by_key(len(shards)).map(run)
