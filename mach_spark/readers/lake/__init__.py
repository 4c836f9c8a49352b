"""Folders whose log says which files are live: Delta and Iceberg tables, and streaming sinks.

A library reads the log on the driver, and the tasks then read the live files as they read others.

finding   the table that a path is, or lies in
snapshot  what a log says, in the same terms for `delta`, `iceberg` and `sink`
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

from mach_spark import words
from mach_spark.engine.base import Engine
from mach_spark.errors import EmptyInput, InputError
from mach_spark.readers.base import FileSet
from mach_spark.readers.lake.finding import SINK, LakeTable, real_path, table_at, tables_around
from mach_spark.readers.lake.snapshot import DATAFRAME_ROUTE, LiveFile, Snapshot
from mach_spark.readers.parallel import in_parallel
from mach_spark.runtime import Runtime
from mach_spark.storage.location import FileInfo, Location

# A job has one engine, and sees one snapshot of a table however often it opens that.
_pinned: WeakKeyDictionary[Engine, dict[LakeTable, Snapshot]] = WeakKeyDictionary()


def whole_table(runtime: Runtime, root: Location) -> FileSet | None:
    """The live files of the table that a path names, if it names one."""
    table = table_at(root)
    return _file_set(_snapshot(runtime, table), root, str(root)) if table else None


def live_part(
    runtime: Runtime,
    data: FileSet,
    folder: Location | None,
    list_again: Callable[[], list[FileInfo]],
) -> FileSet:
    """These files, or the live ones among them if they lie in a table.

    They are all that is in `folder`, or without one, what a glob or a list of paths names.
    """
    if (table := _only_table(runtime, data)) is None:
        return data
    snapshot = _snapshot(runtime, table)
    inside = real_path(str(folder)) + "/" if folder else ""
    if inside.startswith(real_path(str(table.source)) + "/"):
        files = [file for file in snapshot.files if _path(file).startswith(inside)]
    else:
        # A compaction since the first listing has put live rows in files that it lacks.
        listed = {real_path(file.path) for file in list_again()}
        files = [file for file in snapshot.files if _path(file) in listed]
    # A partition whose rows were all deleted is merely empty.
    if not files and snapshot.files and not (folder and "=" in folder.name):
        raise InputError(
            f"{data.place} lies in {table}, whose log does not list it as live; give the table's "
            "own path, or if this is other data, move it out of the table's folder"
        )
    if len(files) < len(snapshot.files) and len(set(map(_partitioning, snapshot.files))) > 1:
        raise InputError(
            f"{data.place} is a part of {table}, whose folders don't all follow one partitioning; "
            f"give the table's own path, or to filter its rows, {DATAFRAME_ROUTE}"
        )
    return _file_set(replace(snapshot, files=files), data.root, data.place)


def check_arrivals(runtime: Runtime, data: FileSet) -> None:
    """A stream takes each file once, as it appears. Only a sink's committed files allow that."""
    if (table := _only_table(runtime, data)) is None:
        return
    if table.format != SINK:
        raise InputError(
            f"the new files lie in {table}, which also writes files to replace or delete rows; "
            "in the place of a stream, run score and update on the table or a partition's folder"
        )
    committed = set(map(_path, _snapshot(runtime, table).files))
    if others := [path for path in data.paths if real_path(path) not in committed]:
        raise InputError(
            f"{others[0]} is not committed to {table}; watch the sink's own folder, so that its "
            "log says which files are new"
        )


def _only_table(runtime: Runtime, data: FileSet) -> LakeTable | None:
    first, *others = sorted(tables_around(runtime, data.files), key=lambda t: (not t, str(t)))
    if others:
        raise InputError(
            f"{data.place} holds files of {first} and other files, which can't be read as one; "
            f"give one table's path, or for each table {DATAFRAME_ROUTE}"
        )
    return first


def _snapshot(runtime: Runtime, table: LakeTable) -> Snapshot:
    assert table.format.read_snapshot is not None
    pinned = _pinned.setdefault(runtime.engine, {})
    if table not in pinned:
        snapshot = table.format.read_snapshot(runtime, table.source)
        pinned[table] = replace(snapshot, files=sorted(snapshot.files, key=_path))
    return pinned[table]


def _path(file: LiveFile) -> str:
    return real_path(str(file.location))


def _partitioning(file: LiveFile) -> Sequence[str]:
    return tuple(folder.partition("=")[0] for folder in str(file.location).split("/")[:-1])


def _file_set(snapshot: Snapshot, root: Location, place: str) -> FileSet:
    if not snapshot.files:
        raise EmptyInput(f"{place} is empty: it has no file in {snapshot.name}")

    def look_up(file: LiveFile) -> FileInfo:
        try:
            info = file.location.info()
        except FileNotFoundError:
            raise InputError(
                f"{file.location} is missing, but belongs to {snapshot.name}"
            ) from None
        if info.size != file.size:
            raise InputError(
                f"{file.location} is truncated or damaged: it has {info.size:,} bytes, and "
                f"{file.size:,} in {snapshot.name}"
            )
        return info

    files = in_parallel(look_up, snapshot.files)
    note = f"read {words.plural(len(files), 'file')} from {snapshot.name}"
    return FileSet(root, files, place, snapshot.view if snapshot.columns else None, (note,))
