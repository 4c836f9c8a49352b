import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st

import mach_spark
from mach_spark import InputError
from mach_spark.tensor import wavelets
from tests import reference as ref


def steps(length, noise=0.02):
    """Series that share four patterns, each of which jumps now and then."""
    rng = np.random.default_rng(0)
    jumps = rng.standard_normal((2, 2, length)) * (rng.random((2, 2, length)) < 0.02)
    x = ref.times(1 + jumps.cumsum(2), [rng.standard_normal((n, 2)) for n in (9, 5)])
    return x + noise * x.std() * rng.standard_normal(x.shape)


@given(st.integers(1, 300), st.sampled_from(["haar", "db4", "sym5", "coif2"]))
def test_the_transform_is_orthogonal_at_any_length(length, name):
    matrix = wavelets.forward(np.eye(length), name)
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(length), atol=1e-9)
    np.testing.assert_allclose(wavelets.inverse(matrix, name), np.eye(length), atol=1e-9)


@pytest.mark.parametrize("name", ["haar", "db4"])
@pytest.mark.parametrize("length", [1, 3, 256, 333])
@pytest.mark.parametrize("ranks", [None, 2, (2, 2), (2, 2, "all")])
def test_the_error_is_reached_and_stated_exactly(ranks, length, name):
    x = steps(length)
    model = mach_spark.decompose(x, ranks, wavelet=name, max_error=0.1)
    assert model.ranks[2] == length
    assert model.accuracy == pytest.approx(ref.accuracy(x, model.reconstruct()), abs=1e-7)
    assert 0.9 <= model.accuracy <= (0.902 if length > 100 else 1)


def test_the_fewest_coefficients_are_kept():
    x = steps(512)
    model = mach_spark.decompose(x, 2, wavelet="haar", max_error=0.1)
    core = ref.times(x, [factor.T for factor in model.factors[:2]])
    held = np.sort(np.square(np.concatenate(pywt.wavedec(core, "haar"), 2)), None)[::-1].cumsum()
    fewest = np.searchsorted(held, (1 - 0.1**2) * np.square(x).sum()) + 1
    assert fewest <= len(model.coefficients.positions) <= fewest + 1  # One pays for the rounding.


def test_without_an_error_the_noise_is_dropped():
    clean, noisy = steps(512, noise=0), steps(512, noise=0.5)
    model, plain = (
        mach_spark.decompose(noisy, wavelet="haar"),
        mach_spark.decompose(noisy, "2,2,all"),
    )
    assert model.ranks == (2, 2, 512)
    assert ref.distance(model.reconstruct(), clean) < ref.distance(plain.reconstruct(), clean)


def test_time_may_be_any_mode_and_gaps_may_be_ignored():
    x = steps(100).transpose(0, 2, 1)
    shown = np.random.default_rng(1).random(x.shape) > 0.2
    options = {"modes": "host,time,metric", "missing": "ignore", "max_error": 0.1}
    model = mach_spark.decompose(np.where(shown, x, np.nan), 2, wavelet="haar", **options)
    assert model.ranks == (2, 100, 2)
    assert model.accuracy == pytest.approx(ref.accuracy(x[shown], model.reconstruct()[shown]))
    assert 0.9 <= model.accuracy < 0.905


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"wavelet": "bior2.2"}, "orthogonal wavelet"),
        ({"ranks": 1, "max_error": 0.01}, "ranks 1,1,all leave an error of"),
        ({"ranks": (2, 2, 2)}, "give it the rank 'all'"),
        ({"labels": [None, None, ["a", "b", "c"]]}, "none of the modes i1, i2, i3 is time"),
    ],
)
def test_what_cannot_apply_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        mach_spark.decompose(steps(3), **{"wavelet": "haar"} | options)
