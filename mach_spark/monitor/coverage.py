"""Say so when a run has watched nothing, or much less than usual, and why."""

from __future__ import annotations

import statistics
from collections.abc import Sequence

import numpy as np

from mach_spark import words
from mach_spark.models.growth import Growth
from mach_spark.monitor.checksums import Checksums
from mach_spark.monitor.detector.window import Roles
from mach_spark.monitor.entries import last_steps
from mach_spark.monitor.history import history_of, widened
from mach_spark.monitor.journal import UNDOABLE_WINDOWS, WindowRecord
from mach_spark.monitor.results import time_order
from mach_spark.monitor.state import StoredState, rollback_command
from mach_spark.monitor.watermark import Admission
from mach_spark.tensor.layout import Axis

NOTHING = "nothing was watched"
_MUCH_LESS = 0.5  # of the usual
_USUAL_WINDOWS = 15  # the last ones, whose median is what is usual
_FEWEST_WINDOWS = 2  # after the first, which is a history of any length, to have a usual length


def coverage_warnings(
    state: StoredState, window: WindowRecord, admission: Admission, checksums: Checksums
) -> tuple[str, ...]:
    """Return the warnings on a window that is about to enter the journal."""
    if not window.entries:
        why = "wait for their time bucket to be full" if state.model else "went to the warm-up"
        return (f"{NOTHING} yet: all new rows {why}",)
    warnings = _shortfall(window, state.journal.windows)
    if admission.late:
        warnings += compare_with_earlier(state, checksums, admission.clock, entering=True)[1]
        warnings += _scored_twice(state, admission)
    return warnings


def _scored_twice(state: StoredState, admission: Admission) -> tuple[str, ...]:
    """Return a warning if a window brings further series of hosts at steps that they have had."""
    new = admission.new
    assert state.model is not None
    assert new is not None
    roles = Roles.of(new.layout)
    if roles.host is None or new.replaced.count:
        return ()
    growth = Growth.of(new.tensor.engine, state.model.layout, new.layout)
    before = widened(history_of(state.model), growth)
    last = last_steps(new.tensor, roles.time, growth.window)[roles.host]
    known = (last >= 0) & (last <= before.latest[roles.host][growth.window[roles.host]])
    if not (known & before.seen[last]).any():
        return ()
    return (
        "the window adds series at steps that have scores, so some hosts now have a row in two "
        "batches; to replace the earlier window, undo both with rollback and give this one again",
    )


def _shortfall(window: WindowRecord, earlier: Sequence[WindowRecord]) -> tuple[str, ...]:
    """Return a warning if a window has far fewer series at each step than usual, or fewer steps."""
    earlier = [record for record in earlier[-_USUAL_WINDOWS:] if record.entries]
    if not earlier:
        return ()
    series = window.entries / window.steps
    usual_series = statistics.median(record.entries / record.steps for record in earlier)
    if series < _MUCH_LESS * usual_series:
        figures = f"{series:,.0f} series at each step, where {usual_series:,.0f} are usual"
        return (f"much less than usual was watched: {figures}",)
    lengths = [record.steps for record in earlier if record.number]
    if window.is_of_server:  # It has all the steps since the last run.
        return ()
    if len(lengths) >= _FEWEST_WINDOWS and window.steps < _MUCH_LESS * statistics.median(lengths):
        usual = f"{statistics.median(lengths):,.0f}"
        figures = f"{words.plural(window.steps, 'step')}, where {usual} are usual"
        return (f"much less than usual was watched: {figures}",)
    return ()


def compare_with_earlier(
    state: StoredState, checksums: Checksums, clock: Axis, *, entering: bool
) -> tuple[bool, tuple[str, ...]]:
    """Compare a window that has late entries with the last windows that cover its times.

    Return whether all its steps are known to be as they were, and a warning if values differ.
    If the window is `entering` the journal, a rollback has to undo it too.
    """
    journal = state.journal
    first, last = map(time_order, clock.with_labels(checksums.times[[0, -1]]).text())
    covering = [
        (age, window)
        for age, window in enumerate(reversed(journal.windows), 2 if entering else 1)
        if window.start is not None
        and time_order(window.start) <= last
        and time_order(window.end) >= first
    ]
    undoable = min(UNDOABLE_WINDOWS, journal.undoable + 1) if entering else journal.undoable
    unchanged = np.zeros(len(checksums.times), bool)
    warning: tuple[str, ...] = ()
    for age, window in covering[: UNDOABLE_WINDOWS + 1]:
        if (earlier := Checksums.read(state.places.batch(window.number))) is None:
            continue
        same, different = checksums.compare(earlier)
        unchanged |= same
        if different.any():
            steps = words.plural(int(np.count_nonzero(different)), "step")
            finding = f"values differ at {steps} from those of {window.describe()}, which stay"
            advice = "it is too old for rollback, so only --overwrite can correct them"
            if age <= undoable:
                command = rollback_command(state.places, age)
                advice = f"to correct them, run {command} and give the windows again"
            warning = (f"{finding}; {advice}",)
    return bool(unchanged.all()) and not warning, warning
