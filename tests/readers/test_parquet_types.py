"""Parquet as other tools write it: encodings, UUIDs, structs and INT96 times."""

import datetime
import uuid

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mach_spark import InputError
from mach_spark.readers.nested import flattened
from tests.cells import assert_same, pivot
from tests.readers.rows import LONG, MODES, preview, readings


@pytest.mark.parametrize("encoding", ["DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_delta_encoded_text(tmp_path, prepared, encoding):
    rows, path = readings(), tmp_path / "t.parquet"
    rows.to_parquet(path, use_dictionary=False, column_encoding={"host": encoding})
    assert_same(prepared(path, **LONG)[0], pivot(rows, MODES, "cpu"))


def test_duckdb_changes_the_encoding_between_row_groups(tmp_path, prepared):
    path = tmp_path / "t.parquet"
    rows = duckdb.sql(
        "SELECT 'h' || if(i < 2048, i % 2, i) host, i % 3 port, i::double AS value "
        "FROM range(4096) t(i)"
    )
    duckdb.sql(f"COPY rows TO '{path}' (PARQUET_VERSION v2, ROW_GROUP_SIZE 2048)")
    footer = pq.read_metadata(path)
    assert footer.row_group(0).column(0).encodings != footer.row_group(1).column(0).encodings
    assert_same(prepared(path, modes="host,port")[0], pivot(rows.df(), ["host", "port"]))


def test_uuid_labels_are_spelled_as_duckdb_spells_them(tmp_path, prepared):
    rows, path = readings(), tmp_path / "t.parquet"
    rows["host"] = [str(uuid.uuid5(uuid.NAMESPACE_DNS, host)) for host in rows.host]
    duckdb.sql(f"COPY (SELECT host::uuid host, time, cpu FROM rows) TO '{path}'")
    assert_same(prepared(path, **LONG)[0], pivot(rows, MODES, "cpu"))


@given(st.lists(st.none() | st.uuids()), st.integers(0, 2))
def test_uuids_as_text(values, start):
    stored = pa.array([value and value.bytes for value in values], pa.binary(16))
    table = pa.table({"id": pa.ExtensionArray.from_storage(pa.uuid(), stored)}).slice(start)
    assert flattened(table)["id"].to_pylist() == [value and str(value) for value in values[start:]]


@pytest.mark.parametrize("form", ["parquet", "arrow", "pandas"])
def test_struct_fields(tmp_path, prepared, form):
    rows = readings()
    nested = pa.table(
        {
            "labels": [{"tags": [1], "host": {"name": host}} for host in rows.host],
            "time": rows.time,
            "usage": rows[["mem", "cpu"]].to_dict("records"),
        }
    )
    pq.write_table(nested, path := tmp_path / "t.parquet", row_group_size=10)
    data = {"parquet": path, "arrow": nested, "pandas": nested.to_pandas()}[form]
    cells, _ = prepared(data, modes="labels.host.name,time", value="usage.cpu")
    assert_same(cells.rename_axis(MODES), pivot(rows, MODES, "cpu"))
    assert preview(data)["usage.cpu"].to_pylist() == rows.cpu[:5].tolist()


def test_a_null_struct_has_no_label(tmp_path, prepared):
    table = pa.table({"labels": [{"host": "a"}, None], "port": [1, 2], "value": [1, 2]})
    pq.write_table(table, path := tmp_path / "t.parquet")
    with pytest.raises(InputError, match=r"row 2, column 'labels\.host': null"):
        prepared(path, modes="labels.host,port")


@pytest.mark.parametrize("far", ["9999-12-31", "0001-01-03", "2600-01-01"])
@pytest.mark.parametrize("bucket", [None, "5min"])
def test_far_int96_dates_do_not_wrap_around(tmp_path, prepared, far, bucket):
    rows, path = readings(), tmp_path / "t.parquet"
    times = [*rows.time[:-1].dt.to_pydatetime(), datetime.datetime.fromisoformat(far)]
    table = pa.table({"host": rows.host, "time": times, "cpu": rows.cpu})
    pq.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=False)
    assert preview(path).schema.field("time").type == pa.timestamp("us", "UTC")
    with pytest.raises(InputError, match=far):
        prepared(path, **LONG, time_bucket=bucket)


def test_fewer_rows_than_the_footer_declares(tmp_path, prepared, parquet_route):
    rows, path = np.arange(1000), tmp_path / "t.parquet"
    table = pa.table({"i1": rows % 10, "i2": rows // 10, "value": np.ones(1000)})
    pq.write_table(table, path, store_schema=False)
    content, start = path.read_bytes(), -pq.read_metadata(path).serialized_size - 8
    # Each count in the footer becomes 1,001: a field header, then the number in zigzag form.
    path.write_bytes(content[:start] + content[start:].replace(b"\x16\xd0\x0f", b"\x16\xd2\x0f"))
    assert pq.read_metadata(path).num_rows == 1001
    with pytest.raises(InputError, match="damaged"):
        prepared(path)


def test_the_first_rows_span_files_and_show_partitions(tmp_path):
    readings().to_parquet(tmp_path / "t", partition_cols=["host"])
    first = preview(tmp_path / "t", 13)
    assert first.column_names == ["time", "cpu", "mem", "host", "file"]
    assert first["host"].to_pylist() == ["web-1"] * 12 + ["web-2"]


def test_the_first_rows_of_a_frame_with_a_column_of_anything():
    first = preview(pd.DataFrame({"host": ["a", "b"], "other": [1, object()]}))
    assert first.to_pydict() == {"host": ["a", "b"], "other": [None, None]}
    assert preview(np.ones((2, 2))) is None
