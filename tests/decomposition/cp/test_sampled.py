"""CP of sparse tensors that starts on a sample by size, against planted factors and NumPy."""

import logging

import numpy as np
import pyarrow as pa
import pytest

import mach_spark
from mach_spark.decomposition.cp.sample import draw_by_size, heavy_part
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.local import LocalEngine
from mach_spark.tensor.blocks import DenseBlock
from mach_spark.tensor.sampling import HashSampler
from tests import reference as ref

SHAPE = (400, 120, 60)
SAMPLED = "the start comes from a sample by size"


@pytest.fixture(autouse=True)
def small_tensors_are_sampled(monkeypatch, caplog):
    monkeypatch.setattr("mach_spark.decomposition.cp.search.LEAST_ENTRIES", 0)
    caplog.set_level(logging.INFO, "mach_spark")


def planted(sizes, shape=SHAPE, signed=False, noise=0.1):
    """A tensor with one component on a random box of each size, and its factors."""
    rng = np.random.default_rng(0)
    factors = [np.zeros((length, len(sizes))) for length in shape]
    for component, size in enumerate(sizes):
        for factor, count in zip(factors, size, strict=True):
            signs = rng.choice([-1, 1], count) if signed else 1
            rows = rng.choice(len(factor), count, replace=False)
            factor[rows, component] = signs * (0.5 + rng.random(count))
    x = ref.cp_tensor(factors)
    return x * (1 + noise * rng.standard_normal(shape)).clip(min=0), factors


X, FACTORS = planted([(40, 25, 15)] * 5)
ROWS = ref.entries(X, X != 0)


def cp(rows, rank, shape=SHAPE, **options):
    return mach_spark.decompose(rows, rank, kind="cp", shape=shape, detector=False, **options)


def assert_exact(model, x):
    values = ref.cp_tensor(model.factors, model.weights)
    assert model.accuracy == pytest.approx(ref.accuracy(x, values), abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("signed", "non_negative"), [(True, False), (False, True)])
def test_planted_factors_are_recovered_in_few_scans(seed, signed, non_negative, caplog):
    x, factors = planted([(40, 25, 15)] * 5, signed=signed)
    model = cp(ref.entries(x, x != 0), 5, seed=seed, non_negative=non_negative)
    assert SAMPLED in caplog.text
    assert ref.factor_match(model.factors, factors) > 0.99
    assert model.fit.scans <= 15
    assert model.fit.converged
    assert 0.08 < model.fit.sampled / model.fit.entries < 0.11
    assert_exact(model, x)
    assert not non_negative or min(factor.min() for factor in model.factors) >= 0


def test_four_modes_are_recovered(caplog):
    x, factors = planted([(15, 12, 10, 8)] * 4, (80, 50, 30, 20))
    model = cp(ref.entries(x, x != 0), 4, x.shape)
    assert SAMPLED in caplog.text
    assert ref.factor_match(model.factors, factors) > 0.99
    assert_exact(model, x)


def test_a_component_in_light_slices_is_found(caplog):
    x, factors = planted([(30, 25, 20)] * 3 + [(1500, 3, 3)], (3000, 60, 40))
    model = cp(ref.entries(x, x != 0), 4, x.shape)
    assert SAMPLED in caplog.text
    assert ref.factor_match(model.factors, factors) > 0.99
    assert_exact(model, x)


def test_without_heavy_slices_the_start_comes_from_a_compression(caplog):
    x, factors = planted([(600, 4, 3)] * 4, (3000, 60, 40))
    model = cp(ref.entries(x, x != 0), 4, x.shape)
    assert "the start comes from a Tucker compression" in caplog.text
    assert ref.factor_match(model.factors, factors) > 0.99
    assert_exact(model, x)


def test_a_degenerate_fit_gets_a_second_start(caplog):
    a, b = np.linalg.qr(np.random.default_rng(0).standard_normal((40, 2)))[0].T
    # This box has rank 3, and is the limit of tensors of rank 2.
    box = ref.cp_tensor([np.column_stack(rows) for rows in [(a, a, b), (a, b, a), (b, a, a)]])
    x = np.pad(box, (0, 40))
    model = cp(ref.entries(x, x != 0), 2, x.shape)
    assert SAMPLED in caplog.text
    assert "a second start" in caplog.text
    assert model.accuracy > 0.95
    assert_exact(model, x)


@pytest.mark.parametrize("seed", range(8))
def test_the_weakest_of_graded_blocks_is_not_lost(seed):
    rng = np.random.default_rng(1)
    shape = (3000, 2000, 1000)
    blocks = []
    for strength in range(1, 7):
        box = np.meshgrid(
            *(rng.choice(length, 60, replace=False) for length in shape), indexing="ij"
        )
        values = strength * ref.cp_tensor([0.5 + rng.random((60, 1)) for _ in shape])
        blocks.append([*(index.ravel() for index in box), values.ravel()])
    rows = pa.table(
        list(map(np.concatenate, zip(*blocks, strict=True))), ["i1", "i2", "i3", "value"]
    )
    assert cp(rows, 6, shape, seed=seed).accuracy > 0.99


