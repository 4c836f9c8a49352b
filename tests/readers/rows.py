"""One small table of readings, for tests to write in every format."""

import numpy as np
import pandas as pd

from mach_spark.options.run import RunOptions
from mach_spark.options.table import TableOptions
from mach_spark.readers.registry import first_rows
from mach_spark.runtime import start_runtime

MODES = ["host", "time"]
LONG = {"modes": "host,time", "value": "cpu"}
WIDE = {"modes": "host,metric,time", "metrics": "cpu,mem"}


def readings(day=14, steps=12):
    """Three hosts, every five minutes."""
    times = pd.date_range(f"2024-03-{day} 10:00", periods=steps, freq="5min", unit="us")
    index = pd.MultiIndex.from_product([times, ["web-1", "web-2", "web-3"]], names=MODES[::-1])
    random = np.random.default_rng(day)
    values = {
        "cpu": random.uniform(1, 99, len(index)).round(3),
        "mem": random.integers(1000, 4000, len(index)),
    }
    return pd.DataFrame(values, index).reset_index()[["host", "time", "cpu", "mem"]]


def preview(data, rows=5):
    with start_runtime(RunOptions(engine="local")) as runtime:
        start = first_rows(runtime, data, TableOptions(), rows)
    return start and start.rows


def as_dataset(rows):
    return rows.astype({"host": object}).set_index(MODES).to_xarray()
