"""Fetch a few series around a range, at a bounded number of points."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mach_spark.causes.reading import SeriesTable
from mach_spark.causes.series import series_entries
from mach_spark.tensor.blocks import Block

_MOST_POINTS = 400
_FEWEST_BEFORE = 60  # steps
_TIMES_BEFORE = 4  # the range's length


@dataclass(frozen=True)
class Excerpts:
    """Each series' extremes over runs of steps, as (series, points) arrays with NaN for no data."""

    steps: np.ndarray  # the first of each run
    lowest: np.ndarray
    highest: np.ndarray


def fetch_excerpts(table: SeriesTable, numbers: np.ndarray, target: range) -> Excerpts:
    """Return the series of these numbers, from well before some steps until a little after."""
    shape = table.layout.shape
    time = table.layout.time_mode
    before = max(_FEWEST_BEFORE, _TIMES_BEFORE * len(target))
    steps = np.arange(max(0, target.start - before), min(shape[time], target.stop + before // 4))
    width = math.ceil(len(steps) / _MOST_POINTS)
    starts = np.arange(0, len(steps), width)
    size = len(numbers), len(starts)
    order = np.argsort(numbers)

    def blank() -> list[np.ndarray]:
        return [np.full(size, np.nan), np.full(size, np.nan), np.zeros(size)]

    def add(found: list[np.ndarray], block: Block) -> None:
        series, columns, values = series_entries(block, shape, time)
        wanted = np.isin(series, numbers)
        rows = order[np.searchsorted(numbers[order], series[wanted])]
        cells = rows, columns[wanted] // width
        np.fmin.at(found[0], cells, values[wanted])
        np.fmax.at(found[1], cells, values[wanted])
        np.add.at(found[2], cells, 1)

    def merge(first: list[np.ndarray], second: list[np.ndarray]) -> list[np.ndarray]:
        return [np.fmin(first[0], second[0]), np.fmax(first[1], second[1]), first[2] + second[2]]

    lowest, highest, counts = table.tensor.take(time, steps).blocks.fold(blank, add, merge)
    if table.absent_is_zero:
        has_zero = counts < np.diff(starts, append=len(steps))
        lowest[has_zero] = np.fmin(lowest[has_zero], 0.0)
        highest[has_zero] = np.fmax(highest[has_zero], 0.0)
    return Excerpts(steps[starts], lowest, highest)
