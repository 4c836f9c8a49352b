"""The default on a large, mostly full tensor. The limits are lowered so that small ones count."""

import numpy as np
import pytest

import mach_spark
from tests import reference as ref

SHAPE, RANKS = (40, 15, 600), (3, 2, 3)


@pytest.fixture(autouse=True)
def all_tensors_are_large(monkeypatch):
    monkeypatch.setattr("mach_spark.decomposition.tucker.plan._SMALL_CELLS", 0)
    monkeypatch.setattr("mach_spark.decomposition.tucker.slices._CELLS", 0)


def exact_accuracy(x, ranks):
    return ref.accuracy(x, ref.times(*ref.hooi(x, ranks, sweeps=20)))


@pytest.mark.parametrize(
    ("shape", "ranks"),
    [
        (SHAPE, RANKS),
        ((500, 30, 20), (4, 4, 3)),
        ((60, 900), (4, 4)),
        ((14, 13, 300, 12), (2,) * 4),
    ],
)
def test_slices_reach_exact_hooi(shape, ranks):
    x = ref.planted(shape, [rank + 3 for rank in ranks], noise=0.5)
    model = mach_spark.decompose(x, ranks)
    assert model.fit.sampled == 8 * ranks[np.argmax(shape)] * x.size // max(shape)
    assert model.fit.scans <= 4
    assert model.accuracy >= exact_accuracy(x, ranks) - 0.001
    assert model.accuracy == pytest.approx(ref.accuracy(x, model.reconstruct()), abs=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_spikes_between_the_slices_are_found(seed):
    x = ref.planted((200, 30, 300), (2, 2, 2), noise=0.3)
    spikes = [(7, 8, 9), (150, 3, 222)]
    x[tuple(np.transpose(spikes))] = 0.15 * np.linalg.norm(x)
    fitted = mach_spark.decompose(x, (4, 4, 4), seed=seed).reconstruct()
    for spike in spikes:
        assert fitted[spike] == pytest.approx(x[spike], rel=0.01)


def test_every_route_and_row_order_gives_one_model(on_every_route, tmp_path):
    x = ref.planted((14, 12, 90), (3, 3, 3), noise=0.2)
    keep = np.random.default_rng(1).random(x.shape) < 0.9
    data = ref.write(ref.entries(x, keep), tmp_path / "x", files=3, shuffle=True, row_group=2000)
    model = on_every_route(data, (2, 2, 2), max_scans=3)
    expected = mach_spark.decompose(np.where(keep, x, np.nan), (2, 2, 2), max_scans=3)
    assert model.fit.sampled == expected.fit.sampled < keep.sum() / 4
    assert ref.distance(model.reconstruct(), expected.reconstruct()) < 1e-6


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_size_of_the_values_makes_no_difference(scale):
    x = ref.planted(SHAPE, RANKS, noise=0.2)
    plain, scaled = (mach_spark.decompose(x * own, RANKS) for own in (1, scale))
    assert ref.distance(scaled.reconstruct() / scale, plain.reconstruct()) < 1e-8


@pytest.mark.parametrize("options", [{"max_error": 0.105}, {"ranks": "auto"}, {"ranks": "3,2,all"}])
def test_ranks_that_are_left_open(options):
    x = ref.planted(SHAPE, RANKS, noise=0.1)
    model = mach_spark.decompose(x, **options)
    assert model.fit.p < 1
    assert model.ranks[:2] == RANKS[:2]
    assert model.accuracy >= exact_accuracy(x, RANKS) - 0.001
