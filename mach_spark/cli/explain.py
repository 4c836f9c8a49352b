"""The command that ranks the hosts and series that changed in a range of time."""

import math
import shlex
from argparse import ArgumentParser
from dataclasses import asdict
from typing import Any

from mach_spark import words
from mach_spark.api.explain import Explanation, explain
from mach_spark.causes.rows import RankedRow, changed_rows
from mach_spark.cli import shared
from mach_spark.ingest.guess.command import AmbiguousTable, as_flags
from mach_spark.storage.stored_format import to_record

REQUIRED = ("data", "start", "end")
_KEYS = ("start", "end", "steps", "chosen", "notes", "output")
_IN_JSON = 50  # rows of each table
_PRINTED_HOSTS = 5
_PRINTED_SERIES = 8
_LABEL_WIDTH = 70


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("data", nargs="*", metavar="INPUT", help="files, directories or globs, read as one table")
    add("--start", metavar="T", help="the range's first time, date or step")
    add("--end", metavar="T", help="its last, which is included")
    add("--host", metavar="NAME", help="keep only this host's series")
    add("--output", metavar="FILE.html", help="also plot the first series")
    add("--overwrite", action="store_true", help="replace a file that explain did not write")
    shared.add_server(parser, "how long before the range to read (default: 3d)")
    shared.add_table(parser)
    shared.add_engine(parser)


def run(data: list[str] | str, **options: Any) -> shared.Outcome:
    paths = [data] if isinstance(data, str) else data
    try:
        found = explain(paths[0] if len(paths) == 1 else paths, **options)
    except AmbiguousTable as error:
        error.command = shlex.join(["mach-spark", "explain", *paths])
        error.options |= {name: value for name, value in options.items() if value is not False}
        raise
    record = to_record(found, _KEYS) | {
        "host_count": len(found.hosts),
        "series_count": len(found.series),
        "hosts": [_as_json(row) for row in changed_rows(found.hosts, found.modes, _IN_JSON)],
        "series": [_as_json(row) for row in changed_rows(found.series, found.modes, _IN_JSON)],
    }
    return shared.Outcome(record, summary(found))


def _as_json(row: RankedRow) -> dict[str, Any]:
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in asdict(row).items()
    }


def summary(found: Explanation) -> list[str]:
    lines = [f"Chose {as_flags(found.chosen)}"] if found.chosen else []
    lines.append(f"From {found.period}, {words.plural(found.steps, 'step')}")
    if len(found.hosts) > 1:
        hosts = changed_rows(found.hosts, found.modes, _PRINTED_HOSTS)
        lines += _listed(f"The most changed of {len(found.hosts):,} hosts", hosts)
    if len(found.hosts) <= 1 or len(found.series) > len(found.hosts):
        series = changed_rows(found.series, found.modes, _PRINTED_SERIES)
        lines += _listed(f"The most changed of {len(found.series):,} series", series)
    lines += shared.noted(found.notes)
    return [*lines, f"Open {found.output}"] if found.output else lines


def _listed(heading: str, rows: list[RankedRow]) -> list[str]:
    lines = [f"{heading}, by score:"] if rows else []
    for row in rows:
        name = " / ".join(words.short(label, _LABEL_WIDTH) for label in row.labels.values())
        lines.append(f"  {row.rounded_score:>6}  {name}: {row.reason}")
    return lines
