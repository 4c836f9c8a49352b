import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mach_spark.tensor.kernels.gaps import follow_gaps, mark_fresh


@given(seed=st.integers(0, 99), density=st.sampled_from([0.1, 0.6, 1.0]), gap=st.integers(1, 6))
def test_gaps_are_found_as_pandas_does(seed, density, gap):
    random = np.random.default_rng(seed)
    steps = random.integers(1, 3, 40).cumsum()
    values = random.normal(size=(41, 21)).astype(np.float32)
    values[1:][random.random((40, 21)) > density] = np.nan
    table = pd.DataFrame(values.copy(), np.r_[0, steps])
    heard, resumed, fresh = np.zeros(21, int), np.full(21, -99), np.empty((40, 21), np.uint8)
    mark_fresh((~np.isnan(values[1:])).view(np.uint8), steps, gap, heard, resumed, fresh)

    for series, column in table.items():
        given_at = column.dropna().index.to_numpy()
        returns = np.r_[-99, given_at[1:][np.diff(given_at) > gap]]
        settled = [step for step in given_at[1:] if step - returns[returns <= step][-1] >= gap]
        assert (heard[series], resumed[series]) == (given_at[-1], returns[-1])
        assert steps[fresh[:, series] > 0].tolist() == settled


@given(seed=st.integers(0, 99), count=st.integers(0, 40), memory=st.sampled_from([50.0, 1e12]))
def test_each_owner_keeps_its_longest_gaps_as_they_fade(seed, count, memory):
    random = np.random.default_rng(seed)
    owners = random.integers(0, 3, count)
    lengths = random.integers(1, 20, count)
    until = (lengths + 1).cumsum()
    longest = np.zeros((3, 4), np.float32)
    routine = np.empty(count, np.float32)
    follow_gaps(owners, until - lengths, until, memory, longest, np.zeros(3, int), routine)

    for owner in range(3):
        gaps = np.zeros(4)
        last = 0
        for gap in np.flatnonzero(owners == owner):
            assert routine[gap] == pytest.approx(np.sort(gaps)[-4], rel=1e-5)
            gaps = np.r_[gaps / (1 + (until[gap] - last) / memory), lengths[gap]]
            last = until[gap]
        np.testing.assert_allclose(longest[owner], np.sort(gaps)[:-5:-1], rtol=1e-5)
