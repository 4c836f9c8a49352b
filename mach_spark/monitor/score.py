"""Score every row of some data against a model, and gather the incidents."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from mach_spark import words
from mach_spark.engine.base import Dataset
from mach_spark.engine.progress import step
from mach_spark.engine.routes import FLOAT, Routes
from mach_spark.engine.tensor import Tensor
from mach_spark.errors import InputError, OverBudget
from mach_spark.io.access import PathLike, Runtime
from mach_spark.io.inputs import opened, options_like
from mach_spark.io.location import Location
from mach_spark.io.output import publishing
from mach_spark.io.parts import write_parts
from mach_spark.io.reading import Reading
from mach_spark.monitor.baseline import BYTES_PER_CELL, learn, spread_steps
from mach_spark.monitor.incidents import combine, find_alerts
from mach_spark.monitor.naming import COLUMNS, Naming
from mach_spark.monitor.residuals import REACH, Patterns, series_shape
from mach_spark.monitor.scorer import Scored, Scorer, Totals
from mach_spark.monitor.scores import SCORES, Scores, header_of
from mach_spark.monitor.silence import silences
from mach_spark.monitor.traces import traces
from mach_spark.options import RunOptions, names, refuse_unknown, take
from mach_spark.runtime import running
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.layout import Layout
from mach_spark.tensor.merge import even_cuts
from mach_spark.tucker.align import Aligned, align, read_raw
from mach_spark.tucker.model import Baseline, Model
from mach_spark.tucker.store import as_model

_TILE_CELLS = 1 << 21


@dataclass(frozen=True)
class ScoreOptions:
    per: tuple[str, ...] | None = None
    threshold: float | None = None

    def __post_init__(self) -> None:
        if self.per is not None:
            object.__setattr__(self, "per", names(self.per, "--per"))
        if self.threshold is not None:
            try:
                level = float(self.threshold)
            except (TypeError, ValueError):
                level = math.nan
            if not 0 <= level < math.inf:
                raise InputError(f"--threshold is a number from 0 up, not {self.threshold!r}")
            object.__setattr__(self, "threshold", level)


def score(
    model: Model | PathLike, data: Any, *, output: PathLike | None = None, **options: Any
) -> Scores:
    """Score new or training data. The rows go to `output`, or else to the result's `table`.

    `per` names the modes that a score is taken for (default: time and the first other mode that
    is not `metric`). `threshold` replaces the one that the model learnt.
    """
    scoring, run = take(ScoreOptions, options), take(RunOptions, options)
    with running(run, data, model, output) as runtime:
        location = None if output is None else runtime.locate(output)
        return score_in(
            runtime,
            as_model(model, runtime),
            data,
            scoring,
            options,
            location,
            overwrite=run.overwrite,
        )


def score_in(
    runtime: Runtime,
    model: Model,
    data: Any,
    options: ScoreOptions,
    keywords: dict[str, Any],
    output: Location | None,
    remark: dict[str, Any] | None = None,
    *,
    overwrite: bool,
) -> Scores:
    """`keywords` are table options. `remark` is stored with the summary."""
    table, per = options_like(model.layout, keywords), per_modes(model.layout, options.per)
    refuse_unknown(keywords)
    _require_room(runtime.routes, model)
    with ExitStack() as stack:
        partial = output and stack.enter_context(
            publishing(output, overwrite=overwrite, marker=SCORES.marker)
        )
        reading = stack.enter_context(opened(runtime, data, table, remembered=True))
        found = _score(runtime.routes, model, reading, per, options.threshold, partial)
        if partial is not None:
            SCORES.write(partial, header_of(found) | (remark or {}), {})
    return found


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


def _score(
    routes: Routes,
    model: Model,
    reading: Reading,
    per: tuple[int, ...],
    threshold: float | None,
    output: Location | None,
) -> Scores:
    layout, time = model.layout, model.layout.time_mode
    raw, intake = read_raw(routes, reading, layout, "memory")
    aligned, notes = align(raw, reading.layout, layout, free=time), list(reading.notes)
    first = _first_step(aligned, time)
    baseline = model.baseline or _own_baseline(model, aligned, first, notes)
    groups = _groups(layout, per)
    threshold = _threshold(baseline, groups, threshold)
    axes = tuple(mode - (mode > time) for mode in groups)
    clock = replace(aligned.axes[time], name=layout.names[time])
    series = tuple(axis for mode, axis in enumerate(layout.axes) if mode != time)
    naming = Naming(
        series, clock if time in per else None, axes, tuple(layout.names[m] for m in per)
    )

    cuts, tiles = _tiles(aligned.tensor, time, first, math.prod(series_shape(model)))
    scorer = Scorer(Patterns.of(model), baseline, aligned.positions, cuts, axes, threshold)
    with step("scoring"), routes.engine.broadcast(scorer) as shared:
        both = tiles.map(lambda tile: shared().score(*tile)).cache()
        totals = _summed(both.map(lambda pair: pair[1]))
        scored = both.map(lambda pair: pair[0])
        if time not in per:
            scored = routes.engine.distribute([scorer.overall(totals)])
        find = functools.partial(find_alerts, threshold=threshold, joinable=time in per)
        alerts = combine(scored.map(find).collect())
        incidents = [naming.incident(run) for run in alerts.runs]
        for number, trace in enumerate(traces(tiles, shared, alerts.runs, naming, layout)):
            incidents[number] = replace(incidents[number], trace=trace)
        table = _deliver(routes, scored, naming, threshold, alerts.rows, output)

    if aligned.left_out:
        unscored = f"{aligned.left_out:,} entries at labels that the model has not seen"
        notes.append(f"{unscored} have no score; update adds them")
    if intake.skipped:
        notes.append(f"{words.plural(intake.skipped, 'malformed row')} skipped")
    return Scores(
        per=naming.per,
        time=clock.name if time in per else None,
        threshold=threshold,
        rows=alerts.rows,
        alerts=alerts.alerts,
        incident_count=len(incidents) + alerts.others,
        incidents=tuple(incidents),
        silent=silences(totals.attendances, model, clock),
        unknown=aligned.unknown,
        notes=tuple(notes),
        table=table,
    )


def no_scores(model: Model, options: ScoreOptions, unknown: dict[str, list[str]]) -> Scores:
    """The summary of data that has only unknown labels."""
    assert model.baseline is not None
    layout, per = model.layout, per_modes(model.layout, options.per)
    time = layout.names[layout.time_mode] if layout.time_mode in per else None
    threshold = _threshold(model.baseline, _groups(layout, per), options.threshold)
    return Scores(tuple(layout.names[m] for m in per), time, threshold, 0, 0, 0, (), (), unknown)


def _groups(layout: Layout, per: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(sorted(mode for mode in per if mode != layout.time_mode))


def _threshold(baseline: Baseline, groups: tuple[int, ...], given: float | None) -> float:
    return baseline.thresholds[groups] if given is None else given


def _require_room(routes: Routes, model: Model) -> None:
    series, time = math.prod(series_shape(model)), model.layout.time_mode
    rank = min(model.ranks[time], math.prod(model.ranks) // model.ranks[time])
    nbytes = series * (BYTES_PER_CELL * (2 * REACH + 1) + FLOAT * rank)
    if nbytes > routes.budget.task:
        raise OverBudget(
            f"scoring {series:,} series needs about {words.size(nbytes)} in each task, which has "
            f"{words.size(routes.budget.task)}; raise --memory or the executors' memory"
        )


def _first_step(aligned: Aligned, time: int) -> int:
    """Index columns may start far from 0, and the steps before them are no part of the data."""
    if aligned.axes[time].labels is not None:
        return 0
    length = aligned.tensor.shape[time]
    firsts = aligned.tensor.blocks.map(lambda b: b.entries().index[time].min(initial=length))
    return int(min(firsts.collect()))


def _own_baseline(model: Model, aligned: Aligned, first: int, notes: list[str]) -> Baseline:
    notes.append("the model has no usual residuals, so they and the threshold come from this data")
    time, tensor = model.layout.time_mode, aligned.tensor
    steps = first + spread_steps(tensor.shape[time] - first, math.prod(series_shape(model)))
    cells = len(steps) * math.prod(series_shape(model))
    tensor.routes.require(
        cells * BYTES_PER_CELL, "learning the usual residuals", "use fewer series"
    )
    baseline = learn(
        model, tensor.take(time, steps).blocks.collect(), len(steps), aligned.positions
    )
    if baseline is None:
        raise InputError("the data has too few time steps with entries to learn a threshold from")
    return baseline


def _tiles(
    tensor: Tensor, time: int, first: int, series: int
) -> tuple[np.ndarray, Dataset[tuple[int, list[Block]]]]:
    """Stretches of time with all their series, and REACH steps of their neighbours'."""
    length, budget = tensor.shape[time], tensor.routes.budget
    cells = min(_TILE_CELLS, budget.task // BYTES_PER_CELL)
    steps = max(1, min(1 << 16, cells // series - 2 * REACH))
    cuts = first + even_cuts(length - first, (length - first) / steps)
    fine = np.unique(np.r_[0, np.r_[cuts, cuts - REACH, cuts + REACH].clip(first, length)])

    def pieces(block: Block) -> Iterator[tuple[int, Block]]:
        for number, part in block.split(time, fine):
            start = fine[number]
            low, high = np.searchsorted(cuts, [start - REACH, start + REACH], side="right") - 1
            if start >= first:
                yield from ((n, part) for n in range(max(0, low), min(high + 1, len(cuts) - 1)))

    partitions = max(budget.slots, math.ceil(tensor.entries / tensor.routes.tile_entries()))
    return cuts, tensor.blocks.flat_map(pieces).group_by_key(min(partitions, len(cuts) - 1))


def _summed(totals: Dataset[Totals]) -> Totals:
    def task(own: Iterable[Totals]) -> Totals | None:
        rest = iter(own)
        first = next(rest, None)
        return first and functools.reduce(Totals.plus, rest, first)

    return functools.reduce(Totals.plus, filter(None, totals.per_task(task)))


def _deliver(
    routes: Routes,
    scored: Dataset[Scored],
    naming: Naming,
    threshold: float,
    count: int,
    output: Location | None,
) -> pa.Table | None:
    rows: Callable[[Scored], pa.Table] = functools.partial(naming.rows, threshold=threshold)
    schema = naming.schema()
    if output is not None:
        write_parts(scored, rows, schema, output)
        return None
    routes.require(200 * count, f"a table of {count:,} scores", "give an output to write them to")
    parts = sorted(scored.collect(), key=lambda own: own.start)
    return pa.concat_tables([rows(part).cast(schema) for part in parts])
