"""The innovation: the error of a short forecast. It shows spikes, jumps and new noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mach_spark.monitor.detector import constants
from mach_spark.monitor.detector.arrays import array, step_array
from mach_spark.monitor.detector.block import Deviations
from mach_spark.monitor.detector.terms.base import Measurement, Term
from mach_spark.tensor.kernels.gaps import mark_fresh
from mach_spark.tensor.kernels.innovations import (
    add_predictor_products,
    forecast_errors,
    solve_ridge,
)
from mach_spark.tensor.kernels.series import by_step, flat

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
        errors = by_step(deviations.errors)
        judged = by_step(deviations.judged)
        rate = constants.QUICK_RATE
        start = np.array([self.last, self.average])
        predictors = start.copy()
        values = np.empty(deviations.errors.shape, np.float32)
        coefficients = np.empty((2, self.last.size), np.float32)
        solve_ridge(self.gram.reshape(4, -1), by_step(self.moments), _RIDGE, coefficients)
        forecast_errors(errors, judged, rate, coefficients, by_step(predictors), by_step(values))
        self.last, self.average = predictors

        def learn(weights: np.ndarray) -> None:
            sums = np.zeros((5, *self.last.shape), np.float32)
            add_predictor_products(
                errors, judged, rate, by_step(weights), by_step(start.copy()), by_step(sums)
            )
            kept = np.float32(max(0, 1 - len(weights) / constants.HORIZON))
            self.gram = kept * self.gram + np.array([sums[:2], sums[1:3]])
            self.moments = kept * self.moments + sums[3:]

        no_doubt = np.ones(self.last.shape, np.float32)
        return Measurement(values, self._fresh(deviations), deviations.floor, no_doubt, learn)

    def keep_parameters(self, learnt: Term) -> None:
        assert isinstance(learnt, Innovation)
        self.gram = learnt.gram
        self.moments = learnt.moments

    def _fresh(self, deviations: Deviations) -> np.ndarray:
        """Return the judged cells whose predictors no long gap has left stale."""
        fresh = np.empty(deviations.judged.shape, bool)
        mark_fresh(
            by_step(deviations.judged),
            deviations.steps,
            constants.BRIEF,
            flat(self.heard),
            flat(self.resumed),
            by_step(fresh),
        )
        return fresh
