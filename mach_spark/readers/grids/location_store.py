"""A read-only store for the zarr package, on any file system that a `Location` reaches."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any, NoReturn

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store

from mach_spark.storage.location import Location

_BLOSC_LENGTH = slice(12, 16)  # where the header of a Blosc chunk has its length


class LocationStore(Store):
    supports_writes = False
    supports_deletes = False
    supports_listing = True

    def __init__(self, root: Location) -> None:
        super().__init__(read_only=True)
        self._root = root
        self._blosc_folders: tuple[str, ...] = ()

    def check_chunks_of(self, arrays: Iterable[Any]) -> None:
        """Blosc reads past the end of a chunk that is cut short, where other codecs fail."""
        last = ((own, own.compressors[-1]) for own in arrays if own.compressors and not own.shards)
        blosc = (own for own, codec in last if type(codec).__name__.startswith("Blosc"))
        self._blosc_folders = tuple(f"{own.path}/".lstrip("/") for own in blosc)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LocationStore) and self._root == other._root

    async def get(self, key: str, prototype: Any, byte_range: ByteRequest | None = None) -> Any:
        try:
            content = await asyncio.to_thread(_read, self._root.child(key), byte_range)
        except (FileNotFoundError, NotADirectoryError):  # A chunk of fill values is not stored.
            return None
        is_chunk = key.rpartition("/")[2][:1] in "0123456789c"
        if is_chunk and key.startswith(self._blosc_folders):
            declared = int.from_bytes(content[_BLOSC_LENGTH], "little")
            if len(content) < max(declared, _BLOSC_LENGTH.stop):
                raise ValueError(f"the chunk {key} is cut short")
        return prototype.buffer.from_bytes(content)

    async def get_partial_values(
        self, prototype: Any, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Any]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return self._root.child(key).exists()

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for entry in (self._root.child(prefix) if prefix else self._root).children():
            yield entry.name

    def list_prefix(self, prefix: str) -> NoReturn:
        raise NotImplementedError("reading an array or a group lists only single folders")

    def list(self) -> NoReturn:
        self.list_prefix("")

    async def set(self, key: str, value: Any) -> NoReturn:
        raise PermissionError("the store is only read")

    async def delete(self, key: str) -> NoReturn:
        raise PermissionError("the store is only read")


def _read(file: Location, part: ByteRequest | None) -> bytes:
    if part is None:
        return file.read_bytes()
    if isinstance(part, RangeByteRequest):
        return file.read_bytes(part.end - part.start, part.start)
    if isinstance(part, OffsetByteRequest):
        return file.read_bytes(None, part.offset)
    return file.read_bytes(None, max(0, file.info().size - part.suffix))
