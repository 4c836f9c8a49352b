import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from mach_spark.monitor.detector.baseline import gain_table
from mach_spark.tensor.kernels.following import (
    follow_baselines,
    follow_covariance,
    moving_average,
    smooth,
)
from tests.tensor.strategies import masked_series

DAY = 24


@given(seed=st.integers(0, 99), density=st.sampled_from([0.2, 1.0]), rate=st.floats(0.01, 1))
def test_moving_averages_are_those_of_pandas(seed, density, rate):
    random = np.random.default_rng(seed)
    values = random.normal(size=(41, 5))
    values[1:][random.random((40, 5)) > density] = np.nan
    expected = pd.DataFrame(values).ewm(alpha=rate, adjust=False, ignore_na=True).mean()
    averages = moving_average(values[1:], ~np.isnan(values[1:]), rate, values[0])
    np.testing.assert_allclose(averages, expected, atol=1e-5)


def design(steps):
    angles = 2 * np.pi * steps / DAY
    return np.column_stack([np.ones(len(steps)), steps, np.cos(angles), np.sin(angles)])


def forecasts(values, clip=np.inf, ignore_beyond=np.inf):
    """Follow one series, or (steps, series), with a level that does not drift."""
    rows = values.reshape(len(values), -1).astype(np.float32)
    width = rows.shape[1]
    expected = np.empty_like(rows)
    phases = design(np.arange(len(rows)))[:, 2:]
    gains = gain_table(4, DAY, 0, 4, len(rows)).view(complex)
    state = np.zeros((4, width)), np.zeros(width, np.float32)
    room = np.empty(width), np.empty(width, np.uint32), np.empty(width, complex)
    limits = np.ones(width, np.float32), clip, ignore_beyond
    follow_baselines(rows, np.ones_like(rows), phases, gains, *limits, *state, *room, expected)
    return expected.reshape(values.shape)


@given(seed=st.integers(0, 99), length=st.integers(2, 100))
def test_a_baseline_forecasts_as_ridge_regression_on_its_past(seed, length):
    random = np.random.default_rng(seed)
    columns = design(np.arange(length))
    values = columns @ random.normal(size=4) + random.normal(size=length)
    past = columns[:-1]
    prior = np.diag(1 / np.array([1e4, (4 / length) ** 2, 16, 16]))
    coefficients = np.linalg.solve(past.T @ past + prior, past.T @ values[:-1])
    np.testing.assert_allclose(forecasts(values)[-1], columns[-1] @ coefficients, atol=1e-3)


def test_an_outlier_counts_up_to_the_clip_or_not_at_all():
    values = np.zeros((2, 60))
    values[:, 40] = 4, 1000
    np.testing.assert_array_equal(forecasts(values[1], clip=4), forecasts(values[0], clip=4))
    assert forecasts(values[1], clip=4).any()
    assert not forecasts(values[1], ignore_beyond=4).any()


@given(masked_series())
def test_series_of_different_ages_are_followed_as_each_is_alone(case):
    values, _ = case
    alone = [forecasts(column, 2.0, 3.0) for column in values.T]
    np.testing.assert_allclose(forecasts(values, 2.0, 3.0).T, alone, atol=1e-5)


@given(seed=st.integers(0, 99), count=st.integers(1, 6))
def test_gains_follow_the_riccati_recursion(seed, count):
    random = np.random.default_rng(seed)
    transition = np.linalg.qr(random.normal(size=(count, count)))[0].copy()
    observed, drift = random.random((2, count))
    covariance = np.eye(count)
    gains = np.empty((30, count))
    follow_covariance(transition, observed, drift, covariance.copy(), np.eye(count), gains)

    for gain in gains:
        spread = covariance @ observed
        np.testing.assert_allclose(gain, spread / (observed @ spread + 1), atol=1e-12)
        covariance = transition @ (covariance - np.outer(gain, spread)) @ transition.T
        covariance += np.diag(drift)


@given(masked_series())
def test_smoothing_adds_the_slow_averages_rise_to_the_quick_average(case):
    values, mask = case
    typical, quick, slow = np.random.default_rng(0).random((3, values.shape[1]), np.float32)
    near = moving_average(values, mask, 0.3, quick)[1:]
    far = moving_average(values, mask, 0.05, slow)[1:]
    smooth(0.3, 0.05, 0.5, typical, quick, slow, values)
    np.testing.assert_allclose(values, near + 0.5 * np.maximum(far - typical, 0), atol=1e-5)
    np.testing.assert_allclose([quick, slow], [near[-1], far[-1]], atol=1e-5)
