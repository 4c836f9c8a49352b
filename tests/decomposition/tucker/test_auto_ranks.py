"""Ranks that are chosen, given as one number, or given by mode name."""

import numpy as np
import pytest

import mach_spark
from mach_spark import InputError
from tests import reference as ref

X = ref.planted((30, 12, 60), (4, 3, 5), noise=0.1)


@pytest.mark.parametrize(
    ("shape", "ranks", "noise"),
    [
        ((30, 12, 60), (4, 3, 5), 0.0),
        ((30, 12, 60), (4, 3, 5), 0.2),
        ((40, 40, 40), (3, 3, 3), 1.0),
        ((6, 4, 300), (3, 2, 3), 0.1),
        ((10, 9, 8, 20), (2, 3, 2, 3), 0.2),
        ((80, 50), (3, 3), 0.1),
        ((4, 5, 6), (2, 2, 2), 0.0),
    ],
)
def test_planted_ranks_are_found(shape, ranks, noise):
    x = ref.planted(shape, ranks, noise)
    model = mach_spark.decompose(x)
    assert model.ranks == ranks
    assert model.accuracy == pytest.approx(ref.accuracy(x, model.reconstruct()), abs=1e-6)
    assert model.accuracy >= ref.accuracy(x, ref.times(*ref.hooi(x, ranks, 10))) - 0.002
    assert model.fit.scans <= 6
    assert f"chose --ranks {','.join(map(str, ranks))}," in model.fit.notes[0]


@pytest.mark.parametrize("shape", [(30, 30, 30), (5, 3, 500), (60, 60), (3, 2, 4), (2, 2), (1, 9)])
def test_noise_is_not_fitted(shape):
    x = 3 + np.random.default_rng(0).standard_normal(shape)
    assert mach_spark.decompose(x).ranks == (1,) * len(shape)


def test_ranks_past_the_first_trial_are_found():
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal(size) for size in [(60, 15), (8, 4), (200, 20)]]
    x = ref.times(rng.standard_normal((15, 4, 20)), factors)
    assert mach_spark.decompose(x + rng.standard_normal(x.shape)).ranks == (15, 4, 20)


def test_gaps_are_not_taken_for_patterns():
    x = 10 + ref.planted((20, 8, 60), (2, 2, 2), noise=0.1)
    hidden = np.random.default_rng(1).random(x.shape) < 0.3
    model = mach_spark.decompose(np.where(hidden, np.nan, x), missing="ignore")
    assert model.ranks == (3, 3, 3)
    assert model.accuracy == pytest.approx(ref.accuracy(x[~hidden], model.reconstruct()[~hidden]))


@pytest.mark.parametrize("groups", [0, 3])
def test_groups_in_sparse_counts_are_found_and_chance_is_not(groups):
    rates = np.full((200, 150, 40), 0.002)
    for g in range(groups):
        rates[20 * g : 20 * g + 20, 15 * g : 15 * g + 15, 10 * g : 10 * g + 10] = 0.4
    x = np.random.default_rng(0).poisson(rates).astype(float)
    assert mach_spark.decompose(ref.entries(x, x > 0)).ranks == (max(groups, 1),) * 3


@pytest.mark.parametrize("method", ["refined", "hooi", "hosvd"])
@pytest.mark.parametrize("scans", [1, 2, 3, None])
def test_every_method_chooses_within_its_scans(method, scans):
    x = ref.planted((30, 20, 40), (2, 2, 2), noise=0.1)
    model = mach_spark.decompose(x, method=method, max_scans=scans, p=0.5)
    assert model.ranks == (2, 2, 2)
    assert model.fit.scans <= (scans or 10)
    given = mach_spark.decompose(x, (2, 2, 2), method=method, max_scans=scans, p=0.5)
    assert model.accuracy >= given.accuracy - 0.002  # the gain at which exact passes stop
    if method != "refined":
        np.testing.assert_allclose(model.core, given.core)


def test_the_choice_depends_on_neither_engine_nor_units(on_both_engines):
    assert on_both_engines(X * 1e-160).ranks == (4, 3, 5)


@pytest.mark.parametrize(
    ("asked", "ranks"),
    [
        (2, (2, 2, 2)),
        ("14", (14, 12, 14)),
        ("i3=4, i1=2,i2=3", (2, 3, 4)),
        ({"i1": 2, "i3": "all"}, (2, 3, 60)),
        ("auto,2,auto", (4, 2, 5)),
    ],
)
def test_ranks_as_one_number_or_by_name(asked, ranks):
    assert mach_spark.decompose(X, asked).ranks == ranks


@pytest.mark.parametrize(
    ("asked", "cause"),
    [("host=2", "no mode 'host'"), ("i1=2,3", "name once"), ({"i1": 2, "I1": 3}, "a mode twice")],
)
def test_bad_names_are_refused(asked, cause):
    with pytest.raises(InputError, match=cause):
        mach_spark.decompose(X, asked)


def test_the_error_that_was_asked_for_is_stored(tmp_path):
    mach_spark.decompose(X, max_error=0.3, output=tmp_path / "m")
    assert mach_spark.load(tmp_path / "m").fit.max_error == 0.3
