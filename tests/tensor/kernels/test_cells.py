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
def test_standardizing_gives_zero_outside_the_mask_and_without_a_count(case):
    values, mask = case
    counts, means, variances, doubts, floors = usual = per_series(values, 5)
    counts[1::3] = 0
    factors = np.empty_like(counts)
    out = np.empty_like(values)
    cells.standardize(values, by_step(mask), *usual, factors, out)
    np.testing.assert_allclose(
        factors, (counts > 0) / np.sqrt(variances * doubts + floors**2), rtol=1e-6
    )
    np.testing.assert_allclose(out, np.where(mask, (values - means) * factors, 0), rtol=1e-6)


@given(masked_series(), st.sampled_from([1e-3, 1.0, 1e3, 1e15]))
def test_compressing_is_asinh(case, size):
    values, mask = case
    values *= size
    [units] = per_series(values, 1)
    sizes = np.empty_like(values)
    out = np.empty_like(values)
    cells.compress(values, by_step(mask), units, 4.0, sizes, out)
    expected = np.where(mask, np.arcsinh(values / units / 4), 0)
    np.testing.assert_allclose(sizes / 4, expected, rtol=1e-6, atol=3e-7)
    np.testing.assert_allclose(out, sizes * units, rtol=1e-6)


@given(masked_series(), st.sampled_from([1e-6, 1.0, 1e15]), st.sampled_from([0.0, 0.06]))
def test_student_evidence_follows_its_formula(case, size, usual):
    values, mask = case
    values *= size
    variances, factors = per_series(values, 2)
    out = size * per_series(values, len(values))
    logarithms = np.log1p(np.square(out + values) / 15)
    expected = np.where(mask, logarithms - usual * variances * factors**2, 0)
    cells.student_evidence(values, by_step(mask), 15.0, usual, variances, factors, out)
    np.testing.assert_allclose(out, expected, rtol=2e-6, atol=1e-5 * usual + 1e-30)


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
    variances, doubts, floors = spreads = per_series(values, 3)
    bursts = 8 * per_series(values, 5)[3:]
    noise = np.sqrt(variances * doubts + floors**2)
    above, below = 6 * noise + 2 * np.maximum(bursts - 4 * noise, 0)
    out = np.empty_like(values)
    cells.divide_by_limits(values, by_step(mask), *spreads, 6.0, 4.0, 2.0, bursts, out)
    expected = np.where(mask, np.maximum(values / above, values / -below), 0)
    np.testing.assert_allclose(out, expected, rtol=1e-6)
