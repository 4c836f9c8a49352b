"""`impute`: what is filled, what is kept, what is guessed and what is refused."""

import datetime as dt
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr

import mach_spark
from mach_spark import InputError
from mach_spark.cli import main
from tests import reference as ref

SHAPE = (6, 8, 10)
MODES = ["park", "day", "slot"]
PLANTED = ref.planted_cp(SHAPE, 2, non_negative=True)[0]
X = 100 * PLANTED / PLANTED.max()
DRAWN = np.random.default_rng(0).random(SHAPE)
NULL = DRAWN < 0.1
ABSENT = DRAWN > 0.9
GAPS = NULL | ABSENT
QUICK = {"kind": "cp", "ranks": 2, "penalty": 0}
FLAGS = ["--kind", "cp", "--ranks", "2", "--penalty", "0"]
PARKS = list("abcdef")
HOURS = pd.date_range("2024-01-13", periods=10, freq="h")


def long_table(parks=PARKS, slots=range(10), value="value"):
    """Shuffled rows, of which some have no value and some are absent."""
    index = pd.MultiIndex.from_product([parks, range(8), slots], names=MODES)
    rows = pd.DataFrame({value: np.where(NULL, np.nan, X).ravel()}, index).reset_index()
    return rows[~ABSENT.ravel()].sample(frac=1, random_state=0).reset_index(drop=True)


def wide_table():
    """Six sensors in units of their own, with a null here and there and one hour absent."""
    values = np.where(NULL, np.nan, X).reshape(6, -1).T * 10.0 ** np.arange(6)
    times = pd.date_range("2024-01-13", periods=80, freq="h")
    return pd.DataFrame(values, times, PARKS).drop(times[7])


def check_filled(filled, value="value"):
    """Every cell is there once, observed values are untouched, and gaps are right and marked."""
    grid = filled.sort_values(MODES)
    values = grid[value].to_numpy(float).reshape(SHAPE)
    assert not grid.duplicated(MODES).any()
    assert np.array_equal(values[~GAPS], X[~GAPS])
    assert values[GAPS] == pytest.approx(X[GAPS], abs=1)
    assert np.array_equal(grid.imputed.to_numpy(bool), GAPS.ravel())


def test_no_option_is_needed():
    filled = mach_spark.impute(long_table()).sort_values(MODES).value.to_numpy()
    mean_over_days = np.nanmean(np.where(GAPS, np.nan, X), axis=1, keepdims=True)
    errors_of_mean = (X - mean_over_days)[GAPS]
    assert np.linalg.norm(filled - X.ravel()) < 0.2 * np.linalg.norm(errors_of_mean)


def test_a_table_s_columns_are_guessed_and_kept():
    rows = long_table(range(6), value="cars")
    rows["checked"] = rows.index % 3 == 0
    rows["ticket_id"] = 2**60 + rows.index
    rows["anything"] = [{1, "x"}] * len(rows)
    before = rows.copy()
    filled = mach_spark.impute(rows, **QUICK)
    pd.testing.assert_frame_equal(rows, before)
    check_filled(filled, "cars")
    assert list(filled.columns) == [*rows.columns, "imputed"]
    assert filled.index.is_unique
    kept = rows.columns.drop("cars")
    assert filled[: len(rows)][kept].to_dict("list") == rows[kept].to_dict("list")
    assert filled.ticket_id[len(rows) :].isna().all()
    summary = filled.attrs["imputation"]
    assert summary["guessed"] == {"modes": tuple(MODES), "value": "cars"}
    assert (summary["filled"], summary["added_rows"]) == (GAPS.sum(), ABSENT.sum())


def test_standardizing_leaves_observed_values_bit_for_bit():
    options = {"standardize": "park", "kind": "cp", "ranks": 3, "penalty": 0}
    filled = mach_spark.impute(long_table(), **options)
    observed = filled[~filled.imputed].sort_values(MODES)
    assert np.array_equal(observed.value, X[~GAPS])
    assert filled.sort_values(MODES).value.to_numpy() == pytest.approx(X.ravel(), abs=5)


FRAMES = {
    "polars": lambda rows: pl.from_pandas(rows).cast({"park": pl.Enum(PARKS), "day": pl.UInt8}),
    "lazy polars": lambda rows: pl.from_pandas(rows).cast({"park": pl.Categorical}).lazy(),
    "arrow": lambda rows: pa.table(rows.astype({"park": "category", "slot": "int16"})),
    "pandas": lambda rows: rows.astype({"park": "category", "day": "Int8", "value": "Float64"}),
}


