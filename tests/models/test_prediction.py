"""`Model.predict`, against dense reconstructions."""

import datetime as dt
import functools
import tracemalloc
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import mach_spark
from mach_spark import InputError
from mach_spark.tensor.layout import Axis, Layout
from tests import reference as ref
from tests.support import ROOT

MODES = ["host", "port", "time"]
HOSTS = ["<b>", "db", "web-1", "web-2", "é"]
PORTS = [22, 80, 443]
HOURS = pd.date_range("2024-03-01", periods=40, freq="h")
X = ref.planted_cp((5, 3, 40), 2, noise=0.05, non_negative=True)[0]
KINDS = {
    "tucker": {"ranks": 2},
    "one mode whole": {"ranks": "2,2,all"},
    "two modes whole": {"ranks": "all,2,all"},
    "all modes whole": {"ranks": "all"},
    "cp": {"ranks": 2, "kind": "cp"},
    "non-negative cp": {"ranks": 2, "kind": "cp", "non_negative": True},
    "non-negative tucker": {"ranks": 2, "non_negative": True},
    "wavelet": {"ranks": 2, "wavelet": "db2", "max_error": 0.1},
    "standardized": {"ranks": 2, "standardize": "host,port"},
}
STORED = sorted(file.parent for file in (ROOT / "tests" / "fixtures").rglob("model.json"))


def table(hours=HOURS, ports=PORTS):
    index = pd.MultiIndex.from_product([HOSTS, ports, hours], names=MODES)
    return pd.DataFrame({"value": X.ravel()}, index).reset_index()


def fit(rows, **options):
    return mach_spark.decompose(rows, **{"ranks": 2, "modes": MODES, "detector": False} | options)


@functools.cache
def fitted(kind="tucker"):
    return fit(table(), time_bucket="1h", **KINDS[kind])


PICKED = np.random.default_rng(0).integers(X.size, size=900)  # in no order, and with repeats
ROWS = table().iloc[PICKED].reset_index(drop=True)


def expected(model=None):
    return (model or fitted()).reconstruct().ravel()[PICKED]


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_agrees_with_its_reconstruction(kind):
    assert fitted(kind).predict(ROWS) == pytest.approx(expected(fitted(kind)), abs=1e-10)


def test_values_are_the_core_times_the_factors():
    dense = ref.times(fitted().core, fitted().factors)
    assert fitted().predict(ROWS) == pytest.approx(dense.ravel()[PICKED])


@pytest.mark.parametrize("path", STORED, ids=lambda path: "/".join(path.parts[-2:]))
def test_a_stored_model_predicts_its_own_labels(path):
    model = mach_spark.load(path)
    index = np.random.default_rng(0).integers(model.shape, size=(50, len(model.shape))).T
    labels = zip(model.modes, model.labels, index, strict=True)
    rows = {mode: np.asarray(known)[places] for mode, known, places in labels}
    assert model.predict(rows) == pytest.approx(model.reconstruct()[tuple(index)])


def test_an_updated_model_knows_its_new_labels():
    rows = table()
    early = rows[(rows.time < HOURS[30]) & (rows.host != "db")]
    model = fit(early, time_bucket="1h", detector=True)
    model = mach_spark.update(model, rows[rows.time >= HOURS[30]]).model
    assert model.predict(ROWS) == pytest.approx(expected(model))


FORMS = {
    "pandas without values": lambda rows: rows[MODES[::-1]].assign(other=[{1}] * len(rows)),
    "pandas index": lambda rows: rows.set_index(MODES),
    "categories": lambda rows: rows.astype(dict.fromkeys(MODES, "category")),
    "other spellings": lambda rows: rows.rename(columns=str.upper),
    "polars": pl.from_pandas,
    "lazy polars": lambda rows: pl.from_pandas(rows).cast({"host": pl.Categorical}).lazy(),
    "arrow": lambda rows: pa.concat_tables([pa.table(rows[:7]), pa.table(rows[7:])]),
    "dict": lambda rows: rows.to_dict("list"),
    "dicts": lambda rows: rows.to_dict("records"),
    "index": lambda rows: rows.set_index(MODES).index,
    "dict of series": lambda rows: dict(rows.items()),
    "tuples": lambda rows: list(rows[MODES].itertuples(index=False)),
    "array": lambda rows: rows[MODES].to_numpy(),
    "array of text": lambda rows: rows[MODES].astype(str).to_numpy(str),
    "records": lambda rows: rows.to_records(),
    "floats": lambda rows: rows.astype({"port": "float32"}),
    "decimals": lambda rows: rows.assign(port=[Decimal(port) for port in rows.port]),
    "within the buckets": lambda rows: rows.assign(time=rows.time + pd.Timedelta("59min")),
    "zoned": lambda rows: rows.assign(time=rows.time.dt.tz_localize("UTC").dt.tz_convert("Japan")),
    "epochs": lambda rows: rows.assign(time=rows.time.astype("datetime64[ms]").astype("int64")),
    "periods": lambda rows: rows.assign(time=rows.time.dt.to_period("h")),
}


