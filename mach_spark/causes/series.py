"""Gather each series' steps in one task, and reduce them there to one record."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mach_spark.causes.changes import CHANGE, measure_changes
from mach_spark.causes.periods import Periods
from mach_spark.causes.reading import SeriesTable
from mach_spark.engine.base import Dataset
from mach_spark.engine.planner.sizes import tile_entries
from mach_spark.errors import InputError
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.geometry import Shape

SERIES = np.dtype(
    [
        ("number", np.int64),  # among all combinations of labels, in C order
        ("values", CHANGE),
        ("presence", CHANGE),  # of the series that is 1 where this one has a value, and else 0
        ("activity", CHANGE),  # of the one that is 1 where its value is not zero
        ("is_later", bool),  # whether it has no value before the range, while others have
        ("peak", np.int64),  # the range's step that is furthest from before
    ]
)
_MATRICES = 8  # that a group is measured in, as that takes many copies
_BYTES_PER_SERIES = 600  # on the driver: its record, and its row with the reason

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # the series' numbers, columns and values


def series_entries(block: Block, shape: Shape, time: int) -> Entries:
    """Return a block's entries by the number of their series."""
    entries = block.entries()
    modes = [mode for mode in range(len(shape)) if mode != time]
    index = tuple(entries.index[mode] for mode in modes)
    numbers = np.ravel_multi_index(index, [shape[mode] for mode in modes])
    return np.asarray(numbers), entries.index[time], entries.values


def compare_series(table: SeriesTable, periods: Periods) -> np.ndarray:
    """Return a `SERIES` for each series that has a value in the periods, by ascending number."""
    layout = table.layout
    if layout.series_count >= 2**63:
        raise InputError("the modes have too many combinations of labels; name fewer in `--modes`")
    engine = table.tensor.engine
    time = layout.time_mode
    shape = layout.shape
    absent = 0.0 if table.absent_is_zero else np.nan
    group_entries = tile_entries(engine)
    cells = group_entries // _MATRICES
    entries = min(table.tensor.entries, layout.series_count * len(periods.steps))
    groups = _prime_from(max(engine.budget.slots, math.ceil(entries / group_entries)))

    def scatter(block: Block) -> Iterator[tuple[int, Entries]]:
        numbers, columns, values = series_entries(block, shape, time)
        keys = (numbers % groups).astype(np.min_scalar_type(groups))
        order = np.argsort(keys, kind="stable")
        for part in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            if len(part):
                yield int(keys[part[0]]), (numbers[part], columns[part], values[part])

    def reduce(group: tuple[Any, list[Entries]]) -> Iterator[np.ndarray]:
        for numbers, values in _matrices(group[1], len(periods.steps), absent, cells):
            yield _compare(numbers, values, periods)

    pieces = table.tensor.take(time, periods.steps).blocks.flat_map(scatter)
    records: Dataset[np.ndarray] = pieces.group_by_key(groups).flat_map(reduce).cache()
    count = sum(records.map(len).collect())
    what = f"ranking {count:,} series"
    engine.budget.check_memory(count * _BYTES_PER_SERIES, what, "give fewer of them")
    found = np.concatenate(records.collect())
    return found[np.argsort(found["number"])]


def _prime_from(least: int) -> int:
    """Return a number of groups that fills evenly, whatever the modes' lengths."""
    number = max(2, least)
    while any(number % divisor == 0 for divisor in range(2, math.isqrt(number) + 1)):
        number += 1
    return number


def _matrices(
    pieces: list[Entries], width: int, absent: float, cells: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield some series' numbers and their (series, steps) matrix, about `cells` at a time."""
    numbers, columns, values = map(np.concatenate, zip(*pieces, strict=True))
    order = np.argsort(numbers, kind="stable")
    ordered = numbers[order]
    bounds = np.r_[0, np.flatnonzero(np.diff(ordered)) + 1, len(order)]
    height = max(1, cells // width)
    for first in range(0, len(bounds) - 1, height):
        edges = bounds[first : first + height + 1]
        part = order[edges[0] : edges[-1]]
        rows = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        matrix = np.full((len(edges) - 1, width), absent)
        matrix[rows, columns[part]] = values[part]
        yield ordered[edges[:-1]], matrix


def _compare(numbers: np.ndarray, values: np.ndarray, periods: Periods) -> np.ndarray:
    records = np.zeros(len(numbers), SERIES)
    records["number"] = numbers
    records["values"] = measure_changes(values, periods)
    present = ~np.isnan(values)
    records["is_later"] = periods.looks_back & ~present[:, : periods.columns.start].any(axis=1)
    records["presence"] = _indicator_changes(present.astype(float), periods)
    records["activity"] = _indicator_changes(np.sign(np.abs(values)), periods)
    distances = np.abs(
        values[:, periods.columns] - records["values"]["before"]["baseline"][:, None]
    )
    furthest = np.nan_to_num(distances, nan=-1.0).argmax(axis=1)
    records["peak"] = periods.steps[periods.columns][furthest]
    return records


def _indicator_changes(indicators: np.ndarray, periods: Periods) -> np.ndarray:
    """Measure the rows that are 0 in the range. One step, such as a missed scrape, is too few."""
    changes = np.zeros(len(indicators), CHANGE)
    inside = indicators[:, periods.columns]
    drops = np.count_nonzero(inside == 0, axis=1) >= min(2, inside.shape[1])
    changes[drops] = measure_changes(indicators[drops], periods)
    return changes
