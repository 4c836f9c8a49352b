"""Sort a window's rows into new, late and pending ones, wherever the window was cut.

- The *watermark* says how far each series has come. An entry is new if its step has had no data, or
  if its series or one of its labels (its host, say) has had none from that step on. All others are
  late or repeated, and are left out. So are those at steps that have expired.
- A model keeps each series' last cell, with the time of its last row. Later rows of that time
  bucket are merged into the cell, and rows up to that time are repeated.
- A window's last bucket is *pending* if it is not full. Half of a sum would look like an outage,
  and the mean of few rows like a spike, so its cells wait in the model for the next window.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Engine
from mach_spark.engine.progress import log
from mach_spark.ingest.load import LoadedTensor
from mach_spark.ingest.source import TensorSource
from mach_spark.models.align import positions_in
from mach_spark.models.base import Model
from mach_spark.models.growth import Growth
from mach_spark.models.history import History
from mach_spark.models.last_cells import LastCells
from mach_spark.monitor.entries import NewEntries, counted, entries_by_step, moved, selected
from mach_spark.monitor.history import history_of, widened
from mach_spark.monitor.last_buckets import (
    MOST_SERIES,
    NO_ROW,
    cells_of,
    first_cells,
    learn_tolerance,
    unfinished_buckets,
)
from mach_spark.monitor.reading import ReadWindow
from mach_spark.tensor.blocks import Block, SparseBlock
from mach_spark.tensor.buckets import CLOSED, Cells, SeriesCells
from mach_spark.tensor.geometry import INDEX
from mach_spark.tensor.layout import Axis, Layout

_MOST_LAST_CELLS = 1 << 18  # With more series, only the cells of the newest step are kept.


@dataclass(frozen=True)
class Admission:
    """What is new in a window, and what the model must remember for the next one."""

    new: NewEntries | None
    clock: Axis  # of the model and the window together
    watermark: int  # on that clock
    last_cells: LastCells | None
    loaded: LoadedTensor
    notes: tuple[str, ...]
    changed: bool = True  # whether the window has any new row, even if that is pending
    late: int = 0

    @property
    def pending(self) -> int:
        """The number of cells that wait for the next window."""
        return 0 if self.last_cells is None else int(self.last_cells.cells.pending.sum())

    def recorded_in(self, model: Model) -> Model:
        """Return `model`, which holds the new entries, with the watermark after this window."""
        steps = positions_in(self.clock, model.layout.time_axis)
        watermark = int(np.searchsorted(steps, self.watermark, side="right")) - 1
        history = replace(history_of(model), last_cells=self.last_cells, watermark=watermark)
        fit = replace(
            model.fit,
            absent=model.fit.absent + self.loaded.absent,
            duplicates=model.fit.duplicates + self.loaded.duplicates,
            skipped=model.fit.skipped + self.loaded.skipped,
        )
        layout = model.layout.grown(model.layout.axes, self.loaded.layout)
        return replace(model, layout=layout, history=history, fit=fit)


@dataclass(frozen=True)
class Watermark:
    """Tells new entries from late ones, in the indices of the model and the window together."""

    of_labels: list[np.ndarray]  # in each mode, the last step that each index has had
    of_other_series: int  # the last step of any series that has no last cell
    last_cells: SeriesCells
    first_kept: int  # Earlier steps have expired.

    @classmethod
    def of(cls, history: History, cells: Cells, growth: Growth) -> Watermark:
        """Make the watermark of a widened history with these last cells."""
        time = growth.layout.time_mode
        of_labels = list(history.latest)
        of_labels[time] = np.where(history.seen, np.arange(len(history.seen)), -1)
        last_cells = SeriesCells.of(cells, growth.layout.shape, time)
        first_kept = int(growth.old[time][0]) if history.expired else 0
        return cls(list(np.ix_(*of_labels)), history.watermark, last_cells, first_kept)

    def admits(self, block: Block) -> np.ndarray:
        """Return which values are new. Those in a last cell are not: only their rows can tell."""
        steps = block.look_up(self.last_cells.steps)
        last = self.last_cells.find(block)[1]
        new = np.zeros(block.values.shape, bool) | (steps > np.maximum(last, self.of_other_series))
        for of_label in self.of_labels:
            new |= steps > block.look_up(of_label)
        return new & (steps != last) & (steps >= self.first_kept)


def admit(model: Model, window: ReadWindow, *, scored: bool) -> Admission:
    """Find what is new to a model. A mean is pending only if the window is to be `scored`."""
    history = history_of(model)
    if window.tensor is None:
        return _nothing_new(model, window, model.layout.time_axis, 0)
    source = window.source
    engine = window.tensor.engine
    mean = source.merging == "mean"
    growth, last_cells = _common_labels(engine, model, history.last_cells, source.layout)
    layout = replace(growth.layout, scaling=None)
    time = layout.time_mode
    clock = layout.time_axis
    before = widened(history, growth)
    watermark = Watermark.of(before, last_cells, growth)
    last_cells = watermark.last_cells.cells

    given = moved(window.tensor, growth.window, layout)
    rows = _scan_rows(source, given, growth, watermark)
    fresh = selected(given, watermark.admits)
    late = given.entries - fresh.entries - len(np.setdiff1d(rows.continued, rows.repeated))
    if late:
        share = f"{late:,} of {given.entries:,} entries"
        log.warning("%s: %s are late or repeated, and were left out", source.place, share)
    if not fresh.entries and not len(rows.continued):
        return _nothing_new(model, window, clock, late)

    # The cells that were pending and those that got more rows join the fresh ones, whole.
    revised = last_cells.at(rows.continued[~last_cells.pending[rows.continued]])
    cells = Cells.merged([last_cells, rows.additions])
    if cells.pending.any():
        due: Block = cells.at(cells.pending).entries(mean=mean)
        fresh = counted(fresh, fresh.blocks.union(engine.distribute([due])))
    filled = np.flatnonzero(entries_by_step(fresh, time))

    cells, of_others = _cells_to_keep(Cells.merged([cells, rows.last]), layout, before.watermark)
    earlier = history.last_cells.tolerance if history.last_cells else None
    tolerance = learn_tolerance(clock, rows.ends, earlier)
    fleet_end = int(growth.window[time][-1 - window.lead]) if window.lead else int(filled[-1])
    newest = [step for step in {fleet_end, int(filled[-1])} if not before.seen[step:].any()]
    pending = unfinished_buckets(
        clock, newest if scored or not mean else [], cells, time, tolerance
    )
    cells = replace(cells, pending=np.isin(cells.index[time], pending))
    lead = clock.size - 1 - fleet_end if window.lead else 0
    new = NewEntries(fresh, layout, revised.entries(mean=mean), lead)
    return Admission(
        _without_pending(new, cells, range(filled[0], filled[-1] + 1)),
        clock,
        of_others,
        LastCells.of(layout.axes, cells, tolerance),
        window.loaded,
        window.notes + _pending_note(clock, pending),
        late=late,
    )


def admit_first(window: ReadWindow) -> Admission:
    """Take all of the table that a model starts from, but for a last bucket that is pending."""
    assert window.tensor is not None
    layout = replace(window.source.layout, scaling=None)
    time = layout.time_mode
    clock = layout.time_axis
    fleet_end = clock.size - 1 - window.lead
    cells, tolerance = first_cells(window.source, window.tensor, window.loaded, fleet_end)
    newest = [step for step in {fleet_end, clock.size - 1} if step > 0]
    pending = unfinished_buckets(clock, newest, cells, time, tolerance)
    cells = replace(cells, pending=np.isin(cells.index[time], pending))
    new = NewEntries(window.tensor, layout, SparseBlock.empty(len(layout.axes)), window.lead)
    return Admission(
        _without_pending(new, cells, range(clock.size)),
        clock,
        fleet_end - 1 if len(cells) else fleet_end,
        LastCells.of(layout.axes, cells, tolerance),
        window.loaded,
        window.notes + _pending_note(clock, pending),
    )


def _nothing_new(model: Model, window: ReadWindow, clock: Axis, late: int) -> Admission:
    last_cells = model.history.last_cells if model.history else None
    return Admission(None, clock, -1, last_cells, window.loaded, window.notes, False, late)


@dataclass
class _RowScan:
    """What the rows of a window show, before they are merged into buckets."""

    additions: Cells  # the new rows of cells that were last cells
    continued: np.ndarray  # the places of those among the last cells
    repeated: np.ndarray  # the places of the last cells for which the window has old rows
    last: Cells  # the last new cell of each series
    ends: np.ndarray  # for each step, the time of its last row

    @classmethod
    def empty(cls, layout: Layout) -> _RowScan:
        none = Cells.empty(len(layout.axes))
        nowhere = np.zeros(0, np.int64)
        return cls(none, nowhere, nowhere, none, np.full(layout.time_axis.size, NO_ROW))


def _scan_rows(
    source: TensorSource, given: Tensor, growth: Growth, watermark: Watermark
) -> _RowScan:
    """Go through a window's rows. `given` is its tensor, in the indices of the grown model."""
    layout = growth.layout
    time = layout.time_mode
    empty = _RowScan.empty(layout)
    if layout.series_count > MOST_SERIES:
        return empty
    each_series = layout.series_count <= _MOST_LAST_CELLS

    def add(total: _RowScan, part: _RowScan) -> _RowScan:
        total.additions = Cells.merged([total.additions, part.additions])
        total.continued = np.union1d(total.continued, part.continued)
        total.repeated = np.union1d(total.repeated, part.repeated)
        total.last = _last_cells(Cells.merged([total.last, part.last]), time, each_series)
        total.ends = np.maximum(total.ends, part.ends)
        return total

    engine = given.engine
    with engine.broadcast(watermark) as shared, engine.broadcast(growth.window) as positions:
        if source.timed_rows is None or source.merging == "error":
            rows = given.blocks.map(Cells.closed)
        else:
            rows = source.timed_rows().map(lambda part: cells_of(part, NO_ROW).moved(positions()))
        parts = rows.map(lambda part: _look_at_rows(part, shared(), each_series))
        return parts.fold(lambda: replace(empty), add, add)


