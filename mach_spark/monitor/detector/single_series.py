"""The path by which one series alone raises an alert, however many its host has."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mach_spark.monitor.detector import constants, robust
from mach_spark.monitor.detector.arrays import Arrays, array
from mach_spark.monitor.detector.block import Deviations
from mach_spark.tensor.kernels.cells import divide_by_side
from mach_spark.tensor.kernels.series import by_step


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
        noise = np.sqrt(self.variance * deviations.doubt + np.square(deviations.floor))
        bursts = np.maximum(self.peaks[-1] - constants.OUTLIER * noise, 0)
        rise, fall = constants.SERIES_ALERT * noise + constants.BURST_MARGIN * bursts
        ratios = np.empty(residuals.shape, np.float32)
        judged = by_step(deviations.judged)
        divide_by_side(by_step(residuals), judged, rise.ravel(), fall.ravel(), by_step(ratios))
        return ratios

    def learn(self, residuals: np.ndarray, weights: np.ndarray, counted: np.ndarray) -> None:
        """Take in residuals that are 0 where absent. Only the `counted` hosts' bursts count."""
        sums = robust.moments(residuals, weights)
        total = np.maximum(self.count + sums.weight, 1)
        self.variance += (sums.squares - sums.weight * self.variance) / total
        self.count = np.minimum(total, constants.HORIZON)

        rises = robust.by_blocks(residuals, constants.BLOCK, np.maximum)
        falls = -robust.by_blocks(residuals, constants.BLOCK, np.minimum)
        self.peaks *= 1 - constants.BLOCK / constants.HORIZON
        peaks = np.array([rises, falls]).swapaxes(0, 1) * counted[:, None]
        self.peaks = robust.with_largest(self.peaks, peaks)
