"""Fold a window of new data into a model, without the old data."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mach_spark import words
from mach_spark.engine.progress import log, step
from mach_spark.engine.routes import FLOAT, Routes
from mach_spark.engine.survey import Wanted, scan
from mach_spark.engine.tensor import Tensor
from mach_spark.errors import InputError
from mach_spark.io.access import PathLike, Runtime
from mach_spark.io.inputs import opened, options_like
from mach_spark.io.intake import Intake
from mach_spark.io.location import Location
from mach_spark.io.output import check_output, exclusive, published
from mach_spark.io.reading import Reading
from mach_spark.monitor.baseline import BYTES_PER_CELL, learn, spread_steps
from mach_spark.monitor.fold import Window, filled, fold_in, padded, projected
from mach_spark.monitor.growth import Growth
from mach_spark.monitor.history import Gate, advanced, history_of, is_partial, widened
from mach_spark.monitor.residuals import series_shape
from mach_spark.options import RunOptions, SampleOptions, refuse_unknown, share, take
from mach_spark.runtime import running
from mach_spark.tensor.coin import Coin
from mach_spark.tensor.layout import Scaling
from mach_spark.tensor.products import projection_width
from mach_spark.tucker.align import read_raw
from mach_spark.tucker.form import Tucker, accuracy_of, canonical, contracted, energy, expanded
from mach_spark.tucker.masked import residual_energy
from mach_spark.tucker.model import Baseline, History, Model
from mach_spark.tucker.plan import choose_p
from mach_spark.tucker.ranks import Ranks, require_room, working_ranks
from mach_spark.tucker.store import MODEL, read_model, write_model


@dataclass(frozen=True)
class UpdateOptions(SampleOptions):
    forget: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "forget", share(self.forget, "--forget"))


@dataclass(frozen=True)
class Update:
    """The model as it is now. With no `entries`, it is the one from before."""

    model: Model
    entries: int  # that were folded in
    late: int  # entries that were left out
    steps: int  # that got entries
    sampled: int
    new_labels: dict[str, list[str]]  # for each mode but time that has any, the first few
    notes: tuple[str, ...]


def update(model: Model | PathLike, data: Any, **options: Any) -> Update:
    """Fold new data into a model. A saved model is replaced; a `Model` object stays as it is.

    `forget` (default 1) multiplies the weight of all earlier steps. `p` and `seed` draw the sample
    that a large window's fit starts on. Entries that the model may hold already are left out.
    """
    folding, run = take(UpdateOptions, options), take(RunOptions, options)
    with running(run, data, model) as runtime:
        if isinstance(model, Model):
            return _updated(runtime, model, data, folding, options)
        return update_in(runtime, runtime.locate(model), data, folding, options)


def update_in(
    runtime: Runtime, saved: Location, data: Any, options: UpdateOptions, keywords: dict[str, Any]
) -> Update:
    """`keywords` are table options."""
    if not published(saved).exists():
        raise InputError(f"the model {saved} does not exist; make it with decompose")
    with exclusive(saved):
        model = read_model(saved)
        check_output(saved, overwrite=True, marker=MODEL.marker)
        result = _updated(runtime, model, data, options, keywords)
        if result.entries:
            write_model(result.model, saved, overwrite=True)
    return result


def _updated(
    runtime: Runtime, model: Model, data: Any, options: UpdateOptions, keywords: dict[str, Any]
) -> Update:
    table = options_like(model.layout, keywords)
    refuse_unknown(keywords)
    with opened(runtime, data, table, remembered=True) as reading:
        result = _fold(runtime.routes, model, reading, options)
    if result.late:
        total = result.late + result.entries
        late = f"{result.late:,} of {total:,} entries are late or repeated, and were left out"
        log.warning("%s: %s", reading.place, late)
    return result


def _fold(routes: Routes, model: Model, reading: Reading, options: UpdateOptions) -> Update:
    time = model.layout.time_mode
    growth = Growth.of(routes, model.layout, reading.layout)
    ranks = _ranks(routes, model, growth)
    raw, intake = read_raw(routes, reading, model.layout, "all")
    before = widened(history_of(model), growth)
    gate = Gate.of(before, growth.window, time)
    arrivals = gate.arrivals(raw)
    late, notes = raw.entries - arrivals.entries, reading.notes
    if intake.skipped:
        notes += (f"{words.plural(intake.skipped, 'malformed row')} skipped",)
    if not arrivals.entries:
        return Update(model, 0, late, 0, 0, {}, notes)

    used = np.flatnonzero(arrivals.last[time] >= 0)
    new = (raw.where(gate.admits) if late else raw).take(time, used)
    scaling = growth.scaling(model, new)
    positions = [own[used] if mode == time else own for mode, own in enumerate(growth.window)]
    p = choose_p(routes, options.p or "auto", new.shape, ranks.working, arrivals.entries, True)
    coin = Coin(p, options.seed) if p < 1 and model.fit.missing == "zero" else None
    window = _window(new, scaling, positions, time, coin)
    history = advanced(before, arrivals, growth.window, time, options.forget)
    new_labels = growth.new_labels()
    held = not new_labels and is_partial(model, before, growth, arrivals)
    if held:
        notes += ("the window has only a part of its steps, so the patterns stay as they were",)
    with step("updating"):
        fitted = _fitted(model, growth, window, history, ranks, held=held)
    fitted = replace(fitted, layout=replace(growth.layout, scaling=scaling))
    if model.baseline is not None:
        earlier = growth.baseline(model.baseline)
        fitted = replace(
            fitted, baseline=_relearnt(fitted, earlier, window, before, options.forget)
        )
    sampled = (window.sample or window.tensor).entries
    fitted = _recorded(fitted, intake, sampled)
    return Update(fitted, arrivals.entries, late, len(used), sampled, new_labels, notes)


def _ranks(routes: Routes, model: Model, growth: Growth) -> Ranks:
    pairs = zip(model.ranks, model.matrices, strict=True)
    shape = growth.layout.shape
    ranks = working_ranks(["all" if matrix is None else rank for rank, matrix in pairs], shape)
    require_room(routes, shape, ranks)
    return ranks


def _window(
    new: Tensor, scaling: Scaling | None, positions: list[np.ndarray], time: int, coin: Coin | None
) -> Window:
    """The new entries in the model's units, with exact totals, and near the driver if small."""
    blocks = new.blocks if scaling is None else new.blocks.map(scaling.at(positions).apply)
    found = scan(new.routes, blocks.cache(), new.shape, Wanted(coin))
    if not math.isfinite(found.tensor.norm):
        raise InputError("the new values are too large for the model's scale")
    sample = found.sample if found.sample and found.sample.entries else None
    sample = sample and sample.near("the sample", is_sample=True)
    return Window(found.tensor.near("the window"), sample, positions, time)


