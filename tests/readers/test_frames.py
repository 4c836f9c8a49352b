"""Spark DataFrames, whose coin is tossed in the JVM."""

import logging

import numpy as np
import pandas as pd
import pytest

import mach_spark
from mach_spark import InputError
from mach_spark.storage.locate import locate
from mach_spark.storage.tensors import read_tensor_header
from tests.cells import assert_same, pivot, read_cells

pytestmark = pytest.mark.spark


@pytest.fixture
def entries():
    """More than the largest entries that a sample keeps anyway, with indices up to 2^31."""
    random = np.random.default_rng(0)
    columns = {
        "i1": random.integers(1, 100, 4000, np.int8),
        "i2": random.integers(1, 2**31 - 1, 4000, np.int32),
        "i3": random.integers(1, 50, 4000),
        "value": np.where(random.random(4000) < 0.05, np.nan, random.normal(size=4000)),
    }
    return pd.DataFrame(columns)


@pytest.mark.parametrize("repeats", [0, 500])
def test_the_jvm_draws_the_sample_that_python_draws(spark, tmp_path, caplog, entries, repeats):
    entries = pd.concat([entries, entries[:repeats]])
    entries.to_parquet(path := tmp_path / "t.parquet", index=False)
    options = {"p": 0.3, "seed": 2**31 - 1, "index_base": 1}
    local = mach_spark.sample(path, tmp_path / "local", **options)
    with caplog.at_level(logging.INFO, "mach_spark"):
        jvm = mach_spark.sample(spark.read.parquet(str(path)), tmp_path / "jvm", **options)
    assert "the sample is drawn in the JVM" in caplog.text
    assert ("all rows are read to merge them" in caplog.text) == bool(repeats)
    assert_same(read_cells(tmp_path / "jvm"), read_cells(tmp_path / "local"))
    assert vars(jvm) == vars(local) | {"engine": "spark"}
    ours, theirs = (read_tensor_header(locate(tmp_path / name))[2] for name in ("local", "jvm"))
    assert (theirs.norm, theirs.bound) == pytest.approx((ours.norm, ours.bound), rel=1e-12)
    assert sorted(theirs.largest.values) == sorted(ours.largest.values)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("NULL, 1, 1D", "null is no index"),
        ("-1, 1, 1D", "-1 is a negative index"),
        ("1, 1, double('inf')", "inf is an infinite value"),
    ],
)
def test_a_bad_row_is_found_though_the_coin_drops_it(spark, prepared, row, message):
    frame = spark.sql(
        f"SELECT id i1, id i2, 2D value FROM range(0, 2000, 1, 1) UNION ALL SELECT {row}"
    )
    with pytest.raises(InputError, match=message):
        prepared(frame, p=0.01)


def test_labels_and_times_do_not_depend_on_the_sessions_zone(spark, prepared):
    seconds = 1_711_843_200 + 600 * np.arange(30)
    frame = spark.range(0, 30, 1, 2).selectExpr(
        "concat('h', id % 3) `host.name`",
        f"timestamp_seconds({seconds[0]} + 600 * id) time",
        "cast(id / 4 AS decimal(9, 2)) `a``b`",
        "map(id, id) unused",
    )
    zone = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", "Asia/Kathmandu")
    try:
        cells, _ = prepared(frame, modes="host.name,time", value="a`b", time_bucket="1h")
    finally:
        spark.conf.set("spark.sql.session.timeZone", zone)
    same = {
        "host.name": [f"h{n % 3}" for n in range(30)],
        "time": pd.to_datetime(seconds, unit="s").floor("1h"),
        "value": np.arange(30) / 4,
    }
    assert_same(cells, pivot(pd.DataFrame(same), ["host.name", "time"], how="mean"))


def test_an_empty_frame(spark, prepared):
    with pytest.raises(InputError, match="the DataFrame is empty"):
        prepared(spark.sql("SELECT 1 i1, 1 i2, 1 value LIMIT 0"))
