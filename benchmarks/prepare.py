"""Time `prepare` on a synthetic wide table against pandas, and at ten times the size."""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.measure import GB, MACH_SPARK, Command, Run, compare, measure, print_table
from benchmarks.workloads import Bench

HOSTS = pa.array([f"host-{number:03}" for number in range(500)])
METRICS = [f"m{number}" for number in range(10)]
ORDERS = ("by time", "by host", "shuffled")
ROWS, MEMORY = 5_000_000, "1g"
_GROUP_ROWS = 1 << 20  # PyArrow's default
_MINUTE = 60 * 10**6
_START = 1_704_067_200 * 10**6


def write_table(path: Path, rows: int, order: str) -> None:
    """Each host reports once a minute, at some moment in it. One reading in 100 is null."""
    random, steps = np.random.default_rng(0), rows // len(HOSTS)
    numbers = np.arange(steps * len(HOSTS), dtype=np.int32)
    if order == "shuffled":
        random.shuffle(numbers)
    columns = [("host", pa.string()), ("time", pa.timestamp("us"))]
    schema = pa.schema(columns + [(name, pa.float64()) for name in METRICS])
    with pq.ParquetWriter(path, schema) as writer:
        for own in np.split(numbers, range(_GROUP_ROWS, len(numbers), _GROUP_ROWS)):
            host, step = divmod(own, steps) if order == "by host" else divmod(own, len(HOSTS))[::-1]
            times = _START + step.astype(np.int64) * _MINUTE + random.integers(0, _MINUTE, len(own))
            readings = [
                pa.array(
                    random.normal(50, 10, len(own)).round(2), mask=random.random(len(own)) < 0.01
                )
                for _ in METRICS
            ]
            writer.write_table(pa.table([HOSTS.take(host), times, *readings], schema))


def ours(table: Path, bucket: str, *options: str) -> Command:
    return [
        *(*MACH_SPARK, "prepare", table, "--output", table.with_name("tensor"), "--overwrite"),
        *("--modes", "host,metric,time", "--metrics", ",".join(METRICS), "--time-bucket", bucket),
        *("--json", *options),
    ]


def shown(run: Run) -> str:
    return run.failure or f"{run.seconds:.1f} s, {run.peak / GB:.2f} GB"


def against_pandas(table: Path, bucket: str, repeats: int) -> list[str]:
    pivot = [sys.executable, "-m", "benchmarks.pandas_pivot", table, bucket]
    commands = {
        "prepare": ours(table, bucket),
        "pandas": [*pivot, table.with_name("pandas.parquet")],
        "pandas, nothing written": pivot,
    }
    own, *theirs = runs = list(compare(commands, repeats).values())
    if len({(*run.record["shape"], run.record["entries"]) for run in runs}) > 1:
        sys.exit(f"the tensors differ: {[run.record for run in runs]}")
    return [*map(shown, runs), ", ".join(f"{run.seconds / own.seconds:.1f}x" for run in theirs)]


def table_in(bench: Bench, rows: int, order: str) -> Path:
    """Written by another process, whose memory would count towards the peaks of our children."""
    if not (path := bench.work / f"table-{rows}-{order.split()[-1]}.parquet").exists():
        with ProcessPoolExecutor(1) as pool:
            pool.submit(write_table, partial := path.with_suffix(".part"), rows, order).result()
        partial.rename(path)
        os.sync()
    return path


def prepare(bench: Bench) -> None:
    pivots, growth = [], []
    for order in ORDERS:
        small, large = (table_in(bench, rows, order) for rows in (ROWS, 10 * ROWS))
        measure(ours(small, "5min"))  # compiles the kernels
        for bucket in ("5min", "1min"):
            pivots.append([order, bucket, *against_pandas(small, bucket, bench.repeats)])
        sizes = {table.stem: ours(table, "5min", "--memory", MEMORY) for table in (small, large)}
        once, tenfold = compare(sizes, bench.repeats).values()
        growth.append(
            [order, shown(once), shown(tenfold), f"{tenfold.seconds / once.seconds:.1f}x"]
        )
    peers = ["pandas", "pandas, nothing written"]
    print_table(["Rows", "Bucket", "`prepare`", *peers, "Their time over ours"], pivots)
    counts = [f"{rows:,} rows" for rows in (ROWS, 10 * ROWS)]
    print_table([f"Rows, `--memory {MEMORY}`", *counts, "Time grows"], growth)
