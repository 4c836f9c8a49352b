"""What a pass over the data finds: rows of scores, and runs of alerts."""

# ruff: noqa: RUF009 (`array` makes a dataclass field, not a shared default)

from dataclasses import dataclass

import numpy as np

from mach_spark.models.baseline import MOST_CULPRITS, AlertRuns, Arrays, array
from mach_spark.monitor.detector.judging import CULPRIT_SHARE, LULL
from mach_spark.tensor.kernels.ranking import find_largest

FLEET = -1  # in place of a host


@dataclass(eq=False)
class ScoreRows(Arrays):
    """A list of scores, each of a host at a step, or of one series, which is then its culprit."""

    step: np.ndarray = array("n", 0, np.int64)
    host: np.ndarray = array("n", 0, np.int32)
    score: np.ndarray = array("n")
    culprits: np.ndarray = array("nb", -1, np.int64)


@dataclass(frozen=True)
class Excerpt:
    """The series most to blame for a run, around its peak."""

    series: int
    steps: np.ndarray
    actual: np.ndarray
    expected: np.ndarray


def no_runs() -> AlertRuns:
    return AlertRuns.blank(n=0, b=MOST_CULPRITS)


def worst_series(blame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (rows, series) of blame: the few that are not far behind the worst, and their blame."""
    culprits = np.full((len(blame), MOST_CULPRITS), -1, np.int64)
    sizes = np.zeros(culprits.shape, np.float32)
    find_largest(blame, CULPRIT_SHARE, culprits, sizes)
    return culprits, sizes


def worst_listed(
    count: int, rows: np.ndarray, series: np.ndarray, blame: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Like `worst_series`, for the blame of some series in each of `count` rows."""
    order = np.lexsort((series, -blame, rows))
    rows, series, blame = rows[order], series[order], blame[order]
    places = np.arange(len(rows)) - np.searchsorted(rows, rows)
    kept = places < MOST_CULPRITS
    culprits = np.full((count, MOST_CULPRITS), -1, np.int64)
    sizes = np.zeros(culprits.shape, np.float32)
    culprits[rows[kept], places[kept]], sizes[rows[kept], places[kept]] = series[kept], blame[kept]
    named = (sizes >= CULPRIT_SHARE * sizes[:, :1]) & (sizes > 0)
    return np.where(named, culprits, -1), sizes * named


def summed_blame(runs: AlertRuns, groups: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The culprits of each of `count` groups of runs, and their blame."""
    named = runs.culprits >= 0
    pairs = np.stack([np.broadcast_to(groups[:, None], named.shape)[named], runs.culprits[named]])
    distinct, inverse = np.unique(pairs, axis=1, return_inverse=True)
    totals = np.bincount(inverse.ravel(), runs.blame[named], distinct.shape[1])
    return worst_listed(count, distinct[0], distinct[1], totals)


def joined_runs(parts: list[AlertRuns]) -> AlertRuns:
    """One run for all of a host's that only a lull parts. Taking one as normal ends it."""
    runs = AlertRuns.joined([no_runs(), *parts], "n")
    if not len(runs.host):
        return runs
    runs = runs.take("n", np.lexsort((runs.last, runs.first, runs.host)))
    # Hosts are set far apart, so that one running maximum serves them all.
    origin = runs.first.min()
    offsets = runs.host * (runs.last.max() - origin + LULL + 2)
    reached = np.maximum.accumulate(runs.last + offsets)
    apart = ((runs.first + offsets)[1:] > reached[:-1] + LULL + 1) | (runs.accepted[:-1] > 0)
    starts, groups = np.flatnonzero(np.r_[True, apart]), np.r_[0, apart.cumsum()]
    joined = runs.take("n", np.lexsort((-runs.peak, groups))[starts])
    joined.first, joined.last = runs.first[starts], np.maximum.reduceat(runs.last, starts)
    joined.accepted = np.maximum.reduceat(runs.accepted, starts)
    joined.culprits, joined.blame = summed_blame(runs, groups, len(starts))
    return joined
