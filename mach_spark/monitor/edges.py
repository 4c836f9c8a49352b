"""The edges of a window: the rows that continue the last window's cells, and its own last cells.

Files are rarely cut where a time bucket ends. So a model keeps the last cell of each series, with
the time of its last row, and later rows of that bucket are merged into it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Dataset
from mach_spark.ingest.load import LoadedTensor
from mach_spark.ingest.source import TensorSource
from mach_spark.ingest.timed_rows import TimedRows
from mach_spark.models.base import Model
from mach_spark.models.tails import CLOSED, Cells, Tails, merged_cells
from mach_spark.monitor.watermark import Watermark, history_of, series_count
from mach_spark.tensor.blocks import Block, SparseBlock
from mach_spark.tensor.geometry import INDEX
from mach_spark.tensor.layout import Axis, Layout
from mach_spark.tensor.merge import sort_keys

# With more series than this, only the cells of the newest step are kept as tails.
_MOST_TAILS = 1 << 18
_MOST_SERIES = 1 << 62  # whose keys fit an int64
_NEVER = np.iinfo(np.int64).min
_ENOUGH_BUCKETS = 20


@dataclass(frozen=True)
class Edges:
    """What a scan of a window's rows finds."""

    continued: Cells  # the new rows of cells that were tails
    places: np.ndarray  # of those cells among the tails
    repeated: np.ndarray  # the places of the tails for which the window has old rows
    last: Cells  # the last new cell of each series
    ends: np.ndarray  # for each step, the time of its last row


def scan_edges(
    source: TensorSource, raw: Tensor, positions: Sequence[np.ndarray], watermark: Watermark
) -> Edges:
    """`raw` and the result are in the watermark's coordinates, to which `positions` lead."""
    order, time = raw.order, watermark.tails.time
    few = series_count(raw.shape, time) <= _MOST_TAILS

    def look(rows: Cells) -> Edges:
        own, block = shared(), SparseBlock(rows.index, rows.total)
        steps, (places, last) = rows.index[time], own.tails.find(block)
        at_tail = np.flatnonzero(steps == last)
        places, times = np.broadcast_to(places, steps.shape)[at_tail], rows.time[at_tail]
        later = (times > own.tails.cells.time[places]) & (times != CLOSED)
        new = own.admits(block)
        newest = np.array(steps[new].max(initial=-1))
        if few:
            keys = np.broadcast_to(own.tails.keys_of(block), steps.shape)
            table = np.full(keys.max(initial=0) + 1, -1, INDEX)
            np.maximum.at(table, keys[new], steps[new])
            newest = table[keys]
        ends = np.full(own.tails.steps.size, _NEVER)
        np.maximum.at(ends, steps, rows.time)
        parts = rows.at(at_tail[later]), rows.at(new & (steps == newest))
        continued, final = (merged_cells([part]) for part in parts)
        return Edges(continued, np.unique(places[later]), np.unique(places[~later]), final, ends)

    def add(total: list[Edges], one: Edges) -> None:
        total[0] = both(total, [one])[0]

    def both(first: list[Edges], second: list[Edges]) -> list[Edges]:
        [a], [b] = first, second
        last = _last_cells(merged_cells([a.last, b.last]), time, each_series=few)
        continued, ends = merged_cells([a.continued, b.continued]), np.maximum(a.ends, b.ends)
        places, repeated = np.union1d(a.places, b.places), np.union1d(a.repeated, b.repeated)
        return [Edges(continued, places, repeated, last, ends)]

    none, nowhere = Cells.empty(order), np.zeros(0, int)
    nothing = Edges(none, nowhere, nowhere, none, np.full(raw.shape[time], _NEVER))
    if series_count(raw.shape, time) > _MOST_SERIES:
        return nothing
    with raw.engine.broadcast(watermark) as shared, raw.engine.broadcast(positions) as moves:
        if source.timed_rows is None or source.merging == "error":
            rows = raw.blocks.map(_closed_cells)
        else:
            rows = source.timed_rows().map(lambda own: _cells(*own.entries(_NEVER)).moved(moves()))
        return rows.map(look).fold(lambda: [nothing], add, both)[0]


def next_tails(cells: Cells, layout: Layout, horizon: int) -> tuple[Cells, int]:
    """The cells to keep as tails, and the step after which other series have no cell."""
    time, count = layout.time_mode, series_count(layout.shape, layout.time_mode)
    if count > _MOST_SERIES:
        return Cells.empty(len(layout.axes)), layout.shape[time] - 1
    tails = _last_cells(cells, time, each_series=count <= _MOST_TAILS)
    if count > _MOST_TAILS:
        horizon = max(horizon, int(tails.index[time].max(initial=0)) - 1)
    return tails, horizon


