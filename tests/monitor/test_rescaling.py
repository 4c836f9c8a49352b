"""An updated model has the scaling of a refit, stays close to one, and knows its own accuracy."""

from dataclasses import replace

import numpy as np
import pytest

from mach_spark import evaluate, update
from tests import fleets
from tests.fleets import DAY, day, rows

SERIES = {"standardize": "host,metric"}


def moving_constant(x):
    x[4, 1] = 8e6
    x[4, 1, 3 * DAY + 10 :] = 16e6


def growing_swings(x):
    x[::2, 2, 3 * DAY :] *= 200


def drift(x):
    x += 5 * x.std() * np.linspace(0, 1, x.shape[2]) * np.cos(np.arange(50)).reshape(10, 5, 1)


def sentinel(x):
    x[3, 3, 4 * DAY] = -9999


def new_host(x):
    x[4, :, : 4 * DAY - 3] = np.nan
    x[4] += 1000


def gaps(x):
    drift(x)
    x[np.random.default_rng(0).random(x.shape) < 0.2] = np.nan


def daily(model, x):
    for number in (3, 4, 5):
        model = update(model, day(x, number)).model
    return model


@pytest.mark.parametrize(
    "change", [moving_constant, growing_swings, drift, sentinel, new_host, gaps]
)
@pytest.mark.parametrize(
    "options", [SERIES, {"standardize": "metric"}, SERIES | {"missing": "ignore"}], ids=str
)
def test_the_model_follows_a_refit(x, change, options):
    change(x := x.copy())
    updated, refit = daily(fleets.trained(x, **options), x), fleets.trained(x, 6, **options)
    axes = (2,) if "host" in options["standardize"] else (0, 2)
    scaling = updated.layout.scaling
    np.testing.assert_allclose(scaling.mean, np.nanmean(x, axes, keepdims=True), atol=1e-9)
    np.testing.assert_allclose(scaling.scale, np.nanstd(x, axes, keepdims=True))
    true = evaluate(updated, rows(x)).accuracy
    assert updated.accuracy == pytest.approx(true, abs=0.02)
    # A mean that hosts share also moves in the past of a new one, where a refit has zeros.
    loses_more = change is new_host and "host" not in options["standardize"]
    assert true > refit.accuracy - (0.05 if loses_more else 0.03)


def test_a_constant_stays_one(x):
    x = x.copy()
    x[4, 1] = 0.1
    scaling = daily(fleets.trained(x, **SERIES), x).layout.scaling
    assert (scaling.mean[4, 1, 0], scaling.scale[4, 1, 0]) == (0.1, 1)


def test_a_model_that_stored_no_counts_is_rescaled_too(x):
    moving_constant(x := x.copy())
    model = fleets.trained(x, **SERIES)
    bare = replace(model.layout.scaling, count=None, varies=None)
    released = replace(model, layout=replace(model.layout, scaling=bare))
    assert daily(released, x).accuracy == pytest.approx(daily(model, x).accuracy)
