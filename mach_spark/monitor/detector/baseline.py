"""What is expected of each series from its own past: a level, a trend and a daily profile.

    expected(t) = level + slope t + sum over k of a_k cos(k w t) + b_k sin(k w t)

where w is one turn a day. A Kalman filter follows the coefficients (Harvey's structural time
series model). Its gains depend only on a series' age, so they come from one table.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mach_spark.monitor.detector import constants, robust
from mach_spark.monitor.detector.arrays import NEVER, Arrays, array, step_array
from mach_spark.monitor.detector.block import Deviations, Rules, ValueBlock, counted, masked
from mach_spark.monitor.detector.clock import Clock
from mach_spark.tensor.kernels.cells import compress, rescale
from mach_spark.tensor.kernels.following import follow_baselines, follow_covariance
from mach_spark.tensor.kernels.series import by_step, flat
from mach_spark.tensor.time_grid import DAY

LEVEL = 0
SLOPE = 1
_PROFILE = 2  # the place of the first coefficient of the daily profile
_FARTHEST = 1e15  # scales, so that single precision holds the square of any error
_UNKNOWN_VARIANCE = 1e4  # of a level at the start


def coefficient_count(clock: Clock) -> int:
    """Return how many coefficients a baseline has. A day of few steps gets no profile."""
    if clock.steps_per_day > 2 * constants.HARMONICS:
        return _PROFILE + 2 * constants.HARMONICS
    return _PROFILE


@functools.cache
def gain_table(
    coefficients: int, steps_per_day: float, drift: float, outlier: float, ages: int
) -> np.ndarray:
    """Return the Kalman gains at each age, for noise of variance 1 and a level that drifts.

    At the start, each wave may be as large as an outlier, and the trend may add up to one.
    """
    transition = np.eye(coefficients)
    transition[LEVEL, SLOPE] = 1
    observed = np.zeros(coefficients)
    observed[LEVEL] = 1
    for harmonic, place in enumerate(range(_PROFILE, coefficients, 2), 1):
        turn = np.exp(2j * np.pi * harmonic / steps_per_day)
        rotation = [[turn.real, turn.imag], [-turn.imag, turn.real]]
        transition[place : place + 2, place : place + 2] = rotation
        observed[place] = 1
    covariance = np.eye(coefficients) * outlier**2
    covariance[LEVEL, LEVEL] = _UNKNOWN_VARIANCE
    covariance[SLOPE, SLOPE] /= ages**2
    growth = np.zeros(coefficients)
    growth[LEVEL] = drift**2
    gains = np.empty((ages, coefficients))
    follow_covariance(transition, observed, growth, covariance, np.empty_like(covariance), gains)
    return gains


class ScaledBlock(NamedTuple):
    """A block as the filter takes it."""

    steps: np.ndarray
    phases: np.ndarray  # (steps, coefficients of the profile): each harmonic's cosine and sine
    values: np.ndarray  # less the centre, in units of the scale


@dataclass(eq=False)
class Baseline(Arrays):
    """The baseline of each series. All but `centre` is in units of `scale`."""

    centre: np.ndarray = array("hosts series", np.nan, np.float64)  # NaN until it is fitted
    scale: np.ndarray = array("hosts series", 1, np.float64)
    coefficients: np.ndarray = array("coefficients hosts series", 0, np.float64)
    first_level: np.ndarray = array("hosts series")  # at the age of 0
    age: np.ndarray = array("hosts series")  # the weight of the steps since its first value
    step: np.ndarray = step_array("hosts series")  # that the level belongs to
    count: np.ndarray = array("hosts series")  # the weight of the values behind `variance`
    variance: np.ndarray = array("hosts series")
    roughness: np.ndarray = array("hosts series")  # half the mean square of an error's change
    floor: np.ndarray = array("hosts series", 1)  # the least noise

    @property
    def fitted(self) -> np.ndarray:
        """Which series have a baseline."""
        return ~np.isnan(self.centre)

    @property
    def noise(self) -> np.ndarray:
        """The usual size of an error."""
        return np.sqrt(self.variance + np.square(self.floor))

    @property
    def doubt(self) -> np.ndarray:
        """The factor by which variances about the baseline may be too small, for want of values.

        Errors with the autocorrelation r count as (1 - r) / (1 + r) values each. So a series that
        wanders is given room until it has shown how far.
        """
        rough = np.minimum(self.roughness, self.variance)
        independent = self.count * rough / np.maximum(2 * self.variance - rough, 1e-30)
        independent = np.maximum(independent, self.count / constants.WANDERING)
        return 1 + constants.CAUTION / (1 + independent)

    def set_units(self, values: np.ndarray, rules: Rules, metric_sizes: np.ndarray) -> None:
        """Choose the centre and the scale from a history.

        The scale is the range of most values, or else that of all. A constant has its level as
        its scale, and zeros have the size of their metric in the fleet.
        """
        least, low, self.centre, high, most = robust.quantiles(values, 0, 0.05, 0.5, 0.95, 1)
        rounding = 1e-12 * np.abs(self.centre)
        self.scale = np.ones_like(self.centre)
        for candidate in (metric_sizes, np.abs(self.centre), most - least, high - low):
            self.scale = np.where(candidate > rounding, candidate, self.scale)
        floor = np.maximum(constants.LEAST_NOISE, rules.least_noise / self.scale)
        self.floor = floor.astype(np.float32)

    def regress(self, history: ScaledBlock, rules: Rules) -> np.ndarray:
        """Make a first fit to a history, by reweighted least squares, and return its errors.

        A young filter would take a fault for a part of the profile. Series with less than a day of
        values, and all without a clock, are only centred.
        """
        _, phases, values = history
        errors = values
        present = ~np.isnan(values)
        self.age = counted(present)
        whole_day = self.age >= rules.clock.steps_per_day
        if len(self._profile) and whole_day.any():
            line = np.linspace(-1, 1, len(values))
            design = np.array([np.ones(len(line)), line, *phases.T], np.float32).T
            known = masked(values, present)
            for _ in range(2):
                weights = robust.without_incidents(errors, present)
                found = _least_squares(design, known, weights) * whole_day
                errors = robust.mixed(design, found.astype(np.float32))
                np.subtract(values, errors, out=errors)
            self._profile[...] = found[_PROFILE:]
        self.variance = np.nan_to_num(robust.typical_variance(errors))
        return errors

    def fit(
        self, history: ScaledBlock, rules: Rules, usable: np.ndarray, errors: np.ndarray
    ) -> np.ndarray:
        """Follow the `usable` cells of a history from its start, and return all the errors.

        Each of two rounds refines the fit before it, the first of which has left `errors`. A round
        sheds the faults among those, clips errors by their noise, and starts from that fit's daily
        profile if it saw a day.
        """
        weights = robust.without_incidents(errors, usable)
        for _ in range(2):
            self._start(history, rules)
            errors = self._follow(history, rules, weights, self.noise)
            np.subtract(history.values, errors, out=errors)
            weights = robust.without_incidents(errors, usable)
            sums = robust.moments(masked(errors, usable), weights)
            self.count = np.minimum(sums.weight, constants.HORIZON)
            self.variance = sums.squares / np.maximum(sums.weight, 1)
            self.roughness = sums.changes / 2 / np.maximum(sums.weight, 1)
        return errors

    def scaled(self, block: ValueBlock) -> ScaledBlock:
        """Return a block in the units of this baseline."""
        values = np.empty(block.values.shape, np.float32)
        rescale(
            by_step(block.values),
            self.centre.ravel(),
            self.scale.ravel(),
            _FARTHEST,
            by_step(values),
        )
        speeds = np.arange(1, len(self._profile) // 2 + 1) * (2j * np.pi / DAY)
        turns = np.exp((block.times % DAY)[:, None] * speeds)
        return ScaledBlock(block.steps, turns.view(np.float64), values)

    def errors(self, block: ScaledBlock, rules: Rules) -> tuple[np.ndarray, np.ndarray]:
        """Return each value less what the steps before it suggest, and that expectation.

        Both are in units of the scale. Outliers do not count, and nothing is remembered.
        """
        trial = replace(
            self, coefficients=self.coefficients.copy(), age=self.age.copy(), step=self.step.copy()
        )
        weights = np.ones(block.values.shape, np.float32)
        expected = trial._follow(block, rules, weights, self.noise, constants.OUTLIER)
        return block.values - expected, expected

    def deviations(self, block: ValueBlock, errors: np.ndarray, judged: np.ndarray) -> Deviations:
        """Return the errors in units of their usual size, as they are up to the knee.

        Beyond it they count by their logarithm.
        """
        noise = self.noise
        sizes = np.empty(errors.shape, np.float32)
        compressed = np.empty_like(sizes)
        outputs = by_step(sizes), by_step(compressed)
        compress(by_step(errors), by_step(judged), noise.ravel(), constants.KNEE, *outputs)
        return Deviations(
            block.steps, block.times, judged, sizes, compressed, noise, self.floor, self.doubt
        )

    def learn(
        self, block: ScaledBlock, rules: Rules, deviations: Deviations, weights: np.ndarray
    ) -> None:
        """Take in a block, given its deviations and the weight of each cell.

        In a series' first day every value but an outlier counts in full, since a profile that is
        left alone then goes astray.
        """
        sizes = deviations.sizes
        followed = weights
        if self.age.min() < rules.clock.steps_per_day:
            young = (self.age < rules.clock.steps_per_day) & (np.abs(sizes) < constants.OUTLIER)
            followed = np.maximum(weights, young)
        self._follow(block, rules, followed, deviations.noise)
        sums = robust.moments(deviations.errors, weights)
        self.count = np.minimum(self.count + sums.weight, constants.HORIZON)
        total = np.maximum(self.count, 1)
        self.variance += (sums.squares - sums.weight * self.variance) / total
        self.roughness += (sums.changes / 2 - sums.weight * self.roughness) / total

    def rewind(self, step: int, distance: int) -> None:
        """Prepare for data that lies `distance` steps back, and will be numbered from `step`.

        A level that has clearly moved since the series began goes back along a straight line.
        """
        share = np.minimum(1, distance / np.maximum(self.age, 1))
        change = self.first_level - self.coefficients[LEVEL]
        self.coefficients[LEVEL] += np.where(np.abs(change) > self.noise, share * change, 0)
        self.step[...] = step - 1

    def in_data_units(self, scaled: np.ndarray) -> np.ndarray:
        """Convert expected values."""
        values = scaled * self.scale
        values += self.centre
        return values

    @property
    def _profile(self) -> np.ndarray:
        return self.coefficients[_PROFILE:]

    def _start(self, history: ScaledBlock, rules: Rules) -> None:
        """Set the filter to the start of a history."""
        self._profile[:, self.age < rules.clock.steps_per_day] = 0
        profile = np.tensordot(history.phases[: constants.BLOCK], self._profile, 1)
        first_level = robust.quantiles(history.values[: constants.BLOCK] - profile, 0.5)[0]
        self.first_level = np.nan_to_num(first_level).astype(np.float32)
        self.coefficients[LEVEL] = self.first_level
        self.coefficients[SLOPE] = 0
        self.age[...] = 0
        self.step[...] = history.steps[0] - 1

    def _follow(
        self,
        block: ScaledBlock,
        rules: Rules,
        weights: np.ndarray,
        noise: np.ndarray,
        ignore_beyond: float = np.inf,
    ) -> np.ndarray:
        """Run the filter through a block, and return what it expected at each step."""
        values = block.values
        if (self.step != block.steps[0] - 1).any():
            skipped = np.where(self.step == NEVER, 0, block.steps[0] - 1 - self.step)
            self.coefficients[LEVEL] += skipped * self.coefficients[SLOPE]
        self.step[...] = block.steps[-1]
        count = len(self.coefficients)
        gains = gain_table(
            count, rules.clock.steps_per_day, constants.DRIFT, constants.OUTLIER, constants.HORIZON
        )
        expected = np.empty(values.shape, np.float32)
        follow_baselines(
            by_step(values),
            by_step(weights),
            block.phases,
            gains.view(np.complex128),
            noise.ravel(),
            constants.OUTLIER,
            ignore_beyond,
            by_step(self.coefficients),
            flat(self.age),
            np.empty(noise.size),
            np.empty(noise.size, np.uint32),
            np.empty(noise.size, np.complex128),
            by_step(expected),
        )
        return expected


def _least_squares(design: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return (columns, hosts, series): each series' weighted regression on (steps, columns)."""
    columns = design.shape[1]
    products = (design.T[:, None] * design.T).reshape(-1, len(design))
    gram = (products @ by_step(weights)).T.reshape(-1, columns, columns)
    gram = gram + np.eye(columns) / constants.OUTLIER**2
    moments = design.T @ by_step(weights * values)
    found = np.linalg.solve(gram, moments.T[..., None])
    return found[..., 0].T.reshape(columns, *values.shape[1:])
