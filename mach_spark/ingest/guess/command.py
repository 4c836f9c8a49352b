"""Options as a user would type them, and the error that offers a whole command."""

import csv
import io
import shlex
from collections.abc import Mapping
from typing import Any

from mach_spark.errors import InputError


def as_flags(options: Mapping[str, Any]) -> str:
    """Quoted, so that a shell takes names from the data as mere text."""
    parts = []
    for name, value in options.items():
        flag, text = f"--{name.replace('_', '-')}", _as_text(value)
        separator = "=" if text.startswith("-") else " "
        parts.append(flag if value is True else f"{flag}{separator}{shlex.quote(text)}")
    return " ".join(parts)


def _as_text(value: Any) -> str:
    if not isinstance(value, tuple | list):
        return str(value)
    csv.writer(line := io.StringIO(), lineterminator="").writerow(value)
    return line.getvalue()


class AmbiguousTable(InputError):
    """A table that could be read in several ways. `options` are those of the likeliest."""

    def __init__(self, doubt: str, options: Mapping[str, Any]) -> None:
        super().__init__(doubt)
        self.doubt, self.options = doubt, dict(options)
        self.command = "mach-spark detect INPUT --output DIR"

    def __str__(self) -> str:
        keywords = ", ".join(f"{name}={value!r}" for name, value in self.options.items())
        return f"{self.doubt}; check this call and try it: detect(data, output, {keywords})"

    @property
    def for_command_line(self) -> str:
        command = f"{self.command} {as_flags(self.options)}"
        return f"{self.doubt}; check this command and try it:\n  {command}"
