"""The levels that series keep up for some steps in a row. Arrays are (steps, series)."""

import numpy as np

from mach_spark.tensor.kernels._jit.declarations import Out, helper
from mach_spark.tensor.kernels._jit.loader import kernel


@kernel
def fill_forward(values: np.ndarray, limit: float, filled: Out) -> None:
    """Write values, clipped to ±limit, below row 0 of `filled`. A NaN repeats the row above."""
    for step in range(len(values)):
        above = filled[step]
        row = filled[step + 1]
        for series in range(values.shape[1]):
            value = values[step, series]
            earlier = above[series]
            value = limit if value > limit else value
            value = -limit if value < -limit else value
            row[series] = earlier if np.isnan(value) else np.float32(value)


@helper
def _raise_to(levels: np.ndarray, mask: np.ndarray, highest: np.ndarray) -> None:
    """Do `np.fmax(highest, levels, out=highest, where=mask)`."""
    for series in range(len(levels)):
        level = levels[series]
        before = highest[series]
        higher = (level > before) | np.isnan(before)
        highest[series] = level if higher & (mask[series] != 0) else before


@kernel
def raise_levels(
    values: np.ndarray, mask: np.ndarray, groups: np.ndarray, work: Out, highest: Out
) -> None:
    """Find the highest level that each series keeps up in each group of steps, and its negative.

    `values` has n - 1 rows more than `mask`, at its start, and NaN only before a series' first
    value. The level at a step is the least of the last n values. Inside the mask, it raises
    `highest[groups[step], 0]`, and the level of the negated values raises `[groups[step], 1]`.
    NaN stands for no level. `work` is (2, series).
    """
    length = len(values) - len(mask) + 1
    rises = work[0]
    falls = work[1]
    for step in range(len(mask)):
        for series in range(len(rises)):
            rises[series] = values[step, series]
            falls[series] = -values[step, series]
        for later in range(1, length):
            row = values[step + later]
            for series in range(len(rises)):
                value = row[series]
                rise = rises[series]
                fall = falls[series]
                rises[series] = value if value < rise else rise
                falls[series] = -value if -value < fall else fall
        for side in range(2):
            _raise_to(work[side], mask[step], highest[groups[step], side])
