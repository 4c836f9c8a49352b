"""Rings that keep each series' largest burst in each of the last slots of time.

A ring is (length, series), with slot n in row n % length. A slot has one byte: `UNKNOWN`, `CALM`,
or 2 n for a rise and 2 n + 1 for a fall of size class n.
"""

import numpy as np

from mach_spark.tensor.kernels._jit.declarations import Out, helper
from mach_spark.tensor.kernels._jit.loader import kernel

UNKNOWN = 0
CALM = 1
WEEK = 7  # days

_CLASSES_PER_DOUBLING = 4
_SMALLEST = 2.0**-12  # the size of class 1
_LARGEST_CLASS = 127


@helper
def _clear_until(slot: int, newest: np.ndarray, rings: np.ndarray) -> None:
    """Clear what the slots after each host's `newest` hold from the ring's last turn."""
    width = rings.shape[1] // len(newest)
    for host in range(len(newest)):
        for stale in range(max(newest[host], slot - len(rings)) + 1, slot + 1):
            row = rings[stale % len(rings), host * width :]
            for series in range(width):
                row[series] = UNKNOWN
        newest[host] = max(newest[host], slot)


@helper
def _look_up(
    rings: np.ndarray, series: int, row: int, tolerance: int, least: int, falls: bool
) -> tuple[bool, bool]:
    """Return whether any slot near a row is known, and whether any has such a burst."""
    known = False
    alike = False
    for near in range(row - tolerance, row + tolerance + 1):
        code = rings[near, series]  # A negative row counts from the end.
        known |= code != UNKNOWN
        alike |= (code >> 1 >= least) & (code & 1 == falls)
    return known, alike


@kernel
def follow_bursts(
    slots: np.ndarray,
    values: np.ndarray,
    limits: np.ndarray,
    per_day: int,
    tolerance: int,
    routine: int,
    newest: Out,
    rings: Out,
    usual: Out,
) -> None:
    """Record (steps, series) values, NaN where absent, and mark the `usual` bursts among them.

    A burst is a value beyond ±limit. It is usual if one of half its size, in its direction, came
    within `tolerance` slots of that time both one and two weeks before. So it is if one came on
    `routine` of the last seven days, or on all that are known and two at least, unless a day has
    only one slot. `newest` follows the last slot of each host, whose series are adjacent.
    """
    length = len(rings)
    for step in range(len(slots)):
        slot = slots[step]
        if step == 0 or slot > slots[step - 1]:
            _clear_until(slot, newest, rings)
        now = slot % length
        ring = rings[now]
        bursts = 0
        for series in range(len(ring)):
            value = values[step, series]
            ring[series] = max(ring[series], np.uint8(not np.isnan(value)))
            bursts += abs(value) > limits[series]
        for series in range(len(ring) if bursts else 0):
            value = values[step, series]
            if not abs(value) > limits[series]:
                continue
            falls = value < 0
            size = int(np.rint(_CLASSES_PER_DOUBLING * np.log2(abs(value) / _SMALLEST))) + 1
            ring[series] = max(ring[series], 2 * min(max(size, 1), _LARGEST_CLASS) + falls)
            least = min(max(size - _CLASSES_PER_DOUBLING, 1), _LARGEST_CLASS)
            known_days = 0
            alike_days = 0
            alike = False
            for days in range(1, WEEK + 1):
                row = now - days * per_day
                known, alike = _look_up(rings, series, row, tolerance, least, falls)
                known_days += known
                alike_days += alike
            if alike:
                row = now - 2 * WEEK * per_day
                alike = _look_up(rings, series, row, tolerance, least, falls)[1]
            daily = per_day > 1 and alike_days >= min(max(known_days, 2), routine)
            usual[step, series] = alike or daily
