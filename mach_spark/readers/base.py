"""The interface of a reader: it recognizes its format, and opens it as a table or an array."""

import errno
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from mach_spark.engine.base import Dataset
from mach_spark.errors import EmptyInput, InputError
from mach_spark.options.table import TableOptions
from mach_spark.readers.table import Table
from mach_spark.readers.views import MakeView
from mach_spark.runtime import Runtime
from mach_spark.storage.location import FileInfo, Location
from mach_spark.storage.tensors import TensorHeader
from mach_spark.tensor.blocks import DenseBlock
from mach_spark.tensor.layout import Axis

_HEAD_BYTES = 512


@dataclass(frozen=True)
class File:
    """One file of an input, to be recognized by its name or else by its first bytes."""

    runtime: Runtime
    info: FileInfo

    def is_named(self, *suffixes: str) -> bool:
        return self.info.path.lower().endswith(suffixes)

    @cached_property
    def head(self) -> bytes:
        try:
            return self.runtime.locate(self.info.path).read_bytes(_HEAD_BYTES)
        except OSError as error:
            raise InputError(f"cannot read {self.info.path}: {error.strerror}") from error


class FileList(list[FileInfo]):
    """Files that are listed already, such as one batch of a stream."""


@dataclass(frozen=True)
class FileSet:
    """The files that a path names, in order, and what messages call them together."""

    root: Location
    files: list[FileInfo]
    place: str
    make_view: MakeView | None = None  # where a lake table's log says what columns the files hold
    notes: tuple[str, ...] = ()

    @property
    def paths(self) -> list[str]:
        return [file.path for file in self.files]


@dataclass(frozen=True)
class ReadJob:
    """What every reader is given. What it puts on `cleanup` is closed when the job has read."""

    runtime: Runtime
    options: TableOptions
    cleanup: ExitStack
    preview: int | None = None  # if set, only that many rows are wanted, but of all the columns
    # What a model's own data showed, such as its decimal mark.
    detected: Mapping[str, Any] = field(default_factory=dict)
    resume: int | None = None  # for a model's next window, the end of its last time bucket
    # Whether all columns are wanted, with each row in its place and its labels as written.
    as_written: bool = False


@dataclass(frozen=True)
class Lapses:
    """The times that a server was asked for and has no samples at, in nanoseconds since 1970.

    If the server does not say what it scrapes, a time is in neither of the last two lists.
    """

    empty: np.ndarray
    scraped: np.ndarray  # those at which it has tried to scrape some of the hosts
    unwatched: np.ndarray  # those at which it has not


class NoNewRows(EmptyInput):
    """A server has no values after a model's last step. Without `lapses`, none is due yet."""

    def __init__(self, lapses: Lapses | None, notes: tuple[str, ...] = ()) -> None:
        super().__init__("the server has no values after the model's last step")
        self.lapses = lapses
        self.notes = notes


@dataclass(frozen=True)
class OpenTable:
    """Rows, and what their format says about them."""

    table: Table
    options: TableOptions  # the job's, with what the format settles, such as a declared shape
    bases: Sequence[int] | None = None  # the first index of each mode
    header: TensorHeader | None = None  # where the format has a layout of its own
    has_columns: bool = True  # False where the rows only stand for the entries of an array
    skipped: int = 0  # malformed rows
    scans: int = 0  # that opening took
    notes: tuple[str, ...] = ()  # what was guessed
    has_modes: bool = False  # True in a preview of a file that has its own modes, as .tns does
    takes_value: bool = False  # as for an array, where the rows only stand for one
    detected: Mapping[str, Any] = field(default_factory=dict)  # for the model to remember
    lapses: Lapses | None = None  # if the times were asked of a server


@dataclass(frozen=True)
class OpenArray:
    """Dense blocks that lie apart."""

    place: str
    blocks: Dataset[DenseBlock]
    axes: tuple[Axis, ...]
    notes: tuple[str, ...] = ()
    takes_value: bool = False  # True where `--value` chooses among the arrays of a file


class Reader(Protocol):
    """A module with these two functions."""

    def recognize(self, candidate: Any) -> bool:
        """Whether this is of the format: a directory's `Location`, a `File` or a user's object."""

    def open_input(self, data: Any, job: ReadJob) -> OpenTable | OpenArray:
        """Open the user's object, or the `FileSet` of the directory or the files recognized."""


def mixed_files(place: str, first: str, second: str) -> InputError:
    return InputError(
        f"{place} mixes files that can't be read as one, such as {first} and {second}; use a glob"
    )


def readable_as(kind: str, place: str) -> AbstractContextManager[None]:
    """Around a library that decodes a file."""
    return blaming_input(f"cannot read {place} as {kind}; it may be truncated or damaged")


@contextmanager
def blaming_input(message: str, advice: str = "") -> Iterator[None]:
    """Libraries report a damaged input by errors of any class. An outage is not one of those."""
    try:
        yield
    except (InputError, MemoryError, ConnectionError, TimeoutError):
        raise
    except Exception as error:
        if getattr(error, "errno", None) == errno.EIO:
            raise
        reason = " ".join(str(error).split())[:300] or type(error).__name__
        raise InputError(f"{message} ({reason}){advice and '; '}{advice}") from error
