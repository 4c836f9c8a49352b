"""Tables whose modes are columns of labels, in files and in memory."""

import datetime
import decimal
import time

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mach_spark
from mach_spark import InputError
from tests.cells import assert_same, pivot

MODES, METRICS = ["host", "metric", "time"], ["mem", "cpu"]
WIDE = {"modes": MODES, "metrics": METRICS, "time_bucket": "5min"}
START = pd.Timestamp("2024-03-31")  # Europe moves its clocks in the hours that follow.


def readings(rows=300, hosts=("007", "7", "NA", "a b/ü=%"), minutes=180):
    random = np.random.default_rng(0)
    times = START + pd.to_timedelta(random.integers(0, minutes * 60, rows), "s")
    frame = pd.DataFrame({"host": random.choice(hosts, rows), "time": times})
    for name in METRICS:
        frame[name] = np.where(random.random(rows) < 0.1, np.nan, random.integers(0, 400, rows) / 4)
    return frame


def averaged(frame):
    floored = frame.assign(time=frame["time"].dt.floor("5min"))
    return pivot(floored, MODES, how="mean", metrics=METRICS)


@settings(max_examples=30)
@given(
    rows=st.sampled_from([3, 300, 9000]),
    minutes=st.sampled_from([4, 180, 100_000]),
    order=st.sampled_from([[], ["time"], ["host", "time"]]),
    modes=st.permutations(MODES),
    memory=st.sampled_from(["1m", "1g"]),
    wide=st.booleans(),
)
def test_any_order_density_and_budget(prepared, rows, minutes, order, modes, memory, wide):
    frame = readings(rows, minutes=minutes).sort_values(order)
    table = frame if wide else frame.melt(["host", "time"], var_name="metric")
    options = {"modes": modes, "metrics": METRICS if wide else None, "memory": memory}
    cells, stored = prepared(table, time_bucket="5min", **options)
    assert_same(cells, averaged(frame).reorder_levels(modes))
    assert stored.absent == frame[METRICS].isna().to_numpy().sum()
    assert stored.entries + stored.absent + stored.duplicates == 2 * rows


def test_an_event_log_is_counted(prepared, engine):
    frame = readings()
    cells, _ = prepared(frame, modes="host,time", count=True, time_bucket="1h", engine=engine)
    assert_same(cells, frame.groupby(["host", frame["time"].dt.floor("1h")]).size())


def test_a_refused_duplicate_is_named(prepared):
    frame = pd.DataFrame({"host": ["a", "b", "b"], "port": [1, 2, 2], "value": 1})
    with pytest.raises(InputError, match=r"1 duplicate row, as for host=b, port=2"):
        prepared(frame, modes="host,port", duplicates="error")


def test_tables_in_memory(prepared):
    frame = readings()
    table = pa.Table.from_pandas(frame)
    for data in (
        frame.assign(unused=[{1}, "a", 2] * 100),
        frame.set_index(["host", "time"]),
        frame.convert_dtypes(dtype_backend="pyarrow"),
        frame.astype({"host": pd.CategoricalDtype(["unused", *frame["host"].unique()])}),
        frame.rename(columns={"host": "HOST", "cpu": "CPU (%)"}),
        pa.concat_tables([table[:100], table[100:]]),
        table.to_reader(),
        table.set_column(0, "host", table["host"].cast(pa.string_view())),
    ):
        cells, stored = prepared(data, **WIDE)
        assert_same(cells, averaged(frame))
        assert stored.shape == (4, 2, 36)


@pytest.mark.parametrize(
    ("column", "labels"),
    [
        (pa.array([10, -1, 2], pa.int8()), [-1, 2, 10]),
        (["10", "007", "7"], ["007", "10", "7"]),
        ([0.5, -0.0, 0.0], [0.0, 0.5]),
        ([True, False, True], ["false", "true"]),
        ([decimal.Decimal(n) for n in (10, 9, 9)], [9, 10]),
        (pa.array([2**64 - 1, 2**64 - 2, 1], pa.uint64()), ["1", str(2**64 - 2), str(2**64 - 1)]),
        (
            [datetime.date(2024, 1, n) for n in (9, 1, 1)],
            [np.datetime64(f"2024-01-0{n}") for n in (1, 9)],
        ),
    ],
)
def test_labels_are_sorted_in_their_own_type(column, labels):
    table = pa.table({"a": column, "b": [1, 2, 3], "value": [1, 2, 3]})
    assert list(mach_spark.decompose(table, (1, 1), modes="a,b", p=1).labels[0]) == labels


