"""Locations behind Hadoop's FileSystem API, reached through the Spark driver's JVM.

This gives every file system that Spark has, with the cluster's own settings and credentials.
Only the driver can use it.
"""

from __future__ import annotations

import errno
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from mach_spark.errors import InputError
from mach_spark.storage import hdfs
from mach_spark.storage.leases import file_lease, object_lease
from mach_spark.storage.location import FileInfo, Location
from mach_spark.storage.names import escape_glob, is_hidden, split_uri
from mach_spark.storage.remote import RangeFile, RemoteLocation, hadoop_errno

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_OBJECT_STORES = {"s3", "s3a", "s3n", "gs", "wasb", "wasbs", "oss", "obs", "cos", "cosn", "swift"}


def default_is_local(spark: SparkSession) -> bool:
    """Whether a path with no scheme is a local one to this session."""
    return _configuration(spark).get("fs.defaultFS", "file:///").startswith("file:")


def settings(spark: SparkSession, pattern: str) -> dict[str, str]:
    """The settings whose names match a regular expression."""
    return dict(_configuration(spark).getValByRegex(pattern))


def resolve(text: str, spark: SparkSession) -> Location:
    jvm: Any = spark.sparkContext._jvm
    configuration, scheme = _configuration(spark), split_uri(text)[0]
    # Only some vendors' Hadoop knows s3://, and it then has a class for it.
    as_s3a = scheme == "s3" and not configuration.get("fs.s3.impl")
    try:
        with _as_os_error(text):
            path_class = jvm.org.apache.hadoop.fs.Path
            path = path_class(f"s3a{text[2:]}" if as_s3a else text)
            system = path.getFileSystem(configuration)
            return HadoopLocation(jvm, path_class, system, system.makeQualified(path))
    except OSError as error:
        reason = error.strerror
        if error.errno == errno.ENOSYS and scheme in ("s3", "s3a"):
            version = jvm.org.apache.hadoop.util.VersionInfo.getVersion()
            reason = (
                "it lacks the jars for S3; give spark-submit --packages "
                f"org.apache.hadoop:hadoop-aws:{version}, or set spark.jars.packages to that"
            )
        elif error.errno == errno.ENOSYS:
            reason = f"{reason}; check the scheme, or give spark-submit its connector's --jars"
        raise InputError(f"Spark cannot open {text}: {reason}") from error


