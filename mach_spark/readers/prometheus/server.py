"""Queries to a Prometheus server as an input, and the range of time that they are to cover."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from mach_spark import words
from mach_spark.engine.progress import Progress, step
from mach_spark.errors import InputError
from mach_spark.http_client import check_url, is_url, without_credentials
from mach_spark.options.checks import flag_of
from mach_spark.options.server import ServerOptions
from mach_spark.readers.base import Lapses, NoNewRows, OpenTable, ReadJob, blaming_input
from mach_spark.readers.prometheus.api import PrometheusApi
from mach_spark.readers.prometheus.names import metric_of_query
from mach_spark.readers.prometheus.samples import NAME, Samples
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
        if given := [name for name, value in vars(options).items() if value is not None]:
            raise InputError(
                f"{flag_of(given[0])} is for a server, whose URL starts with http:// or https://"
            )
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
    notes, refused = _read(api, queries, times, table, job)
    empty = np.setdiff1d(np.arange(times.start, times.stop, times.step), table.times)
    if not table.rows and job.resume is not None:
        hosts = job.detected.get("hosts", {})
        lapses = _lapses(api, empty, refused, times.step, job.options.host_label, hosts)
        raise NoNewRows(lapses, tuple(notes))
    if earlier and set(earlier) != set(queries):
        notes.append("the queries differ from the last run's, and later runs will keep these")
    opened = table.open(metadata.types, notes)
    if job.resume is None:
        empty = empty[empty > table.times[0]]
    label = str(opened.options.host_label)
    lapses = _lapses(api, empty, refused, times.step, label, opened.detected["hosts"])
    return replace(opened, detected={**opened.detected, "queries": queries}, lapses=lapses)


def _read(
    api: PrometheusApi, queries: list[str], times: range, table: AnswerTable, job: ReadJob
) -> tuple[list[str], list[int]]:
    """Add the answers to a table. Return notes, and the times at which a query has failed."""
    period = f"from {_shown(times[0])} to {_shown(times[-1])} UTC"
    most_samples = min(_PAGE_SAMPLES, job.runtime.engine.budget.driver // _BYTES_PER_SAMPLE)
    notes = []
    refused: list[int] = []
    with step(f"reading {api.name}, {period}"), closing(Progress()) as progress:
        for number, query in enumerate(queries):
            matched = False
            failures = {}
            for page in api.pages(query, times, most_samples):
                with blaming_input(f"{api.name} gave an answer that is not a range of series"):
                    table.add(page.result, {NAME: metric_of_query(query)}, page.times)
                matched |= bool(page.result)
                notes += [f"Prometheus remarked: {remark}" for remark in page.remarks]
                if page.failure:
                    failures[page.times[0]] = page.failure
                done = (number + 1) * len(times) - times.index(page.times[0])
                progress.show(done, len(queries) * len(times))
            if not matched:
                notes.append(f"the query {query} matches no series {period}")
            if failures:
                steps = f"{words.plural(len(failures), 'step')} from {_shown(min(failures))} UTC on"
                notes.append(f"left out {steps}, at which {failures[min(failures)]}")
                refused += failures
    return list(dict.fromkeys(notes)), refused


def _lapses(
    api: PrometheusApi,
    empty: np.ndarray,
    refused: list[int],
    length: int,
    host_label: str,
    hosts: Collection[str],
) -> Lapses:
    """Ask `up` at which of some empty steps of this length the server has scraped any of the hosts.

    The step before them shows whether it has `up` for these hosts at all.
    """
    up = np.zeros(0, np.int64)
    if len(empty):
        for page in api.pages("up", range(empty[0] - length, empty[-1] + 1, length), _PAGE_SAMPLES):
            with blaming_input(f"{api.name} gave an answer that is not a range of series"):
                known = [entry for entry in page.result if entry["metric"].get(host_label) in hosts]
                up = np.union1d(up, Samples.of(known).milliseconds)
    scraped = np.setdiff1d(np.intersect1d(empty, up), refused)
    unwatched = np.setdiff1d(empty, scraped) if len(up) else np.intersect1d(empty, refused)
    return Lapses(*(times.astype(np.int64) * _MILLISECOND for times in (empty, scraped, unwatched)))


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
