"""Score every row of some data against a model, and gather the incidents."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from mach_spark import words
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Dataset, Engine
from mach_spark.engine.progress import log, step
from mach_spark.errors import InputError
from mach_spark.ingest.open import open_like
from mach_spark.ingest.source import TensorSource
from mach_spark.models.align import MOST_UNKNOWN, read_raw
from mach_spark.models.base import Model
from mach_spark.models.growth import Growth
from mach_spark.monitor.clocks import find_fast_clocks
from mach_spark.monitor.detector.findings import SILENCE, Gaps, ScoreRows, rows_of
from mach_spark.monitor.detector.window import Roles, ValueList, steps_after
from mach_spark.monitor.entries import NewEntries, last_steps
from mach_spark.monitor.incidents import described
from mach_spark.monitor.observing import Observed, observe, steps_to_normal, threshold_of
from mach_spark.monitor.pooling import detail, pooled
from mach_spark.monitor.results import MOST_LISTED, Scores
from mach_spark.monitor.score_labels import COLUMNS, ScoreLabels
from mach_spark.monitor.score_store import SCORES, write_scores
from mach_spark.monitor.training import holds_sparse_counts
from mach_spark.options.checks import from_keywords
from mach_spark.options.monitor import ScoreOptions
from mach_spark.readers.base import Lapses
from mach_spark.runtime import Runtime
from mach_spark.storage.location import Location
from mach_spark.storage.output import publishing
from mach_spark.storage.parts import write_parts
from mach_spark.storage.stored_format import Header
from mach_spark.tensor.blocks import SparseBlock
from mach_spark.tensor.layout import Layout

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_BYTES_PER_ROW = 200
_ROW_GROUP = 1 << 17  # rows that are turned into a table at once


@dataclass(frozen=True)
class Scored:
    """A summary, and its rows, which are still in the engine. A window may have had no rows."""

    summary: Scores
    rows: Dataset[ScoreRows] | None = None
    labels: ScoreLabels | None = None
    observed: Observed | None = None  # if the model's own detector has made the scores

    @property
    def to_table(self) -> functools.partial[pa.Table]:
        """A function from some rows to their table."""
        assert self.labels is not None
        return functools.partial(self.labels.table, threshold=self.summary.threshold)

    def write(self, output: Location, remark: Header | None) -> None:
        """Write the rows and the summary, with the keys of `remark`, into a directory."""
        if self.rows is not None and self.labels is not None:
            to_table = functools.partial(self.labels.coded_table, threshold=self.summary.threshold)
            groups = self.rows.flat_map(_row_groups)
            write_parts(groups, to_table, self.labels.schema(), output, varied=["score"])
        write_scores(output, self.summary, remark)

    def collected(self, engine: Engine) -> Scores:
        """Return the summary with the rows as its table."""
        assert self.rows is not None
        engine.budget.check_memory(
            _BYTES_PER_ROW * self.summary.rows,
            f"a table of {self.summary.rows:,} scores",
            "give an output to write them to",
        )
        rows = ScoreRows.joined([ScoreRows.blank(rows_of(0)), *self.rows.collect()])
        table = self.to_table(rows.take(np.lexsort((rows.host, rows.step))))
        return replace(self.summary, table=table)


def _row_groups(rows: ScoreRows) -> Iterator[ScoreRows]:
    for start in range(0, len(rows.score), _ROW_GROUP):
        group = slice(start, start + _ROW_GROUP)
        yield ScoreRows(rows.step[group], rows.host[group], rows.score[group], rows.culprits[group])


def score_in(
    runtime: Runtime,
    model: Model,
    data: Any,
    keywords: Mapping[str, Any],
    output: Location | None,
    remark: Header | None = None,
    *,
    overwrite: bool,
) -> Scores:
    """`keywords` are options of scoring and of the table. `remark` is stored with the summary."""
    options = checked_options(model, keywords)
    opening = open_like(runtime, data, model.layout, keywords)
    with ExitStack() as stack:
        partial = output and stack.enter_context(
            publishing(output, overwrite=overwrite, marker=SCORES.marker)
        )
        scored = _score_source(runtime.engine, model, stack.enter_context(opening), options)
        if partial is None:
            return scored.collected(runtime.engine)
        scored.write(partial, remark)
        return scored.summary


def score_to_frame(
    runtime: Runtime, model: Model, data: Any, keywords: Mapping[str, Any]
) -> DataFrame:
    """The rows of scores, which stay on Spark's executors."""
    from pyspark.sql.pandas.types import from_arrow_schema

    from mach_spark.engine.spark.frames import to_frame

    options = checked_options(model, keywords)
    with open_like(runtime, data, model.layout, keywords) as source:
        scored = _score_source(runtime.engine, model, source, options)
        assert scored.rows is not None
        assert scored.labels is not None
        for heading, line in scored.summary.overview():
            log.info("%s: %s", heading, line)
        for note in scored.summary.warnings + scored.summary.notes:
            log.warning("%s", note)
        fields = from_arrow_schema(scored.labels.schema(), prefer_timestamp_ntz=True)
        frame = to_frame(scored.rows, scored.to_table, fields).persist()
        frame.count()  # The engine frees its blocks when the job ends, so the rows are made now.
    return frame


