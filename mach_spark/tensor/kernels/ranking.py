"""The few largest values along a short axis, where NumPy's sorting is slow."""

import numpy as np

from mach_spark.tensor.kernels._jit.declarations import Out
from mach_spark.tensor.kernels._jit.loader import kernel

_COLUMNS = (1 << 32) - 1


@kernel
def find_largest(values: np.ndarray, share: float, places: Out, sizes: Out) -> None:
    """List each row's largest values that are positive and at least `share` of its maximum.

    `values` is in single precision and has no NaN. `sizes` gets them in descending order and then
    zeros, and `places` gets their columns and then -1. Of equal values, the first comes first.
    """
    # Positive floats are ordered as their bits are. So one integer can hold a value and its column,
    # and the search needs no branch.
    for row in range(len(values)):
        bound = np.iinfo(np.int64).max
        least = 0.0
        for rank in range(sizes.shape[1]):
            best = 0
            for column in range(values.shape[1]):
                bits = int(np.float32(values[row, column]).view(np.int32))
                key = (bits << 32) | (_COLUMNS - column)
                best = max(best, key if key < bound else 0)
            bound = best
            size = np.float64(np.int32(best >> 32).view(np.float32))
            least = max(least, float(share * size))
            listed = (size > 0) & (size >= least)
            sizes[row, rank] = size * listed
            places[row, rank] = (_COLUMNS - (best & _COLUMNS) + 1) * listed - 1


@kernel
def find_maxima(values: np.ndarray, maxima: Out) -> None:
    """Write the maximum of each row of values that have no NaN."""
    for row in range(len(values)):
        top = values[row, 0]
        for column in range(values.shape[1]):
            value = values[row, column]
            top = value if value > top else top
        maxima[row] = top


@kernel
def merge_largest(values: np.ndarray, largest: Out) -> None:
    """Merge the rows of `values` into the descending rows of `largest`. NaN is passed over."""
    for row in range(len(values)):
        for rank in range(len(largest) - 1, -1, -1):
            above = largest[rank - 1] if rank else values[row]
            kept = largest[rank]
            for column in range(len(kept)):
                value = values[row, column]
                bound = above[column]
                before = kept[column]
                value = bound if bound < value else value
                kept[column] = value if value > before else before
