"""How often `--kind cp` without `--ranks` finds the rank that was planted in a synthetic tensor."""

import time
from dataclasses import dataclass

import numpy as np

import mach_spark
from benchmarks.measure import print_table
from benchmarks.workloads import Bench
from mach_spark.tensor.khatri_rao import full

RANKS = range(2, 13)
_NOISE = 0.1  # as a share of the planted tensor's norm
_FIRST_SEED = 1000


@dataclass(frozen=True)
class Family:
    """A way to draw tensors. Each mode's length is drawn from its range."""

    lengths: tuple[tuple[int, int], ...] = ((20, 60), (30, 80), (40, 200))
    congruences: tuple[float, ...] = ()  # the cosine between any two columns, in the first modes
    positive: bool = False
    weakest: float = 1.0  # the last weight, where the first is 1
    filled: float = 1.0  # the share of a column that is not zero
    proportional: bool = False  # whether a cell's noise is in proportion to its value
    non_negative: bool = False  # of the fit


_FOUR_MODES = ((12, 20), (12, 25), (15, 30), (20, 40))
_SPARSE = {"lengths": ((300, 600), (80, 150), (40, 80)), "filled": 0.12, "proportional": True}
FAMILIES = {
    "Independent factors": Family(),
    "Congruence 0.9 in one mode": Family(congruences=(0.9,)),
    "Congruence 0.5 in all modes": Family(congruences=(0.5,) * 3),
    "Congruence 0.7 in all modes": Family(congruences=(0.7,) * 3),
    "Congruence 0.9 in all modes": Family(congruences=(0.9,) * 3),
    "Weights from 1 to 0.1": Family(weakest=0.1),
    "Weights from 1 to 0.3, congruence 0.7": Family(congruences=(0.7,) * 3, weakest=0.3),
    "Positive factors": Family(positive=True),
    "Positive factors, noise in proportion": Family(positive=True, proportional=True),
    "Positive factors, `--non-negative`": Family(positive=True, non_negative=True),
    "A mode of 3 to 5": Family(((3, 5), (30, 80), (40, 200))),
    "Four modes": Family(_FOUR_MODES),
    "Four modes, congruence 0.9": Family(_FOUR_MODES, (0.9,) * 4),
    "Sparse": Family(**_SPARSE),
    "Sparse, `--non-negative`": Family(**_SPARSE, positive=True, non_negative=True),
    "Matrices": Family(((30, 100), (100, 400))),
}


def planted(family: Family, rank: int, seed: int) -> np.ndarray:
    """Draw a tensor with its noise. Cells that are zero in a sparse one are NaN, and so absent."""
    rng = np.random.default_rng([seed, rank])
    shape = [rng.integers(low, high, endpoint=True) for low, high in family.lengths]
    factors = [_factor(family, mode, length, rank, rng) for mode, length in enumerate(shape)]
    factors[0] *= np.geomspace(1, family.weakest, rank)
    clean = full(factors)
    noise = rng.standard_normal(shape)
    if family.proportional:
        noise *= clean
    x = clean + noise * (_NOISE * np.linalg.norm(clean) / np.linalg.norm(noise))
    if family.non_negative:
        x = x.clip(min=0)
    return np.where(clean == 0, np.nan, x)


def _factor(
    family: Family, mode: int, length: int, rank: int, rng: np.random.Generator
) -> np.ndarray:
    draw = rng.random if family.positive else rng.standard_normal
    factor = draw((length, rank))
    if mode < len(family.congruences):
        cosines = np.full((rank, rank), family.congruences[mode])
        np.fill_diagonal(cosines, 1)
        return np.linalg.qr(factor)[0] @ np.linalg.cholesky(cosines).T
    places = rng.random((length, rank)).argsort(axis=0)
    factor[places >= family.filled * length] = 0
    return factor / np.linalg.norm(factor, axis=0)


def cp_ranks(bench: Bench) -> None:
    """Each repeat draws one tensor of each rank from each family."""
    seeds = range(_FIRST_SEED, _FIRST_SEED + bench.repeats)
    header = ["Synthetic tensors", "Found", "Too low", "Too high", "Least consistency", "Seconds"]
    print_table(header, (_row(name, family, seeds) for name, family in FAMILIES.items()))


def _row(name: str, family: Family, seeds: range) -> list[object]:
    """The least consistency is that of a model of the planted rank, and the time is a median."""
    excesses = []
    consistencies = []
    seconds = []
    for seed in seeds:
        for rank in RANKS:
            x = planted(family, rank, seed)
            start = time.perf_counter()
            model = mach_spark.decompose(
                x, kind="cp", non_negative=family.non_negative, detector=False
            )
            seconds.append(time.perf_counter() - start)
            excesses.append(model.ranks[0] - rank)
            if model.ranks[0] == rank and model.fit.core_consistency is not None:
                consistencies.append(model.fit.core_consistency)
    signs = np.sign(excesses).tolist()
    found = f"{signs.count(0)} of {len(signs)}"
    least = f"{min(consistencies):.0f}" if consistencies else ""
    return [name, found, signs.count(-1), signs.count(1), least, f"{np.median(seconds):.1f}"]