def first_tails(source: TensorSource, loaded: LoadedTensor) -> Tails | None:
    """The cells in the last step of a table that starts a model, if a window could add to it."""
    layout, tensor = source.layout, loaded.scan.tensor
    time, clock = layout.time_mode, layout.axes[layout.time_mode]
    complete = tensor.entries == math.prod(layout.shape) and not loaded.duplicates
    if complete or "modes" not in layout.table or series_count(layout.shape, time) > _MOST_SERIES:
        return None
    slack = None
    if source.timed_rows is not None and (loaded.duplicates or source.merging == "sum"):
        cells, ends = _last_bucket(source, clock)
        slack = learnt_slack(clock, ends, None)
    else:
        last: Dataset[Block] = tensor.blocks.flat_map(lambda b: _last_step(b, time, clock.size))
        cells = merged_cells([Cells.empty(tensor.order), *last.map(_closed_cells).collect()])
    held = replace(cells, waiting=np.zeros(len(cells), bool))
    return Tails.of(layout.axes, held, slack) if len(cells) else None


def with_first_tails(model: Model, source: TensorSource, loaded: LoadedTensor) -> Model:
    """A model that was just fitted to `source`, ready for a window that continues its last step."""
    if (tails := first_tails(source, loaded)) is None:
        return model
    history = history_of(model)
    return replace(model, history=replace(history, tails=tails, horizon=history.horizon - 1))


def learnt_slack(clock: Axis, ends: np.ndarray, earlier: int | None) -> int | None:
    """How long before its end a full bucket's last row may lie, judging by all but the newest."""
    steps = np.flatnonzero((ends != _NEVER) & (ends != CLOSED))[:-1]
    if not len(steps) or (earlier is not None and len(steps) < _ENOUGH_BUCKETS):
        return earlier
    # Rows at a fixed interval leave one interval if the bucket is full, and two or more if not.
    return int(1.5 * np.quantile(_bucket_ends(clock, steps) - ends[steps], 0.99))


def is_unfinished(clock: Axis, step: int, times: np.ndarray, slack: int | None) -> bool:
    """Whether more rows are to be expected in a bucket whose cells' last rows have these times."""
    if slack is None or clock.step is None or not len(times):
        return False
    return bool(times.max() < _bucket_ends(clock, np.array([step]))[0] - slack)


def _bucket_ends(clock: Axis, steps: np.ndarray) -> np.ndarray:
    assert clock.grid is not None
    return clock.grid.starts(clock.grid.numbers(clock.at(steps).view(np.int64)) + 1)


def _last_bucket(source: TensorSource, clock: Axis) -> tuple[Cells, np.ndarray]:
    """The cells of the last step, and for each step the time of its last row."""
    assert source.timed_rows is not None
    start, size = int(clock.at(slice(-1, None)).view(np.int64)[0]), clock.size
    order, time = len(source.layout.axes), source.layout.time_mode

    def add(found: list[Any], rows: TimedRows) -> None:
        found[0] = merged_cells([found[0], _cells(*rows.entries(start))])
        np.maximum.at(found[1], rows.indices(time), rows.times)

    def zero() -> list[Any]:
        return [Cells.empty(order), np.full(size, _NEVER)]

    cells, ends = source.timed_rows().fold(
        zero, add, lambda a, b: [merged_cells([a[0], b[0]]), np.maximum(a[1], b[1])]
    )
    return cells, ends


def _last_step(block: Block, time: int, steps: int) -> Iterator[Block]:
    offset = [(steps - 1) * (mode == time) for mode in range(len(block.box))]
    return (part.moved(offset) for part in block.take(time, np.array([steps - 1])))


def _cells(block: SparseBlock, times: np.ndarray) -> Cells:
    return Cells.of_rows(block.index, block.values, times)


def _closed_cells(block: Block) -> Cells:
    """Cells whose rows have no times of their own, so that a repeat can't be told from more."""
    return _cells(block.entries(), np.full(block.count, CLOSED))


def _last_cells(cells: Cells, time: int, *, each_series: bool) -> Cells:
    """The last cell of each series, or else the cells of the last step."""
    steps = cells.index[time]
    if not each_series or not len(cells):
        return cells.at(steps == steps.max(initial=-1))
    keys = sort_keys(np.delete(cells.index, time, axis=0))
    order = np.lexsort((steps, keys))
    return cells.at(order[np.diff(keys[order], append=-1) != 0])
