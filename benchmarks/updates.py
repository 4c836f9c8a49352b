"""Updates against one decomposition, and the time of `update` and `detect` as the data grows.

The accuracies are on real data. What is timed is synthetic.
"""

import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import mach_spark
from benchmarks.measure import GB, MACH_SPARK, compare, measure, print_table
from benchmarks.workloads import Bench

TRAFFIC = {"modes": "source,destination,timestamp", "value": "traffic", "time_bucket": "5min"}
SERIES = (40, 10)
DAY = 288
HISTORIES = (7, 70, 700)  # days
LABELLED = {"asd": "machine", "jumpstarter": "host", "skab": "host", "cloudwatch": "host"}
FLEETS = ((100, 10, 2016), (1000, 10, 2016), (100, 10, 20160))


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


def standardized(directory: Path, name: str, windows: int) -> list[float]:
    """Like `accuracies`, where the steps from 0 on come in equal windows."""
    table, host = pd.read_parquet(directory / name / f"{name}.parquet"), LABELLED[name]
    metrics = list(table.filter(regex=r"^m\d+$"))
    options = {"modes": f"{host},metric,step", "metrics": metrics, "standardize": f"{host},metric"}
    ranks = (6, 6, 8) if len(metrics) > 1 else (6, 1, 6)
    model = mach_spark.decompose(table[table.step < 0], ranks, **options)
    later = table[table.step >= 0]
    for _, window in later.groupby(later.step * windows // (later.step.max() + 1)):
        model = mach_spark.update(model, window).model
    whole = mach_spark.decompose(table, ranks, **options)
    return [whole.accuracy, mach_spark.evaluate(model, table).accuracy, model.accuracy]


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
    print_table(
        ["Standardized", "Updates", "One decomposition", "Updated", "Its own estimate"],
        (
            [name, windows, *(f"{own:.3f}" for own in standardized(bench.data, name, windows))]
            for name in LABELLED
            for windows in (5, 30)
        ),
    )
    seconds(HISTORIES[0], 1)  # loads the compiled kernels
    print_table(
        ["Days of history", "Decompose it, s", "Fold in one more day, s"],
        ([days, *(f"{own:.2f}" for own in seconds(days))] for days in HISTORIES),
    )


def detect(bench: Bench) -> None:
    """A first run with no options, at ten times the hosts and at ten times the steps."""
    commands = {}
    for shape in FLEETS:
        name = ",".join(map(str, shape))
        if not (path := bench.work / f"fleet-{name}").exists():
            measure([*MACH_SPARK, "generate", "monitoring", "--shape", name, "--output", path])
        output = ["--output", bench.work / "detect", "--overwrite", "--json"]
        commands[name.replace(",", " x ")] = [*MACH_SPARK, "detect", path, *output]
    print_table(
        ["Hosts x metrics x steps", "Seconds", "Peak memory, GB"],
        (
            [name, f"{run.seconds:.1f}", f"{run.peak / GB:.2f}"]
            for name, run in compare(commands, bench.repeats).items()
        ),
    )
