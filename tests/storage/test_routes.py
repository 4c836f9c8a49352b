"""The routes that need no server. tests/system has those to HDFS and S3."""

import logging

import pytest

import mach_spark
from mach_spark.readers.parquet.table import RowGroups
from tests.comparing import assert_same_model, write_tensor
from tests.storage import routes
from tests.storage.routes import CASES, check_route, unhelpful

SLOW = [pytest.mark.spark, pytest.mark.system]


@pytest.mark.parametrize("case", CASES)
def test_the_local_disk(case, tmp_path, prepared):
    check_route(case, tmp_path, prepared, str, engine="local")


@pytest.mark.parametrize(
    ("case", "cut"),
    [
        pytest.param(case, cut, marks=pytest.mark.spark if case is routes.partitions else SLOW)
        for case in CASES
        for cut in (False, True)
    ],
)
def test_through_the_jvm(case, cut, view, spark, tmp_path, prepared, monkeypatch):
    if cut:
        monkeypatch.setattr("mach_spark.readers.access.sent.LARGEST_SENT_FILE", 0)
    with unhelpful(spark):
        check_route(case, tmp_path, prepared, view)


@pytest.mark.spark
def test_sent_files_are_decoded_once_for_all_scans(view, tmp_path, monkeypatch, caplog):
    tensor, decoded = write_tensor(tmp_path / "tensor"), tmp_path / "log"
    expected = mach_spark.decompose(tensor, (3, 3, 3), p=0.3, engine="local")

    def counted(part, source):
        with decoded.open("a") as file:
            print(part.name, file=file)
        return type(part).decode(part, source)  # In a task's process this is the real one.

    monkeypatch.setattr(RowGroups, "decode", counted)
    caplog.set_level(logging.INFO, "mach_spark")
    model = mach_spark.decompose(view(tensor), (3, 3, 3), p=0.3)
    assert "Spark's Hadoop client sends" in caplog.text
    assert model.fit.scans > 1
    assert sorted(decoded.read_text().splitlines()) == [view(f) for f in sorted(tensor.iterdir())]
    assert_same_model(model, expected)
