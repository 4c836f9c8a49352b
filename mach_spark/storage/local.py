"""Locations on the local disk."""

from __future__ import annotations

import ctypes
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pyarrow as pa

from mach_spark.storage.location import FileInfo, Location
from mach_spark.storage.names import is_hidden

_AT_FDCWD = -100
_RENAME_EXCHANGE = 2


class LocalLocation(Location):
    local: Path

    def __init__(self, path: str | Path) -> None:
        self.local = Path(os.path.abspath(path))
        self.uri = f"file://{self.local}"
        self.name = self.local.name

    @property
    def parent(self) -> Location:
        return LocalLocation(self.local.parent)

    def child(self, name: str) -> Location:
        return LocalLocation(self.local / name)

    def children(self, prefix: str = "") -> list[Location]:
        names = sorted(os.listdir(self.local))
        return [self.child(name) for name in names if name.startswith(prefix)]

    def exists(self) -> bool:
        return os.path.exists(self.local)

    def is_dir(self) -> bool:
        return os.path.isdir(self.local)

    def info(self) -> FileInfo:
        status = self.local.stat()
        return FileInfo(str(self.local), status.st_size, status.st_mtime_ns)

    def open(self) -> pa.NativeFile:
        return pa.OSFile(str(self.local))

    def create(self) -> pa.NativeFile:
        self.parent.mkdir()
        return pa.OSFile(str(self.local), "wb")

    def read_bytes(self, limit: int | None = None, start: int = 0) -> bytes:
        with self.local.open("rb") as file:
            file.seek(start)
            return file.read(limit)

    def write_bytes(self, data: bytes) -> None:
        self.parent.mkdir()
        self.local.write_bytes(data)

    @contextmanager
    def fetch(self) -> Iterator[Path]:
        yield self.local

    def upload(self, source: Path) -> None:
        if source.is_dir():
            shutil.copytree(source, self.local, dirs_exist_ok=True)
        else:
            self.parent.mkdir()
            shutil.copyfile(source, self.local)

    def mkdir(self) -> None:
        self.local.mkdir(parents=True, exist_ok=True)

    def remove(self) -> None:
        if self.is_dir() and not self.local.is_symlink():
            shutil.rmtree(self.local)
        else:
            self.local.unlink(missing_ok=True)

    def rename(self, target: Location) -> None:
        os.rename(self.local, str(target))
        _fsync(str(target.parent))

    def replace(self, target: Location) -> bool:
        if not self.is_dir() and not target.is_dir():
            self.rename(target)
            return True
        if not _exchange(str(self), str(target)):
            return False
        _fsync(str(target.parent))
        with suppress(OSError):  # The new output is in place; a later run clears the old one.
            self.remove()
        return True

    def sync(self) -> None:
        for path in [*self.local.rglob("*"), self.local]:
            _fsync(str(path))

    @contextmanager
    def lock(self, wait: float) -> Iterator[None]:
        import filelock

        with filelock.FileLock(self.local, timeout=wait):
            yield

    def _walk(self) -> Iterator[FileInfo]:
        if not self.is_dir():
            yield self.info()
            return
        for child in self.children():
            if not is_hidden(child.name):
                yield from child._walk()


def _exchange(first: str, second: str) -> bool:
    """Swap two paths atomically. Linux can, on most local file systems but not on NFS."""
    if sys.platform != "linux":
        return False
    renameat2 = getattr(ctypes.CDLL(None), "renameat2", None)
    arguments = (_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _RENAME_EXCHANGE)
    return renameat2 is not None and renameat2(*arguments) == 0


def _fsync(path: str) -> None:
    try:
        # Windows syncs only what is open for writing.
        descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError:
        if not os.path.isdir(path):  # Not every file system can sync a directory.
            raise
