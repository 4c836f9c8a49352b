"""What only real HDFS shows: its renames, leases and quotas, through both of its clients."""

import logging

import pytest

import mach_spark
from mach_spark.storage.locate import locate
from mach_spark.storage.output import exclusive
from tests.comparing import assert_same_model, write_tensor
from tests.days import FIRST_DAY, worst_is_the_spike, write_day
from tests.processes import BIN, MACH_SPARK, environment, run

pytestmark = [pytest.mark.system, pytest.mark.spark, pytest.mark.xdist_group("cluster")]

TABLE = {"modes": "host,metric,time", "time_bucket": "5min", "standardize": "host,metric"}


@pytest.fixture
def folder(cluster, engine, tmp_path, request):
    """A directory with `tensor` and a `model` of it, under a name that needs escaping."""
    spark = request.getfixturevalue("spark") if engine == "spark" else None
    folder = locate(f"{cluster.hdfs}/{tmp_path.name}/a b%20[1]", spark)
    folder.child("tensor").upload(write_tensor(tmp_path / "tensor"))
    mach_spark.decompose(tmp_path / "tensor", ranks=(2, 2, 2), output=tmp_path / "model")
    folder.child("model").upload(tmp_path / "model")
    return folder


def replace_model(folder, engine):
    tensor, model = folder.child("tensor").uri, folder.child("model").uri
    options = {"p": 0.3, "output": model, "overwrite": True, "engine": engine}
    return mach_spark.decompose(tensor, ranks=(3, 3, 3), **options)


def assert_holds(folder, expected):
    assert [entry.name for entry in folder.children()] == ["model", "tensor"]
    assert_same_model(mach_spark.load(folder.child("model").uri), expected)


def test_a_quota_keeps_the_earlier_model_and_a_rerun_replaces_it(folder, engine, spark, tmp_path):
    in_java = locate(folder.uri, spark)
    hdfs, path, unchanged = in_java._system, in_java._path, 2**63 - 1
    used = hdfs.getQuotaUsage(path).getFileAndDirectoryCount()

    hdfs.setQuota(path, used, unchanged)
    with pytest.raises(mach_spark.InputError, match=r"cannot write .*model: .*quota"):
        replace_model(folder, engine)
    hdfs.setQuota(path, used + 3, unchanged)  # room for a part of the model
    with pytest.raises(OSError, match="no room to write"):
        replace_model(folder, engine)
    assert_holds(folder, mach_spark.load(tmp_path / "model"))

    hdfs.setQuota(path, used + 100, unchanged)
    replace_model(folder, engine)
    assert_holds(folder, mach_spark.decompose(tmp_path / "tensor", ranks=(3, 3, 3), p=0.3))


def test_a_writer_that_died_between_two_renames_loses_nothing(folder, engine, tmp_path):
    folder.child("model").rename(folder.child(".previous-model"))
    found = mach_spark.load(folder.child("model").uri)
    assert_same_model(found, mach_spark.load(tmp_path / "model"), tolerance=0)
    assert_holds(folder, replace_model(folder, engine))


def test_a_file_rewritten_between_scans_is_refused(folder, engine, caplog, request, tmp_path):
    other = write_tensor(tmp_path / "other", seed=1)

    def after_the_first_scan(record):
        if record.getMessage() == "finding a start in the sample":
            folder.child("tensor/part-1.parquet").upload(other / "part-1.parquet")

    caplog.set_level(logging.INFO, "mach_spark")
    caplog.handler.addFilter(after_the_first_scan)
    request.addfinalizer(lambda: caplog.handler.removeFilter(after_the_first_scan))
    with pytest.raises(mach_spark.InputError, match=r"part-1\.parquet changed while"):
        replace_model(folder, engine)
    assert_holds(folder, mach_spark.load(tmp_path / "model"))


def test_one_updater_at_a_time_holds_the_lease_whichever_client_it_uses(cluster, spark):
    clients = [locate(f"{cluster.hdfs}/leased/model", session) for session in (None, spark)]
    for first in clients:  # The first creates the lock file, and the second finds it.
        for second in clients:
            with (
                exclusive(first),
                pytest.raises(mach_spark.InputError, match="another job is updating"),
                exclusive(second, wait=0),
            ):
                pass


def test_detect_needs_no_java(cluster, tmp_path):
    days = [write_day(tmp_path / "days", FIRST_DAY + n, spike=n == 1) for n in range(2)]
    cluster.put(tmp_path / "days", "/detect/days")
    no_java = environment(**cluster.variables) | {"PATH": str(BIN), "JAVA_HOME": str(tmp_path)}
    for day in days:
        words = [
            "detect",
            f"hdfs:///detect/days/{day.parent.name}",
            "--output",
            "hdfs:///detect/out",
        ]
        assert "directly" in run([*MACH_SPARK, *words], env=no_java).stderr
        expected = mach_spark.detect(day.parent, tmp_path / "local")
    output = cluster.get("/detect/out", tmp_path / "out")
    assert_same_model(mach_spark.load(output / "model"), expected.model)
    assert worst_is_the_spike(output / "scores", FIRST_DAY + 1)
    assert "host-5" in (output / "report.html").read_text()


def test_expired_days_come_back_with_a_rollback(cluster, engine, tmp_path):
    out = f"{cluster.hdfs}/{tmp_path.name}"
    days = [write_day(tmp_path / "days", FIRST_DAY + n, spike=n == 1) for n in range(3)]
    results = [mach_spark.detect(day, out, keep="1d", engine=engine) for day in days]
    assert len(locate(f"{out}/scores").children("batch=")) == 1
    mach_spark.rollback(out, engine=engine)
    output = cluster.get(f"/{tmp_path.name}", tmp_path / "out")
    assert_same_model(mach_spark.load(output / "model"), results[1].model)
    assert worst_is_the_spike(output / "scores", FIRST_DAY + 1)


def test_a_stream_resumes_from_its_checkpoint(cluster, engine, spark, tmp_path):
    days = [write_day(tmp_path / "days", FIRST_DAY + n, spike=n == 2) for n in range(3)]
    root = cluster.locate(f"/{tmp_path.name}")
    places = {name: root.child(name).uri for name in ("model", "checkpoint", "output")}
    expected = mach_spark.decompose(days[0], (4, 3, 6), **TABLE)
    expected.save(places["model"])
    for number, day in enumerate(days[1:]):
        root.child(f"incoming/{number}.parquet").upload(day)
        result = mach_spark.stream(root.child("incoming").uri, once=True, engine=engine, **places)
        assert (result.batches, result.files, result.late) == (1, 1, 0)
        expected = mach_spark.update(expected, day).model
    assert_same_model(mach_spark.load(places["model"]), expected)
    assert worst_is_the_spike(
        cluster.get(f"/{tmp_path.name}/output", tmp_path / "out"), FIRST_DAY + 2
    )
