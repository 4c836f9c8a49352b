"""Locations behind Hadoop's FileSystem API, reached through the Spark driver's JVM.

This gives every file system that Spark has, with the cluster's own configuration and credentials,
and needs no libhdfs.
"""

from __future__ import annotations

import errno
import logging
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mach_spark.errors import InputError
from mach_spark.storage.location import FileInfo, Location, escape_glob, is_hidden

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

log = logging.getLogger(__name__)

_ERRNO = {
    "FileNotFoundException": errno.ENOENT,
    "AccessControlException": errno.EACCES,
    "QuotaExceededException": errno.EDQUOT,
    "FileAlreadyExistsException": errno.EEXIST,
    "AlreadyBeingCreatedException": errno.EBUSY,
    "RecoveryInProgressException": errno.EBUSY,
    "UnsupportedOperationException": errno.ENOTSUP,
}


def default_is_local(spark: SparkSession) -> bool:
    """Whether a path with no scheme is a local one to this session."""
    return _configuration(spark).get("fs.defaultFS", "file:///").startswith("file:")


def resolve(text: str, spark: SparkSession) -> Location:
    jvm: Any = spark.sparkContext._jvm
    try:
        with _as_os_error(text):
            path_class = jvm.org.apache.hadoop.fs.Path
            path = path_class(text)
            system = path.getFileSystem(_configuration(spark))
            return HadoopLocation(jvm, path_class, system, system.makeQualified(path))
    except OSError as error:
        raise InputError(f"Spark cannot open {text}: {error.strerror}") from error


class HadoopLocation(Location):
    def __init__(self, jvm: Any, path_class: Any, system: Any, path: Any) -> None:
        self._jvm, self._path_class, self._system, self._path = jvm, path_class, system, path
        self.uri = path.toString()
        self.local = None
        self.name = self.uri.rpartition("/")[2]

    def _at(self, path: Any) -> HadoopLocation:
        return HadoopLocation(self._jvm, self._path_class, self._system, path)

    @property
    def parent(self) -> Location:
        return self._at(self._path.getParent() or self._path)

    def child(self, name: str) -> Location:
        return self._at(self._path_class(f"{self.uri.rstrip('/')}/{name}"))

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

    def write_bytes(self, data: bytes) -> None:
        with tempfile.TemporaryDirectory(prefix="mach-spark-") as directory:
            source = Path(directory, "data")
            source.write_bytes(data)
            self.upload(source)

    @contextmanager
    def fetch(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(prefix="mach-spark-") as directory:
            copy = Path(directory, self.name or "root")
            with _as_os_error(self):
                # The last argument leaves out Hadoop's .crc side files.
                self._system.copyToLocalFile(False, self._path, self._file(copy), True)
            yield copy

    def upload(self, source: Path) -> None:
        if source.is_dir():
            self.mkdir()
            for entry in source.iterdir():
                self.child(entry.name).upload(entry)
        else:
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

    def replace(self, target: Location) -> bool:
        return False

    def sync(self) -> None:
        """Nothing to do: closing a file has already waited for its replicas."""

    @contextmanager
    def lock(self, wait: float) -> Iterator[None]:
        # HDFS leases a file to one writer. The client renews the lease while it lives, and
        # another may take it over a minute after the last renewal.
        deadline = time.monotonic() + wait
        stream = None
        while stream is None:
            try:
                with _as_os_error(self):
                    if self.exists():
                        stream = self._system.append(self._path)
                    else:
                        stream = self._system.create(self._path, False)
            except OSError as error:
                if error.errno == errno.ENOTSUP:
                    log.warning("%s cannot be locked; run one update at a time", self.parent)
                    break
                if error.errno not in (errno.EBUSY, errno.EEXIST):
                    raise
                if time.monotonic() >= deadline:
                    raise TimeoutError(self.uri) from error
                time.sleep(1)
        try:
            yield
        finally:
            if stream is not None:
                with suppress(OSError), _as_os_error(self):  # The lease lapses by itself.
                    stream.close()

    def _matches(self) -> list[Location]:
        try:
            with _as_os_error(self):
                statuses = self._system.globStatus(self._path) or []
        except OSError as error:
            raise InputError(f"cannot list {self}: {error.strerror}") from error
        matches = [self._at(status.getPath()) for status in statuses]
        literal = set(self.uri.split("/"))
        return [m for m in matches if not any(map(is_hidden, set(m.uri.split("/")) - literal))]

    def _walk(self) -> Iterator[FileInfo]:
        try:
            with _as_os_error(self):
                statuses = self._system.listStatus(self._path)
        except OSError as error:
            raise InputError(f"cannot read {self}: {error.strerror}") from error
        for status in statuses:
            entry = self._at(status.getPath())
            if entry != self and is_hidden(entry.name):
                continue
            if status.isDirectory():
                yield from entry._walk()
            elif not entry.name.endswith("._COPYING_"):  # an unfinished `hdfs dfs -put`
                yield FileInfo(entry.uri, status.getLen(), status.getModificationTime() * 10**6)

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
        kind = f"{type(error).__name__} {line}"
        code = next((code for name, code in _ERRNO.items() if name in kind), errno.EIO)
        raise OSError(code, line.partition("Exception: ")[2] or line, str(place)) from error
