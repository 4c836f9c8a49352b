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
    values: np.ndarray, mask: np.ndarray, groups: np.ndarray, brief: int, work: Out, highest: Out
) -> None:
    """Find the highest levels that each series keeps up in each group of steps, and its negative.

    `values` has n - 1 rows more than `mask`, at its start, and NaN only before a series' first
    value. Inside the mask, the least of the last n values raises `highest[0, groups[step], 0]`,
    and the least of the last `brief` ones raises `highest[1, groups[step], 0]`. The negated values
    raise `highest[:, groups[step], 1]`. NaN stands for no level. `work` is (2, series).
    """
    length = len(values) - len(mask) + 1
    rises = work[0]
    falls = work[1]
    for step in range(len(mask)):
        for count in range(1, length + 1):
            row = values[step + length - count]
            for series in range(len(rises)):
                value = row[series]
                rise = rises[series]
                fall = falls[series]
                rises[series] = rise if (count > 1) & (rise < value) else value
                falls[series] = fall if (count > 1) & (fall < -value) else -value
            for kind, wanted in enumerate((length, brief)):
                for side in range(2 if count == wanted else 0):
                    _raise_to(work[side], mask[step], highest[kind, groups[step], side])
