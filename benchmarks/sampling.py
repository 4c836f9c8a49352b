"""The time of MACH-HOOI's solver against p, without the scans before and after it."""

import logging
import statistics
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import mach_spark
from benchmarks.measure import print_table
from benchmarks.workloads import Bench

SHARES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1)
PAPER = (0.1, 7.52)


class _SolverClock(logging.Handler):
    seconds = 0.0

    def emit(self, record: logging.LogRecord) -> None:
        if record.msg == "%s took %.2f s" and record.args[0].startswith("solving"):
            self.seconds = record.args[1]


def solve(path: Path, p: float) -> tuple[float, float]:
    """The solver's seconds, and the model's accuracy."""
    log, clock = logging.getLogger("mach_spark"), _SolverClock()
    log.setLevel(logging.DEBUG)
    log.addHandler(clock)
    try:
        accuracy = mach_spark.decompose(path, (4, 4, 4), p=p, method="hooi").accuracy
    finally:
        log.removeHandler(clock)
    return clock.seconds, accuracy


def sampling(bench: Bench) -> None:
    path = bench.input("kernel-200")
    solve(path, SHARES[0])
    rounds = [[solve(path, p) for p in SHARES] for _ in range(bench.repeats)]
    seconds = [statistics.median(run[0] for run in own) for own in zip(*rounds, strict=True)]
    rows = [
        [p, f"{own:.3f}", f"{seconds[-1] / own:.1f}", f"{run[1]:.3f}"]
        for p, own, run in zip(SHARES, seconds, rounds[0], strict=True)
    ]
    print_table(["p", "Solver seconds", "Times faster than p = 1", "Accuracy"], rows)
    plot(seconds).savefig(bench.work / "sampling.png", dpi=110)


def plot(seconds: list[float]) -> Figure:
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.loglog(SHARES[:-1], seconds[:-1], "o-", label="on the sample, as sparse entries")
    axes.axhline(seconds[-1], color="tab:orange", label="exact, on dense blocks")
    axes.plot(PAPER[0], seconds[-1] / PAPER[1], "k*", label=f"the paper's gain of {PAPER[1]}x")
    axes.set(xlabel="p", ylabel="solver seconds", title="MACH-HOOI on the kernel tensor, 200³")
    axes.set_xticks(SHARES, map(str, SHARES))
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.legend()
    return figure
