"""What a reader may ask of a route to its files."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Protocol, TypeVar

import pyarrow as pa

from mach_spark.engine.base import Dataset, T
from mach_spark.storage.location import FileInfo


class Part(Protocol):
    """A share of one file for one task.

    It may also have `spans`: the (start, stop) ranges of the bytes that it needs.
    """

    @property
    def info(self) -> FileInfo: ...


P = TypeVar("P", bound=Part)
Decoder = Callable[[P, pa.NativeFile], Iterable[T]]


class FileAccess(ABC):
    costly = False  # whether keeping what was decoded is cheaper than reading again

    @abstractmethod
    def open(self, info: FileInfo) -> pa.NativeFile:
        """A file on the driver, for a small read such as that of its footer."""

    @abstractmethod
    def read(self, parts: Sequence[P], decode: Decoder[P, T], entries: int = 0) -> Dataset[T]:
        """What `decode` makes of each part and its open file. `entries` is about the total work."""
