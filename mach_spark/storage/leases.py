"""Locks on remote file systems, which lapse when their holder stops renewing them."""

import errno
import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from mach_spark.storage import owner
from mach_spark.storage.location import Location

log = logging.getLogger(__name__)

LAPSE_SECONDS = 30.0  # on an object store. HDFS has its own limit, of a minute.
_POLL_SECONDS = 0.5


@contextmanager
def file_lease(lock: Location, open_to_write: Callable[[], Any], wait: float) -> Iterator[None]:
    """HDFS leases a file to one writer, whose client renews the lease until the file is closed.

    `open_to_write` returns a context manager that holds the file open.
    """
    deadline = time.monotonic() + wait
    with ExitStack() as stack:
        while True:
            try:
                stack.enter_context(open_to_write())
                break
            except OSError as error:
                if error.errno == errno.ENOTSUP:
                    log.warning("%s cannot be locked; run one update at a time", lock.parent)
                    break
                if error.errno not in (errno.EBUSY, errno.EEXIST):
                    raise
                if time.monotonic() >= deadline:
                    raise TimeoutError(lock.uri) from error
                time.sleep(_POLL_SECONDS)
        yield


@contextmanager
def object_lease(lock: Location, wait: float) -> Iterator[None]:
    """The holder keeps writing a new stamp into the object, and empties it at the end.

    This only makes jobs take turns. A holder that stalls loses the lease without knowing it, and
    it is the conditional commit that then keeps it from undoing another's work.
    """
    held, finished = _acquire(lock, wait), threading.Event()

    def renew() -> None:
        nonlocal held
        while not finished.wait(LAPSE_SECONDS / 6):
            with suppress(OSError):
                if lock.put_if(stamp := owner.stamp().encode(), held):
                    held = stamp

    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield
    finally:
        finished.set()
        renewer.join()
        with suppress(OSError):  # The lease lapses by itself.
            lock.put_if(b"", held)


def _acquire(lock: Location, wait: float) -> bytes:
    # A lapse is timed on this machine's clock alone, which may differ from the holder's.
    began = since = time.monotonic()
    last = None
    while True:
        if (seen := lock.read_if_exists()) != last:
            last, since = seen, time.monotonic()
        lapsed = time.monotonic() - since > LAPSE_SECONDS
        free = not seen or lapsed or owner.is_dead(seen.decode(errors="replace"))
        if free and lock.put_if(stamp := owner.stamp().encode(), seen):
            return stamp
        if time.monotonic() - began >= wait:
            raise TimeoutError(lock.uri)
        time.sleep(_POLL_SECONDS)
