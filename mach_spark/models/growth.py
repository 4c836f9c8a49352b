"""Widen a model's modes, and the tables that run over them, by the labels of new data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mach_spark.engine.base import Engine
from mach_spark.errors import InputError
from mach_spark.models.align import MOST_UNKNOWN, positions_in
from mach_spark.tensor.geometry import FLOAT
from mach_spark.tensor.layout import TIME, Axis, Layout, stray_limit
from mach_spark.tensor.time_grid import TimeGrid


@dataclass(frozen=True)
class Growth:
    """The union of a model's labels and a window's, and where the indices of each lie in it."""

    layout: Layout  # still with the model's scaling
    old: list[np.ndarray]
    window: list[np.ndarray]

    @classmethod
    def of(cls, engine: Engine, known: Layout, window: Layout) -> Growth:
        pairs = list(zip(known.axes, window.axes, strict=True))
        longest = max(axis.size for pair in pairs for axis in pair)
        engine.budget.check_memory(
            8 * FLOAT * longest, f"a mode of {longest:,} indices", "check the indices"
        )
        axes = [_union(*pair, is_time=mode == known.time_mode) for mode, pair in enumerate(pairs)]
        old, new = (
            [positions_in(*pair) for pair in zip(axes, own.axes, strict=True)]
            for own in (known, window)
        )
        return cls(known.grown(axes, window), old, new)

    def added(self, mode: int) -> np.ndarray:
        """The indices of a mode that the model did not have."""
        return np.setdiff1d(np.arange(self.layout.shape[mode]), self.old[mode], assume_unique=True)

    def new_labels(self) -> dict[str, list[str]]:
        axes = [(m, axis) for m, axis in enumerate(self.layout.axes) if m != self.layout.time_mode]
        found = {axis.name: axis.text(self.added(mode)[:MOST_UNKNOWN]) for mode, axis in axes}
        return {name: labels for name, labels in found.items() if labels}

    def rows(self, array: np.ndarray, mode: int, fill: float | np.ndarray) -> np.ndarray:
        """An array with a row for each of the model's indices of a mode, widened."""
        wider = np.zeros((self.layout.shape[mode], *array.shape[1:]), array.dtype)
        if np.any(fill):  # Zeros take no memory until they are written.
            wider[...] = fill
        wider[self.old[mode]] = array
        return wider

    def table(self, array: np.ndarray, modes: Sequence[int], fill: float) -> np.ndarray:
        """An array that runs over some modes and has length 1 in the others, widened."""
        for mode in modes:
            array = np.moveaxis(self.rows(np.moveaxis(array, mode, 0), mode, fill), 0, mode)
        return array


def _union(known: Axis, new: Axis, *, is_time: bool) -> Axis:
    if new.labels is None:
        if known.labels is not None and new.size > known.size:
            raise InputError(
                f"the data has {new.size:,} indices of {known.name!r} and no labels for them, "
                f"while the model has {known.size:,} labels; give a table"
            )
        return replace(known, size=max(known.size, new.size))
    own, labels = known.at(), new.labels
    texts = {own.dtype == object, labels.dtype == object}
    if known.is_time != new.is_time or (is_time and len(texts) > 1):
        raise InputError(
            f"{known.name!r} has labels such as {known.text(slice(1))[0]!r} in the model, but of "
            f"another type in the data, such as {new.text(slice(1))[0]!r}"
        )
    if known.grid is not None:
        return _longer_grid(known, new, known.grid)
    fresh = labels[known.find(labels) < 0]
    if not len(fresh):
        return known
    ascending = (own[1:] > own[:-1]).all()  # The metrics of a wide table are in the user's order.
    if len(texts) > 1:
        own, fresh = (part.astype(str).astype(object) for part in (own, fresh))
    joined = np.concatenate([own, fresh])
    return known.with_labels(np.sort(joined) if ascending else joined)


def _longer_grid(known: Axis, new: Axis, grid: TimeGrid) -> Axis:
    if new.grid != grid:
        raise InputError(f"the data's {known.name!r} is not on the model's grid of time buckets")
    ends = np.array([0, -1])
    (first, last), (low, high) = (
        grid.numbers(a.at(ends).view(np.int64)).tolist() for a in (known, new)
    )
    if max(low - last, first - high) > stray_limit(last - first + high - low, grid.step):
        raise InputError(
            f"the data starts at {new.text(slice(1))[0]}, far from the model's times, which run "
            f"from {' to '.join(known.text(ends))}; check its dates, or decompose it afresh"
        )
    starts = grid.starts(np.arange(min(first, low), max(last, high) + 1))
    return known.with_labels(starts.view(TIME))
