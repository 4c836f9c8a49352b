import shutil

import numpy as np
import pandas as pd
import pytest

import mach_spark
from tests.handmade import handmade, hourly, named
from tests.monitor.watching import DAY, raised, steps, time_of
from tests.report.pages import HOSTILE

LONG_SERIES = 'node_filesystem_avail_bytes{device="/dev/mapper/vg0-root",mountpoint="/var/lib"}'


@pytest.fixture(scope="session")
def troubled(tmp_path_factory):
    """A model and the scores of a fleet whose oddly named host has a jump in `$mem$`."""
    directory, random = tmp_path_factory.mktemp("troubled"), np.random.default_rng(0)
    hosts = [HOSTILE, *(f"host-{n:02}" for n in range(49))]
    times = pd.date_range("2024-03-01", periods=240, freq="h")
    cells = pd.MultiIndex.from_product([hosts, ["$mem$", "cpu", "net"], times])
    values = 10 + np.sin(np.arange(240) * np.pi / 12) + 0.1 * random.normal(size=(50, 3, 240))
    rows = cells.to_frame(index=False, name=["host", "metric", "time"]).assign(value=values.ravel())
    options = {"modes": "host,metric,time", "time_bucket": "1h", "standardize": "host,metric"}
    mach_spark.decompose(rows, ranks=(1, 1, 1), output=directory / "model", **options)
    values[0, 0, 100:105] += 8
    rows = rows.assign(value=values.ravel())
    rows = rows[(rows.host != "host-07") | (rows.time < "2024-03-06")]
    rows.replace({"host-08": "<i>new</i>"}).to_parquet(directory / "rows.parquet")
    model, data = directory / "model", directory / "rows.parquet"
    mach_spark.score(model, data, per=("host", "time"), output=directory / "scores")
    return directory


@pytest.fixture(scope="session")
def small_report(troubled):
    model, page = troubled / "model", troubled / "report.html"
    mach_spark.report(model, page, scores=troubled / "scores", against=model)
    return page


@pytest.fixture(scope="session")
def huge_report(tmp_path_factory, troubled):
    """10,000 long names and 1M steps, with one score at each step. Only host 7777 has alerts."""
    directory, random = tmp_path_factory.mktemp("huge"), np.random.default_rng(0)
    names = [f"{n:04}{'x' * 200}" for n in range(10_000)]
    model = handmade([named("host", names), named("metric", "abcd"), hourly(10**6)], (8, 4, 6))
    host = np.arange(10**6) % 10_000
    rows = pd.DataFrame({"host": pd.Categorical.from_codes(host, names), "time": model.labels[2]})
    rows = rows.assign(score=random.random(10**6) + 9 * (host == 7777), alert=host == 7777)
    ignore = shutil.ignore_patterns("part-*")
    scores = shutil.copytree(troubled / "scores", directory / "scores", ignore=ignore)
    rows.to_parquet(scores / "part-00000.parquet")
    mach_spark.report(model, directory / "report.html", scores=scores, against=model)
    return directory / "report.html"


@pytest.fixture(scope="session")
def week():
    """Eight days: h0 has a fault, then h1 with h2, and on the last h3; h4's lasts, and h5 stops."""
    rows = steps(0, 8 * DAY)
    faults = [("h0", 4, 5), ("h1", 5, 9), ("h2", 5, 9), ("h3", 7, 3)]
    for host, day, step in faults:
        rows = raised(rows, host, day * DAY + step, day * DAY + step + 10, by=90)
    rows = raised(rows, "h4", 7 * DAY + 28, 8 * DAY, by=90)
    rows = rows[(rows.host != "h5") | (rows.time < time_of(7 * DAY + 38))]
    return rows.rename(columns={"cpu": LONG_SERIES})


@pytest.fixture(scope="session")
def week_report(tmp_path_factory, week):
    """Of three days to warm up on, and then a window for each day."""
    directory = tmp_path_factory.mktemp("week")
    for day, rows in week.groupby(week.time.dt.day.clip(lower=3)):
        rows.to_parquet(directory / f"{day}.parquet", index=False)
        mach_spark.detect(directory / f"{day}.parquet", directory / "out")
    return directory / "out" / "report.html"
