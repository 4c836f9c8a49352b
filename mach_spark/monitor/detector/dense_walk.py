"""Takes a shard of dense series through a window, and turns each verdict into rows and alerts."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from mach_spark.monitor.detector import constants, fleet
from mach_spark.monitor.detector.arrays import NEVER
from mach_spark.monitor.detector.block import Deviations, ValueBlock, any_series
from mach_spark.monitor.detector.calibration import THRESHOLD
from mach_spark.monitor.detector.clock import Clock
from mach_spark.monitor.detector.findings import (
    AlertRuns,
    Excerpt,
    Findings,
    Gaps,
    ScoreRows,
    rows_of,
    worst_series,
)
from mach_spark.monitor.detector.grids import ShardGrid
from mach_spark.monitor.detector.hosts import FleetView, HostState, Verdict
from mach_spark.monitor.detector.recording import Recording
from mach_spark.monitor.detector.severity import Breaches, Peers, is_large
from mach_spark.monitor.detector.shard import Schedule, Shard, Stretch, Walk
from mach_spark.monitor.detector.window import ValueList, as_counts

_EXCERPTS = 32  # more than the incidents that show one, as several runs may make one incident
_EXCERPT_REACH = 100  # steps


class DenseWalk(Walk[HostState]):
    """A walk that is told what the fleet does, by the first step of each block."""

    def __init__(
        self,
        shard: Shard[HostState],
        schedule: Schedule,
        steps: np.ndarray,
        grids: Iterator[ShardGrid],
        views: Mapping[int, FleetView],
    ) -> None:
        """The `grids` hold the window's values, each in whole blocks."""
        super().__init__(shard, schedule, steps)
        self.grids = grids
        self.views = views
        shape = shard.ledger.learnt.shape
        self.unread = np.zeros((0, *shape))  # the rest of the latest grid
        self.gaps = [Gaps.blank(rows_of(0))]
        most_rows = len(steps) * shape[0] if schedule.request.rows == "host" else 0
        self.host_rows = ScoreRows.empty(most_rows)
        self.row_count = 0
        self.young = np.zeros(shape, bool)
        self.judged = np.zeros(shape[0], bool)
        self.sentinels = np.full(shape, np.nan)
        self.times = _local_times(schedule.request.rules.clock, self.blocks)

        # What excerpts are cut from.
        self.numbers = np.arange(self.young.size).reshape(shape)
        self.wanted_until = np.full(shape, NEVER)
        self.actual = Recording()
        self.expected = Recording()

    def window_values(self, start: int, stop: int) -> np.ndarray:
        if start < stop and not len(self.unread):
            grid = next(self.grids)
            self.unread = grid.values
            if self.shard.presence is not None:
                clock = self.schedule.request.rules.clock
                self.gaps.append(self.shard.presence.observe(grid.present, grid.steps, clock))
        values = self.unread[: stop - start]
        self.unread = self.unread[stop - start :]
        if start < stop and self.schedule.request.rows:
            for recording in (self.actual, self.expected):
                recording.thin(self.steps[start] - _EXCERPT_REACH, self.wanted_until.ravel())
            self.actual.add(self.steps[start:stop], self.numbers.ravel(), values)
        return values

    def view_of_fleet(self, state: HostState, block: Deviations, hosts: np.ndarray) -> FleetView:
        """Return what the fleet does in a block. `hosts` are the shard's that `state` has."""
        view = self.views[int(block.steps[0])]
        weights = np.zeros((len(block.steps), constants.PATTERNS), np.float32)
        weights[: len(view.weights)] = view.weights[: len(weights)]
        return FleetView(weights, self.shard.its_part(view.peers))

    def judge(self, state: HostState, stretch: Stretch) -> None:
        if not len(stretch.hosts):
            return
        rules = self.schedule.request.rules
        block = ValueBlock(stretch.steps, self.times[int(stretch.steps[0])], stretch.values)
        verdict = state.step(
            block, rules, lambda hosts, found: self.view_of_fleet(hosts, found, stretch.hosts)
        )
        if not stretch.given.any():
            return
        reported = any_series(stretch.given)
        breaches = self._raise_scores(verdict, stretch, reported)
        self._add_alerts(verdict, stretch, reported, breaches)
        if self.schedule.request.rows:
            self._add_rows(verdict, stretch, reported)
            self._note_cells(verdict, stretch)

    def results(self) -> tuple[Findings, ScoreRows]:
        if self.row_count:
            self.rows.append(self.host_rows.between(0, self.row_count))
        findings, rows = super().results()
        hosts = self.shard.hosts
        whole = self.young.any(axis=1) & ~self.judged
        row, column = np.nonzero(np.column_stack([whole, self.young & ~whole[:, None]]))
        findings.young.append(ValueList(0 * row, hosts[row], column - 1, 0.0 * row))
        row, column = np.nonzero(~np.isnan(self.sentinels))
        findings.sentinels.append(
            ValueList(0 * row, hosts[row], column, self.sentinels[row, column])
        )
        if self.shard.presence is not None:
            gaps = Gaps.joined(self.gaps)
            gaps = gaps.take(np.lexsort((gaps.series, gaps.host)))
            findings.gaps.append(replace(gaps, host=hosts[gaps.host]))
        runs = findings.runs[-1]
        if self.schedule.request.rows:
            worst_first = np.lexsort((-runs.peak, runs.large < constants.BRIEF, runs.critical == 0))
            for run in worst_first[:_EXCERPTS].tolist():
                key = int(runs.host[run]), int(runs.worst_step[run])
                findings.excerpts[key] = self._excerpt(runs, run)
        if self.schedule.request.rules.counts:
            runs.value = as_counts(runs.value)
            runs.usual = as_counts(runs.usual)
        self.shard.renumber(rows.culprits, runs.track, runs.onset, runs.culprits, runs.series)
        lists = findings.young + findings.sentinels + findings.severe
        self.shard.renumber(*(found.series for found in lists))
        self.shard.renumber(*(gaps.series for gaps in findings.gaps))
        return findings, rows

    def _raise_scores(self, verdict: Verdict, stretch: Stretch, reported: np.ndarray) -> Breaches:
        """Let critical levels alert until they are the new normal, and return those that do.

        A series that stays at zero for longer gets a run of its own, which holds its incident open.
        """
        breaches = verdict.breaches
        if not len(breaches.age):
            return breaches
        rules = self.schedule.request.rules
        row, column, series = breaches.cells
        lasted = breaches.age > rules.lasting
        outage = (breaches.level == 0) & (breaches.age <= rules.longest_outage)
        if len(down := np.flatnonzero(lasted & outage & reported[row, column])):
            runs = AlertRuns.at(stretch.steps[row[down]], stretch.hosts[column[down]])
            runs.track = series[down]
            runs.accepted = np.where(breaches.age[down] == rules.longest_outage, runs.last, NEVER)
            _describe_breaches(runs, np.arange(len(down)), breaches.take(down))
            self._keep(runs.unbroken())
        breaches = breaches.take(np.flatnonzero(~lasted))
        row, column, series = breaches.cells
        scores = THRESHOLD + np.log1p(breaches.ratio) / constants.ALERT
        np.maximum.at(verdict.scores, (row, column), scores.astype(np.float32))
        ending = breaches.age == rules.lasting
        verdict.accepted[row[ending], column[ending]] = True
        verdict.blame[breaches.cells] += verdict.blame[row, column].max(axis=1, initial=1)
        return breaches

    def _add_alerts(
        self, verdict: Verdict, stretch: Stretch, reported: np.ndarray, breaches: Breaches
    ) -> None:
        alerts = reported & (verdict.scores.astype(float) > self.schedule.request.threshold)
        if not alerts.any():
            return
        row, column = np.nonzero(alerts)
        runs = AlertRuns.at(stretch.steps[row], stretch.hosts[column])
        runs.peak[...] = verdict.scores[alerts]
        runs.accepted = np.where(verdict.accepted[alerts], runs.last, NEVER)
        runs.culprits, runs.blame = worst_series(verdict.blame[alerts])
        runs.onset = runs.culprits.copy()
        runs.strength = runs.peak.copy()
        runs.series = runs.culprits[:, 0].clip(0)
        runs.value = stretch.values[row, column, runs.series]
        runs.usual = verdict.expected[row, column, runs.series]
        sizes, _ = verdict.peers.levels(runs.series, np.abs(runs.usual))
        runs.large[...] = is_large(runs.value - runs.usual, sizes)
        large = runs.large > 0
        self._note_severe(runs.first[large], runs.host[large], runs.series[large], 1)

        breaches = breaches.take(np.flatnonzero(alerts[breaches.cells[:2]]))
        breaches = breaches.take(np.argsort(breaches.ratio, kind="stable"))
        places = (alerts.cumsum() - 1).reshape(alerts.shape)[breaches.cells[:2]]
        _describe_breaches(runs, places, breaches)
        self._keep(runs)
        held = np.flatnonzero(breaches.age % constants.BRIEF == 0)
        row, column, series = breaches.take(held).cells
        self._note_severe(stretch.steps[row], stretch.hosts[column], series, constants.BRIEF)

    def _note_severe(
        self, steps: np.ndarray, hosts: np.ndarray, series: np.ndarray, length: int
    ) -> None:
        if len(steps):
            steps = steps - self.schedule.replay_shift
            lengths = np.full(len(steps), float(length))
            self.findings.severe.append(ValueList(steps, self.shard.hosts[hosts], series, lengths))

    def _keep(self, runs: AlertRuns) -> None:
        self.alerts.append(runs)
        np.maximum.at(self.wanted_until, (runs.host, runs.series), runs.last + _EXCERPT_REACH)

    def _add_rows(self, verdict: Verdict, stretch: Stretch, reported: np.ndarray) -> None:
        if self.schedule.request.rows == "series":
            shares = verdict.blame / np.maximum(verdict.blame.max(axis=2, keepdims=True), 1e-30)
            cells = np.nonzero(stretch.given)
            self.add_series_rows(stretch, verdict.scores, cells, shares[cells])
            return
        chosen = slice(None) if reported.all() else reported.ravel()
        blame = verdict.blame.reshape(reported.size, -1)[chosen]
        rows = slice(self.row_count, self.row_count + len(blame))
        self.row_count += len(blame)
        self.host_rows.step[rows] = stretch.steps.repeat(reported.shape[1])[chosen]
        self.host_rows.host[rows] = np.tile(stretch.hosts, len(reported))[chosen]
        self.host_rows.score[rows] = verdict.scores.ravel()[chosen]
        self.host_rows.culprits[rows] = worst_series(blame)[0]

    def _note_cells(self, verdict: Verdict, stretch: Stretch) -> None:
        """Keep what the summary says of single series, and what excerpts are cut from."""
        if verdict.young.any():
            self.young[stretch.hosts] |= (verdict.young & stretch.given).any(axis=0)
        if not self.judged.all():
            judged = stretch.given.any(axis=0) & ~self.young[stretch.hosts]
            self.judged[stretch.hosts] |= judged.any(axis=1)
        if verdict.sentinels.any():
            _, column, series = cells = np.nonzero(verdict.sentinels & stretch.given)
            self.sentinels[stretch.hosts[column], series] = stretch.values[cells]
        self.expected.add(stretch.steps, self.numbers[stretch.hosts].ravel(), verdict.expected)

    def _excerpt(self, runs: AlertRuns, run: int) -> Excerpt:
        host = int(np.flatnonzero(self.shard.hosts == runs.host[run])[0])
        series = int(runs.series[run])
        shift = self.schedule.replay_shift
        reach = min(_EXCERPT_REACH, 24 + runs.last[run] - runs.first[run])
        steps = self.steps[np.abs(self.steps - shift - runs.worst_step[run]) <= reach]
        actual = self.actual.read(self.numbers[host, series], steps)
        usual = self.expected.read(self.numbers[host, series], steps)
        usual = np.where(np.isnan(usual) & (runs.history[run] == 0), runs.usual[run], usual)
        known = np.isfinite(usual)
        number = series if self.shard.series is None else int(self.shard.series[series])
        excerpt = Excerpt(number, steps[known] - shift, actual[known], usual[known])
        if self.schedule.request.rules.counts:
            return replace(
                excerpt, actual=as_counts(excerpt.actual), expected=as_counts(excerpt.expected)
            )
        return excerpt


