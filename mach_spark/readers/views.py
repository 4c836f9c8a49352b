"""How the files of a table appear in it: which columns each stores, and which it is given."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from mach_spark.readers.columns import (
    INDEX_COLUMN,
    LINE_COLUMN,
    find_column,
    has_column,
    match_column,
)
from mach_spark.readers.nested import Leaf
from mach_spark.readers.partitions import FILE_COLUMN, path_columns
from mach_spark.tensor.arrow import is_text, to_arrow


@dataclass(frozen=True)
class FileView:
    stored: list[Leaf]
    constants: dict[str, pa.Array]  # each has one element, the value in all of the file's rows
    deleted: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))  # ascending rows

    @property
    def names(self) -> list[str]:
        return [*(leaf.name for leaf in self.stored), *self.constants]

    def select(self, names: Sequence[str], place: str) -> FileView:
        """These columns under these spellings of their names, and the line numbers of text."""
        by_name = {leaf.name: leaf for leaf in self.stored}
        available = [name for name in self.names if name != LINE_COLUMN]
        counts = Counter(available)
        stored, constants = [by_name[LINE_COLUMN]] if LINE_COLUMN in by_name else [], {}
        for name in dict.fromkeys(names):
            found = name if counts[name] == 1 else find_column(name, available, place)
            if found in self.constants:
                constants[name] = self.constants[found]
            else:
                stored.append(replace(by_name[found], name=name))
        return replace(self, stored=stored, constants=constants)

    def take(self, batch: pa.RecordBatch) -> dict[str, pa.Array]:
        """The columns of the view, from some rows of its stored ones."""
        columns = {leaf.name: leaf.take(batch) for leaf in self.stored}
        return columns | {n: _repeated(one, batch.num_rows) for n, one in self.constants.items()}


@dataclass(frozen=True)
class TableView:
    schema: pa.Schema
    files: list[FileView]
    untyped: frozenset[str] = frozenset()  # text columns whose source has no types
    later: frozenset[str] = frozenset()  # columns that are left out, as the first file lacks them

    @property
    def names_files(self) -> bool:
        """Whether the column `file` is made of the files' names."""
        made = all(FILE_COLUMN in file.constants for file in self.files)
        return made and FILE_COLUMN in self.untyped


# From the columns that each file stores to the view of them all, for a table with its own schema.
MakeView = Callable[[Sequence[list[Leaf]]], TableView]


def folder_view(
    names: Sequence[str], stored: Sequence[list[Leaf]], rows: Sequence[int]
) -> TableView:
    """Files with no schema but their own: the first one's columns, and those that paths give."""
    from_paths = path_columns(names)
    filled = [leaves for leaves, count in zip(stored, rows, strict=True) if count]
    own = pa.schema(leaf.field for leaf in (filled or stored)[0] if leaf.name != LINE_COLUMN)
    # An index column that only later files have must not be summed over unseen.
    anywhere = {leaf.name for leaves in filled for leaf in leaves}
    indices = {name.strip().lower() for name in anywhere if INDEX_COLUMN.fullmatch(name)}
    others = dict.fromkeys([*from_paths[0], *sorted(indices)])
    extra = [name for name in others if match_column(name, own.names) is None]
    files = []
    for leaves, from_path in zip(stored, from_paths, strict=True):
        in_file = [leaf.name for leaf in leaves]
        given = {n: v for n, v in from_path.items() if match_column(n, in_file) is None}
        files.append(FileView(leaves, {name: text_constant(v) for name, v in given.items()}))
    schema = pa.schema([*own, *(pa.field(name, pa.string()) for name in extra)])
    unlisted = anywhere - {*schema.names, LINE_COLUMN}
    later = frozenset(name for name in unlisted if not has_column(name, schema.names))
    return TableView(schema, files, frozenset(extra), later)


def union_view(names: Sequence[str], stored: Sequence[list[Leaf]], *, untyped: bool) -> TableView:
    """Files that leave out the columns which they have no value for, as JSON does."""
    fields: dict[str, pa.Field] = {}
    for leaf in (leaf for leaves in stored for leaf in leaves if leaf.name != LINE_COLUMN):
        if leaf.name not in fields or fields[leaf.name].type == pa.null():
            fields[leaf.name] = leaf.field
    from_paths = path_columns(names)
    extra = [name for name in from_paths[0] if match_column(name, list(fields)) is None]
    files = []
    for leaves, from_path in zip(stored, from_paths, strict=True):
        filled = [leaf for leaf in leaves if leaf.type != pa.null()]
        lacking = fields.keys() - {leaf.name for leaf in filled}
        constants = {name: pa.nulls(1, fields[name].type) for name in sorted(lacking)}
        files.append(FileView(filled, constants | {n: text_constant(from_path[n]) for n in extra}))
    schema = pa.schema([*fields.values(), *(pa.field(name, pa.string()) for name in extra)])
    text = [own.name for own in fields.values() if untyped and is_text(own.type)]
    return TableView(schema, files, frozenset([*text, *extra]))


def text_constant(value: str | None) -> pa.Array:
    return pa.nulls(1, pa.string()) if value is None else to_arrow(np.array([value], object))


def _repeated(one: pa.Array, rows: int) -> pa.Array:
    if one.null_count:
        return pa.nulls(rows, one.type)
    if is_text(one.type):
        return pa.DictionaryArray.from_arrays(to_arrow(np.zeros(rows, np.int8)), one)
    return pa.repeat(one[0], rows)
