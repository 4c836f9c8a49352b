"""What to read from a Prometheus server."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from mach_spark.errors import InputError
from mach_spark.options.checks import convert
from mach_spark.options.table import duration_text


@dataclass(frozen=True)
class ServerOptions:
    """The queries, and the durations before now at which a first window starts and any ends."""

    query: tuple[str, ...] | None = None
    since: str | None = None
    delay: str | None = None

    def __post_init__(self) -> None:
        convert(self, "query", _queries)
        convert(self, "since", duration_text)
        convert(self, "delay", duration_text)


def _queries(given: Any, flag: str) -> tuple[str, ...]:
    queries = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not queries or not all(isinstance(query, str) and query.strip() for query in queries):
        raise InputError(f"{flag} takes PromQL, such as node_load1, not {given!r}")
    return tuple(dict.fromkeys(query.strip() for query in queries))
