"""Fold a window of new data into a model, without the old data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mach_spark.decomposition.sample_size import choose_p
from mach_spark.decomposition.solvers import check_updatable, updated_model
from mach_spark.decomposition.step_sample import sample_steps
from mach_spark.decomposition.window import Past, Window
from mach_spark.distributed.scan import ScanOptions, scan
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Engine
from mach_spark.engine.progress import step
from mach_spark.errors import InputError
from mach_spark.ingest.open import open_like
from mach_spark.models.base import MODEL, Model, write_model
from mach_spark.models.growth import Growth
from mach_spark.models.history import RankChange
from mach_spark.models.store import read_model
from mach_spark.monitor.detector.store import dump_detector
from mach_spark.monitor.entries import NewEntries, last_steps
from mach_spark.monitor.history import advanced, history_of, is_partial, widened
from mach_spark.monitor.observing import Observed, observe
from mach_spark.monitor.reading import read_window
from mach_spark.monitor.rescaling import rescale
from mach_spark.monitor.watermark import Admission, admit
from mach_spark.options.checks import from_keywords
from mach_spark.options.monitor import ScoreOptions
from mach_spark.options.update import UpdateOptions
from mach_spark.runtime import Runtime
from mach_spark.storage.location import Location
from mach_spark.storage.output import check_output, exclusive, is_published
from mach_spark.tensor.buckets import Cells, SeriesCells
from mach_spark.tensor.geometry import FLOAT, Shape, is_dense
from mach_spark.tensor.layout import Scaling
from mach_spark.tensor.norms import norm
from mach_spark.tensor.sampling import HashSampler

_FACTOR_COPIES = 8  # that an update has at once, the projections that it is made from included


@dataclass(frozen=True)
class UpdateResult:
    """The model as it is now, and what the window brought."""

    model: Model
    entries: int  # that were folded in
    late: int  # entries that were left out
    steps: int  # that got entries
    sampled: int
    new_labels: dict[str, list[str]]  # for each mode but time that has any, the first few
    notes: tuple[str, ...]
    rank_change: RankChange | None = None
    waiting: int = 0  # entries of a time bucket that is not full yet
    changed: bool = True  # False if the window had no new row, so that the model is as it was


def update_saved(
    runtime: Runtime, saved: Location, data: Any, keywords: Mapping[str, Any]
) -> UpdateResult:
    if not is_published(saved):
        raise InputError(f"the model {saved} does not exist; make it with decompose")
    with exclusive(saved):
        model = read_model(saved)
        check_output(saved, overwrite=True, marker=MODEL.marker)
        result = update_model(runtime, model, data, keywords)
        if result.changed:
            write_model(result.model, saved, overwrite=True)
    return result


def update_model(
    runtime: Runtime, model: Model, data: Any, keywords: Mapping[str, Any]
) -> UpdateResult:
    """`keywords` are options of the update, of scoring and of the table."""
    check_update(model, keywords)
    with open_like(runtime, data, model.layout, keywords, is_window=True) as source:
        window = read_window(runtime.engine, source, model)
        return fold(model, admit(model, window, scored=False), keywords)


def check_update(model: Model, keywords: Mapping[str, Any]) -> None:
    check_updatable(model)
    if from_keywords(UpdateOptions, keywords).max_rank and model.fit.max_error is None:
        raise InputError("`--max-rank` is for a model that was fitted with `--max-error`")


def make_room_for_factors(engine: Engine, shape: Shape, ranks: Shape) -> None:
    """Have the engine leave room for the work on a model of about this shape."""
    numbers = sum(length * rank for length, rank in zip(shape, ranks, strict=True))
    engine.make_room(_FACTOR_COPIES * FLOAT * numbers)


def fold(
    model: Model,
    admission: Admission,
    keywords: Mapping[str, Any],
    observed: Observed | None = None,
) -> UpdateResult:
    """Fold a window into a model. If the detector has `observed` it, it need not do so again."""
    result = UpdateResult(model, 0, 0, 0, 0, {}, ())
    if admission.new is not None:
        result = _fold_entries(model, admission.new, keywords, observed)
    if admission.changed:
        result = replace(result, model=admission.recorded_in(result.model))
    return replace(
        result,
        late=admission.late,
        notes=admission.notes + result.notes,
        waiting=admission.pending,
        changed=admission.changed,
    )


def _fold_entries(
    model: Model, new: NewEntries, keywords: Mapping[str, Any], observed: Observed | None
) -> UpdateResult:
    options, time = from_keywords(UpdateOptions, keywords), model.layout.time_mode
    model = replace(model, history=(known := history_of(model)))
    growth = Growth.of(new.tensor.engine, model.layout, new.layout)
    make_room_for_factors(new.tensor.engine, growth.layout.shape, model.ranks)
    before, last = widened(known, growth), last_steps(new.tensor, time, growth.window)
    used = np.flatnonzero(last[time] >= 0)
    scaling, past = _past(model, growth, new)
    window = _window(model, growth, new, used, scaling, past, options)
    history, new_labels = advanced(before, growth, last, options.forget), growth.new_labels()
    held = not new_labels and is_partial(model, before, growth, last)
    with step("updating"):
        fitted = updated_model(model, growth, window, history.weights, held)

    changes, sampled = history_of(fitted).rank_changes, (window.sample or window.tensor).entries
    record = replace(
        fitted.fit,
        sampled=model.fit.sampled + sampled,
        estimated=True,
        interval=None,
        held_out=None,
        updates=model.fit.updates + 1,
    )
    layout, history = (
        replace(growth.layout, scaling=scaling),
        replace(history, rank_changes=changes),
    )
    if observed is None and model.detector is not None:
        observed = observe(model, growth, new, from_keywords(ScoreOptions, keywords))
    detector = None if observed is None else dump_detector(observed.detector)
    fitted = replace(fitted, layout=layout, history=history, fit=record, detector=detector)
    change = changes[-1] if changes != known.rank_changes else None
    notes = tuple(_notes(fitted, held))
    return UpdateResult(
        fitted, window.tensor.entries, 0, len(used), sampled, new_labels, notes, change
    )


def _past(model: Model, growth: Growth, new: NewEntries) -> tuple[Scaling | None, Past]:
    """The scaling once the window is in, and the model's data in that scaling."""
    fit, seen = model.fit, history_of(model).seen
    entries = fit.entries - new.replaced.count
    if model.layout.scaling is None:
        share = min(1.0, norm(new.replaced.values) / fit.norm)
        return None, Past(entries, fit.norm * math.sqrt(1 - share**2), seen, None)
    replaced = Tensor.of(new.tensor.engine.driver(), new.replaced, new.tensor.shape)
    scaling, rescaling, kept = rescale(model, growth, new.tensor, replaced)
    return scaling, Past(entries, kept, seen, rescaling)


