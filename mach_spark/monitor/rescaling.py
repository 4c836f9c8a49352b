"""Keep a standardized model's means and scales those of all its data, as a refit's would be."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from mach_spark.decomposition.window import Past, Rescaling
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Engine
from mach_spark.errors import InputError
from mach_spark.ingest.scaling import fit_scaling
from mach_spark.models.base import Model
from mach_spark.models.growth import Growth
from mach_spark.monitor.history import history_of
from mach_spark.tensor.geometry import FLOAT
from mach_spark.tensor.layout import Scaling

# Where a scale shrinks, the model's errors in that series would grow by as much as its values.
_MOST_GAIN = 2.0
_STRAYED = 3.0  # a mean square that a standardized series has only if it left its scale
_CANCELLED = 1e-12  # a share of the variance that is only rounding


@dataclass(frozen=True)
class GroupStatistics:
    """Of each group of entries that is standardized together. A constant has no deviation."""

    count: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray

    @classmethod
    def of(cls, scaling: Scaling) -> GroupStatistics:
        assert scaling.count is not None
        assert scaling.varies is not None
        return cls(scaling.count.astype(float), scaling.mean, scaling.scale * scaling.varies)

    def placed(
        self, positions: list[np.ndarray], modes: tuple[int, ...], growth: Growth
    ) -> GroupStatistics:
        """In the widened model, where index i of mode n lies at `positions[n][i]`."""
        shape = [n if mode in modes else 1 for mode, n in enumerate(growth.layout.shape)]
        tables = np.zeros((3, *shape))
        for table, own in zip(tables, (self.count, self.mean, self.deviation), strict=True):
            table[_grid(positions, modes)] = own
        return GroupStatistics(*tables)

    def pooled(self, other: GroupStatistics, sign: int = 1) -> GroupStatistics:
        """With the other's entries added, or taken out if `sign` is -1."""
        count = np.maximum(self.count + sign * other.count, 0)
        own, share = (part / np.maximum(count, 1) for part in (self.count, sign * other.count))
        apart = np.where((self.count > 0) & (other.count > 0), other.mean - self.mean, 0.0)
        mean = np.where(self.count > 0, self.mean + share * apart, other.mean) * (count > 0)
        # In units of the largest term, no square overflows.
        terms = np.abs([self.deviation, other.deviation, apart])
        unit = terms.max(axis=0)
        first, second, between = np.square(terms / np.where(unit > 0, unit, 1.0))
        variance = own * first + share * second + own * share * between
        varies = (variance > _CANCELLED * own * first) & (unit > 8 * np.spacing(np.abs(mean)))
        return GroupStatistics(
            count, mean, unit * np.sqrt(np.where(varies & (count > 1), variance, 0.0))
        )

    def scaling(self, modes: tuple[int, ...]) -> Scaling:
        varies = self.deviation > 0
        scale = np.where(varies, self.deviation, 1.0)
        return Scaling(modes, self.mean, scale, count=self.count, varies=varies)

    def norm(self, scaling: Scaling) -> float:
        """Of the entries, once they are scaled."""
        sizes = np.hypot(self.deviation, self.mean - scaling.mean) / scaling.scale
        return math.sqrt(np.vdot(self.count, np.square(np.where(self.count > 0, sizes, 0.0))))


def rescale(
    model: Model, growth: Growth, new: Tensor, replaced: Tensor
) -> tuple[Scaling, Rescaling, float]:
    """The scaling of all the data, the way there for the old, and the norm of the old that stays.

    `new` and `replaced` are in the data's own units, and in the indices of the growth's window.
    """
    known = model.layout.scaling
    assert known is not None
    modes = known.modes
    if growth.layout.time_mode in modes:
        raise InputError("the model is standardized by time, which new times can't be")

    def statistics(tensor: Tensor) -> GroupStatistics:
        return GroupStatistics.of(fit_scaling(tensor, modes)).placed(growth.window, modes, growth)

    old = _estimated(new.engine, model, known) if known.count is None else GroupStatistics.of(known)
    kept = old.placed(growth.old, modes, growth)
    if replaced.entries:
        kept = kept.pooled(statistics(replaced), -1)
    scaling = kept.pooled(statistics(new)).scaling(modes)
    return scaling, _rescaling(known, old, scaling.at(growth.old)), kept.norm(scaling)


