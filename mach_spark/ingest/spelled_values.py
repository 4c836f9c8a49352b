"""Values that a typed table holds as text. They are read as those of a text file are."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from mach_spark.engine.progress import step
from mach_spark.errors import InputError
from mach_spark.ingest.fields import RowFault, ValueField, is_among
from mach_spark.options.table import TableOptions
from mach_spark.readers.table import RowBatch, Table
from mach_spark.readers.text.numbers import (
    Votes,
    count_votes,
    read_numbers,
    without_absent,
)
from mach_spark.readers.text.values import ColumnUnits, unreadable, value_complaint
from mach_spark.tensor.arrow import is_text


@dataclass(frozen=True)
class SpelledValueField(ValueField):
    absent_text: tuple[str, ...] | None = None
    decimal: str = "."
    unit: str = ""

    def faults(self, batch: RowBatch) -> Iterator[RowFault]:
        if not is_text(batch.columns[self.name].type):  # Files may differ in its type.
            yield from super().faults(batch)
            return
        text = _text(batch, self.name, self.absent_text)
        rows = unreadable(read_numbers(text, self.decimal), self.unit)
        yield rows, lambda value: value_complaint(value.cast(pa.string()), self.decimal, self.unit)

    def read(self, batch: RowBatch) -> np.ndarray:
        if not is_text(batch.columns[self.name].type):
            return super().read(batch)
        values = read_numbers(_text(batch, self.name, self.absent_text), self.decimal).values
        return np.where(is_among(values, self.absent), np.nan, values)


@dataclass
class _Spelling:
    """What some rows show: the decimal mark, and for each column the units of its values."""

    votes: Votes = field(default_factory=Votes)
    units: dict[str, Counter[str]] = field(default_factory=dict)
    examples: dict[str, dict[str, str]] = field(default_factory=dict)  # by decimal mark

    def add(self, other: _Spelling) -> _Spelling:
        self.votes += other.votes
        for name, counts in other.units.items():
            self.units[name] = self.units.get(name, Counter()) + counts
        for mark, examples in other.examples.items():
            self.examples[mark] = examples | self.examples.get(mark, {})
        return self


def spelled_fields(
    table: Table, names: Sequence[str], options: TableOptions, known: Mapping[str, Any], rows: int
) -> tuple[dict[str, ValueField], list[str], dict[str, Any]]:
    """The fields of these columns of text, with notes and what was detected. It takes a scan."""
    absent = options.absent_values

    def look(batch: RowBatch) -> Iterator[_Spelling]:
        for name in (name for name in names if is_text(batch.columns[name].type)):
            text = _text(batch, name, absent)
            votes = count_votes(text)
            mark = "," if votes.comma > votes.point else "."
            numbers = read_numbers(text, mark)
            # An example could mislead where the mark is open.
            examples = {} if votes.example and not votes.winner("") else {mark: numbers.examples}
            yield _Spelling(votes, {name: numbers.counts()}, examples)

    with step("finding how the values are written"):
        seen = table.read(names, rows).flat_map(look).fold(_Spelling, _Spelling.add, _Spelling.add)
    shown = seen.votes.winner(",")
    decimal = options.decimal or shown or known.get("decimal")
    if decimal is None and (seen.votes.comma or seen.votes.either_comma):
        raise InputError(f"{table.place}: {seen.votes.doubt}")
    decimal, units = decimal or ".", ColumnUnits(known.get("units", {}))
    for name, counts in seen.units.items():
        units.see(name, counts, seen.examples.get(decimal, {}), table.place)
    fields: dict[str, ValueField] = {
        name: SpelledValueField(
            name, options.absent_numbers, absent, decimal, units.units.get(name, "")
        )
        for name in names
    }
    return fields, units.notes, units.detected | ({"decimal": shown} if shown else {})


def _text(batch: RowBatch, name: str, absent: Sequence[str] | None) -> pa.Array:
    return without_absent(batch.columns[name].cast(pa.string()).fill_null(""), absent)
