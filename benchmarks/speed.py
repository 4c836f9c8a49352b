"""Whole processes against TensorLy, pyttb and the time that decoding alone takes."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from benchmarks.measure import GB, Command, Run, compare, measure, print_table
from benchmarks.peers import FLOOR, SETTINGS, SPARK_FLOOR
from benchmarks.workloads import Bench

OURS = "mach-spark"
_DENSE_PEERS = [name for name in SETTINGS if "sparse" not in name]
_LIMITS = {"limit": 20, "memory": 16 * GB}


def show(title: str, runs: Mapping[str, Run]) -> None:
    """Times are also given as multiples of the first row's."""
    first = next(iter(runs.values()))
    rows = []
    for name, run in runs.items():
        accuracy = f"{run.record['accuracy']:.4f}" if "accuracy" in run.record else ""
        accuracy += " (estimated)" * run.record.get("estimated", False)
        sizes = f"{run.seconds:.2f}", f"{run.seconds / first.seconds:.2f}", f"{run.peak / GB:.2f}"
        rows.append([name, run.failure, "", "", ""] if run.failure else [name, *sizes, accuracy])
    print_table([title, "Seconds", "Ratio", "Peak GB", "Accuracy"], rows)


def against_peers(
    bench: Bench, title: str, path: Path, ranks: str, variants: Sequence[str] = ()
) -> None:
    commands = {OURS: bench.ours(path, ranks)}
    commands |= {f"`{options}`": bench.ours(path, ranks, options) for options in variants}
    for command in commands.values():
        measure(command)  # compiles the kernels, and brings the files into the page cache
    commands |= {name: bench.peer(name, path, ranks) for name in [FLOOR, *_DENSE_PEERS]}
    show(f"{title}, ranks {ranks}", compare(commands, bench.repeats, **_LIMITS))


def kernel(bench: Bench) -> None:
    variants = ["--method hooi"]
    against_peers(bench, "Kernel 500³", bench.input("kernel-500"), "4,4,4", variants)


def shuffled(bench: Bench) -> None:
    against_peers(bench, "Kernel 500³, shuffled", bench.input("kernel-500-shuffled"), "4,4,4")


def taxi(bench: Bench) -> None:
    path = bench.data / "nyc_taxi/nyc_taxi.parquet"
    against_peers(bench, "NYC taxi", path, "5,5,5")
    with tempfile.TemporaryDirectory() as cache:
        command = bench.ours(path, "5,5,5")
        runs = {name: measure(command, NUMBA_CACHE_DIR=cache) for name in ("first", "second")}
    show("NYC taxi, run after install", runs)


def sparse(bench: Bench) -> None:
    path, ranks, peer = bench.input("sparse"), "8,8,8", "pyttb, sparse tucker_als"
    commands: dict[str, Command] = {
        OURS: bench.ours(path, ranks, "--memory 3g"),
        "`--method hooi -p 1`": bench.ours(path, ranks, "--method hooi -p 1"),
        peer: bench.peer(peer, path, ranks),
    }
    runs = compare(commands, bench.repeats, limit=120, memory=16 * GB)
    show(f"Sparse 200,000 x 50,000 x 1,000, ranks {ranks}", runs)
    ours, exact = (1 - (1 - run.record["accuracy"]) ** 2 for run in list(runs.values())[:2])
    print(f"The default captures {ours / exact:.2%} of the energy that exact HOOI does.\n")


def spark(bench: Bench) -> None:
    path = bench.input("kernel-500")
    commands = {
        "`--master local[2]`": bench.ours(path, "4,4,4", "--master local[2]"),
        SPARK_FLOOR: bench.peer(SPARK_FLOOR, path),
    }
    show("Kernel 500³ on Spark, ranks 4,4,4", compare(commands, bench.repeats))
