"""Rows in columnar batches, wherever they come from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from mach_spark.engine.base import Dataset
from mach_spark.readers.columns import find_column
from mach_spark.tensor.arrow import to_arrow
from mach_spark.tensor.cycles import Cycle
from mach_spark.tensor.sampling import HashSampler

ValueRange = tuple[int, int]  # the smallest and the largest value


@dataclass(frozen=True)
class RowBatch:
    """Consecutive rows, under the names by which their columns were asked for."""

    columns: dict[str, pa.Array]
    place: str
    first_row: int | None = None
    lines: pa.Array | None = None  # of the text that the rows were parsed from
    cycles: dict[str, Cycle] = field(default_factory=dict)  # in the place of some columns

    @property
    def rows(self) -> int:
        return len(next(iter(self.columns.values())))

    def where(self, row: int, name: str) -> str:
        line = "" if self.first_row is None else f", row {self.first_row + row + 1:,}"
        if self.lines is not None:
            line = f", line {self.lines[row]}"
        return f"{self.place}{line}, column {name!r}"

    def written_out(self) -> RowBatch:
        """The batch with its cycles as columns."""
        columns = {name: to_arrow(cycle.column()) for name, cycle in self.cycles.items()}
        return replace(self, columns=self.columns | columns, cycles={})

    def slice(self, start: int, count: int) -> RowBatch:
        """Return `count` rows from `start` on. The batch must have no cycles."""
        return RowBatch(
            {name: column.slice(start, count) for name, column in self.columns.items()},
            self.place,
            None if self.first_row is None else self.first_row + start,
            None if self.lines is None else self.lines.slice(start, count),
        )

    def without(self, dropped: np.ndarray) -> RowBatch:
        keep = to_arrow(~dropped)
        return replace(self, columns={n: c.filter(keep) for n, c in self.columns.items()})


class Table(ABC):
    """A table that can be read again and again."""

    place: str
    schema: pa.Schema
    rows: int | None = None  # where it is known without a scan
    untyped: frozenset[str] = frozenset()  # text columns whose source has no types
    later: frozenset[str] = frozenset()  # columns that are left out, as the first file lacks them
    names_files = False  # whether the column `file` is made of the files' names
    costly = False  # whether keeping what was read is cheaper than reading again

    @abstractmethod
    def read(
        self, names: Sequence[str], rows: int, indices: Sequence[str] = ()
    ) -> Dataset[RowBatch]:
        """These columns, in batches of about `rows` rows or fewer.

        Those among them that are `indices` may come as cycles.
        """

    @abstractmethod
    def head(self, rows: int) -> pa.Table:
        """All the columns of the first rows."""

    def value_ranges(self, names: Sequence[str]) -> list[ValueRange] | None:
        """The range of each integer column, if that can be had cheaply."""
        return None

    def is_ordered(self, names: Sequence[str]) -> bool:
        """Whether the batches are known to lie in mostly separate boxes of these columns."""
        return False

    def presampled(
        self, indices: dict[str, int], value: str, sampler: HashSampler
    ) -> tuple[Table, int, float] | None:
        """Where the source can sample: the rows that matter, and the count and norm of all rows.

        Those are the rows that the sampler keeps, the largest and the malformed. `indices` has each
        index column's base.
        """
        return None

    def column(self, name: str) -> pa.Field:
        if (position := self.schema.get_field_index(name)) >= 0:  # It is -1 for a name held twice.
            return self.schema.field(position)
        return self.schema.field(find_column(name, self.schema.names, self.place))


def first_batches(schema: pa.Schema, batches: Iterable[RowBatch], rows: int) -> pa.Table:
    """The first `rows` rows of batches of all a table's columns, while their types agree."""
    tables: list[pa.Table] = []
    for batch in batches:
        columns = (batch.columns[name].slice(0, rows) for name in schema.names)
        decoded = [c.dictionary_decode() if pa.types.is_dictionary(c.type) else c for c in columns]
        table = pa.Table.from_arrays(decoded, schema.names)
        if tables and table.schema != tables[0].schema:
            break
        tables.append(table)
        if (rows := rows - table.num_rows) <= 0:
            break
    return pa.concat_tables(tables) if tables else schema.empty_table()
