"""The scan that scores a tensor, a stretch of time in each task."""

import functools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from mach_spark import words
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Dataset, Engine
from mach_spark.engine.planner.sizes import tile_entries
from mach_spark.errors import InputError, OverBudget
from mach_spark.models.align import Aligned
from mach_spark.models.base import Model
from mach_spark.models.baseline import Baseline
from mach_spark.monitor.detector.learning import BYTES_PER_CELL, learn_baseline, spread_steps
from mach_spark.monitor.detector.residuals import REACH, series_shape
from mach_spark.monitor.detector.tiles import Totals
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.geometry import FLOAT
from mach_spark.tensor.merge import even_cuts

_TILE_CELLS = 1 << 21


def check_scoring_memory(engine: Engine, model: Model) -> None:
    series, time = math.prod(series_shape(model)), model.layout.time_mode
    rank = min(model.ranks[time], math.prod(model.ranks) // model.ranks[time])
    nbytes = series * (BYTES_PER_CELL * (2 * REACH + 1) + FLOAT * rank)
    if nbytes > engine.budget.task:
        raise OverBudget(
            f"scoring {series:,} series needs about {words.size(nbytes)} in each task, which has "
            f"{words.size(engine.budget.task)}; raise `--memory` or the executors' memory"
        )


def first_step(aligned: Aligned, time: int) -> int:
    """Index columns may start far from 0, and the steps before them are no part of the data."""
    if aligned.axes[time].labels is not None:
        return 0
    length = aligned.tensor.shape[time]
    firsts = aligned.tensor.blocks.map(lambda b: b.entries().index[time].min(initial=length))
    return int(min(firsts.collect()))


def time_tiles(
    tensor: Tensor, time: int, first: int, series: int
) -> tuple[np.ndarray, Dataset[tuple[int, list[Block]]]]:
    """Stretches of time with all their series, and REACH steps of their neighbours'."""
    length, budget = tensor.shape[time], tensor.engine.budget
    cells = min(_TILE_CELLS, budget.task // BYTES_PER_CELL)
    steps = max(1, min(1 << 16, cells // series - 2 * REACH))
    cuts = first + even_cuts(length - first, (length - first) / steps)
    fine = np.unique(np.r_[0, np.r_[cuts, cuts - REACH, cuts + REACH].clip(first, length)])

    def pieces(block: Block) -> Iterator[tuple[int, Block]]:
        for number, part in block.split(time, fine):
            start = fine[number]
            low, high = np.searchsorted(cuts, [start - REACH, start + REACH], side="right") - 1
            if start >= first:
                yield from ((n, part) for n in range(max(0, low), min(high + 1, len(cuts) - 1)))

    partitions = max(budget.slots, math.ceil(tensor.entries / tile_entries(tensor.engine)))
    return cuts, tensor.blocks.flat_map(pieces).group_by_key(min(partitions, len(cuts) - 1))


def summed_totals(totals: Dataset[Totals]) -> Totals:
    def task(own: Iterable[Totals]) -> Totals | None:
        rest = iter(own)
        first = next(rest, None)
        return first and functools.reduce(Totals.plus, rest, first)

    return functools.reduce(Totals.plus, filter(None, totals.per_task(task)))


def own_baseline(model: Model, aligned: Aligned, first: int, notes: list[str]) -> Baseline:
    notes.append("the model has no usual residuals, so they and the threshold come from this data")
    time, tensor = model.layout.time_mode, aligned.tensor
    steps = first + spread_steps(tensor.shape[time] - first, math.prod(series_shape(model)))
    cells = len(steps) * math.prod(series_shape(model))
    tensor.engine.budget.check_memory(
        cells * BYTES_PER_CELL, "learning the usual residuals", "use fewer series"
    )
    baseline = learn_baseline(
        model, tensor.take(time, steps).blocks.collect(), len(steps), aligned.positions
    )
    if baseline is None:
        raise InputError("the data has too few time steps with entries to learn a threshold from")
    return baseline
