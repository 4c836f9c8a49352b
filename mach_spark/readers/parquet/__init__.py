"""Parquet files. `table` reads them with PyArrow, and `remote` those on other file systems."""

from collections.abc import Sequence
from typing import Any

from mach_spark.engine.base import Engine
from mach_spark.readers.base import File, FileSet, OpenTable, ReadJob
from mach_spark.readers.parquet.table import ParquetTable, local_footer
from mach_spark.readers.table import Table
from mach_spark.readers.views import MakeView


def recognize(candidate: Any) -> bool:
    return isinstance(candidate, File) and (
        candidate.is_named(".parquet", ".parq", ".pq") or candidate.head.startswith(b"PAR1")
    )


def open_input(data: FileSet, job: ReadJob) -> OpenTable:
    return OpenTable(parquet_table(job.runtime.engine, data, data.paths), job.options)


def parquet_table(
    engine: Engine,
    data: FileSet,
    names: Sequence[str],
    *,
    from_text: bool = False,
    make_view: MakeView | None = None,
) -> Table:
    """`names` are what messages call the files, and the source of the columns in their paths."""
    if data.root.local is not None:
        footers = [local_footer(*pair) for pair in zip(data.files, names, strict=True)]
        return ParquetTable(engine, footers, data.place, from_text=from_text, make_view=make_view)
    from mach_spark.readers.parquet.remote import remote_table

    return remote_table(engine, data.root, data.files, names, from_text=from_text)  # type: ignore[arg-type]
