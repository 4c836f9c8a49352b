"""Where the local engine keeps things: in memory up to a limit, then in temporary files."""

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
        self.free = nbytes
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


class SpillCache:
    """Holds items for as long as their handles live."""

    def __init__(self, memory_pool: MemoryPool) -> None:
        self._memory_pool = memory_pool
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def keep(self, item: object) -> Handle | None:
        """A handle to the item in memory, or None if there is no room."""
        nbytes = footprint(item)
        if not self._memory_pool.take(nbytes):
            return None

        def handle() -> object:
            return item

        weakref.finalize(handle, self._memory_pool.give_back, nbytes)
        return handle

    def keep_or_spill(self, item: object) -> Handle:
        return self.keep(item) or self._spill(item)

    def _spill(self, item: object) -> Handle:
        data = pickle.dumps(item, protocol=pickle.HIGHEST_PROTOCOL)
        with self._lock:
            if self._file is None:
                # The file has no name, so not even a killed process leaves it behind.
                self._file = tempfile.TemporaryFile(prefix="mach-spark-")  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            offset, length = self._file.seek(0, os.SEEK_END), len(data)
            self._file.write(data)
        return lambda: pickle.loads(self._read(offset, length))

    def _read(self, offset: int, length: int) -> bytes:
        assert self._file is not None
        with self._lock:
            self._file.seek(offset)
            return self._file.read(length)
