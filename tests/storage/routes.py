"""Inputs that every route to a file must read alike, or refuse alike.

tests/storage/test_routes.py runs them on this machine's disk, and tests/system on HDFS and S3.
"""

from contextlib import contextmanager

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from mach_spark import InputError
from tests.support import flip_last_value


@contextmanager
def unhelpful(spark):
    """Settings that would each change what Spark's own reader makes of the files."""
    settings = {
        "spark.sql.session.timeZone": "Asia/Tokyo",
        "spark.sql.files.ignoreCorruptFiles": "true",
        "spark.sql.files.ignoreMissingFiles": "true",
    }
    before = {name: spark.conf.get(name) for name in settings}
    for name, value in settings.items():
        spark.conf.set(name, value)
    try:
        yield
    finally:
        for name, value in before.items():
            spark.conf.set(name, value)


def write(path, columns, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path, **options)


def partitions(root):
    """Values that differ only as text, a hidden-looking key, odd names, and unlike schemas."""
    folder = root / "_site=x"
    narrow = {"value": pa.array([1, 2], pa.int8()), "cpu": pa.array([0, 1], pa.int32())}
    write(folder / "host=007" / "a#1.parquet", narrow)
    write(folder / "host=7" / "b?2 %41.parquet", {"cpu": [0], "value": [3.5], "unused": ["x"]})
    write(root / "_site=y" / "host=a%3Ab" / "c[1]{2},3.parquet", {"cpu": [1], "value": [4.0]})
    for skipped in ["_temporary/0.parquet", ".staging/0.parquet", "host=7/0.parquet._COPYING_"]:
        write(folder / skipped, {"cpu": [0], "value": [100.0]})
    cells = {("x", "007", 0): 1, ("x", "007", 1): 2, ("x", "7", 0): 3.5, ("y", "a:b", 1): 4}
    return "", {"modes": "_site,host,cpu"}, cells


def time_partitions(root):
    for hour in (0, 23):
        write(
            root / f"time=2025-03-01 {hour:02}%3A00%3A00" / "0.parquet",
            {"h": ["a"], "value": [hour + 1]},
        )
    cells = {("a", pd.Timestamp(2025, 3, 1, hour)): hour + 1 for hour in (0, 23)}
    return "", {"modes": "h,time", "time_bucket": "1h"}, cells


def nanoseconds(root):
    """In many row groups, and under a name that Spark hides."""
    times = pd.date_range("2025-03-01", periods=6, freq="1min", unit="ns")
    write(
        root / "_t.parquet", {"h": ["a"] * 6, "time": times, "value": range(1, 7)}, row_group_size=2
    )
    return "_t.parquet", {"modes": "h,time"}, {("a", t): n for n, t in enumerate(times, 1)}


def glob(root):
    for day in range(1, 5):
        write(root / f"d{day}" / "deep" / "0.parquet", {"i1": [day], "i2": [0], "value": [day]})
    return "{d[^2-4],d3}/**/*.parquet", {"index_base": 0}, {(1, 0): 1, (3, 0): 3}


def text(root):
    (root / "host=007").mkdir()
    (root / "host=007" / "a#1.csv").write_text("cpu,value\nx,1\ny,2\n")
    return "", {"modes": "host,cpu"}, {("007", "x"): 1, ("007", "y"): 2}


def a_later_index_column(root):
    write(root / "a.parquet", {"i1": [0], "i2": [0], "value": [1.0]})
    write(root / "b.parquet", {"i1": [0], "i2": [0], "i3": [1], "value": [1.0]})
    return "", {}, r"a\.parquet.*i3"


def a_truncated_file(root):
    for name in "ab":
        write(root / f"{name}.parquet", {"i1": [0], "i2": [0], "value": [1.0]})
    (root / "b.parquet").write_bytes((root / "a.parquet").read_bytes()[:-20])
    return "", {}, r"b\.parquet as Parquet; it may be truncated"


def an_empty_file(root):
    write(root / "a.parquet", {"i1": [0], "i2": [0], "value": [1.0]})
    (root / "b.parquet").touch()
    return "", {}, r"b\.parquet as Parquet; it may be truncated"


def a_changed_bit(root):
    columns = {"i1": range(50), "i2": range(50), "value": np.arange(50.0)}
    write(root / "a.parquet", columns, compression="none", write_page_checksum=True)
    flip_last_value(root / "a.parquet", "value")
    return "", {}, r"a\.parquet.*damaged.*checksum"


CASES = [
    partitions,
    time_partitions,
    nanoseconds,
    glob,
    text,
    a_later_index_column,
    a_truncated_file,
    an_empty_file,
    a_changed_bit,
]


def check_route(case, tmp_path, prepared, place, **run):
    """`place` puts a local directory where the route reads it, and returns its URI there."""
    (root := tmp_path / "a b%20#1").mkdir()
    name, options, expected = case(root)
    uri = f"{place(root)}/{name}"
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            prepared(uri, **options, **run)
        return
    cells = prepared(uri, **options, **run)[0]
    assert {_plain(key): value for key, value in cells.items()} == expected
    assert len(cells) == len(expected)


def _plain(key):
    return tuple(own.tz_localize(None) if isinstance(own, pd.Timestamp) else own for own in key)