def _fitted(
    model: Model, growth: Growth, window: Window, history: History, ranks: Ranks, *, held: bool
) -> Model:
    """`held` keeps the patterns. Projections of a step's parts add up, while fits to them don't."""
    fit, tensor, working = model.fit, window.tensor, ranks.working
    lengths = [*growth.layout.shape]
    lengths[window.time] = tensor.shape[window.time] + working[window.time]
    largest = max(length * projection_width(working, m) for m, length in enumerate(lengths))
    tensor.routes.require(3 * FLOAT * largest, "the update", "give a shorter window")

    # In units of the whole norm, no square overflows.
    norm = math.hypot(fit.norm, tensor.norm)
    sample = window.sample and window.sample.scaled(1 / norm)
    window = replace(window, tensor=tensor.scaled(1 / norm), sample=sample)
    old = contracted(model.core / norm, model.matrices)

    def fold(known: Tucker, rest: Window) -> Tucker:
        if held:
            return projected(known, rest, known, working)
        return fold_in(known, rest, history.weights, working)

    if fit.missing == "ignore":
        missed = (max(1 - fit.accuracy, 1e-6) * fit.norm / norm) ** 2
        new = fold(*filled(old, growth, window, missed / fit.entries))
        accuracy = 1 - math.sqrt(missed + residual_energy(window.tensor, window.view(new)))
    else:
        new = fold(padded(old, growth), window)
        accuracy = accuracy_of(energy(new.core), 1.0)
    new = canonical(Tucker(new.core * norm, new.factors), ranks.uncompressed)
    core, matrices = expanded(new, ranks.uncompressed)
    record = replace(fit, norm=norm, accuracy=accuracy, entries=fit.entries + tensor.entries)
    return replace(model, core=core, matrices=matrices, fit=record, history=history)


def _relearnt(
    model: Model, earlier: Baseline, window: Window, before: History, forget: float
) -> Baseline | None:
    """From the steps that the window is the first to have, since it has others only in part."""
    tensor, time, series = window.tensor, window.time, math.prod(series_shape(model))
    first = np.flatnonzero(np.isnan(before.weights[window.positions[time]]))
    if not len(first):
        return earlier
    steps = first[spread_steps(len(first), series)]
    steps = steps[: max(1, tensor.routes.budget.driver // 2 // BYTES_PER_CELL // series)]
    faded = replace(
        earlier, steps=math.ceil(earlier.steps * forget), counts=earlier.counts * forget
    )
    slices = tensor.take(time, steps).blocks.collect()
    return learn(model, slices, len(steps), window.positions, faded)


def _recorded(model: Model, intake: Intake, sampled: int) -> Model:
    fit = model.fit
    record = replace(
        fit,
        sampled=fit.sampled + sampled,
        estimated=True,
        interval=None,
        absent=fit.absent + intake.absent,
        duplicates=fit.duplicates + intake.duplicates,
        skipped=fit.skipped + intake.skipped,
        updates=fit.updates + 1,
    )
    return replace(model, fit=record)
