"""Regular tables take a shorter route, which must give what the same rows give when shuffled."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import mach_spark
from mach_spark import InputError
from mach_spark.ingest.grid_rows import GridRows, KeptLabels
from mach_spark.readers.table import RowBatch
from tests.cells import assert_same, pivot

MODES = ["host", "metric", "time"]
OPTIONS = {"modes": MODES, "time_bucket": "5min"}
SHORT_ROUTE = "only the values are read again"


def table(order, steps=700):
    """Complete, with labels in the order of their numbers, which is not the alphabet's."""
    labels = {
        "host": [f"web{number}" for number in range(12)],
        "metric": ["mem", "cpu", "disk"],
        "time": pd.date_range("2025-01-01", periods=steps, freq="5min"),
    }
    index = pd.MultiIndex.from_product([labels[name] for name in order], names=order)
    rows = index.to_frame(index=False)
    return rows.assign(value=np.random.default_rng(0).random(len(rows)))


ACCIDENTS = {
    "none": lambda rows: rows,
    "a row is missing": lambda rows: rows.drop(9001),
    "an hour is missing": lambda rows: rows[
        ~rows.time.between("2025-01-02 03:00", "2025-01-02 04:00")
    ],
    "a host starts late": lambda rows: rows[(rows.host != "web3") | (rows.time > "2025-01-02")],
    "values are null": lambda rows: rows.assign(value=rows.value.mask(rows.value < 0.1)),
    "a row repeats": lambda rows: pd.concat([rows[:9001], rows[9000:]]),
    "buckets hold five rows": lambda rows: rows.assign(
        time=rows.time[0] + (rows.time - rows.time[0]) / 5
    ),
    "times fall": lambda rows: rows[::-1],
}


