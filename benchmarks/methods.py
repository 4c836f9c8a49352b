"""The accuracy of each method on each data set, over five seeds."""

from collections.abc import Sequence
from unittest import mock

import numpy as np
import tensorly
from tensorly.decomposition import tucker

import mach_spark
from benchmarks.cases import CASES, intel_by_epoch
from benchmarks.measure import print_table
from benchmarks.workloads import Bench
from mach_spark.models.compare import compare

SEEDS = range(5)
MASKED_RANKS = (5, 4, 6)


def accuracy(x: np.ndarray, approximation: np.ndarray) -> float:
    return 1 - np.linalg.norm(np.nan_to_num(x) - approximation) / np.linalg.norm(np.nan_to_num(x))


def from_random_start(x: np.ndarray, ranks: Sequence[int], seed: int, scans: int) -> float:
    """The refined method with no help from the sample, and at most as many exact passes."""
    random = np.random.default_rng(seed)

    def bases(_: object, widths: Sequence[int], __: object) -> list[np.ndarray]:
        sizes = zip(x.shape, widths, strict=True)
        return [np.linalg.qr(random.standard_normal(size))[0] for size in sizes]

    with mock.patch("mach_spark.decomposition.tucker.methods.debiased_bases", bases):
        return mach_spark.decompose(x, ranks, p=0.1, max_scans=scans).accuracy


def spread(values: Sequence[float], digits: int = 3) -> str:
    low, high = (f"{value:.{digits}f}" for value in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


def methods(bench: Bench) -> None:
    rows, estimates = [], []
    for name, case in CASES.items():
        x, ranks = case.array(bench.data), case.ranks
        exact = mach_spark.decompose(x, ranks, p=1, method="hooi")
        plain, single, refined = (
            [mach_spark.decompose(x, ranks, seed=seed, **options) for seed in SEEDS]
            for options in ({"method": "hooi"}, {"max_scans": 1}, {"p": 0.1})
        )
        true = [accuracy(x, model.reconstruct()) for model in single]
        scans = [model.fit.scans for model in refined]
        blind = [from_random_start(x, ranks, *pair) for pair in zip(SEEDS, scans, strict=True)]
        columns = [m.accuracy for m in plain], true, [m.accuracy for m in refined], blind
        label = f"{name}, {','.join(map(str, ranks))}"
        whole = [f"{model.accuracy:.4f}" for model in (exact, mach_spark.decompose(x, ranks))]
        rows.append([label, *whole, *map(spread, columns), spread(scans, 0)])

        pairs = list(zip(single, true, strict=True))
        miss = max(abs(model.accuracy - own) for model, own in pairs)
        covered = sum(m.fit.interval[0] <= own <= m.fit.interval[1] for m, own in pairs)
        rho = np.min([[mode.rho for mode in compare(model, exact)] for model in refined], axis=0)
        estimates.append([name, f"{miss:.3f}", covered, ", ".join(f"{r:.4f}" for r in rho)])
    names = ["Plain MACH-HOOI", "One scan", "Refined, `-p 0.1`", "Random start", "Scans"]
    print_table(["Tensor, ranks", "Exact HOOI", "Default", *names], rows)
    names = ["One scan: largest error of the estimate", "Intervals that cover, of 5"]
    print_table(["Tensor", *names, "Refined: least rho in each mode"], estimates)


def hide(x: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The tensor less a fifth of its present cells, and the mask of those."""
    hidden = ~np.isnan(x) & (np.random.default_rng(seed).random(x.shape) < 0.2)
    return np.where(hidden, np.nan, x), hidden


def masked_tensorly(shown: np.ndarray, ranks: Sequence[int]) -> np.ndarray:
    mask = (~np.isnan(shown)).astype(float)
    fitted = tucker(np.nan_to_num(shown), ranks, mask=mask, init="random", random_state=0, tol=1e-6)
    return tensorly.tucker_to_tensor(fitted)


def gaps(bench: Bench) -> None:
    x = intel_by_epoch(bench.data / CASES["Intel, raw"].file)
    errors: dict[str, list[float]] = {"--missing ignore": [], "TensorLy, masked": [], "zero": []}
    for seed in SEEDS:
        shown, hidden = hide(x, seed)
        ours, zero = (
            mach_spark.decompose(shown, MASKED_RANKS, seed=seed, missing=missing).reconstruct()
            for missing in ("ignore", "zero")
        )
        for own, filled in zip(
            errors.values(), (ours, masked_tensorly(shown, MASKED_RANKS), zero), strict=True
        ):
            own.append(1 - accuracy(x[hidden], filled[hidden]))
    print_table(["Fit", "Error on hidden cells"], [[n, spread(e)] for n, e in errors.items()])
