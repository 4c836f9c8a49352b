"""What a window of data holds that is new to a model, wherever the window was cut."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from mach_spark import words
from mach_spark.distributed.scan import ScanOptions, scan
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Dataset, Engine
from mach_spark.engine.progress import log
from mach_spark.ingest.load import LoadedTensor
from mach_spark.ingest.source import TensorSource
from mach_spark.models.align import positions_in, read_raw
from mach_spark.models.base import Model
from mach_spark.models.growth import Growth
from mach_spark.models.tails import Cells, Tails, merged_cells
from mach_spark.monitor.edges import (
    first_tails,
    is_unfinished,
    learnt_slack,
    next_tails,
    scan_edges,
)
from mach_spark.monitor.watermark import SeriesCells, Watermark, history_of, widened
from mach_spark.tensor.blocks import Block, DenseBlock, SparseBlock
from mach_spark.tensor.geometry import INDEX
from mach_spark.tensor.layout import Axis, Layout
from mach_spark.tensor.merge import merge
from mach_spark.tensor.wide import RawBlock

_COUNTS = ("absent", "duplicates", "skipped")
_FEW_AHEAD = 10  # steps before a long gap for each one after it


@dataclass(frozen=True)
class NewEntries:
    """Entries in the data's own units. `replaced` has the earlier values of those that had one."""

    tensor: Tensor
    layout: Layout
    replaced: SparseBlock

    def between(self, start: int, stop: int) -> NewEntries:
        """The entries of some steps. The tensor's totals become bounds."""
        time = self.layout.time_mode
        clock = self.layout.axes[time]
        if clock.labels is None:  # Such indices stand for the model's own, so they must not move.
            start, clock = 0, replace(clock, size=stop)
        else:
            clock = clock.with_labels(clock.labels[start:stop])
        steps, axes = np.arange(start, stop), self.layout.axes
        layout = replace(self.layout, axes=(*axes[:time], clock, *axes[time + 1 :]))
        replaced = next(self.replaced.take(time, steps), SparseBlock.empty(len(axes)))
        return NewEntries(self.tensor.take(time, steps), layout, replaced)

    def as_source(self, place: str) -> TensorSource:
        tensor = _settled(self.tensor, self.tensor.blocks)
        blocks = cast(Dataset[RawBlock], tensor.blocks)
        return TensorSource(place, blocks, self.layout, tensor.entries, ordered=True)


@dataclass(frozen=True)
class Delivery:
    """A window without its late entries, and what the model must remember of its edge."""

    new: NewEntries | None
    clock: Axis  # of the model and the window together
    horizon: int  # on that clock
    tails: Tails | None
    changed: bool  # whether the window has any new row, even if that has to wait
    late: int
    loaded: LoadedTensor
    notes: tuple[str, ...]

    def remembered_by(self, model: Model) -> Model:
        """`model`, which holds the new entries, with the edge of this window."""
        steps = positions_in(self.clock, model.layout.time_axis)
        horizon = int(np.searchsorted(steps, self.horizon, side="right")) - 1
        history, fit = replace(history_of(model), tails=self.tails, horizon=horizon), model.fit
        counts = {name: getattr(fit, name) + getattr(self.loaded, name) for name in _COUNTS}
        layout = model.layout.grown(model.layout.axes, self.loaded.layout)
        return replace(model, layout=layout, history=history, fit=replace(fit, **counts))


def receive(engine: Engine, model: Model, source: TensorSource, *, scored: bool) -> Delivery:
    """A last bucket that is not full waits for the next window, if it is a sum or to be `scored`.

    Half of a bucket's sum would look like an outage, and the mean of few rows like a spike.
    """
    history, mean = history_of(model), source.merging == "mean"
    growth, tails = _common_labels(engine, model, history.tails, source.layout)
    layout, time = replace(growth.layout, scaling=None), growth.layout.time_mode
    clock, known = layout.axes[time], widened(history, growth)
    raw, loaded = read_raw(engine, source, model.layout, "all")
    watermark = Watermark.of(known, SeriesCells.of(tails, layout.shape, time))
    tails, raw = watermark.tails.cells, _moved(raw, growth.window, layout)
    edges = scan_edges(source, raw, growth.window, watermark)
    fresh = _settled(raw, raw.blocks.flat_map(lambda block: _admitted(block, watermark)))

    late = raw.entries - fresh.entries - len(np.setdiff1d(edges.places, edges.repeated))
    if late:
        counted = f"{late:,} of {raw.entries:,} entries are late or repeated"
        log.warning("%s: %s, and were left out", source.place, counted)
    notes = loaded.notes_with_skipped
    if not fresh.entries and not len(edges.places):
        return Delivery(None, clock, known.horizon, history.tails, False, late, loaded, notes)

    # The cells that waited and those that got more rows join the fresh ones, with all their rows.
    revised = tails.at(edges.places[~tails.waiting[edges.places]])
    cells = merged_cells([tails, edges.continued])
    due = cells.at(cells.waiting)
    block: Block = SparseBlock(due.index, due.values(mean=mean))
    tensor = _settled(fresh, fresh.blocks.union(engine.distribute([block]))) if len(due) else fresh
    filled = _filled_steps(tensor, time)
    first, last = int(filled[0]), int(filled[-1])
    notes += _leap_note(clock, filled)

    # The last of all these cells are the next tails, and those of the newest step may have to wait.
    cells, horizon = next_tails(merged_cells([cells, edges.last]), layout, known.horizon)
    slack = learnt_slack(clock, edges.ends, history.tails.slack if history.tails else None)
    newest = cells.index[time] == last
    waits = (scored or not mean) and bool(np.isnan(known.weights[last:]).all())
    waits = waits and is_unfinished(clock, last, cells.time[newest], slack)
    kept = Tails.of(layout.axes, replace(cells, waiting=newest & waits), slack)
    new = NewEntries(tensor, layout, SparseBlock(revised.index, revised.values(mean=mean)))
    return Delivery(
        new.between(first, last + 1 - waits) if last - waits >= first else None,
        clock,
        horizon,
        kept if len(cells) else None,
        True,
        late,
        loaded,
        notes + _waiting_note(clock, last) * waits,
    )


