"""Formulas for each cell of (steps, series), in one pass where NumPy takes several.

Arrays of one dimension have a number for each series. Results are in single precision.
"""

import numpy as np

from mach_spark.tensor.kernels._jit.declarations import Out, helper
from mach_spark.tensor.kernels._jit.loader import kernel

_ROOT_OF_HALF = int(np.float32(0.5**0.5).view(np.int32))  # its bits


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


@helper
def _log1p(value: np.float32) -> np.float32:
    """Return log(1 + value) for a value of at least 0. Unlike `np.log1p`, this is vector code.

    It is n log(2) + 2 atanh((m - 1) / (m + 1)), for 1 + value = m 2^n with m near 1.
    """
    bits = np.float32(np.float32(1) + value).view(np.int32)
    exponent = np.int32(np.int32(bits - _ROOT_OF_HALF) >> 23)
    mantissa = np.int32(bits - (exponent << 23)).view(np.float32)
    excess = mantissa - np.float32(1) if exponent else value
    ratio = excess / (excess + np.float32(2))
    square = ratio * ratio
    series = np.float32(2 / 5) + square * (np.float32(2 / 7) + square * np.float32(2 / 9))
    series = np.float32(2) + square * (np.float32(2 / 3) + square * series)
    return np.float32(exponent) * np.float32(np.log(2)) + ratio * series


@kernel
def standardize(
    values: np.ndarray,
    mask: np.ndarray,
    counts: np.ndarray,
    means: np.ndarray,
    variances: np.ndarray,
    doubts: np.ndarray,
    floors: np.ndarray,
    factors: Out,
    out: Out,
) -> None:
    """Write (value - mean) * factor, and 0 outside the mask.

    A factor is 1 / sqrt(variance * doubt + floor²), or 0 if the count is 0.
    """
    for series in range(len(factors)):
        deviation = np.sqrt(variances[series] * doubts[series] + floors[series] * floors[series])
        factors[series] = np.float32(counts[series] > 0) / deviation
    for step in range(len(values)):
        for series in range(values.shape[1]):
            value = (values[step, series] - means[series]) * factors[series]
            out[step, series] = value if mask[step, series] else np.float32(0)


@kernel
def compress(
    values: np.ndarray, mask: np.ndarray, units: np.ndarray, knee: float, sizes: Out, out: Out
) -> None:
    """Write the `sizes` knee asinh(value / (knee unit)), and those times the unit; 0 off a mask."""
    one = np.float32(1)
    limit = np.float32(1e18)  # so that single precision holds its square
    for step in range(len(values)):
        for series in range(values.shape[1]):
            unit = units[series]
            value = values[step, series] / (np.float32(knee) * unit)
            value = value if mask[step, series] else np.float32(0)
            size = abs(value)
            size = limit if size > limit else size
            size = np.float32(knee) * _log1p(size + (np.sqrt(size * size + one) - one))
            size = -size if value < 0 else size
            sizes[step, series] = size
            out[step, series] = size * unit


@kernel
def student_evidence(
    values: np.ndarray,
    mask: np.ndarray,
    degrees: float,
    usual: float,
    variances: np.ndarray,
    factors: np.ndarray,
    cells: Out,
) -> None:
    """Replace each cell by log(1 + (cell + value)² / degrees) - usual * variance * factor².

    It is 0 outside the mask.
    """
    share = np.float32(1 / degrees)
    for step in range(len(values)):
        for series in range(values.shape[1]):
            value = cells[step, series] + values[step, series]
            expected = np.float32(usual) * variances[series] * factors[series] * factors[series]
            evidence = _log1p(value * value * share) - expected
            cells[step, series] = evidence if mask[step, series] else np.float32(0)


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
def divide_by_limits(
    values: np.ndarray,
    mask: np.ndarray,
    variances: np.ndarray,
    doubts: np.ndarray,
    floors: np.ndarray,
    least: float,
    outlier: float,
    margin: float,
    bursts: Out,
    out: Out,
) -> None:
    """Write each value's size over its limit, and 0 off the mask.

    A limit is least * s + margin * max(0, burst - outlier * s), for s² = variance * doubt + floor².
    `bursts` has a row for positive values and one for the others, and is replaced by the limits.
    """
    for side in range(2):
        for series in range(len(floors)):
            noise = np.sqrt(variances[series] * doubts[series] + floors[series] * floors[series])
            excess = max(bursts[side, series] - np.float32(outlier) * noise, np.float32(0))
            bursts[side, series] = np.float32(least) * noise + np.float32(margin) * excess
    for step in range(len(values)):
        for series in range(values.shape[1]):
            value = values[step, series]
            rise = bursts[0, series]
            fall = bursts[1, series]
            ratio = abs(value) / (rise if value > 0 else fall)
            out[step, series] = ratio if mask[step, series] else np.float32(0)