class ReferenceWalk(DenseWalk):
    """The walk of the reference hosts, which finds out what the fleet does."""

    def __init__(
        self,
        shard: Shard[HostState],
        schedule: Schedule,
        steps: np.ndarray,
        grids: Iterator[ShardGrid],
        ranks: np.ndarray,
        peers: Peers,
    ) -> None:
        """The `ranks` are of all hosts and the `peers` of all series. Its findings are not."""
        self.found_views: dict[int, FleetView] = {}
        super().__init__(shard, schedule, steps, grids, self.found_views)
        self.ranks = ranks[shard.hosts]
        self.all_series = len(peers.size)
        self.peers = shard.its_part(peers)
        self.settled_peers = self.peers
        self.fleet_values: dict[int, np.ndarray] = {}
        self.references = np.zeros(len(shard.hosts), bool)

    def before_pending(self) -> None:
        self.settled_peers = self.peers

    def takes_part(self, steps: np.ndarray, values: np.ndarray, heard: np.ndarray) -> np.ndarray:
        """Choose the block's reference hosts. They take part even if they have no value in it."""
        last = self.shard.ledger.learnt.max(axis=1)
        reporting = (last >= steps[0] - constants.BLOCK) | bool(self.schedule.replay_shift)
        self.references = fleet.choose_references(reporting, self.ranks, self.all_series)
        return super().takes_part(steps, values, heard) | (self.references & (last < steps[0]))

    def judge(self, state: HostState, stretch: Stretch) -> None:
        first = int(stretch.steps[0])
        weights = np.zeros((0, constants.PATTERNS), np.float32)
        self.found_views[first] = FleetView(weights, self.peers)
        super().judge(state, stretch)

    def view_of_fleet(self, state: HostState, block: Deviations, hosts: np.ndarray) -> FleetView:
        first = int(block.steps[0])
        references = self.references[hosts]
        view = fleet.next_view(state, block, references, self.peers)
        self.peers = view.peers
        self.found_views[first] = view
        self.fleet_values[first] = fleet.fleet_values(*fleet.cells_of(block, references))
        return view


def _local_times(clock: Clock, blocks: list[np.ndarray]) -> dict[int, np.ndarray]:
    """Return each block's times by its first step. Converting to a zone is slow for each call."""
    ends = np.cumsum([len(steps) for steps in blocks])
    parts = np.split(clock.local_times(np.concatenate(blocks)), ends[:-1])
    return {int(steps[0]): times for steps, times in zip(blocks, parts, strict=True)}


def _describe_breaches(runs: AlertRuns, places: np.ndarray, breaches: Breaches) -> None:
    """Make each breach the worst cell of the run at its place. Of several, the last one stays."""
    runs.critical[places] = breaches.age
    runs.relapse[places] = breaches.age > constants.BRIEF
    runs.strength[places] = breaches.ratio
    runs.series[places] = breaches.cells[2]
    runs.value[places] = breaches.level
    runs.usual[places] = breaches.bound
    runs.history[places] = breaches.history
