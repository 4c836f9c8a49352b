"""CP's products and the row solver, against NumPy and SciPy."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls

from mach_spark.tensor.blocks import DenseBlock
from mach_spark.tensor.khatri_rao import add_cp_equations, add_mttkrp, predict_cp
from mach_spark.tensor.least_squares import solve_rows
from mach_spark.tensor.products import Factors
from tests import reference as ref

SEEDS = st.integers(0, 2**16)


@settings(max_examples=60)
@given(
    st.lists(st.integers(1, 4), min_size=2, max_size=5), st.integers(1, 11), st.booleans(), SEEDS
)
def test_a_block_s_products_match_the_dense_ones(lengths, rank, sparse, seed):
    rng, order = np.random.default_rng(seed), len(lengths)
    mode, turn = rng.integers(order), rng.permutation(order)
    factors, weights = [rng.standard_normal((n + 2, rank)) for n in lengths], rng.random(rank)
    present = rng.random(lengths) < 0.7
    values = (rng.standard_normal(lengths) * present).transpose(turn).copy()
    block = DenseBlock((1,) * order, values.transpose(np.argsort(turn)), present)
    x, mask = np.pad(block.values, 1), np.pad(present, 1)
    block = block.entries() if sparse else block

    ones = [np.eye(rank) if m == mode else factor for m, factor in enumerate(factors)]
    z, rows, seen = (ref.unfold(a, mode) for a in (ref.cp_tensor(ones), x, mask))
    add_mttkrp(block, Factors.of(factors), int(mode), out := np.zeros(factors[mode].shape))
    np.testing.assert_allclose(out, rows @ z.T, atol=1e-9)

    z = z * weights[:, None]
    add_cp_equations(block, weights, factors, mode, systems := np.zeros((*out.shape, rank + 1)))
    np.testing.assert_allclose(systems[..., -1], rows @ z.T, atol=1e-9)
    np.testing.assert_allclose(systems[..., :-1], (seen[:, None] * z) @ z.T, atol=1e-9)

    predicted = predict_cp(block, weights, factors)
    expected = ref.cp_tensor(factors, weights)[mask]
    np.testing.assert_allclose(predicted if sparse else predicted[present], expected, atol=1e-9)


def test_many_entries_and_components_match_einsum():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((9, 8, 7, 3))
    factors = [rng.standard_normal((n, 23)) for n in x.shape]
    out = np.zeros((8, 23))
    add_mttkrp(DenseBlock((0,) * 4, x).entries(), Factors.of(factors), 1, out)
    expected = np.einsum("ijkl,ir,kr,lr->jr", x, factors[0], *factors[2:])
    np.testing.assert_allclose(out, expected, atol=1e-9)


def test_rows_match_least_squares_when_components_repeat():
    rng = np.random.default_rng(0)
    z = rng.standard_normal((30, 3))[:, [0, 1, 2, 0]]
    x = rng.standard_normal((50, 30))
    rows = solve_rows(z.T @ z, x @ z, np.ones((50, 4)), non_negative=False)
    np.testing.assert_allclose(z @ rows.T, z @ np.linalg.lstsq(z, x.T)[0], atol=1e-6)


@settings(max_examples=20)
@given(st.sampled_from([1, 7, 300]), st.integers(1, 5), st.booleans(), SEEDS)
def test_non_negative_rows_match_scipy_s(count, rank, shared, seed):
    rng = np.random.default_rng(seed)
    z, x = rng.standard_normal((30, rank)), rng.standard_normal((count, 30))
    gram = z.T @ z if shared else np.tile(z.T @ z, (count, 1, 1))
    rows = solve_rows(gram, x @ z, np.ones((count, rank)), non_negative=True, passes=100)
    np.testing.assert_allclose(rows, [nnls(z, own)[0] for own in x], atol=1e-8)
