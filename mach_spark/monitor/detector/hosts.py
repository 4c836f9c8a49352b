"""The state of some hosts of dense series, and how one block of steps moves it on.

A block is judged by the state from before it, and then learnt from. A series that is new, or whose
change has lasted until it is the new normal, is fitted afresh from its last values.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mach_spark.monitor.detector import constants, rhythm, severity
from mach_spark.monitor.detector.arrays import NEVER, Arrays, Sizes, array, part, step_array
from mach_spark.monitor.detector.baseline import coefficient_count
from mach_spark.monitor.detector.block import (
    Deviations,
    Rules,
    ValueBlock,
    any_series,
    counted,
    highest,
)
from mach_spark.monitor.detector.calibration import ORDINARY, THRESHOLD, Calibrated, below_alert
from mach_spark.monitor.detector.clock import Clock
from mach_spark.monitor.detector.lasting import AlertTimer, RunProgress
from mach_spark.monitor.detector.normal import Measured, Normal
from mach_spark.monitor.detector.rhythm import Rhythm
from mach_spark.monitor.detector.sentinels import Sentinels
from mach_spark.monitor.detector.severity import Breaches, Context, Peers, Precedent
from mach_spark.monitor.detector.terms.base import MOST_CORRELATED


class FleetView(NamedTuple):
    """What the fleet is doing in a block."""

    weights: np.ndarray  # (steps, patterns)
    peers: Peers


class Verdict(NamedTuple):
    """What a block shows. The first two are (steps, hosts), and the others have all its cells."""

    scores: np.ndarray
    accepted: np.ndarray  # true where a run of alerts becomes the new normal
    blame: np.ndarray
    expected: np.ndarray  # in the data's units
    young: np.ndarray  # whether it has a value and no baseline yet
    sentinels: np.ndarray
    breaches: Breaches
    peers: Peers


ViewOfFleet = Callable[["HostState", Deviations], FleetView]


def state_sizes(hosts: int, series: int, clock: Clock) -> Sizes:
    """Return the length of every axis of a `HostState`."""
    return {
        "hosts": hosts,
        "series": series,
        "correlated": series if 1 < series <= MOST_CORRELATED else 0,
        "coefficients": coefficient_count(clock),
        "patterns": constants.PATTERNS,
        "routine": constants.ROUTINE,
        "slots": rhythm.ring_length(clock),
        "days": constants.PRECEDENT_DAYS,
        "waiting": severity.waiting_blocks(),
        "tail": constants.BRIEF // 2 * 2 - 1,
        "recent": 2 * constants.BLOCK,
        "pair": 2,
    }


@dataclass(eq=False)
class HostState(Arrays):
    """All that is remembered of each host."""

    sentinels: Sentinels = part(Sentinels)
    rhythm: Rhythm = part(Rhythm)
    normal: Normal = part(Normal)
    precedent: Precedent = part(Precedent)
    timer: AlertTimer = part(AlertTimer)
    former: Normal = part(Normal)  # the normal from before a lasting change
    former_until: np.ndarray = step_array("hosts")
    had_incident: np.ndarray = array("hosts", False, np.bool_)  # that became its new normal
    recent: np.ndarray = array("recent hosts series", np.nan, np.float64)  # the last values
    recent_end: np.ndarray = step_array("hosts")  # the last step of those
    seen: np.ndarray = array("hosts series")  # how many values it has had

    def fit_baselines(self, history: ValueBlock, rules: Rules) -> Deviations:
        """Begin to learn from consecutive steps, most of which are taken to be ordinary."""
        self.sentinels.learn(history.values)
        history = _without(history, self.sentinels.find(history.values))
        self.precedent.fit(history, rules)
        self._remember(history)
        history = _without(history, self.seen < constants.BLOCK)
        no_sizes = np.zeros(history.values.shape[2])
        return _fit_baseline(self.normal, history, rules, no_sizes, self.rhythm)

    def fit_scores(self, history: Deviations, rules: Rules, fleet: FleetView) -> None:
        """Finish what `fit_baselines` began. A change that fills the last block is normal."""
        self.normal.fit(history, fleet.weights)
        changed = np.abs(history.sizes[-constants.BLOCK :]) > constants.SERIES_ALERT
        self.timer.since[...] = history.steps[-1] + 1 - constants.BLOCK
        moved = np.all(changed, axis=0)
        self._keep_former(any_series(moved), history.steps[-1])
        self._refit(moved, rules, fleet.peers)

    def step(self, block: ValueBlock, rules: Rules, view_of_fleet: ViewOfFleet) -> Verdict:
        """Judge a block, and then learn from it. No score depends on a later step."""
        sentinels = self.sentinels.find(block.values)
        self.sentinels.learn(block.values)
        block = _without(block, sentinels)
        baseline = self.normal.baseline
        scaled = baseline.scaled(block)
        errors, expected = baseline.errors(scaled, rules)
        expected = baseline.in_data_units(expected)
        fitted = baseline.fitted
        young = block.present & ~fitted
        rhythmic = self.rhythm.explain(block.times, errors, baseline.noise, rules.clock)
        deviations = baseline.deviations(block, errors, ~(np.isnan(errors) | rhythmic))
        fleet = view_of_fleet(self, deviations)

        measured = self.normal.measure(deviations, fleet.weights)
        blame = measured.blame
        calibrated, progress, moved = self._score(block, rules, fleet, measured, blame)
        breaches = severity.NO_BREACHES
        if rules.severity:
            noise = np.where(fitted, deviations.noise * baseline.scale, np.nan)
            context = Context(noise, deviations, rhythmic, moved, progress.afterwards)
            breaches = self.precedent.advance(block, rules, fleet.peers, context)

        if moved.any():
            self._keep_former(any_series(moved), block.steps[-1])
            self.had_incident |= any_series(moved)
        self.normal.learn(scaled, rules, measured, calibrated, progress)
        self._remember(block)
        self._refit(moved, rules, fleet.peers)
        return Verdict(
            calibrated.scores,
            progress.accepted,
            blame,
            expected,
            young,
            sentinels,
            breaches,
            fleet.peers,
        )

    def rewind(self, step: int, distance: int) -> None:
        """Prepare for data that lies `distance` steps back, and will be numbered from `step`."""
        self.normal.baseline.rewind(step, distance)
        self.former.baseline.rewind(step, distance)
        self.normal.calibration.calm(np.ones(len(self.former_until), bool))
        self.timer = AlertTimer.blank(self.sizes)
        self.precedent.tail[...] = np.nan

    def _score(
        self,
        block: ValueBlock,
        rules: Rules,
        fleet: FleetView,
        measured: Measured,
        blame: np.ndarray,
    ) -> tuple[Calibrated, RunProgress, np.ndarray]:
        """Score a block, and find the (hosts, series) whose change becomes the new normal in it."""
        judged = measured.deviations.judged
        calibrated = self.normal.calibration.score(self.normal.evidence(measured))
        scores = self._against_former(block, rules, fleet, judged, calibrated.scores)
        alerts = scores > THRESHOLD
        progress = self.timer.advance(alerts, block.steps, rules.lasting)
        moved = np.zeros(judged.shape[1:], bool)
        if progress.accepted.any():
            # The series to blame are fitted again when the block ends. Until then, only a plain
            # fault of another series can raise an alert.
            totals = np.einsum("th,ths->hs", alerts & ~progress.afterwards, blame)
            moved = totals >= constants.CULPRIT_SHARE * totals.max(axis=1, keepdims=True)
            moved &= progress.accepted.any(axis=0, keepdims=True).T
            others = highest(measured.ratios * ~moved) > 1
            scores = np.where(progress.afterwards & ~others, below_alert(scores), scores)
            blame *= ~((progress.afterwards & others)[..., None] & moved)
        return calibrated._replace(scores=scores), progress, moved

    def _against_former(
        self,
        block: ValueBlock,
        rules: Rules,
        fleet: FleetView,
        judged: np.ndarray,
        scores: np.ndarray,
    ) -> np.ndarray:
        """Revise the scores of the hosts that have had a lasting change.

        A step alerts only if it fits neither normal. After an incident, it scores just below an
        alert while it does not fit the former one. A host that fits only that one returns to it.
        """
        hosts = np.flatnonzero(self.former_until > block.steps[0])
        if not len(hosts):
            return scores
        former = self.former.take(hosts, "hosts")
        block = replace(block, values=block.values[:, hosts])
        errors, _ = former.baseline.errors(former.baseline.scaled(block), rules)
        usable = judged[:, hosts] & ~np.isnan(errors)
        measured = former.measure(former.baseline.deviations(block, errors, usable), fleet.weights)
        old = former.calibration.score(former.evidence(measured))
        self.former.put(former, hosts=hosts)

        new = scores[:, hosts]
        fits_former = old.scores <= THRESHOLD
        least = np.where(self.had_incident[hosts], below_alert(ORDINARY + old.excess), 0)
        scores = scores.copy()
        scores[:, hosts] = np.where(fits_former, old.scores, np.maximum(new, least))
        returned = ((new > THRESHOLD) & fits_former).mean(axis=0) > 1 / 2
        self.former_until[hosts[returned]] = -NEVER  # It is restored after this block's learning.
        return scores

    def _keep_former(self, changed: np.ndarray, step: int) -> None:
        """Keep the normal of the hosts that have changed, unless they have an earlier one."""
        if (first := np.flatnonzero(changed & (self.former_until <= step))).size:
            self.former.put(self.normal.take(first, "hosts"), hosts=first)
        self.former_until[changed] = step + constants.FORMER_STEPS

    def _remember(self, block: ValueBlock) -> None:
        if (interrupted := self.recent_end != block.steps[0] - 1).any():
            self.recent[:, interrupted] = np.nan
        new = block.values[-len(self.recent) :]
        self.recent[: -len(new)] = self.recent[len(new) :]
        self.recent[-len(new) :] = new
        self.recent_end[...] = block.steps[-1]
        self.seen += counted(block.present)

    def _refit(self, moved: np.ndarray, rules: Rules, peers: Peers) -> None:
        """Fit the series that have moved, and the new ones that have had enough values."""
        if (returned := np.flatnonzero(self.former_until == -NEVER)).size:
            self.normal.put(self.former.take(returned, "hosts"), hosts=returned)
            self.former_until[returned] = NEVER
        fitted = self.normal.baseline.fitted
        due = moved | (~fitted & (self.seen >= constants.BLOCK))
        if not due.any():
            return
        hosts = np.flatnonzero(due.any(axis=1))
        steps = self.recent_end[0] + np.arange(1 - len(self.recent), 1)
        before_change = moved[hosts] & (steps[:, None] < self.timer.since[hosts])[..., None]
        history = ValueBlock(steps, rules.clock.local_times(steps), self.recent[:, hosts])
        history = _without(history, before_change | ~due[hosts])
        fresh = Normal.blank(self.normal.sizes | {"hosts": len(hosts)})
        deviations = _fit_baseline(fresh, history, rules, peers.size, None)
        fresh.fit(deviations, np.zeros((len(steps), constants.PATTERNS), np.float32))

        normal = self.normal.take(hosts, "hosts")
        enough = np.count_nonzero(deviations.judged, axis=0) >= constants.BRIEF
        fresh.keep_spreads(normal, moved[hosts])
        mostly_new = enough.sum(axis=1) > (fitted[hosts] & ~enough).sum(axis=1)
        normal.adopt(fresh, enough, mostly_new)
        self.normal.put(normal, hosts=hosts)
        self.normal.calibration.calm(any_series(moved))
        self.rhythm.forget(moved)


def _without(block: ValueBlock, cells: np.ndarray) -> ValueBlock:
    """Return a block in which a mask of cells, or of series, is absent."""
    return replace(block, values=np.where(cells, np.nan, block.values)) if cells.any() else block


def _fit_baseline(
    normal: Normal,
    history: ValueBlock,
    rules: Rules,
    metric_sizes: np.ndarray,
    rhythms: Rhythm | None,
) -> Deviations:
    """Fit the baselines in rounds that shed rhythms and faults, and return the deviations."""
    baseline = normal.baseline
    baseline.set_units(history.values, rules, metric_sizes)
    scaled = baseline.scaled(history)
    errors = baseline.regress(scaled, rules)
    usable = ~np.isnan(errors)
    if rhythms is not None:
        usable &= ~rhythms.explain(history.times, errors, baseline.noise, rules.clock)
    errors = baseline.fit(scaled, rules, usable, errors)
    return baseline.deviations(history, errors, usable)
