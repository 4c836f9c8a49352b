"""The detector for sparse counts, such as source x destination x time.

Nearly all series of such a tensor are always zero, so a host is judged by two figures for each
step: its partners (how many of its series have an entry) and its volume (their sum). Both are taken
through Anscombe's transform, which gives Poisson counts a deviation of 1 whatever their mean.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from mach_spark.engine.base import Budget
from mach_spark.monitor.detector import constants, robust
from mach_spark.monitor.detector.arrays import NEVER, Arrays, array, part
from mach_spark.monitor.detector.base import Detector, blank_fleet, ledger_sizes
from mach_spark.monitor.detector.block import Rules, any_series
from mach_spark.monitor.detector.calibration import ORDINARY, THRESHOLD
from mach_spark.monitor.detector.clock import Clock
from mach_spark.monitor.detector.findings import AlertRuns, Findings, ScoreRows, worst_listed
from mach_spark.monitor.detector.lasting import AlertTimer
from mach_spark.monitor.detector.recent import SLOTS, RecentValues, slot_steps
from mach_spark.monitor.detector.shard import (
    Ledger,
    Schedule,
    Shard,
    Stretch,
    Walk,
    host_ranges,
    map_shards,
)
from mach_spark.monitor.detector.window import (
    Observations,
    Placement,
    Roles,
    ValueList,
    as_counts,
    stabilized,
)
from mach_spark.tensor.blocks import Block

FIGURES = ("partners", "volume")
_PARTNERS = 0
_VOLUME = 1
_BYTES_PER_ENTRY = 160
_BYTES_PER_HOST = 12_000  # to work on one block
_SHARD_HOSTS = 1 << 14
_MOST_PLOTTED_HOSTS = 20_000  # Their recent values are three times the rest of the state.


@dataclass(eq=False)
class CountState(Arrays):
    """The usual figures of each host."""

    count: np.ndarray = array("hosts")  # the weight of the steps behind the next two
    mean: np.ndarray = array("hosts series")
    variance: np.ndarray = array("hosts series")
    timer: AlertTimer = part(AlertTimer)

    @property
    def busy(self) -> np.ndarray:
        """The hosts for which a step without entries is worth a score."""
        return any_series(self.mean > constants.SERIES_ALERT / 2)

    def fit(self, figures: ValueList, steps: int) -> None:
        """Learn from the figures of so many steps. Those that are not listed are zeros."""
        cells = figures.host.astype(np.int64) * len(FIGURES) + figures.series
        values = figures.value
        for _ in range(3):
            mean = np.bincount(cells, values, self.mean.size) / steps
            square = np.bincount(cells, np.square(values), self.mean.size) / steps
            variance = np.maximum(square - np.square(mean), 0)
            most = mean + constants.OUTLIER * np.sqrt(np.maximum(variance, 1))
            values = np.minimum(figures.value, most[cells])
        self.mean[...] = mean.reshape(self.mean.shape)
        self.variance[...] = variance.reshape(self.mean.shape)
        self.count[...] = min(steps, constants.HORIZON)

    def learn(self, values: np.ndarray, weights: np.ndarray) -> None:
        """Take in (steps, hosts, figures) values, with (steps, hosts) weights."""
        noise = np.sqrt(np.maximum(self.variance, 1))
        reach = np.where(self.count[:, None] < constants.BRIEF, np.inf, constants.OUTLIER * noise)
        gaps = np.nan_to_num(values - self.mean).clip(-reach, reach) * weights[..., None]
        total = np.maximum(self.count + weights.sum(axis=0), 1)[:, None]
        shift = gaps.sum(axis=0) / total
        squares = self.count[:, None] * self.variance + np.square(gaps).sum(axis=0)
        self.mean += shift
        self.variance[...] = squares / total - np.square(shift)
        self.count[...] = np.minimum(total[:, 0], constants.HORIZON)


@dataclass(eq=False, kw_only=True)
class SparseDetector(Detector[CountState]):
    """Judges each host by how many partners it has at a step, and by its volume."""

    kind: ClassVar[str] = "sparse"
    unit: float = 1.0  # of volumes: the mean size of an entry
    newcomer: tuple[float, ...] = (0.0, 0.0)  # the figures' sizes for the largest of the peers

    @classmethod
    def blank(cls, roles: Roles, clock: Clock) -> Self:
        sizes = ledger_sizes(roles.hosts, len(FIGURES), plotted=roles.hosts <= _MOST_PLOTTED_HOSTS)
        fleet = blank_fleet(len(FIGURES), clock)
        return cls(hosts=CountState.blank(sizes), ledger=Ledger.blank(sizes), **fleet)

    @classmethod
    def bytes_per_host(cls, roles: Roles, clock: Clock, *, plotted: bool = True) -> int:
        plotted = plotted and roles.hosts <= _MOST_PLOTTED_HOSTS
        sizes = ledger_sizes(1, len(FIGURES), plotted=plotted)
        return sum(kind.blank(sizes).nbytes for kind in (CountState, Ledger))

    @classmethod
    def longest_history(cls, roles: Roles, rules: Rules, budget: Budget) -> int:
        return constants.HORIZON

    def learn_newcomer(self) -> None:
        """Note how far from zero the figures of large hosts lie. New hosts are judged by that."""
        sizes = np.sqrt(np.square(self.hosts.mean) + self.hosts.variance)
        self.newcomer = tuple(robust.quantiles(sizes, 1 - constants.FLEET_SHARE)[0].tolist())

    def _fit(self, history: Observations, rules: Rules) -> tuple[np.ndarray, np.ndarray]:
        def totals(block: Block) -> np.ndarray:
            return np.array([np.abs(block.entries().values).sum(), block.count])

        volume, entries = sum(history.tensor.blocks.map(totals).collect(), np.zeros(2))
        self.unit = float(volume / max(entries, 1)) or 1.0
        steps = np.arange(history.steps[0], history.steps[-1] + 1)
        values = np.full((len(steps), len(FIGURES)), np.nan)
        values[history.steps - steps[0]] = 0
        task = functools.partial(_fit_shard, self.unit, rules.clock, steps)
        everyone = np.ones(len(self.hosts.count), bool)
        cut = self._cutter(history)
        for shard, shares in map_shards(history, everyone, cut, self._shard, task).collect():
            self._put(shard)
            values += shares
        self.learn_newcomer()
        return steps, values

    def _next_span(self, window: Observations) -> tuple[Observations, np.ndarray]:
        return window, np.ones(len(self.hosts.count), bool)

    def _walk(
        self, span: Observations, hosts: np.ndarray, schedule: Schedule
    ) -> tuple[Findings, Mapping[int, Any]]:
        findings = Findings()
        task = functools.partial(_walk_shard, schedule, self.unit)
        tasks = map_shards(span, hosts, self._cutter(span), self._shard, task)
        totals: dict[int, np.ndarray] = {}
        for shares in self._gather(tasks, findings):
            for first, block in shares.items():
                totals[first] = totals.get(first, 0) + block
        return findings, totals

    def _walk_fleet(
        self, steps: np.ndarray, values: Mapping[int, np.ndarray], schedule: Schedule
    ) -> list[AlertRuns]:
        runs = super()._walk_fleet(steps, values, schedule)
        for found in runs:  # The fleet's series are not the tensor's.
            found.culprits[...] = -1
            found.onset[...] = -1
        return runs

    def _cutter(self, window: Observations) -> Callable[[np.ndarray], np.ndarray]:
        slots = window.tensor.engine.budget.slots
        return functools.partial(host_ranges, self._shard_size(window), slots)

    def _shard_size(self, window: Observations) -> float:
        budget = window.tensor.engine.budget
        per_host = _BYTES_PER_ENTRY * window.tensor.entries / len(window.placement.hosts)
        return min(_SHARD_HOSTS, budget.task / (per_host + _BYTES_PER_HOST))

    def _rewind(self, step: int, distance: int) -> None:
        self.hosts.timer = AlertTimer.blank(self.hosts.sizes)

    def _widen_into(self, wider: Self, hosts: np.ndarray, series: np.ndarray) -> None:
        wider.hosts.variance[...] = np.square(self.newcomer)
        wider.hosts.count[...] = constants.BRIEF
        wider.hosts.put(self.hosts, hosts=hosts)
        wider.ledger.pending[~np.isnan(self.ledger.pending).all(axis=(1, 2))] = 0
        wider.ledger.put(self.ledger, hosts=hosts)
        wider.fleet = self.fleet
        wider.fleet_ledger = self.fleet_ledger


def host_figures(cells: ValueList, unit: float) -> ValueList:
    """Return each host's partners, and then its volumes, at the steps where it has entries."""
    first = cells.step.min(initial=0)
    hosts = int(cells.host.max(initial=0)) + 1
    keys, rows = np.unique((cells.step - first) * hosts + cells.host, return_inverse=True)
    sizes = np.abs(cells.value)
    sums = [np.bincount(rows, summands, len(keys)) for summands in (sizes > 0, sizes / unit)]
    return ValueList(
        np.tile(first + keys // hosts, len(FIGURES)),
        np.tile(keys % hosts, len(FIGURES)).astype(np.int32),
        np.repeat(np.arange(len(FIGURES)), len(keys)),
        stabilized(np.concatenate(sums)),
    )


def _fleet_share(figures: np.ndarray) -> np.ndarray:
    """Return a host's share in the fleet's figures. It is concave, so no one host moves the sum."""
    return np.log1p(figures)


def _fit_shard(
    unit: float,
    clock: Clock,
    steps: np.ndarray,
    shard: Shard[CountState],
    placement: Placement,
    blocks: list[Block],
) -> tuple[Shard[CountState], np.ndarray]:
    figures = host_figures(placement.cells(blocks, shard.span[0]), unit)
    shard.state.fit(figures, len(placement.steps))
    shard.ledger.learnt[...] = steps[-1]
    if shard.ledger.recent.low.size:
        _keep_recent(shard.ledger.recent, figures, placement.steps, clock)
    places = (figures.step - steps[0]) * len(FIGURES) + figures.series
    shares = np.bincount(places, _fleet_share(figures.value), len(steps) * len(FIGURES))
    return shard, shares.reshape(len(steps), -1)


def _keep_recent(recent: RecentValues, figures: ValueList, steps: np.ndarray, clock: Clock) -> None:
    """Take in a history's last days a block at a time. At its steps, an unlisted figure is zero."""
    figures = figures.take(np.argsort(figures.step, kind="stable"))
    first = max(steps[0], steps[-1] - SLOTS * slot_steps(clock))
    for start in range(first, steps[-1] + 1, constants.BLOCK):
        block = np.arange(start, min(start + constants.BLOCK, steps[-1] + 1))
        values = np.zeros((len(block), *recent.low.shape[1:]))
        values[~np.isin(block, steps)] = np.nan
        listed = figures.take(np.arange(*figures.step.searchsorted([start, block[-1] + 1])))
        values[listed.step - start, listed.host, listed.series] = listed.value
        recent.add(block, values, clock)


def _walk_shard(
    schedule: Schedule,
    unit: float,
    shard: Shard[CountState],
    placement: Placement,
    blocks: list[Block],
) -> tuple[Shard[CountState], Findings, ScoreRows, dict[int, np.ndarray]]:
    walk = SparseWalk(
        shard, schedule, placement.steps, placement.cells(blocks, shard.span[0]), unit
    )
    walk.run()
    return shard, *walk.results(), walk.fleet_shares


class SparseWalk(Walk[CountState]):
    """A block concerns the hosts with an entry in it, and those that are seldom without one."""

    def __init__(
        self,
        shard: Shard[CountState],
        schedule: Schedule,
        steps: np.ndarray,
        entries: ValueList,
        unit: float,
    ) -> None:
        super().__init__(shard, schedule, steps)
        self.entries = entries.take(np.argsort(entries.step, kind="stable"))
        self.unit = unit
        self.fleet_shares: dict[int, np.ndarray] = {}
        self.busy = shard.state.busy
        self.current = self.entries  # those of the block in hand

    def window_values(self, start: int, stop: int) -> np.ndarray:
        steps = self.steps[start:stop]
        values = np.zeros((len(steps), len(self.shard.hosts), len(FIGURES)))
        bounds = (
            np.searchsorted(self.entries.step, [steps[0], steps[-1] + 1]) if len(steps) else (0, 0)
        )
        self.current = self.entries.take(np.arange(*bounds))
        figures = host_figures(self.current, self.unit)
        values[np.searchsorted(steps, figures.step), figures.host, figures.series] = figures.value
        return values

    def takes_part(self, steps: np.ndarray, values: np.ndarray, heard: np.ndarray) -> np.ndarray:
        return (values[..., _PARTNERS] > 0).any(axis=0) | self.busy

    def judge(self, state: CountState, stretch: Stretch) -> None:
        steps, _, values, given = stretch
        rules = self.schedule.request.rules
        shares = np.zeros((constants.BLOCK, len(FIGURES)))
        shares[: len(steps)] = _fleet_share(np.nan_to_num(values)).sum(axis=1)
        self.fleet_shares[int(steps[0])] = shares
        deviations = np.nan_to_num((values - state.mean) / np.sqrt(np.maximum(state.variance, 1)))
        # Volumes, such as bytes, have far longer tails than partners, so they count for less.
        knee = constants.KNEE
        deviations[..., _VOLUME] = knee * np.arcsinh(deviations[..., _VOLUME] / knee)
        sizes = np.abs(deviations).max(axis=2)
        scores = (ORDINARY + (sizes - 1) / (constants.SERIES_ALERT - 1)).astype(np.float32)
        scores[:, state.count < constants.BRIEF] = ORDINARY
        alerts = scores > THRESHOLD
        progress = state.timer.advance(alerts, steps, rules.lasting)
        scores[progress.afterwards] = ORDINARY

        reported = given[..., _PARTNERS] & ((values[..., _PARTNERS] > 0) | state.busy)
        listed = reported & (scores.astype(float) > self.schedule.request.threshold)
        runs = self._runs(stretch, listed, scores)
        runs.accepted = np.where(progress.accepted[listed], runs.last, NEVER)
        runs.critical = np.where(progress.age >= constants.BRIEF, progress.age, 0)[listed]
        runs.series = np.abs(deviations[listed]).argmax(axis=1)
        units = np.array([1, self.unit])[runs.series]
        runs.value = as_counts(values[listed][np.arange(len(runs)), runs.series]) * units
        runs.usual = as_counts(state.mean[np.nonzero(listed)[1], runs.series]) * units
        self.alerts.append(runs)
        if self.schedule.request.rows:
            self._add_rows(stretch, scores, reported)

        state.learn(values, ~np.isnan(values[..., _PARTNERS]) & ~alerts)
        if (changed := progress.accepted.any(axis=0)).any():
            during = np.where((steps[:, None] >= state.timer.since)[..., None], values, np.nan)
            state.mean[changed] = np.nanmean(during[:, changed], axis=0)
            state.variance[changed] = np.nanvar(during[:, changed], axis=0)
            state.count[changed] = len(steps)
        self.busy[stretch.hosts] = state.busy

    def _runs(self, stretch: Stretch, listed: np.ndarray, scores: np.ndarray) -> AlertRuns:
        """Make a run of each alert. All count as large, as the noise of counts is known."""
        row, column = np.nonzero(listed)
        runs = AlertRuns.at(stretch.steps[row], stretch.hosts[column])
        runs.peak[...] = scores[listed]
        runs.strength = runs.peak.copy()
        runs.large[...] = constants.BRIEF
        runs.culprits, runs.blame = self._largest_entries(stretch, listed)
        runs.onset = runs.culprits.copy()
        return runs

    def _entries_at(self, stretch: Stretch, mask: np.ndarray) -> tuple[ValueList, Any]:
        """Return the entries within a (steps, hosts) mask, and their places in it."""
        entries = self.current.take(np.flatnonzero(np.isin(self.current.host, stretch.hosts)))
        places = entries.step - stretch.steps[0], np.searchsorted(stretch.hosts, entries.host)
        inside = np.flatnonzero(mask[places])
        return entries.take(inside), (places[0][inside], places[1][inside])

    def _largest_entries(self, stretch: Stretch, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        entries, places = self._entries_at(stretch, mask)
        rows = (mask.cumsum() - 1).reshape(mask.shape)[places]
        return worst_listed(int(mask.sum()), rows, entries.series, np.abs(entries.value))

    def _add_rows(self, stretch: Stretch, scores: np.ndarray, reported: np.ndarray) -> None:
        if self.schedule.request.rows == "series":
            entries, places = self._entries_at(stretch, reported)
            sizes = np.abs(entries.value)
            largest = np.full(scores.shape, 1e-300)
            np.maximum.at(largest, places, sizes)
            self.add_series_rows(
                stretch, scores, (*places, entries.series), sizes / largest[places]
            )
            return
        row, column = np.nonzero(reported)
        culprits, _ = self._largest_entries(stretch, reported)
        hosts = stretch.hosts[column].astype(np.int32)
        self.rows.append(ScoreRows(stretch.steps[row], hosts, scores[reported], culprits))
