"""Locations on HDFS, through the hdfs-native client, which needs no JVM."""

from __future__ import annotations

import errno
import functools
import os
import posixpath
import re
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import pyarrow as pa

from mach_spark.errors import InputError
from mach_spark.storage.leases import file_lease
from mach_spark.storage.location import FileInfo, Location
from mach_spark.storage.names import is_hidden, split_uri
from mach_spark.storage.remote import RangeFile, RemoteLocation, hadoop_errno

# What a client needs to find the NameNodes, for executors that have no HADOOP_CONF_DIR.
CLIENT_SETTINGS = (
    r"^(dfs\.(ha\.namenodes\.|namenode\.rpc-address|client\.(failover\.|use\.datanode)"
    r"|data\.transfer\.protection)|hadoop\.security\.(authentication$|key\.provider\.path))"
)
# A client for a first look gives up in seconds, where the usual one tries for minutes.
_IMPATIENT = {
    "dfs.client.failover.max.attempts": "3",
    "dfs.client.failover.sleep.max.millis": "500",
}
_CODES: dict[type, int] = {FileNotFoundError: errno.ENOENT, FileExistsError: errno.EEXIST}

Settings = tuple[tuple[str, str], ...]


def resolve(text: str, hadoop: Mapping[str, str]) -> HdfsLocation:
    """`hadoop` has Hadoop's settings. This asks nothing of the NameNode."""
    _, authority, path = split_uri(text)
    scheme, default, _ = split_uri(hadoop.get("fs.defaultFS", ""))
    if not authority and scheme != "hdfs":
        raise InputError(
            "an hdfs:/// path names no NameNode; set HADOOP_CONF_DIR, or write hdfs://HOST:PORT/"
        )
    settings = tuple(sorted(pair for pair in hadoop.items() if re.match(CLIENT_SETTINGS, pair[0])))
    return HdfsLocation(authority or default, path, settings)


@functools.cache
def _client(authority: str, settings: Settings, pid: int) -> Any:
    """One for each process, since a client's threads do not survive a fork."""
    from hdfs_native import Client

    # YARN may run a container as its own user. Spark then acts as the one who submitted the job.
    if "SPARK_USER" in os.environ and "CONTAINER_ID" in os.environ:
        os.environ.setdefault("HADOOP_USER_NAME", os.environ["SPARK_USER"])
    return Client(f"hdfs://{authority}", dict(settings))


class HdfsLocation(RemoteLocation):
    def __init__(self, authority: str, path: str, settings: Settings) -> None:
        self._authority, self._settings = authority, settings
        self._path = posixpath.normpath(f"/{path.lstrip('/')}")
        self.uri = f"hdfs://{authority}{self._path}"
        self.name = posixpath.basename(self._path)

    def _at(self, path: str) -> HdfsLocation:
        return HdfsLocation(self._authority, path, self._settings)

    @contextmanager
    def _hdfs(self) -> Iterator[Any]:
        """The client, with its errors as those of the local disk."""
        try:
            yield _client(self._authority, self._settings, os.getpid())
        except (OSError, RuntimeError) as error:
            line = re.split(r"\n|\\n", str(error))[0]
            code = _CODES.get(type(error)) or hadoop_errno(line)
            reason = re.sub(r'^RPCError\("[^"]*", "', "", line).replace('\\"', '"')
            reason = os.strerror(code) if code == errno.ENOENT else reason
            raise OSError(code, reason, self.uri) from error

    def connect(self) -> None:
        settings = tuple((dict(self._settings) | _IMPATIENT).items())
        HdfsLocation(self._authority, "/", settings).exists()

    @property
    def parent(self) -> Location:
        return self._at(posixpath.dirname(self._path))

    def child(self, name: str) -> Location:
        return self._at(f"{self._path}/{name}")

    def _listing(self) -> list[Any]:
        with self._hdfs() as hdfs:
            return list(hdfs.list_status(self._path))

    def children(self, prefix: str = "") -> list[Location]:
        entries = (self._at(status.path) for status in self._listing())
        return [entry for entry in entries if entry.name.startswith(prefix)]

    def _status(self) -> Any:
        try:
            with self._hdfs() as hdfs:
                return hdfs.get_file_info(self._path)
        except FileNotFoundError:
            return None

    def exists(self) -> bool:
        return self._status() is not None

    def is_dir(self) -> bool:
        return (status := self._status()) is not None and status.isdir

    def info(self) -> FileInfo:
        with self._hdfs() as hdfs:
            return self._info(hdfs.get_file_info(self._path))

    def _info(self, status: Any) -> FileInfo:
        return FileInfo(self.uri, status.length, status.modification_time * 10**6)

    def _reader(self) -> RangeFile:
        with self._hdfs() as hdfs:
            file = hdfs.read(self._path)

        def read_range(start: int, length: int) -> bytes:
            with self._hdfs():
                return file.read_range(start, length)

        return RangeFile(read_range, len(file))

    def open(self) -> pa.NativeFile:
        return pa.PythonFile(self._reader(), "r")

    def read_bytes(self, limit: int | None = None, start: int = 0) -> bytes:
        file = self._reader()
        file.seek(start)
        return file.read(-1 if limit is None else limit)

    @contextmanager
    def create(self) -> Iterator[pa.NativeFile]:
        from hdfs_native import WriteOptions

        with self._hdfs() as hdfs:
            options = WriteOptions(overwrite=True, create_parent=True)
            with hdfs.create(self._path, options) as file:
                yield pa.PythonFile(file, "w")

    def mkdir(self) -> None:
        with self._hdfs() as hdfs:
            hdfs.mkdirs(self._path, create_parent=True)

    def remove(self) -> None:
        with self._hdfs() as hdfs:
            hdfs.delete(self._path, recursive=True)

    def rename(self, target: Location) -> None:
        with self._hdfs() as hdfs:
            hdfs.rename(self._path, split_uri(target.uri)[2])

    def lock(self, wait: float) -> AbstractContextManager[None]:
        return file_lease(self, self._held_open, wait)

    @contextmanager
    def _held_open(self) -> Iterator[None]:
        from hdfs_native import WriteOptions

        exists = self.exists()
        with self._hdfs() as hdfs:
            options = WriteOptions(create_parent=True)
            file = hdfs.append(self._path) if exists else hdfs.create(self._path, options)
        try:
            yield
        finally:
            with suppress(OSError), self._hdfs():  # The lease lapses by itself.
                file.close()

    def _walk(self) -> Iterator[FileInfo]:
        for status in self._listing():
            entry = self._at(status.path)
            if entry == self or not is_hidden(entry.name):
                yield from entry._walk() if status.isdir else [entry._info(status)]
