"""Totals over the rows of a matrix, for each of its columns.

`present` is 1 at the cells that count. A single row of it stands for all rows.
"""

import numpy as np

from mach_spark.tensor.kernels._jit.declarations import Out
from mach_spark.tensor.kernels._jit.loader import kernel


@kernel
def add_extents(values: np.ndarray, present: np.ndarray, out: Out) -> None:
    """Fold the least value, the largest and the sum into the rows of `out`. Absent cells are 0."""
    low = out[0]
    high = out[1]
    sums = out[2]
    for number in range(len(values)):
        row = values[number]
        mask = present[number % len(present)]
        for column in range(len(row)):
            value = row[column]
            counts = mask[column] != 0
            low[column] = value if counts & (value < low[column]) else low[column]
            high[column] = value if counts & (value > high[column]) else high[column]
            sums[column] += value


@kernel
def add_deviations(
    values: np.ndarray, present: np.ndarray, centres: np.ndarray, gains: np.ndarray, out: Out
) -> None:
    """Add (value - centre) * gain to the first row of `out`, and its square to the second."""
    sums = out[0]
    squares = out[1]
    for number in range(len(values)):
        row = values[number]
        mask = present[number % len(present)]
        for column in range(len(row)):
            gap = (row[column] - centres[column]) * gains[column]
            gap = gap if mask[column] else 0.0
            sums[column] += gap
            squares[column] += gap * gap
