"""Where sampling saves time and where it doesn't: whole jobs, with a sample and with `-p 1`."""

from benchmarks.measure import GB, Run, measure, print_table
from benchmarks.workloads import Bench

# Each job's input, ranks and options.
JOBS = {
    "Sparse, CP, rank 16": ("sparse", "16", "--kind cp --memory 3g"),
    "Sparse, Tucker, 8,8,8": ("sparse", "8,8,8", "--memory 3g"),
    "Kernel 500³, 4,4,4": ("kernel-500", "4,4,4", ""),
    "The same, `--method hooi`": ("kernel-500", "4,4,4", "--method hooi"),
    "The same, `--method hooi --max-scans 1`": (
        "kernel-500",
        "4,4,4",
        "--method hooi --max-scans 1",
    ),
    "Kernel 200³, 4,4,4, `--method hooi`": ("kernel-200", "4,4,4", "--method hooi"),
}


def sampling(bench: Bench) -> None:
    """Single runs, after one that compiles the kernels and reads the files into the cache."""
    rows = []
    for name, (data, ranks, options) in JOBS.items():
        command = bench.ours(bench.input(data), ranks, options)
        measure(command)
        sampled = measure(command)
        exact = measure([*command, "-p", 1])
        gain = exact.seconds / sampled.seconds
        rows.append([name, _described(sampled), _described(exact), f"{gain:.1f}"])
    print_table(["Job", "With the sample", "With `-p 1`", "Times faster"], rows)


def _described(run: Run) -> str:
    return f"{run.record['accuracy']:.4f} in {run.seconds:.1f} s, {run.peak / GB:.1f} GB"
