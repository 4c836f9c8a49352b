"""The `explain` command for an incident's range, safe to paste into a POSIX shell."""

from __future__ import annotations

import itertools
import shlex
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from mach_spark.ingest.guess.command import as_flags
from mach_spark.monitor.journal import WindowRecord
from mach_spark.monitor.results import Incident, time_order

PLACEHOLDER = "TABLE"
_MOST_FILES = 16
# Before an incident come so many windows, and more if those have fewer steps.
_WINDOWS_BEFORE = 2
_STEPS_BEFORE = 96
_SERVER_OPTIONS = ("host_label", "time_bucket", "time_zone", "counters")
_MODEL_OPTIONS = ("standardize", "shape", "labels")  # which `explain` has no use for


class Command(NamedTuple):
    """A command line, and what its reader must know of it, if anything."""

    text: str
    caveat: str = ""


class ExplainCommands:
    """Makes the commands for the incidents of some windows, which were read with table options."""

    def __init__(self, windows: Sequence[WindowRecord], table: Mapping[str, Any]) -> None:
        self.windows = [window for window in windows if window.start is not None]
        self.spans = [(time_order(window.start), time_order(window.end)) for window in self.windows]
        self.server_flags = _flags({name: table.get(name) for name in _SERVER_OPTIONS})
        self.file_flags = _flags(
            {name: table[name] for name in table if name not in _MODEL_OPTIONS}
        )

    def of(self, incident: Incident) -> Command:
        """Return the command for an incident's range, and for its host if it has just one."""
        start = time_order(incident.start)
        end = time_order(incident.end)
        places = [
            place
            for place, (first, last) in enumerate(self.spans)
            if first <= end and start <= last
        ]
        during = [self.windows[place] for place in places]
        flags = self.file_flags
        caveat = ""
        nearest = (during or self.windows)[-1:]  # A server has the times of all windows.
        if nearest and nearest[0].is_of_server:
            inputs = list(nearest[0].source)
            flags = self.server_flags
        elif not during or not all(window.source for window in during):
            inputs = [PLACEHOLDER]
        else:
            files = _files([*self._before(places[0]), *during])
            inputs = [*files[:_MOST_FILES], *during[-1].source[1:]]
            if len(files) > _MOST_FILES:
                caveat = f"It names only the first {_MOST_FILES} of {len(files):,} files."

        arguments = [*inputs, *_option("--start", incident.start), *_option("--end", incident.end)]
        if len(incident.hosts) == 1 and not incident.fleet_wide and "\0" not in incident.hosts[0]:
            arguments += _option("--host", incident.hosts[0])
        return Command(f"mach-spark explain {' '.join(map(quoted, arguments))}{flags}", caveat)

    def _before(self, place: int) -> list[WindowRecord]:
        """Return the windows before one, which tell `explain` what is usual."""
        chosen: list[WindowRecord] = []
        for window in self.windows[:place][::-1][: _MOST_FILES // 2]:
            steps = sum(taken.steps for taken in chosen)
            if len(chosen) >= _WINDOWS_BEFORE and steps >= _STEPS_BEFORE:
                break
            chosen.append(window)
        return chosen[::-1]


def quoted(argument: str) -> str:
    """Quote text as one argument. What can't be shown or pasted is spelled for `printf`.

    A newline stays as it is inside its quotes, since a shell drops one at the end of `$(...)`.
    """
    if argument.isprintable():
        return shlex.quote(argument)
    parts = []
    for shown, letters in itertools.groupby(argument, _can_be_shown):
        text = "".join(letters)
        if shown:
            parts.append(shlex.quote(text))
        else:
            codes = "".join(f"\\{byte:03o}" for byte in text.encode(errors="surrogateescape"))
            parts.append(f"\"$(printf '{codes}')\"")
    return "".join(parts)


def _can_be_shown(letter: str) -> bool:
    return letter.isprintable() or letter == "\n"


def _option(flag: str, value: str | None) -> list[str]:
    return [f"{flag}={value}"] if str(value).startswith("-") else [flag, str(value)]


def _flags(options: Mapping[str, Any]) -> str:
    """Return the options that are set as the end of a command line."""
    given = {
        name: value for name, value in options.items() if value is not None and value is not False
    }
    return "".join(f" {quoted(argument)}" for argument in shlex.split(as_flags(given)))


def _files(windows: Sequence[WindowRecord]) -> list[str]:
    named = (window for window in windows if window.source and not window.is_of_server)
    return list(dict.fromkeys(window.source[0] for window in named))
