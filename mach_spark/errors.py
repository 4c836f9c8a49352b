"""The errors that a user can act on.

A message names an option as a flag in backticks: "raise `--memory`", "use `--missing ignore`".
A command prints it without the backticks, and Python shows the keyword in the flag's place.
"""

import logging
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_OPTION = re.compile(r"`--?([a-z][a-z-]*)(?: ([^`]+))?`")
_SWITCHES = {
    "bound",
    "count",
    "indices",
    "non_negative",
    "once",
    "overwrite",
    "quantize",
    "shuffle",
}


class InputError(ValueError):
    """Bad arguments or data. The message names the cause, the place and the way out."""

    def __init__(self, message: str = "") -> None:
        super().__init__(_OPTION.sub(_as_keyword, message))
        self.message = message  # with its backticks, to be quoted by another error

    @property
    def for_command_line(self) -> str:
        return _OPTION.sub(lambda option: option[0].strip("`"), self.message)


class EmptyInput(InputError):
    """The input holds no entry, which a scheduled job may treat as nothing to do."""


class MissingInput(InputError):
    """Nothing is at the input's path."""


class Damaged(InputError):
    """Something that was stored can't be read. `finding` says what is wrong, without any advice."""

    def __init__(self, finding: str) -> None:
        super().__init__(f"{finding}; restore it or make it again")
        self.finding = finding


class Unavailable(ConnectionError):
    """A server gave no answer, or an incomplete one. A later attempt may succeed.

    If it has answered with an error, that has a `status`, and is what it has `said`.
    """

    def __init__(self, message: str, status: int | None = None, said: str = "") -> None:
        super().__init__(message)
        self.status = status
        self.said = said


class OverBudget(InputError):
    """The job can't fit the memory budget. `need` says by how much, without any advice."""

    def __init__(self, message: str, need: str = "") -> None:
        super().__init__(message)
        self.need = need


def _as_keyword(option: re.Match[str]) -> str:
    name = option[1].replace("-", "_")
    if option[2] is None:
        return f"{name}=True" if name in _SWITCHES else f"`{name}`"
    values = (
        v if re.fullmatch(r"\d+(\.\d+)?(e-\d+)?", v) else f'"{v}"' for v in option[2].split("|")
    )
    return f"{name}={' or '.join(values)}"


@contextmanager
def cleaning_up(task: str) -> Iterator[None]:
    """Around a clean-up, whose failure must not undo a result or hide the error that caused it."""
    level = logging.WARNING if sys.exception() is None else logging.DEBUG
    try:
        yield
    except Exception as error:  # Py4J's errors would ask the JVM for their text.
        logging.getLogger("mach_spark").log(level, "could not %s (%s)", task, type(error).__name__)
