"""Directories on a store that can't rename: each write is a new version, and one put commits it.

    model/_current.json                  {"format_version": 1, "version": "version-000007-..."}
    model/version-000007-3f9c0a7d51e2/   the files

A writer takes the next number, writes its files, and replaces the pointer on the condition that it
is still the one that the writer started from. Once a number is committed, no other version with
that number or a lower one ever can be, so all of those are deleted at once.
"""

from __future__ import annotations

import json
import logging
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mach_spark.errors import InputError, cleaning_up
from mach_spark.storage.location import Location
from mach_spark.storage.names import POINTER, VERSION
from mach_spark.storage.owner import PARTIAL, is_abandoned

log = logging.getLogger(__name__)

_first_read: ContextVar[dict[Location, str | None] | None] = ContextVar("first_read", default=None)


@contextmanager
def guarding_reads() -> Iterator[None]:
    """Inside, a directory is replaced only if it is still the version that was first read."""
    outer, own = _first_read.get(), dict[Location, str | None]()
    token = _first_read.set(own)
    try:
        yield
    finally:
        _first_read.reset(token)
        if outer is not None:
            outer.update(own)


def current(directory: Location) -> Location:
    """Where the files are: in the committed version, or in the directory if it has no versions."""
    if (name := _read_pointer(directory)[0]) is not None:
        return directory.child(name)
    if directory.is_dir() and directory.children("version-"):
        names = [entry.name for entry in directory.children()]
        if all(VERSION.fullmatch(name) or name.startswith((POINTER, ".")) for name in names):
            return directory.child("no-committed-version")  # The first write never finished.
    return directory


@contextmanager
def new_version(directory: Location, check: Callable[[], None]) -> Iterator[Location]:
    """Yield a directory to fill. `check` may refuse to replace what is there at the start."""
    base = _read_pointer(directory)[1]
    check()
    number = _number(base or "") + 1
    version = directory.child(f"version-{number:06}-{uuid.uuid4().hex[:12]}")
    pointer = directory.child(POINTER)
    try:
        yield version
        safe = warn_unless_conditional(pointer, directory)
    except BaseException:
        _discard(version)
        raise
    seen = pointer.read_if_exists()
    # If this put fails without an answer it may yet take effect, so the version then stays.
    if directory.current_version() != base or not pointer.put_if(_pointer_to(version.name), seen):
        _discard(version)
        raise overtaken(directory)
    if (first_read := _first_read.get()) is not None:
        first_read[directory] = version.name
    with cleaning_up(f"remove the old versions of {directory}"):
        # Without the condition, another writer could still commit the same number.
        last_dead = number if safe else number - 1
        for entry in directory.children():
            if entry.name.startswith(PARTIAL) and not is_abandoned(entry.name):
                continue  # Another writer is trying out the store.
            if entry not in (pointer, version) and _number(entry.name) <= last_dead:
                entry.remove()


def warn_unless_conditional(file: Location, output: Location) -> bool:
    if not (conditional := file.has_conditional_put()):
        log.warning(
            "the store of %s has no conditional put that this package can use, so of two jobs "
            "that write it at once, one could be lost; run one at a time",
            output,
        )
    return conditional


def overtaken(output: Location) -> InputError:
    return InputError(
        f"another job wrote {output} while this one ran, so this one's result was not saved; "
        "run it again"
    )


def _read_pointer(directory: Location) -> tuple[str | None, str | None]:
    """The current version, and the one that a write must still find there."""
    name = directory.current_version() if directory.is_dir() else None
    first_read = _first_read.get()
    return name, name if first_read is None else first_read.setdefault(directory, name)


def _pointer_to(name: str) -> bytes:
    return f"{json.dumps({'format_version': 1, 'version': name})}\n".encode()


def _number(name: str) -> int:
    """0 for any other name, such as that of a file from before the directory had versions."""
    return int(found["number"]) if (found := VERSION.fullmatch(name)) else 0


def _discard(version: Location) -> None:
    with cleaning_up("remove partial output"):
        version.remove()
