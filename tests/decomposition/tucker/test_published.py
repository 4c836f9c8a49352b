"""HOSVD, HOOI and their MACH forms, on every engine and route, against dense answers."""

from contextlib import closing

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import tensorly as tl
from scipy.sparse import coo_array
from tensorly.decomposition import partial_tucker, tucker

import mach_spark
from mach_spark.decomposition.tucker import hooi
from mach_spark.distributed.matrix import leading_vectors
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.local import LocalEngine
from mach_spark.tensor.blocks import DenseBlock
from mach_spark.tensor.sampling import HashSampler
from tests import reference as ref
from tests.support import real_data
from tests.tensor.strategies import summed

SHAPE, RANKS = (14, 9, 30), (3, 2, 3)
X = ref.planted(SHAPE, RANKS, noise=0.1)


def stored_sample(data, directory, **options):
    mach_spark.sample(data, directory, **options)
    rows, s = pq.read_table(directory), np.zeros(SHAPE)
    s[tuple(rows[f"i{n}"].to_numpy() for n in (1, 2, 3))] = rows["value"].to_numpy()
    return s


def test_exact_hosvd_is_numpys(on_every_route, tmp_path):
    model = on_every_route(ref.write(ref.entries(X), tmp_path / "x"), RANKS, p=1, method="hosvd")
    expected = ref.times(*ref.hosvd(X, RANKS))
    assert ref.distance(model.reconstruct(), expected) < 1e-8
    assert model.accuracy == pytest.approx(ref.accuracy(X, expected), abs=1e-9)


def test_exact_hooi_is_numpys_and_tensorlys(on_every_route, tmp_path):
    model = on_every_route(ref.write(ref.entries(X), tmp_path / "x", files=3), RANKS, p=1)
    assert ref.distance(model.reconstruct(), ref.times(*ref.hooi(X, RANKS))) < 1e-4
    assert (
        ref.distance(model.reconstruct(), tl.tucker_to_tensor(tucker(X, RANKS, tol=1e-12))) < 1e-4
    )


@pytest.mark.parametrize("method", ["hosvd", "hooi"])
def test_mach_is_the_method_on_the_sample_and_is_judged_on_the_data(method, tmp_path):
    s = stored_sample(X, tmp_path / "s", p=0.5, seed=3)
    model = mach_spark.decompose(X, RANKS, p=0.5, seed=3, method=method)
    np.testing.assert_allclose(s[s != 0], X[s != 0] / 0.5)
    assert model.fit.sampled == np.count_nonzero(s)
    assert ref.distance(model.reconstruct(), ref.times(*getattr(ref, method)(s, RANKS))) < 5e-3
    assert model.accuracy == pytest.approx(ref.accuracy(X, model.reconstruct()), abs=1e-9)


@pytest.mark.parametrize("shape", [(50, 40, 45), (30, 20, 200), (16, 14, 15, 40)])
def test_a_large_sample_gets_hooi_of_the_sample(on_both_engines, shape, monkeypatch):
    ranks = (2,) * len(shape)
    x = ref.planted(shape, ranks, noise=0.1)
    sample = x * HashSampler(0.2, 3).keeps(DenseBlock((0,) * x.ndim, x)) / 0.2
    monkeypatch.setattr(hooi, "TOLERANCE", -1.0)  # so that both make all their sweeps
    model = on_both_engines(x, ranks, p=0.2, seed=3, method="hooi")
    assert model.fit.sampled == np.count_nonzero(sample)
    expected = ref.times(*ref.hooi(sample, ranks, hooi.SWEEPS))
    assert ref.distance(model.reconstruct(), expected) < 1e-6


@pytest.mark.parametrize("mode", [0, 1, 2])
def test_the_start_is_the_hosvd(mode):
    x = ref.planted((50, 40, 45), RANKS, noise=0.1)
    sample = HashSampler(0.2, 0).draw(DenseBlock((0, 0, 0), x))[0]
    with closing(LocalEngine(2**30)) as engine:
        found = leading_vectors(Tensor.of(engine, sample, x.shape), mode, 3)
    expected = ref.leading(summed([sample], x.shape), mode, 3)
    np.testing.assert_allclose(found @ found.T, expected @ expected.T, atol=1e-9)


