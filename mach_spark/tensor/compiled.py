"""The loops over entries, compiled by Numba. All are serial and release the GIL.

Numba takes a while to import, so other modules import this one where they first need it.
Callers validate indices: nothing here checks bounds.
"""

import numba
import numpy as np

from mach_spark.tensor.jit import kernel, lowest_bit, prefetch, put_scaled

_FIBRES_AHEAD = 8  # whose rows are prefetched
_CELLS_AHEAD = 32
_U = np.uint64
_P1, _P2, _P3 = _U(0x9E3779B185EBCA87), _U(0xC2B2AE3D27D4EB4F), _U(0x165667B19E3779F9)
_P4, _P5 = _U(0x85EBCA77C2B2AE63), _U(0x27D4EB2F165667C5)


@numba.njit(inline="always")
def _rotated(word: np.uint64, bits: int) -> np.uint64:
    return (word << _U(bits)) | (word >> _U(64 - bits))


# XXH64 of an 8-byte value, with a state as its seed, is _mixed(_of_state(...) ^ _of_value(...)).
@numba.njit(inline="always")
def _of_state(state: np.uint64) -> np.uint64:
    return _rotated(state + _P5 + _U(8), 27)


@numba.njit(inline="always")
def _of_value(value: int) -> np.uint64:
    return _rotated(_rotated(_U(value) * _P2, 31) * _P1, 27)


@numba.njit(inline="always")
def _mixed(word: np.uint64) -> np.uint64:
    h = word * _P1 + _P4
    h = (h ^ (h >> _U(33))) * _P2
    h = (h ^ (h >> _U(29))) * _P3
    return h ^ (h >> _U(32))


@kernel
def hash_into(states: np.ndarray, values: np.ndarray) -> None:
    for e in range(len(states)):
        states[e] = _mixed(_of_state(states[e]) ^ _of_value(values[e]))


@kernel
def toss(
    seeded: np.uint64,
    box: np.ndarray,
    most: np.uint64,
    lanes: np.ndarray,
    places: np.ndarray,
    starts: np.ndarray,
) -> None:
    """Find the cells of a box whose coordinates hash to `most` or less.

    Those of fibre f lie at places[starts[f] : starts[f + 1]] along it. `lanes` is scratch.
    """
    last, count = len(box) - 1, _U(0)
    for i in range(len(lanes)):
        lanes[i] = _of_value(box[last, 0] + i)
    for fibre in range(len(starts) - 1):
        state, rest, inside = _U(seeded), fibre, len(starts) - 1
        for m in range(last):
            inside //= box[m, 1] - box[m, 0]
            coordinate, rest = divmod(rest, inside)
            state = _mixed(_of_state(state) ^ _of_value(box[m, 0] + coordinate))
        state = _of_state(state)
        for first in range(0, len(lanes), 64):  # as the bits of a word, which vectorizes
            word, own = _U(0), lanes[first : first + 64]
            for i in range(len(own)):
                word |= _U(_mixed(state ^ own[i]) <= most) << _U(i)
            while word:
                places[count] = first + lowest_bit(word)
                word, count = word & (word - _U(1)), count + _U(1)
        starts[fibre + 1] = count


@kernel
def gather(
    cells: np.ndarray,
    box: np.ndarray,
    places: np.ndarray,
    starts: np.ndarray,
    divisor: float,
    index: np.ndarray,
    values: np.ndarray,
) -> None:
    """List the cells that `toss` found in a box, which is given with a fibre in each row."""
    last = len(box) - 1
    for fibre in range(len(cells)):
        start, stop = _U(starts[fibre]), _U(starts[fibre + 1])
        for e in range(start, stop):
            index[last, e] = box[last, 0] + places[e]
            values[e] = cells[fibre, _U(places[e])] / divisor
        rest = fibre
        for m in range(last - 1 if stop > start else -1, -1, -1):
            rest, coordinate = divmod(rest, box[m, 1] - box[m, 0])
            coordinate += box[m, 0]
            for e in range(start, stop):
                index[m, e] = coordinate


@kernel
def add_multiple(column: np.ndarray, factor: int, out: np.ndarray) -> None:
    for e in range(len(out)):
        out[e] += factor * column[e]


