"""Sending entries to their places in a dense array."""

import numpy as np

from mach_spark.tensor.kernels._jit.declarations import Out
from mach_spark.tensor.kernels._jit.loader import kernel
from mach_spark.tensor.kernels._jit.vectors import prefetch

_CELLS_AHEAD = 32
_U = np.uint64


@kernel
def add_multiple(column: np.ndarray, factor: int, out: Out) -> None:
    for e in range(len(out)):
        out[e] += factor * column[e]


@kernel
def scatter_add(cells: np.ndarray, step: int, values: np.ndarray, sums: Out) -> None:
    """sums[cells[e] + k * step] += values[k, e], where that is not NaN."""
    for e in range(len(cells)):
        coming = cells[min(e + _CELLS_AHEAD, len(cells) - 1)]
        prefetch(sums, coming)
        prefetch(sums, coming + (len(values) - 1) * step)
        for k in range(len(values)):
            if not np.isnan(values[k, e]):
                sums[_U(cells[e] + k * step)] += values[k, e]


@kernel
def scatter_count(cells: np.ndarray, step: int, values: np.ndarray, counts: Out, most: int) -> None:
    """Count what `scatter_add` adds to each cell, up to `most`."""
    for e in range(len(cells)):
        coming = cells[min(e + _CELLS_AHEAD, len(cells) - 1)]
        prefetch(counts, coming)
        prefetch(counts, coming + (len(values) - 1) * step)
        for k in range(len(values)):
            at = _U(cells[e] + k * step)
            counts[at] = min(counts[at] + (not np.isnan(values[k, e])), most)
