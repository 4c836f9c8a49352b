"""What is normal for some hosts, and the scores that follow from it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mach_spark.monitor.detector import constants, robust
from mach_spark.monitor.detector.arrays import Arrays, part
from mach_spark.monitor.detector.baseline import Baseline, ScaledBlock
from mach_spark.monitor.detector.block import Deviations, Rules, any_series, highest, masked
from mach_spark.monitor.detector.calibration import THRESHOLD, Calibrated, Calibration, Evidence
from mach_spark.monitor.detector.lasting import RunProgress
from mach_spark.monitor.detector.single_series import SingleSeries
from mach_spark.monitor.detector.terms import Terms
from mach_spark.monitor.detector.terms.base import Measurement, Standardized


@dataclass(frozen=True)
class Measured:
    """Every term's view of a block."""

    deviations: Deviations
    terms: list[Measurement]
    standardized: list[Standardized]  # for each term
    ratios: np.ndarray  # of each cell's residual to the size at which it alerts

    @property
    def residuals(self) -> np.ndarray:
        """The first term's values, and 0 where nothing is judged."""
        return masked(self.terms[0].values, self.deviations.judged)

    @property
    def blame(self) -> np.ndarray:
        """How much each cell is to blame for its host's score."""
        squares = np.square(self.standardized[0].values)
        for values, _ in self.standardized[1:]:
            squares += np.square(values)
        squares /= constants.ALERT**2
        return np.log1p(squares, out=squares)


@dataclass(eq=False)
class Normal(Arrays):
    """All that scores are computed from."""

    baseline: Baseline = part(Baseline)
    terms: Terms = part(Terms)
    single: SingleSeries = part(SingleSeries)
    calibration: Calibration = part(Calibration)

    def fit(self, history: Deviations, fleet: np.ndarray) -> None:
        """Learn all but the baseline, from the deviations of a history."""
        weights = robust.without_incidents(history.sizes, history.judged)
        fitted = [term.fit(history, fleet, weights) for term in self.terms]
        measurements = [measurement for measurement, _ in fitted]
        standardized = [values for _, values in fitted]
        measured = Measured(history, measurements, standardized, np.zeros_like(history.sizes))
        residuals = measured.residuals
        everyone = np.ones(residuals.shape[1], bool)
        self.single.learn(residuals, robust.without_incidents(residuals, history.judged), everyone)
        self.calibration.fit(self.evidence(measured))

    def keep_spreads(self, earlier: Normal, series: np.ndarray) -> None:
        """Let a mask of series, which were fitted to a few values, vary as much as they used to."""
        gain = np.where(series, earlier.baseline.scale / self.baseline.scale, 0).astype(np.float32)
        pairs: list[tuple[Any, Any]] = list(zip(self.terms, earlier.terms, strict=True))
        for new, old in [*pairs, (self.baseline, earlier.baseline), (self.single, earlier.single)]:
            new.variance = np.maximum(new.variance, old.variance * np.square(gain))
        self.single.peaks = np.maximum(self.single.peaks, earlier.single.peaks * gain)

    def measure(self, deviations: Deviations, fleet: np.ndarray) -> Measured:
        """Compute the terms for a block, and move their averages on."""
        measurements = [term.measure(deviations, fleet) for term in self.terms]
        pairs = zip(self.terms, measurements, strict=True)
        standardized = [term.standardized(values) for term, values in pairs]
        ratios = self.single.ratios(measurements[0].values, deviations)
        return Measured(deviations, measurements, standardized, ratios)

    def evidence(self, measured: Measured) -> Evidence:
        """Sum up the judged cells for each host and step."""
        series = self.baseline.fitted.sum(axis=1)
        heard = any_series(measured.deviations.judged)
        divisor = np.where(heard, np.maximum(series, 1), np.nan).astype(np.float32)
        means = [
            term.evidence(measurement, values) / divisor
            for term, measurement, values in zip(
                self.terms, measured.terms, measured.standardized, strict=True
            )
        ]
        weights = [term.weight for term in self.terms]
        total = robust.mixed(np.array(weights, np.float32) / sum(weights), np.array(means))
        return Evidence(total, means[0], highest(measured.ratios), series)

    def learn(
        self,
        block: ScaledBlock,
        rules: Rules,
        measured: Measured,
        calibrated: Calibrated,
        progress: RunProgress,
    ) -> None:
        """Take in a block that has been scored.

        Steps on the way to an alert have little weight, and alerts that go on and on have none.
        """
        judged = measured.deviations.judged
        alerts = calibrated.scores > THRESHOLD
        suspect = alerts | (calibrated.excess > constants.SUSPECT)
        step_weights = any_series(judged).astype(np.float32)
        if suspect.any():
            step_weights *= np.where(suspect, self.calibration.count / constants.HORIZON, 1)
            step_weights[alerts & (progress.age > constants.BLOCK // 2)] = 0
        weights = masked(step_weights.repeat(judged.shape[2]).reshape(judged.shape), judged)
        counted = ~progress.continued  # One fault has one peak.
        self.calibration.learn(calibrated, step_weights, counted)
        self.single.learn(measured.residuals, weights, counted)
        for term, measurement, values in zip(
            self.terms, measured.terms, measured.standardized, strict=True
        ):
            term.learn(measurement, values, weights)
        self.baseline.learn(block, rules, measured.deviations, weights)
