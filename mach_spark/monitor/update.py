"""Fold a window of new data into a model, without the old data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mach_spark import words
from mach_spark.decomposition.sample_size import choose_p
from mach_spark.decomposition.solvers import SOLVERS
from mach_spark.decomposition.window import make_window
from mach_spark.engine.base import Engine
from mach_spark.engine.progress import log, step
from mach_spark.errors import InputError
from mach_spark.ingest.load import LoadedTensor
from mach_spark.ingest.open import open_like
from mach_spark.ingest.source import TensorSource
from mach_spark.models.align import read_raw
from mach_spark.models.base import MODEL, Model, write_model
from mach_spark.models.growth import Growth
from mach_spark.models.store import read_model
from mach_spark.monitor import detector
from mach_spark.monitor.watermark import Watermark, advanced, history_of, is_partial, widened
from mach_spark.options.checks import from_keywords
from mach_spark.options.fit import UpdateOptions
from mach_spark.runtime import Runtime
from mach_spark.storage.location import Location
from mach_spark.storage.output import check_output, exclusive, published
from mach_spark.tensor.sampling import HashSampler


@dataclass(frozen=True)
class UpdateResult:
    """The model as it is now. With no `entries`, it is the one from before."""

    model: Model
    entries: int  # that were folded in
    late: int  # entries that were left out
    steps: int  # that got entries
    sampled: int
    new_labels: dict[str, list[str]]  # for each mode but time that has any, the first few
    notes: tuple[str, ...]


def update_saved(
    runtime: Runtime, saved: Location, data: Any, keywords: Mapping[str, Any]
) -> UpdateResult:
    if not published(saved).exists():
        raise InputError(f"the model {saved} does not exist; make it with decompose")
    with exclusive(saved):
        model = read_model(saved)
        check_output(saved, overwrite=True, marker=MODEL.marker)
        result = update_model(runtime, model, data, keywords)
        if result.entries:
            write_model(result.model, saved, overwrite=True)
    return result


def update_model(
    runtime: Runtime, model: Model, data: Any, keywords: Mapping[str, Any]
) -> UpdateResult:
    """`keywords` are options of the update and of the table."""
    options = from_keywords(UpdateOptions, keywords)
    with open_like(runtime, data, model.layout, keywords) as source:
        result = _fold(runtime.engine, model, source, options)
    if result.late:
        total = result.late + result.entries
        late = f"{result.late:,} of {total:,} entries are late or repeated, and were left out"
        log.warning("%s: %s", source.place, late)
    return result


def _fold(
    engine: Engine, model: Model, source: TensorSource, options: UpdateOptions
) -> UpdateResult:
    time = model.layout.time_mode
    growth = Growth.of(engine, model.layout, source.layout)
    raw, loaded = read_raw(engine, source, model.layout, "all")
    before = widened(history_of(model), growth)
    watermark = Watermark.of(before, growth.window, time)
    arrivals = watermark.arrivals(raw)
    late, notes = raw.entries - arrivals.entries, source.notes
    if loaded.skipped:
        notes += (f"{words.plural(loaded.skipped, 'malformed row')} skipped",)
    if not arrivals.entries:
        return UpdateResult(model, 0, late, 0, 0, {}, notes)

    used = np.flatnonzero(arrivals.last[time] >= 0)
    new = (raw.where(watermark.admits) if late else raw).take(time, used)
    scaling = growth.scaling(model, new)
    positions = [own[used] if mode == time else own for mode, own in enumerate(growth.window)]
    p = choose_p(engine, options.p or "auto", new.shape, model.ranks, arrivals.entries, True)
    sampler = HashSampler(p, options.seed) if p < 1 and model.fit.missing == "zero" else None
    window = make_window(new, scaling, positions, time, sampler)
    history = advanced(before, arrivals, growth.window, time, options.forget)
    new_labels = growth.new_labels()
    held = not new_labels and is_partial(model, before, growth, arrivals)
    if held:
        notes += ("the window has only a part of its steps, so the patterns stay as they were",)
    with step("updating"):
        fitted = SOLVERS[model.kind].update(model, growth, window, history.weights, held)
    fitted = replace(fitted, layout=replace(growth.layout, scaling=scaling), history=history)
    fitted = replace(
        fitted, baseline=detector.update(fitted, growth, window, before, options.forget)
    )
    sampled = (window.sample or window.tensor).entries
    fitted = _recorded(fitted, loaded, sampled)
    return UpdateResult(fitted, arrivals.entries, late, len(used), sampled, new_labels, notes)


def _recorded(model: Model, loaded: LoadedTensor, sampled: int) -> Model:
    fit = model.fit
    record = replace(
        fit,
        sampled=fit.sampled + sampled,
        estimated=True,
        interval=None,
        absent=fit.absent + loaded.absent,
        duplicates=fit.duplicates + loaded.duplicates,
        skipped=fit.skipped + loaded.skipped,
        updates=fit.updates + 1,
    )
    return replace(model, fit=record)
