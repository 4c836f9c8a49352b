"""Replace the readings of counters by their rates of increase.

Rates are taken from the readings' own times, before those are floored to buckets. One shuffle
brings each series' readings together, so the order of the rows plays no part.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mach_spark import words
from mach_spark.engine.base import Dataset, Engine
from mach_spark.engine.planner.sizes import tile_entries
from mach_spark.engine.progress import step
from mach_spark.errors import InputError
from mach_spark.ingest.timed_rows import TimedRows
from mach_spark.options.table import METRIC, TableOptions
from mach_spark.readers.columns import match_names
from mach_spark.readers.prometheus.names import metric_of_series
from mach_spark.tensor.counters import Readings
from mach_spark.tensor.geometry import INDEX, ranges
from mach_spark.tensor.layout import TIME, Axis, Layout
from mach_spark.tensor.time_grid import SECOND

# What falls at more than this share of its readings, and this often, is not one counter.
_MOST_FALLS, _FEW_FALLS = 0.25, 10
_BYTES_PER_SERIES = 200


@dataclass(frozen=True)
class Rates:
    rows: Dataset[TimedRows]  # the table's, with rates in the place of the counters' readings
    last_readings: Readings
    notes: tuple[str, ...]


def declared_counters(layout: Layout, known: Layout | None) -> set[str]:
    """Return the metrics that the reader of this table, or of a model's, has found to count."""
    metrics = {**(known.detected if known else {}), **layout.detected}.get("counters", {})
    return {name for name, is_counter in metrics.items() if is_counter}


def take_rates(
    engine: Engine,
    rows: Dataset[TimedRows],
    cells: int,
    layout: Layout,
    options: TableOptions,
    known: Layout | None,
) -> Rates:
    """`known` is the layout of a model, whose last readings give these rows' first rates."""
    if layout.time_axis.at(slice(1)).dtype == object:
        raise InputError(
            f"`--counters` needs times, and {layout.time_axis.name!r} holds text; "
            "give `--time-bucket` to read it as times"
        )
    mode, named = _choose(layout, options, must_match=known is None)
    chosen = named
    if declared := declared_counters(layout, known):
        metrics = map(metric_of_series, layout.axes[mode].text())
        chosen = named | np.array([metric in declared for metric in metrics])
    series = math.prod(axis.size for axis in layout.series_axes) // len(chosen) * int(chosen.sum())
    engine.budget.check_memory(
        _BYTES_PER_SERIES * min(series, cells), "`--counters`", "name fewer counters"
    )
    readings = cells * chosen.mean() if options.metrics else cells
    parts = math.ceil(readings / tile_entries(engine)) + 1
    counters = _Counters(layout, mode, chosen, named, parts)
    pieces = rows.flat_map(counters.pieces)
    if known is not None and (earlier := known.readings_in(layout.series_axes)) is not None:
        unplaced = np.full(earlier.count, -1, INDEX)
        pieces = pieces.union(engine.distribute(list(counters.spread(earlier, unplaced))))
    with step("taking the counters' rates"):
        tiles = pieces.group_by_key(counters.parts).flat_map(counters.rates).cache()
        tally: _Tally = tiles.map(lambda tile: tile[1]).fold(_Tally, _Tally.add, _Tally.add)
    if tally.refusal:
        raise InputError(tally.refusal)
    rates = tiles.map(lambda tile: tile[0])
    if not chosen.all():
        rates = rates.union(rows.map(counters.others))
    none = Readings(np.zeros((len(layout.series_axes), 0), INDEX), np.zeros(0, int), np.zeros(0))
    return Rates(rates, Readings.joined([none, *tally.latest]), tally.notes())


def _choose(layout: Layout, options: TableOptions, *, must_match: bool) -> tuple[int, np.ndarray]:
    """The mode that names the metrics, and which of its labels are counters."""
    modes = [mode for mode in range(len(layout.axes)) if mode != layout.time_mode]
    named = [mode for mode in modes if METRIC in layout.names[mode].lower()]
    if options.host_label:
        named = [layout.mode(METRIC)]
    patterns, values = options.counters or (), () if options.metrics else options.value_columns
    if any(name in values or (not named and match_names(name, values)) for name in patterns):
        return modes[0], np.ones(layout.shape[modes[0]], bool)
    found = {
        mode: [_labels_of(name, layout.axes[mode]) for name in patterns] for mode in named or modes
    }
    mode = max(found, key=lambda mode: sum(mask.any() for mask in found[mode]))
    for name, mask in zip(patterns, found[mode], strict=True):
        if must_match and not mask.any():
            axis = layout.axes[mode]
            raise InputError(
                f"`--counters` names {name!r}, which is no column of values and no label of "
                f"{axis.name!r} ({words.some(axis.text(), 10)})"
            )
    return mode, np.any([np.zeros(layout.shape[mode], bool), *found[mode]], axis=0)


def _labels_of(pattern: str, axis: Axis) -> np.ndarray:
    labels = axis.text()
    found = match_names(pattern, labels)
    if "+" in axis.name:  # In metric+device, a metric's name stands for all its devices.
        found += match_names(f"{pattern} *", labels)
    found += match_names(f"{pattern}{{*", labels)  # And so it does for its series in Prometheus.
    matching = set(found)
    return np.array([label in matching for label in labels])


