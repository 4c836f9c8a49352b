import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from mach_spark.tensor.kernels.levels import fill_forward, raise_levels
from mach_spark.tensor.kernels.series import by_step
from tests.tensor.strategies import masked_series


@given(masked_series())
def test_gaps_are_filled_as_pandas_does(case):
    values = case[0].astype(float)
    filled = np.full((1 + len(values), values.shape[1]), np.nan, np.float32)
    filled[0, ::2] = 1
    expected = pd.DataFrame(np.vstack([filled[0], values.clip(-3, 3)])).ffill()
    fill_forward(values, 3.0, filled)
    np.testing.assert_array_equal(filled, expected)


@given(masked_series(), st.integers(1, 6), st.sampled_from([1, 9, 99]))
def test_levels_are_the_highest_rolling_minima(case, length, group):
    values, mask = case
    tail = np.full((length - 1, values.shape[1]), np.nan, np.float32)
    tail[:, ::2] = 1
    table = pd.DataFrame(np.vstack([tail, values])).ffill()
    groups = np.arange(len(mask)) // group
    brief = (length + 1) // 2
    highest = np.full((2, groups[-1] + 1, 2, mask.shape[1]), np.nan, np.float32)
    work = np.empty_like(highest[0, 0])
    raise_levels(table.to_numpy(), by_step(mask), groups, brief, work, highest)

    for found, count in zip(highest, (length, brief), strict=True):
        for side, signed in enumerate([table, -table]):
            levels = signed.rolling(count).min().iloc[length - 1 :].where(mask)
            np.testing.assert_array_equal(found[:, side], levels.groupby(groups).max())
