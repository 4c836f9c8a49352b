"""Queries to a Prometheus server as an input, and the range of time that they are to cover."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

from mach_spark.engine.progress import Progress, step
from mach_spark.errors import InputError, NoSamples, NothingDue
from mach_spark.http_client import check_url, without_credentials
from mach_spark.options.server import ServerOptions
from mach_spark.readers.base import OpenTable, ReadJob, blaming_input
from mach_spark.readers.prometheus.api import PrometheusApi
from mach_spark.readers.prometheus.names import metric_of_query
from mach_spark.readers.prometheus.samples import NAME
from mach_spark.readers.prometheus.table import SeriesTable
from mach_spark.readers.times.durations import parse_bucket, parse_duration

TIME_BUCKET = "1m"
SINCE = "14d"
_LONGEST_DELAY = 300_000  # milliseconds. The default delay is one step, or this.
_MILLISECOND = 10**6
_PAGE_SAMPLES = 500_000
_BYTES_PER_SAMPLE = 1000  # of the budget; a parsed sample takes about a third of that


@dataclass(frozen=True)
class ServerQuery:
    """What to ask a server. It ends before the newest samples, or else at the time `until`."""

    url: str = field(repr=False)  # It may hold a password.
    options: ServerOptions
    until: int | None = None  # nanoseconds since 1970

    def __post_init__(self) -> None:
        check_url(self.url, "a Prometheus server")
        for duration in filter(None, [self.options.since, self.options.delay]):
            parse_duration(duration)

    def arguments(self, detected: dict[str, Any]) -> list[str]:
        """Return the arguments that name this input in a command, given what reading it found."""
        address = without_credentials(self.url).partition("?")[0]
        return [address, *(f"--query={query}" for query in detected["queries"])]


def recognize(candidate: Any) -> bool:
    return isinstance(candidate, ServerQuery)


def open_input(data: ServerQuery, job: ReadJob) -> OpenTable:
    """Read from the step after a model's last, or from `--since`. Queries are remembered."""
    earlier = job.detected.get("queries", [])
    queries = list(data.options.query or earlier)
    if not queries:
        raise InputError("name what to read from the server, as in `--query node_load1`")
    api = PrometheusApi(data.url)
    metadata = api.metadata()
    times = _times(data, job, round(metadata.now * 1000))
    if not times:
        raise NothingDue(f"{api.name} has no complete step after the last that was read")

    period = f"from {_shown(times[0])} to {_shown(times[-1])} UTC"
    table = SeriesTable(job, api.name)
    most_samples = min(_PAGE_SAMPLES, job.runtime.engine.budget.driver // _BYTES_PER_SAMPLE)
    notes = []
    with step(f"reading {api.name}, {period}"):
        progress = Progress()
        job.cleanup.callback(progress.close)
        for number, query in enumerate(queries):
            matched = False
            for page in api.pages(query, times, most_samples):
                with blaming_input(f"{api.name} gave an answer that is not a range of series"):
                    table.add(page.result, {NAME: metric_of_query(query)}, page.times)
                matched |= bool(page.result)
                notes += [f"Prometheus remarked: {remark}" for remark in page.remarks]
                done = len(times) - times.index(page.times[0])
                progress.show(number * len(times) + done, len(queries) * len(times))
            if not matched:
                notes.append(f"the query {query} matches no series {period}")
    if not table.rows and job.resume is not None:
        raise NoSamples(f"{api.name} has no samples {period}", len(times))
    if earlier and set(earlier) != set(queries):
        notes.append("the queries differ from the last run's, and later runs will keep these")
    opened = table.open(metadata.types, list(dict.fromkeys(notes)))
    return replace(opened, detected={**opened.detected, "queries": queries})


def _times(data: ServerQuery, job: ReadJob, now: int) -> range:
    """Return the milliseconds to evaluate at: one in each time bucket, whenever the run starts."""
    grid = parse_bucket(job.options.time_bucket or TIME_BUCKET, None)
    length, rest = divmod(grid.step, _MILLISECOND)
    if grid.months or rest:
        raise InputError(
            "a server is read in whole milliseconds; give a `--time-bucket` such as 1m"
        )
    options = data.options
    delay = _milliseconds(options.delay) if options.delay else min(length, _LONGEST_DELAY)
    end = now - delay
    if data.until is not None:
        end = min(end, data.until // _MILLISECOND)
    if job.resume is None:
        start = end - _milliseconds(options.since or SINCE)
    else:
        start = job.resume // _MILLISECOND
    return range(-(-start // length) * length, end + 1, length)


def _milliseconds(duration: str) -> int:
    return parse_duration(duration) // _MILLISECOND


def _shown(milliseconds: int) -> str:
    return f"{datetime.fromtimestamp(milliseconds / 1000, UTC):%Y-%m-%d %H:%M:%S}"
