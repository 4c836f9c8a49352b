"""Products of entries with factor matrices. The entries come as `blocks.Fibres`."""

import numpy as np

from mach_spark.tensor.kernels._jit.declarations import Out, helper
from mach_spark.tensor.kernels._jit.loader import kernel
from mach_spark.tensor.kernels._jit.vectors import load, prefetch, put_scaled, store

_FIBRES_AHEAD = 8  # whose rows are prefetched
_U = np.uint64


@helper
def _fibre_sum(
    places: np.ndarray,
    values: np.ndarray,
    start: np.uint64,
    stop: np.uint64,
    factor: np.ndarray,
    base: int,
    width: int,
    out: np.ndarray,
    to: int,
) -> None:
    """out[to:][:width] = the sum of each value times its place's row of a factor.

    Both arrays have room for up to three more.
    """
    for c in range(0, width, 4):
        total = values[start] * load(factor, base + places[start] * width + c, 4)
        for e in range(start + _U(1), stop):
            total = total + values[e] * load(factor, base + places[e] * width + c, 4)
        store(out, to + c, total)


@kernel
def add_projection(
    inner: int,
    index: np.ndarray,
    starts: np.ndarray,
    places: np.ndarray,
    values: np.ndarray,
    factors: np.ndarray,
    offsets: np.ndarray,
    widths: np.ndarray,
    target: int,
    first_row: int,
    out: Out,
    scratch: Out,
) -> None:
    """For each entry, out[i_target - first_row] += value * kron(its rows of the other factors).

    `factors` holds all factors end to end, mode m's from `offsets[m]` with `widths[m]` columns.
    The entries of a fibre share one product.
    `scratch` holds two rows of `out`, in which the product grows, and then the fibre's sum.
    """
    length, base, width = out.shape[1], offsets[inner], widths[inner]
    first = 1 if target == 0 else 0
    last = len(widths) - (2 if target == len(widths) - 1 else 1)
    total = 2 * length
    for fibre in range(len(starts) - 1):
        start, stop = _U(starts[fibre]), _U(starts[fibre + 1])
        coming = _U(starts[min(fibre + _FIBRES_AHEAD, len(starts) - 2)])
        for m in range(len(widths)):
            if m != target:
                row = offsets[m] + index[m, coming] * widths[m]
                prefetch(factors, row)
                prefetch(factors, row + widths[m] - 1)
        for c in range(0, length, 8):
            prefetch(out, (index[target, coming] - first_row) * length + c)

        if inner != target and stop - start == 1:
            row = base + places[start] * width
            put_scaled(scratch, total, values[start], factors, row, width, False)
        elif inner != target:
            _fibre_sum(places, values, start, stop, factors, base, width, scratch, total)

        product, size = total, widths[last]
        if last != inner:
            product, row = 0, offsets[last] + index[last, start] * size
            put_scaled(scratch, 0, 1.0, factors, row, size, False)
        into = (index[target, start] - first_row) * length
        if first == last and inner != target:
            put_scaled(out, into, 1.0, scratch, product, size, True)
        for m in range(last - 1, first - 1, -1):
            if m == target:
                continue
            row, grown = offsets[m] + index[m, start] * widths[m], 0 if product else length
            for c in range(widths[m]):
                weight = scratch[_U(total + c)] if m == inner else factors[_U(row + c)]
                if m == first and inner != target:
                    put_scaled(out, into + c * size, weight, scratch, product, size, True)
                else:
                    put_scaled(scratch, grown + c * size, weight, scratch, product, size, False)
            product, size = grown, size * widths[m]

        if inner == target:
            for e in range(start, stop):
                into = (places[e] - first_row) * length
                put_scaled(out, into, values[e], scratch, product, size, True)


@kernel
def add_outer_products(
    rows: np.ndarray, z: np.ndarray, values: np.ndarray, weights: np.ndarray, out: Out
) -> None:
    """For each entry, out[row] += weight * outer(z, (z, value))."""
    rank = _U(z.shape[1])
    for e in range(len(rows)):
        row = _U(rows[e])
        for a in range(rank):
            scaled = weights[e] * z[e, a]
            for b in range(rank):
                out[row, a, b] += scaled * z[e, b]
            out[row, a, rank] += scaled * values[e]
