"""Outputs that appear whole or not at all, and never replace anything by accident."""

from __future__ import annotations

import errno
import logging
import os
import re
import socket
import tempfile
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mach_spark.errors import InputError, cleaning_up
from mach_spark.storage.locate import locate
from mach_spark.storage.location import Location

log = logging.getLogger(__name__)

# The output's own name comes last, so that writers which look at the suffix see the right one.
_PARTIAL = re.compile(r"\.partial-(?P<machine>\w+)-(?P<pid>\d+)-(?P<started>\d+)-\w+-")
_ABANDONED_SECONDS = 2 * 24 * 3600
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
        while not directory.exists() and directory != directory.parent:
            directory = directory.parent
        if not directory.is_dir():
            raise InputError(f"cannot write {location}: {directory} is not a directory")
        probe = directory.child(_partial_name(location))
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
    """Yield a hidden sibling to create, which takes the place of `location` on success."""
    location = _followed(location)
    if location.parent.is_dir():
        _clear_abandoned(location.parent)  # First, as they may be what fills the disk.
    check_output(location, overwrite=overwrite, marker=marker)
    location.parent.mkdir()
    partial = location.parent.child(_partial_name(location))
    try:
        yield partial
        partial.sync()
        _check_replaceable(location, overwrite, marker)  # Another run may have finished first.
        _swap(partial, location)
    except OSError as error:
        if error.errno in _NO_ROOM:
            reason = f"no room to write {location}, which is unchanged: {error.strerror}"
            raise OSError(error.errno, reason) from error
        raise
    finally:
        with cleaning_up("remove partial output"):
            partial.remove()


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


def published(location: Location) -> Location:
    """Where to read an output: the copy set aside, if its writer died between two renames."""
    if location.exists():
        return location
    previous = _previous(_followed(location))
    return previous if previous.exists() else location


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
        yield


def _check_replaceable(location: Location, overwrite: bool, marker: str | None) -> None:
    current = published(location)
    if not current.exists():
        return
    path = current.local
    if path is not None and not (path.is_file() or path.is_dir()):
        raise InputError(f"{location} is not a regular file; name another output")
    if path is not None and (os.path.ismount(path) or path == Path.cwd()):
        raise InputError(f"the directory {location} cannot be replaced; name an output inside it")
    if current.is_dir():
        if not current.children():
            return
        if marker is None:
            raise InputError(f"{location} exists and is a directory; name a file to write")
        if overwrite and not current.child(marker).exists():
            raise InputError(
                f"{location} has no {marker}, so it is not an earlier output of this kind and "
                "`--overwrite` will not replace it; remove it or name another output"
            )
    if not overwrite:
        raise InputError(f"{location} exists; use `--overwrite` to replace it")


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
    if previous.exists():
        # Renamed first: a copy that is half deleted must never be taken for the output.
        discarded = location.parent.child(_partial_name(location))
        with suppress(OSError):
            previous.rename(discarded)
            discarded.remove()


def _followed(location: Location) -> Location:
    """Write through a symbolic link, as opening it would, instead of replacing the link."""
    path = location.local
    return locate(os.path.realpath(path)) if path and os.path.islink(path) else location


def _previous(location: Location) -> Location:
    return location.parent.child(f".previous-{location.name}")


def _partial_name(location: Location) -> str:
    owner = f"{_machine()}-{os.getpid()}-{int(time.time())}-{uuid.uuid4().hex[:6]}"
    return f".partial-{owner}-{location.name[-48:]}"


def _machine() -> str:
    """Names the space in which process ids mean something: a host, or a container on it."""
    name = socket.gethostname()
    with suppress(OSError):
        name += os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32(name.encode()):08x}"


def _clear_abandoned(directory: Location) -> None:
    """Delete what killed runs left. On another machine only age can tell that a run is dead."""
    with suppress(OSError):
        for entry in directory.children(".partial-"):
            if not (owner := _PARTIAL.match(entry.name)):
                continue
            dead = owner["machine"] == _machine() and not _is_running(int(owner["pid"]))
            if dead or time.time() - int(owner["started"]) > _ABANDONED_SECONDS:
                with suppress(OSError):
                    entry.remove()


def _is_running(pid: int) -> bool:
    import psutil  # which is slow to load

    return psutil.pid_exists(pid)
