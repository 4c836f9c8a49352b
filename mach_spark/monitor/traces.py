"""What the worst incidents looked like: actual against expected values."""

from collections.abc import Callable

import numpy as np

from mach_spark.engine.base import Dataset
from mach_spark.monitor.detector.tiles import Scorer
from mach_spark.monitor.results import Trace
from mach_spark.monitor.score_labels import ScoreLabels
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.layout import Layout

_TRACED = 10
_TRACE_REACH = 100


def traces(
    tiles: Dataset[tuple[int, list[Block]]],
    shared: Callable[[], Scorer],
    runs: np.ndarray,
    labeller: ScoreLabels,
    layout: Layout,
) -> list[Trace]:
    """For the worst runs, the series most to blame around the peak."""
    if labeller.time is None or not len(runs):
        return []
    wanted = []
    for run in runs[:_TRACED]:
        reach = min(_TRACE_REACH, 24 + run["last"] - run["first"])
        wanted.append(
            (labeller.worst_series(run), run["peak_step"] - reach, run["peak_step"] + reach)
        )

    def cut(tile: tuple[int, list[Block]]) -> list[tuple[int, np.ndarray]]:
        scorer = shared()
        steps = np.arange(*scorer.cuts[tile[0] : tile[0] + 2])
        masks = [(steps >= first) & (steps <= last) for _, first, last in wanted]
        if not np.any(masks):
            return []
        given, inner = scorer.actual(*tile)
        actual = scorer.patterns.observed(given[inner])
        both = np.moveaxis(np.stack([actual, scorer.expected(actual)]), (0, 1), (-2, -1))
        return [
            (number, np.vstack([steps, both[series]])[:, mask])
            for number, ((series, _, _), mask) in enumerate(zip(wanted, masks, strict=True))
        ]

    pieces, found = tiles.flat_map(cut).collect(), []
    for number, (series, _, _) in enumerate(wanted):
        joined = np.hstack([piece for own, piece in pieces if own == number])
        steps, values = np.split(joined[:, np.argsort(joined[0])], [1])
        if (scaling := layout.scaling) is not None:
            time = layout.time_mode
            own = scaling.at([np.array([i]) for i in (*series[:time], 0, *series[time:])])
            values = values * own.scale.item() + own.mean.item()
        name = "/".join(
            axis.text(np.array([i]))[0] for axis, i in zip(labeller.series, series, strict=True)
        )
        actual = [None if np.isnan(value) else value for value in values[0].tolist()]
        found.append(
            Trace(name, labeller.time.text(steps[0].astype(int)), actual, values[1].tolist())
        )
    return found
