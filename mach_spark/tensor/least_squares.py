"""The rows of a factor from their normal equations, with or without a bound at zero."""

import numpy as np

from mach_spark.tensor.kernels.cp import descend_coordinates

_PULL = 1e-12
_PASSES = 4
_ROWS = 256  # that coordinate descent takes at a time


def solve_rows(
    gram: np.ndarray,
    products: np.ndarray,
    old: np.ndarray,
    *,
    non_negative: bool,
    passes: int = _PASSES,
) -> np.ndarray:
    """Rows x that minimize x'Gx - 2 b'x, for each row b of `products`.

    `gram` is one matrix, or one for each row. A faint pull towards `old` settles what the equations
    leave open. Non-negative rows come from some passes of coordinate descent that start at `old`:
    this is HALS (Cichocki and Phan, 2009).
    """
    diagonal = np.diagonal(gram, axis1=-2, axis2=-1)
    pull = _PULL * (diagonal + _PULL * (diagonal.max() or 1.0))
    gram, products = gram + pull[..., None] * np.eye(old.shape[1]), products + pull * old
    if not non_negative:
        if gram.ndim == 3:
            return np.linalg.solve(gram, products[..., None])[..., 0]
        return _solve_symmetric(gram, products)
    if gram.ndim == 2:
        columns = old.T.copy()
        descend_coordinates(gram, products.T, passes, columns, np.empty(_ROWS))
        return columns.T
    rows = old.copy()
    for r in [*range(old.shape[1])] * passes:
        slope = products[:, r] - np.einsum("is,is->i", gram[:, r], rows)
        rows[:, r] = np.maximum(rows[:, r] + slope / gram[:, r, r], 0.0)
    return rows


def _solve_symmetric(gram: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Divide many rows by a Gram matrix, with two matrix products in the place of a slower solve.

    Multiplying by the inverse in one step would lose digits where the matrix is nearly singular.
    """
    scales = np.sqrt(np.diagonal(gram))
    values, vectors = np.linalg.eigh(gram / scales / scales[:, None])
    vectors /= scales[:, None]
    return (products @ (vectors / values)) @ vectors.T
