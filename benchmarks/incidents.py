"""How well scores find the labelled incidents of four public data sets, beside simpler detectors.

Every detector learns from the steps below 0. The rest is cut into 12 windows, and each is scored
and then learnt from. No label is seen, nothing looks ahead, and steps are judged one by one, with
no point adjustment.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from sklearn.metrics import average_precision_score
from sklearn.neighbors import NearestNeighbors

import mach_spark
from benchmarks.measure import print_table
from benchmarks.workloads import Bench
from mach_spark.monitor.detector import panel

SETS = {"ASD": "asd", "JumpStarter": "jumpstarter", "SKAB": "skab", "CloudWatch": "cloudwatch"}
WINDOWS = 12
SMOOTHING = 1 / 4
HISTORY = 5000  # steps that a peer learns from, which is our horizon too

# A peer takes one host's z-scores of the past, and gives a function that scores others.
Peer = Callable[[np.ndarray], Callable[[np.ndarray], np.ndarray]]


@dataclass(frozen=True)
class Labelled:
    """A wide table with the columns host, step, anomaly and the metrics, by host and step."""

    rows: pd.DataFrame
    metrics: list[str]

    @classmethod
    def read(cls, directory: Path) -> "Labelled":
        rows = pd.read_parquet(directory / f"{directory.name}.parquet")
        rows = rows.rename(columns={"machine": "host"}).astype({"host": str})
        metrics = [name for name in rows if name[0] == "m"]
        return cls(rows.sort_values(["host", "step"], ignore_index=True), metrics)

    def between(self, start: float, stop: float) -> pd.DataFrame:
        return self.rows.loc[
            self.rows.step.between(start, stop - 1), ["host", "step", *self.metrics]
        ]

    def edges(self, windows: int) -> np.ndarray:
        return np.linspace(0, self.rows.step.max() + 1, windows + 1).astype(int)

    def model(self) -> mach_spark.Model:
        return mach_spark.decompose(
            self.between(-np.inf, 0),
            ranks=(6, 6, 8) if len(self.metrics) > 1 else (6, 1, 6),
            modes="host,metric,step",
            metrics=self.metrics,
            standardize="host,metric",
        )

    def scored(self, windows: int = WINDOWS) -> pd.DataFrame:
        """The test rows with the columns that `score` gives them."""
        model, edges, tables = self.model(), self.edges(windows), []
        for start, stop in pairwise(edges):
            window = self.between(start, stop)
            tables.append(mach_spark.score(model, window).table.to_pandas())
            if stop < edges[-1]:
                model = mach_spark.update(model, window).model
        return self.rows[["host", "step", "anomaly"]].merge(pd.concat(tables))

    def scored_by(self, peer: Peer, *, updated: bool) -> pd.DataFrame:
        """The test rows with a peer's smoothed scores, calibrated for each host as ours are."""
        edges, found = self.edges(WINDOWS if updated else 1), []
        for _, own in self.rows.groupby("host"):
            values, steps = own[self.metrics].to_numpy(float), own.step.to_numpy()
            for start, stop in pairwise(edges):
                past, now = values[steps < start][-HISTORY:], (steps >= start) & (steps < stop)
                if now.any():
                    scores = _peer_scores(peer, past, values[now])
                    found.append(own.loc[now, ["host", "step", "anomaly"]].assign(score=scores))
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


@dataclass(frozen=True)
class Quality:
    precision: float  # the mean over hosts of average precision
    found: float  # the share of labelled incidents with an alert
    false: float  # the share of normal steps in alert

    @classmethod
    def of(cls, rows: pd.DataFrame) -> "Quality":
        rows = rows.sort_values(["host", "step"])
        labelled = rows.anomaly == 1
        hosts = (own for _, own in rows.groupby("host") if own.anomaly.any())
        precision = np.mean([average_precision_score(own.anomaly == 1, own.score) for own in hosts])
        numbers = ((labelled != labelled.shift()) | (rows.host != rows.host.shift())).cumsum()
        found = rows.alert[labelled].groupby(numbers[labelled]).any().mean()
        return cls(float(precision), float(found), float(rows.alert[~labelled].mean()))

    def __str__(self) -> str:
        return f"{self.precision:.2f}, {self.found:.0%}, {self.false:.1%}"


def best_of(data: Labelled, settings: list[Peer], false: float, *, updated: bool) -> Quality:
    """A peer at the setting that does best on the labels, with this share of false alerts."""
    found = []
    for peer in settings:
        rows = data.scored_by(peer, updated=updated)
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
    sets = [Labelled.read(bench.data / name) for name in SETS.values()]
    scored = [data.scored() for data in sets]
    ours = [Quality.of(rows) for rows in scored]
    with mock.patch.object(panel, "MOST_PATTERNS", 0):
        without = [Quality.of(data.scored(windows=1)) for data in sets]
    lines = [["mach-spark", *ours], ["mach-spark without the fleet's patterns", *without]]
    for name, settings in PEERS.items():
        for updated in (True, False):
            pairs = zip(sets, ours, strict=True)
            figures = [best_of(data, settings, own.false, updated=updated) for data, own in pairs]
            lines.append([f"{name}{'' if updated else ', never updated'}", *figures])
    print_table(["AP, found, false", *SETS], lines)
    first, chance = blame(scored[0], bench.data / "asd" / "labels.csv")
    print(
        f"On ASD, {first:.0%} of the peaks blame a labelled metric first; chance is {chance:.0%}."
    )
