"""Whether a change is worth a page: has the series kept up such a level before, and is it large?

A level is *held* if `BRIEF` values in a row reach it, and *touched* if half as many do. A series'
precedent runs from the lowest to the highest level that it has held in `PRECEDENT_DAYS`, or has
touched on `ROUTINE` of those days. A held level far outside it is critical. A level counts as held
only some blocks later, and not if it turns out critical, so that no outage excuses the next.

Falls are treated as rises of the negated values: an axis "pair" has the rise and then the fall.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mach_spark.monitor.detector import constants, robust
from mach_spark.monitor.detector.arrays import NEVER, Arrays, array, step_array
from mach_spark.monitor.detector.block import (
    NORMAL_AFTER,
    Deviations,
    Rules,
    ValueBlock,
    last_present,
)
from mach_spark.tensor.kernels.levels import fill_forward, raise_levels
from mach_spark.tensor.kernels.series import by_step

_SIGNS = np.array([1, -1], np.float32)
_SMALLEST = 1e-30
_LARGEST = float(np.finfo(np.float32).max) / 4


def waiting_blocks() -> int:
    """Return how many blocks a held level waits before it is a precedent."""
    return NORMAL_AFTER // constants.BLOCK


@dataclass(eq=False)
class Peers(Arrays):
    """What the fleet's hosts have kept up, for each of a host's series."""

    bounds: np.ndarray = array("pair series", np.nan)  # the widest precedent of any
    size: np.ndarray = array("series")  # the level that large hosts reach
    median: np.ndarray = array("series")  # the level that a typical host reaches

    def levels(self, series: np.ndarray, otherwise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the size and the median of some series, or `otherwise` if no peer has had it."""
        unknown = np.isnan(self.bounds[0, series]) & (self.size[series] == 0)
        size = np.where(unknown, otherwise, self.size[series])
        return size, np.where(unknown, otherwise, self.median[series])

    def updated(self, precedent: Precedent, hosts: np.ndarray) -> Peers:
        """Return what a mask of hosts has kept up. While most of them are new, only widen."""
        if not hosts.any():
            return self
        bounds = precedent.bounds()[:, hosts]
        levels = np.abs(bounds).max(axis=0)
        size, median = robust.quantiles(levels, 1 - constants.FLEET_SHARE, 0.5)
        known = ~np.isnan(size)
        days = np.sort((~np.isnan(precedent.held[:, 0])).sum(axis=0)[hosts], axis=0)
        median_days = (days[(len(days) - 1) // 2] + days[len(days) // 2]) / 2
        settled = median_days > 2  # so that one of those days is whole
        return Peers(
            np.fmax(np.where(settled, np.nan, self.bounds), np.fmax.reduce(bounds, axis=1)),
            np.where(known, size, self.size),
            np.where(known, median, self.median),
        )


class Context(NamedTuple):
    """What the baselines and the rhythms say of a block."""

    noise: np.ndarray  # (hosts, series), in the data's units; NaN without a baseline
    deviations: Deviations
    rhythmic: np.ndarray  # the cells of a burst that has come at that time again and again
    moved: np.ndarray  # (hosts, series): changes that the scores have just taken as the new normal
    afterwards: np.ndarray  # (steps, hosts): true from then on

    def outlying(self, hosts: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Return (steps, some series): where they are far from their baselines."""
        limits = constants.OUTLIER * np.sqrt(self.deviations.doubt[hosts, series])
        return np.abs(self.deviations.sizes[:, hosts, series]) > limits


class Breaches(NamedTuple):
    """A list of the cells at which a held level is critical."""

    cells: tuple[np.ndarray, ...]  # the row, the host and the series of each
    ratio: np.ndarray  # how far beyond its precedent, over how far is critical
    level: np.ndarray
    bound: np.ndarray  # that it broke
    history: np.ndarray  # the steps that the bound is drawn from; 0 if it is its peers'
    age: np.ndarray  # the steps for which the series has been at a critical level

    def take(self, index: np.ndarray) -> Breaches:
        """Return some of the list."""
        cells = tuple(column[index] for column in self.cells)
        return Breaches(cells, *(column[index] for column in self[1:]))


_NONE = np.zeros(0, np.int64)
NO_BREACHES = Breaches((_NONE, _NONE, _NONE), _NONE, _NONE, _NONE, _NONE, _NONE)


@dataclass(eq=False)
class Precedent(Arrays):
    """The levels that each series has kept up. NaN stands for none."""

    held: np.ndarray = array("days pair hosts series", np.nan)  # a ring, by day
    touched: np.ndarray = array("days pair hosts series", np.nan)
    waiting: np.ndarray = array("waiting pair hosts series", np.nan)  # held, newest block first
    day: np.ndarray = step_array("hosts")  # the last that was written
    tail: np.ndarray = array("tail hosts series", np.nan)  # the last values before the block
    first: np.ndarray = step_array("hosts series")  # the first step with a value
    newcomer: np.ndarray = array("hosts series", True, np.bool_)  # after the history
    since: np.ndarray = step_array("hosts series")  # the start of the latest critical level
    last: np.ndarray = step_array("hosts series")  # its latest step

    def bounds(self) -> np.ndarray:
        """Return (pair, hosts, series): the highest precedent, and the lowest one negated."""
        return _bounds(self.held, self.touched)

    def fit(self, history: ValueBlock, rules: Rules) -> None:
        """Take every level of a history as a precedent."""
        days, groups = np.unique(history.steps // rules.day, return_inverse=True)
        held, touched = _levels(self._after_tail(history), history.present, groups)
        kept = slice(-len(self.held), None)
        rows = days[kept] % len(self.held)
        self.held[rows] = held[kept]
        self.touched[rows] = touched[kept]
        self.day[...] = days[-1]
        self.newcomer = self.first == NEVER

    def advance(self, block: ValueBlock, rules: Rules, peers: Peers, scored: Context) -> Breaches:
        """Find a block's critical levels, and then learn from it.

        Less than a day of precedent says little. A series that has joined the fleet then has its
        peers' too, and any other must also be an outlier by its baseline.
        """
        present = block.present
        values = self._after_tail(block)
        [most_held], [most_touched] = _levels(values, present, np.zeros(len(present), np.int64))
        breaches = NO_BREACHES
        hosts, series = beyond = self._candidates(most_held, scored.noise)
        critical = np.zeros(0, bool)
        if len(hosts):
            history = np.minimum(block.steps[0] - self.first[beyond], rules.day * len(self.held))
            short = history < rules.day + NORMAL_AFTER * self.newcomer[beyond]
            borrowed = short & self.newcomer[beyond]
            bounds = _bounds(self.held[..., hosts, series], self.touched[..., hosts, series])
            bounds = np.where(borrowed, np.fmax(bounds, peers.bounds[:, series]), bounds)
            rows = np.arange(len(present))
            held, touched = _levels(values[:, hosts, series], present[:, hosts, series], rows)
            margins = self._margins(beyond, bounds, peers, scored.noise[beyond], rules)
            critical = held > bounds + margins[0]
            critical[:, 1] |= (held[:, 1] == 0) & (bounds[1] + margins[1, 1] < 0)
            unusual = scored.outlying(*beyond) | borrowed | ~short
            critical &= (unusual & ~scored.rhythmic[:, hosts, series])[:, None]

        breached = _NONE, _NONE, _NONE
        if critical.any():
            row, side, column = where = np.nonzero(critical)
            place = hosts[column], series[column]
            breached = side, *place
            bound = bounds[side, column]
            ratio = np.maximum((held[where] - bound) / margins[1, side, column], 1)
            age = self._ages(block.steps[row], *place)
            accepted = scored.moved[place] & scored.afterwards[row, place[0]]
            age = np.where(accepted, np.maximum(age, rules.lasting + 1), age)
            level = _SIGNS[side] * held[where]
            drawn_from = np.where(borrowed[column], 0, np.maximum(history[column], 1))
            breaches = Breaches((row, *place), ratio, level, _SIGNS[side] * bound, drawn_from, age)
            if rules.longest_outage > rules.lasting:
                down = (level == 0) & (age > rules.lasting)
                touched[where] = np.where(down, np.nan, touched[where])
                most_touched[:, hosts, series] = np.fmax.reduce(touched)

        self._open_day(int(block.steps[0]) // rules.day)
        moved = scored.moved & scored.afterwards[-1, :, None]
        self._learn(most_held, most_touched, breached, self._accepted(moved, breaches, rules))
        return breaches

    def _candidates(self, levels: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the hosts and series whose highest levels may be critical, which are few.

        No bound is below a level that was held, and `_margins` gives none below this one.
        """
        held = np.fmax.reduce(self.held)
        least = (constants.OUTLIER / 2 * noise).astype(np.float32)
        margins = np.minimum(least, constants.DROP * np.abs(held))
        rises, falls = levels > np.fmax(held + margins, -np.inf)
        return np.nonzero(rises | falls)

    def _accepted(self, moved: np.ndarray, breaches: Breaches, rules: Rules) -> np.ndarray:
        """Return the series whose level is their new normal. A fall to zero must last longer."""
        if not len(breaches.age) and not moved.any():
            return moved
        _, host, series = breaches.cells
        accepted = moved.copy()
        lasted = breaches.age >= rules.lasting
        accepted[host[lasted], series[lasted]] = True
        if rules.longest_outage > rules.lasting:
            accepted &= self.tail[-1] != 0
            at_zero = breaches.level == 0
            accepted[host[at_zero], series[at_zero]] = breaches.age[at_zero] >= rules.longest_outage
        return accepted

    def _margins(
        self,
        places: tuple[np.ndarray, ...],
        bounds: np.ndarray,
        peers: Peers,
        noise: np.ndarray,
        rules: Rules,
    ) -> np.ndarray:
        """Return (2, pair, some series): how far beyond its bounds a level is critical.

        A series that is never negative may also fall by a share of its lowest level, or by nearly
        all of it if the series is noisy. That fall must matter to a typical host, but for the
        second margin: that of a busy series' fall to zero.
        """
        hosts, series = places
        size, median = peers.levels(series, np.abs(bounds).max(axis=0))
        high = bounds[0]
        low = -bounds[1]
        span = np.maximum(high - low, 0)
        least = np.maximum(constants.OUTLIER / 2 * np.fmax(noise, rules.least_noise), _SMALLEST)
        rise = np.maximum(least, constants.RISE * (span + constants.FLEET_SHARE * size))
        positive = (low > 0) & ~(np.fmax.reduce(self.touched[:, 1, hosts, series]) > 0)
        share = least.clip(constants.DROP * low, (1 - constants.FLEET_SHARE) * low)
        share = np.maximum(share, constants.OUTLIER * rules.least_noise)
        to_zero = np.where(positive, np.minimum(rise, share), rise)
        fall = np.minimum(rise, np.maximum(to_zero, constants.FLEET_SHARE * median))
        return np.array([[rise, fall], [rise, np.where(high >= median, to_zero, fall)]])

    def _after_tail(self, block: ValueBlock) -> np.ndarray:
        """Return the tail and a block's values, with gaps filled. Their end is the next tail."""
        present = block.present
        if self.first.min() == NEVER:
            first = last_present(present[::-1], block.steps[::-1])
            self.first = np.where(self.first == NEVER, first, self.first)
        values = np.empty((len(self.tail) + len(present), *present.shape[1:]), np.float32)
        values[: len(self.tail)] = self.tail
        fill_forward(by_step(block.values), _LARGEST, by_step(values[len(self.tail) - 1 :]))
        self.tail = values[len(present) :].copy()
        return values

    def _ages(self, steps: np.ndarray, hosts: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Return for how many steps each critical cell's level has lasted. Steps ascend."""
        first = np.full(self.since.shape, -NEVER)
        np.minimum.at(first, (hosts, series), steps)
        begins = (first < -NEVER) & (first - self.last > constants.BLOCK)
        self.since[begins] = first[begins] - (constants.BRIEF - 1)
        np.maximum.at(self.last, (hosts, series), steps)
        return steps - self.since[hosts, series] + 1

    def _open_day(self, day: int) -> None:
        """Clear the days of the rings that have passed since each host's last."""
        if self.day.min() >= day:
            return
        length = len(self.held)
        passed = np.where(self.day == NEVER, 0, day - self.day).clip(0, length)
        ages, hosts = np.nonzero(np.arange(length)[:, None] < passed)
        self.held[(day - ages) % length, :, hosts] = np.nan
        self.touched[(day - ages) % length, :, hosts] = np.nan
        self.day = np.maximum(self.day, day)

    def _learn(
        self,
        held: np.ndarray,
        touched: np.ndarray,
        critical: tuple[np.ndarray, ...],
        accepted: np.ndarray,
    ) -> None:
        """Take in the highest levels of a block.

        What led up to a `critical` level is dropped, unless it is accepted. Those are listed by
        side, host and series.
        """
        queue = np.concatenate([held[None], self.waiting])
        sides, hosts, series = critical
        queue[:, sides, hosts, series] = np.nan
        self.waiting = queue[:-1]
        due = queue[-1]
        np.fmax(due, held, out=due, where=accepted)
        today = self.day % len(self.held)
        rows = set(today.tolist())
        for row in rows:
            chosen = slice(None) if len(rows) == 1 else today == row
            for ring, levels in ((self.held[row], due), (self.touched[row], touched)):
                ring[:, chosen] = np.fmax(ring[:, chosen], levels[:, chosen])


def _bounds(held: np.ndarray, touched: np.ndarray) -> np.ndarray:
    """Return the highest level that some days have held, or that `ROUTINE` of them have touched."""
    none = np.full((constants.ROUTINE, *touched.shape[1:]), -np.inf, np.float32)
    routine = robust.with_largest(none, touched)[-1]
    routine[routine == -np.inf] = np.nan
    return np.fmax(np.fmax.reduce(held), routine)


def is_large(changes: np.ndarray, metric_sizes: np.ndarray) -> np.ndarray:
    """Return which changes are large for their metric in this fleet."""
    return np.abs(changes) > constants.RISE * constants.FLEET_SHARE * metric_sizes


def _levels(
    values: np.ndarray, present: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return (groups, pair, ...): the highest levels that are held and that are touched.

    `values` begins with a tail. `groups` numbers the steps after that, in ascending order.
    """
    levels = np.full((2, groups[-1] + 1, 2, *present.shape[1:]), np.nan, np.float32)
    work = np.empty((2, present[0].size), np.float32)
    rows = levels.reshape(*levels.shape[:3], -1)
    touching = len(values) - len(present) + 1 - constants.BRIEF // 2
    raise_levels(by_step(values), by_step(present), groups, touching, work, rows)
    return levels[0], levels[1]
