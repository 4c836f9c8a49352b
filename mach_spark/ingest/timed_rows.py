"""A table's rows before they are merged into time buckets."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mach_spark.tensor.blocks import SparseBlock
from mach_spark.tensor.geometry import INDEX


@dataclass(frozen=True)
class TimedRows:
    """Each row's indices and values, with the time that it had before it was floored."""

    keys: list[np.ndarray]  # one for each mode, but that of a wide table's metrics
    values: list[np.ndarray]  # one for each column of values; NaN is absent
    wide_mode: int | None
    times: np.ndarray  # nanoseconds since 1970

    def indices(self, mode: int) -> np.ndarray:
        """Each row's index in a mode other than that of a wide table's metrics."""
        return self.keys[self._key_of(mode)]

    def _key_of(self, mode: int) -> int:
        return mode - 1 if self.wide_mode is not None and self.wide_mode < mode else mode

    def take(self, mode: int, wanted: range) -> Iterator[TimedRows]:
        """Yield the rows at a range of a mode's indices, if any, numbered from its start."""
        index = self.indices(mode)
        rows = np.flatnonzero((index >= wanted.start) & (index < wanted.stop))
        if len(rows):
            keys = [key[rows] for key in self.keys]
            keys[self._key_of(mode)] -= wanted.start
            values = [column[rows] for column in self.values]
            yield TimedRows(keys, values, self.wide_mode, self.times[rows])

    def entries(self, since: int) -> tuple[SparseBlock, np.ndarray]:
        """An entry and its time for each value that is present, from the time `since` on."""
        rows = np.flatnonzero(self.times >= since)
        values = np.stack([column[rows] for column in self.values])
        column, row = np.nonzero(~np.isnan(values))
        index = [key[rows[row]] for key in self.keys]
        if self.wide_mode is not None:
            index.insert(self.wide_mode, column)
        block = SparseBlock(np.array(index, INDEX), values[column, row], distinct=False)
        return block, self.times[rows[row]]
