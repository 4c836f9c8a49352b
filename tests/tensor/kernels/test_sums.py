import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mach_spark.tensor.kernels.series import by_step
from mach_spark.tensor.kernels.sums import (
    add_moments,
    add_squares_by_stretch,
    merge_capped,
    merge_moments,
    merge_products,
)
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


@given(masked_series(), st.sampled_from([1, 3, 40]))
def test_moments_merged_in_parts_are_those_of_the_whole(case, length):
    values = np.nan_to_num(case[0])
    weights = 1 + np.random.default_rng(0).random(values.shape, np.float32)
    counts, means, variances = state = np.zeros((3, values.shape[1]), np.float32)
    for start in range(0, len(values), length):
        part = slice(start, start + length)
        horizon = 1e9 if part.stop < len(values) else 10.0
        sums = np.zeros((4, values.shape[1]), np.float32)
        merge_moments(values[part], weights[part], horizon, *state, sums)
        np.testing.assert_allclose(sums[0], weights[part].sum(axis=0), rtol=1e-5)

    expected = np.average(values, axis=0, weights=weights)
    spread = np.average((values - expected) ** 2, axis=0, weights=weights)
    np.testing.assert_allclose(counts, np.minimum(weights.sum(axis=0), 10), rtol=1e-5)
    np.testing.assert_allclose([means, variances], [expected, spread], atol=1e-4)


@given(st.integers(0, 99), st.integers(1, 6))
def test_products_are_merged_by_their_hosts_largest_weights(seed, series):
    random = np.random.default_rng(seed)
    products, means = random.random((2, 5, series**2), np.float32)
    added = 1 + random.random((5, series), np.float32)
    added[0] = 0
    products[0] = 0
    counts = added + 3 * random.random((5, series), np.float32)
    total = counts.max(axis=1, initial=1)
    kept = 1 - added.max(axis=1) / total
    expected = kept[:, None] * means + products / total[:, None]
    shares = np.ones(5, np.float32)
    merge_products(products, added, counts, means, shares)
    np.testing.assert_allclose(means, expected, atol=1e-5)
    np.testing.assert_allclose(shares, 2 - kept, atol=1e-5)


@given(masked_series())
def test_capped_values_are_merged_by_their_share_of_the_weight(case):
    values = np.array([case[0], -case[0]])
    random = np.random.default_rng(0)
    weights = random.random(values.shape[1:], np.float32)
    caps, means, variances, sums = random.random((4, 2, values.shape[2]), np.float32)
    counts = random.random(values.shape[2], np.float32)
    total = counts + weights.sum(axis=0)
    shares = weights / np.maximum(total, 1)
    gaps = np.nan_to_num(np.minimum(values - means[:, None], caps[:, None]))
    expected = means + (shares * gaps).sum(axis=1)
    spreads = variances + (shares * (gaps**2 - variances[:, None])).sum(axis=1)
    merge_capped(values, weights, caps, counts, means, variances, sums)
    np.testing.assert_allclose(counts, total, rtol=1e-5)
    np.testing.assert_allclose([means, variances], [expected, spreads], rtol=1e-5, atol=1e-5)
