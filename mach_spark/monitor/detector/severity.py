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
from mach_spark.monitor.detector.block import NORMAL_AFTER, Rules, ValueBlock
from mach_spark.tensor.kernels.gaps import carry_forward

_SIGNS = np.array([1, -1], np.float32)[:, None, None]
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
    outlying: np.ndarray  # the cells that are far from their baseline
    rhythmic: np.ndarray  # the cells of a burst that has come at that time again and again
    accepted: np.ndarray  # the cells of a change that the scores have just taken as the new normal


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
        touched = -np.sort(-self.touched, axis=0)[constants.ROUTINE - 1]  # NaN is sorted last.
        return np.fmax(np.fmax.reduce(self.held), touched)

    def fit(self, history: ValueBlock, rules: Rules) -> None:
        """Take every level of a history as a precedent."""
        held, touched = self._levels(history)
        days = history.steps // rules.day
        starts = np.flatnonzero(np.diff(days, prepend=days[0] - 1))[-len(self.held) :]
        rows = days[starts] % len(self.held)
        self.held[rows] = np.fmax.reduceat(held, starts, axis=0)
        self.touched[rows] = np.fmax.reduceat(touched, starts, axis=0)
        self.day[...] = days[-1]
        self.newcomer = self.first == NEVER

    def advance(self, block: ValueBlock, rules: Rules, peers: Peers, scored: Context) -> Breaches:
        """Find a block's critical levels, and then learn from it.

        Less than a day of precedent says little. A series that has joined the fleet then has its
        peers' too, and any other must also be an outlier by its baseline.
        """
        held, touched = self._levels(block)
        history = np.minimum(block.steps[0] - self.first, rules.day * len(self.held))
        short = history < rules.day + np.where(self.newcomer, NORMAL_AFTER, 0)
        borrowed = short & self.newcomer
        bounds = self.bounds()
        bounds = np.where(borrowed, np.fmax(bounds, peers.bounds[:, None]), bounds)
        critical = held > bounds
        if critical.any():  # Most blocks stay within the bounds, and need no margins.
            margins = self._margins(bounds, peers, np.fmax(scored.noise, rules.least_noise), rules)
            critical = held > bounds + margins[0]
            critical[:, 1] |= (held[:, 1] == 0) & (bounds[1] + margins[1, 1] < 0)
            critical &= (~scored.rhythmic & (scored.outlying | borrowed | ~short))[:, None]

        breaches = NO_BREACHES
        if critical.any():
            row, side, host, series = where = np.nonzero(critical)
            bound = bounds[side, host, series]
            ratio = np.maximum((held[where] - bound) / margins[1][side, host, series], 1)
            age = self._ages(block.steps[row], host, series)
            cells = row, host, series
            age = np.where(scored.accepted[cells], np.maximum(age, rules.lasting + 1), age)
            sign = _SIGNS[side, 0, 0]
            drawn_from = np.where(borrowed, 0, np.maximum(history, 1))[host, series]
            breaches = Breaches(cells, ratio, sign * held[where], sign * bound, drawn_from, age)
            if rules.longest_outage > rules.lasting:
                down = (breaches.level == 0) & (age > rules.lasting)
                touched[where] = np.where(down, np.nan, touched[where])

        self._open_day(int(block.steps[0]) // rules.day)
        accepted = self._accepted(np.any(scored.accepted, axis=0), breaches, rules)
        self._learn(held, touched, np.any(critical, axis=0), accepted)
        return breaches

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
        self, bounds: np.ndarray, peers: Peers, noise: np.ndarray, rules: Rules
    ) -> np.ndarray:
        """Return (2, pair, hosts, series): how far beyond its bounds a level is critical.

        A series that is never negative may also fall by a share of its lowest level, or by nearly
        all of it if the series is noisy. That fall must matter to a typical host, but for the
        second margin: that of a busy series' fall to zero.
        """
        high = bounds[0]
        low = -bounds[1]
        span = np.maximum(high - low, 0)
        least = np.maximum(constants.OUTLIER / 2 * noise, _SMALLEST)
        rise = np.maximum(least, constants.RISE * (span + constants.FLEET_SHARE * peers.size))
        positive = (low > 0) & ~(np.fmax.reduce(self.touched[:, 1]) > 0)
        share = least.clip(constants.DROP * low, (1 - constants.FLEET_SHARE) * low)
        share = np.maximum(share, constants.OUTLIER * rules.least_noise)
        to_zero = np.where(positive, np.minimum(rise, share), rise)
        fall = np.minimum(rise, np.maximum(to_zero, constants.FLEET_SHARE * peers.median))
        return np.array([[rise, fall], [rise, np.where(high >= peers.median, to_zero, fall)]])

    def _levels(self, block: ValueBlock) -> tuple[np.ndarray, np.ndarray]:
        """Return the (steps, pair, hosts, series) levels that are held and that are touched."""
        present = ~np.isnan(block.values)
        if self.first.min() == NEVER:
            new = (self.first == NEVER) & present.any(axis=0)
            self.first[new] = block.steps[present[:, new].argmax(axis=0)]
        values = np.concatenate(
            [self.tail, block.values.clip(-_LARGEST, _LARGEST)], dtype=np.float32
        )
        if not present.all():
            _fill_forward(values[len(self.tail) - 1 :])
        self.tail = values[len(block.steps) :].copy()
        signed = values[:, None] * _SIGNS
        half = constants.BRIEF // 2
        touched = signed[half - 1 :].copy()
        for back in range(1, half):
            np.minimum(touched, signed[half - 1 - back : -back], out=touched)
        held = np.minimum(touched[half:], touched[:-half])
        touched = touched[half:]
        if not present.all():
            held = np.where(present[:, None], held, np.nan)
            touched = np.where(present[:, None], touched, np.nan)
        return held, touched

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
        self, held: np.ndarray, touched: np.ndarray, critical: np.ndarray, accepted: np.ndarray
    ) -> None:
        """Take in a block. What led up to a `critical` level is dropped, unless it is accepted."""
        extremes = np.fmax.reduce(held)
        queue = np.where(critical, np.nan, np.concatenate([extremes[None], self.waiting]))
        self.waiting = queue[:-1]
        due = np.where(accepted, np.fmax(queue[-1], extremes), queue[-1])
        today = self.day % len(self.held), slice(None), np.arange(len(self.day))
        self.held[today] = np.fmax(self.held[today], due.swapaxes(0, 1))
        self.touched[today] = np.fmax(self.touched[today], np.fmax.reduce(touched).swapaxes(0, 1))


def is_large(changes: np.ndarray, metric_sizes: np.ndarray) -> np.ndarray:
    """Return which changes are large for their metric in this fleet."""
    return np.abs(changes) > constants.RISE * constants.FLEET_SHARE * metric_sizes


def _fill_forward(values: np.ndarray) -> None:
    """Replace each NaN below the first row by the value above it, in place."""
    flat = values.reshape(len(values), -1)
    steps = np.zeros(len(flat) - 1, np.int64)
    unused = np.zeros((2, flat.shape[1]), np.int64)
    carry_forward(flat, steps, 0, unused[0], unused[1], np.empty(flat[1:].shape, np.uint8))
