"""The command `mute`."""

import shlex
from argparse import ArgumentParser
from typing import Any

from mach_spark import words
from mach_spark.api.mute import mute
from mach_spark.cli import shared
from mach_spark.monitor.mutes import Mute, dump_mute

REQUIRED = ("directory",)


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("directory", nargs="?", metavar="DIR", help="detect's output, or a stream's checkpoint")
    add("--match", action="append", metavar="MODE=PATTERN", help="such as 'host=web-*'; repeatable")
    add("--from", dest="from_", metavar="T", help="leave incidents that begin earlier alone")
    add("--until", metavar="T|2h", help="and those that end later; a duration counts from now")
    add("--note", metavar="TEXT", help="why it is there")
    add("--list", action="store_true", help="print the mutes")
    add("--remove", metavar="ID", help="delete a mute")
    shared.add_engine(parser)


def run(directory: str, **options: Any) -> shared.Outcome:
    result = mute(directory, **options)
    if not isinstance(result, Mute):
        heading = f"{directory} has {words.plural(len(result), 'mute')}"
        record = {"mutes": [dump_mute(stored) for stored in result]}
        return shared.Outcome(record, [heading, *shared.aligned(map(_row, result))])
    heading = f"Removed from {directory}" if "remove" in options else f"Added to {directory}"
    lines = [heading, *shared.aligned([_row(result)]), *shared.noted(result.notes)]
    return shared.Outcome(dump_mute(result) | {"notes": result.notes}, lines)


def _row(shown: Mute) -> tuple[str, str]:
    pairs = (f"{mode}={pattern}" for mode in shown.match for pattern in shown.match[mode])
    parts = [shlex.join(pairs)]
    if shown.start is not None:
        parts.append(f"from {shown.start}")
    parts.append("until it is removed" if shown.until is None else f"until {shown.until}")
    line = ", ".join(parts)
    return shown.id, f"{line}: {shown.note}" if shown.note else line
