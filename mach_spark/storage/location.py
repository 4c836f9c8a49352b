"""A file or directory, on the local disk or on any file system that Spark can reach."""

from __future__ import annotations

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from mach_spark.errors import EmptyInput, MissingInput

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class FileInfo:
    """A file as listed. Two listings differ if the file was replaced in between."""

    path: str  # an absolute local path, or a full URI
    size: int
    modified: int  # nanoseconds since the epoch


class Location(ABC):
    """A place that need not exist yet. Get one from `locate`. Failures are OSErrors."""

    uri: str  # fully qualified, as Spark takes it: not percent-encoded
    local: Path | None
    name: str

    def __str__(self) -> str:
        return str(self.local or self.uri)

    def __repr__(self) -> str:
        return f"Location({self.uri!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Location) and self.uri == other.uri

    def __hash__(self) -> int:
        return hash(self.uri)

    def files(self) -> list[FileInfo]:
        """This file, or those under this directory or glob, without names that start with _ or ."""
        exists = self.exists()
        matches = [self] if exists else [m for m in self._matches() if not is_hidden(m.name)]
        if not matches:
            pattern = re.search(r"[*?\[{]", self.uri)
            raise MissingInput(f"no file matches {self}" if pattern else f"{self} does not exist")
        found = {info for match in matches for info in match._walk()}
        if not found:
            raise EmptyInput(f"{self} holds no data files")
        return sorted(found, key=lambda info: info.path)

    @property
    @abstractmethod
    def parent(self) -> Location:
        """The directory above. The root is its own parent."""

    @abstractmethod
    def child(self, name: str) -> Location: ...

    @abstractmethod
    def children(self, prefix: str = "") -> list[Location]:
        """The entries of this directory whose names start with `prefix`, hidden ones included."""

    @abstractmethod
    def exists(self) -> bool: ...

    @abstractmethod
    def is_dir(self) -> bool: ...

    @abstractmethod
    def read_bytes(self, limit: int | None = None, start: int = 0) -> bytes:
        """The file's contents, or up to `limit` bytes from `start`."""

    @abstractmethod
    def write_bytes(self, data: bytes) -> None:
        """Create or replace this file, and the directories above it."""

    @abstractmethod
    def fetch(self) -> AbstractContextManager[Path]:
        """This file or directory on the local disk: itself, or a temporary copy."""

    @abstractmethod
    def upload(self, source: Path) -> None:
        """Copy a local file to here, or merge a local directory's contents into this directory."""

    @abstractmethod
    def mkdir(self) -> None:
        """Make this directory and those above it, where they are missing."""

    @abstractmethod
    def remove(self) -> None:
        """Delete this file or directory tree, if it exists."""

    @abstractmethod
    def rename(self, target: Location) -> None:
        """Move to a place on the same file system that does not exist yet."""

    @abstractmethod
    def replace(self, target: Location) -> bool:
        """Take the place of an existing target in one step, or return False where none exists."""

    @abstractmethod
    def sync(self) -> None:
        """Make this file or tree survive a power cut."""

    @abstractmethod
    def lock(self, wait: float) -> AbstractContextManager[None]:
        """Hold this file as a lock that dies with its holder. TimeoutError after `wait` seconds."""

    @abstractmethod
    def _matches(self) -> list[Location]:
        """What this location matches as a glob."""

    @abstractmethod
    def _walk(self) -> Iterator[FileInfo]:
        """This file, or the visible files under this directory."""


def is_hidden(name: str) -> bool:
    """Whether Spark and Hadoop would skip this name as bookkeeping or work in progress."""
    return name.startswith(("_", "."))


def escape_glob(uri: str) -> str:
    """The pattern that matches just this path, since Spark's readers take every path as a glob."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", uri)
