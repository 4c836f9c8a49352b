"""From the evidence against a host to its score, by what is usual for that host."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mach_spark.monitor.detector import constants, robust
from mach_spark.monitor.detector.arrays import NEVER, Arrays, array
from mach_spark.monitor.detector.terms.base import noise_evidence
from mach_spark.tensor.kernels.following import moving_average, smooth
from mach_spark.tensor.kernels.sums import merge_capped

ORDINARY = 1.0  # the score of ordinary data
THRESHOLD = 2.0  # the score above which a step alerts, unless the user sets another

# The two kinds of evidence that are calibrated: all terms smoothed, and the residual as it is.
_SMOOTHED = 0
_PRESENT = 1
_ONE_DEVIATION_UP = 0.8413  # the quantile, for normal noise
_SQUEEZED_FROM = 0.8  # of the way to an alert. Any value below 1 would keep the order.


def below_alert(scores: np.ndarray) -> np.ndarray:
    """Return scores in the same order, but all below the threshold."""
    excess = scores - ORDINARY
    squeezed = 1 - (1 - _SQUEEZED_FROM) * _SQUEEZED_FROM / np.clip(excess, _SQUEEZED_FROM, 1e4)
    return np.where(excess > _SQUEEZED_FROM, ORDINARY + squeezed, scores)


def single_series_scores(ratios: np.ndarray) -> np.ndarray:
    """Return the scores of series that are `ratios` times as far out as an alert needs.

    They rise slowly, so that one odd series ranks below broad evidence.
    """
    scores = THRESHOLD + np.log(np.maximum(ratios, 1)) / constants.ALERT
    return np.where(ratios > 1, np.maximum(scores, np.nextafter(np.float32(THRESHOLD), 3)), 0)


def _zero_for_nan(values: np.ndarray) -> np.ndarray:
    """Replace NaN in place. `np.nan_to_num` takes ten times as long on a small array."""
    values[np.isnan(values)] = 0
    return values


class Evidence(NamedTuple):
    """Against each host at each step, as (steps, hosts). It is NaN where nothing is judged."""

    total: np.ndarray  # the weighted mean over terms and series
    present: np.ndarray  # that of the residual alone
    single: np.ndarray  # the largest ratio of a series to the size at which it alerts
    series: np.ndarray  # (hosts,): how many are judged


class Calibrated(NamedTuple):
    """The scores of a block, and what learning from it needs."""

    scores: np.ndarray
    kinds: np.ndarray  # (2, steps, hosts): the smoothed evidence and the present one
    spreads: np.ndarray  # (2, hosts): their usual spreads
    excess: np.ndarray  # of the smoothed evidence: 0 is usual, and 1 an alert


@dataclass(eq=False)
class Calibration(Arrays):
    """The usual evidence against each host, and its moving averages.

    Evidence has a long tail, so it is learnt from only up to one spread above its usual value.
    """

    count: np.ndarray = array("hosts")  # the weight of the steps behind `usual` and `variance`
    usual: np.ndarray = array("pair hosts")
    variance: np.ndarray = array("pair hosts")
    peaks: np.ndarray = array("routine hosts")  # the largest excesses, descending
    typical: np.ndarray = array("hosts")  # the slow average's median in the history
    quick: np.ndarray = array("hosts")
    slow: np.ndarray = array("hosts")
    faulty: np.ndarray = array("hosts", False, np.bool_)  # whether the averages hold a plain fault
    echoing: np.ndarray = array("hosts", False, np.bool_)  # whether that fault is over

    def fit(self, evidence: Evidence) -> None:
        """Learn from a history."""
        heard = ~np.isnan(evidence.total)
        slow = moving_average(evidence.total, heard, constants.SLOW_RATE, self.slow)[1:]
        self.typical = np.nan_to_num(robust.quantiles(np.where(heard, slow, np.nan), 0.5)[0])
        kinds = np.where(heard, self._kinds(evidence), np.nan).swapaxes(0, 1)
        [high] = robust.quantiles(kinds, _ONE_DEVIATION_UP)
        kinds = np.nan_to_num(np.minimum(kinds, high))
        count = np.maximum(heard.sum(axis=0), 1).astype(np.float32)
        self.usual = kinds.sum(axis=0) / count
        self.variance = (np.square(kinds - self.usual) * heard[:, None]).sum(axis=0) / count
        self.count = np.minimum(count, constants.HORIZON)
        self.calm(np.ones(len(count), bool))

    def score(self, evidence: Evidence) -> Calibrated:
        """Score a block, and move the averages on to its end."""
        kinds = self._kinds(evidence)
        spreads = self._spreads(evidence.series)
        deviations = _zero_for_nan((kinds - self.usual[:, None]) / spreads[:, None])
        excess = deviations[_SMOOTHED] / constants.ALERT
        scores = np.maximum(ORDINARY + excess, 0)
        if (excess > _SQUEEZED_FROM).any():
            scores = np.where(excess > self._bar(), scores, below_alert(scores))

        residual = np.maximum(evidence.single, deviations[_PRESENT] / constants.ALERT)
        if (residual > 1).any() or self.faulty.any():
            scores = np.maximum(scores, single_series_scores(evidence.single))
            scores = np.where(self._echoes(residual, excess), below_alert(scores), scores)
        scores[np.isnan(evidence.total)] = ORDINARY
        return Calibrated(scores, kinds, spreads, excess)

    def learn(self, block: Calibrated, weights: np.ndarray, counted: np.ndarray) -> None:
        """Take in a block, with (steps, hosts) weights. Only the `counted` hosts' peaks count."""
        usual = self.count, self.usual, self.variance
        sums = np.empty((2, len(self.count)), np.float32)
        merge_capped(block.kinds, weights, block.spreads, *usual, sums)
        np.minimum(self.count, constants.HORIZON, out=self.count)
        self.peaks *= 1 - constants.BLOCK / constants.HORIZON
        self.peaks = robust.with_largest(self.peaks, block.excess.max(0, keepdims=True) * counted)

    def calm(self, hosts: np.ndarray) -> None:
        """Clear the averages of a mask of hosts."""
        self.quick[hosts] = self.typical[hosts]
        self.slow[hosts] = self.typical[hosts]
        self.faulty[hosts] = False
        self.echoing[hosts] = False

    def _bar(self) -> np.ndarray:
        """Return the excess above which each host alerts: more than it routinely reaches."""
        return np.maximum(1, constants.HOST_MARGIN * self.peaks[-1])

    def _echoes(self, residual: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """Return the steps at which a plain fault is over, though the averages still hold it.

        A fault is plain if the residual alone would alert, which is above 1. It is over once that
        is half as large, and forgotten once the smoothed evidence is no longer suspect.
        """
        steps = np.arange(len(residual))
        plain = robust.latest(residual > 1, steps, np.where(self.faulty, -2, NEVER))
        over = robust.latest(residual < 1 / 2, steps, np.where(self.echoing, -1, NEVER))
        forgotten = robust.latest((excess < constants.SUSPECT) & (residual <= 1), steps, NEVER)
        faulty = plain > forgotten
        echoes = faulty & (over > plain)
        self.faulty = faulty[-1]
        self.echoing = echoes[-1]
        return echoes

    def _kinds(self, evidence: Evidence) -> np.ndarray:
        kinds = np.array([evidence.total, evidence.present], np.float32)
        rates = constants.QUICK_RATE, constants.SLOW_RATE, float(constants.MEMORY_WEIGHT)
        smooth(*rates, self.typical, self.quick, self.slow, kinds[_SMOOTHED])
        return kinds

    def _spreads(self, series: np.ndarray) -> np.ndarray:
        """Return the usual spreads: at least those of pure noise, and wider for a short past."""
        rate = constants.QUICK_RATE
        noise = noise_evidence(constants.DEGREES)[1] / np.sqrt(np.maximum(series, 1))
        least = np.array([math.sqrt(rate / (2 - rate)) * noise, noise])
        caution = np.sqrt(1 + constants.CAUTION / np.maximum(self.count, 1))
        return (np.maximum(np.sqrt(self.variance), least) * caution).astype(np.float32)
