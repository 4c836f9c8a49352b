"""The list of readers, and the choice of one for whatever a user hands over as data."""

import os
from contextlib import ExitStack
from typing import Any

import pyarrow as pa

from mach_spark.errors import InputError
from mach_spark.options.table import TableOptions
from mach_spark.readers import (
    arrow_table,
    npy,
    numpy_array,
    pandas_frame,
    parquet,
    spark_frame,
    sparse_array,
    stored_tensor,
    text,
)
from mach_spark.readers.base import (
    File,
    FileList,
    FileSet,
    OpenArray,
    OpenTable,
    Reader,
    ReadJob,
    mixed_files,
)
from mach_spark.readers.changes import verify_unchanged
from mach_spark.runtime import Runtime
from mach_spark.storage.location import PathLike
from mach_spark.storage.output import published

# The first that recognizes an input reads it. Text takes any file, and so comes last.
READERS: list[Reader] = [
    stored_tensor,
    parquet,
    npy,
    numpy_array,
    sparse_array,
    spark_frame,
    pandas_frame,
    arrow_table,
    text,
]


def open_input(data: Any, job: ReadJob) -> OpenTable | OpenArray:
    if isinstance(data, str | os.PathLike | FileList):
        return _open_files(data, job)
    if reader := _reader_of(data):
        return reader.open_input(data, job)
    raise InputError(
        f"cannot read a {type(data).__name__}; give a path, a pandas, Arrow or Spark table, a "
        "NumPy array or a SciPy sparse array"
    )


def first_rows(runtime: Runtime, data: Any, options: TableOptions, rows: int) -> pa.Table | None:
    """All the columns of a table's first rows, or None for an input that has modes of its own."""
    with ExitStack() as cleanup:
        found = open_input(data, ReadJob(runtime, options, cleanup, preview=rows))
        if isinstance(found, OpenArray) or found.header or found.has_modes or not found.has_columns:
            return None
        return found.table.head(rows)


def _reader_of(candidate: Any) -> Reader | None:
    return next((reader for reader in READERS if reader.recognize(candidate)), None)


def _open_files(data: PathLike | FileList, job: ReadJob) -> OpenTable | OpenArray:
    runtime = job.runtime
    if isinstance(data, FileList):
        root, files = runtime.locate(data[0].path).parent, list(data)
    else:
        root = published(runtime.locate(data))
        files = root.files()
    job.cleanup.push(lambda kind, error, _: verify_unchanged(runtime, root, files, error))
    place = files[0].path if len(files) == 1 and not root.is_dir() else str(root)
    reader = _reader_of(root) if root.is_dir() and not isinstance(data, FileList) else None
    if reader is None:
        examples = {_reader_of(File(runtime, file)): file.path for file in files}
        if len(examples) > 1:
            raise mixed_files(place, *list(examples.values())[:2])
        [reader] = filter(None, examples)
    return reader.open_input(FileSet(root, files, place), job)
