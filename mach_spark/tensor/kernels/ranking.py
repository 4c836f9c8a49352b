"""The few largest values along a short axis, where NumPy's sorting is slow."""

import numpy as np

from mach_spark.tensor.kernels._jit.declarations import Out, helper
from mach_spark.tensor.kernels._jit.loader import kernel

LISTED = 3  # values of a row, by `find_largest`
_COLUMNS = (1 << 32) - 1


@kernel
def find_largest(values: np.ndarray, share: float, places: Out, sizes: Out) -> None:
    """List each row's three largest values that are positive and at least `share` of its maximum.

    `values` is in single precision and has no NaN. `sizes` gets them in descending order and then
    zeros, and `places` gets their columns and then -1. Of equal values, the first comes first.
    """
    # Positive floats are ordered as their bits are. So one integer can hold a value and its column,
    # and the search needs no branch.
    for row in range(len(values)):
        first = 0
        second = 0
        third = 0
        for column in range(values.shape[1]):
            bits = int(np.float32(values[row, column]).view(np.int32))
            key = (bits << 32) | (_COLUMNS - column)
            third = max(third, min(second, key))
            second = max(second, min(first, key))
            first = max(first, key)
        least = share * np.int32(first >> 32).view(np.float32)
        for rank, key in enumerate((first, second, third)):
            size = np.int32(key >> 32).view(np.float32)
            listed = (size > 0) & (size >= least)
            sizes[row, rank] = size * np.float32(listed)
            places[row, rank] = (_COLUMNS - (key & _COLUMNS) + 1) * listed - 1


@kernel
def find_maxima(values: np.ndarray, maxima: Out) -> None:
    """Write the maximum of each row of values that have no NaN."""
    for row in range(len(values)):
        top = values[row, 0]
        for column in range(values.shape[1]):
            value = values[row, column]
            top = value if value > top else top
        maxima[row] = top


@helper
def _merge_row(values: np.ndarray, largest: np.ndarray) -> None:
    for rank in range(len(largest) - 1, -1, -1):
        above = largest[rank - 1] if rank else values
        kept = largest[rank]
        for column in range(len(kept)):
            value = values[column]
            bound = above[column]
            before = kept[column]
            value = bound if bound < value else value
            kept[column] = value if value > before else before


@kernel
def merge_largest(values: np.ndarray, largest: Out) -> None:
    """Merge the rows of `values` into the descending rows of `largest`. NaN is passed over."""
    for row in range(len(values)):
        _merge_row(values[row], largest)


@kernel
def merge_extremes(
    values: np.ndarray, chosen: np.ndarray, length: int, work: Out, largest: Out
) -> None:
    """Merge the largest rise and fall of each `length` rows into the descending rows of `largest`.

    That has the rises of all columns and then their falls, as positive sizes. Only the `chosen`
    columns count. `work` is room for one of its rows.
    """
    width = len(chosen)
    rises = work[:width]
    falls = work[width:]
    for start in range(0, len(values), length):
        work[:] = 0
        for row in range(start, min(start + length, len(values))):
            for column in range(width):
                value = values[row, column]
                value = value if chosen[column] else np.float32(0)
                rise = rises[column]
                fall = falls[column]
                rises[column] = value if value > rise else rise
                falls[column] = -value if -value > fall else fall
        _merge_row(work, largest)
