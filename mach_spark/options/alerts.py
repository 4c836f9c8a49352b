"""Where `detect` sends its incidents, and which of them fail a run."""

import os
from dataclasses import dataclass, field
from typing import Any

from mach_spark.errors import InputError
from mach_spark.http_client import check_url
from mach_spark.options.checks import check_choice, convert


@dataclass(frozen=True)
class AlertOptions:
    alertmanager: str | None = field(default=None, repr=False)  # A URL may hold a secret.
    webhook: str | None = field(default=None, repr=False)
    textfile: str | None = None
    fail_on: str | None = None

    def __post_init__(self) -> None:
        convert(self, "alertmanager", check_url)
        convert(self, "webhook", check_url)
        convert(self, "textfile", _collector_file)
        check_choice(self, "fail_on", None, "critical", "warning")


def _collector_file(given: Any, flag: str) -> str:
    path = os.fspath(given) if isinstance(given, str | os.PathLike) else ""
    if "://" in path or not path.endswith(".prom"):
        raise InputError(
            f"{flag} takes a file on this machine whose name ends in .prom, since node_exporter "
            f"reads no other; not {given!r}"
        )
    return path
