"""The choice of CP's rank against planted ranks, and core consistency against dense NumPy."""

import logging
from dataclasses import replace

import numpy as np
import pytest

import mach_spark
from mach_spark.decomposition.cp.diagnosis import diagnosed, diagnosed_with_gaps
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.local import LocalEngine
from mach_spark.tensor.blocks import DenseBlock
from tests import reference as ref

TOO_MANY = "components are probably too many"


def cp(data, rank=None, **options):
    return mach_spark.decompose(data, rank, kind="cp", detector=False, **options)


def with_noise(x, share=0.1):
    noise = np.random.default_rng(1).standard_normal(x.shape)
    return x + noise * (share * np.linalg.norm(x) / np.linalg.norm(noise))


def correlated(shape, rank, congruence, weakest=1.0):
    """A noisy CP model in which any two columns of a factor have this cosine."""
    rng = np.random.default_rng(0)
    mixing = np.linalg.cholesky(congruence + (1 - congruence) * np.eye(rank)).T
    factors = [np.linalg.qr(rng.standard_normal((n, rank)))[0] @ mixing for n in shape]
    return with_noise(ref.cp_tensor(factors, np.geomspace(1, weakest, rank)))


def boxes(shape, rank, size):
    """A sparse tensor with each component on a box of its own, and noise in proportion."""
    rng = np.random.default_rng(0)
    factors = [np.zeros((length, rank)) for length in shape]
    for factor in factors:
        rows = rng.permutation(len(factor))[: rank * size]
        factor[rows, np.repeat(np.arange(rank), size)] = 0.5 + rng.random(rank * size)
    x = ref.cp_tensor(factors)
    return x * (1 + 0.1 * rng.standard_normal(shape))


def dense_consistency(x, model):
    """Bro and Kiers' formula, with the core from one least-squares problem over all cells."""
    rank = len(model.weights)
    factors = [factor * model.weights ** (1 / x.ndim) for factor in model.factors]
    design = factors[0]
    for factor in factors[1:]:
        design = np.kron(design, factor)
    core = np.linalg.lstsq(design, x.ravel(), rcond=None)[0].reshape((rank,) * x.ndim)
    core[np.diag_indices(rank, x.ndim)] -= 1
    return 100 * (1 - np.square(core).sum() / rank)


def has_note(model, text):
    return any(text in note for note in model.fit.notes)


@pytest.mark.parametrize("rank", [2, 7, 12])
@pytest.mark.parametrize(
    ("shape", "congruence", "weakest"),
    [((30, 40, 50), 0.0, 0.1), ((30, 40, 50), 0.9, 1.0), ((14, 16, 18, 20), 0.7, 0.5)],
)
def test_the_rank_of_correlated_components_is_found(shape, congruence, weakest, rank):
    x = correlated(shape, rank, congruence, weakest)
    model = cp(x)
    assert model.fit.notes[0] == (
        f"chose --ranks {rank}, as further components are weak or no stronger than noise"
    )
    assert model.fit.scans <= 1 + 2 * len(shape)
    assert not has_note(model, TOO_MANY)
    assert not has_note(cp(x, rank), TOO_MANY)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((3, 40, 50), {}),
        ((20, 30, 40), {"non_negative": True}),
        ((20, 30, 40), {"missing": "ignore"}),
        ((20, 30, 40), {"p": 0.2, "max_scans": 8}),
    ],
    ids=str,
)
def test_the_rank_is_found_with_a_short_mode_and_with_options(shape, options):
    x, factors = ref.planted_cp(shape, 9, noise=0.1, non_negative="non_negative" in options)
    model = cp(x, **options)
    assert model.ranks[0] == 9
    assert ref.factor_match(model.factors, factors) > 0.95
    assert model.fit.scans <= options.get("max_scans", 100)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_data_without_noise_in_extreme_units(unit):
    model = cp(unit * ref.planted_cp((10, 12, 14), 4)[0])
    assert model.ranks[0] == 4
    assert model.fit.core_consistency == pytest.approx(100)


@pytest.mark.parametrize(
    ("work", "expected"),
    [((0, 1 << 40), "chose --ranks 6, as further"), ((0, 0), "chose --ranks 4, the most that")],
)
def test_a_core_that_sparse_components_fill_is_widened_or_named(work, expected, monkeypatch):
    monkeypatch.setattr("mach_spark.decomposition.cp.auto_rank._CORE_CELLS", (12**3, 4**3))
    monkeypatch.setattr("mach_spark.decomposition.cp.auto_rank._PROJECTION_WORK", work)
    x = boxes((100, 90, 80), 6, 12)
    assert cp(ref.entries(x, x != 0), shape=x.shape).fit.notes[0].startswith(expected)


def test_a_faint_ridge_beside_three_spectra_is_left_out():
    rng = np.random.default_rng(0)
    grid = np.linspace(0, 1, 40)[:, None]
    peaks = np.exp(-np.square((grid - [0.3, 0.5, 0.7]) / 0.15))
    x = ref.cp_tensor([rng.random((8, 3)), peaks, peaks[::-1]])
    x = with_noise(x + 0.03 * rng.random((8, 1, 1)) * np.eye(40), 0.002)
    assert cp(x).fit.notes[0].startswith("chose --ranks 3, as each further component gains less")


