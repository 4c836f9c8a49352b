"""Every format gives the tensor of the same rows in Parquet, to every job, or is refused."""

import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.orc
import pytest

import mach_spark
from mach_spark import InputError, cli
from mach_spark.ingest.guess import guess_options
from mach_spark.options.run import RunOptions
from mach_spark.runtime import Runtime, start_runtime
from tests.cells import assert_same, pivot
from tests.readers.forms import FORMS, OBJECTS, WRITERS, in_form
from tests.readers.rows import LONG, MODES, WIDE, readings
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")


def options_for(form):
    return {"modes": WIDE["modes"]} if form == "prometheus.json" else WIDE


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("bucket", [None, "15min"])
def test_the_tensor_is_that_of_parquet(tmp_path, prepared, form, bucket):
    rows = readings()
    rows.loc[7, "cpu"] = np.nan
    rows.to_parquet(tmp_path / "t.parquet")
    expected, theirs = prepared(tmp_path / "t.parquet", **WIDE, time_bucket=bucket)
    cells, ours = prepared(in_form(form, rows, tmp_path), **options_for(form), time_bucket=bucket)
    assert_same(cells, expected)
    assert (ours.shape, ours.absent, ours.duplicates) == (theirs.shape, 1, theirs.duplicates)


@pytest.mark.spark
@pytest.mark.parametrize("form", ["t.orc", "t.nc", "classic.nc", "v3.zarr", "Dataset"])
def test_on_spark(spark, tmp_path, prepared, form):
    cells, _ = prepared(in_form(form, readings(), tmp_path), **WIDE, engine="spark")
    assert_same(cells, pivot(readings(), ["host", "metric", "time"], metrics=["cpu", "mem"]))


@pytest.mark.system
@pytest.mark.parametrize("kind", ["orc", "json", "parquet"])
def test_folders_that_spark_wrote(spark, tmp_path, prepared, kind):
    readings().to_parquet(tmp_path / "rows.parquet")
    frame = spark.read.parquet(str(tmp_path / "rows.parquet"))
    instants = frame.selectExpr("host", "cpu", "timestamp(time) AS time")
    instants.write.partitionBy("host").format(kind).save(str(tmp_path / "t"))
    cells, _ = prepared(tmp_path / "t", **LONG, time_bucket="5min", engine="local")
    # The times depend on the session's zone and the machine's.
    expected = pivot(readings(), MODES, "cpu")
    assert cells.sort_index().tolist() == expected.tolist()
    assert cells.index.levels[1].diff().max() == pd.Timedelta("5min")


@pytest.mark.parametrize("form", ["t.nc", "Dataset", "t.jsonl", "LazyFrame"])
def test_where_tasks_cannot_see_the_drivers_files(tmp_path, prepared, monkeypatch, form):
    monkeypatch.setattr(Runtime, "on_one_machine", False)
    cells, _ = prepared(in_form(form, readings(), tmp_path), **LONG)
    assert_same(cells, pivot(readings(), MODES, "cpu"))


@pytest.fixture(scope="module")
def from_frames():
    """A model, and what each job makes of the next day as a pandas frame."""
    options = {"time_bucket": "5min", "standardize": "host,metric", "p": 1}
    model = mach_spark.decompose(readings(14, 288), [2, 2, 2], **WIDE, **options)
    return model, results_of(model, lambda day, steps: readings(day, steps))


def results_of(model, data):
    return [
        mach_spark.evaluate(model, data(14, 12)).accuracy,
        *mach_spark.score(model, data(16, 12)).table["score"].to_pylist(),
        *mach_spark.update(model, data(16, 12)).model.reconstruct()[..., -12:].ravel(),
    ]


@pytest.mark.parametrize("form", ["t.orc", "t.jsonl", "t.xlsx", "t.nc", "v3.zarr", *OBJECTS])
def test_evaluate_score_and_update(tmp_path, from_frames, form):
    model, expected = from_frames
    folders = (tmp_path / str(number) for number in range(3))
    found = results_of(model, lambda *when: in_form(form, readings(*when), next(folders)))
    np.testing.assert_allclose(found, expected, 1e-8)


@pytest.mark.parametrize("form", FORMS)
def test_detect_guesses_what_it_does_for_a_frame(tmp_path, form):
    data = in_form(form, readings(steps=48), tmp_path)
    with start_runtime(RunOptions(engine="local")) as runtime:
        guessed = guess_options(runtime, data, {}).options
    of_table = {"metrics": ("cpu", "mem"), "standardize": ("host", "metric")}
    others = {"host_label": "host"} if form == "prometheus.json" else of_table
    assert guessed == {"modes": ("host", "metric", "time"), "time_bucket": "5min", **others}


