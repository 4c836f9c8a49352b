"""Score every row of some data against a model, and gather the incidents."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Dataset, Engine
from mach_spark.engine.progress import log, step
from mach_spark.errors import InputError
from mach_spark.ingest.open import open_like
from mach_spark.models.align import align, read_raw
from mach_spark.models.base import Model
from mach_spark.models.baseline import CountMemory
from mach_spark.monitor import detector
from mach_spark.monitor.detector.findings import ScoreRows
from mach_spark.monitor.detector.passes import Findings, all_rows
from mach_spark.monitor.detector.sample import counts_rows
from mach_spark.monitor.detector.window import Placement, Roles, steps_after, with_new_partners
from mach_spark.monitor.incidents import grouped
from mach_spark.monitor.pooling import detail, pooled
from mach_spark.monitor.results import MOST_INCIDENTS, Scores
from mach_spark.monitor.score_labels import COLUMNS, ScoreLabels
from mach_spark.monitor.score_store import SCORES, write_scores
from mach_spark.monitor.silence import Gaps, silences
from mach_spark.options.checks import from_keywords
from mach_spark.options.monitor import ScoreOptions
from mach_spark.runtime import Runtime
from mach_spark.storage.location import Location
from mach_spark.storage.output import publishing
from mach_spark.storage.parts import write_parts
from mach_spark.storage.stored_format import Header
from mach_spark.tensor.layout import Layout

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_TRACED = 10
_BYTES_PER_ROW = 200
_BYTES_PER_INCIDENT = 2000


@dataclass(frozen=True)
class _Scored:
    """A summary, and its rows, which are still in the engine."""

    summary: Scores
    rows: Dataset[ScoreRows]
    labels: ScoreLabels

    @property
    def to_table(self) -> functools.partial[pa.Table]:
        return functools.partial(self.labels.table, threshold=self.summary.threshold)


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
        source = stack.enter_context(opening)
        raw, loaded = read_raw(runtime.engine, source, model.layout, "memory")
        notes = loaded.notes_with_skipped
        return score_tensor(model, raw, source.layout, options, partial, remark, notes)


def score_tensor(
    model: Model,
    raw: Tensor,
    layout: Layout,
    options: ScoreOptions,
    output: Location | None,
    remark: Header | None = None,
    notes: Sequence[str] = (),
) -> Scores:
    """Score a tensor of this layout, in the data's own units. `output` is written in place."""
    scored = _score(model, raw, layout, options, notes)
    summary = scored.summary
    if output is not None:
        filled = scored.rows.filter(lambda own: len(own.score) > 0)
        write_parts(filled, scored.to_table, scored.labels.schema(), output)
        write_scores(output, summary, remark)
        return summary
    raw.engine.budget.check_memory(
        _BYTES_PER_ROW * summary.rows,
        f"a table of {summary.rows:,} scores",
        "give an output to write them to",
    )
    rows = ScoreRows.joined(scored.rows.collect(), "n")
    return replace(
        summary, table=scored.to_table(rows.take("n", np.lexsort((rows.host, rows.step))))
    )


def score_to_frame(
    runtime: Runtime, model: Model, data: Any, keywords: Mapping[str, Any]
) -> DataFrame:
    """The rows of scores, which stay on Spark's executors."""
    from pyspark.sql.pandas.types import from_arrow_schema

    from mach_spark.engine.spark.frames import to_frame

    options = checked_options(model, keywords)
    with open_like(runtime, data, model.layout, keywords) as source:
        raw, loaded = read_raw(runtime.engine, source, model.layout, "memory")
        scored = _score(model, raw, source.layout, options, loaded.notes_with_skipped)
        for heading, line in scored.summary.overview():
            log.info("%s: %s", heading, line)
        for note in scored.summary.notes:
            log.warning("%s", note)
        fields = from_arrow_schema(scored.labels.schema(), prefer_timestamp_ntz=True)
        frame = to_frame(scored.rows, scored.to_table, fields).persist()
        frame.count()  # The engine frees its blocks when the job ends, so the rows are made now.
    return frame


def checked_options(model: Model, keywords: Mapping[str, Any]) -> ScoreOptions:
    """The options of scoring, refused now if they don't suit the model."""
    options = from_keywords(ScoreOptions, keywords)
    per_modes(model.layout, options.per)
    detector.steps_to_normal(options, model.layout.time_axis)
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


