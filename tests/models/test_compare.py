"""The factor match score of two CP models."""

from dataclasses import replace

import numpy as np
import pytest

import mach_spark
from mach_spark import InputError
from mach_spark.models.compare import factor_match
from tests import reference as ref

X = ref.planted_cp((8, 9, 10), 3, noise=0.3)[0]
HOSTS = list("abcdefgh")


def cp(x, rank, hosts=HOSTS):
    labels = {"host": hosts, "metric": None, "step": None}
    return mach_spark.decompose(x, rank, kind="cp", labels=labels, detector=False)


def test_the_score_is_tensorly_s():
    metrics = pytest.importorskip("tensorly.metrics")
    model = cp(X, 3)
    other = cp(X + 2 * np.random.default_rng(1).standard_normal(X.shape), 3)
    expected = metrics.congruence_coefficient(model.factors, other.factors)[0]
    assert expected < 0.99
    assert factor_match(model, other) == pytest.approx(expected)


def test_order_signs_weights_and_spare_components_do_not_count():
    model = cp(X, 3)
    fewer = replace(
        model, matrices=tuple(-factor[:, [2, 0]] for factor in model.factors), weights=np.ones(2)
    )
    assert factor_match(model, fewer) == pytest.approx(1)
    assert factor_match(fewer, model) == pytest.approx(1)


def test_only_shared_labels_count():
    x = ref.planted_cp((8, 9, 10), 3)[0]
    assert factor_match(cp(x[:6], 3, HOSTS[:6]), cp(x[2:], 3, HOSTS[2:])) == pytest.approx(1)
    with pytest.raises(InputError, match="share no label of mode 'host'"):
        factor_match(cp(x[:4], 3, HOSTS[:4]), cp(x[4:], 3, HOSTS[4:]))


def test_other_kinds_have_no_score():
    tucker = mach_spark.decompose(X, 3, detector=False)
    assert factor_match(cp(X, 3), tucker) is None
    assert factor_match(tucker, cp(X, 3)) is None
