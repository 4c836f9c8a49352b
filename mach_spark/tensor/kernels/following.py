"""Filters that follow many series through time. Arrays are (steps, series)."""

import numpy as np

from mach_spark.tensor.kernels._jit.declarations import Out
from mach_spark.tensor.kernels._jit.loader import kernel
from mach_spark.tensor.kernels.series import by_step


@kernel
def follow_averages(values: np.ndarray, mask: np.ndarray, rate: float, averages: Out) -> None:
    """Fill (1 + steps, series) with moving averages of a mask's values, from the start in row 0."""
    for step in range(len(values)):
        above = averages[step]
        row = averages[step + 1]
        for series in range(values.shape[1]):
            before = above[series]
            moved = before + np.float32(rate) * (values[step, series] - before)
            row[series] = moved if mask[step, series] else before


@kernel
def smooth(
    quick_rate: float,
    slow_rate: float,
    memory: float,
    typical: np.ndarray,
    quick: Out,
    slow: Out,
    values: Out,
) -> None:
    """Replace each value by quick + memory * max(0, slow - typical), for two moving averages.

    `quick` and `slow` are those averages, and a NaN leaves them as they are.
    """
    for step in range(len(values)):
        for series in range(values.shape[1]):
            value = values[step, series]
            absent = np.isnan(value)
            near = quick[series]
            far = slow[series]
            near = near if absent else near + np.float32(quick_rate) * (value - near)
            far = far if absent else far + np.float32(slow_rate) * (value - far)
            quick[series] = near
            slow[series] = far
            rise = max(far - typical[series], np.float32(0))
            values[step, series] = near + np.float32(memory) * rise


@kernel
def follow_covariance(
    transition: np.ndarray,
    observed: np.ndarray,
    drift: np.ndarray,
    covariance: Out,
    work: Out,
    gains: Out,
) -> None:
    """Write a Kalman filter's gains at each step, for observations with noise of variance 1.

    The state is multiplied by `transition` at each step, and the variances of its elements grow by
    `drift`. Its product with `observed` is what is seen. `work` has the shape of `covariance`.
    """
    count = len(observed)
    for step in range(len(gains)):
        spread = gains[step]
        variance = 1.0
        for row in range(count):
            total = 0.0
            for column in range(count):
                total += covariance[row, column] * observed[column]
            spread[row] = total
            variance += observed[row] * total
        for row in range(count):
            for column in range(count):
                covariance[row, column] -= spread[row] * spread[column] / variance
        for row in range(count):
            spread[row] /= variance
        # T C T' is T (T C)' for a symmetric C.
        for source, target in ((covariance, work), (work, covariance)):
            for row in range(count):
                for column in range(count):
                    total = 0.0
                    for inner in range(count):
                        total += transition[row, inner] * source[column, inner]
                    target[row, column] = total
        for row in range(count):
            covariance[row, row] += drift[row]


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
    errors: Out,
    rows: Out,
    looked_up: Out,
    expected: Out,
) -> None:
    """Forecast each value from a level, a slope and sine waves, and then correct those.

    `coefficients` has a row for the level, one for the slope, and a cosine's and a sine's for each
    wave, whose values at each step are `phases`. Row n of `gains` is for a series of age n. It has
    each two gains as one complex number, a wave's in the frame that turns with it. An error counts
    up to `clip` times the noise, and not at all beyond `ignore_beyond` times. An absent value is
    NaN, and ages a series that has begun.

    `errors`, `rows` and `looked_up` are room for a float, a uint32 and a complex for each series.
    """
    count, width = coefficients.shape
    oldest = np.float32(len(gains) - 1)
    for step in range(len(values)):
        for series in range(width):
            level = coefficients[0, series] + coefficients[1, series]
            coefficients[0, series] = level
            errors[series] = level
        for place in range(2, count, 2):
            cosine = phases[step, place - 2]
            sine = phases[step, place - 1]
            first = coefficients[place]
            second = coefficients[place + 1]
            for series in range(width):
                errors[series] += first[series] * cosine + second[series] * sine

        for series in range(width):
            forecast = errors[series]
            error = values[step, series] - forecast
            weight = weights[step, series]
            age = ages[series]
            reach = clip * noise[series]
            absent = np.isnan(error)
            ignored = absent | (abs(error) > ignore_beyond * noise[series])
            error = reach if error > reach else error
            error = -reach if error < -reach else error
            passed = np.float32(1) if absent & (age > 0) else np.float32(0)
            expected[step, series] = forecast
            errors[series] = 0.0 if ignored else error * weight
            rows[series] = np.uint32(age if age < oldest else oldest)
            ages[series] = age + (passed if ignored else weight)

        for place in range(0, count, 2):
            # Looking up is a loop of its own, since it alone can't be vector code.
            for series in range(width):
                looked_up[series] = gains[rows[series], place // 2]
            cosine = phases[step, place - 2] if place else 1.0
            sine = phases[step, place - 1] if place else 0.0
            first = coefficients[place]
            second = coefficients[place + 1]
            for series in range(width):
                along = looked_up[series].real * errors[series]
                across = looked_up[series].imag * errors[series]
                first[series] += along * cosine - across * sine
                second[series] += along * sine + across * cosine


def moving_average(
    values: np.ndarray, mask: np.ndarray, rate: float, start: np.ndarray
) -> np.ndarray:
    """Return `start`, and then the average after each step. It stays put outside the mask."""
    averages = np.empty((1 + len(values), *values.shape[1:]), np.float32)
    averages[0] = start
    values = values.astype(np.float32, copy=False)
    follow_averages(by_step(values), by_step(mask), rate, by_step(averages))
    return averages
