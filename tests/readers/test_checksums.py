"""A page that fails its checksum is refused, whichever reader meets it."""

from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest

import mach_spark
from mach_spark import InputError
from mach_spark.readers import parquet
from mach_spark.readers.parquet import remote
from tests import reference as ref
from tests.support import flip_last_value

X = ref.planted((8, 8, 64), (2, 2, 2), noise=0.1)


@pytest.fixture(
    params=[
        "batches",
        "by column",
        pytest.param("sent bytes", marks=pytest.mark.spark),
        pytest.param("Spark's reader", marks=pytest.mark.spark),
    ]
)
def engine(request, monkeypatch):
    """The engine that reads by the route of this name."""
    if request.param in ("batches", "by column"):
        many = 0 if request.param == "by column" else X.size + 1
        monkeypatch.setattr("mach_spark.readers.parquet.table.MANY_ROWS", many)
        return "local"
    request.getfixturevalue("spark")

    def as_if_remote(engine, data, names):
        uris = [replace(info, path=f"file://{info.path}") for info in data.files]
        return remote.remote_table(engine, data.root, uris, names, from_text=False)

    monkeypatch.setattr(parquet, "parquet_table", as_if_remote)
    if request.param == "Spark's reader":
        monkeypatch.setattr(remote, "_LARGEST_SENT_FILE", 0)
    return "spark"


@pytest.mark.parametrize("column", ["i3", "value"])
def test_a_changed_bit_in_the_input_is_refused(engine, prepared, tmp_path, column):
    rows, path = ref.entries(X), tmp_path / "x.parquet"
    pq.write_table(
        rows, path, compression="none", write_page_checksum=True, data_page_version="1.0"
    )
    np.testing.assert_array_equal(prepared(path, engine=engine)[0].sort_index(), X.ravel())
    flip_last_value(path, column)
    assert pq.read_table(path)[column] != rows[column]  # and still readable
    with pytest.raises(InputError, match=r"x\.parquet.*damaged.*checksum"):
        prepared(path, engine=engine)


def test_a_changed_bit_in_a_stored_tensor_is_refused(tmp_path):
    mach_spark.prepare(X, tmp_path / "tensor")
    flip_last_value(next(tmp_path.glob("tensor/part-*")), "value")
    with pytest.raises(InputError, match="checksum"):
        mach_spark.decompose(tmp_path / "tensor", (2, 2, 2))