@pytest.mark.parametrize("sort", FRAMES)
def test_a_frame_comes_back_as_its_own_sort_with_its_types(sort, tmp_path):
    frame = FRAMES[sort](long_table())
    filled = mach_spark.impute(frame, **QUICK)
    assert type(filled) is type(frame)
    if sort == "pandas":
        assert filled.dtypes[:-1].equals(frame.dtypes)
    elif sort == "arrow":
        assert filled.schema.types[:-1] == frame.schema.types
        filled = filled.to_pandas()
    else:
        assert filled.drop("imputed").collect_schema() == frame.collect_schema()
        filled = filled.lazy().collect().to_pandas()
    check_filled(filled.astype({"park": str}))
    assert mach_spark.impute(frame, tmp_path / "x.parquet", **QUICK)["filled"] == GAPS.sum()
    check_filled(pd.read_parquet(tmp_path / "x.parquet"))


def test_labels_in_an_index_stay_there():
    series = long_table().set_index(MODES).value.sort_index()
    filled = mach_spark.impute(series, **QUICK)
    assert filled.index.names == MODES
    assert filled.index.is_monotonic_increasing
    check_filled(filled.reset_index())


SLOTS = {
    "timestamps": HOURS,
    "zoned": HOURS.tz_localize("Asia/Kolkata"),
    "text": HOURS.strftime("%Y-%m-%dT%H:%M:%SZ"),
    "day first": HOURS.strftime("%d.%m.%Y %H:%M"),
    "epochs": HOURS.as_unit("ms").asi8,
    "dates": pd.date_range("2024-01-01", periods=10).date,
    "text dates": pd.date_range("2024-01-01", periods=10).strftime("%Y-%m-%d"),
    "packed dates": np.arange(20240101, 20240111),
}


@pytest.mark.parametrize("written", SLOTS)
def test_added_rows_have_their_times_as_the_others_do(written):
    rows = long_table(slots=SLOTS[written]).rename(columns={"slot": "time"})
    bucket = "1d" if "dates" in written else "1h"
    zone = "Asia/Kolkata" if written in ("zoned", "timestamps", "dates") else None
    options = {"modes": "park,day,time", "time_bucket": bucket, "time_zone": zone}
    filled = mach_spark.impute(rows, **options, **QUICK)
    assert set(filled.time) == set(rows.time)
    assert filled.time.dtype == rows.time.dtype
    check_filled(filled.rename(columns={"time": "slot"}))


@pytest.mark.parametrize(
    "slots",
    [
        np.arange(10) / 4,
        [dt.time(8, minute) for minute in range(10)],
        list(map(Decimal, range(10))),
    ],
    ids=["floats", "clock times", "decimals"],
)
def test_other_types_of_labels(slots):
    filled = mach_spark.impute(long_table(slots=slots), **QUICK)
    assert set(filled.slot) == set(slots)
    check_filled(filled)


def test_a_wide_table_marks_each_column_and_gains_its_absent_times(caplog):
    wide = wide_table()
    filled = mach_spark.impute(wide, kind="cp", ranks=3, penalty=0)
    assert filled.index.name is None
    assert filled.index.equals(pd.date_range("2024-01-13", periods=80, freq="h"))
    given = wide.reindex(filled.index)
    assert filled[PARKS].notna().all(axis=None)
    assert filled[PARKS].where(given.notna()).equals(given)
    marks = filled[[f"imputed_{name}" for name in PARKS]].to_numpy()
    assert np.array_equal(marks, given.isna())
    assert np.array_equal(filled.imputed, marks.any(axis=1))
    summary = filled.attrs["imputation"]
    assert summary["guessed"]["standardize"] == ("metric",)
    assert summary["unobserved"] == {"time": 1}
    assert "1 label of 'time', such as 2024-01-13 07:00:00" in caplog.text


def test_a_csv_file_whose_times_have_no_header(tmp_path):
    wide_table().to_csv(tmp_path / "wide.csv")
    mach_spark.impute(tmp_path / "wide.csv", tmp_path / "out.csv", **QUICK)
    filled = pd.read_csv(tmp_path / "out.csv", index_col=0, parse_dates=True)
    assert filled.index.sort_values().equals(pd.date_range("2024-01-13", periods=80, freq="h"))
    assert filled.notna().all(axis=None)


