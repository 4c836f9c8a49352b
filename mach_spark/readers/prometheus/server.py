"""Queries to a Prometheus server as an input, and the range of time that they are to cover."""

from __future__ import annotations

import bisect
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

from mach_spark.engine.progress import Progress, step
from mach_spark.errors import InputError
from mach_spark.http_client import check_url, is_url, without_credentials
from mach_spark.options.checks import flag_of
from mach_spark.options.server import ServerOptions
from mach_spark.readers.base import Lapse, NoNewRows, OpenTable, ReadJob, blaming_input
from mach_spark.readers.prometheus.api import PrometheusApi
from mach_spark.readers.prometheus.names import metric_of_query
from mach_spark.readers.prometheus.samples import NAME
from mach_spark.readers.prometheus.table import AnswerTable
from mach_spark.readers.times.durations import parse_bucket, parse_duration

TIME_BUCKET = "1m"
SINCE = "14d"
BEFORE_PERIOD = "3d"  # which shows what happens at that time every day
_STEPS_AFTER_PERIOD = 30
_LONGEST_DELAY = 300_000  # milliseconds. The default delay is one step, or this.
_MILLISECOND = 10**6
_PAGE_SAMPLES = 500_000
_BYTES_PER_SAMPLE = 500  # of the budget, for its text and its copies in arrays


@dataclass(frozen=True)
class ServerQuery:
    """What to ask a server: the newest steps, or those of a `period` and of the time before it."""

    url: str = field(repr=False)  # It may hold a password.
    options: ServerOptions
    period: tuple[int, int] | None = None  # nanoseconds since 1970

    def arguments(self, detected: Mapping[str, Any]) -> list[str]:
        """Return the arguments that name this input in a command, given what reading it found."""
        address = without_credentials(self.url).partition("?")[0]
        return [address, *(f"--query={query}" for query in detected["queries"])]


def as_input(data: Any, options: ServerOptions) -> Any:
    """Return a server's URL with its options as an input, and any other input as it is."""
    if not is_url(data):
        for name in (name for name, value in vars(options).items() if value is not None):
            raise InputError(f"{flag_of(name)} is for a server, such as http://localhost:9090")
        return data
    for duration in filter(None, [options.since, options.delay]):
        parse_duration(duration)
    return ServerQuery(check_url(data, "reading from Prometheus"), options)


def recognize(candidate: Any) -> bool:
    return isinstance(candidate, ServerQuery)


def open_input(data: ServerQuery, job: ReadJob) -> OpenTable:
    """Read from the step after a model's last, or from `--since`. Queries are remembered."""
    earlier = job.detected.get("queries", [])
    queries = list(data.options.query or earlier)
    if not queries:
        raise InputError("name what to read from the server, as in `--query node_load1`")
    if not job.options.host_label:
        raise InputError("the model is not of Prometheus' series; name a new `--output`")
    api = PrometheusApi(data.url)
    metadata = api.metadata()
    times = _times(data, job, round(metadata.now * 1000))
    if not times and job.resume is not None:
        raise NoNewRows(None)
    if not times:
        raise InputError("the range to read has no whole step in the past; give a longer `--since`")

    table = AnswerTable(job, api.name)
    notes = _read(api, queries, times, table, job)
    if not table.rows and job.resume is not None:
        raise NoNewRows(_lapse(api, times, job.options.host_label))
    if earlier and set(earlier) != set(queries):
        notes.append("the queries differ from the last run's, and later runs will keep these")
    opened = table.open(metadata.types, notes)
    empty = times[bisect.bisect_right(times, table.last_time) :]
    lapse = _lapse(api, empty, str(opened.options.host_label)) if empty else None
    return replace(opened, detected={**opened.detected, "queries": queries}, lapse=lapse)


def _read(
    api: PrometheusApi, queries: list[str], times: range, table: AnswerTable, job: ReadJob
) -> list[str]:
    """Add the answers to a table, and return notes on them."""
    period = f"from {_shown(times[0])} to {_shown(times[-1])} UTC"
    most_samples = min(_PAGE_SAMPLES, job.runtime.engine.budget.driver // _BYTES_PER_SAMPLE)
    notes = []
    with step(f"reading {api.name}, {period}"), closing(Progress()) as progress:
        for number, query in enumerate(queries):
            matched = False
            for page in api.pages(query, times, most_samples):
                with blaming_input(f"{api.name} gave an answer that is not a range of series"):
                    table.add(page.result, {NAME: metric_of_query(query)}, page.times)
                matched |= bool(page.result)
                notes += [f"Prometheus remarked: {remark}" for remark in page.remarks]
                done = (number + 1) * len(times) - times.index(page.times[0])
                progress.show(done, len(queries) * len(times))
            if not matched:
                notes.append(f"the query {query} matches no series {period}")
    return list(dict.fromkeys(notes))


def _lapse(api: PrometheusApi, empty: range, host_label: str) -> Lapse:
    """Describe the last times of a range, which have no samples."""
    [page] = api.pages("up", empty[-1:], _PAGE_SAMPLES)
    with blaming_input(f"{api.name} gave an answer that is not a range of series"):
        scraped = frozenset(entry["metric"].get(host_label, "") for entry in page.result)
    return Lapse(empty[0] * _MILLISECOND, empty[-1] * _MILLISECOND, len(empty), scraped)


def _times(data: ServerQuery, job: ReadJob, now: int) -> range:
    """Return the milliseconds to evaluate at: one in each time bucket, whenever the run starts."""
    grid = parse_bucket(job.options.time_bucket or TIME_BUCKET, None)
    length, rest = divmod(grid.step, _MILLISECOND)
    if grid.months or rest:
        raise InputError(
            "a server is read at a fixed interval; give one such as `--time-bucket 1m`"
        )
    options = data.options
    end = now - (_milliseconds(options.delay) if options.delay else min(length, _LONGEST_DELAY))
    if job.resume is not None:
        start = job.resume // _MILLISECOND
    elif data.period is None:
        start = end - _milliseconds(options.since or SINCE)
    else:
        start = data.period[0] // _MILLISECOND - _milliseconds(options.since or BEFORE_PERIOD)
        end = min(end, data.period[1] // _MILLISECOND + _STEPS_AFTER_PERIOD * length)
    return range(-(-start // length) * length, end + 1, length)


def _milliseconds(duration: str) -> int:
    return parse_duration(duration) // _MILLISECOND


def _shown(milliseconds: int) -> str:
    return f"{datetime.fromtimestamp(milliseconds / 1000, UTC):%Y-%m-%d %H:%M:%S}"