def no_scores(model: Model, options: ScoreOptions, unknown: dict[str, list[str]]) -> Scores:
    """The summary of data that has only unknown labels."""
    layout, per = model.layout, per_modes(model.layout, options.per)
    time = layout.time_axis.name if layout.time_mode in per else None
    names, threshold = tuple(layout.names[mode] for mode in per), detector.threshold_of(options)
    return Scores(names, time, threshold, 0, 0, 0, (), (), unknown)


def _score(
    model: Model, raw: Tensor, layout: Layout, options: ScoreOptions, notes: Sequence[str]
) -> _Scored:
    engine, notes, per = raw.engine, list(notes), per_modes(model.layout, options.per)
    baseline, known = detector.state_of(engine, model), replace(model.layout, scaling=None)
    roles = Roles.of(known)
    sparse = (
        isinstance(baseline.memory, CountMemory)
        if baseline
        else detector.holds_sparse_counts(model)
    )
    if sparse:
        # Each mode has other partners, so scores per destination need a state of their own.
        if roles.host not in per and (others := [mode for mode in per if mode != roles.time]):
            baseline, roles = None, replace(roles, host=others[0])
        known = with_new_partners(known, layout, roles)
        roles = replace(roles, shape=known.shape)

    aligned = align(raw, layout, known, free=roles.time)
    clock = replace(aligned.axes[roles.time], name=known.time_axis.name)
    first = detector.first_index(aligned.tensor, roles.time) if clock.labels is None else 0
    steps = steps_after(known.time_axis, clock)
    placement = Placement(roles, aligned.positions, first, counts_rows(known))
    placement = placement.with_positions(roles.time, steps)
    if baseline is None:
        notes.append("the model has no usual values for these scores, so they come from this data")
        baseline = detector.learn_from(model, aligned.tensor, placement)
    if not known.has_time:
        notes.append(f"took the last mode, {clock.name}, as time")
    if aligned.left_out:
        unscored = f"{aligned.left_out:,} entries at labels that the model has not seen"
        notes.append(f"{unscored} have no score; a model that has learnt this window knows them")

    labels, threshold = (
        ScoreLabels(known.axes, roles, per, clock, steps),
        detector.threshold_of(options),
    )
    with step("scoring"):
        found = detector.score(
            model, baseline, aligned.tensor, placement, options, detail(roles, per)
        )
        rows = pooled(engine, all_rows(found), roles, per, threshold)
        count, alerts = sum(
            rows.map(lambda own: _tally(own, threshold)).collect(), np.zeros(2, int)
        ).tolist()
    summary = replace(
        no_scores(model, options, aligned.unknown), rows=count, alerts=alerts, notes=tuple(notes)
    )
    return _Scored(_described(engine, summary, found, labels), rows, labels)


def _tally(rows: ScoreRows, threshold: float) -> np.ndarray:
    return np.array([len(rows.score), np.count_nonzero(rows.score.astype(float) > threshold)])


def _described(engine: Engine, summary: Scores, found: Findings, labels: ScoreLabels) -> Scores:
    """The summary with the incidents, and with who is silent or too new."""
    [runs], memory = found.runs, found.baseline.memory
    engine.budget.check_memory(
        _BYTES_PER_INCIDENT * len(runs.host), f"{len(runs.host):,} incidents", "raise `--threshold`"
    )
    groups = grouped(runs, labels.roles.hosts)
    incidents = [labels.incident(runs, group) for group in groups]
    for number, group in enumerate(groups[:_TRACED]):
        trace = labels.trace(runs, group, found.excerpts)
        incidents[number] = replace(incidents[number], trace=trace)
    judged = np.zeros(len(found.young), bool)
    if not isinstance(memory, CountMemory):
        judged = (~found.young & (memory.wait <= 0)).any(axis=1)
    return replace(
        summary,
        incident_count=len(incidents),
        incidents=tuple(incidents[:MOST_INCIDENTS]),
        lesser_incidents=tuple(incidents[MOST_INCIDENTS:]),
        silent=labels.silences(silences(found.baseline.presence, int(labels.steps[-1]))),
        returned=labels.silences(Gaps.joined(found.gaps, "n")),
        too_new=labels.too_new(found.young, judged),
    )
