"""Linear algebra on arrays that fit in memory."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

# Through a Gram matrix, a singular value below this share of the largest is rounding noise.
_NOISE = 1e-7
_SMALL_PRODUCT = 1 << 19  # multiplications
_QR_ROWS = 1 << 14
_ROUGH_STEPS = 7


def mode_product(array: np.ndarray, matrix: np.ndarray, mode: int) -> np.ndarray:
    """Contract `mode` with the rows of an (I_mode, k) matrix, which leaves that mode k long."""
    before, after = array.shape[:mode], array.shape[mode + 1 :]
    stacked = array.reshape(math.prod(before), array.shape[mode], math.prod(after))
    product = _times(stacked[:, :, 0], matrix) if stacked.shape[2] == 1 else matrix.T @ stacked
    return product.reshape(*before, matrix.shape[1], *after)


def _times(tall: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """tall @ matrix, in pieces so small that BLAS does not first copy them."""
    step = _SMALL_PRODUCT // max(1, matrix.size)
    if not 8 <= step < len(tall) or not matrix.size:
        return tall @ matrix
    product, whole = np.empty((len(tall), matrix.shape[1])), len(tall) // step * step
    pieces = (whole // step, step, -1)
    np.matmul(tall[:whole].reshape(pieces), matrix, out=product[:whole].reshape(pieces))
    product[whole:] = tall[whole:] @ matrix
    return product


def multiply(array: np.ndarray, matrices: Sequence[np.ndarray | None]) -> np.ndarray:
    """`mode_product` with every matrix that is not None, the most shrinking one first."""
    given = [(mode, matrix) for mode, matrix in enumerate(matrices) if matrix is not None]
    for mode, matrix in sorted(given, key=lambda pair: pair[1].shape[1] / max(1, len(pair[1]))):
        array = mode_product(array, matrix, mode)
    return array


def unfold(array: np.ndarray, mode: int) -> np.ndarray:
    """The matrix whose rows are the slices of `mode`, each in C order."""
    return np.moveaxis(array, mode, 0).reshape(array.shape[mode], -1)


def fold(matrix: np.ndarray, mode: int, shape: Sequence[int]) -> np.ndarray:
    """The inverse of `unfold`. The length of `mode` is taken from the matrix."""
    others = [length for other, length in enumerate(shape) if other != mode]
    return np.moveaxis(matrix.reshape(len(matrix), *others), 0, mode)


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that a vector instruction touches one and not two."""
    padded = np.zeros(math.prod(shape) + 7)
    start = -padded.ctypes.data % 64 // padded.itemsize
    return padded[start : start + math.prod(shape)].reshape(shape)


def identity(length: int) -> np.ndarray:
    """A read-only identity matrix that takes memory for two rows only."""
    line = np.zeros(2 * length - 1)
    line[length - 1] = 1.0
    return np.lib.stride_tricks.sliding_window_view(line, length)[::-1]


