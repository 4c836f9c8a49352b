"""Columns that can't be used as they are stored: the fields of structs, and UUIDs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from mach_spark.options.table import TableOptions
from mach_spark.readers.columns import INDEX_COLUMN, find_column, match_column, wanted_columns
from mach_spark.tensor.arrow import plain, to_arrow

FieldPath = tuple[str, ...]  # a column's name, then the names of the struct fields within it

_HEX_DIGITS = np.frombuffer(b"0123456789abcdef", np.uint8)
_UUID_DASHES = [8, 12, 16, 20]


@dataclass(frozen=True)
class Leaf:
    """A column, or a field within a struct column, that is not a struct itself."""

    name: str
    path: FieldPath
    type: pa.DataType
    field_id: int | None = None  # by which a lake table finds it after a rename

    @property
    def dotted(self) -> str:
        """What Arrow's file readers call it."""
        return ".".join(self.path)

    @property
    def field(self) -> pa.Field:
        """What `take` gives."""
        return pa.field(self.name, pa.string() if self.type == pa.uuid() else self.type)

    def take(self, rows: pa.RecordBatch | pa.Table) -> pa.Array:
        array = plain(rows[self.path[0]])
        for name in self.path[1:]:
            array = plain(array.flatten()[array.type.get_field_index(name)])
        if self.type == pa.uuid():
            return _uuid_text(getattr(array, "storage", array))
        # A file may know that its times are in UTC where Arrow's reader does not.
        zoned = pa.types.is_timestamp(array.type) and getattr(self.type, "tz", None)
        return array.view(pa.timestamp(array.type.unit, zoned)) if zoned else array


def leaves(schema: pa.Schema) -> list[Leaf]:
    """The field `host` of the struct `labels` is called labels.host, unless a column already is."""
    taken = set(schema.names)
    return [leaf for leaf in _walk(schema, ()) if len(leaf.path) == 1 or leaf.name not in taken]


def has_namesakes(schema: pa.Schema) -> bool:
    """Whether two columns or fields come to one name, as `a.b` and the field b of `a` do."""
    names = [leaf.name for leaf in _walk(schema, ())]
    return len(set(names)) < len(names)


def flattened(table: pa.Table) -> pa.Table:
    """The table with a column for each of its `leaves`."""
    if not any(pa.types.is_struct(kind) or kind == pa.uuid() for kind in table.schema.types):
        return table
    own = leaves(table.schema)
    as_stored = [len(leaf.path) == 1 and leaf.type != pa.uuid() for leaf in own]
    columns = [
        table[leaf.name] if stored else leaf.take(table)
        for leaf, stored in zip(own, as_stored, strict=True)
    ]
    return pa.Table.from_arrays(columns, [leaf.name for leaf in own])


def columns_in_use(available: list[str], options: TableOptions, place: str) -> list[str]:
    """Of a table whose structs are not yet flattened: labels.host uses the column `labels`."""
    labels = options.label_columns or tuple(filter(INDEX_COLUMN.fullmatch, available))

    def holder(name: str) -> str:
        found = match_column(name, available, place) or match_column(name.split(".")[0], available)
        return found or find_column(name, available, place)

    wanted = wanted_columns(labels, options.value_columns, available, place) if labels else []
    return list(dict.fromkeys(map(holder, wanted)))


def _walk(fields: Iterable[pa.Field], parent: FieldPath) -> Iterator[Leaf]:
    for field in fields:
        path = (*parent, field.name)
        if pa.types.is_struct(field.type):
            yield from _walk(field.type, path)
        else:
            number = int((field.metadata or {}).get(b"PARQUET:field_id", -1))
            yield Leaf(".".join(path), path, field.type, number if number >= 0 else None)


def _uuid_text(array: pa.Array) -> pa.Array:
    """Sixteen bytes as 123e4567-e89b-12d3-a456-426614174000."""
    encoded = array.dictionary_encode()
    distinct, count = encoded.dictionary, len(encoded.dictionary)
    if not count:
        return pa.nulls(len(array), pa.string())
    octets = np.frombuffer(distinct.buffers()[1], np.uint8, 16 * count).reshape(count, 16)
    digits = _HEX_DIGITS[np.stack([octets >> 4, octets & 15], axis=2).reshape(count, 32)]
    text = np.ascontiguousarray(np.insert(digits, _UUID_DASHES, ord("-"), axis=1))
    ends = to_arrow(np.arange(count + 1, dtype=np.int32) * text.shape[1]).buffers()[1]
    labels = pa.Array.from_buffers(pa.string(), count, [None, ends, pa.py_buffer(text)])
    return pa.DictionaryArray.from_arrays(encoded.indices, labels)
