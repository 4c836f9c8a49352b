"""What is asked of every row that is read, in one pass over each column."""

import numpy as np

from mach_spark.tensor.kernels._jit.declarations import Out, helper
from mach_spark.tensor.kernels._jit.loader import kernel
from mach_spark.tensor.kernels._jit.vectors import larger, load, store

LANES = 16
_CHUNK = 1024  # rows that are compared before the outcome is looked at


@helper
def _run_end(column: np.ndarray, start: int) -> int:
    """Where the value at `start` first changes, or the end."""
    narrow, stop = column.dtype.type, start  # Numba would widen, and so halve what a vector holds.
    while stop + _CHUNK <= len(column):
        differences, chunk = narrow(0), column[stop:]
        for e in range(_CHUNK):
            differences = narrow(differences | chunk[e] ^ column[start])
        if differences:
            break
        stop += _CHUNK
    while stop < len(column) and column[stop] == column[start]:
        stop += 1
    return stop


@kernel
def find_cycle(column: np.ndarray, out: Out) -> int:
    """Whether the column is a `cycles.Cycle`. If so, `out` gets low, high, lead and repeat."""
    narrow, lead = column.dtype.type, _run_end(column, 0)
    repeat = _run_end(column, lead) - lead
    if lead + repeat == len(column):
        repeat = max(lead, repeat)
    high, at = column[0], lead
    while at < len(column) and column[at] == high + 1:
        high, at = column[at], at + repeat
    low = column[at] if at < len(column) else column[0]
    if lead > repeat or low > column[0]:
        return 0
    for start in range(0, len(column) - repeat, _CHUNK):
        differences, before = narrow(0), column[start:]
        after = column[start + repeat : start + repeat + _CHUNK]
        for e in range(len(after)):
            expected = low if before[e] == high else narrow(before[e] + 1)
            differences = narrow(differences | after[e] ^ expected)
        if differences:
            return 0
    out[0], out[1], out[2], out[3] = low, high, lead, repeat
    return 1


@kernel
def equal_prefix(first: np.ndarray, second: np.ndarray) -> int:
    """Return how many leading elements are equal in two columns of one length and type."""
    narrow = first.dtype.type
    stop = 0
    while stop + _CHUNK <= len(first):
        differences = narrow(0)
        left = first[stop:]
        right = second[stop:]
        for row in range(_CHUNK):
            differences = narrow(differences | left[row] ^ right[row])
        if differences:
            break
        stop += _CHUNK
    while stop < len(first) and first[stop] == second[stop]:
        stop += 1
    return stop


@kernel
def whole_runs(column: np.ndarray, length: int) -> int:
    """Return how many leading stretches of `length` rows each hold a single value."""
    narrow = column.dtype.type
    for number in range(len(column) // length):
        run = column[number * length : (number + 1) * length]
        differences = narrow(0)
        for row in range(len(run)):
            differences = narrow(differences | run[row] ^ run[0])
        if differences:
            return number
    return len(column) // length


@kernel
def add_squares(values: np.ndarray, out: Out) -> None:
    """Add the squares to the `LANES` sums in out[0], and raise those in out[1] to the largest."""
    sums, peaks, whole = load(out, 0, LANES), load(out, LANES, LANES), len(values) // LANES * LANES
    for at in range(0, whole, LANES):
        squares = load(values, at, LANES) * load(values, at, LANES)
        sums, peaks = sums + squares, larger(squares, peaks)
    store(out, 0, sums)
    store(out, LANES, peaks)
    for at in range(whole, len(values)):
        out[0, 0] += values[at] * values[at]
        out[1, 0] = max(out[1, 0], values[at] * values[at])