def checked_options(model: Model, keywords: Mapping[str, Any]) -> ScoreOptions:
    """The options of scoring, refused now if they don't suit the model."""
    options = from_keywords(ScoreOptions, keywords)
    per_modes(model.layout, options.per)
    steps_to_normal(options, model.layout.time_axis)
    return options


def per_modes(layout: Layout, per: tuple[str, ...] | None) -> tuple[int, ...]:
    if not layout.has_steps:
        raise InputError(
            f"the model has no time mode among {', '.join(layout.names)}, and scores judge each "
            "step by the earlier ones; use evaluate to see how well the model fits other data"
        )
    roles = Roles.of(layout)
    if per is not None:
        modes = tuple(dict.fromkeys(layout.mode(name) for name in per))
    elif roles.host is None or not roles.inner:
        modes = (roles.time,)
    else:
        modes = (roles.host, roles.time)
    if clash := set(COLUMNS) & {layout.names[mode] for mode in modes}:
        raise InputError(f"the mode {min(clash)!r} has the name of a column of scores; rename it")
    return modes


def no_scores(model: Model, options: ScoreOptions) -> Scores:
    """Return the summary of a window that has nothing to score."""
    layout = model.layout
    per = per_modes(layout, options.per)
    time = layout.time_axis.name if layout.time_mode in per else None
    names = tuple(layout.names[mode] for mode in per)
    return Scores(names, time, threshold_of(options), 0, 0, 0, (), (), {})


def score_window(
    model: Model,
    growth: Growth,
    entries: NewEntries,
    options: ScoreOptions,
    notes: Sequence[str],
    lapses: Lapses | None = None,
) -> Scored:
    """Score entries in the data's own units. `growth` places them in the model."""
    tensor = entries.tensor
    per = per_modes(model.layout, options.per)
    threshold = threshold_of(options)
    roles = Roles.of(growth.layout)
    # Each mode of sparse counts has other partners, so destinations need a detector of their own.
    others = [mode for mode in per if mode != roles.time]
    borrowed = bool(others) and roles.host not in per and holds_sparse_counts(model)
    if borrowed:
        model = replace(model, detector=None)
        roles = replace(roles, host=others[0])
    with step("scoring"):
        times = entries.layout.axes[roles.time]
        observed = observe(
            model, growth, entries, options, detail(roles, per), roles, times, lapses
        )
        all_rows = functools.reduce(lambda rows, more: rows.union(more), observed.findings.rows)
        all_rows = _without_revised(all_rows, entries, growth, observed.labels)
        rows = pooled(tensor.engine, all_rows, roles, per, threshold)
        tallies = rows.map(lambda part: _tally(part, threshold)).collect()
    count, alerts = sum(tallies, np.zeros(2, int)).tolist()

    labels = replace(observed.labels, per=per)
    summary = replace(
        no_scores(model, options),
        rows=count,
        alerts=alerts,
        as_of=labels.times(np.array([observed.window.now]))[0],
        notes=(*notes, *_notes(model, observed)),
    )
    summary = _with_lists(summary, observed, labels, _unknown_labels(growth, tensor))
    incidents, plots = described(observed, labels)
    summary = replace(summary, plots=plots).with_incidents(incidents)
    return Scored(summary, rows, labels, None if borrowed else observed)