class HadoopLocation(RemoteLocation):
    portable = False

    def __init__(self, jvm: Any, path_class: Any, system: Any, path: Any) -> None:
        self._jvm, self._path_class, self._system, self._path = jvm, path_class, system, path
        self.uri = path.toString()
        self.name = self.uri.rpartition("/")[2]
        self.renames = split_uri(self.uri)[0] not in _OBJECT_STORES

    def _at(self, path: Any) -> HadoopLocation:
        return HadoopLocation(self._jvm, self._path_class, self._system, path)

    def direct(self) -> Location | None:
        if split_uri(self.uri)[0] != "hdfs":
            return None
        found = self._system.getConf().getValByRegex(hdfs.CLIENT_SETTINGS)
        return hdfs.resolve(self.uri, dict(found))

    @property
    def parent(self) -> Location:
        return self._at(self._path.getParent() or self._path)

    def child(self, name: str) -> Location:
        return self._at(self._path_class(f"{self.uri.removesuffix('/')}/{name}"))

    def children(self, prefix: str = "") -> list[Location]:
        with _as_os_error(self):
            if prefix:
                # Filtered in the JVM, since each entry that reaches Python costs round trips.
                keep = self._jvm.org.apache.hadoop.fs.GlobFilter(escape_glob(prefix) + "*")
                statuses = self._system.listStatus(self._path, keep)
            else:
                statuses = self._system.listStatus(self._path)
            return [self._at(status.getPath()) for status in statuses]

    def exists(self) -> bool:
        with _as_os_error(self):
            return self._system.exists(self._path)

    def is_dir(self) -> bool:
        with _as_os_error(self):
            return self._system.isDirectory(self._path)

    def info(self) -> FileInfo:
        with _as_os_error(self):
            return self._info(self._system.getFileStatus(self._path))

    def _info(self, status: Any) -> FileInfo:
        return FileInfo(self.uri, status.getLen(), status.getModificationTime() * 10**6)

    def open(self) -> pa.NativeFile:
        file = RangeFile(lambda start, length: self.read_bytes(length, start), self.info().size)
        return pa.PythonFile(file, "r")

    def read_bytes(self, limit: int | None = None, start: int = 0) -> bytes:
        if limit is None:
            with self.fetch() as copy:  # py4j moves bytes as base64 text, which is slow.
                return copy.read_bytes()
        with _as_os_error(self):
            size = min(limit, self._system.getFileStatus(self._path).getLen() - start)
            stream = self._system.open(self._path)
            try:
                stream.seek(start)
                return bytes(self._jvm.org.apache.commons.io.IOUtils.toByteArray(stream, size))
            finally:
                stream.close()

    @contextmanager
    def create(self) -> Iterator[pa.NativeFile]:
        with tempfile.TemporaryDirectory(prefix="mach-spark-") as directory:
            source = Path(directory, "data")
            with pa.OSFile(str(source), "wb") as file:
                yield file
            self._upload_file(source)

    def _download(self, target: Path) -> None:
        with _as_os_error(self):
            # The last argument leaves out Hadoop's .crc side files.
            self._system.copyToLocalFile(False, self._path, self._file(target), True)

    def _upload_file(self, source: Path) -> None:
        with _as_os_error(self):
            self._system.copyFromLocalFile(False, True, self._file(source), self._path)

    def mkdir(self) -> None:
        with _as_os_error(self):
            if not self._system.mkdirs(self._path):
                raise OSError(errno.EIO, "cannot make the directory", self.uri)

    def remove(self) -> None:
        with _as_os_error(self):
            self._system.delete(self._path, True)

    def rename(self, target: Location) -> None:
        with _as_os_error(self):
            # Onto an existing directory, Hadoop would move this one inside it.
            if target.exists():
                raise OSError(errno.EEXIST, "it exists already", target.uri)
            if not self._system.rename(self._path, self._path_class(target.uri)):
                raise OSError(errno.EIO, f"cannot move {self} there", target.uri)

    def lock(self, wait: float) -> AbstractContextManager[None]:
        return file_lease(self, self._held_open, wait) if self.renames else object_lease(self, wait)

    @contextmanager
    def _held_open(self) -> Iterator[None]:
        with _as_os_error(self):
            system, path = self._system, self._path
            stream = system.append(path) if self.exists() else system.create(path, False)
        try:
            yield
        finally:
            with suppress(OSError), _as_os_error(self):  # The lease lapses by itself.
                stream.close()

    def _walk(self) -> Iterator[FileInfo]:
        with _as_os_error(self):
            statuses = self._system.listStatus(self._path)
        for status in statuses:
            entry = self._at(status.getPath())
            if entry == self or not is_hidden(entry.name):
                yield from entry._walk() if status.isDirectory() else [entry._info(status)]

    def _file(self, path: Path) -> Any:
        return self._path_class(f"file://{path.absolute()}")


def _configuration(spark: SparkSession) -> Any:
    """Hadoop's settings as Spark's readers see them, with those made on the session."""
    return spark._jsparkSession.sessionState().newHadoopConf()


@contextmanager
def _as_os_error(place: object) -> Iterator[None]:
    """Turn a Java exception into the OSError that the local disk would raise."""
    from py4j.protocol import Py4JJavaError
    from pyspark.errors import PySparkException

    try:
        yield
    except (Py4JJavaError, PySparkException) as error:
        cause = error.java_exception.toString() if isinstance(error, Py4JJavaError) else error
        line = str(cause).partition("\n")[0]
        code = hadoop_errno(f"{type(error).__name__} {line}")
        raise OSError(code, line.partition("Exception: ")[2] or line, str(place)) from error
