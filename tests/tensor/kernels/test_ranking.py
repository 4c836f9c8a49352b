import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mach_spark.tensor.kernels.ranking import (
    find_largest,
    find_maxima,
    merge_extremes,
    merge_largest,
)
from tests.tensor.strategies import masked_series


@given(seed=st.integers(0, 99), columns=st.integers(1, 9), share=st.sampled_from([0.0, 0.25, 1.0]))
def test_the_largest_are_those_of_a_stable_sort(seed, columns, share):
    values = np.random.default_rng(seed).integers(0, 9, (20, columns)).astype(np.float32)
    places, sizes = np.full((20, 3), -1), np.zeros((20, 3), np.float32)
    find_largest(values, share, places, sizes)

    for row, found, found_sizes in zip(values, places, sizes, strict=True):
        order = np.argsort(-row, kind="stable")[:3]
        expected = [column for column in order if row[column] and row[column] >= share * row.max()]
        assert found.tolist() == expected + [-1] * (3 - len(expected))
        assert found_sizes.tolist() == [row[column] if column >= 0 else 0 for column in found]


@given(masked_series())
def test_maxima_are_those_of_numpy(case):
    values = np.nan_to_num(case[0], nan=-9)
    maxima = np.empty(len(values), np.float32)
    find_maxima(values, maxima)
    np.testing.assert_array_equal(maxima, values.max(axis=1))


@given(masked_series(), st.integers(1, 5))
def test_merging_keeps_the_largest_of_both(case, count):
    values, _ = case
    largest = np.linspace(2, -2, count, dtype=np.float32)[:, None].repeat(values.shape[1], 1)
    expected = -np.sort(-np.vstack([largest, values]), axis=0)[:count]
    merge_largest(values, largest)
    np.testing.assert_array_equal(largest, expected)


@given(masked_series(), st.sampled_from([1, 7, 99]))
def test_each_stretch_of_a_chosen_column_gives_one_rise_and_one_fall(case, length):
    values = np.nan_to_num(case[0])
    chosen = case[1][0]
    signed = np.hstack([values * chosen, -values * chosen])
    largest = np.zeros((3, signed.shape[1]), np.float32)
    largest[0] = 1
    extremes = np.maximum.reduceat(signed, np.arange(0, len(values), length))
    expected = -np.sort(-np.vstack([largest, extremes]), axis=0)[:3]
    merge_extremes(values, chosen.view(np.uint8), length, np.empty_like(largest[0]), largest)
    np.testing.assert_array_equal(largest, expected)
