"""Change a job's model, scores and incidents together, or not at all.

1. Stage. The new state is written as a checkpoint and the new scores as a hidden batch, along with
   the lists of what to remove and what to install. Nothing that a reader sees has changed.
2. Commit. The journal's head is replaced in one step, and names this transaction.
3. Apply. The lists are carried out and then deleted. Each of their steps can be made twice, so a
   run that finds the head's lists still there finishes the work of one that was killed.
"""

from __future__ import annotations

import json
import uuid
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace

import pyarrow as pa
import pyarrow.parquet as pq

from mach_spark.errors import cleaning_up
from mach_spark.models.base import MODEL, Model, write_model
from mach_spark.models.store import model_checksum
from mach_spark.monitor.digest import Digest
from mach_spark.monitor.journal import JOURNAL, Checkpoint, Journal, WindowRecord
from mach_spark.monitor.places import Places
from mach_spark.monitor.score_store import batch_in, number_of
from mach_spark.storage.location import Location
from mach_spark.storage.moving import copy_output, move_directory
from mach_spark.storage.output import check_output, publish_bytes, published, publishing, unpublish


@dataclass(frozen=True)
class Head:
    """The journal, and the name of the transaction that committed it."""

    journal: Journal
    transaction: str

    @property
    def is_rollback(self) -> bool:
        """Whether that transaction went back to an earlier checkpoint."""
        return not self.journal.checkpoints[-1].name.startswith(self.transaction)

    @classmethod
    def read(cls, places: Places) -> Head | None:
        """Return the head of a directory, if it has one."""
        if not JOURNAL.holds(places.head):
            return None
        header, _ = JOURNAL.read(places.head)
        with JOURNAL.parsing(places.head):
            return cls(Journal.parse(header), header["transaction"])


class Transaction:
    """One change to a directory whose lock the caller holds. Leaving it uncommitted undoes it."""

    def __init__(self, places: Places, previous: str | None) -> None:
        self.places = places
        self.name = f"{_revision(previous or '') + 1:06}-{uuid.uuid4().hex[:12]}"
        self.batch = places.staged.child(self.name)  # where to publish the new scores
        self._checkpoints = 0
        self._decided = False
        self._new_directories = [d for d in (places.scores, places.journal) if not d.exists()]

    def __enter__(self) -> Transaction:
        return self

    def __exit__(self, *_: object) -> None:
        if self._decided:  # A commit that got no answer may still take effect.
            return
        with cleaning_up("remove partial output"):
            places = self.places
            for entry in _entries(places.journal, self.name):
                entry.remove()
            self.batch.remove()
            _remove_if_empty(places.staged, *self._new_directories)

    def checkpoint(self, journal: Journal, model: Model | None, digest: Digest | None) -> Journal:
        """Store a copy of a state, and return the journal with that as its last checkpoint."""
        self._checkpoints += 1
        directory = self.places.journal.child(f"{self.name}-{self._checkpoints}")
        checksum = None
        if model is not None:
            write_model(model, directory.child("model"), overwrite=False)
            checksum = model_checksum(directory.child("model"))
        if digest is not None:
            digest.write(directory.child("digest"))
        JOURNAL.write(directory, replace(journal, checkpoints=()).dump(), {})
        directory.sync()
        return journal.with_checkpoint(Checkpoint(directory.name, checksum, journal.oldest))

    def commit(
        self,
        journal: Journal,
        *,
        batch: int | None = None,
        removed: Iterable[int] = (),
        expired: Iterable[int] = (),
        archived: Sequence[WindowRecord] = (),
        afresh: bool = False,
    ) -> None:
        """Make the journal's last checkpoint the present state.

        The staged scores become the `batch` of that number. The batches that are `removed` are
        deleted, and those that have `expired` are hidden. A start `afresh` clears the archive and
        the hidden batches too.
        """
        places = self.places
        check_output(places.model, overwrite=True, marker=MODEL.marker)
        lists = {
            "remove": {"batches": list(removed), "afresh": afresh},
            "install": {
                "batch": batch,
                "expired": list(expired),
                "archived": [asdict(record) for record in archived],
            },
        }
        for phase, content in lists.items():
            file = places.journal.child(f"{self.name}.{phase}")
            file.write_bytes(json.dumps(content).encode())
            file.sync()
        header = {"transaction": self.name, "places": places.dump()} | journal.dump()
        with publishing(places.head, overwrite=True, marker=JOURNAL.marker) as partial:
            JOURNAL.write(partial, header, {})
            self._decided = True
        apply(places, Head(journal, self.name))


