"""Judge the steps after a model's last, at which a server has no samples of any host.

The detector is shown some of them, and what it learns is thrown away. When samples come again it
finds the same silences, and so the incidents go on under their ids.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Engine
from mach_spark.models.base import Model
from mach_spark.models.growth import Growth
from mach_spark.monitor.detector import constants
from mach_spark.monitor.entries import NewEntries
from mach_spark.monitor.results import Scores
from mach_spark.monitor.scoring import score_window
from mach_spark.options.monitor import ScoreOptions
from mach_spark.readers.base import Lapses
from mach_spark.tensor.blocks import SparseBlock
from mach_spark.tensor.layout import TIME, Axis


def with_standstill(
    engine: Engine, scores: Scores, model: Model, options: ScoreOptions, lapses: Lapses | None
) -> Scores:
    """Return a window's summary with what follows from empty steps after it, if they are many."""
    if lapses is None:
        return scores
    clock = model.layout.time_axis
    empty = _after(clock, lapses.empty)
    if empty.size < constants.BRIEF:
        return scores
    start, end = empty.text(np.array([0, -1]))
    warning = f"nothing was watched from {start} to {end}, as the queries match no samples there"
    scores = replace(scores, warnings=(warning, *scores.warnings))
    scraped = _after(clock, lapses.scraped)
    if scraped.size < constants.BRIEF:
        return scores

    # The earlier step keeps the silence among the findings, however long it has lasted.
    steps = scraped.with_labels(np.unique(scraped.at(np.array([constants.BRIEF - 1, -1]))))
    later = _score_nothing(engine, model, options, steps, lapses)
    incidents = {found.id: found for found in (*scores.all_incidents, *later.all_incidents)}
    scores = replace(
        scores, silent=later.silent, as_of=later.as_of, plots=scores.plots | later.plots
    )
    return scores.with_incidents(incidents.values())


def _after(clock: Axis, times: np.ndarray) -> Axis:
    """Return the time buckets of some nanoseconds that lie after the last of a time mode."""
    assert clock.grid is not None
    buckets = np.unique(clock.grid.numbers(times))
    last = clock.grid.numbers(clock.at(slice(-1, None)).view(np.int64))
    return clock.with_labels(clock.grid.starts(buckets[buckets > last]).view(TIME))


def _score_nothing(
    engine: Engine, model: Model, options: ScoreOptions, steps: Axis, lapses: Lapses
) -> Scores:
    known = model.layout
    axes = tuple(steps if axis is known.time_axis else axis for axis in known.axes)
    layout = replace(known, axes=axes, scaling=None, last_readings=None)
    nothing = SparseBlock.empty(len(axes))
    entries = NewEntries(Tensor.of(engine, nothing, layout.shape), layout, nothing)
    growth = Growth.of(engine, known, layout)
    return score_window(model, growth, entries, options, (), lapses).summary
