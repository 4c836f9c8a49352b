"""The path by which one series alone raises an alert, however many its host has."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mach_spark.monitor.detector import constants, robust
from mach_spark.monitor.detector.arrays import Arrays, array
from mach_spark.monitor.detector.block import Deviations
from mach_spark.tensor.kernels.cells import divide_by_limits
from mach_spark.tensor.kernels.ranking import merge_extremes
from mach_spark.tensor.kernels.series import by_step, flat


@dataclass(eq=False)
class SingleSeries(Arrays):
    """The usual size of each series' residual, and its largest bursts in either direction."""

    count: np.ndarray = array("hosts series")
    variance: np.ndarray = array("hosts series")
    peaks: np.ndarray = array("routine pair hosts series")  # descending: rises, and falls

    def ratios(self, residuals: np.ndarray, deviations: Deviations) -> np.ndarray:
        """Return each judged residual over the size at which it alerts, and 0 for the others.

        That size is `SERIES_ALERT` deviations, or more for a series that routinely has bursts.
        """
        ratios = np.empty(residuals.shape, np.float32)
        divide_by_limits(
            by_step(residuals),
            by_step(deviations.judged),
            self.variance.ravel(),
            deviations.doubt.ravel(),
            deviations.floor.ravel(),
            constants.SERIES_ALERT,
            constants.OUTLIER,
            float(constants.BURST_MARGIN),
            by_step(self.peaks[-1].copy()),
            by_step(ratios),
        )
        return ratios

    def learn(self, residuals: np.ndarray, weights: np.ndarray, counted: np.ndarray) -> None:
        """Take in residuals that are 0 where absent. Only the `counted` hosts' bursts count."""
        sums = robust.moments(residuals, weights)
        total = np.maximum(self.count + sums.weight, 1)
        self.variance += (sums.squares - sums.weight * self.variance) / total
        self.count = np.minimum(total, constants.HORIZON)

        self.peaks *= 1 - constants.BLOCK / constants.HORIZON
        peaks = flat(self.peaks).reshape(len(self.peaks), -1)
        chosen = counted.repeat(residuals.shape[2]).view(np.uint8)
        work = np.empty(peaks.shape[1], np.float32)
        merge_extremes(by_step(residuals), chosen, constants.BLOCK, work, peaks)