@pytest.mark.parametrize(
    ("written", "labels"),
    [
        ("10 -2 9", [-2, 9, 10]),
        ("10.0 -0.5 2.25", [-0.5, 2.25, 10.0]),
        ("1.10 1.1 1.2", ["1.1", "1.10", "1.2"]),
        ("1 1.0 2", ["1", "1.0", "2"]),
    ],
)
def test_text_is_read_as_numbers_only_if_that_loses_nothing(tmp_path, written, labels):
    rows = "".join(f"{label},1,1\n" for label in written.split())
    (tmp_path / "t.csv").write_text(f"a,b,value\n{rows}")
    assert mach_spark.decompose(tmp_path, (1, 1), modes="a,b", p=1).labels[0] == labels


def test_a_period_stands_for_its_start(prepared):
    frame = pd.DataFrame({"a": 1, "month": pd.period_range("2024-01", "2024-02", freq="M")})
    cells, _ = prepared(frame, modes="a,month", count=True)
    assert list(cells[1].index) == [pd.Timestamp("2024-01-01"), pd.Timestamp("2024-02-01")]


def test_hive_partitions_are_modes(prepared, engine, tmp_path):
    frame = readings().assign(rack=lambda f: f["time"].dt.minute % 3 * 5, day=START.date())
    pq.write_to_dataset(pa.Table.from_pandas(frame), tmp_path, ["day", "host", "rack"])
    modes = ["host", "rack", "day"]
    cells, _ = prepared(tmp_path, modes=modes, value="cpu", engine=engine)
    assert_same(cells, pivot(frame.assign(day=START), modes, "cpu"))
    counts, _ = prepared(tmp_path, modes="host,rack", count=True, engine=engine)
    assert_same(counts, frame.groupby(["host", "rack"]).size())


def test_a_null_partition_is_a_bad_row(prepared, tmp_path):
    table = pa.table({"host": ["a", None], "port": [1, 2], "value": [3, 4]})
    pq.write_to_dataset(table, tmp_path, ["host"])
    with pytest.raises(InputError, match="column 'host': null is no label"):
        prepared(tmp_path, modes="host,port")
    assert prepared(tmp_path, modes="host,port", bad_rows="skip")[0].to_dict() == {("a", 1): 3}


@pytest.mark.parametrize("suffix", ["parquet", "csv.gz"])
def test_one_file_for_each_host(prepared, engine, tmp_path, suffix):
    frame = readings(hosts=("007", "7", "db.example.org"))
    for number, (host, own) in enumerate(frame.groupby("host")):
        own = own[["time", *METRICS]]
        own = own.iloc[:, ::-1].astype({"cpu": "float32"}) if number else own
        (own.to_parquet if suffix == "parquet" else own.to_csv)(tmp_path / f"{host}.{suffix}")
    cells, _ = prepared(tmp_path, **WIDE | {"modes": "file,metric,time"}, engine=engine)
    assert_same(cells, averaged(frame).rename_axis(index={"host": "file"}))


def test_text_in_hive_partitions(prepared, tmp_path):
    for day, host, rows in [(1, "a", "80,1\n443,2"), (2, "b", "80,3")]:
        (folder := tmp_path / f"day=2024-01-0{day}").mkdir()
        (folder / f"{host}.csv").write_text(f"port,value\n{rows}\n")
    first, second = pd.Timestamp("2024-01-01"), pd.Timestamp("2024-01-02")
    cells, _ = prepared(tmp_path, modes="port,day", time_bucket="1d")
    assert cells.to_dict() == {(80, first): 1, (443, first): 2, (80, second): 3}
    cells, _ = prepared(tmp_path, modes="file,day")
    assert cells.to_dict() == {("a", first): 3, ("b", second): 3}


def test_files_that_disagree_on_the_type_of_a_label(prepared, tmp_path):
    for name, hosts in {"a": pa.array([7, 8], pa.int8()), "b": ["7", "x"], "c": [8, 9]}.items():
        table = pa.table({"host": hosts, "port": [1, 1], "value": [1, 2]})
        pq.write_table(table, tmp_path / f"{name}.parquet")
    cells, _ = prepared(tmp_path, modes="host,port")
    assert cells.droplevel("port").to_dict() == {"7": 2, "8": 3, "9": 2, "x": 2}


