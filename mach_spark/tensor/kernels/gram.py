"""Gram matrices of sparse rows."""

import numpy as np

from mach_spark.tensor.kernels._jit.declarations import Out
from mach_spark.tensor.kernels._jit.loader import kernel

_U = np.uint64


@kernel
def add_half_gram(starts: np.ndarray, columns: np.ndarray, values: np.ndarray, out: Out) -> None:
    """Add H to `out`, where H + H' is the Gram matrix M'M of a CSR matrix M."""
    for row in range(len(starts) - 1):
        start, stop = _U(starts[row]), _U(starts[row + 1])
        for a in range(start, stop):
            out[_U(columns[a]), _U(columns[a])] += 0.5 * values[a] * values[a]
        for a in range(start + _U(1), stop, _U(2)):  # Two entries at a time share the loads.
            i, j, x, y = _U(columns[a - _U(1)]), _U(columns[a]), values[a - _U(1)], values[a]
            out[i, j] += x * y
            for b in range(a + _U(1), stop):
                column, value = _U(columns[b]), values[b]
                out[i, column] += x * value
                out[j, column] += y * value