def apply(places: Places, head: Head) -> bool:
    """Carry out what is left of the head's transaction, and return whether anything was."""
    removal = places.journal.child(f"{head.transaction}.remove")
    if (content := removal.read_if_exists()) is not None:
        _remove(places, **json.loads(content))
        removal.remove()  # From here on, a batch of the same number is the new one.
    installation = places.journal.child(f"{head.transaction}.install")
    if (content := installation.read_if_exists()) is None:
        return False
    _install(places, head, **json.loads(content))
    installation.remove()
    with cleaning_up("remove old checkpoints"):
        _clear_unused(places, head)
    return True


def read_archive(places: Places, journal: Journal, name: str = "") -> list[WindowRecord]:
    """Return the windows that only the archive lists: all of them, or that of one fingerprint."""
    if not journal.has_archive:
        return []
    records = []
    for file in [places.archive.child(name)] if name else _entries(places.archive):
        with suppress(FileNotFoundError, ValueError, TypeError):
            records.append(WindowRecord(**json.loads(file.read_bytes())))
    numbers = range(journal.oldest, journal.windows[0].number)
    return sorted(
        (record for record in records if record.number in numbers), key=lambda r: r.number
    )


def _remove(places: Places, batches: list[int], afresh: bool) -> None:
    for number in batches:
        unpublish(places.batch(number))
        batch_in(places.expired, number).remove()
    if afresh:
        places.archive.remove()
        places.expired.remove()


def _install(
    places: Places, head: Head, batch: int | None, expired: list[int], archived: list[dict]
) -> None:
    journal = head.journal
    present = journal.checkpoints[-1]
    checkpoint = places.journal.child(present.name)
    if present.model is None:
        for output in places.model, places.incidents, places.report:
            unpublish(output)
        return
    copy_output(checkpoint.child("model"), places.model, MODEL.marker)
    if batch is not None:
        move_directory(places.staged.child(head.transaction), places.batch(batch))
    for number in expired:
        move_directory(places.batch(number), batch_in(places.expired, number))
    for hidden in _entries(places.expired):
        if number_of(hidden) >= journal.oldest:  # A rollback has brought it back.
            move_directory(hidden, places.batch(number_of(hidden)))
    for record in archived:
        file = places.archive.child(record["fingerprint"] or str(record["number"]))
        file.write_bytes(json.dumps(record).encode())
    if not places.is_stream:
        _publish_incidents(Digest.read_incidents(checkpoint.child("digest")), places.incidents)


def mark_incidents(table: pa.Table, file: Location) -> None:
    """Replace the file of incidents outside a transaction, and so only if other ones are muted."""
    with suppress(OSError, pa.ArrowException):
        stored = pq.ParquetFile(pa.BufferReader(published(file).read_bytes())).read(["muted"])
        if stored.equals(table.select(["muted"])):
            return
    _publish_incidents(table, file)


def _publish_incidents(table: pa.Table | None, file: Location) -> None:
    """Replace the file of incidents, or delete it if there is no table."""
    if table is None:
        unpublish(file)
        return
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink)
    publish_bytes(file, sink.getvalue().to_pybytes())


def _clear_unused(places: Places, head: Head) -> None:
    """Delete old checkpoints, the batches that only those had, and what killed runs have staged.

    What a later transaction has staged stays, since its writer may still be at work.
    """
    checkpoints = head.journal.checkpoints
    used = {checkpoint.name for checkpoint in checkpoints}
    for entry in (*_entries(places.journal), *_entries(places.staged)):
        if 0 < _revision(entry.name) <= _revision(head.transaction) and entry.name not in used:
            entry.remove()
    for hidden in _entries(places.expired):
        if number_of(hidden) < checkpoints[0].oldest:
            hidden.remove()
    _remove_if_empty(places.staged, places.expired)


def _revision(name: str) -> int:
    """Return the number that a transaction's files start with, or 0 for any other name."""
    number = name.partition("-")[0]
    return int(number) if number.isdecimal() else 0


def _entries(directory: Location, prefix: str = "") -> list[Location]:
    return directory.children(prefix) if directory.is_dir() else []


def _remove_if_empty(*directories: Location) -> None:
    for directory in directories:
        if directory.renames and not _entries(directory):
            directory.remove()
