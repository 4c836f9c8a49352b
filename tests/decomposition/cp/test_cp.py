"""CP models against planted factors and dense NumPy."""

import numpy as np
import pytest

import mach_spark
from mach_spark import InputError
from mach_spark.decomposition.gaps.family import Effort
from tests import reference as ref

X, FACTORS = ref.planted_cp((20, 15, 40), 3, noise=0.1)


def cp(data, rank=None, **options):
    return mach_spark.decompose(data, rank, kind="cp", detector=False, **options)


def assert_exact(model, x, keep=...):
    values = ref.cp_tensor(model.factors, model.weights)
    np.testing.assert_allclose(model.reconstruct(), values, atol=1e-9 * np.abs(values).max())
    assert model.accuracy == pytest.approx(ref.accuracy(x[keep], values[keep]), abs=1e-6)


@pytest.mark.parametrize("non_negative", [False, True])
@pytest.mark.parametrize(
    ("shape", "rank"), [((40, 30, 50), 5), ((12, 14, 10, 20), 4), ((8, 9, 8, 7, 12), 4)]
)
def test_planted_factors_are_recovered(shape, rank, non_negative):
    x, factors = ref.planted_cp(shape, rank, noise=0.1, non_negative=non_negative)
    model = cp(x, rank, non_negative=non_negative, p=0.1)
    assert ref.factor_match(model.factors, factors) > 0.99
    assert model.fit.scans <= 3 + len(shape)
    assert_exact(model, x)
    assert not non_negative or min(factor.min() for factor in model.factors) >= 0


def test_a_rank_far_above_the_core_s_is_reached_by_exact_sweeps(monkeypatch):
    monkeypatch.setattr("mach_spark.decomposition.core_starts._CORE_CELLS", 6**3)
    x, factors = ref.planted_cp((30, 30, 30), 12, noise=0.1)
    assert ref.factor_match(cp(x, 12).factors, factors) > 0.99
    hurried = cp(x, 12, max_scans=7, p=0.1)
    assert (hurried.fit.scans, hurried.fit.converged) == (7, False)
    assert "raise --max-scans" in hurried.fit.notes[-1]
    assert_exact(hurried, x)


@pytest.mark.parametrize("memory", [None, "2m"])
def test_groups_in_a_long_sparse_mode_are_recovered(memory):
    rng = np.random.default_rng(0)
    sizes = [(3000, 0.02), (40, 0.3), (20, 0.4)]
    factors = [(0.5 + rng.random((n, 4))) * (rng.random((n, 4)) < share) for n, share in sizes]
    x = ref.cp_tensor(factors)
    model = cp(ref.entries(x, x > 0), 4, shape=x.shape, non_negative=True, memory=memory)
    assert ref.factor_match(model.factors, factors) > 0.999
    assert_exact(model, x)


def test_components_are_ordered_normalized_and_signed():
    model, opposite = cp(X, 3), cp(-X, 3, seed=1)
    assert (np.diff(model.weights) < 0).all()
    assert model.weights[-1] > 0
    for factor in model.factors:
        np.testing.assert_allclose(np.linalg.norm(factor, axis=0), 1)
    for mode, sign in enumerate([1, 1, -1]):  # The longest mode carries the sign.
        np.testing.assert_allclose(opposite.factors[mode], sign * model.factors[mode], atol=1e-3)
    assert (model.factors[0].max(axis=0) > -model.factors[0].min(axis=0)).all()
    np.testing.assert_allclose(ref.times(model.core, model.factors), model.reconstruct())


