"""`detect` as its directory grows old, and on a very long table. All data is synthetic.

A directory is taken through all its windows in this process, and copied early and late on the way.
The copies then take their next windows as whole processes, in turns.
"""

import shutil
import statistics
import sys
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import mach_spark
from benchmarks.measure import GB, MACH_SPARK, Run, measure, print_table
from benchmarks.workloads import Bench

DAY = 288
START = pd.Timestamp("2025-01-01")
METRICS = ("cpu", "memory", "network")
PODS = 200
REPLACED = PODS // 5  # each day
FAULTS = 5  # each day
FAULT_STEPS = 12
MONTH = 30


def _fleet(hosts: Sequence[str], start: int, stop: int) -> pd.DataFrame:
    """A wide table of daily waves with noise, at a level that each host's name decides."""
    steps = np.arange(start, stop)
    levels = np.array([zlib.crc32(host.encode()) % 100 for host in hosts])[:, None, None] / 10
    wave = 10 * np.sin(2 * np.pi * steps / DAY)[:, None]
    noise = np.random.default_rng(start).normal(size=(len(hosts), len(steps), len(METRICS)))
    times = START + steps * pd.Timedelta("5min")
    index = pd.MultiIndex.from_product([hosts, times], names=["host", "time"])
    values = (40 + levels + wave + noise).reshape(len(index), -1)
    return pd.DataFrame(values, index, METRICS).reset_index()


def _pods(day: int) -> list[str]:
    numbers = range(REPLACED * day, REPLACED * day + PODS)
    return [f"api-7d9f8c-{zlib.crc32(str(number).encode()):08x}" for number in numbers]


def _faults(day: int) -> list[tuple[str, pd.Timestamp]]:
    """The pods whose CPU is high for an hour on a day, whatever their age, and from when."""
    random = np.random.default_rng([1, day])
    pods = random.choice(_pods(day), FAULTS, replace=False).tolist()
    steps = day * DAY + random.integers(0, DAY - FAULT_STEPS, FAULTS)
    return list(zip(pods, START + steps * pd.Timedelta("5min"), strict=True))


def _day_of_pods(day: int) -> pd.DataFrame:
    table = _fleet(_pods(day), day * DAY, (day + 1) * DAY)
    for pod, start in _faults(day):
        during = table.time.between(start, start + pd.Timedelta("5min") * (FAULT_STEPS - 1))
        table.loc[during & (table.host == pod), "cpu"] += 40
    return table


def _size(directory: Path) -> int:
    return sum(file.stat().st_size for file in directory.rglob("*") if file.is_file())


def _early_and_late(
    work: Path, window: Callable[[int], pd.DataFrame], periods: Sequence[range], keep: str | None
) -> list[list[tuple[Run, int]]]:
    """Return for each period of windows their runs, each with the directory's size after it."""
    shutil.rmtree(work, ignore_errors=True)
    for number in range(periods[-1].start):
        with mock.patch("mach_spark.report.page.render", return_value=""):  # No run reads it.
            mach_spark.detect(window(number), work / "all", keep=keep)
        if number + 1 in (period.start for period in periods):
            shutil.copytree(work / "all", work / str(number + 1))
        print(f"window {number}", end="\r", file=sys.stderr)
    options = ["--json"] if keep is None else ["--json", "--keep", keep]
    found: list[list[tuple[Run, int]]] = [[] for _ in periods]
    for numbers in zip(*periods, strict=True):
        for runs, period, number in zip(found, periods, numbers, strict=True):
            window(number).to_parquet(file := work / "window.parquet")
            directory = work / str(period.start)
            run = measure([*MACH_SPARK, "detect", file, "--output", directory, *options])
            runs.append((run, _size(directory)))
    return found


def _costs(runs: list[tuple[Run, int]]) -> list[str]:
    seconds = statistics.median(run.seconds for run, _ in runs)
    peak = statistics.median(run.peak for run, _ in runs)
    disk = statistics.mean(size for _, size in runs)
    return [f"{seconds:.2f}", f"{peak / GB:.2f}", f"{disk / 1e6:.0f}"]


def _findings(days: range, runs: list[tuple[Run, int]]) -> list[str]:
    """The planted faults that an incident covers, those that are critical, and other criticals."""
    found = critical = others = 0
    for day, (run, _) in zip(days, runs, strict=True):
        incidents = run.record["scores"]["incidents"]
        matched = set()
        for pod, start in _faults(day):
            middle = str(start + pd.Timedelta("5min") * (FAULT_STEPS // 2))
            matches = [
                i for i in incidents if pod in i["hosts"] and i["start"] <= middle <= i["end"]
            ]
            paged = {i["id"] for i in matches if i["severity"] == "critical"}
            found += bool(matches)
            critical += bool(paged)
            matched |= paged
        others += run.record["critical_count"] - len(matched)
    return [f"{found} of {FAULTS * len(days)}", str(critical), str(others)]


def year(bench: Bench) -> None:
    """365 daily windows of 200 pods, a fifth of which is replaced each day, with --keep 30d."""
    months = range(MONTH, 2 * MONTH), range(365 - MONTH, 365)
    measured = _early_and_late(bench.work / "year", _day_of_pods, months, f"{MONTH}d")
    costs = ["Seconds", "Peak memory, GB", "Disk, MB"]
    print_table(
        ["Days", *costs, "Faults found", "As critical", "Other criticals"],
        (
            [f"{days.start + 1} to {days.stop}", *_costs(runs), *_findings(days, runs)]
            for days, runs in zip(months, measured, strict=True)
        ),
    )


def many_windows(bench: Bench) -> None:
    """Windows of 12 steps of 1,000 hosts after a first day, without --keep."""
    hosts = [f"host-{number:04}" for number in range(1000)]

    def window(number: int) -> pd.DataFrame:
        stop = DAY + 12 * number
        return _fleet(hosts, stop - 12 if number else 0, stop)

    periods = range(1, 11), range(21, 31), range(201, 211)
    measured = _early_and_late(bench.work / "many-windows", window, periods, None)
    print_table(
        ["Windows", "Seconds", "Peak memory, GB", "Disk, MB"],
        (
            [f"{numbers.start} to {numbers.stop - 1}", *_costs(runs)]
            for numbers, runs in zip(periods, measured, strict=True)
        ),
    )


def long_history(bench: Bench) -> None:
    """A first run on few series under --memory 512m, and on as many entries in fewer steps."""
    rows = []
    for shape in "4,3,52560", "4,3,525600", "400,3,5256":
        if not (path := bench.work / f"fleet-{shape}").exists():
            measure([*MACH_SPARK, "generate", "monitoring", "--shape", shape, "--output", path])
        options = ["--output", bench.work / "detect", "--overwrite", "--memory", "512m"]
        runs = [measure([*MACH_SPARK, "detect", path, *options]) for _ in range(bench.repeats)]
        seconds = statistics.median(run.seconds for run in runs)
        peak = max(run.peak for run in runs)
        rows.append([shape.replace(",", " x "), f"{seconds:.1f}", f"{peak / 2**20:.0f}"])
    print_table(["Hosts x metrics x steps", "Seconds", "Highest memory, MiB"], rows)
