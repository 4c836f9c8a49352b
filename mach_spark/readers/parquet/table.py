"""Parquet files as a table. Tasks decode row groups themselves, with PyArrow."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from mach_spark.engine.base import Dataset, Engine
from mach_spark.errors import InputError
from mach_spark.readers.changes import changed
from mach_spark.readers.columns import INDEX_COLUMN, LINE_COLUMN, find_column, match_column
from mach_spark.readers.parquet.by_column import DecodedColumns, read_by_column
from mach_spark.readers.partitions import path_columns
from mach_spark.readers.table import RowBatch, Table, ValueRange
from mach_spark.storage.location import FileInfo
from mach_spark.tensor.arrow import is_text, plain, to_arrow

MANY_ROWS = 1 << 22  # For fewer, reading by column saves less than its kernels take to load.


@dataclass(frozen=True)
class ParquetFooter:
    info: FileInfo
    name: str  # in messages, and the source of the columns that a path gives
    footer: pq.FileMetaData


@dataclass(frozen=True)
class RowGroups:
    """Consecutive row groups of one file, and how to read them."""

    info: FileInfo
    name: str
    groups: range
    first_row: int
    rows: int
    batch_rows: int
    stored: dict[str, str]  # the file's own name for each column asked for
    text: list[str]
    constants: dict[str, str | None]
    indices: Sequence[str]  # the columns that may come as cycles

    def decode(self, source: Any, footer: pq.FileMetaData | None = None) -> Iterator[RowBatch]:
        row = self.first_row
        with readable(self.name):
            remote = not os.path.isabs(self.info.path)  # Only there does reading ahead pay.
            file = pq.ParquetFile(
                source,
                metadata=footer,
                read_dictionary=self.text,
                pre_buffer=remote,
                page_checksum_verification=True,
            )
            for found, cycles in self._batches(source, file):
                lines = found.pop(LINE_COLUMN, None)
                yield (batch := RowBatch(found, self.name, row, lines, cycles))
                row += batch.rows

    def _batches(self, source: Any, file: pq.ParquetFile) -> Iterator[DecodedColumns]:
        if self.indices and self.rows <= self.batch_rows and not (self.text or self.constants):
            yield read_by_column(source, file, self.groups, self.stored, self.indices)
            return
        columns = list(dict.fromkeys(self.stored.values()))
        for batch in file.iter_batches(self.batch_rows, self.groups, columns, False):
            found = {name: plain(batch[own]) for name, own in self.stored.items()}
            yield found | {n: _constant(v, batch.num_rows) for n, v in self.constants.items()}, {}


class ParquetTable(Table):
    def __init__(
        self, engine: Engine, files: Sequence[ParquetFooter], place: str, *, from_text: bool = False
    ) -> None:
        self.engine, self.files, self.place = engine, files, place
        self.rows = sum(file.footer.num_rows for file in files)
        self._from_paths = path_columns([file.name for file in files])
        first = max(files, key=lambda file: file.footer.num_rows > 0)
        own = pa.schema(f for f in first.footer.schema.to_arrow_schema() if f.name != LINE_COLUMN)
        # An index column that only later files have must not be summed over unseen.
        schemas = (file.footer.schema.to_arrow_schema() for file in files if file.footer.num_rows)
        names = {name for schema in schemas for name in schema.names}
        indices = {name.strip().lower() for name in names if INDEX_COLUMN.fullmatch(name)}
        others = dict.fromkeys([*self._from_paths[0], *sorted(indices)])
        extra = [name for name in others if match_column(name, own.names) is None]
        self.schema = pa.schema([*own, *(pa.field(name, pa.string()) for name in extra)])
        self.untyped = frozenset(self.schema.names if from_text else extra)

    def read(
        self, names: Sequence[str], rows: int, indices: Sequence[str] = ()
    ) -> Dataset[RowBatch]:
        parts = self.parts(names, rows, indices)
        return self.engine.distribute(parts, self.rows or 0).flat_map(_read)

    def parts(self, names: Sequence[str], rows: int, indices: Sequence[str]) -> list[RowGroups]:
        parts, indices = [], indices if (self.rows or 0) >= MANY_ROWS else ()
        for file, from_path in zip(self.files, self._from_paths, strict=True):
            if not file.footer.num_rows:
                continue
            schema = file.footer.schema.to_arrow_schema()
            columns = [name for name in schema.names if name != LINE_COLUMN]
            stored, constants = {name: name for name in schema.names if name == LINE_COLUMN}, {}
            for name in names:
                if own := match_column(name, columns, file.name):
                    stored[name] = own
                else:
                    constants[name] = from_path[
                        find_column(name, [*columns, *from_path], file.name)
                    ]
            text = [own for own in stored.values() if is_text(schema.field(own).type)]
            layout = stored, text, constants, indices
            for groups, first, count in _runs(file.footer, rows):
                batch = math.ceil(count / max(1, round(count / rows)))
                parts.append(RowGroups(file.info, file.name, groups, first, count, batch, *layout))
        return parts

    def value_ranges(self, names: Sequence[str]) -> list[ValueRange] | None:
        return _enclosing(boxes) if (boxes := self._boxes(names)) else None

    def is_ordered(self, names: Sequence[str]) -> bool:
        if not (boxes := self._boxes(names)):
            return False
        value_ranges = _enclosing(boxes)
        *own, enclosing = (
            math.prod(hi - lo + 1 for lo, hi in box) for box in [*boxes, value_ranges]
        )
        return len(boxes) > 1 and sum(own) <= enclosing * min(4, len(boxes) * 0.8)

    def _boxes(self, names: Sequence[str]) -> list[list[ValueRange]] | None:
        """Each row group's range in each column, if the footers have them all."""
        boxes = []
        for footer in (file.footer for file in self.files if file.footer.num_rows):
            paths = [footer.schema.column(i).path for i in range(footer.num_columns)]
            found = [match_column(name, paths) for name in names]
            if None in found:
                return None
            for group in map(footer.row_group, range(footer.num_row_groups)):
                stats = [group.column(paths.index(name)).statistics for name in found]
                if all(s is not None and s.has_min_max and type(s.min) is int for s in stats):
                    boxes.append([(s.min, s.max) for s in stats])
                elif group.num_rows:
                    return None
        return boxes


