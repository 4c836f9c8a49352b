"""Parquet files, on any file system."""

from collections.abc import Sequence
from typing import Any

from mach_spark.readers.access import file_access
from mach_spark.readers.base import File, FileSet, OpenTable, ReadJob
from mach_spark.readers.parquet.table import ParquetTable, read_footers
from mach_spark.readers.table import Table
from mach_spark.readers.views import MakeView


def recognize(candidate: Any) -> bool:
    return isinstance(candidate, File) and (
        candidate.is_named(".parquet", ".parq", ".pq") or candidate.head.startswith(b"PAR1")
    )


def open_input(data: FileSet, job: ReadJob) -> OpenTable:
    return OpenTable(parquet_table(job, data, data.paths), job.options)


def parquet_table(
    job: ReadJob,
    data: FileSet,
    names: Sequence[str],
    *,
    from_text: bool = False,
    make_view: MakeView | None = None,
) -> Table:
    """`names` are what messages call the files, and the source of the columns in their paths."""
    access = file_access(job, data.files)
    footers = read_footers(access, data.files, names)
    return ParquetTable(access, footers, data.place, from_text=from_text, make_view=make_view)
