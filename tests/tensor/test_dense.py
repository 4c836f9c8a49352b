import numpy as np
import pytest

from mach_spark.tensor import dense


@pytest.mark.parametrize("planted", [0, 3, 10])
def test_rough_eigenpairs_find_what_stands_out_from_noise(planted):
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((400, planted)) @ rng.standard_normal((planted, 900))
    matrix += rng.standard_normal(matrix.shape)
    gram = matrix @ matrix.T - 900 * np.eye(400)
    exact = np.linalg.eigvalsh(gram)[::-1][:12]
    values, vectors = dense.rough_eigenpairs(gram, 12)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(12), atol=1e-10)
    np.testing.assert_allclose(vectors.T @ gram @ vectors, np.diag(values), atol=1e-10 * exact[0])
    np.testing.assert_allclose(values[:planted], exact[:planted], rtol=1e-8)
    assert values.sum() > 0.9 * exact.sum()


@pytest.mark.parametrize("rank", [0, 1, 5])
def test_rough_vectors_of_a_matrix_of_low_rank_are_completed(rank):
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((300, rank)) @ rng.standard_normal((rank, 500))
    vectors = dense.leading_vectors(matrix, 8, rough=True)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(8), atol=1e-10)
    np.testing.assert_allclose(vectors @ (vectors.T @ matrix), matrix, atol=1e-8)
