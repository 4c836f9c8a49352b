"""The default method and the one-scan method on real data, at default settings."""

import functools

import numpy as np
import pytest

import mach_spark
from benchmarks.cases import CASES, intel_by_epoch
from benchmarks.methods import MASKED_RANKS, hide, masked_tensorly
from tests import reference as ref
from tests.support import real_data

SEEDS = range(5)


@functools.cache
def loaded(name):
    case = CASES[name]
    return case.load() if case.file is None else case.load(real_data(case.file))


@functools.cache
def exact_hooi(name):
    x = np.nan_to_num(loaded(name))
    return ref.hooi(x, CASES[name].ranks, sweeps=15)


@pytest.mark.parametrize("name", CASES)
def test_the_default_is_as_good_as_exact_hooi_in_one_scan(name):
    x = np.nan_to_num(loaded(name))
    model = mach_spark.decompose(loaded(name), CASES[name].ranks)
    assert model.fit.scans == 1
    assert model.accuracy >= ref.accuracy(x, ref.times(*exact_hooi(name))) - 0.001
    assert model.accuracy == pytest.approx(ref.accuracy(x, model.reconstruct()), abs=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_a_refined_sample_is_as_good_as_exact_hooi_in_four_scans(name):
    x, (core, factors) = np.nan_to_num(loaded(name)), exact_hooi(name)
    exact = ref.accuracy(x, ref.times(core, factors))
    for seed in SEEDS:
        model = mach_spark.decompose(loaded(name), CASES[name].ranks, p=0.1, seed=seed)
        assert model.fit.scans <= 4
        assert model.accuracy >= exact - 0.01
        assert model.accuracy == pytest.approx(ref.accuracy(x, model.reconstruct()), abs=1e-6)
        for ours, theirs in zip(model.factors, factors, strict=True):
            assert abs(np.corrcoef(ours[:, 0], theirs[:, 0])[0, 1]) >= 0.99


@pytest.mark.parametrize("name", CASES)
def test_one_scan_beats_plain_mach_and_knows_its_accuracy(name):
    x, ranks = loaded(name), CASES[name].ranks
    model = mach_spark.decompose(x, ranks, max_scans=1)
    true = ref.accuracy(np.nan_to_num(x), model.reconstruct())
    assert (model.fit.scans, model.estimated) == (1, True)
    assert true > mach_spark.decompose(x, ranks, method="hooi").accuracy
    assert model.accuracy == pytest.approx(true, abs=0.05)


def test_hidden_cells_are_filled_as_well_as_by_tensorly():
    x = intel_by_epoch(real_data("intel_lab/intel_lab.parquet"))
    shown, hidden = hide(x, seed=0)
    ours = mach_spark.decompose(shown, MASKED_RANKS, missing="ignore").reconstruct()
    theirs = masked_tensorly(shown, MASKED_RANKS)
    assert ref.distance(ours[hidden], x[hidden]) <= ref.distance(theirs[hidden], x[hidden])
