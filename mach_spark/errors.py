"""The errors that a user can act on."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Bad arguments or data. The message names the cause, the place and the way out."""


class EmptyInput(InputError):
    """The input holds no entry, which a scheduled job may treat as nothing to do."""


class MissingInput(InputError):
    """Nothing is at the input's path."""


class OverBudget(InputError):
    """The job can't fit the memory budget."""


@contextmanager
def tidying(task: str) -> Iterator[None]:
    """Around a clean-up, whose failure must not undo a result or hide the error that caused it."""
    level = logging.WARNING if sys.exception() is None else logging.DEBUG
    try:
        yield
    except Exception as error:  # Py4J's errors would ask the JVM for their text.
        logging.getLogger("mach_spark").log(level, "could not %s (%s)", task, type(error).__name__)
