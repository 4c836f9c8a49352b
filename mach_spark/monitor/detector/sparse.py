"""Sparse counts, such as source x destination x time, in time and memory that follow the entries.

Nearly all series of such a tensor are always zero, so a host is judged by two figures for each
step: its partners (how many of its series have an entry) and its volume (their sum). Both are taken
through Anscombe's transform, which gives Poisson counts a deviation of 1 whatever their mean.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mach_spark.models.baseline import NEVER, CountMemory, ValueList
from mach_spark.monitor.detector.adapting import HORIZON
from mach_spark.monitor.detector.findings import worst_listed
from mach_spark.monitor.detector.judging import THRESHOLD, Course
from mach_spark.monitor.detector.shard import Judged, Plan, Shard, ShardResult, Stretch, Walk
from mach_spark.monitor.detector.terms import standardized
from mach_spark.monitor.detector.window import stabilized

FIGURES = 2
_PARTNERS, _VOLUME = range(FIGURES)
_FEWEST_STEPS = 8  # The noise of counts is known beforehand, so few steps tell enough.
_ALERT_DEVIATIONS = 6.0
_CLIPPED_DEVIATIONS = 4.0
_BUSY = 3.0  # deviations from zero: a step without entries is then worth a score


def figures(cells: ValueList, unit: float) -> ValueList:
    """Each host's partners, and then its volumes, at the steps where it has entries."""
    first, hosts = cells.step.min(initial=0), int(cells.host.max(initial=0)) + 1
    keys, rows = np.unique((cells.step - first) * hosts + cells.host, return_inverse=True)
    sizes = np.abs(cells.value)
    sums = [np.bincount(rows, own, len(keys)) for own in (sizes > 0, sizes / unit)]
    step, host = np.tile(first + keys // hosts, FIGURES), np.tile(keys % hosts, FIGURES)
    which = np.repeat(np.arange(FIGURES), len(keys))
    return ValueList(step, host.astype(np.int32), which, stabilized(np.concatenate(sums)))


def fleet_figures(values: np.ndarray) -> np.ndarray:
    """A host's share in the fleet's figures. It is concave, so that no one host moves their sum."""
    return np.log1p(values)


def learn_counts(found: ValueList, hosts: int, steps: int) -> CountMemory:
    """From the `figures` of so many steps. Those that are not listed are zeros."""
    memory, values = CountMemory.blank(h=hosts, m=FIGURES), found.value
    cells = found.host.astype(np.int64) * FIGURES + found.series
    for _ in range(3):
        mean, square = (
            np.bincount(cells, v, memory.mean.size) / steps for v in (values, values**2)
        )
        variance = np.maximum(square - mean**2, 0)
        most = mean + _CLIPPED_DEVIATIONS * np.sqrt(np.maximum(variance, 1))
        values = np.minimum(found.value, most[cells])
    memory.mean[...], memory.variance[...] = (own.reshape(-1, FIGURES) for own in (mean, variance))
    memory.steps[...] = min(steps, HORIZON)
    return memory


class SparseWalk(Walk):
    memory: CountMemory

    def __init__(self, plan: Plan, shard: Shard, entries: ValueList) -> None:
        super().__init__(plan, shard)
        self.entries = entries.take("n", np.argsort(entries.step, kind="stable"))
        self.current = self.entries  # those of the block in hand
        self.totals: dict[int, np.ndarray] = {}

    def stretches(self) -> Iterator[Stretch]:
        """A block has the hosts with an entry in it, and those that are seldom without one."""
        recent, memory = self.shard.recent, self.memory
        for steps in self.blocks():
            span = np.searchsorted(self.entries.step, [steps[0], steps[-1] + 1])
            self.current = self.entries.take("n", np.arange(*span))
            new = figures(self.current, self.plan.unit)
            old = recent.take("n", np.flatnonzero(np.isin(recent.step, steps)))
            busy = np.flatnonzero((memory.mean > _BUSY).any(axis=1))
            hosts = np.unique(np.concatenate([new.host, old.host, busy]))
            values = np.full((len(steps), len(hosts), FIGURES), np.nan, np.float32)
            in_window = np.isin(steps, self.plan.placement.steps)
            values[in_window | np.isin(steps, old.step)] = 0
            given = np.zeros(values.shape, bool)
            for cells in (old, new):
                where = cells.step - steps[0], np.searchsorted(hosts, cells.host), cells.series
                values[where], given[where] = cells.value, cells is new
            given |= (values == 0) & in_window[:, None, None] & np.isin(hosts, busy)[:, None]
            self.totals[int(steps[0])] = fleet_figures(np.nan_to_num(values)).sum(
                axis=1, dtype=float
            )
            if self.plan.rows is None:  # An update does not learn a step twice.
                past = steps[:, None] <= memory.heard[hosts]
                values[past], given[past] = np.nan, False
            if len(hosts):
                yield Stretch(steps, hosts, values, given)

    def kept(self, stretch: Stretch) -> ValueList:
        return super().kept(
            stretch._replace(values=np.where(stretch.values > 0, stretch.values, np.nan))
        )

    def advance(self, stretch: Stretch) -> Judged:
        steps, hosts, values, given = stretch
        memory, present = self.memory.take("h", hosts), ~np.isnan(values[..., 0])
        memory.alerted[memory.alerted >= steps[0]] = memory.since[memory.since >= steps[0]] = NEVER
        scale = np.sqrt(np.maximum(memory.variance, 1))
        deviations = np.nan_to_num((values - memory.mean) / scale)
        # Volumes, such as bytes, have far longer tails than partners, so they count for less.
        volume = standardized(deviations[..., _VOLUME], np.zeros(1), np.ones(1))
        size = np.maximum(np.abs(deviations[..., _PARTNERS]), np.abs(volume))
        young = memory.steps < _FEWEST_STEPS
        scores = np.where(young, 1, 1 + (size - 1) / (_ALERT_DEVIATIONS - 1)).astype(np.float32)
        course = Course.of(memory, scores > THRESHOLD, steps, self.plan.normal_after)
        scores[course.after_acceptance] = 1
        self.young[hosts[young]] = True

        weights = (present & ~course.alerts)[..., None]
        reach = np.where(young, np.inf, _CLIPPED_DEVIATIONS)[:, None]
        total = np.maximum(memory.steps[:, None] + weights.sum(axis=0), 1)
        gaps = deviations.clip(-reach, reach) * scale * weights
        shift = gaps.sum(axis=0) / total
        squares = memory.steps[:, None] * memory.variance + np.square(gaps).sum(axis=0)
        memory.mean, memory.variance = memory.mean + shift, squares / total - shift**2
        memory.steps = np.minimum(total[:, 0], HORIZON)
        if (changed := course.accepted.any(axis=0)).any():
            during = (present & (steps[:, None] >= course.since[-1]))[:, changed, None]
            own = np.where(during, values[:, changed], np.nan)
            memory.mean[changed], memory.variance[changed] = np.nanmean(own, 0), np.nanvar(own, 0)
            memory.steps[changed] = len(steps)
        course.remember(memory)
        memory.heard = np.maximum(memory.heard, steps[-1])
        self.memory.put(memory, h=hosts)
        return Judged(scores, course.accepted, given[..., 0], deviations)

    def _places(self, stretch: Stretch) -> tuple[np.ndarray, np.ndarray]:
        return self.current.step - stretch.steps[0], np.searchsorted(
            stretch.hosts, self.current.host
        )

    def culprits(self, stretch: Stretch, judged: Judged, at: np.ndarray) -> tuple[np.ndarray, ...]:
        """The largest entries."""
        places, rows = self._places(stretch), at.cumsum().reshape(at.shape) - 1
        own = self.current.take("n", np.flatnonzero(at[places]))
        return worst_listed(int(at.sum()), rows[places][at[places]], own.series, np.abs(own.value))

    def series_blame(self, stretch: Stretch, judged: Judged) -> tuple[np.ndarray, ...]:
        places, sizes = self._places(stretch), np.abs(self.current.value)
        largest = np.full(judged.scores.shape, 1e-300)
        np.maximum.at(largest, places, sizes)
        return *places, self.current.series, sizes / largest[places]

    def completed(self, outcome: ShardResult) -> ShardResult:
        return replace(outcome, totals=self.totals)
