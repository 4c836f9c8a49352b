"""Which entries a model may hold already, so that none is folded in twice.

An entry is new if its step has had no data, if its series has had none from that step on, or if
one of its labels (its host, say) has had none from that step on. All others are late.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.models.base import Model
from mach_spark.models.growth import Growth
from mach_spark.models.history import History
from mach_spark.models.tails import Cells
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.geometry import Shape

_ROUNDING = 1e-12
_AWAITED_SHARE = 0.1


def history_of(model: Model) -> History:
    """A model that was never updated counts as having all labels up to its last step."""
    if model.history is not None:
        return model.history
    time = model.layout.time_mode
    seen = (model.label_energies(time) > _ROUNDING**2) | (model.fit.missing == "ignore")
    last = model.shape[time] - 1
    latest = tuple(np.full(0 if m == time else n, last) for m, n in enumerate(model.shape))
    return History(np.where(seen, 1.0, np.nan), latest, last)


def widened(history: History, growth: Growth) -> History:
    time = growth.layout.time_mode
    steps = np.r_[growth.old[time], -1]
    latest = (
        own if mode == time else growth.rows(steps[own], mode, -1)
        for mode, own in enumerate(history.latest)
    )
    weights, horizon = growth.rows(history.weights, time, np.nan), int(steps[history.horizon])
    return replace(history, weights=weights, latest=tuple(latest), horizon=horizon)


def series_count(shape: Shape, time: int) -> int:
    return math.prod(shape) // shape[time]


@dataclass(frozen=True)
class SeriesCells:
    """At most one cell for each series, to be looked up by the entries of blocks."""

    cells: Cells  # in the order of their keys
    keys: np.ndarray
    terms: list[np.ndarray]  # of a series' key, for each mode; they broadcast against the tensor
    steps: np.ndarray
    time: int

    @classmethod
    def of(cls, cells: Cells, shape: Shape, time: int) -> SeriesCells:
        """A series' key is its place in C order, which must fit an int64 if there are cells."""
        lengths = [1 if mode == time else length for mode, length in enumerate(shape)]
        strides = np.cumprod([1, *lengths[:0:-1]])[::-1]
        strides[time] = 0
        terms = np.ix_(*(np.arange(n) * stride for n, stride in zip(lengths, strides, strict=True)))
        keys = strides @ cells.index
        order, steps = np.argsort(keys), np.arange(shape[time]).reshape(_along(time, len(shape)))
        return cls(cells.at(order), keys[order], list(terms), steps, time)

    def keys_of(self, block: Block) -> np.ndarray:
        return np.asarray(sum(block.look_up(term) for term in self.terms))

    def find(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """For each value, the place of its series' cell and that cell's step, or -1 for both."""
        if not len(self.keys):
            return np.array(-1), np.array(-1)
        keys = self.keys_of(block)
        places = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        found = self.keys[places] == keys
        return np.where(found, places, -1), np.where(found, self.cells.index[self.time][places], -1)

    def holds(self, block: Block) -> np.ndarray:
        """Which of a block's values lie in these cells."""
        return np.broadcast_to(self.find(block)[1] == block.look_up(self.steps), block.values.shape)


def _along(mode: int, order: int) -> list[int]:
    return [-1 if other == mode else 1 for other in range(order)]


@dataclass(frozen=True)
class Watermark:
    """Tells new entries from late ones, in the coordinates of a history."""

    closed: list[np.ndarray]  # in each mode, the step that an entry must be past
    horizon: int
    tails: SeriesCells

    @classmethod
    def of(cls, history: History, tails: SeriesCells) -> Watermark:
        unseen = np.where(np.isnan(history.weights), -1, tails.steps.ravel())
        closed = [unseen if m == tails.time else own for m, own in enumerate(history.latest)]
        return cls(list(np.ix_(*closed)), history.horizon, tails)

    def admits(self, block: Block) -> np.ndarray:
        """The cells of the tails are not admitted, since only their rows can tell what is new."""
        steps, last = block.look_up(self.tails.steps), self.tails.find(block)[1]
        new = np.zeros(block.values.shape, bool) | (steps > np.maximum(last, self.horizon))
        for closed in self.closed:
            new |= steps > block.look_up(closed)
        return new & (steps != last)


def last_steps(window: Tensor, positions: Sequence[np.ndarray], time: int) -> list[np.ndarray]:
    """For each index of a window, in each mode, the model's last step with an entry, or -1."""
    shapes = [index.shape for index in np.ix_(*positions)]
    with window.engine.broadcast(np.ix_(*positions)[time].astype(float)) as steps:

        def add(found: list[np.ndarray], block: Block) -> None:
            own = np.broadcast_to(block.look_up(steps()), block.values.shape)
            for last in found:
                block.reduce_into(last, np.maximum, own)

        found = window.blocks.fold(
            lambda: [np.full(shape, -1.0) for shape in shapes],
            add,
            lambda a, b: list(map(np.maximum, a, b)),
        )
    return [own.ravel().astype(np.int64) for own in found]


def is_partial(model: Model, before: History, growth: Growth, last: Sequence[np.ndarray]) -> bool:
    """Whether a window with these `last_steps` seems to hold only a part of its steps' rows.

    It does if it mostly adds to steps that have data, or if it lacks labels that reported in the
    model's last step and hold a fair share of its energy.
    """
    time = model.layout.time_mode
    seen = ~np.isnan(before.weights)
    if seen[last[time][last[time] >= 0]].mean() > 0.5:
        return True
    if model.fit.missing == "ignore":  # Absent labels then have no part in the fit.
        return False
    for mode in range(len(model.shape)):
        if mode != time:
            awaited = before.latest[mode] >= np.flatnonzero(seen).max(initial=0)
            awaited[growth.window[mode][last[mode] >= 0]] = False
            shares = model.label_energies(mode)
            if shares[awaited[growth.old[mode]]].sum() > _AWAITED_SHARE * shares.sum():
                return True
    return False


def advanced(
    history: History, growth: Growth, last: Sequence[np.ndarray], forget: float
) -> History:
    """Old steps fade once for each window that goes past them, and not for one that fills in."""
    time = growth.layout.time_mode
    steps = last[time][last[time] >= 0]
    weights, end = history.weights.copy(), np.flatnonzero(~np.isnan(history.weights)).max(initial=0)
    if steps.max() > end:
        weights *= forget
    unseen = steps[np.isnan(weights[steps])]
    seen = np.flatnonzero(~np.isnan(weights))
    weights[unseen] = np.r_[weights[seen], 1.0][np.searchsorted(seen, unseen)]  # of the next step
    latest = [own.copy() for own in history.latest]
    for mode, own in enumerate(latest):
        if mode != time:
            np.maximum.at(own, growth.window[mode], last[mode])
    return replace(history, weights=weights, latest=tuple(latest))
