"""Take a monitoring job back to the state that it had some windows ago."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

from mach_spark import words
from mach_spark.errors import Damaged, InputError
from mach_spark.models.base import MODEL, Model
from mach_spark.models.store import model_checksum, read_model
from mach_spark.monitor.journal import JOURNAL, UNDOABLE_WINDOWS, Journal, WindowRecord
from mach_spark.monitor.places import Places
from mach_spark.monitor.process import DrawReport, show_state
from mach_spark.monitor.state import (
    StoredState,
    find_places,
    read_digest,
    read_head,
    rollback_command,
)
from mach_spark.monitor.transaction import Transaction, apply
from mach_spark.runtime import Runtime
from mach_spark.storage.location import Location
from mach_spark.storage.output import exclusive, published


@dataclass(frozen=True)
class RolledBack:
    """What a rollback has done. There is no model if it has undone the first window."""

    model: Model | None
    undone: tuple[WindowRecord, ...]
    undoable: int  # further windows
    notes: tuple[str, ...]


def roll_back(runtime: Runtime, directory: Location, count: int, draw: DrawReport) -> RolledBack:
    """Undo the last windows of `detect`'s directory, or of the stream with this checkpoint."""
    places = find_places(runtime, directory)
    if read_head(places) is None:
        raise InputError(
            f"{directory} has no journal; name the output of detect or the checkpoint of a stream. "
            "The windows of earlier releases can't be undone"
        )
    with exclusive(places.model):
        head = read_head(places)
        assert head is not None
        notes: tuple[str, ...] = ()
        if apply(places, head) and head.is_rollback:
            notes = ("the last rollback had been stopped, so this one has only finished that",)
            count = 0
        if count and not head.journal.undoable:
            raise InputError(f"the journal of {directory} has no earlier state to go back to")
        if count > head.journal.undoable:
            most = words.plural(head.journal.undoable, "window")
            raise InputError(f"only {most} of {directory} can be undone; lower `--windows`")
        journal, model = _earlier_state(places, head.journal, count)
        undone = _undone(places, head.journal, journal)
        digest, _ = read_digest(places, journal)
        notes += _note_on_other_model(places, head.journal)
        state = StoredState(places, journal, None, model, digest).with_mutes()
        _mark_as_model(places.model)
        with Transaction(places, head.transaction) as transaction:
            transaction.commit(journal, removed=[window.number for window in undone])

        if undone:
            names = words.some([window.describe() for window in undone], UNDOABLE_WINDOWS)
            state = state.with_warnings((f"rollback has undone {names}",), ())
        notes += show_state(state, draw)
    return RolledBack(model, undone, journal.undoable, notes)


def _note_on_other_model(places: Places, journal: Journal) -> tuple[str, ...]:
    """Return a note if a sound model is about to be replaced that no window has left."""
    try:
        read_model(places.model)
    except InputError:
        return ()
    if model_checksum(places.model) in {checkpoint.model for checkpoint in journal.checkpoints}:
        return ()
    return (f"{places.model} had been changed since the last window; that is undone too",)


def _mark_as_model(model: Location) -> None:
    """Give the remains of a model that has lost its header a blank one, to be replaceable."""
    with suppress(Damaged):
        place = published(model)
        names = [file.name for file in place.children()] if place.is_dir() else []
        if names and all(name.endswith(".parquet") for name in names):
            place.child(MODEL.marker).write_bytes(b"")


def _earlier_state(places: Places, journal: Journal, count: int) -> tuple[Journal, Model | None]:
    """Read the checkpoint from before the last `count` windows, and so check that it is whole."""
    checkpoints = journal.checkpoints[: len(journal.checkpoints) - count]
    directory = places.journal.child(checkpoints[-1].name)
    try:
        earlier = _journal_in(directory)
        model = read_model(directory.child("model")) if checkpoints[-1].model else None
    except InputError as error:
        if count == journal.undoable:
            raise
        finding = error.finding if isinstance(error, Damaged) else error.message
        raise InputError(
            f"{finding}; to go one window further back, run: {rollback_command(places, count + 1)}"
        ) from error
    return replace(earlier, checkpoints=checkpoints), model


def _undone(places: Places, journal: Journal, earlier: Journal) -> tuple[WindowRecord, ...]:
    """Return the windows that came after an earlier journal, among them any that have expired."""
    windows = {window.number: window for window in journal.windows}
    for checkpoint in journal.checkpoints[len(earlier.checkpoints) :]:
        with suppress(InputError):
            last = _journal_in(places.journal.child(checkpoint.name)).windows[-1]
            windows[last.number] = last
    return tuple(windows[number] for number in sorted(windows) if number >= earlier.next_number)


def _journal_in(checkpoint: Location) -> Journal:
    header, _ = JOURNAL.read(checkpoint)
    with JOURNAL.parsing(checkpoint):
        return Journal.parse(header)
