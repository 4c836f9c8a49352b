"""Shapes that are far larger than their entries."""

import numpy as np
import pandas as pd
import pytest

import mach_spark
from mach_spark import InputError


def entries(order, length, rows=40):
    random = np.random.default_rng(0)
    indices = {f"i{mode + 1}": random.integers(0, length, rows) for mode in range(order)}
    return pd.DataFrame(indices | {"value": random.random(rows)})


def test_twenty_modes_at_rank_one():
    """Entries this far apart share no fibre, so a model of rank one holds just one of them."""
    table = entries(20, 3)
    model = mach_spark.decompose(table, (1,) * 20, memory="2g")
    assert np.isclose(table["value"], abs(model.core.item())).any()


@pytest.mark.parametrize("length", [2_000_000_000, 50_000_000])
def test_a_huge_shape_is_refused_with_max_error(length):
    with pytest.raises(InputError, match="more than the memory budget"):
        mach_spark.decompose(entries(3, 5), max_error=0.1, shape=(length, 5, 5), memory="2g")
