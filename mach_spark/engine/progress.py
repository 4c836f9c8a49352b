"""Progress bars on stderr, for work that turns out to be long."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from mach_spark import words

log = logging.getLogger("mach_spark")
_step: ContextVar[str] = ContextVar("step", default="working")
_QUIET_SECONDS = 1.0


def _as_plain_text(record: logging.LogRecord) -> bool:
    """Keep the labels and paths in a message from steering the terminal that shows it."""
    record.msg = words.printable(record.getMessage())
    record.args = ()
    return True


log.addFilter(_as_plain_text)


@contextmanager
def step(title: str) -> Iterator[None]:
    """Name the work done inside, for the log and for progress bars."""
    log.info(title)
    token, started = _step.set(title), time.perf_counter()
    try:
        yield
    finally:
        _step.reset(token)
        log.debug("%s took %.2f s", title, time.perf_counter() - started)


class Progress:
    """A bar for the current step, shown on a terminal when the log is on."""

    def __init__(self) -> None:
        self.wanted = log.isEnabledFor(logging.INFO) and sys.stderr.isatty()
        self._title, self._started = _step.get(), time.monotonic()
        self._bar: Any = None

    def show(self, done: int, total: int) -> None:
        if not self.wanted or time.monotonic() - self._started < _QUIET_SECONDS:
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(desc=self._title, total=total, initial=done, unit="part", leave=False)
        self._bar.total = total
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