def top_eigenpairs(symmetric: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(symmetric)
    return values[::-1][:k], vectors[:, ::-1][:, :k]


def above_noise(squares: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Singular values and vectors from a Gram matrix's descending eigenpairs, less the noise."""
    keep = squares > max(squares.max(initial=0.0), 0.0) * _NOISE**2
    return np.sqrt(squares[keep]), vectors[:, keep]


def orthonormal(columns: np.ndarray, k: int) -> np.ndarray:
    """k orthonormal columns: the given near-orthonormal ones, polished, then arbitrary ones."""
    if columns.shape[1] < k:
        # Seeded, so that every engine completes a rank-deficient factor in the same way.
        extra = np.random.default_rng(0).standard_normal((len(columns), k - columns.shape[1]))
        return np.linalg.qr(np.hstack([columns, extra]))[0]
    gram = columns.T @ columns
    if np.abs(gram - np.eye(k)).max(initial=0.0) > 0.5 / max(k, 1):
        return np.linalg.qr(columns)[0]
    return columns @ np.linalg.inv(np.linalg.cholesky(gram)).T


def tall_qr(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the reduced QR decomposition, without the copies that LAPACK makes of a tall matrix.

    Each block of rows is decomposed, and then their stacked R factors, as in TSQR (Demmel, Grigori,
    Hoemmen and Langou, 2012).
    """
    width = matrix.shape[1]
    count = len(matrix) // max(_QR_ROWS, width)
    if count < 2:
        return np.linalg.qr(matrix)
    q = np.empty(matrix.shape)
    blocks = np.array_split(q, count)
    triangles = []
    for block, rows in zip(blocks, np.array_split(matrix, count), strict=True):
        block[...], triangle = np.linalg.qr(rows)
        triangles.append(triangle)
    turns, r = np.linalg.qr(np.vstack(triangles))
    for block, turn in zip(blocks, np.split(turns, count), strict=True):
        block[...] = block @ turn
    return q, r


def rough_eigenpairs(symmetric: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Like `top_eigenpairs`, but quicker, and good only as a start where eigenvalues lie close."""
    if len(symmetric) <= _ROUGH_STEPS * (k + 2):
        return top_eigenpairs(symmetric, k)
    size = len(symmetric)
    return krylov_eigenpairs(symmetric.__matmul__, size, k, steps=_ROUGH_STEPS, tolerance=1e-10)


def leading_vectors(matrix: np.ndarray, k: int, *, rough: bool = False) -> np.ndarray:
    """The k leading left singular vectors, completed if the matrix has lower rank."""
    eigenpairs = rough_eigenpairs if rough else top_eigenpairs
    if len(matrix) <= matrix.shape[1]:
        return orthonormal(above_noise(*eigenpairs(matrix @ matrix.T, k))[1], k)
    values, vectors = above_noise(*eigenpairs(matrix.T @ matrix, k))
    return orthonormal(matrix @ (vectors / values), k)


def sequential_bases(
    array: np.ndarray, ranks: Sequence[int], modes: Iterable[int], *, rough: bool = False
) -> dict[int, np.ndarray]:
    """The factors of the sequentially truncated HOSVD in some modes, from the shortest on.

    From Vannieuwenhoven, Vandebril and Meerbergen (2012).
    """
    bases = {}
    for mode in sorted(modes, key=array.shape.__getitem__):
        bases[mode] = leading_vectors(unfold(array, mode), ranks[mode], rough=rough)
        array = mode_product(array, bases[mode], mode)
    return bases


def krylov_eigenpairs(
    apply: Callable[[np.ndarray], np.ndarray], size: int, k: int, *, steps: int, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The k largest eigenpairs of a symmetric operator, which may be indefinite.

    A restarted block Krylov method. Each step applies the operator once, to a block of vectors,
    and so costs one pass over distributed data where ARPACK would make one for every vector.
    """
    width = min(k + 2, size)
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((size, width)))[0]
    image = apply(basis)
    for step in range(1, steps + 1):
        values, ritz = top_eigenpairs(basis.T @ image, 2 * width)
        basis, image = basis @ ritz, image @ ritz
        residual = image[:, :width] - basis[:, :width] * values[:width]
        errors = np.linalg.norm(residual, axis=0)
        unsettled = errors > tolerance * np.abs(values).max()
        if step == steps or not unsettled[:k].any():
            break
        fresh = residual[:, unsettled] / errors[unsettled]
        for _ in range(2):  # once leaves rounding errors along the basis
            fresh -= basis @ (basis.T @ fresh)
            lengths, directions = above_noise(*top_eigenpairs(fresh.T @ fresh, width))
            fresh = fresh @ (directions / lengths)
        basis, image = np.hstack([basis, fresh]), np.hstack([image, apply(fresh)])
    return values[:k], basis[:, :k]


def slice_energies(array: np.ndarray, mode: int) -> np.ndarray:
    return np.square(unfold(array, mode)).sum(axis=1)