def test_rows_that_share_a_bucket_keep_their_own_times():
    rows = long_table(slots=HOURS).rename(columns={"slot": "time"})
    rows = pd.concat([rows, rows.assign(time=rows.time + pd.Timedelta("7min"))], ignore_index=True)
    filled = mach_spark.impute(rows, time_bucket="1h", **QUICK)
    assert filled.time[: len(rows)].equals(rows.time)
    check_filled(filled[filled.time.isin(HOURS)].rename(columns={"time": "slot"}))


def test_nights_without_any_row_are_no_gaps():
    wide = wide_table().between_time("08:00", "17:00")
    filled = mach_spark.impute(wide, **QUICK)
    assert filled.index.equals(wide.index)
    assert "--time-bucket 1h adds" in filled.attrs["imputation"]["notes"][0]
    assert len(mach_spark.impute(wide, time_bucket="1h", **QUICK)) == 2 * 24 + 10


def test_modes_that_the_whole_table_contradicts_are_refused(monkeypatch):
    monkeypatch.setattr("mach_spark.imputation.guessing._ROWS", 50)
    rows = long_table().rename(columns={"day": "row", "slot": "bay"}).sort_values("park")
    with pytest.raises(InputError, match="share each cell of the guessed modes"):
        mach_spark.impute(rows)


