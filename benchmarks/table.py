"""Long tables with text labels and timestamps, against the script that a user might write."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv as csv
import pyarrow.parquet as pq

from benchmarks.measure import Command, compare, measure, print_table
from benchmarks.peers import SPARK_MOMENTS
from benchmarks.script import FLOOR, LABELS, SOLVERS
from benchmarks.speed import OURS, show
from benchmarks.workloads import Bench, derived

OPTIONS = "--modes host,metric,time --time-bucket 5min --standardize host,metric"
_TEXT_ROWS = 10_000_000


def write_table(rows: pa.Table, path: Path) -> None:
    """Labels are stored as plain text, as a lake has them."""
    text = [pa.field(own.name, pa.string()) if own.name in LABELS else own for own in rows.schema]
    with pq.ParquetWriter(path, pa.schema(text)) as writer:
        for batch in rows.combine_chunks().to_batches(1 << 20):
            writer.write_batch(batch.cast(pa.schema(text)))


def _by_time(bench: Bench) -> Path:
    def write(path: Path) -> None:
        rows = pq.read_table(bench.input("table"), read_dictionary=LABELS).unify_dictionaries()
        write_table(rows.take(np.argsort(rows["time"].to_numpy(), kind="stable")), path)

    return derived(bench.work / "table-by-time.parquet", write)


def _against_scripts(bench: Bench, title: str, path: Path, ranks: str) -> None:
    ours = {
        OURS: bench.ours(path, ranks, OPTIONS),
        "`--no-detector`": bench.ours(path, ranks, f"{OPTIONS} --no-detector"),
    }
    measure(ours[OURS])  # compiles the kernels
    script = [sys.executable, "-m", "benchmarks.script"]
    peers = {name: [*script, name, path, ranks, bench.work / "peer"] for name in [*SOLVERS, FLOOR]}
    show(f"{title}, ranks {ranks}", compare(ours | peers, bench.repeats, limit=60))


def table(bench: Bench) -> None:
    _against_scripts(bench, "Sorted by host", bench.input("table"), "8,4,8")
    _against_scripts(bench, "Sorted by time", _by_time(bench), "8,4,8")
    _against_scripts(bench, "Sorted by host", bench.input("table"), "64,8,64")


def _write_long(wide: pd.DataFrame, path: Path) -> None:
    rows = wide.melt(["host", "time"], var_name="metric").dropna()
    rows = rows.astype({"host": str, "time": "datetime64[us]", "value": float})
    rows = rows.sort_values(["time", "host"], kind="stable")
    write_table(pa.Table.from_pandas(rows, preserve_index=False), path)


def real_table(bench: Bench) -> None:
    def write_jumpstarter(path: Path) -> None:
        wide = pd.read_parquet(bench.data / "jumpstarter/jumpstarter.parquet")
        wide["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(5 * wide.pop("step"), "min")
        _write_long(wide.drop(columns="anomaly"), path)

    def write_bitbrains(path: Path) -> None:
        _write_long(pd.read_parquet(bench.data / "bitbrains/fleet.parquet"), path)

    for name, write in {"JumpStarter": write_jumpstarter, "Bitbrains": write_bitbrains}.items():
        path = derived(bench.work / f"{name.lower()}.parquet", write)
        _against_scripts(bench, f"{name} as a long table", path, "8,4,8")


def long_table(bench: Bench) -> None:
    inputs = {"8,640 steps": bench.input("table"), "86,400 steps": bench.input("table-10x")}
    options = f"{OPTIONS} --memory 3g"
    commands = {name: bench.ours(path, "8,4,8", options) for name, path in inputs.items()}
    show("`--memory 3g`, ranks 8,4,8", compare(commands, bench.repeats))


def spark_table(bench: Bench) -> None:
    path = bench.input("table")
    commands = {
        "`--master local[2]`": bench.ours(path, "8,4,8", f"{OPTIONS} --master local[2]"),
        SPARK_MOMENTS: bench.peer(SPARK_MOMENTS, path),
    }
    show("On Spark, ranks 8,4,8", compare(commands, bench.repeats))


def text(bench: Bench) -> None:
    """What text adds to a job, beside what Arrow needs to parse it."""

    def first_rows() -> pa.Table:
        batches = pq.ParquetFile(_by_time(bench)).iter_batches(_TEXT_ROWS)
        return pa.table(next(batches))

    def write_tns(path: Path) -> None:
        *index, value = pq.read_table(bench.input("sparse")).columns
        rows = pa.table([*(own.to_numpy() + 1 for own in index), value], list("ijkv"))
        csv.write_csv(rows, path, csv.WriteOptions(include_header=False, delimiter=" "))

    def write_csv(path: Path) -> None:
        rows = first_rows()
        rows = rows.set_column(2, "time", rows["time"].cast(pa.timestamp("s")))
        csv.write_csv(rows, path, csv.WriteOptions(quoting_style="none"))

    parquet = derived(bench.work / "rows.parquet", lambda path: write_table(first_rows(), path))
    cases = {
        "Sparse tensor, .tns": (bench.work / "sparse.tns", write_tns, bench.input("sparse"), ""),
        "10M rows of the table, CSV": (bench.work / "rows.csv", write_csv, parquet, OPTIONS),
    }
    rows = []
    for name, (path, write, same, options) in cases.items():
        commands: dict[str, Command] = {
            "text": bench.ours(derived(path, write), "8,4,8", options),
            "Parquet": bench.ours(same, "8,4,8", options),
            "parse": [sys.executable, "-c", _PARSE, path, " " if path.suffix == ".tns" else ","],
        }
        ours, base, parse = compare(commands, bench.repeats).values()
        seconds = ours.seconds, base.seconds, parse.record["seconds"]
        added = (seconds[0] - seconds[1]) / seconds[2]
        rows.append([name, *(f"{own:.2f}" for own in seconds), f"{added:.1f}"])
    header = ["From text, s", "From Parquet, s", "`pyarrow.csv` parses it, s", "Added over parsing"]
    print_table(["Ranks 8,4,8", *header], rows)


_PARSE = """
import json, sys, time
from pyarrow import csv
began = time.perf_counter()
csv.read_csv(sys.argv[1], parse_options=csv.ParseOptions(delimiter=sys.argv[2]))
print(json.dumps({"seconds": time.perf_counter() - began}))
"""