def _without_revised(
    rows: Dataset[ScoreRows], entries: NewEntries, growth: Growth, labels: ScoreLabels
) -> Dataset[ScoreRows]:
    """Drop the rows of buckets that seemed full, were scored, and have had more rows since."""
    if not entries.replaced.count:
        return rows
    roles = labels.roles
    index = entries.replaced.index
    hosts = 0 if roles.host is None else growth.window[roles.host][index[roles.host]]
    revised = np.unique(labels.steps[index[roles.time]] * roles.hosts + hosts)

    def first_time(part: ScoreRows) -> ScoreRows:
        return part.take(np.flatnonzero(~np.isin(part.step * roles.hosts + part.host, revised)))

    return rows.map(first_time)


def _with_lists(
    summary: Scores, observed: Observed, labels: ScoreLabels, unknown: dict[int, np.ndarray]
) -> Scores:
    """Add who is silent, came back, is too new or was unknown, and warn of a list that is cut."""
    findings = observed.findings
    paged = observed.runs.host[observed.runs.track == SILENCE]
    returned = Gaps.joined([Gaps.blank(rows_of(0)), *findings.gaps])
    young = ValueList.joined([ValueList.blank(rows_of(0)), *findings.young])
    too_new, young_count = labels.too_new(young)
    lengths = {
        "hosts and series that are silent": (MOST_LISTED, len(findings.silent.host)),
        "hosts and series that came back": (MOST_LISTED, len(returned.host)),
        "hosts and series that are too new": (MOST_LISTED, young_count),
    }
    first_unknown = {}
    for mode, indices in unknown.items():
        axis = labels.axes[mode]
        first_unknown[axis.name] = axis.text(indices[:MOST_UNKNOWN])
        lengths[f"new labels of {axis.name}"] = MOST_UNKNOWN, len(indices)
    return replace(
        summary,
        unknown=first_unknown,
        silent=labels.silences(findings.silent, paged),
        returned=labels.silences(returned, paged),
        too_new=too_new,
        warnings=tuple(
            f"only {most:,} of the {count:,} {what} are listed"
            for what, (most, count) in lengths.items()
            if count > most
        ),
    )


def _score_source(
    engine: Engine, model: Model, source: TensorSource, options: ScoreOptions
) -> Scored:
    """Score data that may lie anywhere in time, since the model is not going to hold it."""
    raw, loaded = read_raw(engine, source, model.layout, "memory")
    known = model.layout
    time = known.time_mode
    axes = list(source.layout.axes)
    axes[time] = known.time_axis
    growth = Growth.of(engine, known, replace(source.layout, axes=tuple(axes), last_readings=None))
    growth.window[time] = steps_after(known.time_axis, source.layout.axes[time])
    lead, fast = find_fast_clocks(raw, source.layout, model)
    entries = NewEntries(raw, source.layout, SparseBlock.empty(raw.order), lead)
    return score_window(model, growth, entries, options, loaded.notes_with_skipped + fast)


def _tally(rows: ScoreRows, threshold: float) -> np.ndarray:
    return np.array([len(rows.score), np.count_nonzero(rows.score.astype(float) > threshold)])


def _unknown_labels(growth: Growth, tensor: Tensor) -> dict[int, np.ndarray]:
    """Return for each mode but time the indices that have entries and are new to the model."""
    if not growth.new_labels():
        return {}
    time = growth.layout.time_mode
    last = last_steps(tensor, time)
    unknown = {}
    for mode in range(tensor.order):
        new = np.intersect1d(growth.added(mode), growth.window[mode][last[mode] >= 0])
        if mode != time and len(new):
            unknown[mode] = new
    return unknown


def _notes(model: Model, observed: Observed) -> list[str]:
    notes = []
    if model.detector is None:
        notes.append("the model has no usual values for these scores, so they come from this data")
    if not model.layout.has_time:
        notes.append(f"took the last mode, {model.layout.time_axis.name}, as time")
    sentinels = ValueList.joined([ValueList.blank(rows_of(0)), *observed.findings.sentinels])
    for value in np.unique(sentinels.value).tolist():
        cells = sentinels.take(np.flatnonzero(sentinels.value == value))
        names = sorted(set(observed.labels.series_names(cells.host, cells.series)))
        notes.append(
            f"{value:.15g} was taken to mean no reading in {words.some(names, 3)}, and not scored; "
            f"--absent-values={value:.15g} keeps it out of the model too"
        )
    return notes
