"""CP, non-negative and wavelet models against TensorLy, pyttb, plain MACH and plain Tucker."""

import json
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.cases import CASES
from benchmarks.workloads import Bench

CP_RANKS = {"NYC taxi": 10, "Abilene": 8, "NYC flights": 8, "Intel, raw": 5}
KINDS = {
    "CP": {"kind": "cp"},
    "non-negative CP": {"kind": "cp", "non_negative": True},
    "non-negative Tucker": {"non_negative": True},
}
_PEER_SWEEPS = 200


def tensor(name: str, path: Path) -> np.ndarray:
    """Gaps are zeros. So are the Intel data's negative readings, and its metrics get one scale."""
    x = np.nan_to_num(CASES[name].load(path)).clip(min=0)
    return x / np.sqrt(np.square(x).mean((0, 2), keepdims=True)) if "Intel" in name else x


def ranks_of(name: str, kind: str) -> int | tuple[int, ...]:
    return CP_RANKS[name] if "CP" in kind else CASES[name].ranks


def accuracy(x: np.ndarray, model: np.ndarray) -> float:
    return float(1 - np.linalg.norm(x - model) / np.linalg.norm(x))


def with_tensorly(x: np.ndarray, kind: str, ranks: int | tuple[int, ...], start: int) -> np.ndarray:
    """The first start is from singular vectors, where every mode has enough of them."""
    from tensorly import decomposition

    init = "svd" if start == 0 and (np.asarray(ranks) <= x.shape).all() else "random"
    options = {"init": init, "random_state": start, "n_iter_max": _PEER_SWEEPS, "tol": 1e-6}
    if kind == "CP":
        return decomposition.parafac(x, ranks, linesearch=True, **options).to_tensor()
    if kind == "non-negative CP":
        return decomposition.non_negative_parafac_hals(x, ranks, **options).to_tensor()
    return decomposition.non_negative_tucker_hals(x, list(ranks), **options).to_tensor()


def remembered(bench: Bench, key: str, work: Callable[[], float]) -> float:
    """A peer's accuracy takes minutes and never changes, so it is kept for later runs."""
    file = bench.work / "peer-accuracies.json"
    known = json.loads(file.read_text()) if file.exists() else {}
    if key not in known:
        known[key] = work()
        file.write_text(json.dumps(known, indent=2))
    return known[key]


def peer_accuracy(bench: Bench, name: str, x: np.ndarray, kind: str, start: int) -> float:
    ranks = ranks_of(name, kind)
    return remembered(
        bench,
        f"{name}, {kind}, ranks {ranks}, start {start}",
        lambda: accuracy(x, with_tensorly(x, kind, ranks, start)),
    )
