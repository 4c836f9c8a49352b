"""The list of readers, and the choice of one for whatever a user hands over as data."""

import importlib
import os
from collections.abc import Collection, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple

import pyarrow as pa

from mach_spark import words
from mach_spark.errors import EmptyInput, InputError
from mach_spark.http_client import is_url
from mach_spark.options.table import TableOptions
from mach_spark.readers import lake, parquet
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
from mach_spark.readers.lake.finding import real_path
from mach_spark.readers.prometheus.server import ServerQuery
from mach_spark.runtime import Runtime
from mach_spark.storage.location import FileInfo, Location, PathLike
from mach_spark.storage.output import published

# Modules of this package, by what they read. They are imported in turn, until one recognizes the
# input. Text takes any file, and so comes last.
DIRECTORY_READERS = ("stored_tensor", "grids.zarr_store")
FILE_READERS = ("parquet", "orc", "npy", "matlab", "grids.netcdf", "spreadsheet", "json", "text")
OBJECT_READERS = (
    "numpy_array",
    "sparse_array",
    "spark_frame",
    "pandas_frame",
    "polars_lazy",
    "grids.xarray_object",
    "arrow_table",
    "array_like",
    "prometheus.server",
)

Paths = PathLike | Collection[PathLike] | FileList


def open_input(data: Any, job: ReadJob) -> OpenTable | OpenArray:
    if is_url(data):
        raise InputError(
            "only detect and explain read from a server, which is Prometheus; download any other "
            "input, or save the server's answers"
        )
    if isinstance(data, str | os.PathLike | FileList):
        return _open_files(data, job)
    if isinstance(data, list | tuple) and all(isinstance(p, str | os.PathLike) for p in data):
        if not data:
            raise EmptyInput("the list of files is empty")
        return _open_files(data, job)
    if reader := _reader_of(data):
        return reader.open_input(data, job)
    raise InputError(
        f"cannot read a {_described(data)}; give a path or a list of paths, a pandas, Polars, "
        "Arrow or Spark table, an xarray object, or a dense or SciPy sparse array"
    )


def input_arguments(runtime: Runtime, data: Any, detected: Mapping[str, Any]) -> list[str]:
    """Return the arguments that name an input in a command. An object in memory has none."""
    if isinstance(data, ServerQuery):
        return data.arguments(detected)
    return [str(runtime.locate(data))] if isinstance(data, str | os.PathLike) else []


def file_bytes(runtime: Runtime, data: Any) -> int | None:
    """Return the size of the files that an input is read from. An object in memory has none."""
    paths = data if isinstance(data, list | tuple) else [data]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        return None
    return sum(file.size for file in _find_files(runtime, paths)[1].files)


def _described(data: Any) -> str:
    other = " of other things than paths" * isinstance(data, list | tuple)
    return type(data).__name__ + other


class Preview(NamedTuple):
    """All the columns of a table's first rows, and the options as its format has settled them."""

    rows: pa.Table
    options: TableOptions


def first_rows(
    runtime: Runtime, data: Any, options: TableOptions, rows: int, *, as_written: bool = False
) -> Preview | None:
    """Look at the start of a table. Return None for an input that is a tensor already."""
    with ExitStack() as cleanup:
        found = open_input(
            data, ReadJob(runtime, options, cleanup, preview=rows, as_written=as_written)
        )
        if isinstance(found, OpenArray) or found.header or found.has_modes or not found.has_columns:
            return None
        return Preview(found.table.head(rows), found.options)


def _reader_of(candidate: Any) -> Reader | None:
    names: tuple[str, ...] = OBJECT_READERS
    if isinstance(candidate, Location | File):
        names = FILE_READERS if isinstance(candidate, File) else DIRECTORY_READERS
    for name in names:
        reader: Any = importlib.import_module(f"{__package__}.{name}")
        if reader.recognize(candidate):
            return reader
    return None


def _open_files(data: Paths, job: ReadJob) -> OpenTable | OpenArray:
    runtime = job.runtime
    reader, files = _find_files(runtime, data)
    job.cleanup.push(lambda _, error, __: verify_unchanged(runtime, files.root, files.files, error))
    found: OpenTable | OpenArray
    if files.make_view is not None:
        table = parquet.parquet_table(job, files, files.paths, make_view=files.make_view)
        found = OpenTable(table, job.options)
    else:
        found = (reader or _common_reader(runtime, files)).open_input(files, job)
    return replace(found, notes=(*files.notes, *found.notes))


def _find_files(runtime: Runtime, data: Paths) -> tuple[Reader | None, FileSet]:
    """The files to read, with the reader of their directory if it has a format as a whole."""
    if isinstance(data, FileList):
        files = _together(runtime, list(data))
        lake.check_arrivals(runtime, files)
        return None, files
    paths = [data] if isinstance(data, str | os.PathLike) else data
    root, *others = roots = list(dict.fromkeys(published(runtime.locate(path)) for path in paths))
    for own in roots:
        reader = _reader_of(own) if own.is_dir() else None
        whole = FileSet(own, own.files(), str(own)) if reader else lake.whole_table(runtime, own)
        if whole and others:
            raise InputError(f"{own} is a data set of its own; give it alone, and not in a list")
        if whole:
            return reader, whole

    def listed() -> list[FileInfo]:
        return sorted({file for own in roots for file in own.files()}, key=lambda file: file.path)

    found = listed()
    place = found[0].path if len(found) == 1 and not root.is_dir() else str(root)
    files = _together(runtime, found) if others else FileSet(root, found, place)
    folder = root if root.is_dir() and not others else None
    return None, _each_once(lake.live_part(runtime, files, folder, listed))


def _each_once(data: FileSet) -> FileSet:
    """Without links, such as latest.csv, to files that are read anyway."""
    kept: dict[str, FileInfo] = {}
    for file in sorted(data.files, key=lambda own: os.path.islink(own.path)):
        kept.setdefault(real_path(file.path), file)
    if not (links := set(data.files) - set(kept.values())):
        return data
    listed = words.some(sorted(file.path for file in links))
    note = f"left out links to files that are read anyway: {listed}"
    files = [file for file in data.files if file not in links]
    return replace(data, files=files, notes=(*data.notes, note))


def _together(runtime: Runtime, files: list[FileInfo]) -> FileSet:
    """Files that no one path names."""
    first, more = files[0].path, len(files) - 1
    place = f"the list of {first} and {words.plural(more, 'more file')}" if more else first
    return FileSet(runtime.locate(first), files, place)


def _common_reader(runtime: Runtime, data: FileSet) -> Reader:
    # A file of no bytes, such as Spark writes for an empty partition of text, shows no format.
    shown = [file for file in data.files if file.size] or data.files
    examples = {_reader_of(File(runtime, file)): file.path for file in shown}
    if len(examples) > 1:
        raise mixed_files(data.place, *list(examples.values())[:2])
    [reader] = filter(None, examples)
    return reader
