"""The detector for series that each have a state of their own, such as a fleet's metrics.

Time is gone through in order, so the work is divided by hosts. One task takes the reference hosts
through a window and finds out what the fleet does. The other tasks then follow, and are told.
The tasks of a fit are in `dense_fit.py`.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from mach_spark import words
from mach_spark.engine.base import Budget
from mach_spark.errors import OverBudget
from mach_spark.monitor.detector import constants, fleet
from mach_spark.monitor.detector.base import Detector, blank_fleet, ledger_sizes
from mach_spark.monitor.detector.block import Rules
from mach_spark.monitor.detector.clock import Clock
from mach_spark.monitor.detector.dense_fit import (
    fit_baselines,
    fit_scores,
    fit_shard,
    view_of_history,
)
from mach_spark.monitor.detector.dense_walk import DenseWalk, ReferenceWalk
from mach_spark.monitor.detector.findings import Findings, ScoreRows
from mach_spark.monitor.detector.grids import ShardGrid, cuts_between_blocks, shard_grids
from mach_spark.monitor.detector.hosts import HostState, state_sizes
from mach_spark.monitor.detector.presence import Presence
from mach_spark.monitor.detector.severity import Peers
from mach_spark.monitor.detector.shard import Ledger, Schedule, Shard, host_ranges, map_shards
from mach_spark.monitor.detector.window import Observations, Placement, Roles
from mach_spark.tensor.blocks import Block, DenseBlock

FIT_BYTES_PER_CELL = 120  # of a shard's history, over all its copies
_COLLECTED_BYTES_PER_CELL = 32  # of the reference hosts' history on the driver, likewise
_BYTES_PER_CELL = 48  # of a shard's window, likewise
_BYTES_PER_SERIES = 12_000  # for its state, and to work on one block
_SHARD_SERIES = 2048  # so that a block stays in the processor's cache
_SHARD_CELLS = 1 << 24
_SPAN_STEPS = 1 << 14  # Each block leaves some small arrays until its span ends.
_FIT_SHARD_CELLS = 1 << 19


@dataclass(eq=False, kw_only=True)
class DenseDetector(Detector[HostState]):
    """Judges every series by its baseline, its host's other series and the fleet."""

    kind: ClassVar[str] = "dense"
    peers: Peers

    @classmethod
    def blank(cls, roles: Roles, clock: Clock) -> Self:
        sizes = state_sizes(roles.hosts, roles.series, clock)
        return cls(
            hosts=HostState.blank(sizes),
            ledger=Ledger.blank(ledger_sizes(roles.hosts, roles.series, plotted=True)),
            presence=Presence.blank({**sizes, "columns": roles.series + 1}),
            peers=Peers.blank(sizes),
            **blank_fleet(roles.series, clock),
        )

    @classmethod
    def bytes_per_host(cls, roles: Roles, clock: Clock, *, plotted: bool = True) -> int:
        sizes = {**state_sizes(1, roles.series, clock), "series": 1, "columns": 1}
        ledger = Ledger.blank(ledger_sizes(1, 1, plotted=plotted)).nbytes
        state = HostState.blank({**sizes, "correlated": 0}).nbytes
        correlations = HostState.blank(sizes).nbytes - state
        return (state + ledger + Presence.blank(sizes).nbytes) * roles.series + correlations

    @classmethod
    def longest_history(cls, roles: Roles, rules: Rules, budget: Budget) -> int:
        return affordable_history(_full_references(roles), rules, budget)

    def _fit(self, history: Observations, rules: Rules) -> tuple[np.ndarray, np.ndarray]:
        roles = history.placement.roles
        steps = np.arange(history.steps[0], history.steps[-1] + 1)
        hosts = self._concerned(history)
        references = hosts
        if hosts.sum() > fleet.reference_count(roles.series):
            last = history.between(max(0, len(history.steps) - constants.BLOCK), len(history.steps))
            reporting = np.logical_or.reduce(_reporting(last, int(last.steps[0])))
            ranks = fleet.host_ranks(history.host_axis)
            references = fleet.choose_references(reporting, ranks, roles.series)
        if not references.any():
            references = np.arange(roles.hosts) == np.flatnonzero(hosts)[0]

        engine = history.tensor.engine
        cells = min(_FIT_SHARD_CELLS, engine.budget.task / FIT_BYTES_PER_CELL)
        cells = max(cells / len(steps), 1)
        series = self.series_of(np.flatnonzero(references))
        cut = functools.partial(host_ranges, cells / len(series), engine.budget.slots)
        alike = functools.partial(self._blank_shard, series)
        task = functools.partial(fit_baselines, rules)
        halves = map_shards(history, references, cut, alike, task).collect()
        view, values = view_of_history(engine.driver(), halves, self.peers)
        self.peers = view.peers
        shards = engine.distribute(halves).map(functools.partial(fit_scores, rules, view))
        if (others := hosts & ~references).any():
            cut = functools.partial(self._cut_hosts, cells, engine.budget.slots)
            blank = functools.partial(self._blank_shard, None)
            whole = functools.partial(fit_shard, rules, view)
            shards = shards.union(map_shards(history, others, cut, blank, whole))
        for shard in shards.collect():
            self._put(shard)
        return steps, values

    def _cut_hosts(self, cells: float, slots: int, hosts: np.ndarray) -> np.ndarray:
        """Return where to cut some hosts into shards of at most so many cells at a step."""
        return host_ranges(cells / len(self.peers.size), slots, hosts)

    def _blank_shard(
        self, series: np.ndarray | None, hosts: np.ndarray, span: tuple[int, int]
    ) -> Shard[HostState]:
        """Return a shard to be fitted, with room for some `series` or for its hosts' own.

        Blank hosts are all alike, so it is a view of the first.
        """
        assert self.presence is not None
        first = 0, len(hosts), "hosts"
        state = self.hosts.between(*first)
        return Shard(hosts, span, state, self.ledger.between(*first), self.presence.between(*first))

    def _next_span(self, window: Observations) -> tuple[Observations, np.ndarray]:
        budget = window.tensor.engine.budget
        per_step = self._reference_cells(window)
        _check_task_memory(budget, per_step)
        cells = min(_SHARD_CELLS, budget.task / _BYTES_PER_CELL)
        length = max(constants.BLOCK, int(cells / per_step))
        length = min(length, len(window.steps), _SPAN_STEPS)
        while True:
            span = window.between(0, length)
            references = self._references_in(span)
            series = self.series_of(np.flatnonzero(references))
            if length * references.sum() * len(series) <= 2 * cells or length <= constants.BLOCK:
                return span, references
            length //= 2  # Too many reference hosts have been replaced in it.

    def _reference_cells(self, window: Observations) -> int:
        """Return about how many cells the reference hosts have at a step."""
        return _full_references(window.placement.roles)

    def _walk(
        self, span: Observations, hosts: np.ndarray, schedule: Schedule
    ) -> tuple[Findings, Mapping[int, Any]]:
        findings = Findings()
        engine = span.tensor.engine
        roles = span.placement.roles
        references = hosts
        ranks = np.zeros(roles.hosts, int)
        if roles.hosts > fleet.reference_count(roles.series):
            ranks = fleet.host_ranks(span.host_axis)
        others = self._concerned(span) & ~references

        first = functools.partial(_walk_references, schedule, ranks, self.peers)
        tasks = map_shards(
            span, references, functools.partial(host_ranges, np.inf, 1), self._shard, first
        )
        [(views, values, self.peers)] = self._gather(tasks, findings)
        if others.any():
            per_series = _BYTES_PER_CELL * len(span.steps) + _BYTES_PER_SERIES
            series = min(
                _SHARD_SERIES, _SHARD_CELLS / len(span.steps), engine.budget.task / per_series
            )
            with engine.broadcast(views) as shared:

                def task(shard: Shard[HostState], placement: Placement, blocks: list[Block]) -> Any:
                    grids = _grids(shard, placement, blocks, schedule)
                    walk = DenseWalk(shard, schedule, placement.steps, grids, shared())
                    walk.run()
                    return shard, *walk.results(), None

                cut = functools.partial(self._cut_hosts, series, engine.budget.slots)
                self._gather(map_shards(span, others, cut, self._shard, task), findings)
        return findings, values

    def _has_pending(self) -> np.ndarray:
        """Return the mask of the hosts that have values yet to be learnt."""
        return ~np.isnan(self.ledger.pending).all(axis=(0, 2))

    def _concerned(self, span: Observations) -> np.ndarray:
        """Return the mask of the hosts that a span has, or that have pending values."""
        hosts = self._has_pending()
        hosts[span.placement.hosts] = True
        return hosts

    def _references_in(self, span: Observations) -> np.ndarray:
        """Return the mask of the hosts that are reference hosts at some time in a span."""
        roles = span.placement.roles
        hosts = self._concerned(span)
        if roles.hosts <= fleet.reference_count(roles.series):
            return hosts
        ranks = fleet.host_ranks(span.host_axis)
        before = self._last_learnt() >= self.settled - constants.BLOCK
        pending = self._has_pending()
        blocks = _reporting(span, self.settled)
        chosen = np.zeros(roles.hosts, bool)
        for reporting in (before & hosts, before, pending, pending | blocks[0], *blocks):
            chosen |= fleet.choose_references(reporting, ranks, roles.series)
        return chosen if chosen.any() else fleet.choose_references(hosts, ranks, roles.series)

    def _rewind(self, step: int, distance: int) -> None:
        self.hosts.rewind(step, distance)

    def _series_places(self, series: np.ndarray) -> dict[str, np.ndarray]:
        return {"series": series, "correlated": series, "columns": np.r_[0, series + 1]}

    def _widen_into(self, wider: Self, hosts: np.ndarray, series: np.ndarray) -> None:
        places = self._series_places(series)
        for name, group in self._indexed_parts().items():
            if name in ("hosts", "ledger", "presence"):
                getattr(wider, name).put(group, hosts=hosts, **places)
            elif name != "open_runs":
                getattr(wider, name).put(group, **places)