@pytest.fixture(params=["America/Los_Angeles", "Asia/Kathmandu"])
def machine_zone(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", request.param)
        time.tzset()
        yield
    time.tzset()


@pytest.mark.usefixtures("machine_zone")
def test_every_form_of_the_same_times(prepared, tmp_path):
    frame = readings()
    utc = frame["time"]
    berlin = utc.dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin")
    seconds = utc.dt.as_unit("s").astype("int64")
    for times in (
        utc,
        utc.dt.as_unit("ns"),
        berlin,
        berlin.map(pd.Timestamp.isoformat),
        utc.dt.strftime("%d.%m.%Y %H:%M:%S"),
        seconds,
        seconds * 1000,
        seconds + 0.25,
    ):
        frame.assign(time=times).to_csv(tmp_path / "t.csv")
        frame.assign(time=times).to_parquet(tmp_path / "t.parquet")
        for path in tmp_path.iterdir():
            assert_same(prepared(path, **WIDE)[0], averaged(frame))


def test_the_grid_keeps_steps_without_data():
    times = pd.to_datetime(["1969-12-31 23:59", "1970-01-01 00:11"])
    frame = pd.DataFrame({"host": "a", "seen": times, "value": 1})
    model = mach_spark.decompose(frame, (1, 1), modes="host,seen", time_bucket="5min", p=1)
    assert list(model.labels[1]) == list(pd.date_range("1969-12-31 23:55", periods=4, freq="5min"))


@pytest.mark.parametrize("stray", ["1970-01-01", "2099-01-01"])
def test_a_stray_date_is_named_or_skipped(prepared, stray):
    frame = readings()
    frame.loc[41, "time"] = pd.Timestamp(stray)
    with pytest.raises(InputError, match=f"row 42, column 'time': {stray} .* stray date"):
        prepared(frame, **WIDE)
    cells, stored = prepared(frame, **WIDE, bad_rows="skip")
    assert_same(cells, averaged(frame.drop(41)))
    assert (stored.shape[2], stored.skipped) == (36, 1)


def test_a_stray_date_in_text_is_named_by_its_line(prepared, tmp_path):
    frame = readings()
    frame.loc[41, "time"] = pd.Timestamp("1970-01-01")
    (tmp_path / "t.csv").write_text(f"A title\n\n{frame.to_csv()}")
    with pytest.raises(InputError, match=r"t.csv, line 45, column 'time': 1970-01-01 .* stray"):
        prepared(tmp_path / "t.csv", **WIDE)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"host": [None, *"a" * 299]}, {}, "row 1, column 'host': null is no label"),
        ({"host": [1, *"a" * 299]}, {}, "mixed or unusable types"),
        ({"host": [[1]] * 300}, {}, "can't be labels"),
        ({"time": "01/02/2024"}, {}, "date_order="),
        ({"time": "soon"}, {}, "'soon' is not a time"),
        ({}, {"time_bucket": "1ms"}, "use a longer bucket"),
        ({}, {"modes": "host,metric"}, "`time_bucket` needs timestamps"),
        ({}, {"metrics": "cpu,disk"}, "no column 'disk'"),
        ({}, {"standardize": "rack"}, "no mode 'rack'"),
        ({}, {"standardize": MODES}, "names every mode"),
    ],
)
def test_bad_tables(prepared, change, options, message):
    with pytest.raises(InputError, match=message):
        prepared(readings().assign(**change), **WIDE | options)


def test_a_model_reads_a_new_table_as_it_read_its_own(tmp_path):
    frame = readings()
    options = {"standardize": "metric", "p": 1, "output": tmp_path / "model"}
    mach_spark.decompose(frame, (4, 2, "all"), **WIDE, **options)
    model, expected = mach_spark.load(tmp_path / "model"), averaged(frame)
    grid = pd.MultiIndex.from_product(model.labels, names=MODES)
    assert_same(pd.Series(model.reconstruct().ravel(), grid)[expected.index], expected, 1e-9)

    newcomer = frame[:1].assign(host="new", cpu=1, mem=2)
    pd.concat([frame, newcomer]).to_csv(tmp_path / "new.csv", sep=";", decimal=",")
    found = mach_spark.evaluate(model, tmp_path / "new.csv")
    assert (found.unknown, found.left_out) == ({"host": ["new"]}, 2)
    assert found.accuracy == pytest.approx(1)


def test_a_far_date_in_text_does_not_wrap_around(prepared, tmp_path):
    (tmp_path / "t.csv").write_text("host,day,value\na,2024-01-01,1\na,9999-12-31,2\n")
    cells, _ = prepared(tmp_path / "t.csv", modes="host,day")
    assert cells.to_dict() == {("a", "2024-01-01"): 1, ("a", "9999-12-31"): 2}