@pytest.mark.parametrize("output", ["out.csv", "out.parquet", "out"])
@pytest.mark.parametrize("source", ["in.csv", "in.parquet"])
def test_the_command_from_file_to_file(source, output, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = long_table(value="Cars (n)").assign(file="log", remark='a "b", c')
    rows.to_csv("in.csv", sep=";", decimal=",", index=False)
    rows.to_parquet("in.parquet")
    assert main(["impute", source, "--output", output, "--json", *FLAGS]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["kind"], record["ranks"], record["filled"]) == ("cp", [2, 2, 2], GAPS.sum())
    assert "held_out" in record
    if output == "out.csv":
        filled = pd.read_csv(output, engine="pyarrow")
    else:
        filled = pd.read_parquet(output)
    assert list(filled.columns) == [*rows.columns, "imputed"]
    assert filled.day.dtype == np.int64
    assert filled.remark.count() == len(rows)
    assert filled[MODES][: len(rows)].equals(rows[MODES])
    check_filled(filled, "Cars (n)")


def test_the_summary_and_an_earlier_output(tmp_path, capsys):
    long_table().to_parquet(tmp_path / "in.parquet")
    command = ["impute", str(tmp_path / "in.parquet"), "--output", str(tmp_path / "out"), *FLAGS]
    assert main(command) == 0
    printed = capsys.readouterr().out
    assert "--modes park,day,slot" in printed
    assert f"{GAPS.sum()} cells; {ABSENT.sum()} rows added" in printed
    assert "CP, rank 2" in printed
    assert main(command) == 2
    assert main([*command, "--overwrite"]) == 0
    assert "file" not in pq.read_table(tmp_path / "out").column_names


def test_small_batches_on_both_engines_give_the_same_file(tmp_path, engine, monkeypatch):
    long_table().to_parquet(tmp_path / "in.parquet", row_group_size=150)
    whole = mach_spark.impute(tmp_path / "in.parquet", **QUICK)
    monkeypatch.setattr("mach_spark.imputation.rows._batch_rows", lambda *_: 250)
    mach_spark.impute(tmp_path / "in.parquet", tmp_path / "out.parquet", engine=engine, **QUICK)
    found = pd.read_parquet(tmp_path / "out.parquet")
    pd.testing.assert_frame_equal(
        found.sort_values(MODES, ignore_index=True),
        whole.sort_values(MODES, ignore_index=True),
        atol=1e-3,
    )
    assert found[MODES][: -ABSENT.sum()].equals(long_table()[MODES])


@pytest.mark.spark
def test_a_spark_frame_for_a_spark_frame(spark, tmp_path):
    from pyspark.sql import functions as F

    frame = spark.createDataFrame(long_table(slots=HOURS)).withColumn("a.b", F.array("day"))
    filled = mach_spark.impute(frame, **QUICK)
    assert filled.dtypes == [*frame.dtypes, ("imputed", "boolean")]
    rows = filled.toPandas()
    check_filled(rows)
    assert rows["a.b"].count() == (~ABSENT).sum()
    whole = spark.createDataFrame(rows[[*MODES, "value"]])
    assert mach_spark.impute(whole, tmp_path / "out", modes=MODES, value="value")["filled"] == 0
    written = pd.read_parquet(tmp_path / "out")
    assert sorted(written.value) == sorted(rows.value)


def test_an_array_for_an_array():
    given = np.asfortranarray(np.where(GAPS, np.nan, X), np.float32)
    filled = mach_spark.impute(given, **QUICK)
    assert np.array_equal(np.isnan(given), GAPS)
    assert filled.dtype == np.float32
    assert np.array_equal(filled[~GAPS], given[~GAPS])
    assert filled == pytest.approx(X, abs=1)
    whole = np.where(GAPS, -9999, 100 * X).astype(int)
    for filled in (
        mach_spark.impute(np.ma.masked_equal(whole, -9999), **QUICK),
        mach_spark.impute(whole, absent_values=-9999, **QUICK),
    ):
        assert filled == pytest.approx(100 * X, abs=100)


def test_an_array_in_a_file_becomes_an_array_or_a_table(tmp_path):
    np.save(tmp_path / "x.npy", np.where(GAPS, np.nan, X))
    mach_spark.impute(tmp_path / "x.npy", tmp_path / "y.npy", **QUICK)
    assert np.load(tmp_path / "y.npy") == pytest.approx(X, abs=1)
    mach_spark.impute(tmp_path / "x.npy", tmp_path / "y.parquet", modes=MODES, **QUICK)
    check_filled(pd.read_parquet(tmp_path / "y.parquet"))


def test_tensor_files_keep_their_indices(tmp_path):
    rows = long_table(range(6)).dropna()
    rows.add([1, 1, 1, 0]).to_csv(tmp_path / "x.tns", sep=" ", header=False, index=False)
    filled = mach_spark.impute(tmp_path / "x.tns", **QUICK)
    assert filled[["i1", "i2", "i3"]].min().tolist() == [1, 1, 1]
    check_filled(filled.set_axis([*MODES, "value", "imputed"], axis=1))
    mach_spark.prepare(long_table(), tmp_path / "stored", modes=MODES)
    check_filled(mach_spark.impute(tmp_path / "stored", **QUICK))


def test_xarray_keeps_its_labels():
    coords = {"park": PARKS[::-1], "day": range(8, 0, -1), "slot": HOURS}
    array = xr.DataArray(np.where(GAPS, np.nan, X), coords, name="cars", attrs={"unit": "n"})
    filled = mach_spark.impute(array, **QUICK)
    xr.testing.assert_allclose(filled, array.copy(data=X), atol=1)
    assert (filled.name, filled.unit) == ("cars", "n")
    assert json.loads(filled.imputation)["filled"] == GAPS.sum()
    assert list(array.attrs) == ["unit"]
    dataset = xr.Dataset(
        {"cars": array, "bikes": array.copy(data=2 * X).T, "size": ("park", X[:, 0, 0])}
    )
    filled = mach_spark.impute(dataset, kind="cp", ranks=3, penalty=0)
    xr.testing.assert_allclose(filled.cars, array.copy(data=X), atol=2)
    assert filled[["bikes", "size"]].equals(dataset[["bikes", "size"]])


def test_values_keep_their_type_unless_it_is_whole():
    rows = long_table().round(2)
    single = mach_spark.impute(rows.astype({"value": "float32"}), **QUICK)
    assert single.value.dtype == np.float32
    decimals = pa.table(rows).cast(
        pa.table(rows).schema.set(3, pa.field("value", pa.decimal128(6, 2)))
    )
    filled = mach_spark.impute(decimals, **QUICK)["value"]
    assert (filled.type, filled.null_count) == (pa.decimal128(6, 2), 0)
    whole = rows.dropna().astype({"value": int})
    assert mach_spark.impute(whole, **QUICK).value.dtype == np.float64
    with pytest.raises(InputError, match="can't hold exactly"):
        mach_spark.impute(whole.assign(value=whole.value + 2**60), **QUICK)


def test_filled_values_are_negative_only_if_observed_ones_are():
    x = np.add.outer(np.arange(12.0), np.arange(12.0)) - 2.5
    given = np.where(x < 0, np.nan, x)
    rows = ref.entries(given).to_pandas()
    filled = mach_spark.impute(rows, ranks=2, kind="tucker", penalty=0)
    assert filled.value.min() == 0
    assert filled.attrs["imputation"]["floored"] == (filled.value == 0).sum() > 0
    given[0, 2] = x[0, 2]
    assert mach_spark.impute(given, ranks=2, kind="tucker", penalty=0)[0, 0] < -1


def test_repeated_rows_are_all_kept_and_averaged():
    rows = long_table()
    rows = pd.concat([rows, rows[:40]], ignore_index=True)
    filled = mach_spark.impute(rows, **QUICK)
    assert len(filled) == X.size + 40
    check_filled(filled.drop_duplicates(MODES))
    with pytest.raises(InputError, match="each cell's total"):
        mach_spark.impute(rows, duplicates="sum", **QUICK)


def test_a_series_without_values_is_filled_in_the_data_s_units():
    rows = long_table()
    rows["value"] = (rows.value + 1000).mask(rows.park == "c")
    filled = mach_spark.impute(rows, standardize="park", **QUICK)
    assert filled.value.between(900, 1200).all()
    assert filled.attrs["imputation"]["unobserved"] == {"park": 1}
    wide = wide_table().assign(f=np.nan)
    filled = mach_spark.impute(wide, metrics=PARKS, **QUICK)
    assert filled.f.isna().all()
    assert not filled.imputed_f.any()
    assert filled.attrs["imputation"]["left_empty"] == 80


def test_malformed_rows_that_are_skipped_stay_as_they_are():
    rows = long_table()
    rows.loc[len(rows)] = [None, 0, 0, np.nan]
    with pytest.raises(InputError, match="is no label"):
        mach_spark.impute(rows, modes=MODES, **QUICK)
    filled = mach_spark.impute(rows, modes=MODES, bad_rows="skip", **QUICK)
    assert filled.attrs["imputation"]["left_empty"] == 1
    check_filled(filled.drop(len(rows) - 1))


def test_data_without_gaps_is_not_fitted(monkeypatch, caplog):
    monkeypatch.delattr("mach_spark.imputation.plan.fit_best_kind")
    whole = X.astype(int)
    rows = ref.entries(whole).to_pandas().astype({"value": int})
    filled = mach_spark.impute(rows)
    assert filled.equals(rows.assign(imputed=False))
    assert filled.attrs["imputation"]["kind"] is None
    assert "no gaps" in caplog.text
    assert mach_spark.impute(whole).dtype == whole.dtype


def test_an_almost_empty_grid_is_refused_or_has_only_its_rows_filled():
    rng = np.random.default_rng(0)
    ratings = pd.DataFrame(rng.integers(1200, size=(20_000, 2)), columns=["user", "film"])
    ratings = ratings.drop_duplicates()
    ratings["stars"] = rng.integers(2, 11, len(ratings)) / 2
    for options in ({}, {"modes": "user,film"}):
        with pytest.raises(InputError, match=r"only 1\.4% of the grid.*model\.predict"):
            mach_spark.impute(ratings, **options)
    ratings.iloc[:50, 2] = np.nan
    filled = mach_spark.impute(ratings, modes="user,film", kind="cp", ranks=1, penalty=1)
    assert (len(filled), filled.imputed.sum(), filled.stars.isna().sum()) == (len(ratings), 50, 0)
    assert "model.predict" in filled.attrs["imputation"]["warnings"][0]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (long_table().assign(Imputed=1), {}, "rename or drop it"),
        (long_table().drop(columns="slot"), {}, "cannot tell which"),
        (wide_table()[["a"]], {}, "cannot tell which"),
        (long_table(value="x").assign(y=0.5), {"modes": MODES}, "any of the columns 'x', 'y'"),
        (long_table(), {"count": True}, "no gap"),
        (long_table(), {"counters": "value"}, "no readings"),
        (long_table().assign(value=np.nan), {"modes": MODES}, "all its values are null"),
        (np.array([[1, np.nan, 3]]), {}, "single series"),
        (long_table(), {"output": "x.npy"}, "only an array"),
        (long_table(), {"output": "x.xlsx"}, "end `output` in .parquet or .csv"),
        (long_table().assign(x=[[1]] * (~ABSENT).sum()), {"output": "x.csv"}, "CSV can't hold"),
    ],
)
def test_refusals_leave_no_output(data, options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        mach_spark.impute(data, **{"output": "out"} | options | QUICK)
    assert not list(tmp_path.iterdir())


def test_gaps_beside_a_column_called_value_are_not_left_in_silence():
    rng = np.random.default_rng(0)
    grid = pd.MultiIndex.from_product([list("abcdef"), range(1990, 2010)], names=["firm", "year"])
    rows = pd.DataFrame(rng.random((len(grid), 2)), grid, ["value", "capital"]).reset_index()
    rows.loc[[3, 40], ["value", "capital"]] = np.nan
    notes = mach_spark.impute(rows, **QUICK).attrs["imputation"]["notes"]
    assert any("'capital' have gaps too" in note for note in notes)
