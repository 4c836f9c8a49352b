"""Outputs that appear whole or not at all, and never replace anything by accident.

An output is written under a hidden name and then renamed. Where a rename is not one step, a
directory is committed as versions.py describes, and a file by one put.
"""

from __future__ import annotations

import errno
import functools
import logging
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mach_spark.errors import Damaged, InputError, cleaning_up
from mach_spark.storage import versions
from mach_spark.storage.locate import locate
from mach_spark.storage.location import Location
from mach_spark.storage.owner import PARTIAL, is_abandoned, partial_name

log = logging.getLogger(__name__)

_LARGEST_PUT = 64 << 20  # A larger file is uploaded in parts, which takes no condition.
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_output(location: Location, *, overwrite: bool, marker: str | None = None) -> None:
    """Refuse, before the long work, an output that could not be published after it.

    `marker` is a file that every directory of this kind holds; None means that the output is a
    file. Only a directory with the marker is ever replaced.
    """
    location = _followed(location)
    try:
        _check_replaceable(location, overwrite, marker)
        directory = location.parent
        while location.renames and not directory.exists() and directory != directory.parent:
            directory = directory.parent
        if directory.exists() and not directory.is_dir():
            raise InputError(f"cannot write {location}: {directory} is not a directory")
        probe = directory.child(partial_name(location.name))
        try:
            probe.write_bytes(b"\0")
        finally:
            with suppress(OSError):
                probe.remove()
    except OSError as error:
        raise InputError(f"cannot write {location}: {error.strerror or error}") from error


@contextmanager
def publishing(
    location: Location, *, overwrite: bool, marker: str | None = None
) -> Iterator[Location]:
    """Yield a file or directory to create, which takes the place of `location` on success."""
    location = _followed(location)
    if location.parent.is_dir():
        _clear_abandoned(location.parent)  # First, as they may be what fills the disk.
    check_output(location, overwrite=overwrite, marker=marker)
    check = functools.partial(_check_replaceable, location, overwrite, marker)
    if location.renames:
        commit = _by_rename(location, check)
    elif marker is None:
        commit = _by_put(location, check, overwrite)
    else:
        commit = versions.new_version(location, check)
    try:
        with commit as partial:
            yield partial
    except OSError as error:
        if error.errno in _NO_ROOM:
            reason = f"no room to write {location}, which is unchanged: {error.strerror}"
            raise OSError(error.errno, reason) from error
        raise
    _discard_previous(location)


@contextmanager
def writing(location: Location, *, overwrite: bool, marker: str | None = None) -> Iterator[Path]:
    """Like `publishing`, but yield a path on the local disk, wherever `location` is."""
    with publishing(location, overwrite=overwrite, marker=marker) as partial:
        if partial.local is not None:
            yield partial.local
        else:
            with tempfile.TemporaryDirectory(prefix="mach-spark-") as directory:
                path = Path(directory, location.name)
                yield path
                partial.upload(path)


@contextmanager
def making_directory(directory: Location) -> Iterator[None]:
    """Make a directory for some outputs. If it is new and the work fails, remove it again."""
    existed = directory.exists()
    directory.mkdir()
    try:
        yield
    except InputError:
        with suppress(OSError):
            if not existed and all(entry.name.endswith(".lock") for entry in directory.children()):
                directory.remove()
        raise


def publish_bytes(file: Location, data: bytes) -> None:
    """Replace a file, unless it holds these bytes already."""
    if not is_published(file) or published(file).read_bytes() != data:
        with publishing(file, overwrite=True) as partial:
            partial.write_bytes(data)


def unpublish(location: Location) -> None:
    """Delete an output, if it exists. Where it can be renamed, nobody sees half of it."""
    _discard_previous(location)
    _discard(location)


def published(location: Location) -> Location:
    """Where to read an output. That is itself, unless it has versions or was set aside."""
    try:
        if (place := versions.current(location)).exists():
            return place
        if place != location:
            location.intact_version()
    except PermissionError as error:
        raise InputError(f"cannot read {location}: {error.strerror}") from error
    previous = _previous(_followed(location))  # if its writer died between two renames
    with suppress(PermissionError):
        return previous if previous.exists() else place
    return place


