"""Iceberg tables: which metadata file is current. `iceberg_scan` has pyiceberg read it."""

import re

from mach_spark.errors import InputError
from mach_spark.extras import require
from mach_spark.readers.lake.snapshot import Snapshot, readable_log
from mach_spark.runtime import Runtime
from mach_spark.storage.location import Location

FOLDER = "metadata"

# v3.metadata.json where the file system is the catalog, and else 00003-UUID.metadata.json.
_NUMBERED = re.compile(r"v?(\d+)(-.*)?(\.gz)?\.metadata\.json(\.gz)?")


def is_metadata_file(location: Location) -> bool:
    return location.name.endswith((".metadata.json", ".metadata.json.gz"))


def holds_table(root: Location) -> bool:
    folder = root.child(FOLDER)
    return folder.is_dir() and any(map(is_metadata_file, folder.children()))


def read_snapshot(runtime: Runtime, source: Location) -> Snapshot:
    """`source` is a metadata file, or the table's folder."""
    root = source.parent.parent if is_metadata_file(source) else source
    place = f"the Iceberg table {root}"
    require("pyiceberg.table.deletion_vector", "iceberg", place)  # Older versions lack this.
    from mach_spark.readers.lake.iceberg_scan import read_metadata, scan_table

    with readable_log(place):
        file, first = (source, []) if is_metadata_file(source) else _newest_and_first(root, place)
        metadata = read_metadata(file)
        # A table that is dropped and made again numbers its files from the start.
        if any(read_metadata(own).table_uuid != metadata.table_uuid for own in first):
            raise _ambiguous(place, "has the metadata files of more than one table")
        return scan_table(runtime, file, metadata, place)


def _newest_and_first(root: Location, place: str) -> tuple[Location, list[Location]]:
    """The metadata file with the highest number, and those with the lowest.

    version-hint.text is not consulted: it may lag, and Iceberg itself looks past it.
    """
    versions: dict[int, list[Location]] = {}
    for file in root.child(FOLDER).children():
        if numbered := _NUMBERED.fullmatch(file.name):
            versions.setdefault(int(numbered[1]), []).append(file)
    if not versions or len(versions[max(versions)]) > 1:
        raise _ambiguous(place, "has no one metadata file with the highest number")
    return versions[max(versions)][0], versions[min(versions)]


def _ambiguous(place: str, reason: str) -> InputError:
    return InputError(
        f"{place} {reason}, so only its catalog knows which is current; give the path of the "
        ".metadata.json file that the catalog names"
    )
