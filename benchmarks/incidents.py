"""How well scores and incidents agree with the labels of public data, beside simpler detectors."""

from collections.abc import Callable
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.neighbors import NearestNeighbors

from benchmarks.labelled import SETS, Labelled, Quality, Received, critical
from benchmarks.measure import print_table
from benchmarks.workloads import Bench

WINDOWS = 12  # after each of which an updated peer learns again
SMOOTHING = 1 / 4
HISTORY = 5000  # steps that a peer learns from

# A peer takes one host's z-scores of the past, and gives a function that scores others.
Peer = Callable[[np.ndarray], Callable[[np.ndarray], np.ndarray]]


def scored_by(data: Labelled, peer: Peer, windows: int) -> pd.DataFrame:
    """Return the test rows with a peer's smoothed scores, calibrated for each host as ours are."""
    edges = np.linspace(0, data.rows.step.max() + 1, windows + 1).astype(int)
    found = []
    for _, rows in data.rows.groupby("host"):
        values = rows[data.metrics].to_numpy(float)
        steps = rows.step.to_numpy()
        for start, stop in pairwise(edges):
            now = (steps >= start) & (steps < stop)
            if now.any():
                scores = _peer_scores(peer, values[steps < start][-HISTORY:], values[now])
                found.append(rows.loc[now, ["host", "step", "anomaly"]].assign(score=scores))
    return pd.concat(found)


def _peer_scores(peer: Peer, past: np.ndarray, now: np.ndarray) -> np.ndarray:
    mean, spread = past.mean(axis=0), np.where(np.ptp(past, axis=0) > 0, past.std(axis=0), 1.0)
    z = (np.vstack([past[-1000:], now]) - mean) / spread
    raw = pd.Series(peer((past - mean) / spread)(z))
    smoothed = raw.ewm(alpha=SMOOTHING, adjust=False).mean().to_numpy()
    median, high = np.quantile(smoothed[: -len(now)], [0.5, 0.95])
    return (smoothed[-len(now) :] - median) / max(high - median, 1e-9)


def z_scores(_: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    return lambda z: np.linalg.norm(z, axis=1)


def pca(share: float) -> Peer:
    """The size of the residual, after this share of the components."""

    def fit(past: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        vectors = np.linalg.eigh(past.T @ past)[1]
        rest = vectors[:, : max(1, round((1 - share) * len(vectors)))]
        return lambda z: np.linalg.norm(z @ rest, axis=1)

    return fit


def mahalanobis(ridge: float) -> Peer:
    def fit(past: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        inverse = np.linalg.inv(past.T @ past / len(past) + ridge * np.eye(past.shape[1]))
        return lambda z: np.sqrt(np.einsum("ti,ti->t", z @ inverse, z))

    return fit


def nearest_neighbour(past: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The distance to the fifth nearest of 2,000 earlier steps, so that none finds only itself."""
    search = NearestNeighbors(n_neighbors=5).fit(past[:: 1 + len(past) // 2000])
    return lambda z: search.kneighbors(z)[0][:, -1]


PEERS: dict[str, list[Peer]] = {
    "z-scores": [z_scores],
    "PCA": [pca(share) for share in (0.1, 0.3, 0.6)],
    "Mahalanobis": [mahalanobis(ridge) for ridge in (0.001, 0.1)],
    "Nearest neighbour": [nearest_neighbour],
}


def best_of(data: Labelled, settings: list[Peer], false: float) -> Quality:
    """Return a peer's best on the labels, updated or not, with this share of false alerts."""
    found = []
    for peer, windows in product(settings, (1, WINDOWS)):
        rows = scored_by(data, peer, windows)
        threshold = rows.score[rows.anomaly != 1].quantile(1 - false)
        found.append(Quality.of(rows.assign(alert=rows.score > threshold)))
    return max(found, key=lambda quality: quality.precision)


def blame(rows: pd.DataFrame, labels: Path) -> tuple[float, float]:
    """How often a labelled incident's peak blames a labelled metric first, and chance's share."""
    hits = []
    for host, start, end, numbers in pd.read_csv(labels).itertuples(index=False):
        guilty = {f"m{int(number):02}" for number in numbers.split(",")}
        during = rows[(rows.host == host) & rows.step.between(start, end)]
        hits.append((during.culprits[during.score.idxmax()][0] in guilty, len(guilty) / 19))
    return tuple(np.mean(hits, axis=0))


def incidents(bench: Bench) -> None:
    lines = []
    for name in SETS:
        plain = Labelled.read(bench.data, name)
        timed = [] if name == "SKAB" else [(f"{name}, with times", plain.with_clock())]
        for title, data in [(name, plain), *timed]:
            rows, found = data.judged()
            everything = Received.of(data, rows, found)
            paged = Received.of(data, rows, critical(found))
            pages = f"{paged.count}, {paged.labelled:.0%}, {paged.found:.0%}"
            listed = f"{everything.found:.0%}, {everything.unlabelled:.1f}"
            lines.append([title, f"{Quality.of(rows).precision:.3f}", listed, pages])
    header = ["AP", "All: found, unlabelled", "Critical: count, labelled, found"]
    print_table(["Data", *header], lines)


def peers_of_scores(bench: Bench) -> None:
    sets = [Labelled.read(bench.data, name) for name in SETS]
    scored = [data.judged()[0] for data in sets]
    ours = [Quality.of(rows) for rows in scored]
    lines = [["mach-spark", *ours]]
    for name, settings in PEERS.items():
        pairs = zip(sets, ours, strict=True)
        lines.append([name, *(best_of(data, settings, quality.false) for data, quality in pairs)])
    print_table(["AP, found, false", *SETS], lines)
    first, chance = blame(scored[0], bench.data / "asd" / "labels.csv")
    print(
        f"On ASD, {first:.0%} of the peaks blame a labelled metric first; chance is {chance:.0%}."
    )
