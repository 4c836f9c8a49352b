"""A page that fails its checksum is refused, whichever reader meets it."""

import numpy as np
import pyarrow.parquet as pq
import pytest

import mach_spark
from mach_spark import InputError
from tests import reference as ref
from tests.support import flip_last_value

X = ref.planted((8, 8, 64), (2, 2, 2), noise=0.1)


@pytest.fixture(params=["batches", "by column"])
def engine(request, monkeypatch):
    """The engine that decodes in this way. tests/storage/routes.py covers other file systems."""
    many = 0 if request.param == "by column" else X.size + 1
    monkeypatch.setattr("mach_spark.readers.parquet.table.MANY_ROWS", many)
    return "local"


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
