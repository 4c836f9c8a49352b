"""Measure how far each series moved in a range, against how far it typically moves.

    change   = |mean in the range - baseline|
    surprise = change / (typical change + FLOOR level + UNSTEADINESS standard error)

The baseline is the mean just before the range, or the series' usual value, whichever surprises
more. The typical change is the mean of the same quantity over windows at other times.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mach_spark.causes import constants
from mach_spark.causes.periods import Periods

_ROUNDING = 1e-9  # of a series' level: running sums leave differences below this

# One record for each series. Values are in the data's units, and NaN where it has none.
CHANGE = np.dtype(
    [
        ("value", float),  # the mean in the range
        ("before", float),  # the mean over the lead-in
        ("usual", float),  # the median of the means over earlier windows
        ("change", float),
        ("surprise", float),
        ("is_old", bool),  # whether the baseline is the usual value
        ("is_daily", bool),  # whether earlier days explain most of the change
    ]
)


@dataclass(frozen=True)
class RunningSums:
    """The sums and the counts of each row's values before each column."""

    sums: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> RunningSums:
        present = ~np.isnan(values)
        shape = len(values), values.shape[1] + 1
        running = cls(np.zeros(shape), np.zeros(shape, np.int32))
        np.cumsum(np.where(present, values, 0.0), axis=1, out=running.sums[:, 1:])
        np.cumsum(present, axis=1, out=running.counts[:, 1:])
        return running

    def means(self, spans: np.ndarray) -> np.ndarray:
        """Return each row's mean over each span, or NaN where it has no value."""
        starts, stops = spans
        sums = self.sums[:, stops] - self.sums[:, starts]
        return _ratio(sums, self.counts[:, stops] - self.counts[:, starts])


def measure_changes(values: np.ndarray, periods: Periods) -> np.ndarray:
    """Return a `CHANGE` for each row of a (series, steps) matrix, in which NaN is absent."""
    running = RunningSums.of(values)
    windows = periods.target, periods.elsewhere, periods.earlier_days
    means = [running.means(window.spans) for window in windows]
    lead_ins = [running.means(window.lead_ins) for window in windows]
    usual = _median(means[1][:, periods.usual])[:, None]

    inside = values[:, periods.columns]
    readings = np.count_nonzero(~np.isnan(inside), axis=1)
    coverage = readings / inside.shape[1]
    error = np.sqrt(_mean((inside - means[0]) ** 2) / np.maximum(readings - 1, 1))
    level = np.fmax(_mean(np.abs(values)), np.abs(means[0][:, 0]))
    floor = constants.FLOOR * level + constants.UNSTEADINESS * error

    def against(baselines: list[np.ndarray]) -> np.ndarray:
        moved, elsewhere, earlier_days = map(np.subtract, means, baselines)
        whole = np.abs(moved[:, 0])
        beyond_daily = np.abs(moved[:, 0] - _median(earlier_days))
        change = coverage * np.fmin(whole, beyond_daily)
        typical = _mean(np.abs(elsewhere))
        typical = np.where(np.isnan(typical), level, typical)  # for too few values to tell
        found = np.zeros(len(values), CHANGE)
        found["change"] = np.where(change > _ROUNDING * level, change, 0.0)
        found["surprise"] = np.nan_to_num(_ratio(found["change"], typical + floor))
        found["is_daily"] = beyond_daily < whole / 2
        return found

    recent = against(lead_ins)
    old = against([usual] * len(windows))
    old["surprise"] *= constants.OLD_NEWS
    old["is_old"] = True
    changes = np.where(old["surprise"] > recent["surprise"], old, recent)
    changes["value"] = means[0][:, 0]
    changes["before"] = lead_ins[0][:, 0]
    changes["usual"] = usual[:, 0]
    return changes


# NumPy's nanmean and nanmedian warn of rows without values, which a thread cannot turn off.
def _mean(values: np.ndarray) -> np.ndarray:
    return _ratio(np.nansum(values, axis=1), np.count_nonzero(~np.isnan(values), axis=1))


def _median(values: np.ndarray) -> np.ndarray:
    if not values.shape[1]:
        return np.full(len(values), np.nan)
    counts = np.count_nonzero(~np.isnan(values), axis=1)
    middles = np.column_stack([(counts - 1) // 2, counts // 2])
    return np.take_along_axis(np.sort(values, axis=1), middles, axis=1).mean(axis=1)


def _ratio(amounts: np.ndarray, divisors: np.ndarray) -> np.ndarray:
    return np.divide(amounts, divisors, out=np.full(amounts.shape, np.nan), where=divisors > 0)
