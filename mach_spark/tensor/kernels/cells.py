"""Formulas for each cell of (steps, series), in one pass where NumPy takes several.

Arrays of one dimension have a number for each series. Results are in single precision.
"""

import numpy as np

from mach_spark.tensor.kernels._jit.declarations import Out
from mach_spark.tensor.kernels._jit.loader import kernel


@kernel
def rescale(
    values: np.ndarray, centres: np.ndarray, scales: np.ndarray, limit: float, out: Out
) -> None:
    """Write (value - centre) / scale, clipped to ±limit. NaN stays NaN."""
    for step in range(len(values)):
        for series in range(values.shape[1]):
            value = (values[step, series] - centres[series]) / scales[series]
            value = limit if value > limit else value
            out[step, series] = -limit if value < -limit else value


@kernel
def standardize(
    values: np.ndarray, mask: np.ndarray, centres: np.ndarray, factors: np.ndarray, out: Out
) -> None:
    """Write (value - centre) * factor, and 0 outside the mask."""
    for step in range(len(values)):
        for series in range(values.shape[1]):
            value = (values[step, series] - centres[series]) * factors[series]
            out[step, series] = value if mask[step, series] else np.float32(0)


@kernel
def exp_asinh(values: np.ndarray, mask: np.ndarray, scales: np.ndarray, out: Out) -> None:
    """Write exp(asinh(x)) = x + sqrt(x² + 1) for x = value / scale, and 1 outside the mask."""
    one = np.float32(1)
    limit = np.float32(1e18)  # so that single precision holds its square
    for step in range(len(values)):
        for series in range(values.shape[1]):
            value = values[step, series] / scales[series]
            value = value if mask[step, series] else np.float32(0)
            size = abs(value)
            size = limit if size > limit else size
            size += np.sqrt(size * size + one)
            out[step, series] = one / size if value < 0 else size


@kernel
def student_factors(
    values: np.ndarray, mask: np.ndarray, degrees: float, factors: np.ndarray, cells: Out
) -> None:
    """Replace each cell by factor * (1 + (cell + value)² / degrees), and by 1 outside the mask."""
    one = np.float32(1)
    share = np.float32(1 / degrees)
    for step in range(len(values)):
        for series in range(values.shape[1]):
            value = cells[step, series] + values[step, series]
            result = factors[series] * (one + value * value * share)
            cells[step, series] = result if mask[step, series] else one


@kernel
def cauchy_weights(
    values: np.ndarray, mask: np.ndarray, variances: np.ndarray, reach: float, cells: Out
) -> None:
    """Replace each cell by 1 / (variance + ((value - cell) / reach)²), and by 0 off the mask."""
    for step in range(len(values)):
        for series in range(values.shape[1]):
            error = (values[step, series] - cells[step, series]) * np.float32(1 / reach)
            weight = np.float32(1) / (variances[series] + error * error)
            cells[step, series] = weight if mask[step, series] else np.float32(0)


@kernel
def divide_by_side(
    values: np.ndarray, mask: np.ndarray, above: np.ndarray, below: np.ndarray, out: Out
) -> None:
    """Write value / above for a positive value and -value / below for another; 0 off the mask."""
    for step in range(len(values)):
        for series in range(values.shape[1]):
            value = values[step, series]
            rise = above[series]
            fall = below[series]
            ratio = abs(value) / (rise if value > 0 else fall)
            out[step, series] = ratio if mask[step, series] else np.float32(0)
