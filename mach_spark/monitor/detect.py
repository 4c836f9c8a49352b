"""Score each window of a table from the ones before it, in a directory that holds all the state.

A run publishes a batch of scores and then the model, each whole or not at all. A batch names the
model that it was scored against. While that is still the saved model, the batch's run did not
finish, and the next run takes its place. So a run that is killed can simply be made again.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mach_spark import words
from mach_spark.errors import InputError
from mach_spark.ingest.guess import Guess, unread_columns
from mach_spark.ingest.open import open_like, open_tensor, options_like
from mach_spark.ingest.source import TensorSource
from mach_spark.models.base import MODEL, Model, write_model
from mach_spark.models.store import read_model
from mach_spark.monitor.batches import publish_batch, score_and_fold
from mach_spark.monitor.delivery import Delivery, receive, receive_first
from mach_spark.monitor.results import Scores
from mach_spark.monitor.score_store import BATCH, SCORES, batch_in, batches_in, read_scores
from mach_spark.monitor.scoring import checked_options, per_modes
from mach_spark.monitor.update import UpdateResult, check_update, fold
from mach_spark.monitor.warm_up import warm_up, warm_up_steps
from mach_spark.options.checks import from_keywords
from mach_spark.options.detect import DetectOptions
from mach_spark.options.fit import FitOptions
from mach_spark.options.monitor import ScoreOptions
from mach_spark.options.table import TableOptions
from mach_spark.runtime import Runtime
from mach_spark.storage.location import Location
from mach_spark.storage.names import is_hidden
from mach_spark.storage.output import check_output, is_published
from mach_spark.storage.stored_format import Header
from mach_spark.tensor.geometry import is_dense
from mach_spark.tensor.layout import Axis, Layout

_REMARK = "detect"


@dataclass(frozen=True)
class Outputs:
    model: Location
    scores: Location
    incidents: Location
    report: Location

    @classmethod
    def inside(cls, directory: Location) -> Outputs:
        return cls(*map(directory.child, ("model", "scores", "incidents.parquet", "report.html")))

    def has_model(self) -> bool:
        return is_published(self.model)

    def check(self, *, overwrite: bool) -> None:
        """Refuse, before any work, to replace what `detect` did not write."""
        check_output(self.model, overwrite=True, marker=MODEL.marker)
        for file in self.incidents, self.report:
            check_output(file, overwrite=overwrite or self.has_model())
        check_output(self.scores.child(".probe"), overwrite=True)
        batches = batches_in(self.scores)
        entries = self.scores.children() if self.scores.is_dir() else []
        files = [own for own in entries if not is_hidden(own.name) and not own.is_dir()]
        if files or SCORES.holds(self.scores) or (batches and _remark(batches[-1]) is None):
            raise InputError(
                f"{self.scores} holds other files than detect's; name a new `--output`"
            )
        if len(batches) > 1 and not (overwrite or self.has_model()):
            raise InputError(
                f"{self.scores} holds scores, but their model is gone; restore it, or use "
                "`--overwrite` to delete them and start afresh"
            )


@dataclass(frozen=True)
class WindowOutcome:
    """There are no scores for a window that has nothing to score and matches no earlier one."""

    update: UpdateResult
    batch: Location | None
    scores: Scores | None
    chosen: dict[str, Any] = field(default_factory=dict)  # the options that were not given
    warm_up: int = 0  # steps


def start(
    runtime: Runtime, data: Any, outputs: Outputs, keywords: Mapping[str, Any], guess: Guess
) -> WindowOutcome:
    """Warm up on the first part of a table, and score the rest. An earlier run is replaced."""
    table = from_keywords(TableOptions, {**keywords, **guess.options})
    fitting, asked = from_keywords(FitOptions, keywords), from_keywords(DetectOptions, keywords)
    with open_tensor(runtime, data, table) as opened:
        source = _with_labelled_steps(opened)
        per = _first_per(source.layout, keywords)
        delivery = receive_first(runtime.engine, replace(source, standardize=None))
        whole = delivery.new
        assert whole is not None
        steps, size = warm_up_steps(whole, asked.warm_up), whole.layout.time_axis.size
        standardize = _standardized(source, whole.tensor.entries)
        model = warm_up(whole.between(0, steps), standardize, fitting)
        chosen = {**guess.options, "standardize": standardize, "ranks": model.ranks}
        chosen["warm_up"] = steps

        doubts = guess.doubts(whole.tensor.entries, delivery.loaded.duplicates)
        notes = (*guess.notes, *doubts, *delivery.notes)
        if steps == size:
            counted = words.plural(size, "step")
            notes += (f"all {counted} went to the warm-up; the next window will be scored",)
        rest = whole.between(steps, size) if steps < size else None
        delivery, remark = replace(delivery, new=rest, notes=notes), _remark_for(source, None)
        remark["left_out"] = unread_columns(runtime, data, table)
        settled = {**keywords, "per": per}
        outcome = _score_and_fold(model, delivery, settled, batch_in(outputs.scores, 0), remark)
    write_model(outcome.update.model, outputs.model, overwrite=True)
    for earlier in batches_in(outputs.scores)[1:]:
        earlier.remove()
    unasked = {name for name in chosen if keywords.get(name) in (None, "auto")}
    unasked -= {"ranks"} if fitting.max_error else set()
    chosen = {name: own for name, own in chosen.items() if name in unasked and own is not None}
    return replace(outcome, chosen=chosen, warm_up=steps)


def carry_on(
    runtime: Runtime, data: Any, outputs: Outputs, keywords: Mapping[str, Any]
) -> WindowOutcome:
    """Score what is new in the next window, and fold it in."""
    model, batches = read_model(outputs.model), batches_in(outputs.scores)
    check_update(model, keywords)
    keywords = {**keywords, **_scored_like(batches, model.layout, keywords)}
    checked_options(model, keywords)
    number = int(batches[-1].name.removeprefix(BATCH)) + 1 if batches else 0
    if batches and (_remark(batches[-1]) or {}).get("model") == _mark_of(model):
        number -= 1
    with open_like(runtime, data, model.layout, keywords) as opened:
        source = _with_labelled_steps(opened)
        delivery = receive(runtime.engine, model, source, scored=True)
        unread = unread_columns(runtime, data, options_like(model.layout, keywords))
        left_out = (_remark(batches[-1]) or {}).get("left_out", []) if batches else unread
        delivery = replace(delivery, notes=delivery.notes + _new_columns_note(unread, left_out))
        remark = _remark_for(source, model) | {"left_out": left_out}
        if delivery.new is None:
            batch = None if delivery.changed else _same_window(batches, remark)
            scores = None if batch is None else read_scores(batch)
            outcome = WindowOutcome(fold(model, delivery, keywords), batch, scores)
        else:
            batch = batch_in(outputs.scores, number)
            outcome = _score_and_fold(model, delivery, keywords, batch, remark)
    if outcome.update.changed:
        write_model(outcome.update.model, outputs.model, overwrite=True)
    return outcome


def _score_and_fold(
    model: Model, delivery: Delivery, keywords: Mapping[str, Any], batch: Location, remark: Header
) -> WindowOutcome:
    update, scored = score_and_fold(model, delivery, keywords)
    remark = remark | {"normal_after": from_keywords(ScoreOptions, keywords).normal_after}
    scores = publish_batch(scored, batch, {_REMARK: remark})
    return WindowOutcome(update, batch, scores)


def _new_columns_note(unread: list[str], left_out: list[str]) -> tuple[str, ...]:
    """`left_out` are the columns that the first window had and did without."""
    if not (new := [name for name in unread if name not in left_out]):
        return ()
    return (f"new columns are not watched: {words.some(new)}; name all to watch in --metrics",)


def _with_labelled_steps(source: TensorSource) -> TensorSource:
    """Steps that are mere indices become labels, so that a part of them can be scored."""
    layout = source.layout
    if not layout.has_steps:
        raise InputError(f"{source.place} has no mode of times or steps; name it in `--modes`")
    if (clock := layout.time_axis).labels is not None:
        return source
    axes = tuple(Axis.of(own.name, own.at()) if own is clock else own for own in layout.axes)
    return replace(source, layout=replace(layout, axes=axes))


def _standardized(source: TensorSource, entries: int) -> tuple[str, ...] | None:
    """An input with modes of its own is standardized by series, unless it looks like counts."""
    layout = source.layout
    if named := source.standardize or layout.table.get("standardize"):
        return tuple(named)
    if "modes" in layout.table or not is_dense(entries, math.prod(layout.shape)):
        return None
    return tuple(axis.name for axis in layout.series_axes)


def _first_per(layout: Layout, keywords: Mapping[str, Any]) -> tuple[str, ...]:
    """As for `score`, but rows that are counted by one label get a score for each of its values."""
    per = from_keywords(ScoreOptions, keywords).per
    if per is None and len(layout.axes) == 2 and layout.table.get("count"):
        per = layout.names
    return tuple(layout.names[mode] for mode in per_modes(layout, per))


def _scored_like(
    batches: list[Location], layout: Layout, keywords: Mapping[str, Any]
) -> dict[str, Any]:
    """The last batch's `per`, which all must share, and its other options unless given anew."""
    if not batches:
        return {}
    asked, last = from_keywords(ScoreOptions, keywords), read_scores(batches[-1])
    if asked.per is not None and per_modes(layout, asked.per) != per_modes(layout, last.per):
        raise InputError(f"the earlier scores are per {','.join(last.per)}; leave out `--per`")
    threshold = last.threshold if asked.threshold is None else asked.threshold
    normal_after = asked.normal_after or (_remark(batches[-1]) or {}).get("normal_after")
    return {"per": last.per, "threshold": threshold, "normal_after": normal_after}


def _mark_of(model: Model) -> list[float]:
    """What tells a model from the one that any window makes of it."""
    return [model.fit.updates, model.fit.entries, model.fit.norm]


def _remark_for(source: TensorSource, model: Model | None) -> Header:
    window = source.layout.time_axis.text(np.array([0, -1]))
    return {"window": window, "cells": source.cells, "model": model and _mark_of(model)}


def _remark(batch: Location) -> Header | None:
    return SCORES.read(batch)[0].get(_REMARK)


def _same_window(batches: list[Location], remark: Header) -> Location | None:
    for batch in reversed(batches):
        own = _remark(batch) or {}
        if all(own.get(key) == remark[key] for key in ("window", "cells")):
            return batch
    return None