def is_published(location: Location, name: str = "") -> bool:
    """Whether an output exists, or the file of this name in it, even while it is being replaced."""
    place, before = published(location), None
    while place != before:
        if (place.child(name) if name else place).exists():
            return True
        place, before = published(location), place
    return False


@contextmanager
def exclusive(location: Location, *, wait: float = 600) -> Iterator[None]:
    """Keep other updaters of `location` out. Wait up to `wait` seconds for one that is at work."""
    location = _followed(location)
    lock = location.parent.child(f".{location.name}.lock")
    with ExitStack() as stack:
        try:
            try:
                stack.enter_context(lock.lock(0))
            except TimeoutError:
                log.warning("waiting for another job that is updating %s", location)
                stack.enter_context(lock.lock(wait))
        except TimeoutError:
            raise InputError(f"another job is updating {location}; retry when it ends") from None
        except OSError as error:
            raise InputError(f"cannot write {location}: {error.strerror or error}") from error
        with versions.guarding_reads():
            yield


def _check_replaceable(location: Location, overwrite: bool, marker: str | None) -> None:
    try:
        current = published(location)
    except Damaged:
        if overwrite:
            return
        raise
    if not current.exists():
        return
    path = current.local
    if path is not None and not (path.is_file() or path.is_dir()):
        raise InputError(f"{location} is not a regular file; name another output")
    if path is not None and (os.path.ismount(path) or path == Path.cwd()):
        raise InputError(f"the directory {location} cannot be replaced; name an output inside it")
    if current.is_dir() or current.parent == location:
        if not current.children():
            return
        if marker is None:
            raise InputError(f"{location} exists and is a directory; name a file to write")
        if overwrite and not is_published(location, marker):
            raise InputError(
                f"{location} has no {marker}, so it is not an earlier output of this kind and "
                "`--overwrite` will not replace it; remove it or name another output"
            )
    elif marker is not None and not location.renames:
        raise InputError(f"{location} exists and is a file; remove it or name another output")
    if not overwrite:
        raise InputError(f"{location} exists; use `--overwrite` to replace it")


@contextmanager
def _by_rename(location: Location, check: Callable[[], None]) -> Iterator[Location]:
    location.parent.mkdir()
    partial = location.parent.child(partial_name(location.name))
    try:
        yield partial
        partial.sync()
        check()  # Another run may have finished first.
        _swap(partial, location)
    finally:
        with cleaning_up("remove partial output"):
            partial.remove()


@contextmanager
def _by_put(location: Location, check: Callable[[], None], overwrite: bool) -> Iterator[Location]:
    with tempfile.TemporaryDirectory(prefix="mach-spark-") as directory:
        file = Path(directory, location.name)
        yield locate(file)
        check()
        if overwrite or file.stat().st_size > _LARGEST_PUT:
            location.upload(file)
            return
        versions.warn_unless_conditional(location, location)
        if not location.put_if(file.read_bytes(), None):
            raise versions.overtaken(location)


def _swap(partial: Location, location: Location) -> None:
    previous = _previous(location)
    if not location.exists():
        partial.rename(location)
    elif not partial.replace(location):
        previous.remove()
        location.rename(previous)
        try:
            partial.rename(location)
        except OSError:
            previous.rename(location)
            raise


def _discard_previous(location: Location) -> None:
    with suppress(OSError):
        _discard(_previous(location))


def _discard(location: Location) -> None:
    if not location.exists():
        return
    if location.renames:  # A copy that is half deleted must never be taken for the output.
        discarded = location.parent.child(partial_name(location.name))
        location.rename(discarded)
        location = discarded
    location.remove()


def _followed(location: Location) -> Location:
    """Write through a symbolic link, as opening it would, instead of replacing the link."""
    path = location.local
    return locate(os.path.realpath(path)) if path and os.path.islink(path) else location


def _previous(location: Location) -> Location:
    return location.parent.child(f".previous-{location.name}")


def _clear_abandoned(directory: Location) -> None:
    with suppress(OSError):
        for entry in directory.children(PARTIAL):
            if is_abandoned(entry.name):
                with suppress(OSError):
                    entry.remove()
