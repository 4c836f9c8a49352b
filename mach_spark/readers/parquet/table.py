"""Parquet files as a table. Tasks decode row groups themselves, with PyArrow."""

from __future__ import annotations

import errno
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from mach_spark.engine.base import Dataset
from mach_spark.errors import InputError
from mach_spark.readers.access import FileAccess
from mach_spark.readers.columns import LINE_COLUMN, match_column
from mach_spark.readers.nested import Leaf, leaves
from mach_spark.readers.parallel import in_parallel
from mach_spark.readers.parquet.by_column import DecodedColumns, read_by_column
from mach_spark.readers.table import RowBatch, Table, ValueRange, first_batches
from mach_spark.readers.views import FileView, MakeView, folder_view
from mach_spark.storage.location import FileInfo
from mach_spark.tensor.arrow import is_text

MANY_ROWS = 1 << 22  # For fewer, reading by column saves less than its kernels take to load.
_KEPT_FOOTERS = 16
_footers: dict[FileInfo, pq.FileMetaData] = {}  # that this process parsed last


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
    rows: int  # deleted ones included
    batch_rows: int
    view: FileView  # of the columns asked for, and of the deleted rows among these
    indices: Sequence[str]  # the columns that may come as cycles
    spans: tuple[tuple[int, int], ...] = ()  # the bytes needed, where files have to be sent

    def decode(self, source: Any) -> Iterator[RowBatch]:
        row = self.first_row
        with readable(self.name):
            footer = _footer(self.info, source)
            # Reading ahead pays only if remote, and Arrow's threads are not to call into Python.
            ahead = not (os.path.isabs(self.info.path) or isinstance(source, pa.PythonFile))
            file = pq.ParquetFile(
                source,
                metadata=footer,
                read_dictionary=self._dictionary_columns(footer),
                pre_buffer=ahead,
                coerce_int96_timestamp_unit="us",  # In nanoseconds, the year 9999 wraps to 1816.
                page_checksum_verification=True,
            )
            for found, cycles in self._batches(file):
                lines = found.pop(LINE_COLUMN, None)
                batch = RowBatch(found, self.name, row, lines, cycles)
                yield self._live(batch, row)
                row += batch.rows
            if (count := row - self.first_row) != self.rows:
                raise pa.ArrowInvalid(f"{count:,} rows were read where {self.rows:,} are declared")

    def _dictionary_columns(self, footer: pq.FileMetaData) -> list[str]:
        """The text columns that Arrow can read as dictionaries.

        It can't if they are in a delta encoding, and older versions can't within a struct.
        """
        text = {own.dotted for own in self.view.stored if is_text(own.type) and len(own.path) == 1}
        numbers = [n for n, column in enumerate(footer.schema) if column.path in text]
        for group in map(footer.row_group, self.groups):
            for chunk in map(group.column, numbers):
                if any(encoding.startswith("DELTA") for encoding in chunk.encodings):
                    text.discard(chunk.path_in_schema)
        return list(text)

    def _batches(self, file: pq.ParquetFile) -> Iterator[DecodedColumns]:
        view = self.view
        simple = not (view.constants or len(view.deleted)) and all(
            len(leaf.path) == 1 and not is_text(leaf.field.type) for leaf in view.stored
        )
        if self.indices and self.rows <= self.batch_rows and simple:
            stored = {leaf.name: leaf.dotted for leaf in view.stored}
            yield read_by_column(file, self.groups, stored, self.indices)
            return
        columns = list(dict.fromkeys(leaf.dotted for leaf in view.stored))
        for batch in file.iter_batches(self.batch_rows, self.groups, columns, False):
            yield view.take(batch), {}

    def _live(self, batch: RowBatch, first_row: int) -> RowBatch:
        deleted = _between(self.view.deleted, first_row, batch.rows)
        if not len(deleted):
            return batch
        dropped = np.zeros(batch.rows, bool)
        dropped[deleted - first_row] = True
        return replace(batch.without(dropped), first_row=None)


