"""Open what a monitoring job has stored, and check that its parts belong together."""

from __future__ import annotations

import shlex
from dataclasses import dataclass, replace

import numpy as np

from mach_spark import words
from mach_spark.errors import Damaged, InputError
from mach_spark.models.base import Model
from mach_spark.models.store import model_checksum, read_model
from mach_spark.monitor.adoption import adopt, damage_note, digest_of_batches
from mach_spark.monitor.digest import Digest
from mach_spark.monitor.journal import JOURNAL, RECENT_WINDOWS, Journal, WindowRecord
from mach_spark.monitor.mutes import Mute, read_mutes, with_present_marks
from mach_spark.monitor.places import Places
from mach_spark.monitor.results import Incident, time_order
from mach_spark.monitor.score_store import batches_in, number_of
from mach_spark.monitor.transaction import Head, apply, read_archive
from mach_spark.runtime import Runtime
from mach_spark.storage.location import Location
from mach_spark.storage.moving import output_bytes
from mach_spark.storage.output import is_published
from mach_spark.tensor.layout import Axis

_CHECKED_REMOTELY = 8  # batches in each run, in turns, since each check takes several requests


@dataclass(frozen=True)
class StoredState:
    """A job's state between two windows."""

    places: Places
    journal: Journal
    transaction: str | None  # the one that was last committed
    model: Model | None = None
    digest: Digest | None = None
    checkpointed: bool = False  # whether the journal's last checkpoint is this very state
    obsolete: tuple[int, ...] = ()  # the batches of a run that is to be overwritten
    unfinished: WindowRecord | None = None  # see `Adopted`
    notes: tuple[str, ...] = ()
    mutes: tuple[Mute, ...] = ()

    @property
    def open_incidents(self) -> tuple[Incident, ...]:
        """The incidents that were open at the last step, worst first."""
        incidents = self.digest.summary.all_incidents if self.digest else ()
        return tuple(incident for incident in incidents if incident.status == "open")

    def with_mutes(self) -> StoredState:
        """Return the state with the directory's present mutes, and its incidents marked by them."""
        mutes = tuple(read_mutes(self.places))
        if self.digest is None or self.model is None:
            return replace(self, mutes=mutes)
        digest = with_present_marks(self.digest, self.journal.next_number - 1, mutes, self.model)
        return replace(self, mutes=mutes, digest=digest)

    def find(self, fingerprint: str) -> WindowRecord | None:
        """Return the window with this fingerprint, if it is in the model or in the scores."""
        found = [window for window in self.journal.windows if window.fingerprint == fingerprint]
        for window in found or read_archive(self.places, self.journal, fingerprint):
            if self.journal.unlearnt is None or self.places.batch(window.number).exists():
                return window
        return None

    def check_unscored(self, clock: Axis) -> None:
        """Refuse steps that have scores, but are new to a model that someone has put in place."""
        if self.journal.unlearnt is None:
            return
        after, until = self.journal.unlearnt
        first, last = map(time_order, clock.text(np.array([0, -1])))
        if first > time_order(until) or last <= time_order(after):
            return
        advice = "leave those times out, as rollback has no copy of a model that has them"
        if self.journal.checkpoints and not self.checkpointed:
            advice = (
                f"to put back the latest model, run: {rollback_command(self.places, 0)}\n"
                f"If the scores are from a backup too, delete {self.places.journal} instead"
            )
        raise InputError(
            f"the times after {after} up to {until} have scores, which this window would double, "
            f"since {self.places.model} was replaced by a model without them; {advice}"
        )

    def with_warnings(self, warnings: tuple[str, ...], notes: tuple[str, ...]) -> StoredState:
        """Return the state with what the report is to say in place of the last window's words."""
        if self.digest is None:
            return self
        summary = replace(self.digest.summary, warnings=warnings, notes=notes)
        return replace(self, digest=replace(self.digest, summary=summary))


def find_places(runtime: Runtime, directory: Location) -> Places:
    """Return the places of `detect`'s directory, or of the stream with this checkpoint."""
    places = Places.of_detect(directory)
    if read_head(places) is None:
        return places
    return Places.parse(runtime, directory, JOURNAL.read(places.head)[0]["places"])


def open_state(places: Places, overwrite: bool, stream_batch: int | None) -> StoredState:
    """Finish a commit that was interrupted, and read the state. The caller holds the lock."""
    return _committed_state(places, overwrite, stream_batch).with_mutes()


def _committed_state(places: Places, overwrite: bool, stream_batch: int | None) -> StoredState:
    if overwrite:
        return _blank_state(places)
    if (head := read_head(places)) is None:
        return _adopted_state(places, None, stream_batch)
    journal = head.journal
    notes = []
    if apply(places, head) and not head.is_rollback:
        window = journal.windows[-1]
        notes.append(
            f"the last run was stopped just after it had committed {window.describe()}, which "
            f"stands, with its {words.plural(window.alerts, 'alert')}"
        )
    if journal.checkpoints[-1].model is None:
        return _adopted_state(places, head.transaction, stream_batch)
    if not places.model.exists() and not places.scores.exists():  # Someone has cleared them.
        return _blank_state(places)

    model = read_present_model(places)
    checkpointed = _is_checkpointed(places, journal)
    if not checkpointed:
        journal = _with_other_model(journal, model)
        notes.append(
            f"{places.model} is not the model that the last window left; it is used as it is"
        )
    digest, damaged = read_digest(places, journal)
    notes += dict.fromkeys(damaged + _check_batches(places, journal))
    return StoredState(
        places, journal, head.transaction, model, digest, checkpointed, notes=tuple(notes)
    )


