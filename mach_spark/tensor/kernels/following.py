"""Filters that follow many series through time. Arrays are (steps, series), NaN where absent."""

import numpy as np

from mach_spark.tensor.kernels._jit.declarations import Out
from mach_spark.tensor.kernels._jit.loader import kernel


@kernel
def follow_averages(values: np.ndarray, rate: float, averages: Out) -> None:
    """Fill (1 + steps, series) with exponential moving averages, from the start in row 0."""
    for step in range(len(values)):
        for series in range(values.shape[1]):
            before = averages[step, series]
            value = values[step, series]
            moved = before + np.float32(rate) * (value - before)
            averages[step + 1, series] = before if np.isnan(value) else moved


@kernel
def follow_baselines(
    values: np.ndarray,
    weights: np.ndarray,
    phases: np.ndarray,
    gains: np.ndarray,
    noise: np.ndarray,
    clip: float,
    ignore_beyond: float,
    coefficients: Out,
    ages: Out,
    expected: Out,
) -> None:
    """Forecast each value from a level, a slope and sine waves, and then correct those.

    `coefficients` has a row for the level, one for the slope, and a cosine's and a sine's for each
    wave, whose values at each step are `phases`. Row n of `gains` is for a series of age n, with
    each wave's pair in the frame that turns with it. An error counts up to `clip` times the noise,
    and not at all beyond `ignore_beyond` times. An absent value ages a series that has begun.
    """
    count = len(coefficients)
    for step in range(len(values)):
        for series in range(values.shape[1]):
            coefficients[0, series] += coefficients[1, series]
            forecast = coefficients[0, series]
            for place in range(2, count):
                forecast += coefficients[place, series] * phases[step, place - 2]
            expected[step, series] = forecast
            error = values[step, series] - forecast
            if np.isnan(error):
                if ages[series] > 0:
                    ages[series] += 1
                continue
            if abs(error) > ignore_beyond * noise[series]:
                continue
            reach = clip * noise[series]
            error = min(max(error, -reach), reach) * weights[step, series]
            age = min(int(ages[series]), len(gains) - 1)
            ages[series] += weights[step, series]
            coefficients[0, series] += gains[age, 0] * error
            coefficients[1, series] += gains[age, 1] * error
            for place in range(2, count, 2):
                cosine = phases[step, place - 2] * error
                sine = phases[step, place - 1] * error
                along = gains[age, place]
                across = gains[age, place + 1]
                coefficients[place, series] += along * cosine - across * sine
                coefficients[place + 1, series] += along * sine + across * cosine


def moving_average(values: np.ndarray, rate: float, start: np.ndarray) -> np.ndarray:
    """Return `start`, and then the average after each step. It stays put where a value is NaN."""
    averages = np.empty((1 + len(values), *values.shape[1:]), np.float32)
    averages[0] = start
    flat = values.reshape(len(values), -1).astype(np.float32, copy=False)
    follow_averages(flat, rate, averages.reshape(len(averages), -1))
    return averages