def test_components_that_mix_are_not_chosen_and_draw_a_warning():
    rng = np.random.default_rng(0)
    factors = [np.linalg.qr(rng.standard_normal((20, 12)))[0] for _ in range(3)]
    # No CP model of the ranks that are tried can hold a full core of this size.
    x = with_noise(ref.times(rng.standard_normal((12, 12, 12)), factors))
    model = cp(x, 12)
    assert model.fit.core_consistency < 50
    assert has_note(model, f"12 {TOO_MANY}, as they mix")
    chosen = cp(x)
    assert chosen.ranks[0] < 12
    assert has_note(chosen, "as the adjusted core consistency falls from")


@pytest.mark.parametrize("shape", [(12, 14, 16), (6, 6, 6, 6), (30, 80)])
def test_pure_noise_gets_one_component(shape):
    model = cp(np.random.default_rng(0).standard_normal(shape))
    assert model.ranks[0] == 1
    assert has_note(model, "even that component is no stronger than noise")


@pytest.mark.parametrize("shape", [(40, 90), (40, 1, 90)])
def test_a_matrix_is_judged_by_its_gains_alone(shape):
    model = cp(correlated((40, 90), 12, 0.0).reshape(shape))
    assert model.ranks[0] == 12
    assert model.fit.core_consistency is None
    assert has_note(model, "a matrix has no core consistency")


def test_the_highest_rank_that_is_tried_is_named(monkeypatch):
    monkeypatch.setattr("mach_spark.decomposition.cp.auto_rank._MOST_COMPONENTS", 4)
    assert has_note(cp(correlated((20, 20, 20), 8, 0.0)), "4, the most that were tried")


@pytest.mark.parametrize("shape", [(9, 10, 11), (6, 7, 8, 5)])
@pytest.mark.parametrize("rank", [1, 3, 4])
def test_the_consistency_is_that_of_dense_numpy(shape, rank):
    x = correlated(shape, 3, 0.7)
    model = cp(x, rank)
    assert model.fit.core_consistency == pytest.approx(dense_consistency(x, model), rel=1e-6)
    assert has_note(model, f"{TOO_MANY}, as the weakest adds little") == (rank == 4)


def test_a_compression_gives_nearly_the_same_consistency():
    x = correlated((30, 32, 34), 4, 0.9)
    model = cp(x, 4, p=0.2)
    expected = dense_consistency(x, model)
    assert expected < 99.9
    assert 100 - model.fit.core_consistency == pytest.approx(100 - expected, rel=0.1)


def test_a_sample_by_size_gives_nearly_the_same_consistency(monkeypatch, caplog):
    monkeypatch.setattr("mach_spark.decomposition.cp.search.LEAST_ENTRIES", 0)
    caplog.set_level(logging.INFO, "mach_spark")
    x = boxes((70, 70, 70), 3, 22)
    model = cp(ref.entries(x, x != 0), 3, shape=x.shape)
    assert "the start comes from a sample by size" in caplog.text
    assert model.fit.core_consistency == pytest.approx(dense_consistency(x, model), abs=1)


@pytest.mark.parametrize("listed", [False, True])
def test_gaps_count_as_the_model_s_own_values(listed):
    x = 1000 * correlated((14, 15, 16), 3, 0.7)
    model = cp(x, 3)
    shown = np.random.default_rng(0).random(x.shape) < 0.5
    block = DenseBlock((0, 0, 0), x * shown, shown)
    engine = LocalEngine(1 << 28, threads=1)
    tensor = Tensor.of(engine, block.entries() if listed else block, x.shape)
    record = diagnosed_with_gaps(model.fit, tensor, model.form(1.0))
    expected = dense_consistency(np.where(shown, x, model.reconstruct()), model)
    assert 100 - record.core_consistency == pytest.approx(100 - expected, rel=1e-6)


def test_a_fit_with_gaps_has_a_consistency():
    x = ref.planted_cp((14, 15, 16), 3, noise=0.1)[0]
    x[np.random.default_rng(0).random(x.shape) < 0.3] = np.nan
    model = cp(x, 3, missing="ignore")
    expected = dense_consistency(np.where(np.isnan(x), model.reconstruct(), x), model)
    assert 100 - model.fit.core_consistency == pytest.approx(100 - expected, rel=1e-4)


def test_there_is_no_consistency_with_offsets_or_a_huge_core():
    model = cp(correlated((9, 10, 11), 2, 0.0), 2)
    record = replace(model.fit, core_consistency=None, offsets=True)
    assert diagnosed(record, model.form(1 / record.norm), pytest.fail, chosen=False) == record
    x = np.random.default_rng(0).random((3,) * 7)
    assert cp(x, 8).fit.core_consistency is None


def test_a_low_consistency_of_alike_components_is_explained():
    model = cp(correlated((14, 16, 18, 20), 10, 0.9))
    assert model.ranks[0] == 10
    assert model.fit.core_consistency < 50
    assert has_note(model, "low because components are alike")


@pytest.mark.spark
def test_both_engines_choose_and_measure_alike(spark, monkeypatch):
    monkeypatch.setattr("mach_spark.engine.planner.solving._SMALL_TENSOR", 0)
    x = correlated((12, 14, 40), 4, 0.7)
    local, on_spark = (cp(x, engine=name, p=0.5, max_scans=5) for name in ("local", "spark"))
    assert (on_spark.fit.engine, on_spark.ranks[0]) == ("spark", 4)
    assert on_spark.fit.notes == local.fit.notes
    assert on_spark.fit.core_consistency == pytest.approx(local.fit.core_consistency, abs=1e-4)
