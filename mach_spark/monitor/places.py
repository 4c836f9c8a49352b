"""Where a monitoring job keeps its model, its scores and its journal."""

from __future__ import annotations

from dataclasses import dataclass

from mach_spark.errors import InputError
from mach_spark.models.base import MODEL
from mach_spark.monitor.score_store import SCORES, batch_in, batches_in
from mach_spark.runtime import Runtime
from mach_spark.storage.location import Location
from mach_spark.storage.names import is_hidden
from mach_spark.storage.output import check_output, is_published
from mach_spark.storage.stored_format import Header


@dataclass(frozen=True)
class Places:
    """The outputs of `detect`, or those of a stream, whose checkpoint is then the `root`."""

    root: Location
    model: Location
    scores: Location
    is_stream: bool = False  # A stream has neither a report nor one table of all incidents.

    @classmethod
    def of_detect(cls, directory: Location) -> Places:
        """Return the places inside the output of `detect`."""
        return cls(directory, directory.child("model"), directory.child("scores"))

    @classmethod
    def parse(cls, runtime: Runtime, root: Location, record: Header | None) -> Places:
        """The inverse of `dump`."""
        if record is None:
            return cls.of_detect(root)
        model = runtime.locate(record["model"])
        return cls(root, model, runtime.locate(record["scores"]), is_stream=True)

    def dump(self) -> Header | None:
        """Return what the journal must store of the places. `detect`'s directory may be moved."""
        return {"model": self.model.uri, "scores": self.scores.uri} if self.is_stream else None

    @property
    def incidents(self) -> Location:
        """The table of the recent windows' incidents."""
        return self.root.child("incidents.parquet")

    @property
    def report(self) -> Location:
        """The HTML file."""
        return self.root.child("report.html")

    @property
    def journal(self) -> Location:
        """The directory of the head, the checkpoints and the archive."""
        return self.root.child("_journal")

    @property
    def head(self) -> Location:
        """The journal as it was last committed."""
        return self.journal.child("head")

    @property
    def archive(self) -> Location:
        """A file for each window that the head no longer lists, named by its fingerprint."""
        return self.journal.child("archive")

    @property
    def mutes(self) -> Location:
        """The mutes. They are no part of the journal, so a rollback leaves them."""
        return self.root.child("_mutes")

    @property
    def alerts(self) -> Location:
        """The directory of a ledger for each destination. A rollback leaves them too."""
        return self.root.child("_alerts")

    @property
    def staged(self) -> Location:
        """Batches that are not committed yet. Readers of the scores pass over this name."""
        return self.scores.child(".staged")

    @property
    def expired(self) -> Location:
        """Batches that have expired so lately that a rollback may need them."""
        return self.scores.child(".expired")

    def batch(self, number: int) -> Location:
        """Return the directory of a window's scores."""
        return batch_in(self.scores, number)

    def check_unclaimed(self, *, overwrite: bool) -> None:
        """Refuse, before any work, to replace what `detect` did not write."""
        if self.head.exists() and not overwrite:
            return
        check_output(self.model, overwrite=True, marker=MODEL.marker)
        batches = batches_in(self.scores)
        earlier_run = bool(batches) or is_published(self.model)
        for file in self.incidents, self.report:
            check_output(file, overwrite=overwrite or earlier_run)
        check_output(self.scores.child(".probe"), overwrite=True)
        entries = self.scores.children() if self.scores.is_dir() else []
        files = [entry for entry in entries if not is_hidden(entry.name) and not entry.is_dir()]
        if files or SCORES.holds(self.scores) or any(map(_is_foreign, batches[-1:])):
            raise InputError(
                f"{self.scores} holds other files than detect's; name a new `--output`"
            )


def _is_foreign(batch: Location) -> bool:
    try:
        return "detect" not in SCORES.read(batch)[0]
    except InputError:  # It is damaged, which is noted later.
        return False
