"""Each series' usual residual, and the alert thresholds, learnt from some of the time steps."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mach_spark.decomposition.window import Window
from mach_spark.engine.base import Budget
from mach_spark.models.base import Model
from mach_spark.models.baseline import Baseline
from mach_spark.models.history import History
from mach_spark.monitor.detector.residuals import Patterns, misfits, series_shape, sustained
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.layout import Layout

BYTES_PER_CELL = 80  # over all the working copies of a dense stretch of time
_CELLS = 1 << 21
_FEWEST_STEPS = 64
_RUN = 16  # consecutive steps, since scores are averaged over neighbours
_LEAST_SPREAD = 1e-6  # of the data's root mean square; below it lies rounding
_CLIP = 4.0  # spreads from the centre
_SETTLED = 16  # residuals of a series
_LARGEST_DEVIATION = 1e100


def baseline_steps(layout: Layout, budget: Budget, steps: int | None = None) -> np.ndarray | None:
    """Which of `steps` to learn from, or None where the series are too many to be worth it."""
    length = layout.shape[layout.time_mode]
    series, steps = math.prod(layout.shape) // length, steps or length
    labelled = any(axis.labels is not None for axis in layout.axes)
    room = min(budget.driver // 2 // BYTES_PER_CELL, math.inf if labelled else _CELLS)
    if series > room:
        return None
    chosen = spread_steps(steps, series, _CELLS if labelled else _CELLS // 4)
    return chosen if len(chosen) * series <= room else None


def spread_steps(steps: int, series: int, cells: int = _CELLS) -> np.ndarray:
    """Runs of steps from all over, at random so that no daily rhythm is met in one phase."""
    count = min(steps, max(_FEWEST_STEPS, cells // series))
    runs = np.random.default_rng(0).choice(-(-steps // _RUN), -(-count // _RUN), replace=False)
    chosen = (np.sort(runs)[:, None] * _RUN + np.arange(_RUN)).ravel()
    return chosen[chosen < steps]


def learn_baseline(
    model: Model,
    slices: Sequence[Block],
    steps: int,
    positions: Sequence[np.ndarray],
    earlier: Baseline | None = None,
) -> Baseline | None:
    """With an `earlier` baseline, the two are averaged and incidents in the new steps clipped."""
    if not slices:
        return earlier
    patterns = Patterns.of(model)
    box = tuple((0, steps if m == patterns.time else len(own)) for m, own in enumerate(positions))
    actual = patterns.observed(patterns.grid(slices, box, positions))
    residuals = (actual - patterns.expected(actual)) / patterns.unit
    tables = _usual(residuals, earlier, patterns)
    found = Baseline(*tables, thresholds={}, steps=steps + (earlier.steps if earlier else 0))
    if earlier is not None and steps < _FEWEST_STEPS:  # too few to tell how high scores get
        return replace(found, thresholds=earlier.thresholds)

    squares = np.square(deviations(residuals * patterns.unit, found, patterns))
    present, thresholds = ~np.isnan(residuals), {}
    for axes in _subsets(len(patterns.series)):
        per = tuple(axis + (axis >= patterns.time) for axis in axes)
        level = _threshold(sustained(misfits(squares, present, axes)))
        before = level if earlier is None else earlier.thresholds[per]
        thresholds[per] = before + (level - before) * steps / found.steps
    return replace(found, thresholds=thresholds)


def _usual(
    residuals: np.ndarray, earlier: Baseline | None, patterns: Patterns
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each series' centre, spread and count, pooled with the earlier ones."""
    time, unit = patterns.time, patterns.unit
    before = centre = spread = np.zeros(patterns.series)
    if earlier is not None:
        before = np.squeeze(earlier.counts, time)
        centre, spread = (
            np.nan_to_num(a.squeeze(time)) / unit for a in (earlier.centre, earlier.spread)
        )
        reach = np.where(before < _SETTLED, np.inf, _CLIP * spread)
        residuals = residuals.clip(centre - reach, centre + reach)
    counts = before + np.count_nonzero(~np.isnan(residuals), axis=0)
    with np.errstate(invalid="ignore"):
        mean = (before * centre + np.nansum(residuals, axis=0)) / counts
        squares = before * (spread**2 + (centre - mean) ** 2)
        squares += np.nansum(np.square(residuals - mean), axis=0)
        spread = np.maximum(np.sqrt(squares / counts), _LEAST_SPREAD)
    centre, spread, counts = (np.expand_dims(a, time) for a in (mean * unit, spread * unit, counts))
    return centre, spread, counts


def deviations(residuals: np.ndarray, baseline: Baseline, patterns: Patterns) -> np.ndarray:
    """Residuals in units of each series' usual one, 0 where absent."""
    tables = baseline.centre, baseline.spread, baseline.counts
    centre, spread, counts = (np.squeeze(table, patterns.time) for table in tables)
    # A few residuals may happen to be alike, so their spread is taken as no less than is typical.
    settled = counts >= min(_SETTLED, counts.max())
    spread = np.where(settled, spread, np.fmax(spread, np.median(spread[settled])))
    found = (residuals - np.nan_to_num(centre)) / spread
    found[np.isnan(found)] = 0.0
    return found.clip(-_LARGEST_DEVIATION, _LARGEST_DEVIATION, out=found)


def _threshold(scores: np.ndarray) -> float:
    """About five standard deviations for normal noise. Rare incidents in training don't move it."""
    scores = scores[~np.isnan(scores)]
    median, high = np.quantile(scores[:: 1 + 2 * (len(scores) >> 18)], [0.5, 0.95])
    return max(1.0, float(median + 3 * (high - median)))


def _subsets(count: int) -> list[tuple[int, ...]]:
    return [s for size in range(count + 1) for s in itertools.combinations(range(count), size)]


def relearn_baseline(
    model: Model, earlier: Baseline, window: Window, before: History, forget: float
) -> Baseline | None:
    """From the steps that the window is the first to have, since it has others only in part."""
    tensor, time, series = window.tensor, window.time, math.prod(series_shape(model))
    first = np.flatnonzero(np.isnan(before.weights[window.positions[time]]))
    if not len(first):
        return earlier
    steps = first[spread_steps(len(first), series)]
    steps = steps[: max(1, tensor.engine.budget.driver // 2 // BYTES_PER_CELL // series)]
    faded = replace(
        earlier, steps=math.ceil(earlier.steps * forget), counts=earlier.counts * forget
    )
    slices = tensor.take(time, steps).blocks.collect()
    return learn_baseline(model, slices, len(steps), window.positions, faded)
