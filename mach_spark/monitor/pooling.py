"""Scores for other modes than host and time: the root mean square of those that a row covers."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mach_spark.engine.base import Dataset, Engine
from mach_spark.monitor.detector.arrays import array
from mach_spark.monitor.detector.findings import ScoreRows
from mach_spark.monitor.detector.window import Roles


@dataclass(eq=False)
class _Pools(ScoreRows):
    """Each pool's worst row, and the sums over all its rows."""

    squares: np.ndarray = array("rows", 0, np.float64)
    count: np.ndarray = array("rows", 0, np.float64)


def detail(roles: Roles, per: tuple[int, ...]) -> str:
    """Whether the rows to pool are those of each "host" or of each "series"."""
    return "series" if set(per) & set(roles.inner) else "host"


def pooled(
    engine: Engine, rows: Dataset[ScoreRows], roles: Roles, per: tuple[int, ...], threshold: float
) -> Dataset[ScoreRows]:
    finest = {roles.time, roles.host, *(roles.inner if detail(roles, per) == "series" else ())}
    if finest - {None} == set(per):
        return rows

    def begin(own: ScoreRows) -> _Pools:
        squares, count = np.square(own.score, dtype=float), np.ones(len(own.score))
        return _merged(
            [_Pools(own.step, own.host, own.score, own.culprits, squares, count)], roles, per
        )

    def finish(pools: _Pools) -> ScoreRows:
        scores = np.sqrt(pools.squares / pools.count).astype(np.float32)
        # An alert must not drown among the other scores.
        scores = np.where(pools.score.astype(float) > threshold, pools.score, scores)
        return ScoreRows(pools.step, pools.host, scores, pools.culprits)

    if roles.host in per and roles.time in per:  # Each pool then lies within one task.
        return rows.map(begin).map(finish)
    parts = rows.map(begin).per_task(lambda own: _all_merged(own, roles, per))
    total = _all_merged([part for part in parts if part is not None], roles, per)
    assert total is not None
    return engine.distribute([finish(total)])


def _all_merged(parts: Iterable[_Pools], roles: Roles, per: tuple[int, ...]) -> _Pools | None:
    total = None
    for part in parts:
        total = part if total is None else _merged([total, part], roles, per)
    return total


def _merged(parts: list[_Pools], roles: Roles, per: tuple[int, ...]) -> _Pools:
    pools = _Pools.joined(parts)
    if not len(pools.score):
        return pools
    index = roles.indices(pools.host, pools.culprits[:, 0].clip(0)) | {roles.time: pools.step}
    keys = np.stack([index[mode] for mode in per])
    order = np.lexsort((pools.host, pools.step, -pools.score, *keys[::-1]))
    starts = np.flatnonzero(np.r_[True, np.diff(keys[:, order]).any(axis=0)])
    worst = pools.take(order[starts])
    worst.squares, worst.count = (
        np.add.reduceat(own[order], starts) for own in (pools.squares, pools.count)
    )
    return worst
