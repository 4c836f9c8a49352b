"""Degenerate tensors get finite orthonormal factors of exactly the ranks asked."""

import numpy as np
import pytest

import mach_spark
from tests import reference as ref

METHODS = {
    "default": {},
    "sampled": {"p": 0.1},
    "exact": {"p": 1},
    "hooi": {"method": "hooi", "p": 0.5},
    "hosvd": {"method": "hosvd", "p": 0.5},
    "one-scan": {"max_scans": 1, "p": 0.5},
    "masked": {"missing": "ignore"},
}


def scattered(shape, count):
    rng = np.random.default_rng(0)
    index = [np.r_[rng.integers(length, size=count - 1), length - 1] for length in shape]
    return ref.table(index, rng.random(count) + 0.5)


def single_slice():
    x = np.zeros((8, 9, 10))
    x[3] = ref.planted((9, 10), (2, 2))
    return x


# The data, the ranks, and whether those hold all of it.
CASES = {
    "rank-1": (lambda: ref.planted((8, 9, 10), (1, 1, 1)), (3, 3, 3), True),
    "single-slice": (single_slice, (3, 3, 3), True),
    "huge-values": (lambda: ref.planted((8, 9, 10), (2, 2, 2)) * 1e200, (2, 2, 2), True),
    "tiny-values": (lambda: ref.planted((8, 9, 10), (2, 2, 2)) * 1e-200, (2, 2, 2), True),
    "full-rank": (lambda: ref.planted((4, 5, 6), (4, 5, 6), 1.0), (4, 5, 6), True),
    "length-1": (lambda: ref.planted((12, 1, 10), (2, 1, 2)), (2, 1, 2), True),
    "rank-above-the-others": (lambda: ref.planted((12, 6, 10), (1, 1, 1)), (7, 2, 2), True),
    "long-mode": (lambda: ref.planted((70_000, 2, 3), (2, 2, 2)), (2, 2, 2), True),
    "very-sparse": (lambda: scattered((15_000, 15_000, 10_000), 1000), (3, 3, 3), False),
    "over-2^63-cells": (lambda: scattered((70_000,) * 4, 300), (2, 2, 2, 2), False),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", CASES)
def test_with_every_method(case, method):
    make, ranks, whole = CASES[case]
    model = mach_spark.decompose(data := make(), ranks, **METHODS[method])
    ref.assert_well_formed(model, ranks)
    assert np.isfinite(model.accuracy)
    if whole and method in ("default", "sampled", "exact", "masked"):
        scale = np.abs(data).max()
        assert model.accuracy == pytest.approx(1, abs=1e-6)
        assert ref.distance(model.reconstruct() / scale, data / scale) < 1e-6


@pytest.mark.spark
@pytest.mark.parametrize("case", ["rank-1", "huge-values", "long-mode", "over-2^63-cells"])
def test_on_the_distributed_routes(spark, case):
    make, ranks, _ = CASES[case]
    options = {"p": 1, "method": "hosvd"}
    model = mach_spark.decompose(make(), ranks, svd="mllib", mode_product="join", **options)
    ref.assert_well_formed(model, ranks)
    local = mach_spark.decompose(make(), ranks, engine="local", **options)
    assert model.accuracy == pytest.approx(local.accuracy, abs=1e-6)


def test_scattered_entries_give_their_largest_as_the_core():
    rows = scattered((70_000,) * 4, 300)
    values = rows["value"].to_numpy().copy()
    values[:2] = 50, 20
    model = mach_spark.decompose(rows.set_column(4, "value", [values]), (2, 2, 2, 2))
    np.testing.assert_allclose(np.sort(np.abs(model.core), axis=None)[-2:], [20, 50], rtol=1e-6)


def test_null_and_nan_are_absent_cells():
    x = ref.planted((8, 9, 10), (2, 2, 2))
    values = x.ravel().tolist()
    values[5], values[77] = None, float("nan")
    model = mach_spark.decompose(ref.entries(x).set_column(3, "value", [values]), (2, 2, 2), p=1)
    x.flat[[5, 77]] = 0
    assert (model.fit.absent, model.fit.entries) == (2, x.size - 2)
    assert model.accuracy == pytest.approx(ref.accuracy(x, model.reconstruct()), abs=1e-9)
