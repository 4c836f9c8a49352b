"""The inner loops of CP and non-negative models."""

import numpy as np

from mach_spark.tensor.kernels._jit.declarations import Out, helper
from mach_spark.tensor.kernels._jit.loader import kernel
from mach_spark.tensor.kernels._jit.vectors import load, put_scaled, store

_U = np.uint64


@helper
def _multiply(out: np.ndarray, to: int, x: np.ndarray, at: int, n: int) -> None:
    """out.flat[to : to + n] *= x.flat[at : at + n], in the steps of `put_scaled`."""
    j = 0
    while j + 8 <= n:
        store(out, to + j, load(out, to + j, 8) * load(x, at + j, 8))
        j += 8
    if n & 4:
        store(out, to + j, load(out, to + j, 4) * load(x, at + j, 4))
        j += 4
    if n & 2:
        store(out, to + j, load(out, to + j, 2) * load(x, at + j, 2))
        j += 2
    if n & 1:
        store(out, to + j, load(out, to + j, 1) * load(x, at + j, 1))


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

    `factors` holds all factors end to end, mode m's from `offsets[m]`. `scratch` has a row for
    each of the entries that are taken at a time, which go through one mode after another.
    """
    rank = out.shape[1]
    first = 1 if target == 0 else 0
    for start in range(0, len(values), len(scratch)):
        some = values[start : start + len(scratch)]
        rows = index[first, start:]
        base = offsets[first]
        for e in range(len(some)):
            put_scaled(scratch, e * rank, some[e], factors, base + rows[e] * rank, rank, False)
        for m in range(first + 1, len(index)):
            if m != target:
                rows = index[m, start:]
                base = offsets[m]
                for e in range(len(some)):
                    _multiply(scratch, e * rank, factors, base + rows[e] * rank, rank)
        rows = index[target, start:]
        for e in range(len(some)):
            put_scaled(out, rows[e] * rank, 1.0, scratch, e * rank, rank, True)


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