def rescale_to_kept(
    engine: Engine, model: Model, kept: list[np.ndarray]
) -> tuple[Scaling | None, Past]:
    """Estimate the scaling and the totals of a model's data at the `kept` indices of each mode.

    The data is gone, so the model's own values stand in for it, and its error is taken to be alike
    at all steps.
    """
    fit = model.fit
    time = model.layout.time_mode
    history = history_of(model)
    seen = history.seen[kept[time]]
    if (known := model.layout.scaling) is None:
        energies = model.label_energies(time)
        share = np.count_nonzero(seen) / np.count_nonzero(history.seen)
        if fit.missing == "zero":
            left = energies[kept[time]].sum() + share * max(0.0, 1 - energies.sum())
        else:  # The model also covers the gaps, which the norm does not.
            left = energies[kept[time]].sum() / (energies.sum() or 1.0)
        return None, Past(round(fit.entries * share), fit.norm * math.sqrt(left), seen, None)

    modes = known.modes
    grid = _grid(kept, modes)
    assert known.count is not None
    assert known.varies is not None
    count = np.minimum(known.count, _most_entries(model, kept))[grid]
    mean, square = _moments_of_model(engine, model, kept[time][seen])
    mean_before, square_before = _moments_of_model(engine, model, np.flatnonzero(history.seen))
    shortened = (count < known.count[grid]) & known.varies[grid]
    shift = np.where(shortened, (mean - mean_before)[grid], 0.0)
    variance = np.where(shortened, 1 + (square - square_before)[grid] - np.square(shift), 1.0)
    before = known.at(kept)
    deviation = before.scale * np.sqrt(np.maximum(variance, _MOST_GAIN**-2)) * known.varies[grid]
    statistics = GroupStatistics(count, before.mean + before.scale * shift, deviation)
    scaling = statistics.scaling(modes)
    rescaling = _rescaling(before, statistics, scaling)
    return scaling, Past(round(count.sum()), statistics.norm(scaling), seen, rescaling)


def _most_entries(model: Model, kept: list[np.ndarray]) -> np.ndarray:
    """Return how many entries each standardized group can have at the kept steps."""
    assert model.layout.scaling is not None
    modes = model.layout.scaling.modes
    time = model.layout.time_mode
    history = history_of(model)
    latest = np.ix_(*history.latest)
    last = functools.reduce(np.minimum, (latest[mode] for mode in modes))
    steps = np.searchsorted(kept[time][history.seen[kept[time]]], last, side="right")
    return steps * math.prod(len(kept[m]) for m in range(len(kept)) if m not in (*modes, time))


def _moments_of_model(engine: Engine, model: Model, steps: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the mean and the mean square of a model's values at some steps, for each group."""
    assert model.layout.scaling is not None
    time = model.layout.time_mode
    size = model.layout.series_count * min(model.ranks[time], math.prod(model.ranks))
    engine.budget.check_memory(3 * FLOAT * size, "rescaling this model", "lower the ranks")
    patterns, weights = model.time_basis(1.0)
    weights = weights[steps]
    sums = patterns @ weights.sum(axis=0)
    squares = np.einsum("sr,sr->s", patterns @ (weights.T @ weights), patterns)
    shape = [1 if mode == time else length for mode, length in enumerate(model.shape)]
    others = tuple(mode for mode in range(len(shape)) if mode not in model.layout.scaling.modes)
    return tuple(
        totals.reshape(shape).mean(others, keepdims=True) / len(steps) for totals in (sums, squares)
    )


def _rescaling(known: Scaling, old: GroupStatistics, now: Scaling) -> Rescaling:
    """Return the way from one scaling to another, for data with these statistics."""
    # A constant series was exactly zero, whatever the model makes of it.
    gain = np.where(old.deviation > 0, np.minimum(known.scale / now.scale, _MOST_GAIN), 0.0)
    level = np.where(old.count > 0, (old.mean - now.mean) / now.scale, 0.0)
    shift = level - gain * (old.mean - known.mean) / known.scale
    return Rescaling(known.modes, gain, shift, old.count, old.count * level)


def _grid(positions: list[np.ndarray], modes: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    return np.ix_(*(own if mode in modes else [0] for mode, own in enumerate(positions)))


def _estimated(engine: Engine, model: Model, known: Scaling) -> GroupStatistics:
    """For a model of release 0.1, which stored no counts and did not rescale in its updates."""
    varies, full = known.scale != 1, model.fit.entries == math.prod(model.shape)
    has_data = varies | (known.mean != 0) | full
    count = has_data * round(model.fit.entries / np.count_nonzero(has_data)) * 1.0
    if not model.fit.updates:
        return GroupStatistics(count, known.mean, known.scale * varies)

    # The data may have left its scale since, which only the model's own values can tell.
    cells = math.prod(model.shape) / count.size
    moments = _moments_of_model(engine, model, np.arange(model.layout.time_axis.size))
    mean, square = (moment * cells / np.maximum(count, 1) for moment in moments)
    # It is too rough a guide to single series that stayed in scale, so those share what is left.
    strayed = square > _STRAYED
    usual, missed = varies & ~strayed, ((1 - model.accuracy) * model.fit.norm) ** 2
    left = (missed + np.vdot(count, square * ~strayed)) / max(np.vdot(count, usual), 1)
    variance = np.where(strayed, np.maximum(square - mean**2, 1.0), left * usual)
    mean = known.mean + known.scale * mean * strayed
    return GroupStatistics(count, mean, known.scale * np.sqrt(variance))
