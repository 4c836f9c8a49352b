import numpy as np
import pytest

from mach_spark.tensor.groups import numbered


@pytest.mark.parametrize("count", [0, 1, 500])
@pytest.mark.parametrize("limit", [1, 300, 2**62])
def test_keys_are_numbered_as_by_a_sort(count, limit):
    keys = np.random.default_rng(0).integers(0, limit, count)
    distinct, places = numbered(keys)
    np.testing.assert_array_equal(distinct, np.unique(keys))
    np.testing.assert_array_equal(distinct[places], keys)