def test_a_spike_does_not_hide_the_rest(caplog):
    x = X.copy()
    x[0, 0, 0] = 1e4
    model = cp(ref.entries(x, x != 0), 6)
    assert SAMPLED in caplog.text
    expected = ref.cp_tensor(FACTORS)
    expected[0, 0, 0] = 1e4
    assert model.accuracy >= ref.accuracy(x, expected) - 1e-4
    assert_exact(model, x)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_extreme_units(unit, caplog):
    model = cp(ref.entries(X * unit, X != 0), 5)
    assert SAMPLED in caplog.text
    values = ref.cp_tensor(model.factors, model.weights / unit)
    assert ref.factor_match(model.factors, FACTORS) > 0.99
    assert model.accuracy == pytest.approx(ref.accuracy(X, values), abs=1e-6)


@pytest.mark.parametrize("max_scans", [3, 5, 13, 14, 16])
def test_the_limit_of_scans_holds(max_scans, caplog):
    model = cp(ROWS, 5, max_scans=max_scans)
    assert (SAMPLED in caplog.text) == (max_scans >= 14)
    assert model.fit.scans <= max_scans
    assert_exact(model, X)


def test_row_order_and_memory_do_not_change_the_model(tmp_path):
    shuffled = ref.write(ROWS, tmp_path / "x", files=3, shuffle=True, row_group=5000)
    expected = cp(ROWS, 5)
    model = cp(shuffled, 5, memory="8m")
    assert model.fit.sampled == expected.fit.sampled
    for ours, theirs in zip(model.factors, expected.factors, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


@pytest.mark.spark
def test_both_engines_give_the_same_model(spark, monkeypatch, caplog):
    monkeypatch.setattr("mach_spark.engine.planner.solving._SMALL_TENSOR", 0)
    model = cp(ROWS, 5, engine="spark", max_scans=14)
    assert SAMPLED in caplog.text
    expected = cp(ROWS, 5, engine="local", max_scans=14)
    assert (model.fit.engine, model.fit.sampled) == ("spark", expected.fit.sampled)
    for ours, theirs in zip(model.factors, expected.factors, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


@pytest.mark.spark
def test_a_sample_too_large_for_the_driver_gives_the_same_model(spark, monkeypatch, caplog):
    monkeypatch.setattr("mach_spark.distributed.tensor.should_collect", lambda *_, **__: False)
    for name in ("_ROUNDS", "_SWEEPS", "POWER_SWEEPS"):  # Each update is a Spark job.
        monkeypatch.setattr(f"mach_spark.decomposition.cp.search.{name}", 1)
    model = cp(ROWS, 5, engine="spark", max_scans=14)
    assert SAMPLED in caplog.text
    expected = cp(ROWS, 5, engine="local", max_scans=14)
    assert model.fit.sampled == expected.fit.sampled
    assert model.accuracy == pytest.approx(expected.accuracy, abs=1e-6)
    assert_exact(model, X)


def test_the_sample_is_unbiased_and_its_heavy_part_keeps_its_values():
    rng = np.random.default_rng(0)
    x = rng.pareto(1.5, (300, 40, 30)) * np.linspace(0.01, 1, 300)[:, None, None]
    block = DenseBlock((0, 0, 0), x)
    engine = LocalEngine(1 << 28, threads=1)
    uniform = Tensor.of(engine, HashSampler(0.1, 0).draw(block)[0], x.shape)
    sample = draw_by_size(Tensor.of(engine, block, x.shape), uniform, 0.1, 0)
    [drawn] = sample.tensor.blocks.collect()
    s = np.zeros(x.shape)
    s[tuple(drawn.index)] = drawn.values
    large = x >= sample.threshold
    assert 0.08 < drawn.count / x.size < 0.11
    np.testing.assert_allclose(sample.threshold * s[large], x[large])
    assert sample.threshold * s[~large].sum() == pytest.approx(x[~large].sum(), rel=0.02)

    part, indices = heavy_part(sample.tensor)
    for mode, found in enumerate(indices):
        energies = np.square(ref.unfold(s, mode)).sum(axis=1)
        np.testing.assert_array_equal(found, np.flatnonzero(energies >= 16))
    assert len(indices[0]) < 300
    [heavy] = part.blocks.collect()
    expected = s[np.ix_(*indices)]
    assert heavy.count == np.count_nonzero(expected)
    np.testing.assert_array_equal(heavy.values, expected[tuple(heavy.index)])
