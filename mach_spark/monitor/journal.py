"""The journal: which windows are in a directory, and the states that it can go back to."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from mach_spark.http_client import is_url
from mach_spark.storage.stored_format import Header, StoredFormat

JOURNAL = StoredFormat("journal", "journal.json", version=1)
RECENT_WINDOWS = 200  # that the journal lists in its own file, and that the report shows
UNDOABLE_WINDOWS = 7


@dataclass(frozen=True)
class WindowRecord:
    """One window that is in. Its scores are in the batch with its number."""

    number: int
    fingerprint: str  # of its content; empty if that is not known
    start: str | None  # the first and the last step that it has added, if any
    end: str | None
    entries: int = 0  # at those steps
    steps: int = 0  # of those, that have data
    rows: int = 0
    alerts: int = 0
    nbytes: int = 0  # of its batch
    source: Sequence[str] = ()  # the arguments that name its input in a command, if any can

    @property
    def is_of_server(self) -> bool:
        """Whether it was read from a server."""
        return bool(self.source) and is_url(self.source[0])

    def describe(self) -> str:
        """Return its number and its times, in words."""
        span = "" if self.start is None else f" ({self.start} to {self.end})"
        return f"window {self.number}{span}"


@dataclass(frozen=True)
class Checkpoint:
    """A copy of the state after some window, in the journal's directory."""

    name: str
    model: str | None  # the checksum of its model; None before the first window
    oldest: int  # the number of its first window that has not expired


@dataclass(frozen=True)
class Settings:
    """The options that later windows keep."""

    per: tuple[str, ...] | None = None
    threshold: float | None = None
    normal_after: int | str | None = None
    left_out: tuple[str, ...] | None = None  # the columns that the first window did without


@dataclass(frozen=True)
class Journal:
    """What has been committed. The last checkpoint is the present state."""

    windows: tuple[WindowRecord, ...] = ()  # Older ones are in the archive.
    oldest: int = 0  # the number of the first window that has not expired
    settings: Settings = Settings()
    # The times that have scores and are not in the model, since someone has replaced that.
    unlearnt: tuple[str, str] | None = None
    checkpoints: tuple[Checkpoint, ...] = ()

    @classmethod
    def parse(cls, header: Header) -> Journal:
        """The inverse of `dump`."""
        settings = {name: _frozen(value) for name, value in header["settings"].items()}
        return cls(
            tuple(WindowRecord(**record) for record in header["windows"]),
            header["oldest"],
            Settings(**settings),
            _frozen(header["unlearnt"]),
            tuple(Checkpoint(**record) for record in header["checkpoints"]),
        )

    def dump(self) -> Header:
        """Return the journal as JSON has it. The names of the fields are a format."""
        return dataclasses.asdict(self)

    @property
    def next_number(self) -> int:
        """The lowest number that a new window may have."""
        return self.windows[-1].number + 1 if self.windows else self.oldest

    @property
    def has_archive(self) -> bool:
        """Whether there may be windows that have neither expired nor are listed here."""
        return bool(self.windows) and self.oldest < self.windows[0].number

    @property
    def undoable(self) -> int:
        """The number of windows that can be rolled back."""
        return max(0, len(self.checkpoints) - 1)

    def with_checkpoint(self, checkpoint: Checkpoint) -> Journal:
        """Return the journal with a new present state, and without those that are too old."""
        return replace(self, checkpoints=(*self.checkpoints[-UNDOABLE_WINDOWS:], checkpoint))


def _frozen(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value