def test_detect_on_numbered_stations_and_then_on_a_table(tmp_path):
    days = [
        readings(day, 288).assign(host=lambda own: own.host.str[-1].astype(int) / 2)
        for day in (14, 16)
    ]
    days[0].loc[600:620:3, "cpu"] = 5000
    first = mach_spark.detect(days[0].set_index(MODES).to_xarray(), tmp_path / "watch")
    assert first.model.shape == (3, 2, 288)
    days[1].loc[300:320:3, "cpu"] = 5000
    later = mach_spark.detect(in_form("t.orc", days[1], tmp_path), tmp_path / "watch")
    assert later.scores.incidents[0].start == str(days[1].time[300])


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize("kept", [0.1, 0.51, 0.97])
def test_a_truncated_file_is_refused(tmp_path, capsys, form, kept):
    path = in_form(form, readings(), tmp_path)
    file = path if path.is_file() else max(path.glob("cpu/**/1*"), key=lambda own: own.is_file())
    file.write_bytes(file.read_bytes()[: int(file.stat().st_size * kept)])
    flags = [f"--{name}={value}" for name, value in options_for(form).items()]
    output = tmp_path / "out"
    assert cli.main(["prepare", str(path), *flags, "--bad-rows=skip", f"--output={output}"]) == 2
    assert "truncated" in capsys.readouterr().err
    assert not output.exists()


@pytest.mark.parametrize("form", ["t.orc", "t.jsonl", "t.xlsx", "t.nc"])
def test_a_folder_of_partitions(tmp_path, prepared, form):
    days = [readings(14).assign(site=1), readings(15).assign(site=2)]
    for number, rows in enumerate(days, 1):
        in_form(form, rows.drop(columns="site"), tmp_path / f"site={number}")
    cells, _ = prepared(tmp_path, modes="site,host,time", value="cpu")
    assert_same(cells, pivot(pd.concat(days), ["site", *MODES], "cpu"))


def test_a_list_of_files_folders_and_globs(tmp_path, prepared):
    days = [readings(day) for day in (14, 15, 16, 17)]
    for number, rows in enumerate(days):
        (tmp_path / str(number)).mkdir()
        rows.to_parquet(tmp_path / str(number) / "t.parquet")
    paths = (tmp_path / "0" / "t.parquet", tmp_path / "0", str(tmp_path / "1"), f"{tmp_path}/2/*")
    assert_same(prepared(paths, **LONG)[0], pivot(pd.concat(days[:3]), MODES, "cpu"))
    with pytest.raises(InputError, match="gone does not exist"):
        prepared([*paths, tmp_path / "gone"], **LONG)
    with pytest.raises(InputError, match="the list of files is empty"):
        prepared([], **LONG)


def test_a_lazy_frame_computes_only_the_columns_in_use(prepared):
    failing = pl.col("host").cast(pl.Int64).alias("^number$")
    frame = pl.from_pandas(readings()).lazy().with_columns(failing)
    assert_same(prepared(frame, **LONG)[0], pivot(readings(), MODES, "cpu"))
    with pytest.raises(InputError, match="Polars could not compute"):
        prepared(frame, modes=MODES, value="^number$")


def test_text_that_looks_like_another_format(tmp_path, prepared):
    rows = readings().rename(columns={"host": "ORCID"})
    for name in ("t.csv", "t.xls", "t.mat"):
        rows.to_csv(tmp_path / name, index=False)
        assert prepared(tmp_path / name, modes="ORCID,time", value="cpu")[1].shape == (3, 12)


def test_orc_of_hive_transactions_is_refused(tmp_path, prepared):
    names = ["operation", "originalTransaction", "bucket", "rowId", "currentTransaction"]
    rows = {name: [0] for name in names} | {"row": [{"host": "a", "port": 1, "value": 1}]}
    pyarrow.orc.write_table(pa.table(rows), tmp_path / "bucket_00000")
    with pytest.raises(InputError, match=r"Hive ACID.*DataFrame"):
        prepared(tmp_path, modes="row.host,row.port", value="row.value")


@pytest.mark.parametrize(
    ("name", "options", "shape"),
    [
        *((n, WIDE, (3, 2, 12)) for n in ("delta-encoded.parquet", "uuid.parquet")),
        *((f"metrics.{suffix}", WIDE, (3, 2, 12)) for suffix in ("jsonl", "orc", "xlsx")),
        ("struct.parquet", {"modes": "labels.host,time"}, (3, 12)),
        ("query-range.json", {"modes": "instance,time"}, (3, 12)),
    ],
)
def test_the_shared_cases(prepared, name, options, shape):
    folder = ROOT.parent / "shared" / "cases" / "input"
    if not folder.exists():
        pytest.skip("the cases are not in ../shared/cases")
    cells, stored = prepared(folder / name, **options, time_bucket="5min")
    rows = pd.read_json(folder / "metrics.jsonl", lines=True)
    assert stored.shape == shape
    assert cells.sum() == pytest.approx(rows.cpu.sum() + rows.mem.sum() * (len(shape) == 3))


@pytest.mark.parametrize(
    ("form", "module", "extra"),
    [
        ("t.xlsx", "python_calamine", "excel"),
        ("t.nc", "h5netcdf", "xarray"),
        ("v3.zarr", "zarr", "xarray"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, prepared, monkeypatch, form, module, extra):
    path = in_form(form, readings(), tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"pip install 'mach-spark\[{extra}\]'"):
        prepared(path, **LONG)


def test_a_link_to_a_file_that_is_read_anyway(tmp_path, prepared):
    readings().to_parquet(tmp_path / "march.parquet")
    (tmp_path / "latest.parquet").symlink_to("march.parquet")
    cells, stored = prepared(tmp_path, **LONG)
    assert_same(cells, pivot(readings(), MODES, "cpu"))
    assert stored.notes[0].endswith("latest.parquet")
