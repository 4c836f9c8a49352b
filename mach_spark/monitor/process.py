"""Take one window through the detector, the model and the journal.

`detect`, `stream` and `interval` all come here. A window is known by its content, so any of them
may give it again, after a crash or by mistake.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mach_spark import words
from mach_spark.engine.machine import release_free_memory
from mach_spark.engine.progress import log
from mach_spark.errors import InputError
from mach_spark.ingest.guess import Guess, guess_options, unread_columns
from mach_spark.ingest.open import open_tensor, options_like
from mach_spark.ingest.source import TensorSource
from mach_spark.models.base import Model
from mach_spark.models.growth import Growth
from mach_spark.monitor.checksums import Checksums
from mach_spark.monitor.clocks import gap_note
from mach_spark.monitor.committing import ScoredWindow, commit_window
from mach_spark.monitor.coverage import coverage_warnings
from mach_spark.monitor.entries import NewEntries, entries_by_step
from mach_spark.monitor.journal import Settings, WindowRecord
from mach_spark.monitor.mutes import with_marks
from mach_spark.monitor.outcome import (
    WindowOutcome,
    all_late,
    all_stray,
    no_samples,
    only_incidents,
    repeated,
)
from mach_spark.monitor.places import Places
from mach_spark.monitor.reading import read_window
from mach_spark.monitor.results import Scores
from mach_spark.monitor.retention import Retention
from mach_spark.monitor.scoring import Scored, checked_options, no_scores, per_modes, score_window
from mach_spark.monitor.standstill import with_standstill
from mach_spark.monitor.state import StoredState, open_state
from mach_spark.monitor.suspects import severe_steps
from mach_spark.monitor.transaction import Transaction, mark_incidents
from mach_spark.monitor.update import check_update, fold
from mach_spark.monitor.warm_up import FirstModel, start_model
from mach_spark.monitor.watermark import Admission, admit
from mach_spark.options.checks import from_keywords
from mach_spark.options.monitor import RetentionOptions, ScoreOptions
from mach_spark.options.table import TableOptions, duration_text
from mach_spark.readers.base import Lapses, NoNewRows
from mach_spark.readers.registry import input_arguments
from mach_spark.readers.times.durations import parse_bucket
from mach_spark.runtime import Runtime
from mach_spark.storage.output import exclusive
from mach_spark.storage.stored_format import Header
from mach_spark.tensor.layout import Axis

DrawReport = Callable[[StoredState], None]
BeforeCommit = Callable[[StoredState], None]


@dataclass(frozen=True)
class StreamBatch:
    """What a stream knows of a window."""

    number: int
    remark: Header  # to be stored with its scores


def process_window(
    runtime: Runtime,
    places: Places,
    data: Any,
    keywords: Mapping[str, Any],
    *,
    overwrite: bool = False,
    stream: StreamBatch | None = None,
    draw: DrawReport | None = None,
    before_commit: BeforeCommit | None = None,
) -> WindowOutcome:
    """Score what is new in a window and fold it in, as one transaction. The first starts a model.

    `keywords` are the options of the table, of the fit, of scoring, of updates and of retention.
    `before_commit` gets the state that a window with news is about to replace.
    """
    with exclusive(places.model):
        state = open_state(places, overwrite, stream.number if stream else None)
        with Transaction(places, state.transaction) as transaction:
            try:
                outcome, state = _transact(
                    runtime, transaction, state, data, keywords, stream, before_commit
                )
            except NoNewRows as nothing:
                outcome, state = _without_rows(runtime, transaction, state, nothing, before_commit)
        notes = (*outcome.update.notes, *state.notes)
        if outcome.ignored:
            state = state.with_warnings(outcome.warnings, notes)
        if draw is not None:
            notes += draw_report(draw, state)
    update = replace(outcome.update, notes=notes)
    return replace(outcome, update=update, open_incidents=state.open_incidents)


def show_state(state: StoredState, draw: DrawReport) -> tuple[str, ...]:
    """Bring `detect`'s table of incidents and its report up to date with a state's marks."""
    if state.model is None or state.places.is_stream:
        return ()
    if state.digest is not None:
        mark_incidents(state.digest.summary.incident_table, state.places.incidents)
    return draw_report(draw, state)


def draw_report(draw: DrawReport, state: StoredState) -> tuple[str, ...]:
    """Draw the report, or return a note on why that failed. What is committed stands either way."""
    release_free_memory()
    try:
        draw(state)
    except Exception as error:
        log.debug("drawing the report failed", exc_info=True)
        cause = str(error) or type(error).__name__
        return (f"{state.places.report} could not be drawn, and does not show this run: {cause}",)
    return ()


def _transact(
    runtime: Runtime,
    transaction: Transaction,
    state: StoredState,
    data: Any,
    keywords: Mapping[str, Any],
    stream: StreamBatch | None,
    before_commit: BeforeCommit | None,
) -> tuple[WindowOutcome, StoredState]:
    """Read a window, and commit it if it has any new row. Also return the state afterwards."""
    model = state.model
    if model is None:
        guess = guess_options(runtime, data, keywords)
        table = from_keywords(TableOptions, {**keywords, **guess.options})
    else:
        guess = Guess()
        keywords = _later_keywords(state, model, keywords)
        table = options_like(model.layout, keywords)
    unread = unread_columns(runtime, data, table)
    known = model.layout if model else None

    with open_tensor(runtime, data, table, known, is_window=True) as opened:
        source = _with_labelled_steps(opened, model)
        retention = Retention.of(from_keywords(RetentionOptions, keywords), source.layout)
        window = read_window(runtime.engine, source, model)
        if window.tensor is None:
            return all_stray(state, window.notes), state
        checksums = Checksums.of(window)
        if (earlier := state.find(checksums.fingerprint)) is not None:
            return repeated(state, earlier, window.tensor.entries), state

        first = None
        if model is None:
            first = start_model(window, keywords, guess)
            model = first.model
            admission = first.admission
            keywords = {**keywords, "per": first.per}
        else:
            admission = admit(model, window, scored=True)
            if not admission.changed:
                return all_late(state, source, admission, checksums), state
            admission = _checked(state, model, admission, unread)

        number = max(state.journal.next_number, stream.number if stream else 0)
        options = from_keywords(ScoreOptions, keywords)
        scored = _score(runtime, model, admission, options, source.lapses)
        update = fold(model, admission, keywords, scored.observed)
        release_free_memory()
        record = _record_of(number, checksums, admission.new, scored.summary, first)
        record = replace(record, source=input_arguments(runtime, data, source.layout.detected))
        warnings = coverage_warnings(state, record, admission, checksums)
        scores = replace(scored.summary, warnings=warnings + scored.summary.warnings)
        scores = with_standstill(runtime.engine, scores, update.model, options, source.lapses)
        severe = severe_steps(scored.observed)
        scores = with_marks(scores, severe, state.digest, state.mutes, update.model)
        settings = _settings_after(state.journal.settings, scores, options, unread)
        scored_window = ScoredWindow(
            record, settings, replace(scored, summary=scores), checksums, severe
        )
        scored_window.stage(transaction, stream.remark if stream else None)

    release_free_memory()
    model, cutoff = retention.apply(runtime.engine, update.model, admission.new)
    if before_commit is not None:
        before_commit(state)
    state = commit_window(transaction, state, scored_window, model, cutoff)
    outcome = WindowOutcome(replace(update, model=model), scores.warnings, number, scores)
    if first is not None:
        outcome = replace(outcome, chosen=first.chosen, warm_up=first.steps)
    elif admission.new is None:
        outcome = replace(outcome, number=None, scores=None)
    return outcome, state


def _without_rows(
    runtime: Runtime,
    transaction: Transaction,
    state: StoredState,
    nothing: NoNewRows,
    before_commit: BeforeCommit | None,
) -> tuple[WindowOutcome, StoredState]:
    """Deal with a server that has no new samples. Only an incident makes that a window."""
    model = state.model
    assert model is not None
    settings = state.journal.settings
    options = ScoreOptions(settings.per, settings.threshold, settings.normal_after)
    scores = replace(no_scores(model, options), notes=nothing.notes)
    scores = with_standstill(runtime.engine, scores, model, options, nothing.lapses)
    if not scores.incident_count:
        return no_samples(state, scores), state
    scores = with_marks(scores, {}, state.digest, state.mutes, model)
    record = WindowRecord(state.journal.next_number, "", None, None)
    window = ScoredWindow(record, settings, Scored(scores), None, {})
    window.stage(transaction, None)
    if before_commit is not None:
        before_commit(state)
    state = commit_window(transaction, state, window, model, None)
    return only_incidents(state, record.number, scores), state


def _later_keywords(
    state: StoredState, model: Model, keywords: Mapping[str, Any]
) -> Mapping[str, Any]:
    """Check the options of a later window. `detect` keeps the earlier ones that are not given."""
    check_update(model, keywords)
    clock = model.layout.time_axis
    bucket = keywords.get("time_bucket")
    if bucket and clock.grid not in (None, parse_bucket(duration_text(bucket, ""), clock.zone)):
        raise InputError("new data has the steps that the model has; leave out `--time-bucket`")
    settings = state.journal.settings
    if settings.per is not None and not state.places.is_stream:
        asked = from_keywords(ScoreOptions, keywords)
        if asked.per and per_modes(model.layout, asked.per) != per_modes(
            model.layout, settings.per
        ):
            per = ",".join(settings.per)
            raise InputError(f"the earlier scores are per {per}; leave out `--per`")
        keywords = {
            **keywords,
            "per": settings.per,
            "threshold": settings.threshold if asked.threshold is None else asked.threshold,
            "normal_after": asked.normal_after or settings.normal_after,
        }
    checked_options(model, keywords)
    return keywords


def _with_labelled_steps(source: TensorSource, model: Model | None) -> TensorSource:
    """Turn steps that are mere indices into labels, so that a part of them can be scored."""
    layout = source.layout
    if not layout.has_steps:
        raise InputError(f"{source.place} has no mode of times or steps; name it in `--modes`")
    clock = layout.time_axis
    if clock.labels is not None or (model and model.layout.time_axis.labels is None):
        return source
    axes = tuple(Axis.of(axis.name, axis.at()) if axis is clock else axis for axis in layout.axes)
    return replace(source, layout=replace(layout, axes=axes))


def _checked(
    state: StoredState, model: Model, admission: Admission, unread: list[str]
) -> Admission:
    """Refuse new entries that have scores already, and note a gap before them and new columns."""
    notes = admission.notes
    if (new := admission.new) is not None:
        state.check_unscored(new.layout.time_axis)
        if state.journal.unlearnt is None or state.checkpointed:  # Else the gap has its scores.
            notes += gap_note(model, new.layout.time_axis)
    left_out = state.journal.settings.left_out
    if left_out is not None and (added := [name for name in unread if name not in left_out]):
        names = words.some(added)
        notes += (f"new columns are not watched: {names}; name all to watch in --metrics",)
    return replace(admission, notes=notes)


def _score(
    runtime: Runtime,
    model: Model,
    admission: Admission,
    options: ScoreOptions,
    lapses: Lapses | None,
) -> Scored:
    if (new := admission.new) is None:
        return Scored(replace(no_scores(model, options), notes=admission.notes))
    growth = Growth.of(runtime.engine, model.layout, new.layout)
    return score_window(model, growth, new, options, admission.notes, lapses)


def _record_of(
    number: int,
    checksums: Checksums,
    new: NewEntries | None,
    scores: Scores,
    first: FirstModel | None,
) -> WindowRecord:
    """Describe a window by its new entries. The times of a `first` one include its warm-up."""
    times = first.model.layout.time_axis.text(np.array([0, -1])) if first else []
    counts = np.zeros(0, np.int64)
    if new is not None:
        counts = entries_by_step(new.tensor, new.layout.time_mode)
        filled = np.flatnonzero(counts)
        times += new.layout.time_axis.text(np.r_[filled[:1], filled[-1:]])
    return WindowRecord(
        number,
        checksums.fingerprint,
        start=times[0] if times else None,
        end=times[-1] if times else None,
        entries=int(counts.sum()),
        steps=int(np.count_nonzero(counts)),
        rows=scores.rows,
        alerts=scores.alerts,
    )


def _settings_after(
    earlier: Settings, scores: Scores, options: ScoreOptions, unread: list[str]
) -> Settings:
    left_out = tuple(unread) if earlier.left_out is None else earlier.left_out
    return Settings(scores.per, scores.threshold, options.normal_after, left_out)
