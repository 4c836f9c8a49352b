import numpy as np
import pandas as pd
from hypothesis import given

from mach_spark.tensor.kernels.innovations import (
    add_predictor_products,
    forecast_errors,
    solve_ridge,
)
from mach_spark.tensor.kernels.series import by_step
from tests.tensor.strategies import masked_series

RATE = 0.3


def predictors_by_pandas(values):
    """Return (2, 1 + steps, series): the last value and the average, which both start at 1."""
    table = pd.DataFrame(np.vstack([np.ones(values.shape[1]), values]))
    return np.array([table.ffill(), table.ewm(alpha=RATE, adjust=False, ignore_na=True).mean()])


@given(masked_series())
def test_a_forecast_uses_only_earlier_values(case):
    values, mask = case
    coefficients = np.random.default_rng(0).random((2, values.shape[1]), np.float32)
    predictors = np.ones_like(coefficients)
    errors = np.empty_like(values)
    forecast_errors(values, by_step(mask), RATE, coefficients, predictors, errors)

    expected = predictors_by_pandas(values)
    forecasts = np.einsum("ps,pts->ts", coefficients, expected[:, :-1])
    np.testing.assert_allclose(errors, values - forecasts, atol=1e-5)
    np.testing.assert_allclose(predictors, expected[:, -1], atol=1e-5)


@given(masked_series())
def test_the_products_are_those_of_the_normal_equations(case):
    values, mask = case
    last, average = predictors_by_pandas(values)[:, :-1]
    values = np.nan_to_num(values)
    weights = np.random.default_rng(0).random(values.shape, np.float32)
    sums = np.zeros((5, values.shape[1]), np.float32)
    add_predictor_products(values, by_step(mask), RATE, weights, np.ones_like(sums[:2]), sums)

    products = np.array([last**2, last * average, average**2, last * values, average * values])
    np.testing.assert_allclose(sums, (products * weights).sum(axis=1), rtol=1e-5, atol=1e-4)


@given(masked_series())
def test_the_regression_is_that_of_numpy(case):
    columns = predictors_by_pandas(case[0])
    gram = np.einsum("pts,qts->pqs", columns, columns).astype(np.float32)
    moments = columns.sum(axis=1).astype(np.float32)
    coefficients = np.empty_like(moments)
    solve_ridge(gram.reshape(4, -1), moments, 0.01, coefficients)

    ridged = gram.T + 0.01 * np.trace(gram)[:, None, None] * np.eye(2)
    expected = np.linalg.solve(ridged, moments.T[..., None])[..., 0]
    np.testing.assert_allclose(coefficients.T, expected, atol=1e-5)
