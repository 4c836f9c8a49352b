"""Names and labels for the modes of an array."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import mach_spark
from mach_spark import InputError
from tests import reference as ref

X = ref.planted((3, 2, 24), (2, 2, 2))
HOURS = pd.date_range("2024-01-01", periods=24, freq="h", tz="Europe/Berlin")
LABELS = {"host": ["web", "db", "cache"], "metric": ["cpu", "mem"], "time": HOURS}


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array])
@pytest.mark.parametrize(
    "options", [{"labels": LABELS}, {"modes": "host,metric,time", "labels": [*LABELS.values()]}]
)
def test_labels_keep_the_order_of_the_array_and_are_stored(form, options, tmp_path):
    mach_spark.decompose(form(X), 2, p=1, output=tmp_path / "m", **options)
    model = mach_spark.load(tmp_path / "m")
    assert model.modes == ("host", "metric", "time")
    np.testing.assert_allclose(model.reconstruct(host="db", time="2023-12-31 23:00"), X[1:2, :, :1])
    assert mach_spark.evaluate(model, X).accuracy == pytest.approx(1)
    turned = LABELS | {"host": LABELS["host"][::-1]}
    assert mach_spark.evaluate(model, X[::-1], labels=turned).accuracy == pytest.approx(1)


def test_names_alone_serve_to_standardize():
    model = mach_spark.decompose(X, 2, modes="host,metric,time", standardize="metric")
    assert list(model.factors[2].shape) == [24, 2]
    assert model.layout.scaling.modes == (1,)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"modes": "a,b"}, "2 names, but the array has 3 modes"),
        ({"labels": {"i1": ["a", "b"]}}, "a sequence of 3"),
        ({"labels": {"i1": ["a", "b", "a"]}}, "'a' twice"),
        ({"labels": {"i1": ["a", None, "b"]}}, "empty one at index 1"),
        ({"labels": {"i1": [3, 1, 2]}}, "must ascend"),
        ({"labels": {"host": ["a", "b", "c"]}}, "no mode 'host'"),
        ({"labels": "abc"}, "a dict by mode name"),
    ],
)
def test_labels_that_do_not_fit_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        mach_spark.decompose(X, 2, **options)


def test_new_data_takes_the_names_of_the_model():
    model = mach_spark.decompose(X, 2, labels=LABELS)
    assert mach_spark.evaluate(model, X[1:2], labels={"host": ["db"]}).accuracy == pytest.approx(1)


def test_a_last_mode_of_text_is_not_taken_for_time():
    model = mach_spark.decompose(X[:, :, :2], 2, labels=[None, None, ["jazz", "folk"]])
    with pytest.raises(InputError, match="no mode 'time'"):
        model.reconstruct(time="jazz")


def test_a_table_has_its_own_labels():
    with pytest.raises(InputError, match="for arrays"):
        mach_spark.decompose(ref.entries(X), 2, labels=LABELS)
