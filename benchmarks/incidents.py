"""How well scores find the labelled incidents of the Application Server Dataset.

Every detector learns from the steps below 0 and sees no label. Steps are judged one by one, with no
point adjustment.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.decomposition import PCA
from sklearn.metrics import average_precision_score

import mach_spark
from benchmarks.measure import print_table
from benchmarks.workloads import Bench

METRICS = [f"m{number:02}" for number in range(1, 20)]
REACH = 4
RANKS = (6, 6, 8)
COMPONENTS = range(1, len(METRICS))

Detector = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Servers:
    train: pd.DataFrame
    test: pd.DataFrame  # in order of machine and step
    incidents: pd.DataFrame

    @classmethod
    def read(cls, directory: Path) -> "Servers":
        table = pd.read_parquet(directory / "asd.parquet").sort_values(["machine", "step"])
        train, test = (part.reset_index(drop=True) for _, part in table.groupby(table.step >= 0))
        return cls(train, test, pd.read_csv(directory / "labels.csv"))

    def scored(self) -> pd.DataFrame:
        """The test rows with the columns that `score` gives them."""
        columns = ["machine", "step", *METRICS]
        model = mach_spark.decompose(
            self.train[columns],
            ranks=RANKS,
            modes="machine,metric,step",
            metrics=METRICS,
            standardize="machine,metric",
        )
        return self.test.merge(mach_spark.score(model, self.test[columns]).table.to_pandas())

    def baseline(self, detector: Detector) -> pd.DataFrame:
        """The test rows with a detector's scores, from each machine's own z-scores."""
        scores = []
        for machine, rows in self.test.groupby("machine"):
            past, now = self.train[self.train.machine == machine][METRICS], rows[METRICS]
            mean, spread = past.mean(), past.std().where(past.nunique() > 1, 1.0)
            scores.append(detector(*(((x - mean) / spread).to_numpy(float) for x in (past, now))))
        return self.test.assign(score=np.concatenate(scores))


def z_scores(_: np.ndarray, now: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(now**2, axis=1))


def pca(components: int, *, scaled: bool) -> Detector:
    """The residual's size. `scaled` takes it relative to each metric's usual one, as we do."""

    def detect(past: np.ndarray, now: np.ndarray) -> np.ndarray:
        fitted = PCA(components, svd_solver="full").fit(past)
        usual, residual = (x - fitted.inverse_transform(fitted.transform(x)) for x in (past, now))
        return z_scores(usual, residual / (usual.std(axis=0).clip(1e-6) if scaled else 1.0))

    return detect


def averaged(rows: pd.DataFrame) -> pd.DataFrame:
    """With the mean over as many steps as our scores take."""
    windows = rows.groupby("machine").score.rolling(2 * REACH + 1, center=True, min_periods=1)
    return rows.assign(score=windows.mean().droplevel(0))


def mean_average_precision(rows: pd.DataFrame) -> float:
    machines = (own for _, own in rows.groupby("machine"))
    return float(np.mean([average_precision_score(m.anomaly == 1, m.score) for m in machines]))


def blame(rows: pd.DataFrame, incidents: pd.DataFrame) -> pd.DataFrame:
    """For each labelled incident, what its step with the highest score says."""
    found = []
    for machine, start, end, numbers in incidents.itertuples(index=False):
        guilty = {METRICS[int(number) - 1] for number in numbers.split(",")}
        during = rows[(rows.machine == machine) & rows.step.between(start, end)]
        peak = during.loc[during.score.idxmax()]
        hits = [metric in guilty for metric in peak.culprits]
        found.append((peak.alert, hits[0], np.mean(hits), len(guilty) / len(METRICS)))
    return pd.DataFrame(found, columns=["alert", "first", "all", "chance"])


def incidents(bench: Bench) -> None:
    servers = Servers.read(bench.data / "asd")
    ours = servers.scored()

    def best(name: str, *settings: Detector) -> list[str]:
        runs = [servers.baseline(detector) for detector in settings]
        cells = []
        for variants in (runs, map(averaged, runs)):
            found = [mean_average_precision(rows) for rows in variants]
            chosen = f" (k = {COMPONENTS[np.argmax(found)]})" * (len(found) > 1)
            cells.append(f"{max(found):.3f}{chosen}")
        return [name, *cells]

    print_table(
        ["Mean average precision", "Each step alone", f"Averaged over {2 * REACH + 1} steps"],
        [
            ["mach-spark", "", f"{mean_average_precision(ours):.3f}"],
            best("PCA per machine", *(pca(k, scaled=False) for k in COMPONENTS)),
            best("PCA per machine, scaled residuals", *(pca(k, scaled=True) for k in COMPONENTS)),
            best("z-scores", z_scores),
            ["chance", f"{(ours.anomaly == 1).mean():.3f}", ""],
        ],
    )
    peaks, labelled = blame(ours, servers.incidents), ours.anomaly == 1
    shares = {
        f"of the {len(peaks)} labelled incidents have an alert": peaks["alert"].mean(),
        "of the alerts are on labelled steps": labelled[ours.alert].mean(),
        "of the other steps have an alert": ours.alert[~labelled].mean(),
        "of the incidents' peaks blame a labelled metric first": peaks["first"].mean(),
        "of all the metrics blamed there are labelled": peaks["all"].mean(),
        "of metrics picked at random would be": peaks["chance"].mean(),
    }
    print_table(
        ["Share", "With the learnt threshold"], ((f"{v:.1%}", k) for k, v in shares.items())
    )
