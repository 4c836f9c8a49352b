import numpy as np
import pytest

import mach_spark
from mach_spark import InputError
from tests import reference as ref

RNG = np.random.default_rng(0)
FACTORS = [RNG.random(size) ** 3 for size in [(30, 3), (8, 2), (40, 4)]]
CLEAN = ref.times(RNG.random((3, 2, 4)) ** 2, FACTORS)
X = CLEAN * (1 + 0.1 * RNG.standard_normal(CLEAN.shape))


@pytest.mark.parametrize("options", [{"p": 0.1}, {"mode_product": "join"}, {"max_scans": 3}])
def test_it_fits_as_well_as_the_planted_model(options):
    model = mach_spark.decompose(X, (3, 2, 4), non_negative=True, **options)
    assert min(array.min() for array in [model.core, *model.factors]) >= 0
    assert model.accuracy >= ref.accuracy(X, CLEAN)
    assert model.accuracy == pytest.approx(ref.accuracy(X, ref.times(model.core, model.factors)))
    for factor, shares in zip(model.factors, model.component_energies(), strict=True):
        np.testing.assert_allclose(np.linalg.norm(factor, axis=0), 1)
        assert (np.diff(shares) <= 0).all()


def test_gaps_are_filled():
    shown = RNG.random(X.shape) > 0.5
    gappy = np.where(shown, X, np.nan)
    model = mach_spark.decompose(gappy, (3, 2, 4), non_negative=True, missing="ignore")
    assert model.accuracy == pytest.approx(ref.accuracy(X[shown], model.reconstruct()[shown]))
    assert ref.distance(model.reconstruct()[~shown], CLEAN[~shown]) < 0.1  # the noise


def test_ranks_are_chosen():
    model = mach_spark.decompose(CLEAN, non_negative=True)
    assert model.ranks == (3, 2, 4)
    assert model.accuracy > 0.99


def test_an_uncompressed_mode_is_refused():
    with pytest.raises(InputError, match="every mode a factor"):
        mach_spark.decompose(X, (2, 2, "all"), non_negative=True)
