"""The walk through a tensor whose series each have a memory."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mach_spark.models.baseline import NEVER, Memory
from mach_spark.monitor.detector.adapting import adapt, admit
from mach_spark.monitor.detector.evidence import SUSTAINED, any_series, whitening
from mach_spark.monitor.detector.findings import Excerpt, worst_series
from mach_spark.monitor.detector.judging import judge
from mach_spark.monitor.detector.shard import Judged, Plan, Shard, ShardResult, Stretch, Walk
from mach_spark.monitor.detector.terms import RESIDUAL, inputs_of, restored, standardized
from mach_spark.monitor.detector.window import as_counts, stabilized
from mach_spark.monitor.silence import observe_presence

_EXCERPTS = 20  # more than the incidents that show one, as several runs may make one incident
_EXCERPT_REACH = 100  # steps


class DenseWalk(Walk):
    memory: Memory

    def __init__(self, plan: Plan, shard: Shard, grid: np.ndarray | None) -> None:
        """`grid` has the window's values for the shard's hosts, if there are any."""
        super().__init__(plan, shard)
        shape = (len(plan.placement.steps), *self.young.shape)
        self.grid = np.broadcast_to(np.nan, shape) if grid is None else grid
        self.whitener: np.ndarray | None = None
        self.expectations: list[tuple[np.ndarray, ...]] = []

    def merged(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A block's remembered values, replaced by the window's, and which are the window's."""
        placement, recent = self.plan.placement, self.shard.recent
        low, high = np.searchsorted(placement.steps, [steps[0], steps[-1] + 1])
        rows, own = placement.steps[low:high] - steps[0], self.grid[low:high]
        remembered = np.flatnonzero((recent.step >= steps[0]) & (recent.step <= steps[-1]))
        if len(rows) == len(steps) and not len(remembered) and not placement.counts:
            values = np.ascontiguousarray(own)
            return values, ~np.isnan(values)
        values = np.full((len(steps), *own.shape[1:]), np.nan)
        cells = recent.take("n", remembered)
        values[cells.step - steps[0], cells.host, cells.series] = cells.value
        given = np.zeros(values.shape, bool)
        given[rows] = ~np.isnan(own)
        values[rows] = np.where(
            given[rows], stabilized(own) if placement.counts else own, values[rows]
        )
        if placement.counts:
            given[rows] |= np.isnan(values[rows])
            values[rows] = np.nan_to_num(values[rows])
        return values, given

    def stretches(self) -> Iterator[Stretch]:
        for steps in self.blocks():
            values, given = self.merged(steps)
            heard = self.memory.heard.max(axis=1)
            if heard.max() >= steps[0]:
                past = (steps[:, None] <= heard)[..., None]
                if self.plan.rows is None:  # An update does not learn a step twice.
                    values, given = np.where(past, np.nan, values), given & ~past
                else:
                    _rewind(self.memory, (past & given).any(axis=(0, 2)))
            hosts = np.flatnonzero((~np.isnan(values)).any(axis=0).any(axis=1))
            if len(hosts) == len(heard):
                yield Stretch(steps, hosts, values, given)
            elif len(hosts):
                yield Stretch(steps, hosts, values.take(hosts, 1), given.take(hosts, 1))

    def advance(self, stretch: Stretch) -> Judged:
        steps, hosts, values, given = stretch
        if self.whitener is None:
            self.whitener = whitening(self.memory.correlation)
        everyone = len(hosts) == len(self.young)
        memory = self.memory if everyone else self.memory.take("h", hosts)
        whitener = self.whitener if everyone else self.whitener.take(hosts, 1)
        fleet = self.plan.fleet.get(int(steps[0]), np.zeros((len(steps), 0), np.float32))[
            : len(steps)
        ]

        admit(memory, values)
        inputs = inputs_of(memory, standardized(values, memory.centre, memory.scale), steps, fleet)
        verdict = judge(memory, whitener, inputs, steps, self.plan.normal_after)
        if (waiting := memory.wait > 0).any():
            self.young[hosts] |= waiting & given.any(axis=0)
        if self.plan.rows is not None:
            expected = inputs.fitted + memory.mean[RESIDUAL]
            self.expectations.append(
                (steps, hosts, expected, memory.centre.copy(), memory.scale.copy())
            )
        adapt(memory, whitener, inputs, verdict, steps, fleet)
        if not everyone:
            self.memory.put(memory, h=hosts)
            self.whitener[:, hosts] = whitener
        return Judged(verdict.scores, verdict.course.accepted, any_series(given), verdict.blame)

    def culprits(self, stretch: Stretch, judged: Judged, at: np.ndarray) -> tuple[np.ndarray, ...]:
        blame = judged.blame
        return worst_series(blame.reshape(at.size, -1) if at.all() else blame[at])

    def series_blame(self, stretch: Stretch, judged: Judged) -> tuple[np.ndarray, ...]:
        shares = judged.blame / np.maximum(judged.blame.max(axis=2, keepdims=True), 1e-30)
        return *np.nonzero(stretch.given), shares[stretch.given]

    def completed(self, outcome: ShardResult) -> ShardResult:
        steps, hosts, runs = self.plan.placement.steps, self.shard.hosts, outcome.runs
        presence, gaps = observe_presence(
            self.shard.presence, ~np.isnan(self.grid), steps, keep_later=self.plan.rows is None
        )
        gaps.host = hosts[gaps.host]
        excerpts = {}
        for run in np.argsort(-runs.peak, kind="stable")[: _EXCERPTS * bool(self.expectations)]:
            host, peak = int(runs.host[run]), int(runs.peak_step[run])
            reach = min(_EXCERPT_REACH, 24 + runs.last[run] - runs.first[run])
            series = max(0, int(runs.culprits[run, 0]))
            excerpts[int(hosts[host]), peak] = self._excerpt(
                host, series, peak - reach, peak + reach
            )
        return replace(outcome, presence=presence, gaps=gaps, excerpts=excerpts)

    def _excerpt(self, host: int, series: int, first: int, last: int) -> Excerpt:
        placement, parts = self.plan.placement, []
        for steps, hosts, expected, centre, scale in self.expectations:
            if steps[0] <= last and steps[-1] >= first and host in hosts:
                own = int(np.searchsorted(hosts, host)), series
                parts.append((steps, restored(expected[:, *own], centre[own], scale[own])))
        steps, expected = (np.concatenate(own) for own in zip(*parts, strict=True))
        kept = np.isin(steps, placement.steps) & (steps >= first) & (steps <= last)
        kept &= np.isfinite(expected)
        steps, expected = steps[kept], expected[kept]
        actual = self.grid[np.searchsorted(placement.steps, steps), host, series]
        if placement.counts:
            actual, expected = np.nan_to_num(actual), as_counts(expected)
        return Excerpt(series, steps, actual, expected)


def _rewind(memory: Memory, hosts: np.ndarray) -> None:
    """Before steps that the memory is already past, forget what these hosts did last."""
    memory.heard[hosts] = memory.resumed[hosts] = NEVER
    memory.since[hosts] = memory.alerted[hosts] = memory.former_until[hosts] = NEVER
    memory.averages[:, hosts] = memory.calm_averages[:, hosts]
    memory.faulty[hosts], memory.smoothed[0, hosts] = 0, memory.usual[SUSTAINED, hosts]