def _look_at_rows(rows: Cells, watermark: Watermark, each_series: bool) -> _RowScan:
    last_cells = watermark.last_cells
    block = SparseBlock(rows.index, rows.total)
    steps = rows.index[last_cells.time]
    places, last = last_cells.find(block)
    in_last_cell = np.flatnonzero(steps == last)
    places = np.broadcast_to(places, steps.shape)[in_last_cell]
    times = rows.time[in_last_cell]
    later = (times > last_cells.cells.time[places]) & (times != CLOSED)

    new = watermark.admits(block)
    newest = np.array(steps[new].max(initial=-1))
    if each_series:
        keys = np.broadcast_to(last_cells.keys_of(block), steps.shape)
        by_series = np.full(keys.max(initial=0) + 1, -1, INDEX)
        np.maximum.at(by_series, keys[new], steps[new])
        newest = by_series[keys]
    ends = np.full(last_cells.steps.size, NO_ROW)
    np.maximum.at(ends, steps, rows.time)
    return _RowScan(
        Cells.merged([rows.at(in_last_cell[later])]),
        np.unique(places[later]),
        np.unique(places[~later]),
        Cells.merged([rows.at(new & (steps == newest))]),
        ends,
    )


def _common_labels(
    engine: Engine, model: Model, last_cells: LastCells | None, window: Layout
) -> tuple[Growth, Cells]:
    """Return the labels of a model, its last cells and a window together, and the cells in them."""
    if last_cells is None:
        return Growth.of(engine, model.layout, window), Cells.empty(len(model.shape))
    growth = Growth.of(engine, Growth.of(engine, model.layout, last_cells.layout).layout, window)

    def positions(part: Layout) -> list[np.ndarray]:
        return [positions_in(*pair) for pair in zip(growth.layout.axes, part.axes, strict=True)]

    cells = last_cells.cells.moved(positions(last_cells.layout))
    return replace(growth, old=positions(model.layout)), cells


