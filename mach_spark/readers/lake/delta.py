"""Delta Lake tables, whose log the deltalake package replays.

It is given a local mirror of the log, so it needs no credentials for the table's file system.
"""

import json
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from mach_spark.errors import InputError
from mach_spark.extras import require
from mach_spark.readers.lake.snapshot import (
    DeclaredColumn,
    LiveFile,
    Snapshot,
    check_deleted_rows,
    readable_log,
    unsupported,
)
from mach_spark.readers.nested import FieldPath, Leaf, leaves
from mach_spark.readers.parallel import in_parallel
from mach_spark.runtime import Runtime
from mach_spark.storage.location import Location

LOG = "_delta_log"

# The protocol forbids reading a table that asks for a feature which the reader does not know.
_KNOWN_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
}
_VECTOR = "deletion_vector"  # the column that describes them
_VECTOR_ID_LENGTH = 20  # what comes before it in a deletion vector's path is its folder


def read_snapshot(runtime: Runtime, root: Location) -> Snapshot:
    place = f"the Delta table {root}"
    deltalake = require("deltalake", "delta", place)
    with tempfile.TemporaryDirectory(prefix="mach-spark-") as folder, readable_log(place):
        mirror = Path(folder)
        _mirror(_needed_log(root.child(LOG)), mirror / LOG)
        table = deltalake.DeltaTable(mirror)
        features = {
            name.removesuffix("-preview") for name in table.protocol().reader_features or ()
        }
        if unknown := features - _KNOWN_FEATURES:
            raise unsupported(place, f"the feature {min(unknown)}")
        actions = pa.table(table.get_add_actions())
        if "deletionVectors" in features and len(actions) and _VECTOR not in actions.column_names:
            raise InputError(f"{place} has deletion vectors, which need deltalake 1.7 or newer")
        vectors = _vectors(actions)
        check_deleted_rows(runtime, place, sum(own["cardinality"] for own in vectors.values()))
        if any(own["storageType"] == "p" for own in vectors.values()):
            raise unsupported(place, "deletion vectors outside its own folder")
        _mirror_vectors(root, vectors, mirror)
        files = list(_live_files(runtime, root, actions, _deleted_rows(table, vectors)))
        return Snapshot(f"version {table.version()} of {place}", files, _columns(table))


def _needed_log(log: Location) -> list[Location]:
    """The log's entries, without the commits that its last checkpoint sums up."""
    try:
        start = int(json.loads(log.child("_last_checkpoint").read_bytes())["version"])
    except (FileNotFoundError, ValueError, KeyError):  # That file is only a hint.
        start = 0
    versions = ((re.match(r"\d{20}", entry.name), entry) for entry in log.children())
    needed = [entry for version, entry in versions if version and int(version[0]) >= start]
    return [*needed, *log.children("_sidecars")]


def _mirror(entries: list[Location], folder: Path) -> None:
    def add(entry: Location) -> None:
        if entry.local is not None:
            (folder / entry.name).symlink_to(entry.local)
        elif entry.is_dir():
            _mirror(entry.children(), folder / entry.name)
        else:
            (folder / entry.name).write_bytes(entry.read_bytes())

    folder.mkdir(parents=True, exist_ok=True)
    in_parallel(add, entries)


def _vectors(actions: pa.Table) -> dict[str, dict[str, Any]]:
    """The log's description of the deletion vector of each file that has one."""
    if _VECTOR not in actions.column_names:
        return {}
    pairs = zip(actions["path"].to_pylist(), actions[_VECTOR].to_pylist(), strict=True)
    return {unquote(path): vector for path, vector in pairs if vector}


def _mirror_vectors(root: Location, vectors: dict[str, dict[str, Any]], mirror: Path) -> None:
    in_files = (own["pathOrInlineDv"] for own in vectors.values() if own["storageType"] == "u")
    for prefix in {path[:-_VECTOR_ID_LENGTH] for path in in_files}:
        if not re.fullmatch(r"[\w-]*", prefix):
            raise ValueError(f"a deletion vector is said to be in the folder {prefix!r}")
        folder = root.child(prefix) if prefix else root
        _mirror(folder.children("deletion_vector_"), mirror / prefix)


def _deleted_rows(table: Any, vectors: dict[str, dict[str, Any]]) -> dict[str, np.ndarray]:
    deleted = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()) if vectors else ():
        for uri, kept in zip(batch["filepath"], batch["selection_vector"], strict=True):
            path = unquote(uri.as_py().removeprefix(table.table_uri))
            deleted[path] = np.flatnonzero(~kept.values.to_numpy(zero_copy_only=False))
    for path, vector in vectors.items():
        if len(deleted.get(path, ())) != vector["cardinality"]:
            raise ValueError(f"the deletion vector of {path} is not as the log describes it")
    return deleted


def _live_files(
    runtime: Runtime, root: Location, actions: pa.Table, deleted: dict[str, np.ndarray]
) -> Iterator[LiveFile]:
    partitions = {}
    if "partition" in actions.column_names:
        values = actions["partition"].combine_chunks()
        partitions = dict(zip(values.type.names, values.flatten(), strict=True))
    for row, action in enumerate(actions.select(["path", "size_bytes"]).to_pylist()):
        path = unquote(action["path"])
        absolute = re.match(r"/|\w[\w+.-]*:/", action["path"])  # as a shallow clone has them
        yield LiveFile(
            runtime.locate(path) if absolute else root.child(path),
            action["size_bytes"],
            {name: column.take([row]) for name, column in partitions.items()},
            deleted.get(path, np.empty(0, np.int64)),
        )


def _columns(table: Any) -> list[DeclaredColumn]:
    schema, metadata = table.schema(), table.metadata()
    mode = metadata.configuration.get("delta.columnMapping.mode", "none").lower()
    mapped = dict(_mapping(json.loads(schema.to_json())["fields"], (), ()))
    columns = []
    for leaf in leaves(pa.schema(schema.to_arrow())):
        field_id, physical = mapped.get(leaf.path, (None, leaf.path))
        stored_as = [leaf.path if mode == "none" else physical]
        if leaf.name in metadata.partition_columns:  # Their values are those of the log.
            field_id, stored_as = None, []
        own = Leaf(leaf.name, leaf.path, leaf.type, field_id if mode == "id" else None)
        columns.append(DeclaredColumn(own, stored_as, pa.nulls(1, leaf.type)))
    return columns


def _mapping(
    fields: list[dict[str, Any]], logical: FieldPath, physical: FieldPath
) -> Iterator[tuple[FieldPath, tuple[int | None, FieldPath]]]:
    """For each field, the id and the path that it has in files under column mapping."""
    for field in fields:
        name, kind, metadata = field["name"], field["type"], field["metadata"]
        path = (*logical, name)
        stored = (*physical, metadata.get("delta.columnMapping.physicalName", name))
        yield path, (metadata.get("delta.columnMapping.id"), stored)
        if isinstance(kind, dict) and kind["type"] == "struct":
            yield from _mapping(kind["fields"], path, stored)
