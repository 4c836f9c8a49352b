"""Birmingham's car parks, with the cells hidden that the published results hide."""

import numpy as np
import pandas as pd
import pytest

import mach_spark
from tests.support import real_data

MODES = ["car_park", "day", "slot"]


@pytest.mark.system
@pytest.mark.parametrize(("mask", "published"), [("hidden_random", 25.6), ("hidden_days", 74.3)])
def test_impute_beats_the_published_error_and_does_not_understate_its_own(mask, published):
    rows = pd.read_parquet(real_data("birmingham/birmingham.parquet"))
    filled = mach_spark.impute(rows[MODES].assign(value=rows.value.mask(rows[mask])))
    both = rows[rows[mask]].merge(filled, on=MODES, suffixes=("", "_filled"))
    error = np.sqrt(np.mean(np.square(both.value - both.value_filled)))
    assert len(both) == rows[mask].sum()
    assert error < published
    assert filled.attrs["imputation"]["held_out"]["rmse"] > 0.75 * error
