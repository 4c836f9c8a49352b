"""Iceberg tables that pyiceberg writes, against what it reads from them."""

import shutil
import uuid
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import DataFile, DataFileContent
from pyiceberg.transforms import DayTransform

from mach_spark import InputError
from mach_spark.errors import EmptyInput
from tests.cells import assert_same, pivot
from tests.readers.rows import LONG, MODES, readings

pytestmark = pytest.mark.filterwarnings("ignore:Delete operation did not match")


def rows_of(day=14):
    return pa.Table.from_pandas(readings(day), preserve_index=False)


def folder_of(table):
    return Path(table.location().removeprefix("file://"))


def own_cells(table, value="cpu"):
    return pivot(table.scan().to_pandas(), MODES, value)


@pytest.fixture
def catalog(tmp_path):
    with SqlCatalog("c", uri="sqlite:///:memory:", warehouse=tmp_path.as_uri()) as catalog:
        catalog.create_namespace("db")
        yield catalog


@pytest.fixture
def table(catalog):
    table = catalog.create_table("db.t", rows_of().schema)
    with table.update_spec() as spec:
        spec.add_identity("host")
    table.append(rows_of(13))
    table.overwrite(rows_of())
    return table


def test_each_snapshot_is_read_as_pyiceberg_reads_it(table, prepared, engine):
    earlier, before = table.metadata_location, own_cells(table)
    changes = [
        lambda: table.append(rows_of(15)),
        lambda: table.delete("host = 'web-2' OR cpu > 80"),
        lambda: table.overwrite(table.scan().to_arrow()),  # as pyiceberg compacts
    ]
    for change in changes:
        change()
        if engine == "local" or change is changes[-1]:
            assert_same(prepared(folder_of(table), **LONG, engine=engine)[0], own_cells(table))
    assert_same(prepared(earlier, **LONG)[0], before)


@pytest.mark.parametrize("inside", ["data", "data/*/*.parquet", "*", ".."])
def test_paths_within_and_above(table, prepared, inside):
    assert_same(prepared(folder_of(table) / inside, **LONG)[0], own_cells(table))


def test_a_partitions_folder_is_refused_once_the_partitioning_changes(table, prepared):
    folder = folder_of(table) / "data" / "host=web-1"
    assert_same(prepared(folder, **LONG)[0], own_cells(table)[["web-1"]])
    with table.update_spec() as spec:
        spec.remove_field("host").add_field("time", DayTransform())
    table.append(rows_of(15))
    assert_same(prepared(folder_of(table), **LONG)[0], own_cells(table))
    with pytest.raises(InputError, match="one partitioning"):
        prepared(folder, **LONG)


def test_a_copy_is_read_and_not_the_original(table, tmp_path, prepared):
    expected = own_cells(table)
    moved = shutil.move(folder_of(table), tmp_path / "moved")
    assert_same(prepared(moved, **LONG)[0], expected)


def test_a_dropped_column_does_not_return_with_its_name(table, prepared):
    with table.update_schema() as schema:
        schema.delete_column("cpu")
    with table.update_schema() as schema:
        schema.union_by_name(rows_of().schema)
    table.append(rows_of(15).select(["host", "time", "mem", "cpu"]))
    assert_same(prepared(folder_of(table), **LONG)[0], pivot(readings(15), MODES, "cpu"))


def test_added_files_are_found_by_their_mapped_names(catalog, tmp_path, prepared):
    table = catalog.create_table("db.t", rows_of().schema)
    pq.write_table(rows_of(), tmp_path / "old.parquet")
    table.add_files([(tmp_path / "old.parquet").as_uri()])
    with table.update_schema() as schema:
        schema.rename_column("cpu", "load")
    assert_same(prepared(folder_of(table), modes=MODES, value="load")[0], own_cells(table, "load"))


def test_uuid_labels(catalog, prepared):
    rows = readings()
    ids = [uuid.uuid5(uuid.NAMESPACE_DNS, host) for host in rows.host]
    stored = rows_of().set_column(0, "host", pa.array([own.bytes for own in ids], pa.uuid()))
    (table := catalog.create_table("db.t", stored.schema)).append(stored)
    expected = pivot(rows.assign(host=list(map(str, ids))), MODES, "cpu")
    assert_same(prepared(folder_of(table), **LONG)[0], expected)


def test_equality_deletes_are_refused(table, prepared):
    file = next(iter(table.scan().plan_files())).file
    described = {name: getattr(file, name) for name in ("file_format", "partition", "record_count")}
    delete = DataFile.from_args(
        content=DataFileContent.EQUALITY_DELETES,
        file_path=f"{table.location()}/data/deletes.parquet",
        file_size_in_bytes=1,
        equality_ids=[3],
        **described,
    )
    delete.spec_id = file.spec_id
    with table.transaction() as change, change.update_snapshot().fast_append() as append:
        append.append_data_file(delete)
    with pytest.raises(InputError, match=r"equality deletes.*DataFrame"):
        prepared(folder_of(table), **LONG)


def test_a_folder_that_held_an_earlier_table(catalog, table, prepared):
    catalog.drop_table("db.t")
    again = catalog.create_table("db.t", rows_of().schema)
    with pytest.raises(EmptyInput):
        prepared(again.metadata_location, **LONG)
    again.append(rows_of(15))
    with pytest.raises(InputError, match="only its catalog knows"):
        prepared(folder_of(again), **LONG)
    assert_same(prepared(again.metadata_location, **LONG)[0], own_cells(again))


@pytest.mark.parametrize("file", ["metadata", "list", "manifest"])
@pytest.mark.parametrize("cut", ["anywhere", "after the header"])
def test_a_truncated_log(table, prepared, file, cut):
    snapshot = table.current_snapshot()
    uri = {
        "metadata": table.metadata_location,
        "list": snapshot.manifest_list,
        "manifest": snapshot.manifests(table.io)[0].manifest_path,
    }[file]
    content = (path := Path(uri.removeprefix("file://"))).read_bytes()
    # An Avro file's header and each of its blocks end in the same sixteen bytes.
    end = -30 if cut == "anywhere" or file == "metadata" else content.index(content[-16:]) + 16
    path.write_bytes(content[:end])
    with pytest.raises(InputError, match=r"cannot read the log|has no file"):
        prepared(folder_of(table), **LONG)
