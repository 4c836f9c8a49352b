"""Modes such as metric+device, whose labels are joined from several columns."""

from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa

from mach_spark.engine.base import Dataset
from mach_spark.readers.columns import label_parts
from mach_spark.readers.table import RowBatch, Table
from mach_spark.readers.text.fields import join_labels
from mach_spark.tensor.arrow import one_chunk
from mach_spark.tensor.layout import named_like_time


class JoinedTable(Table):
    """A table with a further column of text for each such mode."""

    def __init__(self, table: Table, modes: Sequence[str]) -> None:
        self._table = table
        self._parts = {mode: label_parts(mode, table.schema.names) for mode in modes}
        for part in (part for parts in self._parts.values() for part in parts):
            table.column(part)
        self.place, self.rows, self.costly = table.place, table.rows, table.costly
        self.schema = pa.schema([*table.schema, *(pa.field(mode, pa.string()) for mode in modes)])
        self.untyped = table.untyped | frozenset(filter(named_like_time, modes))
        self.later = table.later

    def read(
        self, names: Sequence[str], rows: int, indices: Sequence[str] = ()
    ) -> Dataset[RowBatch]:
        parts = {name: own for name, own in self._parts.items() if name in names}
        stored = dict.fromkeys(part for name in names for part in parts.get(name, [name]))

        def joined(batch: RowBatch) -> RowBatch:
            found = {
                name: joined_labels(name, [batch.columns[part] for part in own])
                for name, own in parts.items()
            }
            return replace(batch, columns=batch.columns | found)

        return self._table.read(list(stored), rows).map(joined)

    def head(self, rows: int) -> pa.Table:
        first = self._table.head(rows)
        for name, parts in self._parts.items():
            own = [one_chunk(first[self._table.column(part).name]) for part in parts]
            first = first.append_column(name, joined_labels(name, own))
        return first


def joined_labels(mode: str, parts: Sequence[pa.Array]) -> pa.Array:
    """Return the labels of a mode that joins these columns."""
    return join_labels(parts, whole=named_like_time(mode))  # A date alone is not midnight.
