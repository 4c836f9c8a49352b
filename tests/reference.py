"""Dense NumPy answers that share no code with the package, and tensors to try them on."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.optimize import linear_sum_assignment


def unfold(x, mode):
    """Columns run over the other modes, the earliest fastest."""
    return np.moveaxis(x, mode, 0).reshape(x.shape[mode], -1, order="F")


def times(x, matrices):
    """x with each mode n multiplied by matrices[n], where that is not None."""
    for mode, matrix in enumerate(matrices):
        if matrix is not None:
            x = np.moveaxis(np.tensordot(matrix, x, (1, mode)), 0, mode)
    return x


def leading(x, mode, rank):
    matrix = unfold(x, mode)
    if matrix.shape[1] > 10 * len(matrix):  # The triangle has the same vectors, and is small.
        matrix = np.linalg.qr(matrix.T, mode="r").T
    return np.linalg.svd(matrix, full_matrices=False)[0][:, :rank]


def hosvd(x, ranks):
    factors = [leading(x, mode, rank) for mode, rank in enumerate(ranks)]
    return times(x, [f.T for f in factors]), factors


def hooi(x, ranks, sweeps=100):
    factors = hosvd(x, ranks)[1]
    for _ in range(sweeps):
        for mode, rank in enumerate(ranks):
            others = [None if m == mode else f.T for m, f in enumerate(factors)]
            factors[mode] = leading(times(x, others), mode, rank)
    return times(x, [f.T for f in factors]), factors


def accuracy(x, approximation):
    return 1 - np.linalg.norm(x - approximation) / np.linalg.norm(x)


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def planted(shape, ranks, noise=0.0, seed=0):
    """A Tucker model with well separated components, plus noise of a given relative norm."""
    rng = np.random.default_rng(seed)
    core = times(rng.standard_normal(ranks), [np.diag(0.7 ** np.arange(r)) for r in ranks])
    x = times(
        core, [np.linalg.qr(rng.standard_normal(s))[0] for s in zip(shape, ranks, strict=True)]
    )
    x *= np.sqrt(x.size) / np.linalg.norm(x)
    return x + noise * rng.standard_normal(shape)


def kernel(length):
    return 1 / np.sqrt(sum((i + 1.0) ** 2 for i in np.indices((length,) * 3, sparse=True)))


def entries(x, keep=None):
    """The table (i1..id, value) of all cells, or of those that a mask keeps."""
    index = np.nonzero(np.ones(x.shape, bool) if keep is None else keep)
    return table(index, x[index])


def table(index, values):
    return pa.table({f"i{n}": column for n, column in enumerate(index, 1)} | {"value": values})


def write(rows, directory, *, files=1, shuffle=False, row_group=None):
    directory.mkdir()
    order = np.random.default_rng(0).permutation(len(rows)) if shuffle else np.arange(len(rows))
    for number, part in enumerate(np.array_split(order, files)):
        pq.write_table(
            rows.take(part),
            directory / f"{number}.parquet",
            row_group_size=row_group,
            data_page_version="1.0",
        )
    return directory


def assert_well_formed(model, ranks):
    assert model.core.shape == tuple(ranks)
    assert np.isfinite(model.core).all()
    for factor, length, rank in zip(model.factors, model.shape, ranks, strict=True):
        assert factor.shape == (length, rank)
        np.testing.assert_allclose(factor.T @ factor, np.eye(rank), atol=1e-9)


def cp_tensor(factors, weights=1.0):
    letters = "ijklmn"[: len(factors)]
    spec = f"r,{','.join(f'{letter}r' for letter in letters)}->{letters}"
    return np.einsum(spec, weights * np.ones(factors[0].shape[1]), *factors, optimize=True)


def planted_cp(shape, rank, noise=0.0, seed=0, non_negative=False):
    """A CP model plus noise of a given relative norm, and its factors."""
    rng = np.random.default_rng(seed)
    factors = [rng.standard_normal((length, rank)) for length in shape]
    factors = [np.abs(factor) ** 1.5 for factor in factors] if non_negative else factors
    x, errors = cp_tensor(factors), rng.standard_normal(shape)
    x += noise * np.linalg.norm(x) / np.linalg.norm(errors) * errors
    return (x.clip(min=0) if non_negative else x), factors


def factor_match(found, planted):
    """The mean over best-matched components of the product of their cosines in all modes."""
    units = [[f / np.linalg.norm(f, axis=0) for f in own] for own in (found, planted)]
    cosines = np.prod([a.T @ b for a, b in zip(*units, strict=True)], axis=0)
    return cosines[linear_sum_assignment(-cosines)].mean()
