"""A small synthetic fleet whose values are known exactly, as arrays and as tables."""

import numpy as np
import pandas as pd
import pyarrow as pa

import mach_spark
from tests import reference

HOSTS = [f"h{number}" for number in range(10)]
METRICS = ["cpu", "disk", "memory", "network", "swap"]
DAY = 96  # steps
TIMES = pd.date_range("2025-03-01", periods=6 * DAY, freq="15min").as_unit("ns")
RANKS = (3, 3, 3)
TABLE = {"modes": "host,metric,time", "time_bucket": "15min"}


def values(noise=0.05, seed=0):
    """(host, metric, time), of RANKS but for the noise."""
    return reference.planted((len(HOSTS), len(METRICS), len(TIMES)), RANKS, noise, seed)


def rows(x, start=0, stop=None):
    """The long table of some steps, without the cells that are NaN."""
    index = pd.MultiIndex.from_product(
        [HOSTS, METRICS, TIMES[start:stop]], names=["host", "metric", "time"]
    )
    return pd.DataFrame({"value": x[:, :, start:stop].ravel()}, index).dropna().reset_index()


def day(x, number):
    return rows(x, number * DAY, (number + 1) * DAY)


def trained(x, days=3, ranks=RANKS, **options):
    return mach_spark.decompose(rows(x, 0, days * DAY), ranks, p=1, **TABLE, **options)


def spiked(x, host, metric, steps):
    """A copy with one series raised by three times the tensor's usual value."""
    x = x.copy()
    x[HOSTS.index(host), METRICS.index(metric), steps] += 3 * np.nanstd(x)
    return x


def assert_same_scores(table, expected, tolerance=1e-4):
    """Of Arrow or pandas tables, in any order of rows."""

    def ordered(own):
        frame = own.to_pandas() if isinstance(own, pa.Table) else own
        keys = [name for name in frame if name not in ("score", "alert", "culprits")]
        return frame.assign(culprits=frame.culprits.map(tuple)).sort_values(keys, ignore_index=True)

    pd.testing.assert_frame_equal(ordered(table), ordered(expected), rtol=tolerance, atol=0)
