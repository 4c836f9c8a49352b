"""Delta tables that deltalake writes, against what it reads from them."""

import errno
import glob
import shutil

import deltalake
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

import mach_spark
from mach_spark import InputError
from mach_spark.errors import EmptyInput
from mach_spark.options.run import RunOptions
from mach_spark.options.table import TableOptions
from mach_spark.readers.parquet.table import ParquetTable
from mach_spark.readers.registry import first_rows
from mach_spark.runtime import start_runtime
from mach_spark.storage.local import LocalLocation
from tests.cells import assert_same, pivot
from tests.readers.rows import LONG, MODES, readings


def own_cells(root, modes=MODES, value="cpu"):
    rows = deltalake.QueryBuilder().register("t", DeltaTable(root)).execute("SELECT * FROM t")
    return pivot(pa.table(rows.read_all()).to_pandas(), modes, value)


@pytest.fixture
def table(tmp_path):
    """Partitioned by host, and overwritten, so that half of its files are dead."""
    root = tmp_path / "lake" / "t"
    write_deltalake(root, readings().assign(cpu=1000.0), partition_by=["host"])
    write_deltalake(root, readings(), mode="overwrite")
    return root


def test_each_version_is_read_as_deltalake_reads_it(table, prepared, engine):
    changes = [
        lambda: write_deltalake(table, readings(15), mode="append"),
        lambda: DeltaTable(table).delete("host = 'web-2' OR cpu > 80"),
        lambda: (DeltaTable(table).create_checkpoint(), DeltaTable(table).optimize.compact()),
    ]
    for version, change in enumerate(changes, 2):
        write_deltalake(table, readings(version), mode="append")
        change()
        if engine == "local" or change is changes[-1]:
            cells, stored = prepared(table, **LONG, engine=engine)
            assert_same(cells, own_cells(table))
            assert f"version {DeltaTable(table).version()} of the Delta table" in stored.notes[0]


def test_partition_values_keep_their_types(tmp_path, prepared):
    rows = readings().replace({"web-1": "007", "web-2": "7", "web-3": "a/b %20:#?é"})
    write_deltalake(tmp_path / "t", rows, partition_by=["host", "time"])
    root = shutil.move(tmp_path / "t", tmp_path / "odd %20 #?[x]")
    assert_same(prepared(root, **LONG)[0], pivot(rows, MODES, "cpu"))


def test_a_column_that_was_added_is_absent_from_older_rows(table, prepared):
    write_deltalake(table, readings(15).assign(disk=2.0), mode="append", schema_mode="merge")
    cells, stored = prepared(table, modes=MODES, value="disk")
    assert_same(cells, own_cells(table, value="disk"))
    assert stored.absent == 36


@pytest.mark.parametrize(
    ("spell", "hosts"),
    [
        (lambda root: root.parent, "123"),
        (lambda root: f"{root}/", "123"),
        (lambda root: root.as_uri(), "123"),
        (lambda root: f"{root}/*", "123"),
        (lambda root: f"{root.parent}/**/*.parquet", "123"),
        (lambda root: f"{root}/host=web-[12]", "12"),
        (lambda root: root / "host=web-2", "2"),
        (lambda root: glob.glob(f"{root}/*/*.parquet"), "123"),
        (lambda root: [root], "123"),
        (lambda root: [root / "host=web-1", root / "host=web-3"], "13"),
        (lambda root: DeltaTable(root).file_uris(file_pruning_predicate="host='web-3'")[0], "3"),
    ],
)
def test_no_spelling_of_the_path_brings_dead_files_back(table, prepared, spell, hosts):
    rows = readings().query("host.str[-1] in @hosts", local_dict={"hosts": list(hosts)})
    assert_same(prepared(spell(table), **LONG)[0], pivot(rows, MODES, "cpu"))


def test_nor_does_a_link(table, tmp_path, prepared):
    (tmp_path / "link").symlink_to(table / "host=web-2")
    expected = pivot(readings().query("host == 'web-2'"), MODES, "cpu")
    assert_same(prepared(tmp_path / "link", **LONG)[0], expected)


