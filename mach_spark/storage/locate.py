"""From a path or URI to the location that it names, and the choice of a client for it."""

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
from mach_spark.storage import hadoop, hdfs, s3, s3_settings
from mach_spark.storage.local import LocalLocation
from mach_spark.storage.location import Location, PathLike
from mach_spark.storage.names import split_uri
from mach_spark.storage.remote import OnlyHadoop
from mach_spark.storage.site_settings import site_settings

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

Roots = dict[tuple[str, str], Location]  # of file systems, by scheme and authority


def is_remote(path: PathLike) -> bool:
    return _split(path)[0] not in ("", "file")


def needs_spark(path: PathLike) -> bool:
    """Whether the path is on a kind of file system that only Spark has a client for."""
    return _split(path)[0] not in ("", "file", "hdfs", *s3.SCHEMES)


def locate(
    path: PathLike, spark: SparkSession | None = None, roots: Roots | None = None
) -> Location:
    """Resolve a path or URI. Given a session, a path with no scheme is on its default system.

    `roots` keeps the file systems that have been opened, for the next call.
    """
    text = os.fspath(path)
    if not text:
        raise InputError("the path is empty")
    scheme, authority, inside = _split(text)
    if scheme == "file":
        return LocalLocation(_file_uri_path(text))
    if not scheme:
        if spark is None or hadoop.default_is_local(spark):
            return LocalLocation(os.path.expanduser(text))
        return hadoop.resolve(text, spark)
    roots = {} if roots is None else roots
    if (scheme, authority) not in roots:
        roots[scheme, authority] = _root(text, spark)
    return roots[scheme, authority].child(inside.lstrip("/"))


def _root(text: str, spark: SparkSession | None) -> Location:
    scheme, authority, _ = split_uri(text)
    if scheme in s3.SCHEMES:
        return _bucket(text, spark)
    if spark is not None:
        # On HDFS too, since the JVM acts as the job's user, whichever way that user logged in.
        return hadoop.resolve(f"{scheme}://{authority}/", spark)
    if scheme != "hdfs":
        raise InputError(f"{text} is on a file system that needs Spark; use `--engine spark`")
    root = hdfs.resolve(f"hdfs://{authority}/", site_settings())
    try:
        root.connect()
    except OSError as error:
        raise OnlyHadoop(
            f"cannot open {text}: {error.strerror}; check the NameNode's address and your login, "
            "or use `--engine spark`, which goes through Hadoop's own client"
        ) from error
    return root


def _bucket(text: str, spark: SparkSession | None) -> Location:
    if spark is None:
        return s3.open_bucket(text, site_settings())
    try:
        return s3.open_bucket(text, hadoop.settings(spark, s3_settings.HADOOP_SETTINGS))
    except OnlyHadoop:
        scheme, bucket, _ = split_uri(text)
        return hadoop.resolve(f"{scheme}://{bucket}/", spark)


def spark_uri(location: Location, spark: SparkSession) -> str:
    """What Spark's own readers and writers call a location. Says so if they lack the jars."""
    if not isinstance(location, s3.S3Location):
        return location.uri
    return hadoop.resolve(location.uri, spark).uri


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


def _split(path: PathLike) -> tuple[str, str, str]:
    text = os.fspath(path)
    if re.match(r"(?i)s3[an]?://[^/:]*:.*@", text):
        raise InputError(
            "an S3 path must not hold keys, as paths are logged and stored; set "
            "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY instead"
        )
    return split_uri(text)


def _file_uri_path(uri: str) -> str:
    path = re.sub(r"^file:(//(localhost)?(?=/))?", "", uri, flags=re.IGNORECASE)
    if path.startswith("//"):
        raise InputError(f"{uri} names a host; write a local file as file:///path")
    # Spark writes file URIs verbatim, while pathlib and browsers percent-encode them.
    encoded = re.match(r".*%[0-9A-Fa-f]{2}[^/]*", path)
    return unquote(path) if encoded and not os.path.exists(encoded[0]) else path
