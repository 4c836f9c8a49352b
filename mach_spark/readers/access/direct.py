"""The usual route to files: on the local disk, HDFS or S3, tasks open them themselves."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import pyarrow as pa

from mach_spark.engine.base import Dataset, Engine, T
from mach_spark.errors import InputError
from mach_spark.readers.access.base import Decoder, FileAccess, P
from mach_spark.readers.changes import changed
from mach_spark.storage.locate import Roots
from mach_spark.storage.location import FileInfo, Location
from mach_spark.storage.names import split_uri


class DirectFiles(FileAccess):
    """Each task opens its files, and reads only the ranges that it needs."""

    def __init__(self, engine: Engine, roots: Roots) -> None:
        self._engine, self._roots = engine, roots

    def open(self, info: FileInfo) -> pa.NativeFile:
        return _located(self._roots, info).open()

    def read(self, parts: Sequence[P], decode: Decoder[P, T], entries: int = 0) -> Dataset[T]:
        roots = self._roots

        def read_part(part: P) -> Iterator[T]:
            file = _located(roots, part.info)
            _check_unchanged(file, part.info)
            try:
                with _opened(file) as source:
                    yield from decode(part, source)
            except InputError:
                _check_unchanged(file, part.info)
                raise
            _check_unchanged(file, part.info)

        return self._engine.distribute(parts, entries).flat_map(read_part)


def _located(roots: Roots, info: FileInfo) -> Location:
    scheme, authority, path = split_uri(info.path)
    return roots[scheme, authority].child(path.lstrip("/"))


def _opened(file: Location) -> pa.NativeFile:
    try:
        return file.open()
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"cannot read {file}: {error.strerror or error}") from error


def _check_unchanged(file: Location, listed: FileInfo) -> None:
    try:
        now = file.info()
    except FileNotFoundError:
        elsewhere = ", or is not on every executor" * (file.local is not None)
        raise InputError(f"{file} was removed while it was being read{elsewhere}") from None
    if (now.size, now.modified, now.etag) != (listed.size, listed.modified, listed.etag):
        raise changed(listed.path)
