"""Start a model from the first part of a table, whose later steps are then scored."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mach_spark import words
from mach_spark.decomposition.sample_size import guessed_ranks
from mach_spark.engine.machine import release_free_memory
from mach_spark.errors import EmptyInput, InputError
from mach_spark.ingest.guess import Guess
from mach_spark.ingest.scaling import fit_scaling
from mach_spark.models.base import Model
from mach_spark.monitor.entries import NewEntries, entries_by_step, last_steps
from mach_spark.monitor.history import history_of
from mach_spark.monitor.reading import ReadWindow
from mach_spark.monitor.scoring import per_modes
from mach_spark.monitor.training import learning_steps, train, with_detector
from mach_spark.monitor.update import make_room_for_factors
from mach_spark.monitor.watermark import Admission, admit_first
from mach_spark.options.checks import from_keywords
from mach_spark.options.detect import DetectOptions
from mach_spark.options.fit import FitOptions
from mach_spark.options.monitor import ScoreOptions
from mach_spark.options.table import METRIC
from mach_spark.readers.times.durations import as_steps
from mach_spark.tensor.geometry import is_dense
from mach_spark.tensor.layout import Layout


@dataclass(frozen=True)
class FirstModel:
    """The model of a table's warm-up, and the rest of the table as its next window."""

    model: Model
    admission: Admission
    steps: int  # of the warm-up
    per: tuple[str, ...]
    chosen: dict[str, Any]  # the options that were not given


def start_model(window: ReadWindow, keywords: Mapping[str, Any], guess: Guess) -> FirstModel:
    """Fit a model and a detector to the first part of a table."""
    fitting = from_keywords(FitOptions, keywords)
    per = _first_per(window.source.layout, from_keywords(ScoreOptions, keywords).per)
    admission = admit_first(window)
    whole = admission.new
    assert whole is not None
    shape = whole.layout.shape
    make_room_for_factors(whole.tensor.engine, shape, guessed_ranks(shape))
    size = whole.layout.time_axis.size
    steps = _warm_up_steps(whole, from_keywords(DetectOptions, keywords).warm_up)
    warm_up = whole.between(0, steps)
    standardize = _standardized(window, whole.tensor.entries, warm_up)
    model = _fit(warm_up, standardize, fitting)
    release_free_memory()

    doubts = guess.doubts(whole.tensor.entries, window.loaded.duplicates)
    notes = (*guess.notes, *doubts, *admission.notes)
    if steps == size:
        counted = words.plural(size, "step")
        notes += (f"all {counted} went to the warm-up; the next window will be scored",)
    rest = whole.between(steps, size) if steps < size else None

    guessed = guess.as_read(window.source.layout)
    settled = {**guessed, "standardize": standardize, "ranks": model.ranks, "warm_up": steps}
    if fitting.max_error:
        del settled["ranks"]
    chosen = {
        name: value
        for name, value in settled.items()
        if keywords.get(name) in (None, "auto") and value is not None
    }
    return FirstModel(model, replace(admission, new=rest, notes=notes), steps, per, chosen)


def _warm_up_steps(table: NewEntries, asked: int | str | None) -> int:
    """Return how many of the table's steps to learn from, counted from its first that has data."""
    clock = table.layout.time_axis
    used = np.flatnonzero(entries_by_step(table.tensor, table.layout.time_mode))
    if asked is not None:
        return min(clock.size, int(used[0]) + as_steps(asked, clock, "`--warm-up`"))
    count = learning_steps(len(used), clock)
    return int(used[count]) if count < len(used) else clock.size


def _fit(first: NewEntries, standardize: tuple[str, ...] | None, options: FitOptions) -> Model:
    time = first.layout.time_mode
    source = replace(first.as_source("the warm-up"), standardize=standardize)
    model = train(first.tensor.engine, source, replace(options, detector=False))

    latest = last_steps(first.tensor, time)
    latest[time] = latest[time][:0]
    history = replace(history_of(model), latest=tuple(latest))
    # The fit's advice is for `decompose`, and soon outdated by the later steps.
    model = replace(model, fit=replace(model.fit, notes=()), history=history)
    return with_detector(model, first.tensor, np.arange(first.layout.time_axis.size))


def _standardized(window: ReadWindow, entries: int, warm_up: NewEntries) -> tuple[str, ...] | None:
    """Return the modes to standardize by, unless that would leave nothing but zeros to fit."""
    layout = window.source.layout
    named = window.source.standardize or layout.table.get("standardize")
    names = tuple(named) if named else _usual_scaling(layout, entries)
    modes = tuple(sorted(map(layout.mode, names)))
    if not 0 < len(modes) < len(layout.axes):
        return names or None
    scaling = fit_scaling(warm_up.tensor, modes)
    if np.any(scaling.varies):
        return names
    if layout.is_of_prometheus and not named:  # as with `up`, of a healthy fleet
        if not np.any(scaling.mean):
            raise EmptyInput(
                "every series is 0 throughout the warm-up; add one, as in `--query up`"
            )
        return None
    steps = words.plural(warm_up.layout.time_axis.size, "step")
    raise InputError(f"no series varies in the first {steps}; give a longer `--warm-up`")


def _usual_scaling(layout: Layout, entries: int) -> tuple[str, ...]:
    """An input with modes of its own is standardized by series, unless it looks like counts.

    So are Prometheus' series. If hosts share few of them, a scale for each name takes less memory.
    """
    by_series = tuple(axis.name for axis in layout.series_axes)
    full = is_dense(entries, math.prod(layout.shape))
    if layout.is_of_prometheus:
        return by_series if full else (METRIC,)
    return by_series if full and "modes" not in layout.table else ()


def _first_per(layout: Layout, per: tuple[str, ...] | None) -> tuple[str, ...]:
    """As for `score`, but rows that are counted by one label get a score for each of its values."""
    if per is None and len(layout.axes) == 2 and layout.table.get("count"):
        per = layout.names
    return tuple(layout.names[mode] for mode in per_modes(layout, per))
