"""The last time buckets of a table: their cells, and whether more rows are to be expected."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Dataset
from mach_spark.ingest.load import LoadedTensor
from mach_spark.ingest.source import TensorSource
from mach_spark.ingest.timed_rows import TimedRows
from mach_spark.models.base import Model
from mach_spark.models.last_cells import LastCells
from mach_spark.monitor.history import history_of
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.buckets import CLOSED, Cells
from mach_spark.tensor.layout import Axis

MOST_SERIES = 1 << 62  # whose keys fit an int64
NO_ROW = np.iinfo(np.int64).min  # as the time of a step's last row
_ENOUGH_BUCKETS = 20  # to learn from when a full one has its last row


@dataclass
class _LastRows:
    cells: Cells  # of the last steps
    ends: np.ndarray  # for each step, the time of its last row

    def joined(self, other: _LastRows) -> _LastRows:
        return _LastRows(Cells.merged([self.cells, other.cells]), np.maximum(self.ends, other.ends))


def with_last_cells(model: Model, source: TensorSource, loaded: LoadedTensor) -> Model:
    """Return a model that was just fitted, ready for a window that continues its last step."""
    last = source.layout.time_axis.size - 1
    cells, tolerance = first_cells(source, loaded.scan.tensor, loaded, last)
    if _can_continue(source, loaded.scan.tensor, loaded) and _has_open_buckets(source, loaded):
        model = replace(model, fit=replace(model.fit, setup_scans=model.fit.setup_scans + 1))
    if not len(cells):
        return model
    cells = replace(cells, pending=np.zeros(len(cells), bool))
    last_cells = LastCells.of(source.layout.axes, cells, tolerance)
    history = replace(history_of(model), last_cells=last_cells, watermark=last - 1)
    return replace(model, history=history)


def _can_continue(source: TensorSource, tensor: Tensor, loaded: LoadedTensor) -> bool:
    """Return whether a window could add to the last steps of a first table."""
    layout = source.layout
    complete = tensor.entries == math.prod(layout.shape) and not loaded.duplicates
    return not complete and "modes" in layout.table and layout.series_count <= MOST_SERIES


def _has_open_buckets(source: TensorSource, loaded: LoadedTensor) -> bool:
    """Return whether time buckets merge rows, whose own times then take a scan to find."""
    return source.timed_rows is not None and bool(loaded.duplicates or source.merging == "sum")


def first_cells(
    source: TensorSource, tensor: Tensor, loaded: LoadedTensor, since: int
) -> tuple[Cells, int | None]:
    """Return a first table's last cells from a step on, and the tolerance of its buckets.

    There are none if no window could add to them.
    """
    layout = source.layout
    time = layout.time_mode
    clock = layout.time_axis
    none = Cells.empty(tensor.order)
    if not _can_continue(source, tensor, loaded):
        return none, None
    if source.timed_rows is None or not _has_open_buckets(source, loaded):
        offset = [since if mode == time else 0 for mode in range(tensor.order)]
        blocks: Dataset[Block] = tensor.take(time, np.arange(since, clock.size)).blocks
        parts = blocks.map(lambda block: Cells.closed(block.moved(offset))).collect()
        return Cells.merged([none, *parts]).last_of_each_series(time), None

    start = int(clock.at(np.array([since])).view(np.int64)[0])

    def add_rows(total: _LastRows, rows: TimedRows) -> None:
        total.cells = Cells.merged([total.cells, cells_of(rows, start)])
        np.maximum.at(total.ends, rows.indices(time), rows.times)

    found = source.timed_rows().fold(
        lambda: _LastRows(none, np.full(clock.size, NO_ROW)), add_rows, _LastRows.joined
    )
    return found.cells.last_of_each_series(time), learn_tolerance(clock, found.ends, None)


def cells_of(rows: TimedRows, since: int) -> Cells:
    """Return a cell for each value from a time on."""
    return Cells.of_rows(*rows.entries(since))


def learn_tolerance(clock: Axis, ends: np.ndarray, earlier: int | None) -> int | None:
    """Return how long before its end a full bucket's last row may lie, by all but the newest."""
    steps = np.flatnonzero((ends != NO_ROW) & (ends != CLOSED))[:-1]
    if not len(steps) or (earlier is not None and len(steps) < _ENOUGH_BUCKETS):
        return earlier
    # Rows at a fixed interval leave one interval if the bucket is full, and two or more if not.
    return int(1.5 * np.quantile(_bucket_ends(clock, steps) - ends[steps], 0.99))


def unfinished_buckets(
    clock: Axis, steps: Sequence[int], cells: Cells, time: int, tolerance: int | None
) -> list[int]:
    """Return those of some buckets in which more rows are to be expected."""
    if tolerance is None or clock.step is None:
        return []
    unfinished = []
    for step in sorted(steps):
        times = cells.time[cells.index[time] == step]
        if len(times) and times.max() < _bucket_ends(clock, np.array([step]))[0] - tolerance:
            unfinished.append(step)
    return unfinished


def _bucket_ends(clock: Axis, steps: np.ndarray) -> np.ndarray:
    assert clock.grid is not None
    return clock.grid.starts(clock.grid.numbers(clock.at(steps).view(np.int64)) + 1)
