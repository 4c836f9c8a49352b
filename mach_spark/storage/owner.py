"""Which process made a temporary file or holds a lock, and whether it is known to be dead."""

import os
import re
import socket
import time
import uuid
import zlib
from contextlib import suppress

_STAMP = re.compile(r"(?P<machine>\w+)-(?P<pid>\d+)-(?P<made>\d+)-\w+")
_ABANDONED_SECONDS = 2 * 24 * 3600
PARTIAL = ".partial-"


def stamp() -> str:
    """A text that names this process and the time, and is never the same twice."""
    return f"{_machine()}-{os.getpid()}-{int(time.time())}-{uuid.uuid4().hex[:6]}"


def partial_name(name: str) -> str:
    """A hidden name for work in progress. It ends like `name`, as writers look at suffixes."""
    return f"{PARTIAL}{stamp()}-{name[-48:]}"


def is_dead(stamped: str) -> bool:
    """Whether the process of a stamp has ended. That is known only on its own machine."""
    import psutil  # which is slow to load

    owner = _STAMP.match(stamped)
    return bool(owner and owner["machine"] == _machine() and not psutil.pid_exists(int(owner[2])))


def is_abandoned(partial: str) -> bool:
    """Whether a killed run left the file of this name. On another machine only age can tell."""
    if (owner := _STAMP.match(partial.removeprefix(PARTIAL))) is None:
        return False
    return is_dead(owner[0]) or time.time() - int(owner["made"]) > _ABANDONED_SECONDS


def _machine() -> str:
    """Names the space in which process ids mean something: a host, or a container on it."""
    name = socket.gethostname()
    with suppress(OSError):
        name += os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32(name.encode()):08x}"
