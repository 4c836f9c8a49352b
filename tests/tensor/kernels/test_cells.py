import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mach_spark.tensor.kernels import cells
from mach_spark.tensor.kernels.series import by_step
from tests.tensor.strategies import masked_series


def per_series(values, count):
    return np.random.default_rng(0).uniform(0.5, 2, (count, values.shape[1])).astype(np.float32)


@given(masked_series())
def test_rescaling_keeps_the_digits_beside_a_large_offset_and_clips(case):
    values, _ = case
    _, scales = per_series(values, 2).astype(float)
    centres = 1e9 * scales
    values = values + centres
    values[0, 0] = -1e300
    out = np.empty(values.shape, np.float32)
    cells.rescale(values, centres, scales, 3.0, out)
    np.testing.assert_allclose(out, ((values - centres) / scales).clip(-3, 3), rtol=1e-6)


@given(masked_series())
def test_standardizing_gives_zero_outside_the_mask(case):
    values, mask = case
    centres, factors = per_series(values, 2)
    out = np.empty_like(values)
    cells.standardize(values, by_step(mask), centres, factors, out)
    np.testing.assert_allclose(out, np.where(mask, (values - centres) * factors, 0), rtol=1e-6)


@given(masked_series(), st.sampled_from([1e-3, 1.0, 1e15]))
def test_the_logarithm_of_exp_asinh_is_asinh(case, size):
    values, mask = case
    values *= size
    [scales] = per_series(values, 1)
    out = np.empty_like(values)
    cells.exp_asinh(values, by_step(mask), scales, out)
    expected = np.where(mask, np.arcsinh(values / scales), 0)
    np.testing.assert_allclose(np.log(out), expected, rtol=1e-6, atol=3e-7)


@given(masked_series())
def test_student_factors_follow_their_formula(case):
    values, mask = case
    [factors] = per_series(values, 1)
    out = per_series(values, len(values))
    expected = np.where(mask, factors * (1 + np.square(out + values) / 15), 1)
    cells.student_factors(values, by_step(mask), 15.0, factors, out)
    np.testing.assert_allclose(out, expected, rtol=1e-5)


@given(masked_series())
def test_cauchy_weights_follow_their_formula(case):
    values, mask = case
    [variances] = per_series(values, 1)
    out = per_series(values, len(values))
    expected = np.where(mask, 1 / (variances + np.square((values - out) / 4)), 0)
    cells.cauchy_weights(values, by_step(mask), variances, 4.0, out)
    np.testing.assert_allclose(out, expected, rtol=1e-5)


@given(masked_series())
def test_rises_and_falls_have_separate_divisors(case):
    values, mask = case
    above, below = per_series(values, 2)
    out = np.empty_like(values)
    cells.divide_by_side(values, by_step(mask), above, below, out)
    expected = np.where(mask, np.maximum(values / above, values / -below), 0)
    np.testing.assert_allclose(out, expected, rtol=1e-6)
