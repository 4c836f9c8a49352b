"""Measure how far each series moved in a range, against how far it typically moves.

    change   = |mean in the range - baseline|
    surprise = change / (typical change + FLOOR level + UNSTEADINESS standard error)

There are two baselines: the mean just before the range, and the series' usual value.
The typical change is the mean of the same quantity over windows at other times.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mach_spark.causes import constants
from mach_spark.causes.periods import Periods

_ROUNDING = 1e-9  # of a series' level: running sums leave differences below this

DEPARTURE = np.dtype(
    [
        ("baseline", float),
        ("change", float),
        ("surprise", float),
        ("is_daily", bool),  # whether earlier days explain most of it
    ]
)
# One record for each series. Values are in the data's units, and NaN where it has none.
CHANGE = np.dtype(
    [
        ("value", float),  # the mean in the range
        ("before", DEPARTURE),  # from the mean over the lead-in
        ("usual", DEPARTURE),  # from the median of the means over earlier windows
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
    value = means[0][:, 0]
    usual = _median(means[1][:, periods.usual])[:, None]

    inside = values[:, periods.columns]
    coverage = np.mean(~np.isnan(inside), axis=1)
    error = _standard_error(inside)
    level = np.fmax(_mean(np.abs(values)), np.abs(value))

    def departure(baselines: list[np.ndarray], error: np.ndarray) -> np.ndarray:
        floor = constants.FLOOR * level + constants.UNSTEADINESS * error
        moved, elsewhere, earlier_days = map(np.subtract, means, baselines)
        whole = np.abs(moved[:, 0])
        beyond_daily = np.abs(moved[:, 0] - _median(earlier_days))
        change = coverage * np.fmin(whole, beyond_daily)
        typical = _mean(np.abs(elsewhere))
        typical = np.where(np.isnan(typical), level, typical)  # for too few values to tell
        found = np.zeros(len(values), DEPARTURE)
        found["baseline"] = baselines[0][:, 0]
        found["change"] = np.where(change > _ROUNDING * level, change, 0.0)
        found["surprise"] = np.nan_to_num(_ratio(found["change"], typical + floor))
        found["is_daily"] = beyond_daily < whole / 2
        return found

    changes = np.zeros(len(values), CHANGE)
    changes["value"] = value
    changes["before"] = departure(
        lead_ins, np.hypot(error, _standard_error(values[:, periods.lead_in]))
    )
    changes["usual"] = departure([usual] * len(windows), error)
    return changes


def _standard_error(values: np.ndarray) -> np.ndarray:
    counts = np.count_nonzero(~np.isnan(values), axis=1)
    return np.sqrt(_mean((values - _mean(values)[:, None]) ** 2) / np.maximum(counts - 1, 1))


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