def _enclosing(boxes: list[list[ValueRange]]) -> list[ValueRange]:
    columns = zip(*boxes, strict=True)
    return [(min(low for low, _ in spans), max(high for _, high in spans)) for spans in columns]


@contextmanager
def readable(name: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except (pa.ArrowException, OSError) as error:
        reason = " ".join(str(error).split())
        raise InputError(
            f"cannot read {name} as Parquet; it may be truncated or damaged ({reason})"
        ) from error


def local_footer(info: FileInfo, name: str) -> ParquetFooter:
    with readable(name):
        return ParquetFooter(info, name, _footer(info))


@functools.lru_cache(maxsize=16)
def _footer(info: FileInfo) -> pq.FileMetaData:
    with open_file(info.path) as source:
        return pq.ParquetFile(source).metadata


def open_file(path: str) -> pa.NativeFile:
    if os.path.isabs(path):
        return pa.OSFile(path)
    from pyarrow.fs import FileSystem

    scheme, _, rest = path.partition("://")
    authority, _, inside = rest.partition("/")
    return FileSystem.from_uri(f"{scheme}://{authority}/")[0].open_input_file(f"/{inside}")


def _read(part: RowGroups) -> Iterator[RowBatch]:
    _check_unchanged(part)
    try:
        with readable(part.name), open_file(part.info.path) as source:
            yield from part.decode(source, _footer(part.info))
    except InputError:
        _check_unchanged(part)
        raise
    _check_unchanged(part)


def _check_unchanged(part: RowGroups) -> None:
    if not os.path.isabs(part.info.path):
        return
    try:
        status = os.stat(part.info.path)
    except FileNotFoundError:
        raise InputError(
            f"{part.name} was removed while it was being read, or is not on every executor"
        ) from None
    if (status.st_size, status.st_mtime_ns) != (part.info.size, part.info.modified):
        raise changed(part.name)


def _runs(footer: pq.FileMetaData, rows: int) -> Iterator[tuple[range, int, int]]:
    """Runs of row groups with up to `rows` rows, each with its first row and its row count."""
    start = first = count = 0
    for group in range(footer.num_row_groups):
        size = footer.row_group(group).num_rows
        if count and count + size > rows:
            yield range(start, group), first, count
            start, first, count = group, first + count, 0
        count += size
    if count:
        yield range(start, footer.num_row_groups), first, count


def _constant(value: str | None, rows: int) -> pa.Array:
    if value is None:
        return pa.nulls(rows, pa.string())
    return pa.DictionaryArray.from_arrays(
        to_arrow(np.zeros(rows, np.int8)), to_arrow(np.array([value], object))
    )