@pytest.mark.parametrize("method", ["hosvd", "refined"])
def test_a_seed_gives_one_model_for_any_route_and_row_order(on_every_route, method, tmp_path):
    keep = np.random.default_rng(1).random(SHAPE) < 0.9
    data = ref.write(ref.entries(X, keep), tmp_path / "x", files=3, shuffle=True, row_group=500)
    options = {"p": 0.4, "seed": 7, "method": method, "max_scans": 2}
    model = on_every_route(data, RANKS, **options)
    expected = mach_spark.decompose(ref.entries(X, keep), RANKS, engine="local", **options)
    assert model.fit.sampled == expected.fit.sampled
    np.testing.assert_allclose(model.core, expected.core, atol=1e-5)
    for ours, theirs in zip(model.factors, expected.factors, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_another_seed_gives_another_sample(tmp_path):
    first, second = (stored_sample(X, tmp_path / str(s), p=0.3, seed=s) != 0 for s in (0, 1))
    assert (first & second).mean() == pytest.approx(0.09, abs=0.02)


def test_repeated_coordinates_are_the_merged_table(on_both_engines, tmp_path):
    part = np.random.default_rng(2).random(SHAPE) < 0.3
    rows = pa.concat_tables([ref.entries(np.where(part, X - 5, X)), ref.entries(0 * X + 5, part)])
    options = {"p": 0.5, "method": "hooi"}
    model = on_both_engines(ref.write(rows, tmp_path / "x", files=4), RANKS, **options)
    merged = mach_spark.decompose(X, RANKS, **options)
    assert model.fit.duplicates == part.sum()
    assert model.accuracy == pytest.approx(merged.accuracy, abs=1e-8)
    assert ref.distance(model.reconstruct(), merged.reconstruct()) < 1e-7


@pytest.mark.parametrize("shape", [(25, 12), (7, 6, 5, 8), (5, 4, 6, 3, 5)])
@pytest.mark.parametrize("mode_product", ["auto", "join"])
@pytest.mark.parametrize("density", [1, 0.15])
def test_any_order_dense_or_sparse(shape, mode_product, density):
    ranks = (2,) * len(shape)
    x = ref.planted(shape, ranks, 0.05) * (np.random.default_rng(0).random(shape) < density)
    model = mach_spark.decompose(
        coo_array(x), ranks, p=1, method="hosvd", mode_product=mode_product
    )
    assert ref.distance(model.reconstruct(), ref.times(*ref.hosvd(x, ranks))) < 1e-8


@pytest.mark.parametrize("p", [1, 0.3])
def test_tucker2_leaves_time_uncompressed(on_both_engines, p):
    model = on_both_engines(X, (3, 2, "all"), p=p)
    (core, factors), _ = partial_tucker(X, [3, 2], modes=[0, 1], tol=1e-12)
    assert model.core.shape == (3, 2, 30)
    np.testing.assert_array_equal(model.factors[2], np.eye(30))
    assert ref.distance(model.reconstruct(), ref.times(core, [*factors, None])) < 5e-3


@pytest.mark.parametrize("method", ["refined", "hooi", "hosvd"])
def test_models_are_in_canonical_form(method):
    model = mach_spark.decompose(X, RANKS, p=0.5, method=method)
    ref.assert_well_formed(model, RANKS)
    for mode, factor in enumerate(model.factors):
        gram = ref.unfold(model.core, mode) @ ref.unfold(model.core, mode).T
        np.testing.assert_allclose(gram, np.diag(np.sort(np.diag(gram))[::-1]), atol=1e-8)
        np.testing.assert_array_equal(factor.max(axis=0), np.abs(factor).max(axis=0))


def test_the_papers_core_entries():
    core = mach_spark.decompose(ref.kernel(200), (4, 4, 4), p=1).core
    first, second = np.sort(np.abs(core), axis=None)[:-3:-1]
    assert (round(first, 4), round(second, 2)) == (18.4856, 2.61)


def test_exact_hooi_of_the_taxi_trips():
    data = real_data("nyc_taxi/nyc_taxi.parquet")
    assert round(mach_spark.decompose(data, (5, 5, 5), p=1, method="hooi").accuracy, 3) == 0.512


@pytest.mark.spark
@pytest.mark.parametrize(("mode", "transpose", "density"), [(1, False, 1), (2, True, 0.1)])
def test_unfoldings_are_mllib_matrices(spark, mode, transpose, density):
    x = X * (np.random.default_rng(0).random(SHAPE) < density)
    matrix = mach_spark.unfold(coo_array(x), mode, transpose=transpose)
    found = np.zeros((matrix.numRows(), matrix.numCols()))
    for row in matrix.rows.collect():
        found[row.index] = row.vector.toArray()
    np.testing.assert_array_equal(found.T if transpose else found, ref.unfold(x, mode))


@pytest.mark.spark
def test_the_unfolding_of_a_text_file_outlives_the_call(spark, tmp_path):
    (tmp_path / "t.csv").write_text("i1,i2,value\n0,0,1\n1,1,2\n")
    rows = mach_spark.unfold(tmp_path / "t.csv", 0).rows.collect()
    assert {row.index: list(row.vector) for row in rows} == {0: [1, 0], 1: [0, 2]}
