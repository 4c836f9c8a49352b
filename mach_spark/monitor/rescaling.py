"""Keep a standardized model's means and scales those of all its data, as a refit's would be."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mach_spark.decomposition.window import Rescaling
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Engine
from mach_spark.errors import InputError
from mach_spark.ingest.scaling import fit_scaling
from mach_spark.models.base import Model
from mach_spark.models.growth import Growth
from mach_spark.monitor.watermark import series_count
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

    now = scaling.at(growth.old)
    # A constant series was exactly zero, whatever the model makes of it.
    gain = np.where(old.deviation > 0, np.minimum(known.scale / now.scale, _MOST_GAIN), 0.0)
    level = np.where(old.count > 0, (old.mean - now.mean) / now.scale, 0.0)
    shift = level - gain * (old.mean - known.mean) / known.scale
    return scaling, Rescaling(modes, gain, shift, old.count, old.count * level), kept.norm(scaling)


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
    time = model.layout.time_mode
    size = series_count(model.shape, time) * min(model.ranks[time], math.prod(model.ranks))
    engine.budget.check_memory(3 * FLOAT * size, "rescaling this model", "decompose it afresh")
    patterns, weights = model.time_basis(1.0)
    shape = [1 if mode == time else n for mode, n in enumerate(model.shape)]
    others = tuple(mode for mode in range(len(shape)) if mode not in known.modes)
    mean, square = (
        sums.reshape(shape).sum(others, keepdims=True) / np.maximum(count, 1)
        for sums in (patterns @ weights.sum(axis=0), np.square(patterns).sum(axis=1))
    )
    # It is too rough a guide to single series that stayed in scale, so those share what is left.
    strayed = square > _STRAYED
    usual, missed = varies & ~strayed, ((1 - model.accuracy) * model.fit.norm) ** 2
    left = (missed + np.vdot(count, square * ~strayed)) / max(np.vdot(count, usual), 1)
    variance = np.where(strayed, np.maximum(square - mean**2, 1.0), left * usual)
    mean = known.mean + known.scale * mean * strayed
    return GroupStatistics(count, mean, known.scale * np.sqrt(variance))