@pytest.mark.parametrize("form", FORMS)
def test_rows_in_any_form(form):
    found = fitted().predict(FORMS[form](ROWS))
    assert isinstance(found, np.ndarray)
    assert found == pytest.approx(expected())


@pytest.mark.parametrize("name", ["rows.csv", "rows.parquet", "rows.jsonl"])
def test_files_keep_their_order_and_their_empty_labels(name, tmp_path, engine, caplog):
    rows = ROWS[MODES].copy()
    rows.loc[3, "host"] = None
    rows.loc[5, "time"] = None
    rows.to_csv(tmp_path / "rows.csv")
    rows.to_parquet(tmp_path / "rows.parquet", row_group_size=100)
    rows.to_json(tmp_path / "rows.jsonl", orient="records", lines=True, date_format="iso")
    wanted = expected()
    wanted[[3, 5]] = np.nan
    assert fitted().predict(tmp_path / name, engine=engine) == pytest.approx(wanted, nan_ok=True)
    assert "2 rows with labels that the model lacks" in caplog.text


def test_unknown_labels_give_nan_and_are_counted(caplog):
    good = ("db", 80, HOURS[1])
    rows = [
        good,
        ("new", 80, HOURS[1]),
        (None, 80, HOURS[1]),
        ("db", 80.5, HOURS[1]),
        ("db", np.nan, HOURS[1]),
        ("db", "http", HOURS[1]),
        ("db", 2**70, HOURS[1]),
        ("db", 80, HOURS[0] - pd.Timedelta("1s")),
        ("db", 80, HOURS[-1] + pd.Timedelta("1h")),
        ("db", 80, "soon"),
        good,
    ]
    found = fitted().predict(rows)
    assert np.isnan(found[1:-1]).all()
    assert found[[0, -1]] == pytest.approx(fitted().reconstruct()[1, 1, 1])
    assert "9 rows with labels that the model lacks, such as host new, null; port" in caplog.text


def test_no_rows_give_no_values():
    for rows in ([], ROWS[:0], pa.table(ROWS[:0]), np.zeros((0, 3))):
        assert fitted().predict(rows).shape == (0,)


def test_times_are_read_in_the_model_s_zone_and_buckets():
    days = pd.date_range("2024-03-01", periods=40, freq="D")  # The clocks change on 10 March.
    model = fit(table(days), time_bucket="1d", time_zone="America/New_York")
    times = [
        ["2024-03-11 23:30"],
        ["2024-03-12T03:30:00Z"],
        [dt.date(2024, 3, 11)],
        [dt.datetime(2024, 3, 11, 0, 10)],
        np.array(["2024-03-11"], "datetime64[D]"),
        model.labels[2][10:11],
        [model.labels[2][10]],
    ]
    for time in times:
        found = model.predict({"host": ["db"], "port": [22], "time": time})
        assert found == pytest.approx(model.reconstruct()[1, 0, 10])


def test_dates_keep_the_order_that_the_model_s_data_showed():
    days = pd.date_range("2024-01-01", periods=40, freq="D")
    model = fit(table(days.strftime("%m/%d/%Y")), time_bucket="1d")
    found = model.predict([("db", 22, "01/02/2024")])
    assert found == pytest.approx(model.reconstruct()[1, 0, 1])
    with pytest.raises(InputError, match="date_order"):
        fitted().predict([("db", 22, "03/01/2024")])


