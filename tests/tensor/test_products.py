import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mach_spark.tensor import dense
from mach_spark.tensor.blocks import DenseBlock, SparseBlock
from mach_spark.tensor.products import Factors, add_normal_equations, add_projections, predict
from mach_spark.tensor.unfolding import SparseRows, unfolding_rows
from tests import reference as ref
from tests.tensor.strategies import blocks, generators, quick, summed


def random_model(shape, rng):
    ranks = rng.integers(1, 4, len(shape))
    return rng.normal(size=ranks), [rng.normal(size=s) for s in zip(shape, ranks, strict=True)]


def rows_of(x, mode):
    return np.moveaxis(x, mode, 0).reshape(x.shape[mode], -1)


def assert_projects(block, x, factors, layout):
    expected = {
        mode: rows_of(ref.times(x, [None if f is own else f.T for f in factors]), mode)
        for mode, own in enumerate(factors)
    }
    outs = {mode: np.ones(rows.shape, order=layout) for mode, rows in expected.items()}
    add_projections(block, Factors.of(factors), outs)
    for mode, out in outs.items():
        np.testing.assert_allclose(out - 1, expected[mode], atol=1e-9)


@quick
@given(blocks(), generators)
def test_projections_are_mode_products(case, rng):
    block, x, _ = case
    factors = [np.eye(len(f)) if rng.random() < 0.3 else f for f in random_model(x.shape, rng)[1]]
    assert_projects(block, x, factors, rng.choice(["C", "F"]))


@quick
@given(generators, st.integers(3, 4), st.integers(1, 9))
def test_a_sample_with_long_fibres_is_projected(rng, order, rank):
    shape, stored = rng.integers(2, 5, order), rng.permutation(order)
    shape[stored[-2:]] = 60, 20
    x = rng.normal(size=shape) * (rng.random(shape) < 0.5)
    x[(slice(None),) * rng.choice(stored[-2:]) + (0,)] = 0  # so that the block's box starts later
    index = np.array(np.nonzero(x.transpose(stored)), np.int32)[stored.argsort()]
    block, factors = (
        SparseBlock(index, x[tuple(index)]),
        [rng.normal(size=(n, rank)) for n in shape],
    )
    assert_projects(block, x, factors, "C")
    assert len(block.fibres.starts) < block.count / 4


def test_wide_projections_of_unordered_entries():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(9, 8, 7)) * (rng.random((9, 8, 7)) < 0.3)
    index = rng.permutation(np.array(np.nonzero(x), np.int32), axis=1)
    factors = [rng.normal(size=(length, 15)) for length in x.shape]
    assert_projects(SparseBlock(index, x[tuple(index)]), x, factors, "C")


@quick
@given(blocks(), generators, st.integers(1, 9))
def test_a_block_times_one_factor(case, rng, rank):
    block, x, _ = case
    mode, factors = int(rng.integers(x.ndim)), [rng.normal(size=(n, rank)) for n in x.shape]
    out = dense.mode_product(summed([block] * 2, x.shape), factors[mode], mode)
    expected = ref.times(x, [f.T if m == mode else None for m, f in enumerate(factors)])
    np.testing.assert_allclose(out, 2 * expected, atol=1e-9)


def test_a_tall_product_is_taken_in_pieces():
    rng = np.random.default_rng(0)
    x, matrix = rng.normal(size=(7, 101, 300)), rng.normal(size=(300, 12))
    np.testing.assert_allclose(dense.mode_product(x, matrix, 2), x @ matrix, atol=1e-9)


@quick
@given(blocks(), generators)
def test_predictions_are_the_reconstruction(case, rng):
    block, x, present = case
    model = random_model(x.shape, rng)
    found = block.with_values(predict(block, *model)).entries()
    assert found.count == present.sum()
    np.testing.assert_allclose(found.values, ref.times(*model)[tuple(found.index)], atol=1e-9)


@quick
@given(blocks(), generators)
def test_normal_equations_cover_the_present_cells(case, rng):
    block, x, present = case
    (core, factors), mode = random_model(x.shape, rng), rng.integers(x.ndim)
    z = rows_of(ref.times(core, [None if m == mode else f for m, f in enumerate(factors)]), mode)
    out = np.zeros((x.shape[mode], len(z), len(z) + 1))
    add_normal_equations(block, core, factors, mode, out)
    squares = np.einsum("ie,re,se->irs", rows_of(present, mode), z, z)
    np.testing.assert_allclose(out[:, :, :-1], squares, atol=1e-7)
    np.testing.assert_allclose(out[:, :, -1], rows_of(x, mode) @ z.T, atol=1e-7)


@quick
@given(blocks(), generators)
def test_rows_of_an_unfolding_and_their_gram_matrix(case, rng):
    block, x, _ = case
    expected = ref.unfold(x, mode := int(rng.integers(x.ndim))).T
    rows = unfolding_rows([block], x.shape, [mode], numbered=True)
    found, half = np.zeros_like(expected), np.zeros((x.shape[mode],) * 2)
    sparse = isinstance(rows.matrix, SparseRows)
    found[rows.numbers] = rows.operand.toarray() if sparse else rows.operand
    rows.add_half_gram(half)
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_allclose(half + half.T, expected.T @ expected, atol=1e-9)


@quick
@given(generators)
def test_krylov_finds_the_top_of_an_indefinite_spectrum(rng):
    size, k = rng.integers(5, 80), rng.integers(1, 5)
    matrix = rng.normal(size=(size, size))
    matrix += matrix.T
    values, vectors = dense.krylov_eigenpairs(matrix.dot, size, k, steps=200, tolerance=1e-9)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix)[::-1][:k], atol=1e-7)
    np.testing.assert_allclose(matrix @ vectors, vectors * values, atol=1e-6)


@quick
@given(generators, st.integers(2, 4), st.sampled_from([1e-25, 1.0, 1e25]), st.booleans())
def test_a_gram_matrix_of_scattered_parts_is_the_unfolding_s(rng, order, scale, full):
    shape = np.r_[rng.integers(3, 6, order - 1), rng.integers(30, 80)]
    shape[rng.integers(order - 1)] = rng.integers(20, 70)
    x = scale * rng.normal(size=shape) * (rng.random(shape) < (0.6 if full else 0.02))
    x[0], x[..., :2] = 0, 0  # so that the box starts later
    entries, mode = DenseBlock((0,) * order, x).entries(x != 0), int(rng.integers(order))
    cuts = [0, *np.sort(rng.choice(np.arange(1, entries.count), 2, replace=False)), entries.count]
    parts = [entries.at(slice(cuts[n], cuts[n + 1])) for n in rng.permutation(3)]
    rows = unfolding_rows(parts, x.shape, [mode], numbered=False)
    rows.add_half_gram(half := np.zeros((shape[mode], shape[mode])))
    expected = ref.unfold(x, mode) @ ref.unfold(x, mode).T
    np.testing.assert_allclose(half + half.T, expected, rtol=0, atol=1e-12 * expected.max())
    assert isinstance(rows.matrix, SparseRows) != full


@pytest.mark.parametrize("rows", [5, 70_000])
def test_tall_qr_is_orthonormal_even_if_the_columns_are_not_independent(rows):
    matrix = np.random.default_rng(0).normal(size=(rows, 4)) * [1, 1e-9, 0, 1]
    matrix[: rows // 2] = 0
    q, r = dense.tall_qr(matrix)
    np.testing.assert_allclose(q.T @ q, np.eye(4), atol=1e-12)
    np.testing.assert_allclose(q @ r, matrix, atol=1e-12)
    assert not np.tril(r, -1).any()