class ParquetTable(Table):
    def __init__(
        self,
        access: FileAccess,
        files: Sequence[ParquetFooter],
        place: str,
        *,
        from_text: bool = False,
        make_view: MakeView | None = None,
    ) -> None:
        self._access, self.files, self.place, self.costly = access, files, place, access.costly
        stored, rows = [_stored_columns(f.footer) for f in files], [_row_count(f) for f in files]
        view = (
            make_view(stored) if make_view else folder_view([f.name for f in files], stored, rows)
        )
        self._filled = [(f, v) for f, v in zip(files, view.files, strict=True) if f.footer.num_rows]
        self.schema, self.rows = view.schema, sum(rows) - sum(len(v.deleted) for v in view.files)
        self.untyped = frozenset(view.schema.names) if from_text else view.untyped
        self.later = view.later
        self.names_files = view.names_files

    def read(
        self, names: Sequence[str], rows: int, indices: Sequence[str] = ()
    ) -> Dataset[RowBatch]:
        indices = indices if (self.rows or 0) >= MANY_ROWS else ()
        parts = [
            replace(part, spans=_spans(file, part.groups)) if self.costly else part
            for file, view in self._filled
            for part in _parts(file, view, names, rows, indices)
        ]
        return self._access.read(parts, RowGroups.decode, self.rows or 0)

    def head(self, rows: int) -> pa.Table:
        names = self.schema.names
        alike = ((file, view) for file, view in self._filled if set(names) <= set(view.names))
        parts = (part for own in alike for part in _parts(*own, names, rows, ()))
        return first_batches(self.schema, (b for part in parts for b in self._read(part)), rows)

    def _read(self, part: RowGroups) -> Iterator[RowBatch]:
        with readable(part.name), self._access.open(part.info) as source:
            yield from part.decode(source)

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
        for file, view in self._filled:
            footer, stored = file.footer, {leaf.name: leaf.dotted for leaf in view.stored}
            paths = [column.path for column in footer.schema]
            found = [stored.get(match_column(name, list(stored)) or "") for name in names]
            # The ranges in a footer include deleted rows.
            if len(view.deleted) or not set(found) <= set(paths):
                return None
            for group in map(footer.row_group, range(footer.num_row_groups)):
                stats = [group.column(paths.index(name)).statistics for name in found]
                if all(s is not None and s.has_min_max and type(s.min) is int for s in stats):
                    boxes.append([(s.min, s.max) for s in stats])
                elif group.num_rows:
                    return None
        return boxes


def _stored_columns(footer: pq.FileMetaData) -> list[Leaf]:
    """With two types that Arrow's schema leaves out: UUIDs, and the instants of INT96."""
    # Spark and Hive write INT96 in UTC. Arrow records what it meant in a schema of its own.
    zone_unknown = b"ARROW:schema" not in (footer.metadata or {})
    known = {}
    for column in footer.schema:
        if column.logical_type.type == "UUID":
            known[column.path] = pa.uuid()
        elif column.physical_type == "INT96" and zone_unknown:
            known[column.path] = pa.timestamp("us", "UTC")
    found = leaves(footer.schema.to_arrow_schema())
    return [replace(own, type=known[own.dotted]) if own.dotted in known else own for own in found]


def _row_count(file: ParquetFooter) -> int:
    footer = file.footer
    held = sum(footer.row_group(group).num_rows for group in range(footer.num_row_groups))
    with readable(file.name):
        if held != footer.num_rows:
            raise pa.ArrowInvalid(f"it holds {held:,} rows and declares {footer.num_rows:,}")
    return held


def _parts(
    file: ParquetFooter, view: FileView, names: Sequence[str], rows: int, indices: Sequence[str]
) -> Iterator[RowGroups]:
    view = view.select(names, file.name)
    for groups, first, count in _runs(file.footer, rows):
        batch = math.ceil(count / max(1, round(count / rows)))
        own = replace(view, deleted=_between(view.deleted, first, count))
        yield RowGroups(file.info, file.name, groups, first, count, batch, own, indices)


def _spans(file: ParquetFooter, groups: range) -> tuple[tuple[int, int], ...]:
    """The bytes of these row groups, and those of the footer."""
    footer, size = file.footer, file.info.size
    chunks = (footer.row_group(g).column(c) for g in groups for c in range(footer.num_columns))
    spans = [
        (
            start := min(filter(None, [c.dictionary_page_offset, c.data_page_offset]), default=0),
            start + c.total_compressed_size,
        )
        for c in chunks
    ]
    data = min(start for start, _ in spans), min(size, max(stop for _, stop in spans))
    return data, (size - footer.serialized_size - 8, size)


def _between(rows: np.ndarray, first: int, count: int) -> np.ndarray:
    return rows[slice(*np.searchsorted(rows, [first, first + count]))]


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
        if isinstance(error, OSError) and error.errno in (errno.EACCES, errno.EIO, errno.ENOENT):
            raise InputError(f"cannot read {name}: {error.strerror}") from error
        reason = " ".join(str(error).split())
        raise InputError(
            f"cannot read {name} as Parquet; it may be truncated or damaged ({reason})"
        ) from error


def read_footers(
    access: FileAccess, files: Sequence[FileInfo], names: Sequence[str]
) -> list[ParquetFooter]:
    def read(info: FileInfo, name: str) -> ParquetFooter:
        with readable(name), access.open(info) as source:
            return ParquetFooter(info, name, _footer(info, source))

    return in_parallel(read, files, names)


def _footer(info: FileInfo, source: pa.NativeFile) -> pq.FileMetaData:
    if (footer := _footers.get(info)) is None:
        if len(_footers) >= _KEPT_FOOTERS:
            _footers.clear()
        footer = _footers[info] = pq.ParquetFile(source).metadata
    return footer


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
