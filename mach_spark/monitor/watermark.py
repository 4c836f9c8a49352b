"""Which entries a model may hold already, so that none is folded in twice.

An entry is new if its step had no data so far, or if one of its labels (its host, say) has had
none from that step on. So the files of one step may come one host at a time. Others are late.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mach_spark.distributed.tensor import Tensor
from mach_spark.models.base import Model
from mach_spark.models.growth import Growth
from mach_spark.models.history import History
from mach_spark.tensor.blocks import Block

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
    return History(np.where(seen, 1.0, np.nan), latest)


def widened(history: History, growth: Growth) -> History:
    time = growth.layout.time_mode
    steps = np.r_[growth.old[time], -1]
    latest = (
        own if mode == time else growth.rows(steps[own], mode, -1)
        for mode, own in enumerate(history.latest)
    )
    return History(growth.rows(history.weights, time, np.nan), tuple(latest))


@dataclass(frozen=True)
class Arrivals:
    """For each index of a window, in each mode, the model's last step with a new entry, or -1."""

    last: list[np.ndarray]
    entries: int


@dataclass(frozen=True)
class Watermark:
    """Tells a window's new entries from its late ones. Tables broadcast against the window."""

    steps: np.ndarray
    closed: list[np.ndarray]  # in each mode, the step that an entry must be past

    @classmethod
    def of(cls, history: History, positions: Sequence[np.ndarray], time: int) -> Watermark:
        steps = positions[time]
        unseen = np.where(np.isnan(history.weights[steps]), -1, steps)
        closed = [unseen if m == time else history.latest[m][p] for m, p in enumerate(positions)]
        return cls(np.ix_(*positions)[time], list(np.ix_(*closed)))

    def admits(self, block: Block) -> np.ndarray:
        steps, new = block.look_up(self.steps), np.zeros(block.values.shape, bool)
        for closed in self.closed:
            new |= steps > block.look_up(closed)
        return new

    def arrivals(self, window: Tensor) -> Arrivals:
        shapes = [closed.shape for closed in self.closed]
        with window.engine.broadcast(self) as shared:

            def add(found: list[np.ndarray], block: Block) -> None:
                new = shared().admits(block)
                steps = np.where(new, block.look_up(shared().steps), -1.0)
                for last in found[1:]:
                    block.reduce_into(last, np.maximum, steps)
                found[0] += np.count_nonzero(block.with_values(new).values)

            entries, *last = window.blocks.fold(
                lambda: [np.zeros(1), *(np.full(shape, -1.0) for shape in shapes)],
                add,
                lambda a, b: [a[0] + b[0], *map(np.maximum, a[1:], b[1:])],
            )
        return Arrivals([own.ravel().astype(np.int64) for own in last], int(entries[0]))


def is_partial(model: Model, before: History, growth: Growth, arrivals: Arrivals) -> bool:
    """Whether a window seems to hold only some of the rows that its steps will have.

    It does if it mostly adds to steps that have data, or if it lacks labels that reported in the
    model's last step and hold a fair share of its energy.
    """
    time = model.layout.time_mode
    seen = ~np.isnan(before.weights)
    if seen[arrivals.last[time][arrivals.last[time] >= 0]].mean() > 0.5:
        return True
    if model.fit.missing == "ignore":  # Absent labels then have no part in the fit.
        return False
    for mode in range(len(model.shape)):
        if mode != time:
            awaited = before.latest[mode] >= np.flatnonzero(seen).max(initial=0)
            awaited[growth.window[mode][arrivals.last[mode] >= 0]] = False
            shares = model.label_energies(mode)
            if shares[awaited[growth.old[mode]]].sum() > _AWAITED_SHARE * shares.sum():
                return True
    return False


def advanced(
    history: History, arrivals: Arrivals, positions: Sequence[np.ndarray], time: int, forget: float
) -> History:
    """Old steps fade once for each window that goes past them, and not for one that fills in."""
    steps = arrivals.last[time][arrivals.last[time] >= 0]
    weights, end = history.weights.copy(), np.flatnonzero(~np.isnan(history.weights)).max(initial=0)
    if steps.max() > end:
        weights *= forget
    unseen = steps[np.isnan(weights[steps])]
    seen = np.flatnonzero(~np.isnan(weights))
    weights[unseen] = np.r_[weights[seen], 1.0][np.searchsorted(seen, unseen)]  # of the next step
    latest = [own.copy() for own in history.latest]
    for mode, (own, last) in enumerate(zip(latest, arrivals.last, strict=True)):
        if mode != time:
            np.maximum.at(own, positions[mode], last)
    return History(weights, tuple(latest))
