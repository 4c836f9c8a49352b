"""Daily updates against one decomposition, and an update's time against the length of history.

The accuracies are on Abilene. The histories that are timed are synthetic.
"""

import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import mach_spark
from benchmarks.measure import print_table
from benchmarks.workloads import Bench

TRAFFIC = {"modes": "source,destination,timestamp", "value": "traffic", "time_bucket": "5min"}
SERIES = (40, 10)
DAY = 288
HISTORIES = (7, 70, 700)  # days


def accuracies(directory: Path, ranks: tuple[int, ...], first_days: int) -> list[float]:
    """Against all 14 days: of one decomposition, of daily updates, and the updates' estimate."""
    table = pd.read_parquet(directory / "abilene.parquet")
    days = [rows for _, rows in table.groupby(table.timestamp.dt.date)]
    model = mach_spark.decompose(pd.concat(days[:first_days]), ranks=ranks, **TRAFFIC)
    for day in days[first_days:]:
        model = mach_spark.update(model, day).model
    cells = table.sort_values(["source", "destination", "timestamp"]).traffic.to_numpy()
    whole = mach_spark.decompose(table, ranks=ranks, p=1, **TRAFFIC)
    errors = (np.linalg.norm(cells - own.reconstruct().ravel()) for own in (whole, model))
    return [*(1 - error / np.linalg.norm(cells) for error in errors), model.accuracy]


def _days(first: int, count: int) -> pd.DataFrame:
    """A daily cycle with noise, as a wide table."""
    steps = np.arange(first * DAY, (first + count) * DAY)
    loads = np.random.default_rng(0).uniform(1, 2, SERIES)
    values = loads * (2 + np.sin(2 * np.pi * steps / DAY))[:, None, None]
    values += np.random.default_rng(first).normal(0, 0.1, values.shape)
    index = pd.MultiIndex.from_product([steps, range(SERIES[0])], names=["step", "host"])
    return pd.DataFrame(values.reshape(len(index), -1), index).add_prefix("m")


def seconds(days: int, repeats: int = 5) -> tuple[float, float]:
    """To decompose a history, and to fold one more day into the saved model."""
    history, taken = _days(0, days), []
    table = {"modes": "host,metric,step", "metrics": list(history.columns)}
    with tempfile.TemporaryDirectory() as directory:
        saved, began = Path(directory, "model"), time.perf_counter()
        mach_spark.decompose(history, ranks=(4, 4, 4), output=saved, **table)
        whole = time.perf_counter() - began
        for day in range(days, days + repeats):
            window, began = _days(day, 1), time.perf_counter()
            mach_spark.update(saved, window)
            taken.append(time.perf_counter() - began)
    return whole, statistics.median(taken)


def updates(bench: Bench) -> None:
    directory = bench.data / "abilene"
    print_table(
        ["Ranks", "Days + daily updates", "One decomposition", "Updated", "Its own estimate"],
        (
            [",".join(map(str, ranks)), f"{first} + {14 - first}"]
            + [f"{accuracy:.4f}" for accuracy in accuracies(directory, ranks, first)]
            for ranks in ((4, 4, 4), (8, 8, 12))
            for first in (7, 1)
        ),
    )
    seconds(HISTORIES[0], 1)  # loads the compiled kernels
    print_table(
        ["Days of history", "Decompose it, s", "Fold in one more day, s"],
        ([days, *(f"{own:.2f}" for own in seconds(days))] for days in HISTORIES),
    )