def test_labels_that_were_text_match_numbers_and_timestamps():
    model = fit(table(HOURS.astype(str), ["22", "443", "80"]))
    found = model.predict({"host": ["db"] * 2, "port": [80.0, 443], "time": HOURS[[3, 4]]})
    assert found == pytest.approx(model.reconstruct()[1, [2, 1], [3, 4]])


def test_a_wide_model_takes_the_metric_and_joined_modes_their_parts():
    wide = table().pivot(index=["host", "time"], columns="port", values="value").add_prefix("p")
    wide = wide.reset_index().assign(site="eu")
    model = fit(wide, modes="site+host,metric,time", metrics="p443,p22,p80")
    rows = {"site": ["eu"], "host": ["db"], "metric": ["p22"], "time": HOURS[:1]}
    assert model.predict(rows) == pytest.approx(model.reconstruct()[1, 1, 0])
    with pytest.raises(InputError, match="no column for the mode 'metric'"):
        model.predict(wide)


def test_indices_count_from_the_model_s_base(tmp_path):
    rows = pd.DataFrame(np.argwhere(X > -1) + 1, columns=["i1", "i2", "i3"]).assign(value=X.ravel())
    model = mach_spark.decompose(rows, 2, index_base=1, detector=False)
    dense = model.reconstruct()
    found = model.predict(np.array([[1, 1, 1], [5, 3, 40], [0, 1, 1], [6, 1, 1]]))
    assert found == pytest.approx([dense[0, 0, 0], dense[-1, -1, -1], np.nan, np.nan], nan_ok=True)
    assert model.predict([(0, 0, 0)], index_base=0) == pytest.approx(dense[0, 0, 0])
    rows.to_csv(tmp_path / "x.tns", sep=" ", header=False, index=False)
    rows.iloc[:, :3].to_csv(tmp_path / "x.csv", index=False)
    for name in ("x.tns", "x.csv"):
        assert model.predict(tmp_path / name) == pytest.approx(dense.ravel())


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ROWS.drop(columns="port"), "no column for the mode 'port'"),
        ([("db", 22)], "each row needs 3 labels"),
        ({"host": ["db"], "port": [22, 80], "time": HOURS[:1]}, "differ in length"),
        ({"host": "db", "port": [22, 80], "time": HOURS[:2]}, "one sequence"),
        ({"host": [["db"]], "port": [22], "time": HOURS[:1]}, "can't be labels"),
        (3, "cannot read rows from a int"),
    ],
)
def test_bad_rows_are_refused(rows, message):
    with pytest.raises(InputError, match=message):
        fitted().predict(rows)


@pytest.mark.parametrize("labels", ["text", "numbers", "indices"])
@pytest.mark.parametrize("ranks", ["2,2", "all,2"])
def test_a_call_allocates_nothing_of_a_mode_s_length(labels, ranks):
    length = 200_000
    names = np.arange(length)
    known = {"text": names.astype(str).astype(object), "numbers": names, "indices": None}[labels]
    model = mach_spark.decompose(
        np.random.default_rng(0).random((length, 3)), ranks, detector=False
    )
    model = replace(model, layout=Layout((Axis("user", length, known), Axis("item", 3))))
    model.predict([(7, 1)])
    tracemalloc.start()
    found = model.predict([(123_456, 2)])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < length
    assert found == pytest.approx(model.reconstruct()[123_456, 2])


@pytest.mark.spark
def test_a_spark_frame_gains_a_column_lazily(spark, caplog):
    from pyspark.sql import functions as F

    rows = ROWS.assign(number=range(len(ROWS)), host=ROWS.host.mask(ROWS.index < 4, "new"))
    frame = spark.createDataFrame(rows).withColumn("a.b", F.array("port")).repartition(3)
    model = fitted("one mode whole")
    failing = frame.withColumn("port", F.raise_error("it was computed").cast("long"))
    assert model.predict(failing).columns == [*frame.columns, "prediction"]

    predicted = model.predict(frame)
    assert predicted.where("prediction is null").count() == 4
    found = predicted.toPandas().sort_values("number")
    assert found.prediction.to_numpy()[4:] == pytest.approx(expected(model)[4:])
    assert [ports[0] for ports in found["a.b"]] == ROWS.port.tolist()
    assert caplog.text.count("labels that the model lacks, such as host new") == 1
    with pytest.raises(InputError, match="'prediction' already"):
        model.predict(predicted)
