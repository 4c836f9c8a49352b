"""The detector: `learn` what is normal, `score` data against that, and `update` it.

The rest of the package uses these three functions. `residuals` has the terms of a score.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from mach_spark.decomposition.window import Window
from mach_spark.engine.base import Dataset
from mach_spark.models.align import Aligned
from mach_spark.models.base import Model
from mach_spark.models.baseline import Baseline
from mach_spark.models.growth import Growth
from mach_spark.models.history import History
from mach_spark.monitor.detector.learning import learn_baseline, relearn_baseline
from mach_spark.monitor.detector.passes import first_step, own_baseline, summed_totals, time_tiles
from mach_spark.monitor.detector.residuals import Patterns, series_shape
from mach_spark.monitor.detector.tiles import Scorer, TileScores
from mach_spark.monitor.results import Trace
from mach_spark.monitor.score_labels import ScoreLabels
from mach_spark.monitor.silence import LastSeen
from mach_spark.monitor.traces import traces
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.layout import Layout


@dataclass(frozen=True)
class Detection:
    """Scores that are still in the engine, and what else the scan found."""

    scores: Dataset[TileScores]
    threshold: float
    last_seen: list[LastSeen]
    trace: Callable[[np.ndarray, ScoreLabels], list[Trace]]  # of the worst runs of alerts
    notes: list[str]


def learn(model: Model, slices: Sequence[Block], steps: int) -> Baseline | None:
    """`slices` are in the model's own coordinates, but for time, which counts up to `steps`."""
    return learn_baseline(model, slices, steps, [np.arange(length) for length in model.shape])


@contextmanager
def score(
    model: Model, aligned: Aligned, per: tuple[int, ...], threshold: float | None
) -> Iterator[Detection]:
    """A score for each combination of the indices of the modes `per`."""
    engine, time, notes = aligned.tensor.engine, model.layout.time_mode, list[str]()
    first, groups = first_step(aligned, time), group_modes(model.layout, per)
    baseline = model.baseline or own_baseline(model, aligned, first, notes)
    threshold = baseline.thresholds[groups] if threshold is None else threshold
    axes = tuple(mode - (mode > time) for mode in groups)
    cuts, tiles = time_tiles(aligned.tensor, time, first, math.prod(series_shape(model)))
    scorer = Scorer(Patterns.of(model), baseline, aligned.positions, cuts, axes, threshold)
    with engine.broadcast(scorer) as shared:
        both = tiles.map(lambda tile: shared().score(*tile)).cache()
        totals = summed_totals(both.map(lambda pair: pair[1]))
        scores = both.map(lambda pair: pair[0])
        if time not in per:
            scores = engine.distribute([scorer.overall(totals)])
        trace = functools.partial(traces, tiles, shared, layout=model.layout)
        yield Detection(scores, threshold, totals.last_seen, trace, notes)


def update(
    model: Model, growth: Growth, window: Window, before: History, forget: float
) -> Baseline | None:
    """`model` has the window folded in, and still the baseline from before."""
    if model.baseline is None:
        return None
    return relearn_baseline(model, growth.baseline(model.baseline), window, before, forget)


def group_modes(layout: Layout, per: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(sorted(mode for mode in per if mode != layout.time_mode))
