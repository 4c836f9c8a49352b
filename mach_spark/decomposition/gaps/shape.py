"""Measure the shape of a tensor's gaps: single cells, runs of time, whole days."""

import math
from dataclasses import dataclass

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.tensor.blocks import concatenate
from mach_spark.tensor.geometry import Shape, is_dense

_SAMPLE_ENTRIES = 1 << 17  # in which the runs along one mode are measured
_CHANCE = 0.05  # A run that scattered cells form more often than this is no sign of a shape.


@dataclass(frozen=True)
class GapShape:
    """The box that a typical gap fills. Labels that have no data at all are left out."""

    extents: Shape  # 1 in a mode along which gaps are scattered, its length where they span it
    spanning: tuple[float, ...]  # for each mode, the share of gaps that span it, unless most do


def gap_shape(tensor: Tensor, counts: list[np.ndarray], seed: int) -> GapShape:
    """Find, for each mode, the median length of the run of absent cells that a gap lies in.

    A sparse tensor is nearly all gap. There the runs of present cells are measured, since what is
    yet to be seen comes in the same pieces as what was seen. `counts` are the `slice_counts`.
    """
    labels = [np.flatnonzero(count) for count in counts]
    cells = math.prod(map(len, labels))
    of_gaps = is_dense(tensor.entries, cells)
    density = tensor.entries / cells
    share = 1 - density if of_gaps else density
    members = [count[used] for count, used in zip(counts, labels, strict=True)]
    if of_gaps:
        members = [cells / len(count) - count for count in members]

    rng = np.random.default_rng(seed)
    extents = [1] * tensor.order
    spanning = [0.0] * tensor.order
    for mode in range(tensor.order) if share else ():
        chosen = _subgrid(labels, members, mode, _SAMPLE_ENTRIES / tensor.entries, rng)
        runs = np.sort(_runs(tensor, chosen, mode, of_gaps))
        length = len(labels[mode])
        if not len(runs) or length == 1:
            continue
        median = int(runs[np.searchsorted(runs.cumsum(), runs.sum() / 2)])
        if median == length:
            extents[mode] = tensor.shape[mode]
        elif share ** (median - 1) < _CHANCE:
            extents[mode] = median
        if of_gaps and median < length:
            spanning[mode] = float(runs[runs == length].sum() / runs.sum())
    return GapShape(tuple(extents), tuple(spanning))


def _subgrid(
    labels: list[np.ndarray],
    members: list[np.ndarray],
    mode: int,
    share: float,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """Choose all labels of `mode`, and so many of the others that `share` of the grid is left.

    A label is drawn in proportion to its `members`, the cells whose runs are wanted, so that a few
    hosts' outages are not missed.
    """
    chosen = list(labels)
    others = sorted(set(range(len(labels))) - {mode}, key=lambda other: len(labels[other]))
    for place, other in enumerate(others):
        length = len(labels[other])
        count = min(length, math.ceil(length * share ** (1 / (len(others) - place))))
        share *= length / count
        drawn = np.argsort(-members[other] / rng.exponential(size=length), kind="stable")
        chosen[other] = np.sort(labels[other][drawn[:count]])
    return chosen


def _runs(tensor: Tensor, chosen: list[np.ndarray], mode: int, of_gaps: bool) -> np.ndarray:
    """Return the lengths of the runs of absent cells, or of present ones, along a mode."""
    for other, indices in enumerate(chosen):
        tensor = tensor.take(other, indices)
    blocks = tensor.blocks.collect()
    if not blocks:
        return np.zeros(0, int)
    index = concatenate(blocks).index
    others = np.delete(index, mode, axis=0)
    order = np.lexsort((index[mode], *others))
    places = index[mode, order]
    starts_fibre = np.diff(others[:, order], prepend=-1).any(axis=0)
    if not of_gaps:
        starts_run = starts_fibre | (np.diff(places, prepend=-1) != 1)
        return np.diff(np.flatnonzero(starts_run), append=len(places))
    length = tensor.shape[mode]
    before = np.where(starts_fibre, places, np.diff(places, prepend=-1) - 1)
    after = length - 1 - places[np.roll(starts_fibre, -1)]
    empty = np.full(math.prod(tensor.shape) // length - starts_fibre.sum(), length)
    runs = np.concatenate([before, after, empty])
    return runs[runs > 0]
