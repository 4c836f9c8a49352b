import numpy as np
import pytest

import mach_spark
from tests import reference as ref
from tests.comparing import assert_same_model

RANKS = (3, 3, 3)
X = ref.planted((50, 40, 60), RANKS, noise=0.2)


@pytest.mark.parametrize("method", ["refined", "hooi", "hosvd"])
@pytest.mark.parametrize("density", [1, 0.6, 0.15])
def test_the_interval_covers_the_true_accuracy(method, density):
    keep = np.random.default_rng(1).random(X.shape) < density
    model = mach_spark.decompose(ref.entries(X, keep), RANKS, method=method, max_scans=1)
    low, high = model.fit.interval
    assert (model.fit.scans, model.estimated) == (1, True)
    assert low <= ref.accuracy(X * keep, model.reconstruct()) <= high < low + 0.25


def test_a_planted_model_is_recovered_from_a_tenth_of_its_cells():
    model = mach_spark.decompose(X, RANKS, max_scans=1)
    assert ref.distance(model.reconstruct(), ref.planted(X.shape, RANKS)) < 0.06


def test_every_engine_finds_the_same_model(on_both_engines, tmp_path):
    data = ref.write(ref.entries(X), tmp_path / "x", files=3, shuffle=True)
    expected = mach_spark.decompose(X, RANKS, max_scans=1)
    assert_same_model(on_both_engines(data, RANKS, max_scans=1), expected)


def test_a_stored_sample_gives_the_one_scan_model(tmp_path):
    mach_spark.sample(X, output=tmp_path / "sample", p=0.2, seed=3)
    model = mach_spark.decompose(tmp_path / "sample", RANKS)
    assert model.estimated
    assert_same_model(model, mach_spark.decompose(X, RANKS, p=0.2, seed=3, max_scans=1))


def test_a_poor_result_comes_with_advice():
    noise = np.random.default_rng(0).standard_normal(X.shape)
    [note] = mach_spark.decompose(noise, RANKS, max_scans=1).fit.notes
    assert "poor" in note
    assert "more than one scan" in note
