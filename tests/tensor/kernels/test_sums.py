import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mach_spark.tensor.kernels.series import by_step
from mach_spark.tensor.kernels.sums import add_moments, add_squares_by_stretch
from tests.tensor.strategies import masked_series


@given(masked_series())
def test_moments_are_weighted_sums(case):
    values = np.nan_to_num(case[0])
    weights = np.random.default_rng(0).random(values.shape, np.float32)
    centres = values[0] + 1
    sums = np.ones((4, len(centres)), np.float32)
    add_moments(values, weights, centres, sums)

    gaps = values - centres
    changes = np.diff(values, axis=0, prepend=values[:1])
    expected = [1 + (weights * terms).sum(axis=0) for terms in (1, gaps, gaps**2, changes**2)]
    np.testing.assert_allclose(sums, expected, rtol=1e-5, atol=1e-4)


@given(masked_series(), st.integers(1, 16))
def test_stretches_count_only_the_cells_of_the_mask(case, length):
    values, mask = case
    starts = np.arange(0, len(values), length)
    counts, squares = np.zeros((2, len(starts), values.shape[1]), np.float32)
    add_squares_by_stretch(values, by_step(mask), length, counts, squares)

    np.testing.assert_array_equal(counts, np.add.reduceat(mask.astype(int), starts))
    expected = np.add.reduceat(np.nan_to_num(values) ** 2, starts)
    np.testing.assert_allclose(squares, expected, rtol=1e-5)
