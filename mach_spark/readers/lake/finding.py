"""Find the lake tables that files belong to, by what lies in the folders above them."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from mach_spark.errors import InputError
from mach_spark.readers.lake import delta, iceberg, sink
from mach_spark.readers.lake.snapshot import DATAFRAME_ROUTE, Snapshot
from mach_spark.readers.parallel import in_parallel
from mach_spark.runtime import Runtime
from mach_spark.storage.location import FileInfo, Location


@dataclass(frozen=True)
class LakeFormat:
    name: str
    marker: str  # the entry that every such table has in its folder
    read_snapshot: Callable[[Runtime, Location], Snapshot] | None = None  # None if it is refused
    confirm: Callable[[Location], bool] = lambda root: True  # where the marker is a common word


@dataclass(frozen=True)
class LakeTable:
    format: LakeFormat
    source: Location  # its folder, or one of an Iceberg table's metadata files

    def __str__(self) -> str:
        return f"the {self.format.name} {self.source}"


def _is_paimon(root: Location) -> bool:
    return root.child("schema").child("schema-0").exists()


ICEBERG = LakeFormat("Iceberg table", iceberg.FOLDER, iceberg.read_snapshot, iceberg.holds_table)
SINK = LakeFormat("streaming sink", sink.LOG, sink.read_snapshot)
# A table may keep a second format's log, which lags. The one that is written to comes first.
LAKE_FORMATS = [
    LakeFormat("Hudi table", ".hoodie"),
    LakeFormat("Paimon table", "snapshot", confirm=_is_paimon),
    LakeFormat("Delta table", delta.LOG, delta.read_snapshot),
    ICEBERG,
    SINK,
]
HIVE_ACID = LakeFormat("Hive ACID table", "_orc_acid_version")

# Hive pads write ids to seven digits, which tells these from a folder such as base_20240131.
_ACID_FOLDER = re.compile(r"(base|(delete_)?delta_\d{7})_\d{7}(_\d{4})?(_v\d+)?")


def table_at(location: Location) -> LakeTable | None:
    """The table that this is the folder or a metadata file of."""
    if location.is_dir():
        return _table_in(location, listed=True)
    is_metadata = iceberg.is_metadata_file(location) and location.exists()
    return LakeTable(ICEBERG, location) if is_metadata else None


def tables_around(runtime: Runtime, files: Sequence[FileInfo]) -> set[LakeTable | None]:
    """The nearest table above each file, and None if any file has none."""
    # A link may lead into a table, and a table's own files may be links.
    spellings = [{_folder(file.path), _folder(real_path(file.path))} for file in files]
    chains = {path: list(_upwards(runtime.locate(path))) for path in set().union(*spellings)}
    holding = {chain[0] for chain in chains.values()}
    folders = list({folder for chain in chains.values() for folder in chain})
    found = in_parallel(lambda folder: _table_in(folder, listed=folder in holding), folders)
    tables = dict(zip(folders, found, strict=True))
    above = ((tables[own] for path in sorted(paths) for own in chains[path]) for paths in spellings)
    return {next(filter(None, candidates), None) for candidates in above}


def real_path(path: str) -> str:
    return os.path.realpath(path) if os.path.isabs(path) else path


def _folder(path: str) -> str:
    return path.rpartition("/")[0] + "/"


def _upwards(folder: Location) -> Iterator[Location]:
    yield folder
    while folder.parent != folder:
        yield (folder := folder.parent)


def _table_in(folder: Location, *, listed: bool) -> LakeTable | None:
    """Unless `listed`, only the markers are asked for, since a bucket's root may be huge."""
    try:
        if listed:
            names = (
                os.listdir(folder.local) if folder.local else [c.name for c in folder.children()]
            )
        else:
            names = [own.marker for own in LAKE_FORMATS if folder.child(own.marker).exists()]
        kinds = [own for own in LAKE_FORMATS if own.marker in names and own.confirm(folder)]
    # Users often may not look above their own data. Any other failure could hide a log.
    except (PermissionError, FileNotFoundError):
        if listed:
            return _table_in(folder, listed=False)
        names, kinds = [], []
    if HIVE_ACID.marker in names or any(map(_ACID_FOLDER.fullmatch, [folder.name, *names])):
        kinds.append(HIVE_ACID)
    if kinds and kinds[0].read_snapshot is None:
        raise InputError(
            f"{folder} is part of a {kinds[0].name}, whose files also hold rows that were "
            f"replaced or deleted; {DATAFRAME_ROUTE}"
        )
    return LakeTable(kinds[0], folder) if kinds else None