def _window(
    model: Model,
    growth: Growth,
    new: NewEntries,
    used: np.ndarray,
    scaling: Scaling | None,
    past: Past,
    options: UpdateOptions,
) -> Window:
    """The steps that are `used`, scaled, with exact totals, and on the driver if they are small."""
    time, engine = model.layout.time_mode, new.tensor.engine
    raw = new.tensor.take(time, used)
    positions = [own[used] if mode == time else own for mode, own in enumerate(growth.window)]
    p = choose_p(engine, options.p or "auto", raw.shape, model.ranks, raw.entries, True)
    full = is_dense(raw.entries, math.prod(raw.shape))
    sampled = p < 1 and model.fit.missing == "zero"
    by_steps = sampled and full and options.p in (None, "auto")
    sampler = HashSampler(p, options.seed) if sampled and not by_steps else None
    blocks = raw.blocks if scaling is None else raw.blocks.map(scaling.at(positions).apply)
    # Dense blocks are scaled again in each pass for less than a second copy of them costs.
    found = scan(engine, blocks if full else blocks.cache(), raw.shape, ScanOptions(sampler))
    if not math.isfinite(math.hypot(found.tensor.norm, past.norm)):
        raise InputError("the new values are too large for the model's scale")
    sample = found.sample
    steps = None
    if by_steps:
        sample, steps = sample_steps(found.tensor, time, p, model.ranks[time], options.seed)
    sample = sample if sample and sample.entries else None
    sample = sample and sample.collect_if_small("the sample", is_sample=True)

    replaces = None
    for cells in new.replaced.take(time, used):
        replaces = SeriesCells.of(Cells.closed(cells), raw.shape, time).holds
    tensor = found.tensor.collect_if_small("the window")
    return Window(tensor, sample, positions, time, past, replaces, options.max_rank, steps)


def _notes(model: Model, held: bool) -> list[str]:
    if held:
        return ["the window has only a part of its steps, so the patterns stay as they were"]
    if (bound := model.fit.max_error) is not None and (error := 1 - model.accuracy) > bound:
        short = f"the error is {error:.3g}, above --max-error {bound:g}"
        return [f"{short}; raise --max-rank, or decompose all the data again"]
    return []
