"""From a table's rows to a tensor's blocks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from mach_spark.engine.base import Dataset, Engine
from mach_spark.engine.planner.sizes import read_entries
from mach_spark.engine.progress import step
from mach_spark.errors import EmptyInput, InputError
from mach_spark.ingest.counters import take_rates
from mach_spark.ingest.fields import (
    Field,
    IndexField,
    ModeField,
    ValueField,
    faultless_grids,
    good_rows,
)
from mach_spark.ingest.source import Presampled, TensorSource
from mach_spark.ingest.timed_rows import TimedRows
from mach_spark.options.table import METRIC, TableOptions
from mach_spark.readers.base import OpenTable
from mach_spark.readers.columns import INDEX_COLUMN
from mach_spark.readers.table import RowBatch, Table
from mach_spark.tensor.arrow import to_arrow
from mach_spark.tensor.geometry import MAX_MODE_LENGTH
from mach_spark.tensor.layout import Axis, Layout, time_name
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

    def look(self, batch: RowBatch) -> _ModeValues:
        good = good_rows(batch, self.scanned, skip=self.skip)
        found = [key.look(good) for key in self.keys] if good.rows else []
        return _ModeValues(self.keys, found, good.rows, batch.rows - good.rows)

    def blocks(self, batch: RowBatch) -> Iterator[RawBlock]:
        if batch.cycles:
            indices = [key for key in self.keys if isinstance(key, IndexField)]
            if (grids := faultless_grids(batch, indices, self.values[0])) is not None:
                yield from grids
                return
        batch = good_rows(batch.written_out(), self.fields, skip=self.skip)
        if batch.rows:
            yield from _packed(*self._columns(batch), self.wide_mode)

    def timed_rows(self, batch: RowBatch, clock: Axis) -> Iterator[TimedRows]:
        batch = good_rows(batch, self.fields, skip=self.skip)
        if not batch.rows:
            return
        keys, values = self._columns(batch)
        position = [key.name for key in self.keys].index(clock.name)
        if (times := self.keys[position].times(batch)) is None:
            times = clock.at(keys[position])
            times = times.view(np.int64) if clock.is_time else times
        yield TimedRows(keys, values, self.wide_mode, times)

    def _columns(self, batch: RowBatch) -> tuple[list[np.ndarray], list[np.ndarray]]:
        values = [value.read(batch) for value in self.values] or [np.ones(batch.rows)]
        return [key.read(batch) for key in self.keys], values


def _packed(
    keys: list[np.ndarray], values: list[np.ndarray], wide_mode: int | None
) -> Iterator[RawBlock]:
    return pack(keys, values[0]) if wide_mode is None else pack_wide(keys, wide_mode, values)


@dataclass
class _ModeValues:
    """What a scan has found in the columns of the modes."""

    keys: Sequence[ModeField]
    found: list[pa.Array] = field(default_factory=list)  # for each key, once there is a row
    rows: int = 0
    skipped: int = 0

    def add(self, other: _ModeValues) -> _ModeValues:
        if self.found and other.found:
            both = zip(self.keys, self.found, other.found, strict=True)
            self.found = [key.combine(own, new) for key, own, new in both]
        self.found = self.found or other.found
        self.rows, self.skipped = self.rows + other.rows, self.skipped + other.skipped
        return self


def encode(engine: Engine, opened: OpenTable, known: Layout | None = None) -> TensorSource:
    """Find the tensor's layout, by a scan where the table doesn't state it.

    `known` is the layout of the model that the table is read for.
    """
    table, options = opened.table, opened.options
    values = [ValueField(name, options.absent_numbers) for name in options.value_columns]
    indices = [] if options.modes else _index_fields(table, options, opened.bases)
    keys: Sequence[ModeField] = indices or _label_fields(table, options)
    wide_mode = options.modes.index(METRIC) if options.modes and options.metrics else None
    encoder = _Encoder(keys, values, wide_mode, options.bad_rows == "skip")
    names = [own.name for own in encoder.fields]
    for name in names:
        table.column(name)
    if table.rows == 0:
        raise EmptyInput(f"{table.place} is empty: it has no rows")
    rows = max(1 << 12, read_entries(engine) * 2 // max(2, len(values)))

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
        axes.insert(wide_mode, Axis.of(METRIC, np.array(options.metrics, object)))

    def presample(sampler: HashSampler) -> Presampled | None:
        found = table.presampled({key.name: key.base for key in indices}, values[0].name, sampler)
        if found is None:
            return None
        kept, entries, norm = found
        return Presampled(kept.read(names, rows).flat_map(encoder.blocks), entries, norm)

    layout = Layout(tuple(axes), table=options.given() if opened.has_columns else {})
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
        ordered=not options.modes and table.is_ordered(names[: len(keys)]),
        # Rows that are merged into buckets or cells leave blocks that are cheap to keep.
        costly=table.costly or bool(options.metrics or options.time_bucket),
        skipped=opened.skipped + seen.skipped,
        scans=opened.scans + scans,
        notes=(*opened.notes, *filter(None, (key.doubt() for key in encoder.keys))),
        presample=presample if stated and values and not options.absent_values else None,
        timed_rows=timed_rows if clock.step else None,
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


def _index_fields(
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


def _label_fields(table: Table, options: TableOptions) -> list[ModeField]:
    from mach_spark.ingest.labels import LabelField, TimeField
    from mach_spark.readers.times.parsing import is_time, parse_duration

    columns = {name: table.column(name) for name in options.label_columns}
    fields = {name: LabelField(name, c.name in table.untyped) for name, c in columns.items()}
    if options.time_bucket:
        typed = [name for name, column in columns.items() if is_time(column.type)]
        time = time_name(typed) or (typed[-1] if typed else time_name(list(columns)))
        if time is None:
            raise InputError(
                f"`--time-bucket` needs timestamps, and none of {', '.join(columns)} holds them "
                "or has a name with 'time' or 'date' in it"
            )
        bucket = parse_duration(options.time_bucket)
        fields[time] = TimeField(time, step=bucket, date_order=options.date_order)
    return list(fields.values())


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
    with step("finding the labels and the shape"):
        seen = _look(table, encoder, rows)
        screens = [
            key.screening(found) for key, found in zip(encoder.keys, seen.found, strict=True)
        ]
        if not any(screens):
            return encoder, seen, 1
        # The second scan names the row at fault, or leaves it out.
        encoder = replace(
            encoder, keys=[new or old for new, old in zip(screens, encoder.keys, strict=True)]
        )
        return encoder, _look(table, encoder, rows), 2


def _look(table: Table, encoder: _Encoder, rows: int) -> _ModeValues:
    batches = table.read([own.name for own in encoder.scanned], rows)
    seen = batches.map(encoder.look).fold(
        lambda: _ModeValues(encoder.keys), _ModeValues.add, _ModeValues.add
    )
    if table.rows not in (None, read := seen.rows + seen.skipped):
        raise InputError(f"{table.place} gave {read:,} of its {table.rows:,} rows; it is damaged")
    if seen.skipped and not seen.rows:
        raise InputError(f"{table.place} has only malformed rows")
    if not seen.rows:
        raise EmptyInput(f"{table.place} is empty: it has no rows")
    return seen
