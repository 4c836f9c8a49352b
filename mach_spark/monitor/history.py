"""Move on a model's record of which steps have had data, and of when each label last had any."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mach_spark.models.base import Model
from mach_spark.models.growth import Growth
from mach_spark.models.history import History

_ROUNDING = 1e-12
_AWAITED_SHARE = 0.1


def history_of(model: Model) -> History:
    """Return a model's history. One that was never updated has all labels up to its last step."""
    if model.history is not None:
        return model.history
    time = model.layout.time_mode
    seen = (model.label_energies(time) > _ROUNDING**2) | (model.fit.missing == "ignore")
    last = model.shape[time] - 1
    latest = tuple(np.full(0 if m == time else n, last) for m, n in enumerate(model.shape))
    return History(np.where(seen, 1.0, np.nan), latest, last)


def widened(history: History, growth: Growth) -> History:
    """Return a history in the indices of the grown model."""
    time = growth.layout.time_mode
    steps = np.r_[growth.old[time], -1]
    latest = tuple(
        last if mode == time else growth.rows(steps[last], mode, -1)
        for mode, last in enumerate(history.latest)
    )
    weights = growth.rows(history.weights, time, np.nan)
    return replace(history, weights=weights, latest=latest, watermark=int(steps[history.watermark]))


def is_partial(model: Model, before: History, growth: Growth, last: Sequence[np.ndarray]) -> bool:
    """Return whether a window with these `last_steps` seems to hold only a part of its steps' rows.

    It does if it mostly adds to steps that have data, or if it lacks labels that reported in the
    model's last step and hold a fair share of its energy.
    """
    time = model.layout.time_mode
    seen = before.seen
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
    """Return a widened history once it holds a window with these `last_steps`.

    Old steps fade once for each window that goes past them, and not for one that fills in.
    """
    time = growth.layout.time_mode
    steps = last[time][last[time] >= 0]
    seen = np.flatnonzero(history.seen)
    weights = history.weights.copy()
    if steps.max() > seen.max(initial=0):
        weights *= forget
    unseen = steps[np.isnan(weights[steps])]
    weights[unseen] = np.r_[weights[seen], 1.0][np.searchsorted(seen, unseen)]  # of the next step
    latest = tuple(of_labels.copy() for of_labels in history.latest)
    for mode, of_labels in enumerate(latest):
        if mode != time:
            np.maximum.at(of_labels, growth.window[mode], last[mode])
    return replace(history, weights=weights, latest=latest)
