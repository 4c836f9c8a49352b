"""The level: the average of the recent deviations. It shows a shift that is small but lasts."""

from dataclasses import dataclass

import numpy as np

from mach_spark.monitor.detector import constants
from mach_spark.monitor.detector.arrays import array
from mach_spark.monitor.detector.block import Deviations
from mach_spark.monitor.detector.terms.base import Measurement, Term
from mach_spark.tensor.kernels.following import moving_average


@dataclass(eq=False)
class Level(Term):
    """A slow moving average of the deviations."""

    average: np.ndarray = array("hosts series")

    @property
    def weight(self) -> float:
        return constants.LEVEL_WEIGHT

    def measure(self, deviations: Deviations, fleet: np.ndarray) -> Measurement:
        rate = constants.SLOW_RATE
        averages = moving_average(deviations.errors, deviations.judged, rate, self.average)
        self.average = averages[-1].copy()
        return Measurement(averages[1:], deviations.judged, deviations.floor, deviations.doubt)
