"""Today's code against release 0.2, which is taken from the repository's history."""

import os
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path

import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks.measure import MACH_SPARK, Command, Run, compare, measure, print_table
from benchmarks.table import OPTIONS, write_table
from benchmarks.workloads import Bench, derived

COMMIT = "5432138"
NEW_STEPS = 12


def _programs(bench: Bench) -> dict[str, Command]:
    """Return the command that starts today's code, and the one that starts the release."""

    def unpack(path: Path) -> None:
        path.mkdir()
        archive = subprocess.check_output(["git", "archive", COMMIT, "mach_spark"])
        subprocess.run(["tar", "-x", "-C", path], input=archive, check=True)

    source = derived(bench.work / f"release-{COMMIT}", unpack)
    # Python and Spark's workers look for the package in the working directory first.
    released = ["env", f"--chdir={source}", f"PYTHONPATH={source}", *MACH_SPARK]
    return {"today": MACH_SPARK, "release": released}


def _row(
    bench: Bench, title: str, arguments: Command, before: Callable[[str], object]
) -> list[str]:
    commands = {name: [*program, *arguments] for name, program in _programs(bench).items()}
    compare(commands, 1, before)  # compiles the kernels
    today, released = compare(commands, bench.repeats, before).values()
    ratio = released.seconds / today.seconds
    seconds = f"{today.seconds:.2f}", f"{released.seconds:.2f}", f"{ratio:.1f}"
    return [title, *seconds, _quality(today), _quality(released)]


def _quality(run: Run) -> str:
    if "scans" not in run.record:
        return ""
    return f"{run.record['accuracy']:.4f} in {run.record['scans'] + run.record['setup_scans']}"


def _later_detect(bench: Bench) -> list[str]:
    """Each run continues a fresh copy of the directory that its own code made of the history."""

    def write(path: Path) -> None:
        rows = pq.read_table(bench.input("fleet"))
        is_new = pc.greater_equal(rows["time"], rows["time"].unique().sort()[-NEW_STEPS])
        path.mkdir()
        write_table(rows.filter(pc.invert(is_new)), path / "history.parquet")
        write_table(rows.filter(is_new), path / "next.parquet")

    windows = derived(bench.work / "fleet-windows", write)
    with bench.scratch() as output:
        for name, program in _programs(bench).items():
            first = output.with_name(name)
            measure([*program, "detect", windows / "history.parquet", "--output", first])

        def restore(name: str) -> None:
            shutil.rmtree(output, ignore_errors=True)
            shutil.copytree(output.with_name(name), output, symlinks=True)
            os.sync()  # The run's own flushes would otherwise wait for the copy.

        title = f"A later `detect`, of {NEW_STEPS} steps of 1,000 hosts"
        return _row(bench, title, ["detect", windows / "next.parquet", "--output", output], restore)


def release(bench: Bench) -> None:
    table = bench.input("table")
    sparse = bench.input("sparse")
    fits = {
        "The table, ranks 8,4,8": (table, "8,4,8", OPTIONS),
        "The table on Spark": (table, "8,4,8", f"{OPTIONS} --master local[2]"),
        "Kernel 500³, ranks 4,4,4": (bench.input("kernel-500"), "4,4,4", ""),
        "NYC taxi, ranks 5,5,5": (bench.data / "nyc_taxi/nyc_taxi.parquet", "5,5,5", ""),
        "Sparse, Tucker at ranks 8,8,8": (sparse, "8,8,8", "--memory 3g"),
        "Sparse, CP at rank 16": (sparse, "16", "--kind cp --memory 3g"),
    }
    jobs: dict[str, Command] = {
        title: ["decompose", path, "--ranks", ranks, *options.split()]
        for title, (path, ranks, options) in fits.items()
    }
    jobs["A first `detect` on the table"] = ["detect", table]
    jobs["A first `detect` on Bitbrains"] = ["detect", bench.data / "bitbrains/fleet.parquet"]
    with bench.scratch() as output:

        def clear(_: str) -> None:
            shutil.rmtree(output, ignore_errors=True)

        rows = [
            _row(bench, title, [*job, "--output", output, "--json"], clear)
            for title, job in jobs.items()
        ]
    rows.append(_later_detect(bench))
    header = ["Job", "Seconds", "Release 0.2", "Times as fast", "Accuracy in scans", "Release 0.2"]
    print_table(header, rows)
