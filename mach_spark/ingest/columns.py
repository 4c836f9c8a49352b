"""Which of a table's columns are its modes and its values, and how each is read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from mach_spark import words
from mach_spark.errors import InputError
from mach_spark.ingest.fields import IndexField, ModeField, ValueField
from mach_spark.options.table import TableOptions
from mach_spark.readers.columns import (
    INDEX_COLUMN,
    expand_patterns,
    is_pattern,
    label_parts,
    match_names,
)
from mach_spark.readers.partitions import FILE_COLUMN
from mach_spark.readers.table import Table
from mach_spark.readers.times.durations import parse_bucket
from mach_spark.tensor.arrow import is_text
from mach_spark.tensor.geometry import MAX_MODE_LENGTH
from mach_spark.tensor.layout import time_name

# The modules of labels, times and spelled values are imported where they are needed. They load
# pyarrow.compute, which a job on Parquet indices does without.

_TELLING_ROWS = 1000


@dataclass(frozen=True)
class ValueFields:
    fields: list[ValueField]
    notes: Sequence[str] = ()
    detected: Mapping[str, Any] = field(default_factory=dict)
    scans: int = 0


def with_joined_modes(table: Table, options: TableOptions) -> Table:
    joined = [m for m in options.label_columns if len(label_parts(m, table.schema.names)) > 1]
    if not joined:
        return table
    from mach_spark.ingest.joined import JoinedTable

    return JoinedTable(table, joined)


def value_names(table: Table, options: TableOptions) -> tuple[list[str], list[str]]:
    """The columns of values, and a note if patterns match text that is left out."""
    names = options.value_columns
    if not any(map(is_pattern, names)) or not options.metrics:
        return list(names), []
    if later := [own for name in names for own in match_names(name, sorted(table.later))]:
        raise InputError(
            f"`--metrics` matches {words.some(later)}, which only some files of {table.place} "
            "have; name the columns that all have, or add the later files by update"
        )
    stored = [name for name in table.schema.names if name != FILE_COLUMN]
    found = expand_patterns(names, stored, options.label_columns, table.place)
    other = [name for name in found if name not in names and not _is_number(table.column(name))]
    if not other or len(other) == len(found):
        return found, []
    note = f"left out {words.some(other)}, which hold no numbers; --metrics reads those it names"
    return [name for name in found if name not in other], [note]


def _is_number(column: pa.Field) -> bool:
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    return any(is_kind(column.type) for is_kind in kinds)


def value_fields(
    table: Table, names: Sequence[str], options: TableOptions, known: Mapping[str, Any], rows: int
) -> ValueFields:
    fields = {name: ValueField(name, options.absent_numbers) for name in names}
    spelled = [name for name in names if is_text(table.column(name).type)]
    if not spelled:
        return ValueFields(list(fields.values()))
    from mach_spark.ingest.spelled_values import spelled_fields

    found, notes, detected = spelled_fields(table, spelled, options, known, rows)
    return ValueFields(list((fields | found).values()), notes, detected, scans=1)


def label_fields(table: Table, options: TableOptions, known: Mapping[str, Any]) -> list[ModeField]:
    from mach_spark.ingest.labels import LabelField
    from mach_spark.ingest.times import TimeField
    from mach_spark.readers.times.parsing import is_time
    from mach_spark.readers.times.rules import TimeRules

    rules = TimeRules.of(options)
    columns = {name: table.column(name) for name in options.label_columns}
    fields: dict[str, ModeField] = {
        name: LabelField(name, column.name in table.untyped, rules.orders)
        for name, column in columns.items()
    }
    if options.time_option:
        typed = [name for name, column in columns.items() if is_time(column.type)]
        time = time_name(typed) or (typed[-1] if typed else time_name(list(columns)))
        time = time or _spelled_times(table, columns)
        if time is None:
            raise InputError(
                f"{options.time_option} needs timestamps, and none of {', '.join(columns)} holds "
                "them or has a name with the word 'time' or 'date' in it"
            )
        bucket = options.time_bucket
        grid = parse_bucket(bucket, options.time_zone) if bucket else None
        fields[time] = TimeField(time, rules, grid, known)
    return list(fields.values())


def _spelled_times(table: Table, columns: Mapping[str, pa.Field]) -> str | None:
    """Return the last of the columns whose first rows are text that spells times."""
    from mach_spark.readers.times.parsing import looks_like_times

    head = table.head(_TELLING_ROWS)
    texts = [name for name, column in columns.items() if is_text(column.type)]
    return next((name for name in texts[::-1] if looks_like_times(head[columns[name].name])), None)


def index_fields(
    table: Table, options: TableOptions, bases: Sequence[int] | None
) -> list[IndexField]:
    spelled = (INDEX_COLUMN.fullmatch(name) for name in table.schema.names)
    numbers = {int(found[1]) for found in spelled if found}
    if 0 in numbers or not numbers:
        raise InputError(
            f"{table.place} has no index columns i1, i2, ...; name the columns that index the "
            f"tensor with `--modes` (it has {', '.join(table.schema.names[:30])})"
        )
    order = max(2, *numbers)
    if options.shape is not None and len(options.shape) != order:
        raise InputError(f"`--shape` has {len(options.shape)} modes, but {table.place} has {order}")
    if max(options.shape or [0]) > MAX_MODE_LENGTH:
        raise InputError(f"a mode of `--shape` is longer than the limit of {MAX_MODE_LENGTH:,}")
    bases = bases or [options.index_base or 0] * order
    sizes = options.shape or [MAX_MODE_LENGTH] * order
    return [IndexField(f"i{mode + 1}", bases[mode], sizes[mode]) for mode in range(order)]