def test_a_dead_file_and_a_deleted_partition(table, prepared):
    dead = DeltaTable(table, version=0).file_uris()[0]
    with pytest.raises(InputError, match="does not list it as live"):
        prepared(dead, **LONG)
    (table / "exports").mkdir()
    readings().to_csv(table / "exports" / "t.csv")
    with pytest.raises(InputError, match="move it out"):
        prepared(table / "exports", **LONG)
    DeltaTable(table).delete("host = 'web-2'")
    with pytest.raises(EmptyInput, match="no file in version 2"):
        prepared(table / "host=web-2", **LONG)


def test_a_table_beside_other_files(table, prepared):
    readings(15).to_parquet(table.parent / "other.parquet")
    with pytest.raises(InputError, match=r"files of the Delta table .* and other files"):
        prepared(table.parent, **LONG)
    with pytest.raises(InputError, match="give it alone"):
        prepared([table, table.parent / "other.parquet"], **LONG)


def test_a_job_keeps_its_snapshot(table):
    with start_runtime(RunOptions(engine="local")) as runtime:
        before = first_rows(runtime, table, TableOptions(), 100)
        write_deltalake(table, readings(15), mode="overwrite")
        assert first_rows(runtime, table, TableOptions(), 100) == before
    with start_runtime(RunOptions(engine="local")) as runtime:
        assert first_rows(runtime, table, TableOptions(), 100) != before


def test_a_commit_between_two_scans_changes_nothing(table, prepared, monkeypatch):
    read = ParquetTable.read

    def overwrite_and_read(*arguments):
        write_deltalake(table, readings(15), mode="overwrite")
        return read(*arguments)

    monkeypatch.setattr(ParquetTable, "read", overwrite_and_read)
    assert_same(prepared(table, **LONG)[0], pivot(readings(), MODES, "cpu"))
    assert DeltaTable(table).version() > 2


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda log, file: file.unlink(), "is missing, but belongs to version 2"),
        (lambda log, file: file.write_bytes(file.read_bytes()[:-9]), "truncated"),
        (lambda log, file: log[2].write_bytes(log[2].read_bytes()[:-40]), "cannot read the log"),
        (lambda log, file: log[1].unlink(), "cannot read the log"),
        (lambda log, file: [commit.unlink() for commit in log], "cannot read the log"),
    ],
)
def test_damage(table, prepared, damage, message):
    write_deltalake(table, readings(15), mode="append")
    file = table / DeltaTable(table).file_uris()[0]
    damage(sorted(table.glob("_delta_log/*.json")), file)
    with pytest.raises(InputError, match=message):
        prepared(table, **LONG)


def test_an_unknown_feature_is_refused(table, prepared):
    (table / "_delta_log" / f"{2:020}.json").write_text(
        '{"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, '
        '"readerFeatures": ["timestampNtz", "ofTomorrow"], '
        '"writerFeatures": ["timestampNtz", "ofTomorrow"]}}'
    )
    with pytest.raises(InputError, match=r"ofTomorrow.*DataFrame"):
        prepared(table, **LONG)


def test_a_table_of_indices(tmp_path):
    array = np.arange(1.0, 13).reshape(3, 4)
    rows = pd.DataFrame({"i1": np.arange(12) // 4, "i2": np.arange(12) % 4, "value": array.ravel()})
    write_deltalake(tmp_path, rows.assign(i2=rows.i2 + 4), partition_by=["i1"])
    write_deltalake(tmp_path, rows, mode="overwrite")
    model = mach_spark.decompose(tmp_path, [2, 2], p=1)
    np.testing.assert_allclose(model.reconstruct(), array)


def test_an_outage_does_not_hide_the_log(table, prepared, monkeypatch):
    exists = LocalLocation.exists

    def failing(location):
        if location.name == "_delta_log":
            raise OSError(errno.EIO, "the server is away")
        return exists(location)

    monkeypatch.setattr(LocalLocation, "exists", failing)
    with pytest.raises(OSError, match="away"):
        prepared(table / "host=web-1", **LONG)
