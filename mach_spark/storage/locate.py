"""From a path or URI to the location that it names."""

from __future__ import annotations

import os
import re
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING
from urllib.parse import unquote

from mach_spark.errors import InputError
from mach_spark.storage import hadoop
from mach_spark.storage.local import LocalLocation
from mach_spark.storage.location import Location

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# The slash tells a scheme from a file name with a colon in it, such as 12:00.parquet.
_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+):/")


def needs_spark(path: str | os.PathLike[str]) -> bool:
    """Whether the path names a file system other than the local one."""
    return _scheme(os.fspath(path)) not in (None, "file")


def locate(path: str | os.PathLike[str], spark: SparkSession | None = None) -> Location:
    """Resolve a path or URI. Given a session, a path with no scheme is on its default system."""
    text = os.fspath(path)
    if not text:
        raise InputError("the path is empty")
    scheme = _scheme(text)
    if scheme == "file":
        return LocalLocation(_file_uri_path(text))
    if scheme is None and (spark is None or hadoop.default_is_local(spark)):
        return LocalLocation(os.path.expanduser(text))
    if spark is None:
        raise InputError(f"{text} is not a local path, so it needs Spark; use `--engine spark`")
    return hadoop.resolve(text, spark)


@contextmanager
def scratch(spark: SparkSession | None) -> Iterator[Location]:
    """A temporary directory that the driver and the executors can all read."""
    if spark is None or str(spark.sparkContext.master).startswith("local"):
        with tempfile.TemporaryDirectory(prefix="mach-spark-") as directory:
            yield locate(directory)
        return
    # Relative, so in the user's home directory on HDFS, where Spark stages its own files too.
    base = spark.sparkContext.getConf().get("spark.yarn.stagingDir", None) or "."
    location = locate(base, spark).child(f".mach-spark-{uuid.uuid4().hex}")
    location.mkdir()
    try:
        yield location
    finally:
        location.remove()


def _scheme(text: str) -> str | None:
    match = _SCHEME.match(text)
    return match[1].lower() if match else None


def _file_uri_path(uri: str) -> str:
    path = re.sub(r"^file:(//(localhost)?(?=/))?", "", uri, flags=re.IGNORECASE)
    if path.startswith("//"):
        raise InputError(f"{uri} names a host; write a local file as file:///path")
    # Spark writes file URIs verbatim, while pathlib and browsers percent-encode them.
    encoded = re.match(r".*%[0-9A-Fa-f]{2}[^/]*", path)
    return unquote(path) if encoded and not os.path.exists(encoded[0]) else path
