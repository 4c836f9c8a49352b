"""Columns that repeat themselves, as a sorted table's labels and times do.

Such a column comes in long runs or in a period. Only the few values behind it then need to be
checked, parsed and looked up.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from mach_spark.ingest.fields import Field, ModeField
from mach_spark.readers.table import RowBatch
from mach_spark.tensor.arrow import to_arrow, to_numpy

FEWEST_ROWS = 1 << 12
_LONG_RUN = 32


@dataclass(frozen=True)
class Repeats:
    """`values` again and again, up to `rows`; or each once, in as many rows as `counts` says."""

    values: pa.Array
    rows: int
    counts: np.ndarray | None = None

    @classmethod
    def of(cls, column: pa.Array) -> Repeats:
        """A column that shows no pattern is its own one period."""
        codes, rows = codes_of(column), len(column)
        if codes is None or rows < FEWEST_ROWS:
            return cls(column, rows)
        glance = codes[:FEWEST_ROWS]
        if np.count_nonzero(glance[1:] != glance[:-1]) * _LONG_RUN > len(glance):
            return cls(column.slice(0, _period(codes)), rows)
        starts = np.r_[0, np.flatnonzero(codes[1:] != codes[:-1]) + 1]
        return cls(column.take(to_arrow(starts)), rows, np.diff(starts, append=rows))

    def expand(self, found: np.ndarray) -> np.ndarray:
        """For each row, what was found for its value."""
        if self.counts is not None:
            return found.repeat(self.counts)
        if len(found) == self.rows:
            return found
        return np.tile(found, -(-self.rows // len(found)))[: self.rows]


def condensed(batch: RowBatch, keys: Sequence[ModeField]) -> list[tuple[RowBatch, Repeats]]:
    """Return each key's column as a batch of its few values, if some column repeats."""
    columns = [Repeats.of(batch.columns[key.name]) for key in keys]
    if all(len(column.values) == batch.rows for column in columns):
        return []
    return [
        (RowBatch({key.name: column.values}, batch.place), column)
        for key, column in zip(keys, columns, strict=True)
    ]


def has_faults(batch: RowBatch, fields: Sequence[Field]) -> bool:
    return any(rows.any() for field in fields for rows, _ in field.faults(batch))


def codes_of(column: pa.Array) -> np.ndarray | None:
    """Integers that are equal where the column's values are, if it has them at no cost."""
    if column.null_count:
        return None
    if pa.types.is_dictionary(column.type):
        return to_numpy(column.indices)
    if pa.types.is_timestamp(column.type):
        return to_numpy(column.view(pa.int64()))
    return to_numpy(column) if pa.types.is_integer(column.type) else None


def _period(codes: np.ndarray) -> int:
    """The distance at which the first change recurs, if all values do; or else the length."""
    change, reach = int(np.argmax(codes[:FEWEST_ROWS] != codes[0])), FEWEST_ROWS
    while reach < 8 * len(codes):
        window = codes[change : change + reach]
        again = (window[1:] == codes[change]) & (window[:-1] == codes[0])
        if again.any():
            period = int(again.argmax()) + 1
            return period if np.array_equal(codes[period:], codes[:-period]) else len(codes)
        reach *= 8
    return len(codes)
