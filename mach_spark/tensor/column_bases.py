"""Each column of a matrix in the orthonormal basis in which it has few large coefficients."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mach_spark.tensor import wavelets

_WAVELET = "sym4"


class Basis(NamedTuple):
    """An orthogonal transform of each row of a matrix, and its inverse."""

    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]


def _cosines(rows: np.ndarray, kind: int) -> np.ndarray:
    from scipy import fft  # Only jobs with quantized models pay for loading it.

    return fft.dct(rows, kind, norm="ortho")


# Their numbers are stored, and must stay.
BASES = (
    Basis(np.asarray, np.asarray),  # for labels without an order
    Basis(lambda rows: _cosines(rows, 2), lambda rows: _cosines(rows, 3)),  # for rhythms
    Basis(  # for levels and spikes
        lambda rows: wavelets.forward(rows, _WAVELET), lambda rows: wavelets.inverse(rows, _WAVELET)
    ),
)


def sparsest(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns' coefficients, and for each column the number of its basis.

    That is the basis in which the coefficients' sizes have the least sum.
    """
    best = matrix.T.copy()
    numbers = np.zeros(len(best), np.int64)
    for number, basis in enumerate(BASES):
        coefficients = basis.forward(matrix.T)
        # Rounding must not decide between two that are as good, or engines would disagree.
        sparser = np.abs(coefficients).sum(axis=1) < (1 - 1e-6) * np.abs(best).sum(axis=1)
        best[sparser] = coefficients[sparser]
        numbers[sparser] = number
    return best.T, numbers


def restored(coefficients: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The inverse of `sparsest`."""
    rows = np.array(coefficients.T, float, order="C")
    for number in np.unique(numbers):
        rows[numbers == number] = BASES[number].inverse(rows[numbers == number])
    return rows.T
