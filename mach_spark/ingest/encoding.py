"""From a table's rows to a tensor's blocks."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mach_spark.engine.base import Dataset, Engine
from mach_spark.engine.planner.sizes import read_entries
from mach_spark.engine.progress import step
from mach_spark.errors import EmptyInput, InputError
from mach_spark.ingest.columns import (
    index_fields,
    label_fields,
    value_fields,
    value_names,
    with_joined_modes,
)
from mach_spark.ingest.counters import take_rates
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
from mach_spark.ingest.repeats import Repeats, condensed, has_faults
from mach_spark.ingest.source import Presampled, TensorSource
from mach_spark.ingest.timed_rows import TimedRows
from mach_spark.options.table import METRIC
from mach_spark.readers.base import OpenTable
from mach_spark.readers.skipping import MOST_FOLLOWED, warn_of_lost
from mach_spark.readers.table import RowBatch, Table
from mach_spark.tensor.arrow import to_arrow
from mach_spark.tensor.layout import Axis, Layout
from mach_spark.tensor.packing import pack, pack_wide
from mach_spark.tensor.sampling import HashSampler
from mach_spark.tensor.wide import RawBlock


@dataclass(frozen=True)
class _Encoder:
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
        strays = (key.strays(values) for key, (values, _) in zip(self.labels, few, strict=False))
        return [] if any(rows is not None and rows.any() for rows in strays) else few

    def _without_strays(self, batch: RowBatch) -> RowBatch:
        for key in self.keys:
            if batch.rows and (strays := key.strays(batch)) is not None:
                batch = batch.without(strays)
        return batch

    def look(self, batch: RowBatch) -> _ModeValues:
        if not self.skip and (few := self._condensed(batch)):
            found = [key.look(own) for key, (own, _) in zip(self.keys, few, strict=True)]
            steps = [column.ascending_steps() for _, column in few]
            return _ModeValues(self.keys, found, batch.rows, steps=np.array(steps))
        bad = bad_rows(batch, self.scanned, skip=self.skip)
        well_formed = batch if bad is None else batch.without(bad)
        good = self._without_strays(well_formed)
        found = [key.look(good) for key in self.keys] if good.rows else []
        seen = _ModeValues(self.keys, found, good.rows, batch.rows - well_formed.rows, good.rows)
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
        elif (few := self._condensed(batch)) and not has_faults(batch, self.values):
            pairs = zip(self.keys, few, strict=True)
            keys = [column.expand(key.read(own)) for key, (own, column) in pairs]
            yield from _packed(keys, self._values(batch), self.wide_mode)
            return
        batch = self._without_strays(good_rows(batch.written_out(), self.fields, skip=self.skip))
        if batch.rows:
            yield from _packed(*self._columns(batch), self.wide_mode)

    def timed_rows(self, batch: RowBatch, clock: Axis) -> Iterator[TimedRows]:
        batch = self._without_strays(good_rows(batch, self.fields, skip=self.skip))
        if not batch.rows:
            return
        keys, values = self._columns(batch)
        position = [key.name for key in self.keys].index(clock.name)
        if (times := self.keys[position].times(batch)) is None:
            times = clock.at(keys[position])
            times = times.view(np.int64) if clock.is_time else times
        yield TimedRows(keys, values, self.wide_mode, times)

    def _columns(self, batch: RowBatch) -> tuple[list[np.ndarray], list[np.ndarray]]:
        return [key.read(batch) for key in self.keys], self._values(batch)

    def _values(self, batch: RowBatch) -> list[np.ndarray]:
        return [value.read(batch) for value in self.values] or [np.ones(batch.rows)]


def _packed(
    keys: list[np.ndarray], values: list[np.ndarray], wide_mode: int | None
) -> Iterator[RawBlock]:
    return pack(keys, values[0]) if wide_mode is None else pack_wide(keys, wide_mode, values)


@dataclass
class _ModeValues:
    """What a scan has found in the columns of the modes."""

    keys: Sequence[ModeField]
    found: list[Any] = field(default_factory=list)  # for each key, once there is a row
    rows: int = 0
    skipped: int = 0
    steps: np.ndarray | int = 0  # for each key, the sum of its batches' `ascending_steps`
    in_skipped: dict[str, set[str]] = field(default_factory=dict)  # labels, by mode
    stray: int = 0  # rows that were set aside

    def add(self, other: _ModeValues) -> _ModeValues:
        if self.found and other.found:
            both = zip(self.keys, self.found, other.found, strict=True)
            self.found = [key.combine(own, new) for key, own, new in both]
        self.found = self.found or other.found
        self.rows, self.skipped = self.rows + other.rows, self.skipped + other.skipped
        self.steps = self.steps + other.steps
        self.stray += other.stray
        for name, labels in other.in_skipped.items():
            if len(own := self.in_skipped.setdefault(name, set())) < MOST_FOLLOWED:
                own |= labels
        return self

    def is_sorted(self, layout: Layout) -> bool:
        """Whether the rows seem to go through some mode once, in order, and seldom share a cell."""
        sizes = [layout.shape[layout.names.index(key.name)] for key in self.keys]
        return bool(np.less(self.steps, sizes).any()) and self.rows <= math.prod(sizes)


def encode(
    engine: Engine, opened: OpenTable, known: Layout | None = None, *, is_window: bool = False
) -> TensorSource:
    """Find the tensor's layout, by a scan where the table doesn't state it.

    `known` is the layout of the model that the table is read for.
    """
    options, before = opened.options, known.detected if known else {}
    table = with_joined_modes(opened.table, options)
    indices = [] if options.modes else index_fields(table, options, opened.bases)
    keys: Sequence[ModeField] = indices or label_fields(table, options, before)
    if is_window:
        keys = [key.for_window(known.time_axis if known else None) for key in keys]
    metrics, notes = value_names(table, options)
    names = [*(key.name for key in keys), *metrics]
    for name in names:
        table.column(name)
    if table.rows == 0:
        raise EmptyInput(f"{table.place} is empty: it has no rows")
    rows = max(1 << 12, read_entries(engine) * 2 // max(2, len(metrics)))
    spelled = value_fields(table, metrics, options, before, rows)
    values = spelled.fields
    wide_mode = options.modes.index(METRIC) if options.modes and options.metrics else None
    encoder = _Encoder(keys, values, wide_mode, options.bad_rows == "skip")

    stated = _stated(table, indices) if indices and not encoder.skip else None
    encoder, seen, scans = (
        (encoder, stated, int(table.costly)) if stated else _scan(table, encoder, rows)
    )
    settled = [key.settle(found) for key, found in zip(encoder.keys, seen.found, strict=True)]
    encoder, axes = (
        replace(encoder, keys=[key for key, _ in settled]),
        [axis for _, axis in settled],
    )
    if wide_mode is not None:
        axes.insert(wide_mode, Axis.of(METRIC, np.array(metrics, object)))

    def presample(sampler: HashSampler) -> Presampled | None:
        found = table.presampled({key.name: key.base for key in indices}, values[0].name, sampler)
        if found is None:
            return None
        kept, entries, norm = found
        return Presampled(kept.read(names, rows).flat_map(encoder.blocks), entries, norm)

    detected = {**opened.detected, **spelled.detected}
    for key in encoder.keys:
        detected |= key.detected()
        notes += key.notes()
    layout = Layout(tuple(axes), None, options.given() if opened.has_columns else {}, detected)
    clock = layout.time_axis

    def timed_rows() -> Dataset[TimedRows]:
        return table.read(names, rows).flat_map(lambda batch: encoder.timed_rows(batch, clock))

    counting = [key.name for key in indices if values and names.count(values[0].name) == 1]
    source = TensorSource(
        table.place,
        table.read(names, rows, counting).flat_map(encoder.blocks),
        layout,
        cells=seen.rows * max(1, len(values)),
        merging=options.merging,
        ordered=seen.is_sorted(layout) if options.modes else table.is_ordered(names[: len(keys)]),
        # Rows that are merged into buckets or cells leave blocks that are cheap to keep.
        costly=table.costly or bool(options.metrics or options.time_bucket),
        skipped=opened.skipped + seen.skipped,
        scans=opened.scans + spelled.scans + scans,
        notes=(*opened.notes, *spelled.notes, *notes, *_lost_labels(seen, layout)),
        presample=presample if stated and values and not options.absent_values else None,
        timed_rows=timed_rows if clock.step else None,
        rows_as_given=timed_rows if clock.step or options.counters else None,
    )
    if not options.counters:
        return source
    rates = take_rates(engine, timed_rows(), source.cells, layout, options, known)
    return replace(
        source,
        blocks=rates.rows.flat_map(lambda own: _packed(own.keys, own.values, own.wide_mode)),
        layout=replace(layout, last_readings=rates.last_readings),
        costly=True,
        scans=source.scans + 1,
        notes=(*source.notes, *rates.notes),
        timed_rows=(lambda: rates.rows) if clock.step else None,
    )


def _stated(table: Table, keys: list[IndexField]) -> _ModeValues | None:
    """What a scan would find, where the table states ranges of its indices that are valid."""
    value_ranges = table.value_ranges([key.name for key in keys])
    if value_ranges is None or not table.rows:
        return None
    spans = list(zip(keys, value_ranges, strict=True))
    if not all(key.holds(span) for key, span in spans):
        return None
    largest = [to_arrow(np.array([high - key.base])) for key, (_, high) in spans]
    return _ModeValues(keys, largest, table.rows)


def _scan(table: Table, encoder: _Encoder, rows: int) -> tuple[_Encoder, _ModeValues, int]:
    """A column that reads another way as a whole is scanned again, by its revised key."""
    with step("finding the labels and the shape"):
        scans = 0
        while True:
            seen, scans = _look(table, encoder, rows), scans + 1
            pairs = zip(encoder.keys, seen.found, strict=True)
            keys = [key.revised(found) or key for key, found in pairs]
            if all(map(operator.is_, keys, encoder.keys)):
                return encoder, seen, scans
            encoder = replace(encoder, keys=keys)


def _lost_labels(seen: _ModeValues, layout: Layout) -> Iterator[str]:
    for name, labels in seen.in_skipped.items():
        axis, text = layout.axes[layout.mode(name)], np.array(sorted(labels), object)
        if not axis.is_time:
            yield from warn_of_lost(name, text[axis.find(text) < 0])


def _look(table: Table, encoder: _Encoder, rows: int) -> _ModeValues:
    batches = table.read([own.name for own in encoder.scanned], rows)
    seen = batches.map(encoder.look).fold(
        lambda: _ModeValues(encoder.keys), _ModeValues.add, _ModeValues.add
    )
    if table.rows not in (None, read := seen.rows + seen.skipped + seen.stray):
        raise InputError(f"{table.place} gave {read:,} of its {table.rows:,} rows; it is damaged")
    if seen.skipped and not seen.rows:
        raise InputError(f"{table.place} has only malformed rows")
    if not seen.rows:
        raise EmptyInput(f"{table.place} is empty: it has no rows")
    return seen
