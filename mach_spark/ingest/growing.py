"""Notice the metrics that only grow, in a few slices that a scan brings to the driver anyway."""

import shlex
from collections.abc import Sequence

import numpy as np

from mach_spark import words
from mach_spark.distributed.scan import Slices
from mach_spark.options.table import METRIC
from mach_spark.readers.prometheus.names import metric_of_series
from mach_spark.tensor.blocks import Block, concatenate
from mach_spark.tensor.counters import Readings
from mach_spark.tensor.layout import Layout, named_like_time

_PAIRS = 16
_MOST_ENTRIES = 1 << 17
_FEWEST_STEPS = 10
_FEWEST_RISES = 8


def telling_steps(layout: Layout, cells: int) -> Slices | None:
    """Pairs of neighbouring steps from all over, or None if there is nothing to look for.

    A noisy metric falls within some pair, and a smooth one between two of them.
    """
    clock = layout.time_axis
    timed = clock.is_time or (clock.labels is not None and named_like_time(clock.name))
    if not timed or clock.size < _FEWEST_STEPS or layout.table.get("count") or layout.scaling:
        return None
    steps = _pairs(clock.size, cells)
    return (layout.time_mode, steps) if len(steps) > 2 else None


def _pairs(length: int, entries: int) -> np.ndarray:
    """As many pairs of `length` steps as hold a bounded part of their `entries`."""
    count = min(_PAIRS, _MOST_ENTRIES * length // (2 * entries))
    # Multiples of the golden ratio spread evenly, and keep in step with no daily rhythm.
    firsts = (np.arange(count) * (5**0.5 - 1) / 2 % 1 * (length - 1)).astype(int)
    return np.union1d(firsts, firsts + 1)


def only_grows(readings: Readings, groups: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` groups of readings, whether its series rise but for a few restarts."""
    order = readings.order()
    readings, groups = readings.at(order), groups[order]
    changes = readings.changes
    restart = (changes < 0) & (-changes > readings.values)  # a fall by more than half
    pairs, rises, falls, restarts, negative = (
        np.bincount(groups[mask], minlength=count)
        for mask in (readings.continues, changes > 0, changes < 0, restart, readings.values < 0)
    )
    rising = (rises >= np.maximum(_FEWEST_RISES, pairs / 4)) & (negative == 0)
    return rising & (falls - restarts <= rises / 100) & (restarts <= rises / 10)


def growth_notes(layout: Layout, slices: Sequence[Block]) -> tuple[str, ...]:
    time, count = layout.time_mode, sum(block.count for block in slices)
    if count > _MOST_ENTRIES:  # The scan took these slices for another purpose.
        steps = _pairs(max(block.box[time][1] for block in slices), count)
        slices = [part for block in slices for part in block.take(time, steps)]
    if not slices:
        return ()
    entries = concatenate(slices)
    readings = Readings(np.delete(entries.index, time, 0), entries.index[time], entries.values)
    mode = next((m for m, name in enumerate(layout.names) if METRIC in name.lower()), None)
    if mode is None:
        names, groups = [layout.table.get("value", "value")], np.zeros(entries.count, int)
    else:
        names, groups = layout.axes[mode].text(), entries.index[mode]
    growing = [names[i] for i in np.flatnonzero(only_grows(readings, groups, len(names)))]
    if layout.is_of_prometheus:  # A metric's name stands for all its series.
        growing = list(dict.fromkeys(map(metric_of_series, growing)))
    if not growing:
        return ()
    verb = "grows" if len(growing) == 1 else "grow"
    return (
        f"{words.some(growing)} only {verb}; for the rate of increase, which is what shows an "
        f"incident, use --counters {shlex.quote(','.join(growing[:5]))}",
    )