@pytest.mark.parametrize(
    "options",
    [
        {"kind": "cp", "ranks": 2},
        {"kind": "cp", "ranks": 2, "non_negative": True, "missing": "ignore", "penalty": 2},
        {"ranks": 2, "non_negative": True},
        {"ranks": 2, "wavelet": "db2", "max_error": 0.6},
    ],
    ids=str,
)
@pytest.mark.spark
def test_both_engines_give_the_same_model(options, spark, monkeypatch):
    monkeypatch.setattr("mach_spark.decomposition.compressed.EXACT_SWEEPS", 1)
    monkeypatch.setattr("mach_spark.decomposition.gaps.solver.FINAL", Effort(0.0, 1, 1))
    monkeypatch.setattr("mach_spark.engine.planner.solving._SMALL_TENSOR", 0)
    x = ref.planted_cp((8, 6, 30), 2, noise=0.1, non_negative=True)[0]
    x[:, 0, ::3] = np.nan
    local, on_spark = (
        mach_spark.decompose(x, engine=engine, p=0.5, max_scans=6, **options)
        for engine in ("local", "spark")
    )
    assert on_spark.fit.engine == "spark"
    for ours, theirs in zip(local.factors, on_spark.factors, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)
    assert ref.distance(on_spark.reconstruct(), local.reconstruct()) < 1e-6


@pytest.mark.parametrize("non_negative", [False, True])
@pytest.mark.parametrize("hidden_share", [0.3, 0.9])
def test_gaps_are_filled(hidden_share, non_negative):
    x, factors = ref.planted_cp((25, 20, 40), 3, noise=0.05, non_negative=non_negative)
    shown = np.random.default_rng(1).random(x.shape) > hidden_share
    shown[:, :, 7] = False
    model = cp(ref.entries(x, shown), 3, missing="ignore", non_negative=non_negative)
    assert_exact(model, x, shown)
    np.testing.assert_allclose(model.factors[2][7], model.factors[2].mean(axis=0), atol=0.01)
    ours, clean = (np.delete(a, 7, axis=2) for a in (model.reconstruct(), ref.cp_tensor(factors)))
    assert ref.distance(ours, clean) < 0.05


def test_the_rank_is_chosen():
    model = cp(X)
    assert ref.factor_match(model.factors, FACTORS) > 0.99
    assert model.ranks == (3, 3, 3)
    assert model.fit.notes[0].startswith("chose --ranks 3,")


def test_degenerate_pairs_are_reported():
    a, b = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 2)))[0].T
    # This tensor has rank 3, and is the limit of tensors of rank 2.
    x = ref.cp_tensor([np.column_stack(own) for own in [(a, a, b), (a, b, a), (b, a, a)]])
    assert any("c1 and c2 (cosine -" in note for note in cp(x, 2).fit.notes)
    assert not cp(X, 3).fit.notes


@pytest.mark.parametrize("non_negative", [False, True])
@pytest.mark.parametrize(
    ("shape", "rank"), [((1, 1), 1), ((2, 1, 3), 4), ((5, 4), 2), ((3,) * 3, 9)]
)
@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_tiny_shapes_spare_components_and_extreme_units(shape, rank, unit, non_negative):
    model = cp(np.full(shape, unit), rank, non_negative=non_negative)
    np.testing.assert_allclose(model.reconstruct() / unit, 1, atol=1e-5)
    assert all(np.allclose(np.linalg.norm(factor, axis=0), 1) for factor in model.factors)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rank": (2, 3, 2)}, "share its components"),
        ({"rank": "all"}, "share its components"),
        ({"rank": 10**7}, "memory budget"),
        ({"max_error": 0.1}, "can't choose the ranks"),
        ({"method": "hooi"}, "for plain Tucker"),
        ({"max_scans": 2}, "3 scans or more"),
        ({"wavelet": "haar"}, "orthogonal factors"),
        ({"non_negative": True}, r"negative values, down to -\d.* at i1=\d+, i2="),
        ({"non_negative": True, "standardize": "i2"}, "negative z-score"),
    ],
)
def test_what_cannot_apply_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        cp(X, **options)


def test_a_stored_sample_is_refused(tmp_path):
    mach_spark.sample(X, tmp_path / "sample", p=0.5)
    with pytest.raises(InputError, match="needs the full data"):
        cp(tmp_path / "sample", 3)
