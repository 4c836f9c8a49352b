import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mach_spark.tensor.kernels.ranking import find_largest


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
