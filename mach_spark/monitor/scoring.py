"""Score every row of some data against a model, and gather the incidents."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import pyarrow as pa

from mach_spark import words
from mach_spark.engine.base import Dataset, Engine
from mach_spark.engine.progress import step
from mach_spark.errors import InputError
from mach_spark.ingest.open import open_like
from mach_spark.ingest.source import TensorSource
from mach_spark.models.align import align, read_raw
from mach_spark.models.base import Model
from mach_spark.monitor import detector
from mach_spark.monitor.detector.passes import check_scoring_memory
from mach_spark.monitor.detector.tiles import TileScores
from mach_spark.monitor.incidents import combine, find_alerts
from mach_spark.monitor.results import SCORES, Scores, dump_scores
from mach_spark.monitor.score_labels import COLUMNS, ScoreLabels
from mach_spark.monitor.silence import silences
from mach_spark.options.checks import from_keywords
from mach_spark.options.monitor import ScoreOptions
from mach_spark.runtime import Runtime
from mach_spark.storage.location import Location
from mach_spark.storage.output import publishing
from mach_spark.storage.parts import write_parts
from mach_spark.storage.stored_format import Header
from mach_spark.tensor.layout import Layout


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
    options = from_keywords(ScoreOptions, keywords)
    per, opening = (
        per_modes(model.layout, options.per),
        open_like(runtime, data, model.layout, keywords),
    )
    check_scoring_memory(runtime.engine, model)
    with ExitStack() as stack:
        partial = output and stack.enter_context(
            publishing(output, overwrite=overwrite, marker=SCORES.marker)
        )
        source = stack.enter_context(opening)
        found = _score(runtime.engine, model, source, per, options.threshold, partial)
        if partial is not None:
            SCORES.write(partial, dump_scores(found) | (remark or {}), {})
    return found


def _score(
    engine: Engine,
    model: Model,
    source: TensorSource,
    per: tuple[int, ...],
    threshold: float | None,
    output: Location | None,
) -> Scores:
    layout, time = model.layout, model.layout.time_mode
    raw, loaded = read_raw(engine, source, layout, "memory")
    aligned = align(raw, source.layout, layout, free=time)
    axes = tuple(mode - (mode > time) for mode in detector.group_modes(layout, per))
    clock = replace(aligned.axes[time], name=layout.names[time])
    series = tuple(axis for mode, axis in enumerate(layout.axes) if mode != time)
    names = tuple(layout.names[mode] for mode in per)
    labeller = ScoreLabels(series, clock if time in per else None, axes, names)
    with step("scoring"), detector.score(model, aligned, per, threshold) as found:
        find = functools.partial(find_alerts, threshold=found.threshold, joinable=time in per)
        alerts = combine(found.scores.map(find).collect())
        incidents = [labeller.incident(run) for run in alerts.runs]
        for number, trace in enumerate(found.trace(alerts.runs, labeller)):
            incidents[number] = replace(incidents[number], trace=trace)
        table = _deliver(engine, found.scores, labeller, found.threshold, alerts.rows, output)
    notes = [*source.notes, *found.notes]
    if aligned.left_out:
        unscored = f"{aligned.left_out:,} entries at labels that the model has not seen"
        notes.append(f"{unscored} have no score; update adds them")
    if loaded.skipped:
        notes.append(f"{words.plural(loaded.skipped, 'malformed row')} skipped")
    return Scores(
        per=names,
        time=clock.name if time in per else None,
        threshold=found.threshold,
        rows=alerts.rows,
        alerts=alerts.alerts,
        incident_count=len(incidents) + alerts.others,
        incidents=tuple(incidents),
        silent=silences(found.last_seen, model, clock),
        unknown=aligned.unknown,
        notes=tuple(notes),
        table=table,
    )


def per_modes(layout: Layout, per: tuple[str, ...] | None) -> tuple[int, ...]:
    if per is None:
        others = [
            m for m, name in enumerate(layout.names) if m != layout.time_mode and name != "metric"
        ]
        return (*others[: len(layout.axes) > 2], layout.time_mode)
    modes = tuple(dict.fromkeys(layout.mode(name) for name in per))
    if clash := set(COLUMNS) & {layout.names[mode] for mode in modes}:
        raise InputError(f"the mode {min(clash)!r} has the name of a column of scores; rename it")
    return modes


def no_scores(model: Model, options: ScoreOptions, unknown: dict[str, list[str]]) -> Scores:
    """The summary of data that has only unknown labels."""
    assert model.baseline is not None
    layout, per = model.layout, per_modes(model.layout, options.per)
    time = layout.names[layout.time_mode] if layout.time_mode in per else None
    learnt = model.baseline.thresholds[detector.group_modes(layout, per)]
    threshold = learnt if options.threshold is None else options.threshold
    return Scores(tuple(layout.names[m] for m in per), time, threshold, 0, 0, 0, (), (), unknown)


def _deliver(
    engine: Engine,
    scored: Dataset[TileScores],
    labeller: ScoreLabels,
    threshold: float,
    count: int,
    output: Location | None,
) -> pa.Table | None:
    rows: Callable[[TileScores], pa.Table] = functools.partial(labeller.rows, threshold=threshold)
    schema = labeller.schema()
    if output is not None:
        write_parts(scored, rows, schema, output)
        return None
    engine.budget.check_memory(
        200 * count, f"a table of {count:,} scores", "give an output to write them to"
    )
    parts = sorted(scored.collect(), key=lambda own: own.start)
    return pa.concat_tables([rows(part).cast(schema) for part in parts])
