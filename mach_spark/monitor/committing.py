"""Stage a window's scores, enter it in the journal, and let old windows expire."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

from mach_spark.errors import InputError
from mach_spark.models.base import Model
from mach_spark.monitor.checksums import Checksums
from mach_spark.monitor.digest import Digest
from mach_spark.monitor.journal import RECENT_WINDOWS, Settings, WindowRecord
from mach_spark.monitor.results import time_order
from mach_spark.monitor.score_spans import stored_spans
from mach_spark.monitor.score_store import SCORES
from mach_spark.monitor.scoring import Scored
from mach_spark.monitor.state import StoredState
from mach_spark.monitor.suspects import SevereSteps
from mach_spark.monitor.transaction import Transaction, read_archive
from mach_spark.storage.moving import output_bytes
from mach_spark.storage.output import publishing
from mach_spark.storage.stored_format import Header


@dataclass(frozen=True)
class ScoredWindow:
    """What the journal is to know of a window."""

    record: WindowRecord
    settings: Settings
    scored: Scored
    checksums: Checksums | None  # unless it has no rows
    severe: SevereSteps

    def stage(self, transaction: Transaction, of_stream: Header | None) -> None:
        """Write the window's batch, with all that it takes to make the journal again."""
        kept = {"left_out": self.settings.left_out, "normal_after": self.settings.normal_after}
        remark = {"window": asdict(self.record), **(of_stream or {"detect": kept})}
        transaction.batch.parent.mkdir()  # So all that a kill may leave is inside it.
        with publishing(transaction.batch, overwrite=False, marker=SCORES.marker) as partial:
            self.scored.write(partial, remark)
            if self.checksums is not None:
                self.checksums.write(partial)


def commit_window(
    transaction: Transaction,
    state: StoredState,
    window: ScoredWindow,
    model: Model,
    cutoff: str | None,
) -> StoredState:
    """Commit a staged window with the model that it leaves, and return the new state.

    With a `cutoff`, the windows that end before that time expire.
    """
    record = window.record
    scores = window.scored.summary
    places = state.places
    removed = set(state.obsolete)
    notes = state.notes
    if (unfinished := state.unfinished) is not None:
        removed.add(unfinished.number)
        notes += (
            f"an earlier run was stopped before the model had {unfinished.describe()}, so its "
            "scores were taken back; give that window again, unless this was it",
        )
    if record.number not in removed and SCORES.holds(places.batch(record.number)):
        raise InputError(
            f"{places.batch(record.number)} is not in the journal; remove it, or delete "
            f"{places.journal} so that the next run makes the journal again from the scores"
        )
    removed.add(record.number)  # A write that was killed may have left a part of it.

    journal = state.journal
    if not state.checkpointed:  # A rollback of this window leads back to the state as it was found.
        journal = replace(journal, checkpoints=journal.checkpoints[:-1])
        journal = transaction.checkpoint(journal, state.model, state.digest)

    expired: Sequence[WindowRecord] = ()
    archived: Sequence[WindowRecord] = ()
    if cutoff is None:  # The journal's own file must not grow.
        archived = journal.windows[: 1 - RECENT_WINDOWS]
        windows = journal.windows[len(archived) :]
    else:
        windows = (*read_archive(places, journal), *journal.windows)
        expired = _expired(windows, cutoff)
        windows = windows[len(expired) :]
    windows += (replace(record, nbytes=output_bytes(transaction.batch)),)
    oldest = windows[0].number if cutoff is not None or not journal.windows else journal.oldest
    journal = replace(journal, windows=windows, oldest=oldest, settings=window.settings)

    digest = None
    if not places.is_stream:
        spans = stored_spans([transaction.batch], scores, record.number)
        latest = replace(Digest.of(record.number, scores, spans), severe=window.severe)
        digests = [*filter(None, [state.digest]), latest]
        digest = Digest.joined(digests, windows[-RECENT_WINDOWS:], oldest)
    journal = transaction.checkpoint(journal, model, digest)
    transaction.commit(
        journal,
        batch=record.number,
        removed=sorted(removed),
        expired=[old.number for old in expired],
        archived=archived,
        afresh=state.model is None,
    )
    return StoredState(places, journal, transaction.name, model, digest, True, notes=notes)


def _expired(windows: Sequence[WindowRecord], cutoff: str) -> Sequence[WindowRecord]:
    """Return the first windows that end before a time. One without times goes with the next."""
    count = 0
    for position, window in enumerate(windows, 1):
        if window.end is not None:
            if time_order(window.end) >= time_order(cutoff):
                break
            count = position
    return windows[:count]
