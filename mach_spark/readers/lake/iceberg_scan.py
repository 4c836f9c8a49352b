"""An Iceberg table's current snapshot, by pyiceberg, which reads through our own file systems."""

from __future__ import annotations

import io
import uuid
from collections.abc import Iterable, Iterator
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyiceberg.io import FileIO, InputFile
from pyiceberg.io.pyarrow import schema_to_pyarrow
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat, ManifestFile
from pyiceberg.serializers import FromInputFile
from pyiceberg.table import DataScan
from pyiceberg.table.deletion_vector import deletion_vectors_from_puffin_file
from pyiceberg.table.metadata import TableMetadata
from pyiceberg.table.puffin import PuffinFile
from pyiceberg.transforms import IdentityTransform

from mach_spark.readers.lake.snapshot import (
    DeclaredColumn,
    LiveFile,
    Snapshot,
    check_deleted_rows,
    unsupported,
)
from mach_spark.readers.nested import FieldPath, Leaf, leaves
from mach_spark.readers.parallel import in_parallel
from mach_spark.runtime import Runtime
from mach_spark.storage.location import Location


class _TableFiles(FileIO):
    """Metadata holds absolute paths. Those of a table that was copied lead to the copy."""

    def __init__(
        self, runtime: Runtime, written_at: str = "", root: Location | None = None
    ) -> None:
        super().__init__()
        self._runtime, self._prefix, self._root = runtime, written_at.rstrip("/") + "/", root

    def locate(self, path: str) -> Location:
        if self._root is not None and path.startswith(self._prefix):
            return self._root.child(path.removeprefix(self._prefix))
        return self._runtime.locate(path)

    def new_input(self, location: str) -> InputFile:
        return _LogFile(location, self.locate(location).read_bytes())

    def new_output(self, location: str) -> NoReturn:
        raise PermissionError("tables are only read")

    def delete(self, location: Any) -> NoReturn:
        raise PermissionError("tables are only read")


class _LogFile(InputFile):
    def __init__(self, location: str, content: bytes) -> None:
        super().__init__(location)
        self._content = content

    def __len__(self) -> int:
        return len(self._content)

    def exists(self) -> bool:
        return True

    def open(self, seekable: bool = True) -> Any:
        return io.BytesIO(self._content)


def read_metadata(file: Location) -> TableMetadata:
    # pyiceberg tells compression by the name, and knows only one of its two spellings.
    name = file.name.replace(".metadata.json.gz", ".gz.metadata.json")
    return FromInputFile.table_metadata(_LogFile(name, file.read_bytes()))


def scan_table(runtime: Runtime, file: Location, metadata: TableMetadata, place: str) -> Snapshot:
    in_root = file.parent.name == "metadata" and "write.metadata.path" not in metadata.properties
    files = _TableFiles(runtime, metadata.location, file.parent.parent if in_root else None)
    _check_manifests(metadata, files)
    tasks = list(DataScan(metadata, files).plan_files())
    deletes = {own for task in tasks for own in task.delete_files}
    for own in [*(task.file for task in tasks), *deletes]:
        if own.content == DataFileContent.EQUALITY_DELETES:  # Some versions refuse these earlier.
            raise unsupported(place, "equality deletes")
        if own.file_format not in (FileFormat.PARQUET, FileFormat.PUFFIN):
            raise unsupported(place, f"files in {own.file_format.value}")
    # One file may hold the vectors of many data files, and then has an entry for each.
    entries = {(own.file_path, own.record_count) for task in tasks for own in task.delete_files}
    check_deleted_rows(runtime, place, sum(count for _, count in entries))
    deleted = {own.file_path: _deleted_rows(files, own) for own in deletes}
    columns, live = _columns(metadata), []
    for task in tasks:
        path = task.file.file_path
        rows = [deleted[own.file_path].get(path, ()) for own in task.delete_files]
        partition = dict(_partition_values(metadata, task.file, columns))
        gone = np.unique(np.concatenate([(), *rows])).astype(np.int64)
        live.append(LiveFile(files.locate(path), task.file.file_size_in_bytes, partition, gone))
    return Snapshot(f"the snapshot in {file.name} of {place}", live, columns)


def _check_manifests(metadata: TableMetadata, files: _TableFiles) -> None:
    """An Avro file that is cut short between two blocks would seem whole."""

    def check(manifest: ManifestFile) -> None:
        if files.locate(manifest.manifest_path).info().size < manifest.manifest_length:
            raise ValueError(f"{manifest.manifest_path} is truncated")

    snapshot = metadata.current_snapshot()
    in_parallel(check, snapshot.manifests(files) if snapshot else ())


def _deleted_rows(files: _TableFiles, delete: DataFile) -> dict[str, np.ndarray]:
    """The rows that a delete file names, for each data file."""
    content = files.locate(delete.file_path).read_bytes()
    if delete.file_format == FileFormat.PUFFIN:
        vectors = deletion_vectors_from_puffin_file(PuffinFile(content))
        return {own.referenced_data_file: own.to_vector().to_numpy() for own in vectors}
    rows = pq.ParquetFile(pa.BufferReader(content)).read(["file_path", "pos"])
    grouped = rows.group_by("file_path").aggregate([("pos", "list")])
    pairs = zip(grouped["file_path"], grouped["pos_list"], strict=True)
    return {path.as_py(): positions.values.to_numpy() for path, positions in pairs}


def _columns(metadata: TableMetadata) -> list[DeclaredColumn]:
    schema, mapping = metadata.schema(), metadata.name_mapping()
    names: dict[int | None, list[FieldPath]] = {}
    for field_id, path in _mapped_names(mapping.root if mapping else (), ()):
        names.setdefault(field_id, []).append(path)
    columns = []
    for leaf in leaves(schema_to_pyarrow(schema)):
        default = _constant(schema.find_field(leaf.field_id or 0).initial_default, leaf)
        columns.append(DeclaredColumn(leaf, names.get(leaf.field_id, []), default))
    return columns


def _mapped_names(fields: Iterable[Any], parent: FieldPath) -> Iterator[tuple[int, FieldPath]]:
    """The paths of each field in files without ids, which were added to the table as they were."""
    for field in fields:
        for name in field.names:
            yield field.field_id, (*parent, name)
            yield from _mapped_names(field.fields, (*parent, name))


def _partition_values(
    metadata: TableMetadata, file: DataFile, columns: list[DeclaredColumn]
) -> Iterator[tuple[str, pa.Array]]:
    """Files that came from a Hive table don't store the columns that they are partitioned by."""
    for position, field in enumerate(metadata.specs()[file.spec_id].fields):
        for leaf in (column.leaf for column in columns):
            if leaf.field_id == field.source_id and isinstance(field.transform, IdentityTransform):
                yield leaf.name, _constant(file.partition[position], leaf)


def _constant(value: Any, leaf: Leaf) -> pa.Array:
    if value is None:
        return pa.nulls(1, leaf.field.type)
    if leaf.type == pa.uuid():
        return pa.array([str(uuid.UUID(bytes=value) if isinstance(value, bytes) else value)])
    return pa.array([value], leaf.type)
