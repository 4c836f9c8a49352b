"""Sums over the steps of (steps, series), in single precision."""

import numpy as np

from mach_spark.tensor.kernels._jit.declarations import Out
from mach_spark.tensor.kernels._jit.loader import kernel


@kernel
def add_moments(values: np.ndarray, weights: np.ndarray, centres: np.ndarray, sums: Out) -> None:
    """Add four weighted sums to (4, series).

    They are of 1, of value - centre, of its square, and of the squared change from the step before.
    """
    for step in range(len(values)):
        before = values[max(step - 1, 0)]
        for series in range(values.shape[1]):
            value = values[step, series]
            weight = weights[step, series]
            gap = value - centres[series]
            change = value - before[series]
            sums[0, series] += weight
            sums[1, series] += weight * gap
            sums[2, series] += weight * gap * gap
            sums[3, series] += weight * change * change


@kernel
def add_squares_by_stretch(
    values: np.ndarray, mask: np.ndarray, length: int, counts: Out, squares: Out
) -> None:
    """Count the cells of a mask and add up their squares, in a row for each `length` steps."""
    for step in range(len(values)):
        count = counts[step // length]
        total = squares[step // length]
        for series in range(values.shape[1]):
            value = values[step, series]
            inside = mask[step, series]
            count[series] += np.float32(1) if inside else np.float32(0)
            total[series] += value * value if inside else np.float32(0)
