"""Short forecasts of (steps, series) from two predictors: the last value, and a moving average.

`predictors` has a row for each of the two, and is moved on by the values inside a mask.
"""

import numpy as np

from mach_spark.tensor.kernels._jit.declarations import Out, helper
from mach_spark.tensor.kernels._jit.loader import kernel


@helper
def _move_on(values: np.ndarray, mask: np.ndarray, rate: float, predictors: np.ndarray) -> None:
    for series in range(len(values)):
        value = values[series]
        last = predictors[0, series]
        average = predictors[1, series]
        moved = average + np.float32(rate) * (value - average)
        predictors[0, series] = value if mask[series] else last
        predictors[1, series] = moved if mask[series] else average


@kernel
def solve_ridge(gram: np.ndarray, moments: np.ndarray, ridge: float, coefficients: Out) -> None:
    """Solve each series' 2 x 2 regression by Cramer's rule, with a ridge as a share of the trace.

    `gram` is (4, series), in C order, and the others are (2, series).
    """
    for series in range(gram.shape[1]):
        penalty = ridge * (np.float64(gram[0, series]) + gram[3, series]) + 1e-30
        first = gram[0, series] + penalty
        second = gram[3, series] + penalty
        mixed = np.float64(gram[1, series])
        determinant = first * second - mixed * mixed
        upper = moments[0, series]
        lower = moments[1, series]
        coefficients[0, series] = (second * upper - mixed * lower) / determinant
        coefficients[1, series] = (first * lower - mixed * upper) / determinant


@kernel
def forecast_errors(
    values: np.ndarray,
    mask: np.ndarray,
    rate: float,
    coefficients: np.ndarray,
    predictors: Out,
    errors: Out,
) -> None:
    """Write each value less the sum of its predictors times their `coefficients`."""
    for step in range(len(values)):
        for series in range(values.shape[1]):
            error = values[step, series] - coefficients[0, series] * predictors[0, series]
            errors[step, series] = error - coefficients[1, series] * predictors[1, series]
        _move_on(values[step], mask[step], rate, predictors)


@kernel
def add_predictor_products(
    values: np.ndarray,
    mask: np.ndarray,
    rate: float,
    weights: np.ndarray,
    predictors: Out,
    sums: Out,
) -> None:
    """Add to (5, series) the weighted sums of l l, l a, a a, l v and a v.

    Here v is the value, l the last one before it and a the average before it.
    """
    for step in range(len(values)):
        for series in range(values.shape[1]):
            value = values[step, series]
            weight = weights[step, series]
            last = predictors[0, series]
            average = predictors[1, series]
            sums[0, series] += weight * last * last
            sums[1, series] += weight * last * average
            sums[2, series] += weight * average * average
            sums[3, series] += weight * last * value
            sums[4, series] += weight * average * value
        _move_on(values[step], mask[step], rate, predictors)
