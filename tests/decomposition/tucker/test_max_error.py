import numpy as np
import pytest

import mach_spark
from tests import reference as ref

RANKS = (8, 3, 7)
X = ref.planted((40, 30, 50), RANKS, noise=0.005)


def test_the_planted_ranks_are_found(on_both_engines):
    model = on_both_engines(X, max_error=0.0052)
    assert model.ranks == RANKS
    assert model.accuracy == pytest.approx(ref.accuracy(X, model.reconstruct()), abs=1e-9)


@pytest.mark.parametrize("max_error", [0.5, 0.2, 0.05])
@pytest.mark.parametrize("p", [None, 1])
def test_no_rank_could_be_lower(max_error, p):
    model = mach_spark.decompose(X, max_error=max_error, p=p)
    assert ref.distance(model.reconstruct(), X) <= max_error
    for lower in np.array(model.ranks) - np.eye(3, dtype=int):
        if lower.all() and lower.max() ** 2 <= lower.prod():
            assert ref.distance(ref.times(*ref.hooi(X, lower, sweeps=10)), X) > max_error


def test_with_gaps_the_error_is_on_the_present_cells():
    present = np.random.default_rng(0).random(X.shape) < 0.7
    model = mach_spark.decompose(np.where(present, X, np.nan), max_error=0.1, missing="ignore")
    assert ref.distance(model.reconstruct()[present], X[present]) <= 0.1
    assert (np.array(model.ranks) <= RANKS).all()


def test_an_error_that_the_budget_cannot_reach_is_refused():
    noise = np.random.default_rng(0).standard_normal((60, 60, 60))
    with pytest.raises(mach_spark.InputError, match=r"0\.01 is out of reach.*`memory`"):
        mach_spark.decompose(noise, max_error=0.01, memory="4m")
