"""A file or directory: on the local disk, HDFS, S3 or any file system that Spark can reach."""

from __future__ import annotations

import functools
import json
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from mach_spark.errors import Damaged, EmptyInput, InputError, MissingInput
from mach_spark.storage.names import GLOB, POINTER, VERSION, alternatives, is_hidden, matches

if TYPE_CHECKING:
    import pyarrow as pa

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class FileInfo:
    """A file as listed. Two listings differ if the file was replaced in between."""

    path: str  # an absolute local path, or a full URI
    size: int
    modified: int  # nanoseconds since the epoch
    etag: str = ""  # on S3, whose times are whole seconds


class Location(ABC):
    """A place that need not exist yet. Get one from `locate`. Failures are OSErrors."""

    uri: str  # fully qualified, and not percent-encoded
    local: Path | None = None
    name: str
    renames = True  # whether a directory moves in one step. On an object store it is copied.
    portable = True  # whether this object can be sent to a task, and used there

    def __str__(self) -> str:
        return str(self.local or self.uri)

    def __repr__(self) -> str:
        return f"Location({self.uri!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Location) and self.uri == other.uri

    def __hash__(self) -> int:
        return hash(self.uri)

    def files(self) -> list[FileInfo]:
        """This file, or the files under this directory or glob that are not hidden."""
        try:
            base, patterns = self._as_glob()
            roots = [found for pattern in patterns for found in base._matching(pattern)]
            listed = {info for root in roots for info in root._walk()}
            found = list(base._committed(listed))
        except OSError as error:
            raise InputError(f"cannot read {error.filename or self}: {error.strerror}") from error
        if not roots:
            pattern = GLOB.search(str(self).removeprefix(str(base)))
            raise MissingInput(f"no file matches {self}" if pattern else f"{self} does not exist")
        if not found:
            raise EmptyInput(f"{self} holds no data files")
        return sorted(found, key=lambda info: info.path)

    def _as_glob(self) -> tuple[Location, list[list[str]]]:
        """The nearest place that exists, which is literal, and the patterns that lead on."""
        base, names = self, list[str]()
        while not base.exists() and base != base.parent:
            base, names = base.parent, [base.name, *names]
        return base, [own.split("/") if own else [] for own in alternatives("/".join(names))]

    def _matching(self, pattern: list[str]) -> list[Location]:
        if not pattern:
            return [self]
        first, *rest = pattern
        if not self.is_dir() or (not rest and is_hidden(first) and not GLOB.search(first)):
            return []
        if (fixed := re.split(r"[*?\[\\]", first)[0]) == first:
            return self.child(first)._matching(rest) if self.child(first).exists() else []
        visible = [child for child in self.children(fixed) if not is_hidden(child.name)]
        if first == "**":
            return self._matching(rest) + [own for c in visible for own in c._matching(pattern)]
        return [own for c in visible if matches(c.name, first) for own in c._matching(rest)]

    def _committed(self, files: set[FileInfo]) -> Iterator[FileInfo]:
        """Without the files in versions of an output that are unfinished, or were replaced."""
        current = functools.cache(lambda folder: self.child(folder).intact_version())
        for info in files:
            folders = info.path.removeprefix(str(self)).split("/")[:-1]
            versions = (pair for pair in enumerate(folders) if VERSION.fullmatch(pair[1]))
            if all(current("/".join(folders[:n]).strip("/")) == name for n, name in versions):
                yield info

    def current_version(self) -> str | None:
        """The name of the version that this directory's pointer names, if it has a pointer."""
        if (pointer := self.child(POINTER).read_if_exists()) is None:
            return None
        try:
            if VERSION.fullmatch(name := json.loads(pointer)["version"]):
                return name
        except (ValueError, LookupError, TypeError):
            pass
        raise InputError(
            f"{self.child(POINTER)} is damaged, or from a newer release; restore it or upgrade"
        )

    def intact_version(self) -> str | None:
        """Like `current_version`, but a pointer to a version that is gone is damage."""
        name = self.current_version()
        while name is not None and not self.child(name).exists():
            gone = name
            name = self.current_version()  # A writer may have replaced it just now.
            if name == gone:
                raise Damaged(f"{self} is damaged (its {POINTER} names {gone}, which is gone)")
        return name

    def read_if_exists(self) -> bytes | None:
        try:
            return self.read_bytes()
        except FileNotFoundError:
            return None

    def direct(self) -> Location | None:
        """The same place as a portable location, if there is a client for it that needs no JVM."""
        return self

    def connect(self) -> None:  # noqa: B027
        """Fail soon if the file system does not answer, where its client would try for long."""

    def put_if(self, data: bytes, expected: bytes | None) -> bool:
        """Write this file if it holds `expected`, which is None for no file. Returns whether so.

        Another writer can come between the look and the write, unless `has_conditional_put`.
        False means that the write can never take effect. After an OSError it still may.
        """
        if self.read_if_exists() != expected:
            return False
        self.write_bytes(data)
        return True

    def has_conditional_put(self) -> bool:
        return False

    @property
    @abstractmethod
    def parent(self) -> Location:
        """The directory above. The root is its own parent."""

    @abstractmethod
    def child(self, name: str) -> Location:
        """The place at a relative path."""

    @abstractmethod
    def children(self, prefix: str = "") -> list[Location]:
        """The entries of this directory whose names start with `prefix`, hidden ones included."""

    @abstractmethod
    def exists(self) -> bool: ...

    @abstractmethod
    def is_dir(self) -> bool: ...

    @abstractmethod
    def info(self) -> FileInfo:
        """This file as it would be listed now."""

    @abstractmethod
    def open(self) -> pa.NativeFile:
        """This file, for reading at any offset."""

    @abstractmethod
    def read_bytes(self, limit: int | None = None, start: int = 0) -> bytes:
        """The file's contents, or up to `limit` bytes from `start`."""

    @abstractmethod
    def create(self) -> AbstractContextManager[pa.NativeFile]:
        """Create or replace this file, and the directories above it, to be written in order."""

    def write_bytes(self, data: bytes) -> None:
        """Create or replace this file, and the directories above it."""
        with self.create() as file:
            file.write(data)

    @abstractmethod
    def fetch(self) -> AbstractContextManager[Path]:
        """This file or directory on the local disk: itself, or a temporary copy."""

    @abstractmethod
    def upload(self, source: Path) -> None:
        """Copy a local file to here, or merge a local directory's contents into this directory."""

    @abstractmethod
    def mkdir(self) -> None:
        """Make this directory and those above it. On S3 a directory exists once it holds a file."""

    @abstractmethod
    def remove(self) -> None:
        """Delete this file or directory tree, if it exists."""

    @abstractmethod
    def rename(self, target: Location) -> None:
        """Move to a place on the same file system that does not exist yet."""

    def replace(self, target: Location) -> bool:
        """Take the place of an existing target in one step, or return False where none exists."""
        return False

    def sync(self) -> None:  # noqa: B027
        """Make this file or tree survive a power cut. Remote files do once they are closed."""

    @abstractmethod
    def lock(self, wait: float) -> AbstractContextManager[None]:
        """Hold this file as a lock that dies with its holder. TimeoutError after `wait` seconds."""

    @abstractmethod
    def _walk(self) -> Iterator[FileInfo]:
        """This file, or the visible files under this directory."""
