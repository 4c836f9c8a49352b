"""How tasks get at the bytes of an input's files: by themselves, or else through Spark's JVM.

Both ways end in the same decoder, so the route can't change what a file is read as.
"""

from __future__ import annotations

from collections.abc import Sequence

from mach_spark.readers.access.base import FileAccess
from mach_spark.readers.access.direct import DirectFiles
from mach_spark.readers.base import ReadJob
from mach_spark.storage.local import LocalLocation
from mach_spark.storage.locate import Roots
from mach_spark.storage.location import FileInfo
from mach_spark.storage.names import split_uri

__all__ = ["FileAccess", "file_access"]


def file_access(job: ReadJob, files: Sequence[FileInfo]) -> FileAccess:
    runtime, roots = job.runtime, Roots()
    # One file is tried for each file system.
    for (scheme, authority), info in {split_uri(info.path)[:2]: info for info in files}.items():
        if not scheme:
            roots[scheme, authority] = LocalLocation("/")
            continue
        if (root := runtime.for_tasks(runtime.locate(info.path))) is None:
            from mach_spark.readers.access.sent import SentFiles

            runtime.engine.announce(
                f"Spark's Hadoop client sends the files of {scheme}://{authority} to the tasks, "
                "which decode them once"
            )
            return SentFiles(job)
        while root != root.parent:
            root = root.parent
        roots[scheme, authority] = root
    for scheme, authority in roots:
        if scheme:
            runtime.engine.announce(f"tasks read {scheme}://{authority} directly")
    return DirectFiles(runtime.engine, roots)
