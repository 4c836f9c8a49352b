"""Lake tables and the other formats on S3, and where only Spark's Hadoop client reaches them."""

import pytest

from mach_spark.storage.locate import locate
from tests.cells import assert_same, pivot
from tests.readers.forms import in_form, spark_rows, unpack_lake_tables
from tests.readers.rows import LONG, MODES, readings
from tests.storage.conftest import view  # noqa: F401

pytestmark = pytest.mark.system


@pytest.fixture(params=["s3", "viewfs"])
def remote(request):
    """Turns a local file or folder into a URI with the same contents."""
    if request.param == "viewfs":
        return request.getfixturevalue("view")
    bucket = request.getfixturevalue("bucket")

    def upload(path):
        locate(uri := f"{bucket}/{path.name}").upload(path)
        return uri

    return upload


@pytest.mark.parametrize(
    ("name", "folder"), [("delta_vectors", "host=h0"), ("iceberg_positions", "data/host=h0")]
)
def test_lake_tables(remote, tmp_path, prepared, name, folder):
    uri = remote(unpack_lake_tables(tmp_path) / name)
    expected = pivot(spark_rows(tmp_path, name), MODES)
    assert_same(prepared(uri, modes=MODES)[0], expected)
    for part in (folder, f"{folder}/*.parquet"):
        assert_same(prepared(f"{uri}/{part}", modes=MODES)[0], expected[["h0"]])


@pytest.mark.parametrize("form", ["t.orc", "t.jsonl", "t.xlsx", "t.nc", "v2.zarr", "v3.zarr"])
def test_other_formats(remote, tmp_path, prepared, form):
    uri = remote(in_form(form, readings(), tmp_path))
    assert_same(prepared(uri, **LONG, time_bucket="5min")[0], pivot(readings(), MODES, "cpu"))
