"""Tables that Spark wrote, against what Spark reads: stored ones, and streaming sinks."""

import shutil

import pytest

import mach_spark
from mach_spark import InputError
from mach_spark.readers.base import FileList
from mach_spark.storage.locate import locate
from tests.cells import assert_same, pivot
from tests.readers.forms import spark_rows, unpack_lake_tables
from tests.readers.rows import LONG, MODES, preview, readings

CHANGED_ROWS = ["delta_vectors", "iceberg_positions", "iceberg_vectors", "iceberg_compacted"]
CHANGED_COLUMNS = ["delta_mapping", "delta_ids", "iceberg_renamed"]


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    return unpack_lake_tables(tmp_path_factory.mktemp("tables"))


@pytest.mark.parametrize("name", CHANGED_ROWS)
def test_deleted_rows(tables, prepared, name, engine):
    cells, stored = prepared(tables / name, modes=MODES, engine=engine)
    assert_same(cells, pivot(spark_rows(tables, name), MODES))
    assert stored.entries == 36 - 5


@pytest.mark.parametrize("name", CHANGED_COLUMNS)
@pytest.mark.parametrize("value", ["old", "value"])
def test_renamed_and_added_columns(tables, prepared, name, value):
    cells, _ = prepared(tables / name, modes="server,place.shelf,time", value=value)
    modes = ["server", "shelf", "time"]
    assert_same(cells.rename_axis(modes), pivot(spark_rows(tables, name), modes, value))
    assert set(preview(tables / name).column_names) == {
        "server",
        "place.shelf",
        "time",
        "old",
        "value",
    }


@pytest.mark.parametrize("inside", ["delta_vectors/host=h0", "iceberg_positions/data/host=h0/*"])
def test_deleted_rows_stay_deleted_in_a_part_of_the_table(tables, prepared, inside):
    rows = spark_rows(tables, inside.partition("/")[0]).query("host == 'h0'")
    assert_same(prepared(tables / inside, modes=MODES)[0], pivot(rows, MODES))


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("delta_vectors", "*.bin"),
        ("iceberg_vectors", "*.puffin"),
        ("iceberg_positions", "*-deletes.*"),
    ],
)
def test_truncated_deletes(tables, tmp_path, prepared, name, pattern):
    root = shutil.copytree(tables / name, tmp_path / name)
    for file in root.rglob(pattern):
        file.write_bytes(file.read_bytes()[:20])
    with pytest.raises(InputError, match="cannot read the log"):
        prepared(root, modes=MODES)


def test_an_iceberg_table_of_orc_files_is_refused(tables, prepared):
    with pytest.raises(InputError, match=r"files in ORC.*DataFrame"):
        prepared(tables / "iceberg_orc", modes=MODES)


def test_a_stream_is_refused_a_delta_tables_files(tables, prepared):
    arrivals = FileList(locate(tables / "delta_mapping").files())
    with pytest.raises(InputError, match="in the place of a stream"):
        prepared(arrivals, modes="server,time")


@pytest.mark.parametrize(
    ("kind", "marker", "data"),
    [
        ("Hudi", ".hoodie/hoodie.properties", "2024/03/a.parquet"),
        ("Paimon", "snapshot/LATEST schema/schema-0", "bucket-0/a.parquet"),
        ("Hive ACID", "", "day=1/delta_0000001_0000001_0000/bucket_00000"),
        ("Hive ACID", "", "base_0000005_v0000012/bucket_00000"),
        ("Hive ACID", "delete_delta_0000002_0000002_0000/bucket_00000", "000000_0"),
    ],
)
def test_other_table_formats_are_refused(tmp_path, prepared, kind, marker, data):
    for name in [*marker.split(), data]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        readings().to_parquet(tmp_path / name)
    file = tmp_path / data
    for path in (tmp_path, file, file.parent, f"{file.parent}/*", [file]):
        with pytest.raises(InputError, match=f"{kind} table.*DataFrame"):
            prepared(path, **LONG)


@pytest.mark.parametrize("folder", ["base_20240314", "delta_1_2", "metadata", "snapshot"])
def test_ordinary_folders_with_such_names(tmp_path, prepared, folder):
    (tmp_path / folder).mkdir()
    readings().to_parquet(tmp_path / folder / "a.parquet")
    assert_same(prepared(tmp_path, **LONG)[0], pivot(readings(), MODES, "cpu"))


@pytest.fixture(scope="module")
def sink(spark, tmp_path_factory):
    """Three batches. The log is compacted after two, and the third is written twice."""
    folder = tmp_path_factory.mktemp("sink")
    source, root, state = folder / "source", folder / "site=a b", folder / "state"
    source.mkdir()
    for day in (14, 15, 16):
        readings(day).replace("web-3", "a:b %").to_parquet(source / f"{day}.parquet")
    schema = spark.read.parquet(str(source)).schema

    def run():
        rows = spark.readStream.schema(schema).option("maxFilesPerTrigger", 1).parquet(str(source))
        writer = rows.writeStream.partitionBy("host").option("checkpointLocation", str(state))
        writer.trigger(availableNow=True).start(str(root)).awaitTermination()

    spark.conf.set(interval := "spark.sql.streaming.fileSink.log.compactInterval", "2")
    try:
        run()
        # A crash after the last batch's files were written, and before they were committed.
        for file in [*root.glob("_spark_metadata/*2*"), *state.glob("commits/*2*")]:
            file.unlink()
        run()
    finally:
        spark.conf.unset(interval)
    assert len(list(root.glob("*/*.parquet"))) == 12
    assert (root / "_spark_metadata" / "1.compact").exists()
    return root, pivot(spark.read.parquet(str(root)).toPandas(), MODES, "cpu")


@pytest.mark.system
def test_a_replayed_batch_counts_once(sink, tmp_path, prepared):
    root, expected = sink
    assert len(expected) == 108
    assert_same(prepared(root, **LONG, engine="spark")[0], expected)
    moved = shutil.copytree(root, tmp_path / "moved")
    for path in (root, f"{root}/*/*.parquet", moved):
        assert_same(prepared(path, **LONG, engine="local")[0], expected)
    (moved / "_spark_metadata" / "1.compact").unlink()
    with pytest.raises(InputError, match="batch 1 is missing"):
        prepared(moved, **LONG)


@pytest.mark.system
def test_a_stream_takes_only_a_sinks_committed_files(sink, tmp_path, prepared):
    root, _ = sink
    with pytest.raises(InputError, match="is not committed"):
        prepared(FileList(locate(root).files()), **LONG)
    history = readings(13).replace("web-3", "a:b %")
    mach_spark.decompose(history, [2, 2], **LONG, time_bucket="5min", output=tmp_path / "model")
    done = mach_spark.stream(
        root, model=tmp_path / "model", checkpoint=tmp_path / "state", once=True
    )
    assert (done.files, done.entries) == (9, 108)
