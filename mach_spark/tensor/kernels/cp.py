"""The inner loops of CP and non-negative models."""

import numpy as np

from mach_spark.tensor.kernels._jit.declarations import Out
from mach_spark.tensor.kernels._jit.loader import kernel
from mach_spark.tensor.kernels._jit.vectors import prefetch

_ENTRIES_AHEAD = 8  # whose rows are prefetched
_U = np.uint64


@kernel
def add_entry_products(
    index: np.ndarray,
    values: np.ndarray,
    factors: np.ndarray,
    offsets: np.ndarray,
    target: int,
    out: Out,
    scratch: Out,
) -> None:
    """For each entry, out[i_target] += value * the product of its rows of the other factors.

    `factors` holds all factors end to end, mode m's from `offsets[m]`. `scratch` is one row.
    """
    rank = _U(len(scratch))
    for e in range(len(values)):
        coming = min(e + _ENTRIES_AHEAD, len(values) - 1)
        for c in range(rank):
            scratch[c] = values[e]
        for m in range(len(index)):
            ahead = index[m, coming] * len(scratch)
            for line in range(0, len(scratch), 8):
                if m == target:
                    prefetch(out, ahead + line)
                else:
                    prefetch(factors, offsets[m] + ahead + line)
            if m != target:
                row = _U(offsets[m] + index[m, e] * len(scratch))
                for c in range(rank):
                    scratch[c] *= factors[row + c]
        into = _U(index[target, e])
        for c in range(rank):
            out[into, c] += scratch[c]


@kernel
def descend_coordinates(
    gram: np.ndarray, products: np.ndarray, passes: int, columns: Out, scratch: Out
) -> None:
    """Lower x'Gx - 2 b'x over x >= 0, for each column x of `columns` and b of `products`.

    It takes as many columns at a time as `scratch` is long, so that they stay in the cache.
    """
    rank, count = columns.shape
    for start in range(0, count, len(scratch)):
        first, width = _U(start), _U(min(len(scratch), count - start))
        for _ in range(passes):
            for r in range(rank):
                for i in range(width):
                    scratch[i] = products[r, first + i]
                for s in range(rank):
                    if s != r:
                        weight = gram[r, s]
                        for i in range(width):
                            scratch[i] -= weight * columns[s, first + i]
                inverse = 1.0 / gram[r, r]
                for i in range(width):
                    columns[r, first + i] = max(scratch[i] * inverse, 0.0)
