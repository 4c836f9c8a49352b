"""The residual: what the fleet's patterns don't explain. It shows a host that leaves its peers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mach_spark.monitor.detector import constants, robust
from mach_spark.monitor.detector.arrays import array
from mach_spark.monitor.detector.block import Deviations
from mach_spark.monitor.detector.terms.base import Measurement, Term


@dataclass(eq=False)
class Residual(Term):
    """A deviation less its series' share in the fleet's patterns. It has no memory."""

    loadings: np.ndarray = array("patterns hosts series")

    @property
    def weight(self) -> float:
        return 1.0

    def measure(self, deviations: Deviations, fleet: np.ndarray) -> Measurement:
        residuals = robust.mixed(fleet, self.loadings)
        np.subtract(deviations.sizes, residuals, out=residuals)

        def learn(weights: np.ndarray) -> None:
            # A step of least squares, for which the patterns are uncorrelated over time.
            errors = residuals.clip(-constants.OUTLIER, constants.OUTLIER)
            errors *= weights
            energies = robust.mixed(np.square(fleet).T, weights)
            self.loadings += robust.mixed(fleet.T, errors) / (self.count + energies + 1)

        return Measurement(
            residuals * deviations.noise,
            deviations.judged,
            deviations.floor,
            deviations.doubt,
            learn,
        )

    def keep_parameters(self, learnt: Term) -> None:
        assert isinstance(learnt, Residual)
        self.loadings = learnt.loadings
