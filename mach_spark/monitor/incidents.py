"""Runs of consecutive alerts, found in each tile and joined across tiles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mach_spark.monitor.detector.tiles import MOST_CULPRITS, TileScores
from mach_spark.monitor.results import MOST_INCIDENTS

RUN = np.dtype(
    [
        ("group", np.int64),
        ("first", np.int64),
        ("last", np.int64),
        ("peak", np.float64),
        ("peak_step", np.int64),
        ("culprits", np.int32, MOST_CULPRITS),
    ]
)


@dataclass(frozen=True)
class Alerts:
    rows: int
    alerts: int
    runs: np.ndarray  # the worst, and those that may go on in the next tile
    others: int = 0  # runs that are only counted


def find_alerts(scored: TileScores, threshold: float, *, joinable: bool) -> Alerts:
    group, step = np.nonzero(threshold < scored.scores.T)
    steps = np.zeros(len(step), RUN)
    steps["group"], steps["peak"] = group, scored.scores[step, group]
    steps["first"] = steps["last"] = steps["peak_step"] = scored.start + step
    steps["culprits"] = scored.culprits[step, group]
    runs = _joined(steps)
    edges = (runs["first"] == scored.start) | (
        runs["last"] == scored.start + len(scored.scores) - 1
    )
    kept = edges & joinable
    kept[np.argsort(-runs["peak"], kind="stable")[:MOST_INCIDENTS]] = True
    rows = np.count_nonzero(~np.isnan(scored.scores))
    return Alerts(int(rows), len(step), runs[kept], int(np.count_nonzero(~kept)))


def combine(tiles: Sequence[Alerts]) -> Alerts:
    """The totals of all tiles, with the worst runs in order."""
    runs = np.concatenate([tile.runs for tile in tiles])
    runs = _joined(runs[np.lexsort((runs["first"], runs["group"]))])
    worst = runs[np.argsort(-runs["peak"], kind="stable")[:MOST_INCIDENTS]]
    others = sum(tile.others for tile in tiles) + len(runs) - len(worst)
    return Alerts(sum(t.rows for t in tiles), sum(t.alerts for t in tiles), worst, others)


def _joined(runs: np.ndarray) -> np.ndarray:
    """Runs in order of group and time, with those that touch made one."""
    if not len(runs):
        return runs
    apart = (runs["group"][1:] != runs["group"][:-1]) | (runs["first"][1:] > runs["last"][:-1] + 1)
    starts = np.flatnonzero(np.r_[True, apart])
    joined = runs[np.lexsort((-runs["peak"], np.r_[0, apart.cumsum()]))[starts]]
    joined["first"], joined["last"] = (
        runs["first"][starts],
        np.maximum.reduceat(runs["last"], starts),
    )
    return joined
