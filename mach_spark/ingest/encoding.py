"""From a table to a tensor: find its layout, and set up the reading of its blocks."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mach_spark.engine.base import Dataset, Engine
from mach_spark.engine.planner.sizes import kept_label_bytes, read_entries
from mach_spark.engine.progress import step
from mach_spark.errors import EmptyInput, InputError
from mach_spark.ingest.columns import (
    index_fields,
    label_fields,
    value_fields,
    value_names,
    with_joined_modes,
)
from mach_spark.ingest.counters import declared_counters, take_rates
from mach_spark.ingest.encoder import Encoder, ModeValues, packed
from mach_spark.ingest.fields import (
    IndexField,
    ModeField,
)
from mach_spark.ingest.source import Presampled, TensorSource
from mach_spark.ingest.timed_rows import TimedRows
from mach_spark.options.table import METRIC
from mach_spark.readers.base import OpenTable
from mach_spark.readers.skipping import warn_of_lost
from mach_spark.readers.table import Table
from mach_spark.tensor.arrow import to_arrow
from mach_spark.tensor.layout import Axis, Layout
from mach_spark.tensor.sampling import HashSampler
from mach_spark.tensor.wide import RawBlock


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
    encoder = Encoder(keys, values, wide_mode, options.bad_rows == "skip")

    stated = _stated(table, indices) if indices and not encoder.skip else None
    encoder, seen, scans = (
        (encoder, stated, int(table.costly)) if stated else _scan(engine, table, encoder, rows)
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
    has_counters = bool(options.counters or declared_counters(layout, known))

    def timed_rows() -> Dataset[TimedRows]:
        return table.read(names, rows).flat_map(lambda batch: encoder.timed_rows(batch, clock))

    blocks: Dataset[RawBlock]
    if values and (kept := seen.kept_labels()):
        engine.announce("the labels run through a grid, so only the values are read again")
        batches = table.read(metrics, rows)
        blocks = batches.flat_map(lambda batch: encoder.blocks_of_values(batch, kept))
    else:
        counting = [key.name for key in indices if values and names.count(values[0].name) == 1]
        blocks = table.read(names, rows, counting).flat_map(encoder.blocks)
    source = TensorSource(
        table.place,
        blocks,
        layout,
        cells=seen.rows * max(1, len(values)),
        merging=options.merging,
        ordered=not options.modes and table.is_ordered(names[: len(keys)]),
        # Rows that are merged into buckets or cells leave blocks that are cheap to keep.
        costly=table.costly or bool(options.metrics or options.time_bucket),
        skipped=opened.skipped + seen.skipped,
        scans=opened.scans + spelled.scans + scans,
        notes=(*opened.notes, *spelled.notes, *notes, *_lost_labels(seen, layout)),
        presample=presample if stated and values and not options.absent_values else None,
        timed_rows=timed_rows if clock.step else None,
        rows_as_given=timed_rows if clock.step or has_counters else None,
        lapses=opened.lapses,
    )
    if not has_counters:
        return source
    rates = take_rates(engine, timed_rows(), source.cells, layout, options, known)
    return replace(
        source,
        blocks=rates.rows.flat_map(lambda part: packed(part.keys, part.values, part.wide_mode)),
        layout=replace(layout, last_readings=rates.last_readings),
        costly=True,
        scans=source.scans + 1,
        notes=(*source.notes, *rates.notes),
        timed_rows=(lambda: rates.rows) if clock.step else None,
    )


def _stated(table: Table, keys: list[IndexField]) -> ModeValues | None:
    """What a scan would find, where the table states ranges of its indices that are valid."""
    value_ranges = table.value_ranges([key.name for key in keys])
    if value_ranges is None or not table.rows:
        return None
    spans = list(zip(keys, value_ranges, strict=True))
    if not all(key.holds(span) for key, span in spans):
        return None
    largest = [to_arrow(np.array([high - key.base])) for key, (_, high) in spans]
    return ModeValues(keys, largest, table.rows)


def _scan(
    engine: Engine, table: Table, encoder: Encoder, rows: int
) -> tuple[Encoder, ModeValues, int]:
    """A column that reads another way as a whole is scanned again, by its revised key."""
    with step("finding the labels and the shape"):
        scans = 0
        while True:
            seen, scans = _look(engine, table, encoder, rows), scans + 1
            pairs = zip(encoder.keys, seen.found, strict=True)
            keys = [key.revised(found) or key for key, found in pairs]
            if all(map(operator.is_, keys, encoder.keys)):
                return encoder, seen, scans
            encoder = replace(encoder, keys=keys)


def _lost_labels(seen: ModeValues, layout: Layout) -> Iterator[str]:
    for name, labels in seen.in_skipped.items():
        axis, text = layout.axes[layout.mode(name)], np.array(sorted(labels), object)
        if not axis.is_time:
            yield from warn_of_lost(name, text[axis.find(text) < 0])


def _look(engine: Engine, table: Table, encoder: Encoder, rows: int) -> ModeValues:
    batches = table.read([own.name for own in encoder.scanned], rows)
    room = kept_label_bytes(engine)
    seen = batches.map(encoder.look).fold(
        lambda: ModeValues(encoder.keys, room=room), ModeValues.add, ModeValues.add
    )
    if table.rows not in (None, read := seen.rows + seen.skipped + seen.stray):
        raise InputError(f"{table.place} gave {read:,} of its {table.rows:,} rows; it is damaged")
    if seen.skipped and not seen.rows:
        raise InputError(f"{table.place} has only malformed rows")
    if not seen.rows:
        raise EmptyInput(f"{table.place} is empty: it has no rows")
    return seen