def receive_first(engine: Engine, source: TensorSource) -> Delivery:
    """Like `receive`, for the scored table that a model starts from."""
    raw, loaded = read_raw(engine, source, source.layout, "all")
    layout, tails = replace(source.layout, scaling=None), first_tails(source, loaded)
    clock, last, waits = layout.time_axis, layout.time_axis.size - 1, False
    if tails is not None and last > 0:
        waits = is_unfinished(clock, last, tails.cells.time, tails.slack)
        tails = replace(tails, cells=replace(tails.cells, waiting=np.full(len(tails.cells), waits)))
    new = NewEntries(raw, layout, SparseBlock.empty(raw.order)).between(0, clock.size - waits)
    notes = loaded.notes_with_skipped + _waiting_note(clock, last) * waits
    return Delivery(new, clock, last - (tails is not None), tails, True, 0, loaded, notes)


def _waiting_note(clock: Axis, step: int) -> tuple[str]:
    [start] = clock.text(np.array([step]))
    return (f"the time bucket {start} is not full yet, so its rows wait for the next window",)


def _leap_note(clock: Axis, filled: np.ndarray) -> tuple[str, ...]:
    """A host's wrong clock moves the model's end ahead, and so makes all others look silent."""
    gaps = np.diff(filled, prepend=filled[0])
    place = int(gaps.argmax())
    ahead = len(filled) - place
    if gaps[place] <= len(filled) or _FEW_AHEAD * ahead > place:
        return ()
    before, after = clock.text(filled[[place - 1, place]])
    return (
        f"the window has nothing between {before} and {after}, and then only "
        f"{words.plural(ahead, 'step')}; check those dates, as the model's time now runs to them",
    )


def _common_labels(
    engine: Engine, model: Model, tails: Tails | None, window: Layout
) -> tuple[Growth, Cells]:
    """The labels of the model, its tails and the window together, and the tails among them."""
    if tails is None:
        return Growth.of(engine, model.layout, window), Cells.empty(len(model.shape))
    growth = Growth.of(engine, Growth.of(engine, model.layout, tails.layout).layout, window)
    old, own = (
        [positions_in(*pair) for pair in zip(growth.layout.axes, part.axes, strict=True)]
        for part in (model.layout, tails.layout)
    )
    return replace(growth, old=old), tails.cells.moved(own)


def _moved(tensor: Tensor, positions: Sequence[np.ndarray], layout: Layout) -> Tensor:
    """The tensor with index i of mode n changed to `positions[n][i]`."""

    def move(block: Block) -> Block:
        spans = [own[slice(*span)] for own, span in zip(positions, block.box, strict=True)]
        if all((np.diff(span) == 1).all() for span in spans):
            pairs = zip(spans, block.box, strict=True)
            return block.moved([span[0] - start for span, (start, _) in pairs])
        entries = block.entries()
        index = [own[column] for own, column in zip(positions, entries.index, strict=True)]
        return merge([replace(entries, index=np.array(index, INDEX))])

    return tensor.map(move, shape=layout.shape, probe=None)


def _admitted(block: Block, watermark: Watermark) -> Iterator[Block]:
    if not (new := watermark.admits(block)).all():
        if isinstance(block, DenseBlock):
            block = replace(block, weights=new & block.present).with_values(block.values)
        else:
            block = block.entries(new)
    if block.count:
        yield block


def _settled(like: Tensor, blocks: Dataset[Block]) -> Tensor:
    """A tensor of these blocks, with exact totals."""
    return scan(like.engine, blocks.cache(), like.shape, ScanOptions()).tensor


def _filled_steps(tensor: Tensor, time: int) -> np.ndarray:
    def mark(found: np.ndarray, block: Block) -> None:
        if isinstance(block, SparseBlock):
            found[block.index[time]] = 1
        else:
            others = tuple(mode for mode in range(block.values.ndim) if mode != time)
            found[block.slices[time]] += block.present.any(axis=others)

    return np.flatnonzero(tensor.total((tensor.shape[time],), mark))
