"""Parquet files on a Hadoop file system, which PyArrow may not be able to open."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from urllib.parse import unquote, urlsplit

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import functions as F

from mach_spark import words
from mach_spark.engine.base import Dataset
from mach_spark.engine.progress import log
from mach_spark.engine.spark.rdd import SparkDataset, SparkEngine
from mach_spark.readers.changes import changed
from mach_spark.readers.parquet.table import (
    ParquetFooter,
    ParquetTable,
    RowGroups,
    local_footer,
    open_file,
    readable,
)
from mach_spark.readers.partitions import FILE_COLUMN, SUFFIXES
from mach_spark.readers.spark_table import SparkTable
from mach_spark.readers.table import RowBatch, Table
from mach_spark.storage.locate import locate
from mach_spark.storage.location import FileInfo, Location, escape_glob

_LARGEST_SENT_FILE = 160 << 20  # the JVM holds a few copies of one while it hands it over


class SentParquetTable(ParquetTable):
    """Spark's Hadoop client hands each task the bytes of a file, and PyArrow decodes them."""

    def read(
        self, names: Sequence[str], rows: int, indices: Sequence[str] = ()
    ) -> Dataset[RowBatch]:
        assert isinstance(self.engine, SparkEngine)
        parts: dict[str, list[RowGroups]] = defaultdict(list)
        for part in self.parts(names, rows, indices):
            parts["/" + part.info.path.partition("://")[2].partition("/")[2]].append(part)

        def decode(row: tuple[str, bytearray]) -> Iterator[RowBatch]:
            path, content = urlsplit(row[0]).path, row[1]
            for part in parts.get(unquote(path)) or parts[path]:
                if len(content) != part.info.size:
                    raise changed(part.name)
                yield from part.decode(pa.BufferReader(pa.py_buffer(content)))

        paths = [escape_glob(own[0].info.path) for own in parts.values()]
        files = self.engine.spark.read.format("binaryFile").load(paths).select("path", "content")
        return SparkDataset(self.engine, files.rdd).flat_map(decode)


def remote_table(
    engine: SparkEngine,
    root: Location,
    files: Sequence[FileInfo],
    names: Sequence[str],
    *,
    from_text: bool,
) -> Table:
    """Parquet files on a Hadoop file system, by the fastest route that can read them."""
    place = str(root)
    if _pyarrow_opens(engine, files[0]):
        log.info("route: executors read %s themselves, with PyArrow", place)
        footers = [local_footer(*pair) for pair in zip(files, names, strict=True)]
        return ParquetTable(engine, footers, place, from_text=from_text)
    footers = [_sent_footer(engine, *pair) for pair in zip(files, names, strict=True)]
    largest, room = max(f.size for f in files), min(_LARGEST_SENT_FILE, engine.budget.task // 3)
    if largest <= room or from_text:
        log.info("route: PyArrow can't open %s, so Spark's Hadoop client sends it the bytes", place)
        return SentParquetTable(engine, footers, place, from_text=from_text)
    log.info(
        "route: Spark's reader, as PyArrow can't open %s and a file of %s is too large to send",
        place,
        words.size(largest),
    )
    reader = engine.spark.read.option("parquet.page.verify-checksum.enabled", "true")
    reader = reader.option("basePath", root.uri) if root.is_dir() else reader
    frame = reader.parquet(*(escape_glob(file.path) for file in files))
    if FILE_COLUMN not in frame.columns:
        stem = F.regexp_replace(F.col("_metadata.file_name"), SUFFIXES.pattern, "")
        frame = frame.withColumn(FILE_COLUMN, stem)
    return SparkTable(engine, frame, place)


def _pyarrow_opens(engine: SparkEngine, file: FileInfo) -> bool:
    """Only HDFS is tried. PyArrow's cloud clients don't share Spark's credentials."""

    def opens(path: str) -> bool:
        try:
            open_file(path).close()
        except (OSError, ImportError, pa.ArrowException):
            return False
        return True

    if not file.path.startswith(("hdfs://", "viewfs://")) or not opens(file.path):
        return False
    return all(engine.distribute([file.path] * engine.budget.slots).map(opens).collect())


def _sent_footer(engine: SparkEngine, info: FileInfo, name: str) -> ParquetFooter:
    location = locate(info.path, engine.spark)
    with readable(name):
        length = int.from_bytes(location.read_bytes(4, max(0, info.size - 8)), "little") + 8
        tail = location.read_bytes(length, info.size - length) if length <= info.size else b""
        return ParquetFooter(info, name, pq.ParquetFile(pa.BufferReader(b"PAR1" + tail)).metadata)
