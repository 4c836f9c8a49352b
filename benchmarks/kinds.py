"""CP, non-negative and wavelet models against TensorLy, pyttb, plain MACH and plain Tucker."""

import json
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow.compute as pc
import pyarrow.parquet as pq

import mach_spark
from benchmarks import cp_peers
from benchmarks.cases import CASES
from benchmarks.measure import GB, compare, measure, print_table
from benchmarks.peers import files_of
from benchmarks.speed import OURS, show
from benchmarks.workloads import Bench

CP_RANKS = {"NYC taxi": 10, "Abilene": 8, "NYC flights": 8, "Intel, raw": 5}
KINDS = {
    "CP": {"kind": "cp"},
    "non-negative CP": {"kind": "cp", "non_negative": True},
    "non-negative Tucker": {"non_negative": True},
}
_PEER_SWEEPS = 200
_SEEDS = range(5)
_P = 0.1
_PATIENCE = 30  # seconds, after which a peer is cut off
_ASD = {
    "modes": "machine,metric,step",
    "metrics": [f"m{number:02}" for number in range(1, 20)],
    "standardize": "machine,metric",
}
_ABILENE = {"modes": "source,destination,timestamp", "value": "traffic"}
_WAVELET_CASES = {"Abilene": (_ABILENE, (0.3, 0.2, 0.1)), "ASD, standardized": (_ASD, (0.5, 0.4))}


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


def kinds(bench: Bench) -> None:
    """Our worst of five seeds against TensorLy's best of three starts, and plain MACH for CP."""
    rows, answers = [], []
    for name in CP_RANKS:
        x = tensor(name, bench.data / CASES[name].file)
        data = np.where(x > 0, x, np.nan) if "flights" in name else x  # as sparse as its file
        for kind, options in KINDS.items():
            ranks = ranks_of(name, kind)
            models = [mach_spark.decompose(data, ranks, seed=seed, **options) for seed in _SEEDS]
            ours = [accuracy(x, model.reconstruct()) for model in models]
            assert np.allclose(ours, [model.accuracy for model in models], rtol=0, atol=1e-6)
            theirs = [peer_accuracy(bench, name, x, kind, start) for start in range(3)]
            scans = max(model.fit.scans for model in models)
            rows.append([name, kind, ranks, _span(ours), scans, _span(theirs)])
            if kind == "CP":
                sampled = mach_spark.decompose(data, ranks, p=_P, **options)
                figures = _plain_mach(bench, name, x), sampled.accuracy, max(theirs)
                answers.append([name, ranks, *(f"{f:.3f}" for f in figures), sampled.fit.scans])
    print_table(["Data", "Kind", "Ranks", OURS, "Scans", "TensorLy"], rows)
    print_table(["Data", "Rank", "Plain MACH", OURS, "Exact CP-ALS", "Our scans"], answers)


def _span(values: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:.4f}" for value in (min(values), max(values))))


def _plain_mach(bench: Bench, name: str, x: np.ndarray) -> float:
    """Keep each entry with probability p, divide it by p, and run CP-ALS on that."""
    sample = np.where(np.random.default_rng(0).random(x.shape) < _P, x / _P, 0)
    return remembered(
        bench,
        f"{name}, plain MACH, rank {CP_RANKS[name]}",
        lambda: accuracy(x, with_tensorly(sample, "CP", CP_RANKS[name], 0)),
    )


def cp_speed(bench: Bench) -> None:
    """The peer is told our accuracy, and stops as soon as it is within 0.001 of that."""
    signed = bench.input("monitoring")
    for kind, flag in [("CP", ""), ("non-negative CP", "--non-negative")]:
        path = _absolute(signed) if flag else signed
        commands = {OURS: bench.ours(path, "10", f"--kind cp {flag}")}
        goal = measure(commands[OURS]).record["accuracy"] - 0.001  # This also warms the caches.
        for setting in cp_peers.TENSORLY[kind]:
            commands[setting] = [
                sys.executable,
                "-m",
                "benchmarks.cp_peers",
                setting,
                path,
                10,
                goal,
            ]
        runs = compare(commands, bench.repeats, limit=_PATIENCE)
        show(f"Monitoring 500 x 10 x 8640, {kind}", runs)
        print({name: run.record.get("accuracy") for name, run in runs.items() if run.failure}, "\n")


def _absolute(path: Path) -> Path:
    """A copy of a tensor's files with the absolute values, made on first use."""
    if not (copy := path.with_name(f"{path.name}-absolute")).exists():
        copy.mkdir()
        for file in files_of(path):
            rows, group = pq.read_table(file), pq.read_metadata(file).row_group(0).num_rows
            rows = rows.set_column(rows.num_columns - 1, "value", pc.abs(rows["value"]))
            pq.write_table(
                rows,
                copy / file.name,
                group,
                use_dictionary=rows.column_names[:-1],
            )
    return copy


def cp_sparse(bench: Bench) -> None:
    path, peer = bench.input("sparse"), [sys.executable, "-m", "benchmarks.cp_peers"]
    commands = {
        OURS: bench.ours(path, "16", "--kind cp --memory 3g"),
        "pyttb, cp_als": [*peer, "pyttb", path, 16, 1],
    }
    runs = compare(commands, bench.repeats, limit=1800, memory=16 * GB)
    show("Sparse 200,000 x 50,000 x 1,000, CP", runs)


def wavelets(bench: Bench) -> None:
    """Whole directories, against the smallest plain Tucker model that reaches the same error."""
    rows = []
    for name, (table, errors) in _WAVELET_CASES.items():
        path, output = bench.data / CASES[name].file, bench.work / "model"
        for error in errors:
            row = [name, 1 - error]
            for wavelet in (None, "haar", "db4"):
                options = {"max_error": error, "wavelet": wavelet, "detector": False}
                model = mach_spark.decompose(
                    path, output=output, overwrite=True, **options, **table
                )
                assert model.accuracy >= 1 - error - 1e-9
                nbytes = sum(file.stat().st_size for file in output.iterdir())
                row.append(f"{nbytes / 1000:,.0f} kB at {','.join(map(str, model.ranks))}")
            rows.append(row)
    print_table(["Data", "Accuracy", "Plain Tucker", "haar", "db4"], rows)
