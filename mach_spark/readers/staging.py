"""Rows that only the driver can read, written to temporary Parquet files that tasks can."""

import itertools
import tempfile
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from mach_spark.errors import EmptyInput
from mach_spark.readers.base import FileSet, ReadJob
from mach_spark.readers.parquet import parquet_table
from mach_spark.readers.table import Table
from mach_spark.readers.views import MakeView, union_view
from mach_spark.storage.locate import locate, scratch

ROW_GROUP_ROWS = 1 << 18


def staging_folder(job: ReadJob) -> Path:
    return Path(job.cleanup.enter_context(tempfile.TemporaryDirectory(prefix="mach-spark-")))


def staged_table(
    job: ReadJob,
    folder: Path,
    names: Sequence[str],
    place: str,
    make_view: MakeView | None = None,
    *,
    from_text: bool = False,
) -> Table:
    """The Parquet files in a staging folder. `names` say where each came from, in their order."""
    root = locate(folder)
    if not job.runtime.on_one_machine:
        root = job.cleanup.enter_context(scratch(job.runtime.spark))
        root.upload(folder)
    files = FileSet(root, root.files(), place)
    return parquet_table(job, files, names, from_text=from_text, make_view=make_view)


def stage_rows(
    job: ReadJob, pieces: Iterable[tuple[str, pa.Table]], place: str, *, untyped: bool = False
) -> Table:
    """One table of pieces that may differ in their columns. Each comes with its file's name.

    With `untyped`, text may stand for numbers and times.
    """
    folder, names = staging_folder(job), list[str]()
    filled = (piece for piece in pieces if piece[1].num_rows)
    for (name, schema), run in itertools.groupby(filled, lambda own: (own[0], own[1].schema)):
        with pq.ParquetWriter(folder / f"{len(names):09}.parquet", schema) as writer:
            for _, table in run:
                writer.write_table(table, ROW_GROUP_ROWS)
        names.append(name)
    if not names:
        raise EmptyInput(f"{place} is empty: it has no rows")
    return staged_table(job, folder, names, place, partial(union_view, names, untyped=untyped))
