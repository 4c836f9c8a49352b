import numpy as np
import pytest

import mach_spark
from tests import reference as ref

SHAPE, RANKS = (20, 6, 120), (3, 2, 3)
TRUTH = ref.planted(SHAPE, RANKS)
X = ref.planted(SHAPE, RANKS, noise=0.05)
PRESENT = np.random.default_rng(1).random(SHAPE) < 0.6


def test_gaps_are_filled_and_accuracy_is_on_the_present_cells(on_both_engines):
    model = on_both_engines(ref.entries(X, PRESENT), RANKS, missing="ignore")
    filled = model.reconstruct()
    ref.assert_well_formed(model, RANKS)
    assert ref.distance(filled[~PRESENT], TRUTH[~PRESENT]) < 0.03
    assert model.accuracy == pytest.approx(ref.accuracy(X[PRESENT], filled[PRESENT]), abs=1e-9)


def test_the_fit_is_the_same_when_nothing_is_held_whole():
    rows = ref.entries(X, PRESENT)
    whole, pieces = (
        mach_spark.decompose(rows, RANKS, missing="ignore", **options).reconstruct()
        for options in ({}, {"memory": "1m", "mode_product": "join"})
    )
    assert ref.distance(pieces, whole) < 1e-6


def test_an_explicit_zero_is_an_observation():
    zeros, gaps = (np.where(PRESENT, X, other) for other in (0, np.nan))
    ignored, taken = (
        mach_spark.decompose(x, RANKS, missing=missing)
        for x, missing in [(zeros, "ignore"), (gaps, "zero")]
    )
    assert ignored.accuracy == pytest.approx(taken.accuracy, abs=1e-3)
    assert ignored.fit.entries == X.size > taken.fit.entries


def test_a_host_that_appears_halfway_and_an_empty_step_stay_sane():
    x = X.copy()
    x[4, :, :60] = x[:, :, 100] = np.nan
    filled = mach_spark.decompose(x, RANKS, missing="ignore").reconstruct()
    assert ref.distance(filled[4, :, :60], TRUTH[4, :, :60]) < 0.1
    assert np.abs(filled[:, :, 100]).max() < np.abs(TRUTH).max()


@pytest.mark.parametrize(("missing", "notes"), [(None, 1), ("zero", 0), ("ignore", 0)])
def test_the_option_is_mentioned_only_to_those_who_did_not_choose(missing, notes):
    model = mach_spark.decompose(ref.entries(X, PRESENT), RANKS, missing=missing)
    assert sum("--missing ignore" in note for note in model.fit.notes) == notes
