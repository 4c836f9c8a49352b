"""The few largest values in each of many short rows, along which NumPy is slow."""

import numpy as np

from mach_spark.tensor.kernels._jit.declarations import Out
from mach_spark.tensor.kernels._jit.loader import kernel

_U = np.uint64


@kernel
def find_largest(values: np.ndarray, share: float, places: Out, sizes: Out) -> None:
    """List each row's largest values that are positive and at least `share` of its maximum.

    `sizes` starts as zeros and gets them in descending order, and `places` gets their columns.
    Of equal values, the first comes first.
    """
    last = sizes.shape[1] - 1
    for row in range(len(values)):
        own, top = values[_U(row)], values[_U(row), 0]
        for column in range(1, len(own)):
            top = max(top, own[_U(column)])
        for column in range(len(own)):
            value, at = own[_U(column)], last
            if value < share * top or not value > sizes[row, last]:
                continue
            while at and value > sizes[row, at - 1]:
                sizes[row, at], places[row, at] = sizes[row, at - 1], places[row, at - 1]
                at -= 1
            sizes[row, at], places[row, at] = value, column