def read_head(places: Places) -> Head | None:
    """Return the journal's head, if there is one."""
    try:
        return Head.read(places)
    except Damaged as error:
        advice = f"delete {places.journal}, and the next run makes it again from the scores"
        raise InputError(f"{error.finding}; {advice}") from error


def has_journal(places: Places) -> bool:
    """Return whether the journal lists any window."""
    head = read_head(places)
    return head is not None and bool(head.journal.windows)


def read_present_model(places: Places) -> Model:
    """Read a job's model. If that fails and the journal has a copy, say how to get it back."""
    try:
        return read_model(places.model)
    except InputError as error:
        head = read_head(places)
        if head is None or not _is_readable(places, head.journal):
            raise
        finding = error.finding if isinstance(error, Damaged) else error.message
        raise InputError(
            f"{finding}; to put back the journal's copy, run: {rollback_command(places, 0)}"
        ) from error


def read_digest(places: Places, journal: Journal) -> tuple[Digest | None, list[str]]:
    """Return the present digest, and notes on damaged batches if it had to be made from those."""
    if places.is_stream or not journal.windows:
        return None, []
    try:
        return Digest.read(places.journal.child(f"{journal.checkpoints[-1].name}/digest")), []
    except InputError:
        return digest_of_batches(places, journal)


def rollback_command(places: Places, windows: int) -> str:
    """Return the command that undoes so many windows."""
    return shlex.join(["mach-spark", "rollback", str(places.root), "--windows", str(windows)])


def _is_readable(places: Places, journal: Journal) -> bool:
    """Return whether the model of any checkpoint can be read."""
    for checkpoint in reversed(journal.checkpoints):
        try:
            read_model(places.journal.child(f"{checkpoint.name}/model"))
        except InputError:
            continue
        return True
    return False


def _blank_state(places: Places) -> StoredState:
    """Return the state of a first run that replaces an earlier one."""
    try:
        head = Head.read(places)
    except Damaged:
        head = None
    obsolete = tuple(map(number_of, batches_in(places.scores)))
    return StoredState(places, Journal(), head.transaction if head else None, obsolete=obsolete)


def _adopted_state(
    places: Places, transaction: str | None, stream_batch: int | None
) -> StoredState:
    """Return the state of a directory whose journal, if it has one, lists nothing."""
    model = read_model(places.model) if places.is_stream or is_published(places.model) else None
    adopted = adopt(places, model, stream_batch)
    journal = adopted.journal
    if model is None and journal.windows:
        raise InputError(
            f"{places.scores} holds scores, but their model is gone; restore it, or use "
            "`--overwrite` to delete them and start afresh"
        )
    if model is not None:
        journal = _with_other_model(journal, model)
    digest, notes = (None, []) if places.is_stream else digest_of_batches(places, journal)
    return StoredState(
        places,
        journal,
        transaction,
        model,
        digest,
        unfinished=adopted.unfinished,
        notes=tuple(notes),
    )


def _is_checkpointed(places: Places, journal: Journal) -> bool:
    """Return whether the model is the last checkpoint's. Refuse a backup of an earlier one's."""
    checksums = [checkpoint.model for checkpoint in reversed(journal.checkpoints)]
    checksum = model_checksum(places.model)
    if checksum not in checksums:
        return False
    if behind := checksums.index(checksum):
        raise InputError(
            f"{places.model} is from before the last {words.plural(behind, 'window')}, whose "
            f"scores would be doubled. To undo those too, run: {rollback_command(places, behind)}\n"
            f"To put back the latest model, run: {rollback_command(places, 0)}"
        )
    return True


def _with_other_model(journal: Journal, model: Model) -> Journal:
    """Note which scored times are lacking in a model that someone else has put in place."""
    [last] = model.layout.time_axis.text(slice(-1, None))
    ends = (window.end for window in journal.windows if window.end is not None)
    end = max(ends, key=time_order, default=last)
    if time_order(end) <= time_order(last):
        return journal
    return replace(journal, unlearnt=(last, end))


def _check_batches(places: Places, journal: Journal) -> list[str]:
    """Return a note on each recent batch that has become smaller. One that is gone was deleted."""
    windows = journal.windows[-RECENT_WINDOWS:]
    if places.scores.local is None:
        turns = -(-len(windows) // _CHECKED_REMOTELY) or 1
        windows = windows[journal.next_number % turns :: turns]
    notes = []
    for window in windows:
        batch = places.batch(window.number)
        try:
            intact = not batch.is_dir() or output_bytes(batch) >= window.nbytes
        except (InputError, OSError):
            intact = False
        if not intact:
            notes.append(damage_note(places, window))
    return notes
