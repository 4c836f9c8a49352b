"""However a table is cut into windows, the model is that of the whole table."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mach_spark import decompose, load, update
from mach_spark.monitor import watermark
from tests.comparing import assert_same_model, contents

HOSTS, METRICS, MINUTES = ["a", "b", "c"], ["cpu", "mem"], 150
TABLE = {"modes": "host,metric,time", "time_bucket": "5min"}
LOSSLESS = ("all", "all", "all")
START = pd.Timestamp("2025-03-01")


def minutes(order=("time", "host", "metric")):
    times = pd.date_range(START, periods=MINUTES, freq="1min")
    index = pd.MultiIndex.from_product([HOSTS, METRICS, times], names=["host", "metric", "time"])
    values = np.random.default_rng(0).uniform(10, 20, len(index))
    return pd.DataFrame({"value": values}, index).reset_index().sort_values(list(order))


def pivoted(table, how):
    buckets = table.groupby(["host", "metric", table.time.dt.floor("5min")]).value.agg(how)
    return buckets.unstack(fill_value=0).to_numpy().reshape(len(HOSTS), len(METRICS), -1)


def in_windows(table, cuts, **options):
    first, *later = (table[a:b] for a, b in pairwise([0, *sorted(cuts), len(table)]))
    model, late = decompose(first, LOSSLESS, p=1, **TABLE | options), 0
    for window in later:
        result = update(model, window)
        model, late = result.model, late + result.late
    return model, late


@settings(max_examples=15)
@given(
    st.sets(st.integers(200, 6 * MINUTES - 1), min_size=1, max_size=4),
    st.sampled_from([{}, {"duplicates": "sum"}, {"missing": "ignore", "penalty": 0}]),
)
def test_windows_may_be_cut_at_any_row(cuts, options):
    table = minutes()
    model, late = in_windows(table, cuts, **options)
    expected = pivoted(table, options.get("duplicates", "mean"))
    assert (late, model.fit.entries) == (0, expected.size)
    np.testing.assert_allclose(model.reconstruct(), expected, atol=1e-4)
    whole = decompose(table, LOSSLESS, p=1, **TABLE, **options)
    assert model.fit.norm == pytest.approx(whole.fit.norm)


def test_a_cut_bucket_counts_once_in_the_scaling():
    table = minutes()
    model, _ = in_windows(table, [6 * 42, 6 * 43, 6 * 99], standardize="host,metric")
    expected = pivoted(table, "mean")
    np.testing.assert_allclose(model.layout.scaling.scale[..., 0], expected.std(axis=2))
    np.testing.assert_allclose(model.reconstruct(), expected)


@pytest.mark.parametrize("cuts", [(17,), (3, 110, 111), (100, 333, 602)])
def test_a_file_in_the_order_of_its_series_may_be_cut_too(cuts):
    table = minutes()
    later = table[240:].sort_values(["host", "metric", "time"])
    model, late = in_windows(pd.concat([table[:240], later]), [240, *np.add(cuts, 240)])
    assert late == 0
    np.testing.assert_allclose(model.reconstruct(), pivoted(table, "mean"))


def test_windows_that_overlap_count_each_row_once():
    table = minutes()
    model = decompose(table[:303], LOSSLESS, p=1, **TABLE)
    for start, stop in (250, 410), (400, 415), (100, 420), (419, None):
        result = update(model, table[start:stop])
        model = result.model
        assert result.late
    np.testing.assert_allclose(model.reconstruct(), pivoted(table, "mean"))


@pytest.mark.parametrize("most_cells", [1, 1000])
def test_counts_wait_until_their_bucket_is_full(most_cells, tmp_path, monkeypatch):
    monkeypatch.setattr(watermark, "_MOST_LAST_CELLS", most_cells)
    random = np.random.default_rng(0)
    seconds = pd.to_timedelta(np.sort(random.uniform(0, 60 * MINUTES, 1500)), "s")
    labels = {"host": random.choice(HOSTS, 1500), "metric": random.choice(METRICS, 1500)}
    table = pd.DataFrame(labels | {"time": START + seconds})
    saved, counted = tmp_path / "model", TABLE | {"count": True}

    def between(first, last):
        return table[seconds.to_series().between(f"{first}min", f"{last}min", "left").to_numpy()]

    decompose(between(0, 62), LOSSLESS, p=1, output=saved, **counted)
    result = update(saved, between(62, 91))
    assert (result.model.shape[2], result.waiting > 0) == (18, True)
    assert "01:30:00 is not full yet" in result.notes[0]
    assert update(saved, between(91, 92)).entries == 0  # These rows wait too, and are not lost.
    before = contents(saved)
    assert update(saved, between(62, 92)).entries == 0
    assert contents(saved) == before
    assert update(saved, between(92, MINUTES)).waiting == 0
    expected = pivoted(table.assign(value=1), "sum")
    np.testing.assert_allclose(load(saved).reconstruct(), expected, atol=1e-9)


def test_a_step_without_buckets_may_be_cut_between_a_host_s_metrics():
    table = minutes()
    table["time"] = table.time.rank(method="dense").astype(int)
    model, late = in_windows(table, [303, 501], time_bucket=None)
    assert late == 0
    expected = table.sort_values(["host", "metric", "time"]).value.to_numpy()
    np.testing.assert_allclose(model.reconstruct().ravel(), expected)


@pytest.mark.spark
def test_spark_completes_a_bucket_alike(spark):
    table = minutes()
    model = decompose(table[:309], (2, 2, 3), p=1, standardize="host,metric", **TABLE)
    local, remote = (update(model, table[300:], engine=name) for name in ("local", "spark"))
    assert (remote.late, remote.entries) == (local.late, local.entries) == (6, 120)
    assert_same_model(remote.model, local.model)
