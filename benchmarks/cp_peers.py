"""One run of a peer's CP, from Parquet files: cp_peers SETTING INPUT RANK ACCURACY.

TensorLy stops as soon as it has reached the accuracy, which no user would know in advance.
"""

import json
import sys
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.peers import each_row_group, load, shape_of

_MOST_SWEEPS = 1000


def _show(accuracy: float) -> None:
    """After every sweep too, so that a run that is cut off shows how far it came."""
    print(json.dumps({"accuracy": float(accuracy)}), flush=True)


def with_parafac(path: Path, rank: int, goal: float, **options: object) -> float:
    from tensorly.decomposition import parafac

    def reached(_: object, error: float) -> bool:
        _show(1 - error)
        return bool(1 - error >= goal)

    options |= {"random_state": 0, "tol": 1e-9, "return_errors": True, "callback": reached}
    return 1 - parafac(load(path), rank, _MOST_SWEEPS, **options)[1][-1]


def with_hals(path: Path, rank: int, goal: float, init: str) -> float:
    """It takes no callback, so it runs five sweeps at a time."""
    from tensorly.decomposition import non_negative_parafac_hals

    x, model = load(path), init
    for _ in range(_MOST_SWEEPS // 5):
        options = {"init": model, "random_state": 0, "tol": 1e-9, "return_errors": True}
        model, errors = non_negative_parafac_hals(x, rank, 5, **options)
        _show(1 - errors[-1])
        if 1 - errors[-1] >= goal:
            break
    return 1 - errors[-1]


def with_pyttb(path: Path, rank: int, goal: float) -> float:
    """It takes no goal, and stops by its own default tolerance."""
    import pyttb

    np.random.seed(0)
    *index, values = map(np.concatenate, zip(*each_row_group(path, list), strict=True))
    x = pyttb.sptensor(np.column_stack(index), values[:, None], shape_of(path), copy=False)
    return pyttb.cp_als(x, rank, printitn=1)[2]["fit"]


TENSORLY = {
    "CP": {
        "TensorLy, random start": partial(with_parafac, init="random"),
        "TensorLy, line search": partial(with_parafac, init="random", linesearch=True),
        "TensorLy, randomized SVD": partial(with_parafac, svd="randomized_svd"),
    },
    "non-negative CP": {"TensorLy, HALS": partial(with_hals, init="random")},
}

if __name__ == "__main__":
    setting, path, rank, goal = sys.argv[1:]
    run = (TENSORLY["CP"] | TENSORLY["non-negative CP"] | {"pyttb": with_pyttb})[setting]
    _show(run(Path(path), int(rank), float(goal)))
