"""What `auto` does when the driver or a broadcast is too small."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import coo_array

import mach_spark
from mach_spark.engine.spark.resources import resources
from tests import reference as ref
from tests.comparing import assert_same_model

pytestmark = pytest.mark.spark


def logged(caplog, *arguments, **options):
    with caplog.at_level(logging.INFO, "mach_spark"):
        return mach_spark.decompose(*arguments, engine="spark", **options), caplog.text


def test_a_small_sample_is_solved_on_the_driver(spark, caplog):
    _, log = logged(caplog, ref.planted((20, 20, 20), (2, 2, 2)), (2, 2, 2), p=0.1)
    assert "the sample is collected to the driver, as its" in log


def test_what_is_too_large_stays_distributed_and_is_joined(spark, caplog, monkeypatch):
    small = replace(resources(spark, None), driver_memory=1 << 20, task_memory=1 << 17)
    monkeypatch.setattr("mach_spark.engine.spark.rdd.resources", lambda *_: small)
    rng = np.random.default_rng(0)
    shape = (900, 12, 14)
    x = coo_array(ref.planted(shape, (2, 2, 2), noise=0.1) * (rng.random(shape) < 0.2))
    model, log = logged(caplog, x, (2, 2, 2), p=0.8, max_scans=2)
    assert "the sample stays distributed, as its" in log
    assert "keyed join with reduceByKey for mode 1, as its factor" in log
    assert_same_model(model, mach_spark.decompose(x, (2, 2, 2), p=0.8, max_scans=2))
