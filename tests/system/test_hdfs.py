"""What only real HDFS shows: its renames, leases and quotas. Spark runs on this machine."""

import logging

import pytest

import mach_spark
from mach_spark.storage.locate import locate
from mach_spark.storage.output import exclusive
from tests.comparing import assert_same_model, write_tensor

pytestmark = [pytest.mark.system, pytest.mark.spark, pytest.mark.xdist_group("cluster")]


@pytest.fixture
def folder(cluster, spark, tmp_path):
    """A directory with `tensor` and a `model` of it, under a name that needs escaping."""
    folder = locate(f"{cluster.hdfs}/{tmp_path.name}/a b%20[1]", spark)
    folder.child("tensor").upload(write_tensor(tmp_path / "tensor"))
    mach_spark.decompose(tmp_path / "tensor", ranks=(2, 2, 2), output=tmp_path / "model")
    folder.child("model").upload(tmp_path / "model")
    return folder


def replace_model(folder):
    tensor, model = folder.child("tensor").uri, folder.child("model").uri
    return mach_spark.decompose(tensor, ranks=(3, 3, 3), output=model, overwrite=True)


def assert_holds(folder, expected):
    assert [entry.name for entry in folder.children()] == ["model", "tensor"]
    assert_same_model(mach_spark.load(folder.child("model").uri), expected)


def test_a_quota_keeps_the_earlier_model_and_a_rerun_replaces_it(folder, tmp_path):
    hdfs, path, unchanged = folder._system, folder._path, 2**63 - 1
    used = hdfs.getQuotaUsage(path).getFileAndDirectoryCount()

    hdfs.setQuota(path, used, unchanged)
    with pytest.raises(mach_spark.InputError, match=r"cannot write .*model: .*quota"):
        replace_model(folder)
    hdfs.setQuota(path, used + 3, unchanged)  # room for a part of the model
    with pytest.raises(OSError, match="no room to write"):
        replace_model(folder)
    assert_holds(folder, mach_spark.load(tmp_path / "model"))

    hdfs.setQuota(path, used + 100, unchanged)
    replace_model(folder)
    assert_holds(folder, mach_spark.decompose(tmp_path / "tensor", ranks=(3, 3, 3)))


def test_a_writer_that_died_between_two_renames_loses_nothing(folder, tmp_path):
    folder.child("model").rename(folder.child(".previous-model"))
    found = mach_spark.load(folder.child("model").uri)
    assert_same_model(found, mach_spark.load(tmp_path / "model"), tolerance=0)
    assert_holds(folder, replace_model(folder))


def test_a_file_rewritten_between_scans_is_refused(folder, caplog, request, tmp_path):
    other = write_tensor(tmp_path / "other", seed=1)

    def after_the_first_scan(record):
        if record.getMessage() == "finding a start in the sample":
            folder.child("tensor/part-1.parquet").upload(other / "part-1.parquet")

    caplog.set_level(logging.INFO, "mach_spark")
    caplog.handler.addFilter(after_the_first_scan)
    request.addfinalizer(lambda: caplog.handler.removeFilter(after_the_first_scan))
    with pytest.raises(mach_spark.InputError, match=r"part-1\.parquet changed while"):
        replace_model(folder)
    assert_holds(folder, mach_spark.load(tmp_path / "model"))


def test_one_updater_at_a_time_holds_the_lease(folder):
    model = folder.child("model")
    for _ in range(2):  # The first creates the lock file, and the second finds it.
        with (
            exclusive(model),
            pytest.raises(mach_spark.InputError, match="another job is updating"),
            exclusive(model, wait=0),
        ):
            pass
