"""What is done with each batch of a table's rows: find its labels, and turn it into blocks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mach_spark.ingest.fields import (
    Field,
    IndexField,
    ModeField,
    ValueField,
    bad_rows,
    faultless_grids,
    good_rows,
    label_columns,
)
from mach_spark.ingest.grid_rows import GridRows, KeptLabels
from mach_spark.ingest.repeats import Repeats, condensed, has_faults
from mach_spark.ingest.timed_rows import TimedRows
from mach_spark.readers.skipping import MOST_FOLLOWED
from mach_spark.readers.table import RowBatch
from mach_spark.tensor.arrow import to_arrow
from mach_spark.tensor.layout import Axis
from mach_spark.tensor.packing import pack, pack_wide, without_nans
from mach_spark.tensor.patches import as_blocks
from mach_spark.tensor.wide import RawBlock


@dataclass(frozen=True)
class Encoder:
    keys: Sequence[ModeField]  # one for each mode, but that of a wide table's metrics
    values: list[ValueField]
    wide_mode: int | None
    skip: bool

    @property
    def fields(self) -> list[Field]:
        return [*self.keys, *self.values]

    @property
    def scanned(self) -> list[Field]:
        """What the scan for the layout reads. A skipped row must not add a label."""
        return self.fields if self.skip else [*self.keys]

    @property
    def labels(self) -> list[ModeField]:
        """The keys, unless they are indices, which cost nothing to read."""
        return [key for key in self.keys if not isinstance(key, IndexField)]

    def _condensed(self, batch: RowBatch) -> list[tuple[RowBatch, Repeats]]:
        """Return the keys' few values, if they repeat and no row is to be set aside."""
        few = condensed(batch, self.labels)
        return few if few and self._are_sound([values for values, _ in few]) else []

    def _are_sound(self, labels: Sequence[RowBatch]) -> bool:
        """Return whether no key has a fault or a stray among its labels.

        Those are left to the whole batch, which knows their rows.
        """
        for key, batch in zip(self.keys, labels, strict=True):
            if has_faults(batch, [key]):
                return False
            if (strays := key.strays(batch)) is not None and strays.any():
                return False
        return True

    def _grid(self, batch: RowBatch) -> GridRows | None:
        """Return the keys' columns as a grid, if they are one and no row is to be set aside."""
        grid = GridRows.of(batch, [key.name for key in self.labels])
        if grid is None or not self._are_sound([grid.label_batch(key.name) for key in self.keys]):
            return None
        return grid

    def _without_strays(self, batch: RowBatch) -> RowBatch:
        for key in self.keys:
            if batch.rows and (strays := key.strays(batch)) is not None:
                batch = batch.without(strays)
        return batch

    def look(self, batch: RowBatch) -> ModeValues:
        if not self.skip and (grid := self._grid(batch)):
            found = [key.look(grid.label_batch(key.name)) for key in self.keys]
            return ModeValues(self.keys, found, batch.rows, grids=[grid], grid_bytes=grid.nbytes)
        if not self.skip and (few := self._condensed(batch)):
            found = [key.look(values) for key, (values, _) in zip(self.keys, few, strict=True)]
            return ModeValues(self.keys, found, batch.rows)
        bad = bad_rows(batch, self.scanned, skip=self.skip)
        well_formed = batch if bad is None else batch.without(bad)
        good = self._without_strays(well_formed)
        found = [key.look(good) for key in self.keys] if good.rows else []
        seen = ModeValues(self.keys, found, good.rows, batch.rows - well_formed.rows)
        seen.stray = well_formed.rows - good.rows
        if bad is not None:
            for name, column in label_columns(batch, self.keys).items():
                labels = column.filter(to_arrow(bad)).unique().drop_null()[:MOST_FOLLOWED]
                seen.in_skipped[name] = set(map(str, labels.to_pylist()))
        return seen

    def blocks(self, batch: RowBatch) -> Iterator[RawBlock]:
        if batch.cycles:
            indices = [key for key in self.keys if isinstance(key, IndexField)]
            if (grids := faultless_grids(batch, indices, self.values[0])) is not None:
                yield from grids
                return
        elif (grid := self._grid(batch)) and not has_faults(batch, self.values):
            yield from self._grid_blocks(grid, self._values(batch))
            return
        elif (few := self._condensed(batch)) and not has_faults(batch, self.values):
            yield from packed(self._expanded(few), self._values(batch), self.wide_mode)
            return
        batch = self._without_strays(good_rows(batch.written_out(), self.fields, skip=self.skip))
        if batch.rows:
            keys = [key.read(batch) for key in self.keys]
            yield from packed(keys, self._values(batch), self.wide_mode)

    def blocks_of_values(self, batch: RowBatch, kept: KeptLabels) -> Iterator[RawBlock]:
        """Like `blocks`, for a batch that has the values alone."""
        for part, grid in kept.match(batch):
            if grid is None:
                yield from self.blocks(part)
            elif has_faults(part, self.values):
                yield from self.blocks(replace(part, columns=part.columns | grid.columns()))
            else:
                yield from self._grid_blocks(grid, self._values(part))

    def _grid_blocks(self, grid: GridRows, values: list[np.ndarray]) -> Iterator[RawBlock]:
        by_key = [
            grid.by_patch(column, key.read(grid.label_batch(key.name)))
            for column, key in enumerate(self.keys)
        ]
        for patch, *indices in zip(grid.patches, *by_key, strict=True):
            if self.wide_mode is None:
                blocks = as_blocks(indices, patch.cells(values[0]))
            else:
                cells = np.stack([patch.cells(column) for column in values], self.wide_mode)
                metrics = np.arange(len(values))
                blocks = as_blocks(
                    [*indices[: self.wide_mode], metrics, *indices[self.wide_mode :]], cells
                )
            if blocks is None:
                keys = [patch.spread(column, index) for column, index in enumerate(indices)]
                yield from packed(keys, [column[patch.rows] for column in values], self.wide_mode)
            else:
                for block in blocks:
                    yield from without_nans(block)

    def timed_rows(self, batch: RowBatch, clock: Axis) -> Iterator[TimedRows]:
        position = [key.name for key in self.keys].index(clock.name)
        if (few := self._condensed(batch)) and not has_faults(batch, self.values):
            keys = self._expanded(few)
            few_times, repeats = few[position]
            times = self.keys[position].times(few_times)
            times = None if times is None else repeats.expand(times)
        else:
            batch = self._without_strays(good_rows(batch, self.fields, skip=self.skip))
            if not batch.rows:
                return
            keys = [key.read(batch) for key in self.keys]
            times = self.keys[position].times(batch)
        if times is None:
            times = clock.at(keys[position])
            times = times.view(np.int64) if clock.is_time else times
        yield TimedRows(keys, self._values(batch), self.wide_mode, times)

    def _expanded(self, few: list[tuple[RowBatch, Repeats]]) -> list[np.ndarray]:
        """Return each row's index in each mode, from the keys' few values."""
        pairs = zip(self.keys, few, strict=True)
        return [column.expand(key.read(values)) for key, (values, column) in pairs]

    def _values(self, batch: RowBatch) -> list[np.ndarray]:
        return [value.read(batch) for value in self.values] or [np.ones(batch.rows)]