@kernel
def scatter_add(cells: np.ndarray, step: int, values: np.ndarray, sums: np.ndarray) -> None:
    """sums[cells[e] + k * step] += values[k, e], where that is not NaN."""
    for e in range(len(cells)):
        coming = cells[min(e + _CELLS_AHEAD, len(cells) - 1)]
        prefetch(sums, coming)
        prefetch(sums, coming + (len(values) - 1) * step)
        for k in range(len(values)):
            if not np.isnan(values[k, e]):
                sums[_U(cells[e] + k * step)] += values[k, e]


@kernel
def scatter_count(
    cells: np.ndarray, step: int, values: np.ndarray, counts: np.ndarray, most: int
) -> None:
    """Count what `scatter_add` adds to each cell, up to `most`."""
    for e in range(len(cells)):
        coming = cells[min(e + _CELLS_AHEAD, len(cells) - 1)]
        prefetch(counts, coming)
        prefetch(counts, coming + (len(values) - 1) * step)
        for k in range(len(values)):
            at = _U(cells[e] + k * step)
            counts[at] = min(counts[at] + (not np.isnan(values[k, e])), most)


@kernel
def count_keys(keys: np.ndarray, counts: np.ndarray) -> None:
    for e in range(len(keys)):
        counts[_U(keys[e])] += 1


@kernel
def place_by_key(
    keys: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    free: np.ndarray,
    out_columns: np.ndarray,
    out_values: np.ndarray,
) -> None:
    """The last step of a counting sort. `free` has each key's next place, and is moved on."""
    for e in range(len(keys)):
        place = free[_U(keys[e])]
        out_columns[_U(place)], out_values[_U(place)] = columns[e], values[e]
        free[_U(keys[e])] = place + 1


@kernel
def add_half_gram(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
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


@kernel
def add_mode_product(
    index: np.ndarray,
    values: np.ndarray,
    inner: int,
    starts: np.ndarray,
    mode: int,
    factor: np.ndarray,
    steps: np.ndarray,
    first: int,
    out: np.ndarray,
) -> None:
    """For each entry, out[steps @ its index - first :][:width] += value * its row of `factor`.

    The entries between two `starts` differ only in mode `inner`, which is not the factor's `mode`.
    """
    width, rest, step = factor.shape[1], factor.shape[1] % 4, steps[inner]
    for fibre in range(len(starts) - 1):
        start, stop = _U(starts[fibre]), _U(starts[fibre + 1])
        row, base = index[mode, start] * width, -first - step * index[inner, start]
        for m in range(len(steps)):
            base += steps[m] * index[m, start]
        for c in range(0, width - 3, 4):
            for e in range(start, stop):
                put_scaled(
                    out, base + step * index[inner, e] + c, values[e], factor, row + c, 4, True
                )
        if rest:
            base, row = base + width - rest, row + width - rest
            for e in range(start, stop):
                put_scaled(out, base + step * index[inner, e], values[e], factor, row, rest, True)


@kernel
def add_projection(
    index: np.ndarray,
    values: np.ndarray,
    inner: int,
    starts: np.ndarray,
    factors: np.ndarray,
    offsets: np.ndarray,
    widths: np.ndarray,
    target: int,
    first_row: int,
    out: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """For each entry, out[i_target - first_row] += value * kron(its rows of the other factors).

    `factors` holds all factors end to end, mode m's from `offsets[m]` with `widths[m]` columns.
    The entries between two `starts` differ only in mode `inner`, and share one product.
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
            row = base + index[inner, start] * width
            put_scaled(scratch, total, values[start], factors, row, width, False)
        elif inner != target:
            for c in range(0, width, 4):  # Both arrays have room for the excess.
                s0 = s1 = s2 = s3 = 0.0
                for e in range(start, stop):
                    at, value = _U(base + index[inner, e] * width + c), values[e]
                    s0, s1 = s0 + value * factors[at], s1 + value * factors[at + _U(1)]
                    s2, s3 = s2 + value * factors[at + _U(2)], s3 + value * factors[at + _U(3)]
                scratch[total + c], scratch[total + c + 1] = s0, s1
                scratch[total + c + 2], scratch[total + c + 3] = s2, s3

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
                into = (index[target, e] - first_row) * length
                put_scaled(out, into, values[e], scratch, product, size, True)


@kernel
def add_outer_products(
    rows: np.ndarray, z: np.ndarray, values: np.ndarray, weights: np.ndarray, out: np.ndarray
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