def _cells_to_keep(cells: Cells, layout: Layout, watermark: int) -> tuple[Cells, int]:
    """Return the last cells to keep for the next window, and the watermark of all other series."""
    time = layout.time_mode
    if layout.series_count > MOST_SERIES:
        return Cells.empty(len(layout.axes)), layout.shape[time] - 1
    if layout.series_count <= _MOST_LAST_CELLS:
        return cells.last_of_each_series(time), watermark
    cells = _last_cells(cells, time, each_series=False)
    return cells, max(watermark, int(cells.index[time].max(initial=0)) - 1)


def _last_cells(cells: Cells, time: int, each_series: bool) -> Cells:
    """Return the last cell of each series, or else the cells of the last step."""
    if each_series:
        return cells.last_of_each_series(time)
    return cells.at(cells.index[time] == cells.index[time].max(initial=-1))


def _without_pending(new: NewEntries, last_cells: Cells, steps: range) -> NewEntries | None:
    """Return the entries at some steps, less the pending cells, if any are left."""
    time = new.layout.time_mode
    pending = last_cells.at(last_cells.pending)
    if steps[-1] in pending.index[time]:
        steps = steps[:-1]
    if len(earlier := pending.at(pending.index[time] < steps.stop)):  # behind a fast clock
        holds = SeriesCells.of(earlier, new.layout.shape, time).holds
        new = replace(new, tensor=selected(new.tensor, lambda block: ~holds(block)))
    return new.between(steps.start, steps.stop) if steps and new.tensor.entries else None


def _pending_note(clock: Axis, steps: list[int]) -> tuple[str, ...]:
    starts = clock.text(np.array(steps[:1], np.int64))
    return tuple(
        f"the time bucket {start} is not full yet, so its rows wait for the next window"
        for start in starts
    )
