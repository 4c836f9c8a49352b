"""Read a window into a tensor, without its stray rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Engine
from mach_spark.errors import EmptyInput
from mach_spark.ingest.load import LoadedTensor
from mach_spark.ingest.source import RowSource, TensorSource
from mach_spark.models.align import read_raw
from mach_spark.models.base import Model
from mach_spark.monitor.clocks import check_times
from mach_spark.monitor.entries import counted
from mach_spark.readers.base import NoNewRows


@dataclass(frozen=True)
class ReadWindow:
    """A window in the data's own units. It has no tensor if all its rows are stray."""

    source: TensorSource  # with the tensor's layout
    tensor: Tensor | None
    loaded: LoadedTensor
    lead: int  # the last steps, which only hosts with a fast clock have reached
    notes: tuple[str, ...]


def read_window(engine: Engine, source: TensorSource, model: Model | None) -> ReadWindow:
    """Read the next window of a model, or the table that one is to start from."""
    try:
        raw = replace(source, standardize=None)
        tensor, loaded = read_raw(engine, raw, (model or source).layout, "all")
    except EmptyInput:
        if model is None or source.lapses is None:
            raise
        raise NoNewRows(source.lapses) from None  # A counter's first reading gives no rate.
    if source.lapses is not None:  # The times are the ones that a server was asked for.
        return ReadWindow(source, tensor, loaded, 0, loaded.notes_with_skipped)
    timing = check_times(tensor, source.layout, model)
    steps = timing.steps
    notes = loaded.notes_with_skipped + timing.notes
    if not steps:
        return ReadWindow(source, None, loaded, 0, notes)
    if len(steps) < source.layout.time_axis.size:
        source = _at_steps(source, steps)
        tensor = tensor.take(source.layout.time_mode, np.arange(steps.start, steps.stop))
        tensor = counted(tensor, tensor.blocks)
        loaded = replace(loaded, layout=source.layout)
    return ReadWindow(source, tensor, loaded, timing.lead, notes)


def _at_steps(source: TensorSource, steps: range) -> TensorSource:
    """Return a source whose layout, rows and counters' last readings are those of some steps."""
    layout = source.layout.between(steps.start, steps.stop)
    time = layout.time_mode
    if (readings := layout.last_readings) is not None:
        clock = source.layout.time_axis
        starts = clock.at().view(np.int64) if clock.is_time else clock.at()
        earlier = np.searchsorted(starts, readings.times, side="right") <= steps.stop
        layout = replace(layout, last_readings=readings.at(earlier))

    def at_steps(read: RowSource | None) -> RowSource | None:
        return read and (lambda: read().flat_map(lambda rows: rows.take(time, steps)))

    timed_rows = at_steps(source.timed_rows)
    rows_as_given = at_steps(source.rows_as_given)
    return replace(source, layout=layout, timed_rows=timed_rows, rows_as_given=rows_as_given)
