"""What comes of a window, and the outcomes of the windows that change nothing."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from mach_spark.errors import InputError
from mach_spark.ingest.source import TensorSource
from mach_spark.monitor.adoption import damage_note, outline_of
from mach_spark.monitor.checksums import Checksums
from mach_spark.monitor.coverage import NOTHING, compare_with_earlier
from mach_spark.monitor.journal import WindowRecord
from mach_spark.monitor.mutes import marked
from mach_spark.monitor.results import Incident, Scores
from mach_spark.monitor.score_store import read_scores
from mach_spark.monitor.state import StoredState
from mach_spark.monitor.update import UpdateResult
from mach_spark.monitor.watermark import Admission


@dataclass(frozen=True)
class WindowOutcome:
    """A window's update and its scores. It has none if it had nothing to score, now or earlier."""

    update: UpdateResult
    warnings: tuple[str, ...]
    number: int | None = None  # of the batch that has its scores
    scores: Scores | None = None
    ignored: bool = False  # whether it was left out though it may hold news, as the report must say
    chosen: dict[str, Any] = field(default_factory=dict)  # the options that were not given
    warm_up: int = 0  # steps
    open_incidents: tuple[Incident, ...] = ()  # of the directory afterwards

    @property
    def incidents(self) -> tuple[Incident, ...]:
        """The window's incidents, or those that are still open if it has no scores."""
        if self.scores is None or not self.scores.rows:
            return self.open_incidents
        return self.scores.all_incidents


def repeated(state: StoredState, earlier: WindowRecord, entries: int) -> WindowOutcome:
    """Return the outcome of a window that is in already: the scores that it got the first time."""
    warnings = (f"nothing is new: this is {earlier.describe()} again",)
    batch = state.places.batch(earlier.number)
    try:
        scores = read_scores(batch)
    except InputError:
        notes = (damage_note(state.places, earlier),) if batch.exists() else ()
        return WindowOutcome(_no_update(state, entries, notes), warnings)
    if state.digest is not None:  # Mutes may have changed since.
        present = state.digest.summary.all_incidents
        scores = marked(scores, {incident.id: incident.muted for incident in present})
    update = _no_update(state, entries, ())
    return WindowOutcome(update, warnings + scores.warnings, earlier.number, scores)


def all_late(
    state: StoredState, source: TensorSource, admission: Admission, checksums: Checksums
) -> WindowOutcome:
    """Return the outcome of a window that has no new row, and whose fingerprint is not known."""
    # Earlier releases stored no fingerprints, only outlines and a stream's numbers.
    earlier = state.unfinished if state.places.is_stream else state.find(outline_of(source))
    if earlier is not None:
        return repeated(state, earlier, admission.late)
    same, differences = compare_with_earlier(state, checksums, admission.clock, entering=False)
    warning = f"{NOTHING}: all {admission.late:,} entries are late or repeated"
    if not same and not differences:
        warning += "; if they correct earlier ones, undo those windows with rollback"
    update = _no_update(state, admission.late, admission.notes)
    return WindowOutcome(update, (warning, *differences), ignored=not same)


def all_stray(state: StoredState, notes: tuple[str, ...]) -> WindowOutcome:
    """Return the outcome of a window whose rows were all set aside."""
    warning = f"{NOTHING}: all rows were set aside; if their dates are right, give more hosts"
    return WindowOutcome(_no_update(state, 0, notes), (warning,), ignored=True)


def no_samples(state: StoredState, scores: Scores) -> WindowOutcome:
    """Return the outcome of asking a server that has nothing after the model's last step."""
    update = _no_update(state, 0, scores.notes)
    return WindowOutcome(update, scores.warnings, ignored=bool(scores.warnings))


def only_incidents(state: StoredState, number: int, scores: Scores) -> WindowOutcome:
    """Return the outcome of a window that has no rows, and is committed for its incidents."""
    update = replace(_no_update(state, 0, ()), changed=True)
    return WindowOutcome(update, scores.warnings, number, scores)


def _no_update(state: StoredState, late: int, notes: tuple[str, ...]) -> UpdateResult:
    assert state.model is not None
    return UpdateResult(state.model, 0, late, 0, 0, {}, notes, changed=False)
