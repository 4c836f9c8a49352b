"""Label columns that run through a grid, kept as the few labels behind them.

The scan for the labels can keep all of a regular table's label columns in this form. Later scans
then decode its values alone.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from mach_spark.ingest.repeats import FEWEST_ROWS, codes_of
from mach_spark.readers.changes import changed
from mach_spark.readers.table import RowBatch
from mach_spark.tensor.arrow import to_arrow
from mach_spark.tensor.patches import Patch, find_patches

_ROWS_PER_LABEL = 4  # With fewer, the labels are hardly shorter than their columns.


@dataclass(frozen=True)
class GridRows:
    """The label columns of a batch: its patches, and their labels, one patch after another."""

    labels: dict[str, pa.Array]
    patches: list[Patch]
    place: str
    first_row: int | None

    @classmethod
    def of(cls, batch: RowBatch, names: Sequence[str]) -> GridRows | None:
        """Return these columns of a batch, or None if they are not regular enough."""
        codes = [codes_of(batch.columns[name]) for name in names]
        coded = [column for column in codes if column is not None]
        if batch.rows < FEWEST_ROWS or not names or len(coded) < len(names):
            return None
        patches = find_patches(coded)
        if patches is None:
            return None
        if sum(sum(patch.lengths) for patch in patches) * _ROWS_PER_LABEL > batch.rows:
            return None
        labels = {}
        for column, name in enumerate(names):
            rows = np.concatenate([patch.label_rows(column) for patch in patches])
            labels[name] = batch.columns[name].take(to_arrow(rows))
        return cls(labels, patches, batch.place, batch.first_row)

    @property
    def rows(self) -> int:
        return self.patches[-1].rows.stop

    @property
    def nbytes(self) -> int:
        return sum(labels.nbytes for labels in self.labels.values())

    def label_batch(self, name: str) -> RowBatch:
        """Return a column's labels as if each were a row."""
        return RowBatch({name: self.labels[name]}, self.place)

    def by_patch(self, column: int, per_label: np.ndarray) -> list[np.ndarray]:
        """Split what was found for each label of a column into the patches' parts."""
        return np.split(
            per_label, np.cumsum([p.lengths[column] for p in self.patches[:-1]], dtype=int)
        )

    def columns(self) -> dict[str, pa.Array]:
        """Return the columns as they were read, with a label in each row."""
        columns = {}
        for column, (name, labels) in enumerate(self.labels.items()):
            parts = zip(self.patches, self.by_patch(column, np.arange(len(labels))), strict=True)
            places = np.concatenate([patch.spread(column, part) for patch, part in parts])
            columns[name] = labels.take(to_arrow(places))
        return columns


@dataclass(frozen=True)
class KeptLabels:
    """All the label columns of a table, by the file and the rows that they stand in."""

    by_place: dict[str, list[tuple[int, GridRows]]]  # ascending, each with its first row

    @classmethod
    def of(cls, batches: Sequence[GridRows]) -> KeptLabels | None:
        """Return None if the table does not tell its rows apart by their place and number."""
        by_place: dict[str, list[tuple[int, GridRows]]] = {}
        for grid in batches:
            if grid.first_row is None:
                return None
            by_place.setdefault(grid.place, []).append((grid.first_row, grid))
        for grids in by_place.values():
            grids.sort(key=_first_row)
            if any(first + grid.rows > after for (first, grid), (after, _) in pairwise(grids)):
                return None
        return cls(by_place)

    def match(self, batch: RowBatch) -> Iterator[tuple[RowBatch, GridRows | None]]:
        """Cut a batch of values where the labels' batches end, and pair each part with its labels.

        A part that is less than such a batch comes with the label columns written out instead.
        """
        assert batch.first_row is not None
        start = batch.first_row
        stop = start + batch.rows
        grids = self.by_place.get(batch.place, [])
        lowest = bisect_right(grids, start, key=_first_row) - 1
        matched = 0
        for first, grid in grids[max(lowest, 0) : bisect_left(grids, stop, key=_first_row)]:
            low = max(start, first)
            count = min(stop, first + grid.rows) - low
            part = batch.slice(low - start, count)
            matched += count
            if count == grid.rows:
                yield part, grid
            else:
                labels = {name: c.slice(low - first, count) for name, c in grid.columns().items()}
                yield replace(part, columns=part.columns | labels), None
        if matched != batch.rows:
            raise changed(batch.place)


def _first_row(numbered: tuple[int, GridRows]) -> int:
    return numbered[0]
