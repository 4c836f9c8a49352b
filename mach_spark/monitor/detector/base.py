"""The interface of a detector, and what its two implementations share."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, Self

import numpy as np

from mach_spark.engine.base import Budget, Dataset
from mach_spark.monitor.detector import constants
from mach_spark.monitor.detector.arrays import NEVER, Arrays, Sizes
from mach_spark.monitor.detector.block import Rules, ValueBlock
from mach_spark.monitor.detector.clock import Clock
from mach_spark.monitor.detector.dense_walk import DenseWalk
from mach_spark.monitor.detector.findings import (
    FLEET,
    AlertRuns,
    Findings,
    Gaps,
    ScoreRows,
    rows_of,
)
from mach_spark.monitor.detector.grids import ShardGrid
from mach_spark.monitor.detector.hosts import FleetView, HostState, state_sizes
from mach_spark.monitor.detector.presence import Presence
from mach_spark.monitor.detector.recent import SLOTS
from mach_spark.monitor.detector.severity import Peers
from mach_spark.monitor.detector.shard import Ledger, Request, Schedule, Shard, State
from mach_spark.monitor.detector.window import Observations, Roles

STATE_COPIES = 5  # that exist at once while a window is judged and the model is written


@dataclass(eq=False, kw_only=True)
class Detector(ABC, Generic[State]):
    """What is normal for a fleet. `fit` makes one from a history, and `step` makes the next.

    Steps are the indices of the model's time mode plus `offset`, so that they stay as they are when
    earlier times come into the model. Values are in the data's own units, so refitting the model
    leaves a detector valid.
    """

    kind: ClassVar[str]
    hosts: State
    ledger: Ledger
    fleet: HostState  # the fleet as one more host
    fleet_ledger: Ledger
    presence: Presence | None = None  # None for sparse counts, where silence is ordinary
    # The runs of the incidents that may go on. `monitor.incidents` keeps them.
    open_runs: AlertRuns = field(default_factory=lambda: AlertRuns.blank(rows_of(0)))
    start: int = 0  # the first step of its history
    settled: int = 0  # the first step that is pending
    end: int = 0  # one past the last step that was seen
    offset: int = 0
    normal_after: int | None = None  # if an update was given one

    @classmethod
    @abstractmethod
    def blank(cls, roles: Roles, clock: Clock) -> Self:
        """Make a detector that knows nothing."""

    @classmethod
    @abstractmethod
    def bytes_per_host(cls, roles: Roles, clock: Clock, *, plotted: bool = True) -> int:
        """Return the size of the state for each host, with its recent values if it is `plotted`."""

    @classmethod
    @abstractmethod
    def longest_history(cls, roles: Roles, rules: Rules, budget: Budget) -> int:
        """Return the most steps that `fit` has use and memory for."""

    @abstractmethod
    def _fit(self, history: Observations, rules: Rules) -> tuple[np.ndarray, np.ndarray]:
        """Learn the hosts' state, and return consecutive steps and the fleet's values at them."""

    @abstractmethod
    def _next_span(self, window: Observations) -> tuple[Observations, np.ndarray]:
        """Return as much of a window's start as memory allows, and the hosts to begin it with."""

    @abstractmethod
    def _walk(
        self, span: Observations, hosts: np.ndarray, schedule: Schedule
    ) -> tuple[Findings, Mapping[int, Any]]:
        """Move the hosts' state on. Also return the fleet's values, by each block's first step."""

    @abstractmethod
    def _rewind(self, step: int, distance: int) -> None:
        """Prepare the hosts for data that lies `distance` steps back, numbered from `step`."""

    @abstractmethod
    def _widen_into(self, wider: Self, hosts: np.ndarray, series: np.ndarray) -> None:
        """Copy the state into a blank detector, at these of its hosts and series."""

    def parts(self) -> dict[str, Arrays]:
        """Return the groups of arrays that are stored, by the names of their fields."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Arrays)}

    def series_of(self, hosts: np.ndarray) -> np.ndarray:
        """Return the numbers of the series that any of some hosts may have."""
        return np.arange(self.ledger.learnt.shape[1])

    def ledger_reader(self) -> Callable[[int, np.ndarray], Ledger]:
        """Return a function for the ledger of one host and some series. It holds no other state."""
        return functools.partial(_read_ledger, self.ledger)

    def copy(self) -> Self:
        """Return a copy that shares no memory."""
        copies: dict[str, Any] = {name: group.copy() for name, group in self.parts().items()}
        return replace(self, **copies)

    def fit(self, history: Observations, rules: Rules) -> None:
        """Let a blank detector learn from a history."""
        steps, values = self._fit(history, rules)
        block = ValueBlock(steps, rules.clock.local_times(steps), values[:, None])
        deviations = self.fleet.fit_baselines(block, Rules(rules.clock))
        self.fleet.fit_scores(deviations, Rules(rules.clock), self._no_view(len(steps)))
        self.fleet_ledger.learnt[...] = steps[-1]
        self.start = int(steps[0])
        self.settled = int(steps[-1]) + 1
        self.end = self.settled

    def step(self, window: Observations, request: Request) -> tuple[Findings, Self]:
        """Judge a window, and return what it shows and the detector that has learnt from it.

        Values that were learnt before are judged by a copy, and teach nothing a second time.
        """
        findings = Findings()
        earlier = int(np.searchsorted(window.steps, self._last_learnt().max(), side="right"))
        if earlier:
            findings = self._replay(window.between(0, earlier), request)
        detector = self.copy()
        if detector.presence is not None and not window.awaited_before:
            detector._skip(int(window.steps[0]))
        findings.extend(detector._go(window, request, 0))
        if detector.presence is not None and earlier < len(window.steps):
            findings.silent = detector._open_gaps(window.now)
        return findings, detector

    def widened(self, blank: Self, hosts: np.ndarray, series: np.ndarray) -> Self:
        """Return the state in the arrays of a larger blank one, at these hosts and series."""
        self._widen_into(blank, hosts, series)
        return replace(self, **{**blank.parts(), "open_runs": self.open_runs.copy()})  # type: ignore[arg-type]

    def narrowed(self, hosts: np.ndarray, series: np.ndarray) -> Self:
        """Return the state of some hosts and series. The open runs keep their numbers."""
        places = {"hosts": hosts, **self._series_places(series)}

        def select(axes: tuple[str, ...], values: np.ndarray, of_fleet: bool) -> np.ndarray:
            for number, axis in enumerate(axes):
                if axis in places and values.size and not (of_fleet and axis == "hosts"):
                    values = values.take(places[axis], number)
            return values

        parts: dict[str, Any] = {
            name: group.combine(
                [group], functools.partial(select, of_fleet=name.startswith("fleet"))
            )
            for name, group in self._indexed_parts().items()
        }
        return replace(self, **parts)

    def _indexed_parts(self) -> dict[str, Arrays]:
        """Return the parts whose axes of hosts and series go by the model's numbers."""
        return self.parts()

    def _last_learnt(self) -> np.ndarray:
        """Return each host's last step with a value in the state."""
        return self.ledger.learnt.max(axis=1)

    def _skip(self, first: int) -> None:
        """Await nobody at the steps between the last one seen and a window's `first`."""
        assert self.presence is not None
        self.presence.skip(self.end, first)

    def _open_gaps(self, step: int) -> Gaps:
        assert self.presence is not None
        return self.presence.open_gaps(step)

    def _series_places(self, series: np.ndarray) -> dict[str, np.ndarray]:
        """Return the indices that some of a host's series have on each axis that runs over them."""
        return {}

    def _replay(self, window: Observations, request: Request) -> Findings:
        """Judge learnt values by a copy, as if they came again after the last step."""
        distance = self.end - int(window.steps[0])
        day = request.rules.clock.day if request.rules.clock.grid else 1
        shift = -(-distance // day) * day  # Whole days keep the time of day.
        window = window.later_by(shift)
        copy = self.copy()
        copy.settled = int(window.steps[0])
        copy._rewind(copy.settled, distance)
        copy.fleet.rewind(copy.settled, distance)
        copy.ledger.pending[...] = np.nan
        copy.fleet_ledger.pending[...] = np.nan
        if copy.presence is not None:
            copy.presence.last[...] = NEVER
        findings = copy._go(window, request, shift)
        findings.gaps = []  # The detector itself finds those.
        if copy.presence is not None:
            findings.silent = copy._open_gaps(window.now)
            findings.silent.since -= shift
        return findings

    def _go(self, window: Observations, request: Request, replay_shift: int) -> Findings:
        """Go through a window in as few spans as memory allows, and change this detector."""
        findings = Findings()
        done = 0
        while done < len(window.steps):
            span, hosts = self._next_span(window.between(done, len(window.steps)))
            done += len(span.steps)
            self.end = max(self.end, int(span.steps[-1]) + 1)
            blocks = max(0, self.end - 1 - self.settled) // constants.BLOCK
            settle = self.settled + blocks * constants.BLOCK
            schedule = Schedule(request, self.settled, settle, replay_shift)
            found, fleet_values = self._walk(span, hosts, schedule)
            findings.extend(found)
            findings.runs += self._walk_fleet(span.steps, fleet_values, schedule)
            self.settled = settle
        return findings

    def _walk_fleet(
        self, steps: np.ndarray, values: Mapping[int, np.ndarray], schedule: Schedule
    ) -> list[AlertRuns]:
        """Take the fleet through a span's steps as one more host, and return its runs."""
        grid = np.full((len(steps), 1, self.fleet.sizes["series"]), np.nan)
        for first, block in values.items():
            start, stop = np.searchsorted(steps, [first, first + len(block)])
            grid[start:stop, 0] = block[steps[start:stop] - first]
        request = schedule.request
        rules = replace(request.rules, counts=False, severity=False)
        schedule = replace(schedule, request=Request(rules, request.threshold))
        shard = Shard(np.array([FLEET]), (0, 1), self.fleet, self.fleet_ledger)
        view = self._no_view(0)
        grids = iter([ShardGrid(steps, grid, ~np.isnan(grid))])
        walk = DenseWalk(shard, schedule, steps, grids, defaultdict(lambda: view))
        walk.run()
        return walk.results()[0].runs

    def _no_view(self, steps: int) -> FleetView:
        """Return the view of a host that has no fleet around it, and so no severity."""
        peers = Peers.blank(self.fleet.sizes)
        peers.size[...] = np.nan
        return FleetView(np.zeros((steps, constants.PATTERNS), np.float32), peers)

    def _shard(self, hosts: np.ndarray, span: tuple[int, int]) -> Shard[State]:
        presence = self.presence and self.presence.take(hosts, "hosts")
        state = self.hosts.take(hosts, "hosts")
        return Shard(hosts, span, state, self.ledger.take(hosts, "hosts"), presence)

    def _put(self, shard: Shard[State]) -> None:
        self.hosts.put(shard.state, hosts=shard.hosts)
        self.ledger.put(shard.ledger, hosts=shard.hosts)
        if self.presence is not None and shard.presence is not None:
            self.presence.put(shard.presence, hosts=shard.hosts)

    def _gather(
        self, results: Dataset[tuple[Shard[State], Findings, ScoreRows, Any]], findings: Findings
    ) -> list[Any]:
        """Run the tasks, and keep their state and findings. Return what else each has returned."""
        results = results.cache()
        extras = []
        for shard, found, extra in results.map(lambda task: (*task[:2], task[3])).collect():
            self._put(shard)
            findings.extend(found)
            extras.append(extra)
        findings.rows.append(results.map(lambda task: task[2]))
        return extras


def _read_ledger(ledger: Ledger, host: int, series: np.ndarray) -> Ledger:
    def select(axes: tuple[str, ...], values: np.ndarray) -> np.ndarray:
        return values[..., series] if "series" in axes else values

    return ledger.combine([ledger.between(host, host + 1, "hosts")], select)


def ledger_sizes(hosts: int, series: int, *, plotted: bool) -> Sizes:
    """Return the length of every axis of a `Ledger`. Only `plotted` series keep recent values."""
    recent = {"slots": SLOTS, "tail": constants.BLOCK} if plotted else {"slots": 0, "tail": 0}
    return {"hosts": hosts, "series": series, "pending": constants.BLOCK, **recent}


def blank_fleet(series: int, clock: Clock) -> dict[str, Any]:
    """Return the fields of a detector for a fleet of which nothing is known."""
    return {
        "fleet": HostState.blank(state_sizes(1, series, clock)),
        "fleet_ledger": Ledger.blank(ledger_sizes(1, series, plotted=False)),
    }
