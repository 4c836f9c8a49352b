"""What the locations that are not on the local disk have in common."""

from __future__ import annotations

import errno
import io
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mach_spark.errors import InputError
from mach_spark.storage.location import Location

_COPIED_BYTES = 8 << 20
_ERRNO = {
    "FileNotFoundException": errno.ENOENT,
    "AccessControlException": errno.EACCES,
    "AccessDeniedException": errno.EACCES,
    "QuotaExceededException": errno.EDQUOT,
    "FileAlreadyExistsException": errno.EEXIST,
    "AlreadyBeingCreatedException": errno.EBUSY,
    "RecoveryInProgressException": errno.EBUSY,
    "UnsupportedOperationException": errno.ENOTSUP,
    "ClassNotFoundException": errno.ENOSYS,
    "UnsupportedFileSystemException": errno.ENOSYS,
}


class OnlyHadoop(InputError):
    """This package's own client can't open a file system, though Spark's may."""


def hadoop_errno(text: str) -> int:
    """The error that the local disk would have for the Hadoop exception that a text names."""
    return next((code for name, code in _ERRNO.items() if name in text), errno.EIO)


class RemoteLocation(Location):
    @contextmanager
    def fetch(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(prefix="mach-spark-") as directory:
            copy = Path(directory, self.name or "root")
            self._download(copy)
            yield copy

    def _download(self, target: Path) -> None:
        if self.is_dir():
            target.mkdir()
            for child in self.children():
                assert isinstance(child, RemoteLocation)
                # An object's key may hold anything, and some stores list folders that are empty.
                if child.name not in ("", ".", "..") and child.exists():
                    child._download(target / child.name)
        else:
            with self.open() as source, target.open("wb") as copy:
                shutil.copyfileobj(source, copy, _COPIED_BYTES)

    def upload(self, source: Path) -> None:
        if source.is_dir():
            self.mkdir()
            for entry in source.iterdir():
                self.child(entry.name).upload(entry)
        else:
            self._upload_file(source)

    def _upload_file(self, source: Path) -> None:
        with source.open("rb") as file, self.create() as copy:
            shutil.copyfileobj(file, copy, _COPIED_BYTES)


class RangeFile(io.RawIOBase):
    """A seekable file of `size` bytes, whose contents come from `read_range(start, length)`."""

    def __init__(self, read_range: Callable[[int, int], bytes], size: int) -> None:
        self._read_range, self._size, self._position = read_range, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        left = self._size - self._position
        length = left if size < 0 else min(size, left)
        data = self._read_range(self._position, length) if length > 0 else b""
        self._position += len(data)
        return data
