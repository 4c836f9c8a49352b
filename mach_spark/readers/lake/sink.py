"""The output of a Spark streaming query, whose log lists the files that each batch committed.

The log has a file for each batch, named by its number. Every so often one is named N.compact, and
then it lists the files of all the batches so far.
"""

import json
import re
from collections.abc import Iterator
from itertools import takewhile
from typing import Any
from urllib.parse import unquote

from mach_spark.readers.lake.snapshot import LiveFile, Snapshot, readable_log
from mach_spark.readers.parallel import in_parallel
from mach_spark.runtime import Runtime
from mach_spark.storage.location import Location

LOG = "_spark_metadata"


def read_snapshot(runtime: Runtime, root: Location) -> Snapshot:
    place = f"the streaming sink {root}"
    with readable_log(place):
        names = (entry.name for entry in root.child(LOG).children())
        batches = {
            int(m[1]): m[0] for name in names if (m := re.fullmatch(r"(\d+)(\.compact)?", name))
        }
        start = max((n for n, name in batches.items() if name.endswith(".compact")), default=0)
        numbers = range(start, max(batches, default=-1) + 1)
        if missing := set(numbers) - batches.keys():
            raise ValueError(f"batch {min(missing)} is missing from it")
        logs = in_parallel(lambda n: root.child(LOG).child(batches[n]).read_bytes(), numbers)
        latest = {entry["path"]: entry for log in logs for entry in _entries(log)}
        top_folders = {entry.name for entry in root.children()}
        files = [
            LiveFile(root.child(_within(unquote(path), top_folders)), entry["size"])
            for path, entry in latest.items()
            if entry["action"] == "add"
        ]
    return Snapshot(f"the batches that are committed to {place}", files)


def _entries(log: bytes) -> Iterator[dict[str, Any]]:
    version, *lines = log.splitlines() or [b""]
    if version != b"v1":
        raise ValueError(f"a batch begins with {version[:20]!r} and not with the version v1")
    return map(json.loads, lines)


def _within(path: str, top_folders: set[str]) -> str:
    """The partition folders and the name that end a logged path, as the sink may have moved."""
    *folders, name = path.split("/")
    partitions = list(takewhile(lambda folder: "=" in folder, reversed(folders)))[::-1]
    # The sink's own folder, and those above it, may be named like partitions too.
    start = next((n for n, folder in enumerate(partitions) if folder in top_folders), None)
    return "/".join([*(partitions[start:] if start is not None else ()), name])