@dataclass
class _Tally:
    latest: tuple[Readings, ...] = ()
    restarts: int = 0
    after_gaps: int = 0
    refusal: str = ""

    def add(self, other: _Tally) -> _Tally:
        self.latest += other.latest
        self.restarts += other.restarts
        self.after_gaps += other.after_gaps
        self.refusal = min(self.refusal or other.refusal, other.refusal or self.refusal)
        return self

    def notes(self) -> tuple[str, ...]:
        falls, gaps = words.plural(self.restarts, "fall"), words.plural(self.after_gaps, "reading")
        found = [
            (self.restarts, f"took {falls} of a counter as a restart from zero"),
            (self.after_gaps, f"took no rate for {gaps} of a counter after a long gap"),
        ]
        return tuple(note for count, note in found if count)


# Readings, and each one's index in the time mode. That is -1 if a model remembers the reading.
_Piece = tuple[Readings, np.ndarray]


@dataclass(frozen=True)
class _Counters:
    layout: Layout
    mode: int
    chosen: np.ndarray  # whether each label of that mode is a counter
    named: np.ndarray  # whether that is the user's word, which its values may refute
    parts: int

    def others(self, rows: TimedRows) -> TimedRows:
        """The rows with the counters' values absent."""
        if rows.wide_mode is None:
            kept = np.where(self.chosen[rows.keys[self.mode]], np.nan, rows.values[0])
            return replace(rows, values=[kept])
        absent = np.full(len(rows.times), np.nan)
        pairs = zip(self.chosen, rows.values, strict=True)
        return replace(rows, values=[absent if is_counter else own for is_counter, own in pairs])

    def pieces(self, rows: TimedRows) -> Iterator[tuple[int, _Piece]]:
        block, times = rows.entries(rows.times.min())
        series = np.delete(block.index, self.layout.time_mode, axis=0)
        wanted = self.chosen[block.index[self.mode]]
        steps = block.index[self.layout.time_mode][wanted]
        return self.spread(Readings(series, times, block.values).at(wanted), steps)

    def spread(self, readings: Readings, steps: np.ndarray) -> Iterator[tuple[int, _Piece]]:
        """Pieces with keys, such that all of a series has the same key."""
        mixed = np.zeros(readings.count, np.uint64)
        for index in readings.series:
            mixed = (mixed + index.astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        keys = (mixed >> np.uint64(33)).astype(INDEX) % self.parts
        order, runs = ranges(keys, np.arange(self.parts + 1))
        order = np.arange(readings.count) if order is None else order
        for key, run in runs.items():
            yield key, (readings.at(order[run]), steps[order[run]])

    def rates(self, tile: tuple[int, list[_Piece]]) -> Iterator[tuple[TimedRows, _Tally]]:
        """Each reading gets its bucket's rate: the increases over the time that they took."""
        # A remembered reading comes last, and so gives way to a row of the same time.
        pieces = sorted(tile[1], key=lambda piece: piece[1][0] < 0)
        readings = Readings.joined([readings for readings, _ in pieces])
        order = readings.order()
        readings, steps = readings.at(order), np.concatenate([own for _, own in pieces])[order]
        refusal = self._two_values(readings, steps >= 0)
        distinct = ~readings.repeats
        readings, steps = readings.at(distinct), steps[distinct]
        if not (new := steps >= 0).any():
            return
        clock = self.layout.time_axis
        increase, elapsed = (own[new] for own in readings.increases(clock.step))
        after_gaps = int(np.sum(readings.continues[new] & (elapsed == 0)))
        falls = readings.changes < 0
        refusal = refusal or self._often_falling(readings, falls)
        tally = _Tally((readings.latest(),), int(falls[new].sum()), after_gaps, refusal)

        readings, steps = readings.at(new), steps[new]
        cell = np.cumsum(~readings.continues | (steps != np.roll(steps, 1))) - 1
        increase, took = (np.bincount(cell, own)[cell] for own in (increase, elapsed))
        rate = increase / np.where(elapsed > 0, took / (SECOND if clock.is_time else 1), np.nan)
        keys = list(readings.series)
        keys.insert(self.layout.time_mode, steps)
        yield TimedRows(keys, [rate], None, readings.times), tally

    def _two_values(self, readings: Readings, new: np.ndarray) -> str:
        clash = readings.repeats & new & (readings.changes != 0)
        if not clash.any():
            return ""
        row, clock = int(clash.argmax()), self.layout.time_axis
        time = readings.times[row : row + 1]
        [when] = clock.with_labels(time.view(TIME) if clock.is_time else time).text()
        return (
            f"the counter {self._name(readings.series[:, row])} has two values at {when}; add the "
            "column that tells its rows apart to `--modes`, as in metric+device"
        )

    def _often_falling(self, readings: Readings, falls: np.ndarray) -> str:
        starts = np.flatnonzero(~readings.continues)
        fell, lengths = np.add.reduceat(falls, starts, dtype=int), np.diff([*starts, len(falls)])
        often = (fell >= _FEW_FALLS) & (fell > _MOST_FALLS * lengths)
        position = self.mode if self.mode < self.layout.time_mode else self.mode - 1
        often &= self.named[readings.series[position, starts]]
        if not often.any():
            return ""
        first = int(often.argmax())
        return (
            f"{self._name(readings.series[:, starts[first]])} falls at {fell[first]:,} of its "
            f"{lengths[first]:,} readings, so it is no counter; take it out of `--counters`, or "
            "if its rows are of several devices, add the column that tells them apart to `--modes`"
        )

    def _name(self, series: Sequence[int] | np.ndarray) -> str:
        pairs = zip(self.layout.series_axes, series, strict=True)
        return ", ".join(f"{axis.name}={axis.text(np.array([i]))[0]}" for axis, i in pairs)
