"""The innovation: the error of a short forecast. It shows spikes, jumps and new noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mach_spark.monitor.detector import constants
from mach_spark.monitor.detector.arrays import array, step_array
from mach_spark.monitor.detector.block import Deviations
from mach_spark.monitor.detector.terms.base import Measurement, Term
from mach_spark.tensor.kernels.following import moving_average
from mach_spark.tensor.kernels.gaps import carry_forward

_RIDGE = 1e-3  # of the predictors' energy


@dataclass(eq=False)
class Innovation(Term):
    """A deviation less its regression on two predictors: the last one, and their moving average."""

    last: np.ndarray = array("hosts series")
    average: np.ndarray = array("hosts series")
    heard: np.ndarray = step_array("hosts series")  # the last step with a value
    resumed: np.ndarray = step_array("hosts series")  # the last step that ended a long gap
    gram: np.ndarray = array("pair pair hosts series")  # the predictors' products
    moments: np.ndarray = array("pair hosts series")  # their products with the deviation

    @property
    def weight(self) -> float:
        return constants.INNOVATION_WEIGHT

    def measure(self, deviations: Deviations, fleet: np.ndarray) -> Measurement:
        errors = deviations.sizes * deviations.noise
        predictors, valid = self._predictors(
            np.where(deviations.judged, errors, np.nan), deviations.steps
        )
        first, second = self._coefficients()
        values = errors - first * predictors[0] - second * predictors[1]

        def learn(weights: np.ndarray) -> None:
            kept = np.float32(max(0, 1 - len(weights) / constants.HORIZON))
            self.gram *= kept
            self.moments *= kept
            weighted = predictors * weights
            self.moments += np.einsum("pths,ths->phs", weighted, errors)
            self.gram += np.einsum("pths,qths->pqhs", weighted, predictors)

        return Measurement(values, valid, deviations.floor, 1.0, learn)

    def keep_parameters(self, learnt: Term) -> None:
        assert isinstance(learnt, Innovation)
        self.gram = learnt.gram
        self.moments = learnt.moments

    def _predictors(self, errors: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the predictors before each step, and where no long gap has left them stale."""
        averages = moving_average(errors, constants.QUICK_RATE, self.average)
        lasts = np.concatenate([self.last[None], errors])
        fresh = np.empty(errors.shape, np.uint8)
        carry_forward(
            lasts.reshape(len(lasts), -1),
            steps,
            constants.BRIEF,
            self.heard.reshape(-1),
            self.resumed.reshape(-1),
            fresh.reshape(len(fresh), -1),
        )
        self.last = lasts[-1].copy()
        self.average = averages[-1].copy()
        return np.array([lasts[:-1], averages[:-1]]), fresh.view(bool)

    def _coefficients(self) -> np.ndarray:
        """Solve each series' 2 x 2 ridge regression, by Cramer's rule."""
        gram = self.gram.astype(np.float64)
        ridge = _RIDGE * (gram[0, 0] + gram[1, 1]) + 1e-30
        first = gram[0, 0] + ridge
        second = gram[1, 1] + ridge
        numerators = [
            second * self.moments[0] - gram[0, 1] * self.moments[1],
            first * self.moments[1] - gram[0, 1] * self.moments[0],
        ]
        return (numerators / (first * second - np.square(gram[0, 1]))).astype(np.float32)
