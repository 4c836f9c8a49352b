import logging

import numpy as np
import pytest
from scipy.sparse import coo_array

import mach_spark
from tests import reference as ref


def exact_accuracy(x, ranks):
    return ref.accuracy(x, ref.times(*ref.hooi(x, ranks, sweeps=20)))


@pytest.mark.parametrize(
    ("shape", "ranks"),
    [((30, 25, 20, 22), (4, 3, 5, 4)), ((14, 15, 16, 13, 12), (3,) * 5)],
)
@pytest.mark.parametrize("p", [None, 0.1])
def test_high_orders_reach_exact_hooi(shape, ranks, p):
    x = ref.planted(shape, [rank + 3 for rank in ranks], noise=0.5)
    model = mach_spark.decompose(x, ranks, p=p)
    assert model.fit.scans <= 4
    assert model.accuracy >= exact_accuracy(x, ranks) - 0.01
    assert model.accuracy == pytest.approx(ref.accuracy(x, model.reconstruct()), abs=1e-9)


@pytest.mark.parametrize("p", [None, 0.1])
def test_a_matrix_reaches_its_truncated_svd(p):
    x = ref.planted((80, 300), (7, 7), noise=0.5)
    best = 1 - np.linalg.norm(np.linalg.svd(x, compute_uv=False)[4:]) / np.linalg.norm(x)
    assert mach_spark.decompose(x, (4, 4), p=p).accuracy == pytest.approx(best, abs=0.002)


@pytest.mark.parametrize("shape", [(30_000, 8_000, 50), (9_000, 7_000, 40, 30)])
def test_long_sparse_modes_keep_the_energy_of_exact_hooi(shape):
    rng = np.random.default_rng(0)
    index = [(length * rng.random(40_000) ** 6).astype(int) for length in shape]
    x, ranks = coo_array((rng.geometric(0.3, 40_000), index), shape), [4] * len(shape)
    refined, exact = (mach_spark.decompose(x, ranks, p=p) for p in (None, 1))
    assert np.sum(refined.core**2) >= 0.98 * np.sum(exact.core**2)


def test_a_spike_that_the_sample_misses_is_still_found():
    x = ref.planted((60, 50, 70), (2, 2, 2), noise=0.1)
    x[7, 8, 9] = 400
    for seed in range(3):
        model = mach_spark.decompose(x, (3, 3, 3), p=0.05, seed=seed, max_scans=2)
        assert model.reconstruct()[7, 8, 9] == pytest.approx(400, rel=0.01)


def test_a_fit_that_is_cut_short_says_so():
    x = ref.planted((60, 60, 60), (25, 25, 25), noise=1)
    short = mach_spark.decompose(x, (3, 3, 3), p=0.01, max_scans=2)
    full = mach_spark.decompose(x, (3, 3, 3), p=0.01, detector=False)
    assert (short.fit.scans, short.fit.converged, full.fit.converged) == (2, False, True)
    assert "raise --max-scans" in short.fit.notes[0]
    assert full.accuracy > short.accuracy
    assert not full.fit.notes


@pytest.mark.parametrize("method", ["hooi", "hosvd"])
def test_a_poor_sampled_model_comes_with_advice(method):
    x = ref.planted((20, 20, 20), (3, 3, 3), noise=0.3)
    [note] = mach_spark.decompose(x, (3, 3, 3), method=method, detector=False).fit.notes
    assert "poor" in note
    assert "--method refined" in note


def test_auto_p_follows_the_memory_budget(caplog):
    x = ref.planted((100, 100, 100), (3, 3, 3), noise=0.1)
    with caplog.at_level(logging.INFO, "mach_spark"):
        roomy, tight = (mach_spark.decompose(x, (3,) * 3, p="auto", memory=m) for m in ("2g", "8m"))
    assert roomy.fit.p == 1 > tight.fit.p
    assert f"p = {tight.fit.p:g}" in caplog.text
    assert tight.accuracy == pytest.approx(roomy.accuracy, abs=0.01)
