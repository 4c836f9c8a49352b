"""Norms and energies, safe from overflow."""

import math

import numpy as np

SAFE_SQUARES = (1e-200, 1e200)
_SAFE_NORMS = (1e-30, 1e30)


def sum_of_squares(values: np.ndarray) -> float:
    """Return the sum of the squares. It is finite only if all values are, and NaN if any is."""
    flat = values.ravel(order="K")
    with np.errstate(all="ignore"):
        return float(flat @ flat)


def norm(values: np.ndarray) -> float:
    """The Frobenius norm, also of values whose squares overflow or underflow."""
    flat = values.ravel(order="K")
    squares = sum_of_squares(flat)
    if SAFE_SQUARES[0] < squares < SAFE_SQUARES[1] or not flat.any():
        return math.sqrt(squares)
    with np.errstate(all="ignore"):
        peak = float(np.abs(flat).max())
        return peak * float(np.linalg.norm(flat / peak))


def accuracy_of(captured: float, total: float) -> float:
    """The accuracy of an orthogonal projection that keeps `captured` of a squared norm `total`."""
    return 1 - math.sqrt(max(0.0, 1 - captured / total))


def energy(array: np.ndarray) -> float:
    return norm(array) ** 2


def safe_scale(norm: float) -> float:
    """A power of two, and so exact, that keeps fourth powers of the values within range."""
    return 1.0 if _SAFE_NORMS[0] < norm < _SAFE_NORMS[1] else 2.0 ** min(1000, -math.frexp(norm)[1])
