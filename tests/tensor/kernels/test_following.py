import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from mach_spark.monitor.detector.baseline import gain_table
from mach_spark.tensor.kernels.following import follow_baselines, moving_average

DAY = 24


@given(seed=st.integers(0, 99), density=st.sampled_from([0.2, 1.0]), rate=st.floats(0.01, 1))
def test_moving_averages_are_those_of_pandas(seed, density, rate):
    random = np.random.default_rng(seed)
    values = random.normal(size=(41, 5))
    values[1:][random.random((40, 5)) > density] = np.nan
    expected = pd.DataFrame(values).ewm(alpha=rate, adjust=False, ignore_na=True).mean()
    np.testing.assert_allclose(moving_average(values[1:], rate, values[0]), expected, atol=1e-5)


def design(steps):
    angles = 2 * np.pi * steps / DAY
    return np.column_stack([np.ones(len(steps)), steps, np.cos(angles), np.sin(angles)])


def forecasts(values, clip=np.inf, ignore_beyond=np.inf):
    """Follow one series with a level that does not drift."""
    values = values[:, None].astype(np.float32)
    expected = np.empty_like(values)
    phases = design(np.arange(len(values)))[:, 2:]
    gains = gain_table(4, DAY, 0, 4, len(values))
    state = np.zeros((4, 1)), np.zeros(1, np.float32)
    noise = np.ones(1, np.float32)
    follow_baselines(
        values, np.ones_like(values), phases, gains, noise, clip, ignore_beyond, *state, expected
    )
    return expected[:, 0]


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
