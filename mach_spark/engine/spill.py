"""Where the local engine keeps things: in memory up to a limit, then in temporary files."""

from __future__ import annotations

import os
import pickle
import tempfile
import threading
import weakref
from collections.abc import Callable
from typing import IO, Any

Handle = Callable[[], Any]


def footprint(item: object) -> int:
    """The bytes of the arrays in an item."""
    if isinstance(item, tuple | list):
        return sum(map(footprint, item))
    return int(getattr(item, "nbytes", 0))


class MemoryPool:
    """Memory that several caches share."""

    def __init__(self, nbytes: int) -> None:
        self.size = nbytes
        self.free = nbytes
        self.residents = weakref.WeakSet[_Resident]()
        self._lock = threading.RLock()  # a finalizer can run inside `take`

    def take(self, nbytes: int) -> bool:
        with self._lock:
            fits = nbytes <= self.free
            if fits:
                self.free -= nbytes
            return fits

    def give_back(self, nbytes: int) -> None:
        with self._lock:
            self.free += nbytes

    def shrink(self, nbytes: int) -> None:
        """Lower the pool's size, and spill the items that no longer fit. No task may be running."""
        self.give_back(nbytes - self.size)
        self.size = nbytes
        for resident in list(self.residents):
            if self.free < 0:
                resident.spill()


class _Resident:
    """A handle to an item that is in memory, until the pool needs the room."""

    def __init__(self, item: object, nbytes: int, cache: SpillCache) -> None:
        self._read: Handle = lambda: item
        self._cache = cache
        self._give_back = weakref.finalize(self, cache.memory_pool.give_back, nbytes)

    def __call__(self) -> Any:
        return self._read()

    def spill(self) -> None:
        if self._give_back.alive:
            self._read = self._cache.spill(self._read())
            self._give_back()


class SpillCache:
    """Holds items for as long as their handles live."""

    def __init__(self, memory_pool: MemoryPool) -> None:
        self.memory_pool = memory_pool
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def keep(self, item: object) -> Handle | None:
        """A handle to the item in memory, or None if there is no room."""
        nbytes = footprint(item)
        if not self.memory_pool.take(nbytes):
            return None
        resident = _Resident(item, nbytes, self)
        self.memory_pool.residents.add(resident)
        return resident

    def keep_or_spill(self, item: object) -> Handle:
        return self.keep(item) or self.spill(item)

    def spill(self, item: object) -> Handle:
        """A handle to the item in a temporary file."""
        data = pickle.dumps(item, protocol=pickle.HIGHEST_PROTOCOL)
        with self._lock:
            if self._file is None:
                # The file has no name, so not even a killed process leaves it behind.
                self._file = tempfile.TemporaryFile(prefix="mach-spark-")  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            offset = self._file.seek(0, os.SEEK_END)
            self._file.write(data)
        length = len(data)
        return lambda: pickle.loads(self._read(offset, length))

    def _read(self, offset: int, length: int) -> bytes:
        assert self._file is not None
        with self._lock:
            self._file.seek(offset)
            return self._file.read(length)