@pytest.mark.parametrize("order", ["host,metric,time", "time,host,metric", "metric,time,host"])
@pytest.mark.parametrize("accident", ACCIDENTS)
def test_a_regular_table_is_its_pivot(prepared, tmp_path, caplog, order, accident):
    rows = ACCIDENTS[accident](table(order.split(",")))
    rows.to_parquet(tmp_path / "t.parquet", row_group_size=len(rows) // 2 + 1, index=False)
    with caplog.at_level("INFO", "mach_spark"):
        cells, _ = prepared(tmp_path / "t.parquet", **OPTIONS)
    assert SHORT_ROUTE in caplog.text
    assert_same(cells, pivot(rows.assign(time=rows.time.dt.floor("5min")), modes=MODES, how="mean"))


def test_a_regular_wide_table_is_its_pivot(prepared, tmp_path, caplog):
    rows = table(["time", "host", "metric"])
    rows.loc[::7, "value"] = np.nan
    wide = rows.set_index(MODES).value.unstack("metric", sort=False).reset_index()
    wide.to_parquet(tmp_path / "t.parquet")
    with caplog.at_level("INFO", "mach_spark"):
        cells, _ = prepared(tmp_path / "t.parquet", metrics="mem,cpu,disk", **OPTIONS)
    assert SHORT_ROUTE in caplog.text
    assert_same(cells, pivot(rows, modes=MODES))


def test_one_shuffled_file_sends_all_the_long_way(prepared, tmp_path, caplog):
    rows = table(MODES)
    (tmp_path / "t").mkdir()
    rows[:12000].to_parquet(tmp_path / "t/a.parquet", index=False)
    rows[12000:].sample(frac=1, random_state=0).to_parquet(tmp_path / "t/b.parquet", index=False)
    with caplog.at_level("INFO", "mach_spark"):
        cells, _ = prepared(tmp_path / "t", **OPTIONS)
    assert SHORT_ROUTE not in caplog.text
    assert_same(cells, pivot(rows, modes=MODES))


def test_a_repeated_row_in_a_regular_table_is_refused_if_asked(prepared, tmp_path):
    ACCIDENTS["a row repeats"](table(MODES)).to_parquet(tmp_path / "t.parquet", index=False)
    with pytest.raises(InputError, match="1 duplicate row, as for host=web4, metric=mem"):
        prepared(tmp_path / "t.parquet", duplicates="error", **OPTIONS)


def test_values_that_are_cut_elsewhere_than_their_labels_get_those_labels():
    hosts = np.repeat(np.arange(300), 50)
    steps = np.tile(np.arange(50), 300)
    whole = RowBatch({"host": pa.array(hosts), "step": pa.array(steps)}, "file", 0)
    grids = [GridRows.of(whole.slice(start, 5000), ["host", "step"]) for start in (10000, 0, 5000)]
    values = RowBatch({"value": pa.array(np.arange(15000))}, "file", 0).slice(4321, 7000)
    head, middle, tail = KeptLabels.of(grids).match(values)
    assert middle[1] is grids[2]
    assert middle[0].columns["value"].to_pylist() == list(range(5000, 10000))
    for (part, grid), rows in [(head, slice(4321, 5000)), (tail, slice(10000, 11321))]:
        assert grid is None
        np.testing.assert_array_equal(part.columns["value"], np.arange(15000)[rows])
        np.testing.assert_array_equal(part.columns["host"], hosts[rows])
        np.testing.assert_array_equal(part.columns["step"], steps[rows])
    assert KeptLabels.of([*grids, grids[0]]) is None


@pytest.mark.parametrize(
    ("offset", "spread"),
    [(1e12, 1.0), (1.0, 1e-9), (3e38, 1e37), (0.0, 1e39), (0.0, 1e-44)],
    ids=["large offset", "tiny spread", "at the top of float32", "above it", "at its bottom"],
)
def test_series_that_single_precision_would_lose_keep_their_true_accuracy(tmp_path, offset, spread):
    rows = table(MODES)
    rng = np.random.default_rng(1)
    planted = rng.standard_normal((36, 2)) @ rng.standard_normal((2, 700))
    series = offset + spread * (planted + 0.3 * rng.standard_normal(planted.shape))
    rows.assign(value=series.ravel()).to_parquet(tmp_path / "t.parquet")
    model = mach_spark.decompose(
        tmp_path / "t.parquet", (6, 3, 2), standardize="host,metric", detector=False, **OPTIONS
    )
    series = (
        rows.assign(value=series.ravel()).sort_values(MODES).value.to_numpy().reshape(12, 3, -1)
    )
    gaps = series - series[..., :1]
    scores = (gaps - gaps.mean(axis=2, keepdims=True)) / gaps.std(axis=2, keepdims=True)
    fitted = np.einsum("abc,ia,jb,kc->ijk", model.core, *model.factors, optimize=True)
    accuracy = 1 - np.linalg.norm(scores - fitted) / np.linalg.norm(scores)
    assert model.accuracy == pytest.approx(accuracy, abs=1e-6)
    singular = np.linalg.svd(scores.reshape(36, -1), compute_uv=False)
    best = 1 - np.linalg.norm(singular[2:]) / np.linalg.norm(singular)
    assert accuracy == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize(
    ("accident", "setup_scans"),
    [("none", 1), ("values are null", 1), ("a host starts late", 1), ("buckets hold five rows", 2)],
)
def test_the_scans_that_are_stated_are_the_reads_of_the_file(
    tmp_path, monkeypatch, accident, setup_scans
):
    rows = ACCIDENTS[accident](table(["time", "host", "metric"]))
    rows.to_parquet(tmp_path / "t.parquet", index=False)
    reads = []
    iter_batches = pq.ParquetFile.iter_batches

    def counted(*arguments):
        reads.append(arguments)
        return iter_batches(*arguments)

    monkeypatch.setattr(pq.ParquetFile, "iter_batches", counted)
    fit = mach_spark.decompose(tmp_path / "t.parquet", 2, standardize="host,metric", **OPTIONS).fit
    assert (fit.scans, fit.setup_scans) == (1, setup_scans)
    assert len(reads) == 1 + setup_scans