def _full_references(roles: Roles) -> int:
    """Return the cells at a step of reference hosts that have every series."""
    return min(roles.hosts, fleet.reference_count(roles.series)) * roles.series


def affordable_history(cells: int, rules: Rules, budget: Budget) -> int:
    """Return the most steps to fit, if the reference hosts have so many cells at each."""
    _check_task_memory(budget, cells)
    collected = min(budget.driver, budget.result) // _COLLECTED_BYTES_PER_CELL
    room = min(_SHARD_CELLS, budget.task // FIT_BYTES_PER_CELL, collected) // cells
    return max(2 * constants.BLOCK, min(room, constants.PRECEDENT_DAYS * rules.day))


def _check_task_memory(budget: Budget, cells: int) -> None:
    """Refuse reference hosts whose cells at a step are too many for a task to hold."""
    if (nbytes := cells * _BYTES_PER_SERIES) > budget.task:
        raise OverBudget(
            f"scoring hosts with {cells:,} series together needs about {words.size(nbytes)} in a "
            f"task, which has {words.size(budget.task)}; raise `--memory` or the executors' memory"
        )


def _reporting(span: Observations, origin: int) -> np.ndarray:
    """Return (blocks of the span, hosts): who has a value. A block begins at the step `origin`."""
    placement = span.placement
    roles = placement.roles
    assert roles.host is not None
    modes = roles.time, roles.host
    numbers = np.unique((span.steps - origin) // constants.BLOCK, return_inverse=True)[1]
    numbers = np.r_[np.zeros(placement.first, int), numbers]

    def mark(found: np.ndarray, block: Block) -> None:
        if isinstance(block, DenseBlock) and block.weights is None:
            steps, hosts = (np.arange(*block.box[mode]) for mode in modes)
            steps = steps[np.unique(numbers[steps], return_index=True)[1], None]
        elif isinstance(block, DenseBlock):
            present = np.moveaxis(block.present, modes, (0, 1))
            steps, hosts = np.nonzero(present.any(axis=tuple(range(2, present.ndim))))
            steps += block.origin[modes[0]]
            hosts += block.origin[modes[1]]
        else:
            steps, hosts = (block.index[mode] for mode in modes)
        found[numbers[steps], placement.hosts[hosts]] = True

    shape = numbers[-1] + 1, roles.hosts
    return span.tensor.blocks.fold(lambda: np.zeros(shape, bool), mark, np.logical_or)


def _grids(
    shard: Shard[HostState], placement: Placement, blocks: list[Block], schedule: Schedule
) -> Iterator[ShardGrid]:
    cuts = cuts_between_blocks(placement.steps, schedule.settled, shard.ledger.learnt.size)
    return shard_grids(shard, placement, blocks, schedule.request.rules, cuts)


def _walk_references(
    schedule: Schedule,
    ranks: np.ndarray,
    peers: Peers,
    shard: Shard[HostState],
    placement: Placement,
    blocks: list[Block],
) -> tuple[Shard[HostState], Findings, ScoreRows, Any]:
    grids = _grids(shard, placement, blocks, schedule)
    walk = ReferenceWalk(shard, schedule, placement.steps, grids, ranks, peers)
    walk.run()
    views = {
        first: view._replace(peers=shard.in_whole(view.peers, peers))
        for first, view in walk.found_views.items()
    }
    values = {
        first: shard.of_all_series(block, len(peers.size))
        for first, block in walk.fleet_values.items()
    }
    return shard, *walk.results(), (views, values, shard.in_whole(walk.settled_peers, peers))
