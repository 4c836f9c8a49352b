"""A small synthetic fleet, and a range in it."""

import numpy as np
import pandas as pd

START = "2024-01-03 12:00"
END = "2024-01-03 12:55"


def fleet(hosts=5, days=4):
    times = pd.date_range("2024-01-01", periods=288 * days, freq="5min")
    index = pd.MultiIndex.from_product([times, [f"web{n}" for n in range(hosts)]])
    rows = index.to_frame(index=False, name=["time", "host"])
    noise = np.random.default_rng(0).normal(size=(2, len(rows)))
    return rows.assign(cpu=20 + noise[0], memory=500 + 5 * noise[1])


def during(rows, host, start=START, end=END):
    return (rows.host == host) & rows.time.between(start, end)


def with_fault(rows=None):
    rows = fleet() if rows is None else rows
    return rows.assign(cpu=rows.cpu.mask(during(rows, "web2"), 90.0))
