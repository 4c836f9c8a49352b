"""Choose the stretches of time that a range is compared with."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mach_spark import words
from mach_spark.causes import constants
from mach_spark.errors import InputError
from mach_spark.tensor.layout import Axis

_FEW_STEPS = 20  # to tell what is usual
_DAYS = 7  # before the range, in which to look for a daily repeat
_FEWEST_DAYS = 2  # One earlier day may have had the same trouble.


@dataclass(frozen=True)
class Windows:
    """Stretches of columns and their lead-ins, as (2, windows) arrays of starts and stops."""

    spans: np.ndarray
    lead_ins: np.ndarray


@dataclass(frozen=True)
class Periods:
    """The steps to read, which become the columns of a matrix, and the windows on those columns."""

    steps: np.ndarray  # of the time mode, ascending
    target: Windows  # the range alone
    elsewhere: Windows  # like it, at other times
    earlier_days: Windows  # at its time of day
    notes: tuple[str, ...]

    @property
    def columns(self) -> slice:
        """The columns of the range."""
        return slice(*self.target.spans[:, 0].tolist())

    @property
    def lead_in(self) -> slice:
        """The columns just before it."""
        return slice(*self.target.lead_ins[:, 0].tolist())

    @property
    def usual(self) -> np.ndarray:
        """Which windows elsewhere show the usual value: the earlier ones, as a change may last."""
        earlier = self.elsewhere.spans[1] <= self.columns.start
        return (
            earlier if self.columns.start >= _FEW_STEPS and earlier.any() else np.ones_like(earlier)
        )

    @property
    def looks_back(self) -> bool:
        """Whether the lead-in lies before the range. At the start of the data it lies after."""
        return self.columns.start > 0


def choose_periods(clock: Axis, target: range, filled: np.ndarray) -> Periods:
    """Lay out the comparison of some steps. `filled` are all the steps at which there is data.

    Steps without any data are left out, so a pause of the whole table is no silence of its hosts,
    and a history may lie far from the range.
    """
    first, stop = np.searchsorted(filled, [target.start, target.stop]).tolist()
    inside = filled[first:stop] if first < stop else np.arange(target.start, target.stop)
    reach = max(constants.REACH, len(inside))
    before = filled[:first][-reach:]
    after = filled[stop:][:reach]
    if max(len(before), len(after)) < 2:
        raise InputError(
            "there is nothing to compare the range with, as it covers all or nearly all of the "
            "data; narrow `--start` and `--end`, or give earlier rows too"
        )

    lead = max(constants.LEAD_IN, len(inside))
    days = _same_time_on_earlier_days(clock, target, lead)
    day_steps = [np.arange(max(0, start - lead), start + len(target)) for start in days.tolist()]
    steps = np.unique(np.concatenate([before, inside, after, *day_steps]))
    steps = steps[np.isin(steps, filled) | np.isin(steps, inside)]

    def columns(starts: np.ndarray | list[int], stops: np.ndarray | list[int]) -> np.ndarray:
        return np.searchsorted(steps, np.array([starts, stops], np.int64))

    lead_stop = int(before[-1]) + 1 if len(before) else int(after[0]) + lead
    span = columns([target.start], [target.stop])
    return Periods(
        steps,
        Windows(span, columns([lead_stop - lead], [lead_stop])),
        _elsewhere(span[:, 0], len(before), len(after), lead),
        Windows(columns(days, days + len(target)), columns(days - lead, days)),
        _notes(len(target), stop - first, len(before), len(after)),
    )


def _same_time_on_earlier_days(clock: Axis, target: range, lead: int) -> np.ndarray:
    """Return the steps at which the clock showed the range's start on the days before."""
    if not clock.is_time:
        return np.zeros(0, np.int64)
    shown = clock.shown(slice(0, target.start + 1))
    wanted = shown[-1] - np.arange(1, _DAYS + 1) * np.timedelta64(1, "D")
    starts = np.flatnonzero(np.isin(shown, wanted))
    starts = starts[(starts > 0) & (starts + len(target) <= target.start - lead)]
    return starts if len(starts) >= _FEWEST_DAYS else starts[:0]


def _elsewhere(span: np.ndarray, before: int, after: int, lead: int) -> Windows:
    """Return windows that slide over both sides of the range. Short sides get shorter ones."""
    first, stop = span.tolist()
    longest = max(1, max(before, after) // 4)
    length = min(stop - first, longest)
    lead = min(lead, longest)
    stride = max(1, length // 4)
    sides = [(first - before, first), (stop, stop + after)]
    starts = np.concatenate(
        [np.arange(high - length, low + lead - 1, -stride) for low, high in sides]
    )
    return Windows(np.array([starts, starts + length]), np.array([starts - lead, starts]))


def _notes(steps: int, filled: int, before: int, after: int) -> tuple[str, ...]:
    notes = []
    if not filled:
        notes.append("no series has any data in the range")
    elif filled < steps:
        notes.append(f"no series has data at {steps - filled:,} of the range's {steps:,} steps")
    if not before:
        notes.append("the range starts with the data, so the steps after it stand for those before")
    if before + after < _FEW_STEPS:
        outside = words.plural(before + after, "step")
        notes.append(f"only {outside} show what is usual, so the order is uncertain")
    return tuple(notes)
