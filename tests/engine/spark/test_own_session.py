"""A caller's Spark session is left as it was found."""

import os
import sys

import pytest

import mach_spark
from tests.comparing import assert_same_model, write_tensor
from tests.days import FIRST_DAY, write_day

pytestmark = pytest.mark.spark


def state(spark):
    context = spark.sparkContext
    return {
        "properties": sorted(context.getConf().getAll()),
        "sql": sorted(spark.sql("SET").collect()),
        "tables": spark.sql("SHOW TABLES").collect(),
        "cached": set(context._jsc.getPersistentRDDs().keys()),
        "no cached frames": spark._jsparkSession.sharedState().cacheManager().isEmpty(),
        "files": context.listFiles,
        "description": context.getLocalProperty("spark.job.description"),
        "environment": dict(os.environ),
        "path": list(sys.path),
    }


def test_mllib_and_joins_leave_nothing_but_the_callers_own_cache(spark, tmp_path):
    tensor = write_tensor(tmp_path / "tensor")
    frame = spark.read.parquet(str(tensor)).cache()
    options = {"ranks": (3, 3, 3), "p": 0.3, "method": "hosvd"}
    try:
        rows, before = frame.count(), state(spark)
        model = mach_spark.decompose(frame, svd="mllib", mode_product="join", **options)
        assert state(spark) == before
        assert frame.count() == rows
    finally:
        frame.unpersist()
    assert_same_model(model, mach_spark.decompose(tensor, **options))


def test_a_job_that_fails_leaves_nothing_cached(spark, tmp_path):
    day = write_day(tmp_path, FIRST_DAY)
    frame, before = spark.read.parquet(str(day)), state(spark)
    with pytest.raises(mach_spark.InputError, match="all zero"):
        mach_spark.decompose(
            frame.withColumn("value", frame.value * 0), ranks=(2, 2, 2), modes="host,metric,time"
        )
    assert state(spark) == before
