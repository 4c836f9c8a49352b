"""A lake table at one moment: its live files, and how they make up its rows."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from mach_spark.errors import InputError
from mach_spark.readers.base import blaming_input
from mach_spark.readers.nested import FieldPath, Leaf
from mach_spark.readers.views import FileView, TableView
from mach_spark.runtime import Runtime
from mach_spark.storage.location import Location

DATAFRAME_ROUTE = (
    "load it with Spark's own reader for the format, as in spark.read.format(...).load(path), and "
    "pass that DataFrame to mach_spark in Python"
)


@dataclass(frozen=True)
class DeclaredColumn:
    """A column of the table's schema. A file may have it under an older name, or not at all."""

    leaf: Leaf  # as the table has it now
    stored_as: list[FieldPath]  # in files, unless both they and `leaf` have field ids
    default: pa.Array  # of one element, for files that were written before the column was added


@dataclass(frozen=True)
class LiveFile:
    location: Location
    size: int
    partition: dict[str, pa.Array] = field(default_factory=dict)  # each of one element
    deleted: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))  # ascending rows


@dataclass(frozen=True)
class Snapshot:
    name: str  # such as "version 3 of the Delta table /data/metrics"
    files: list[LiveFile]
    columns: list[DeclaredColumn] | None = None  # None where the log only lists files

    def view(self, stored: Sequence[list[Leaf]]) -> TableView:
        """From the columns that each of the files stores."""
        assert self.columns is not None
        views = [self._file_view(*pair) for pair in zip(self.files, stored, strict=True)]
        return TableView(pa.schema(column.leaf.field for column in self.columns), views)

    def _file_view(self, file: LiveFile, leaves: list[Leaf]) -> FileView:
        by_id = {leaf.field_id: leaf for leaf in leaves if leaf.field_id is not None}
        by_path = {_folded(leaf.path): leaf for leaf in leaves} | {own.path: own for own in leaves}
        stored, constants = [], {}
        for column in self.columns or ():
            wanted = column.leaf
            if by_id and wanted.field_id is not None:
                found = by_id.get(wanted.field_id)
            else:
                spellings = [*column.stored_as, *map(_folded, column.stored_as)]
                found = next((by_path[path] for path in spellings if path in by_path), None)
            if found is None:
                constants[wanted.name] = file.partition.get(wanted.name, column.default)
            else:
                kind = wanted.type if _is_annotated(wanted.type, found.type) else found.type
                stored.append(Leaf(wanted.name, found.path, kind))
        if not stored:
            raise unsupported(self.name, f"a file with none of its columns, {file.location}")
        return FileView(stored, constants, file.deleted)


def _folded(path: FieldPath) -> FieldPath:
    return tuple(name.casefold() for name in path)


def _is_annotated(declared: pa.DataType, stored: pa.DataType) -> bool:
    """Whether the table says what the stored values are: UUIDs, or times in UTC."""
    times = pa.types.is_timestamp(declared) and pa.types.is_timestamp(stored)
    return times or (declared == pa.uuid() and stored == pa.binary(16))


def unsupported(table: str, feature: str) -> InputError:
    return InputError(f"{table} has {feature}, which can't be read here; {DATAFRAME_ROUTE}")


def readable_log(table: str) -> AbstractContextManager[None]:
    """Around a library that reads a table's log."""
    advice = f"if the table is not damaged, {DATAFRAME_ROUTE}"
    return blaming_input(f"cannot read the log of {table}", advice)


def check_deleted_rows(runtime: Runtime, table: str, count: int) -> None:
    """The driver holds their numbers, and sends each task those of its own rows."""
    what = f"the numbers of the {count:,} deleted rows of {table}"
    runtime.engine.budget.check_memory(32 * count, what, "compact the table")
