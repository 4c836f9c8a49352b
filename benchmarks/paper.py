"""The synthetic experiment of the MACH paper: 200^3, ranks 4,4,4, HOOI, p = 0.1."""

import numpy as np
from tensorly.tenalg import multi_mode_dot

import mach_spark
from benchmarks.cases import kernel
from benchmarks.measure import print_table
from benchmarks.methods import SEEDS, accuracy
from benchmarks.workloads import Bench
from mach_spark.models.compare import compare

RANKS = (4, 4, 4)


def largest_entries(model: mach_spark.Model) -> np.ndarray:
    return np.sort(np.abs(model.core), axis=None)[:-3:-1]


def projected_accuracy(x: np.ndarray, model: mach_spark.Model) -> float:
    core = multi_mode_dot(x, model.factors, transpose=True)
    return accuracy(x, multi_mode_dot(core, model.factors))


def paper(_: Bench) -> None:
    x = kernel(200)
    exact = mach_spark.decompose(x, RANKS, p=1, method="hooi")
    sampled = [mach_spark.decompose(x, RANKS, p=0.1, method="hooi", seed=seed) for seed in SEEDS]
    as_written = 1 / sum(i + 1.0 for i in np.indices(x.shape, sparse=True))
    written = mach_spark.decompose(as_written, RANKS, p=1, method="hooi")
    rho = np.median([[mode.rho for mode in compare(model, exact)] for model in sampled], axis=0)
    projected = np.median([projected_accuracy(x, model) for model in sampled])
    core = np.median([largest_entries(model)[0] for model in sampled])
    rows = [
        ["Largest core entry, exact", "18.4856", f"{largest_entries(exact)[0]:.4f}"],
        ["Next core entry, exact", "2.61", f"{largest_entries(exact)[1]:.2f}"],
        ["Largest core entry, sampled", "18.4887", f"{core:.4f}"],
        ["rho in each mode", "0.9967, 0.9955, 0.9964", ", ".join(f"{r:.4f}" for r in rho)],
        ["Accuracy, full tensor projected on the MACH factors", "87%", f"{projected:.1%}"],
        ["Accuracy, core from the sample", "", f"{np.median([m.accuracy for m in sampled]):.1%}"],
        ["Largest core entry of 1/(i+j+k), exact", "", f"{largest_entries(written)[0]:.4f}"],
    ]
    print_table(["", "Paper", "mach-spark, median of five seeds"], rows)