def packed(
    keys: list[np.ndarray], values: list[np.ndarray], wide_mode: int | None
) -> Iterator[RawBlock]:
    return pack(keys, values[0]) if wide_mode is None else pack_wide(keys, wide_mode, values)


@dataclass
class ModeValues:
    """What a scan has found in the columns of the modes."""

    keys: Sequence[ModeField]
    found: list[Any] = field(default_factory=list)  # for each key, once there is a row
    rows: int = 0
    skipped: int = 0
    in_skipped: dict[str, set[str]] = field(default_factory=dict)  # labels, by mode
    stray: int = 0  # rows that were set aside
    grids: list[GridRows] = field(default_factory=list)  # the batches that are regular
    grid_bytes: int = 0
    room: int = 0  # the bytes of grids that are kept when others are added

    def add(self, other: ModeValues) -> ModeValues:
        if self.found and other.found:
            both = zip(self.keys, self.found, other.found, strict=True)
            self.found = [key.combine(earlier, new) for key, earlier, new in both]
        self.found = self.found or other.found
        self.rows, self.skipped = self.rows + other.rows, self.skipped + other.skipped
        self.grid_bytes += other.grid_bytes
        self.grids += other.grids
        if self.grid_bytes > self.room:
            self.grids.clear()
        self.stray += other.stray
        for name, labels in other.in_skipped.items():
            if len(followed := self.in_skipped.setdefault(name, set())) < MOST_FOLLOWED:
                followed |= labels
        return self

    def kept_labels(self) -> KeptLabels | None:
        """Return the label columns, if all rows were regular and there was room for them."""
        if self.stray or sum(grid.rows for grid in self.grids) != self.rows:
            return None
        return KeptLabels.of(self.grids)
