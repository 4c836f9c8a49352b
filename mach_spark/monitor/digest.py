"""What the report needs of the recent windows, so that no run has to read their scores again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mach_spark.errors import InputError
from mach_spark.monitor.journal import WindowRecord
from mach_spark.monitor.results import MOST_LISTED, Scores, time_order
from mach_spark.monitor.score_spans import SpanSource, condensed
from mach_spark.monitor.score_store import SCORES, combined, parse_scores, write_scores
from mach_spark.monitor.suspects import SevereSteps, summed_steps
from mach_spark.storage.location import Location
from mach_spark.storage.output import publishing
from mach_spark.tensor.arrow import table_of, to_arrow, to_numpy

_MOST_SPANS = 1 << 20  # Beyond this, the earliest windows leave the heat map.
_PAGES_KEPT = timedelta(days=7)


@dataclass(frozen=True)
class Digest:
    """The summary of some windows together, and their scores in a condensed form."""

    summary: Scores
    last_listed: dict[str, int]  # for each incident's id, the last window that has listed it
    spans: pa.Table | None  # see `score_spans`; None if no window has scores
    severe: SevereSteps = field(default_factory=dict)  # of the last window's and open incidents

    @classmethod
    def of(cls, number: int, summary: Scores, read_spans: SpanSource) -> Digest:
        """Make the digest of one window."""
        listed = {incident.id: number for incident in summary.all_incidents}
        return cls(summary, listed, condensed(read_spans) if summary.rows else None)

    @classmethod
    def read(cls, directory: Location) -> Digest:
        """The inverse of `write`."""
        header, tables = SCORES.read(directory)
        with SCORES.parsing(directory):
            listed = tables["listed"].to_pydict()
            last_listed = dict(zip(listed["id"], listed["window"], strict=True))
            summary = parse_scores(header, tables["incidents"], tables.get("plots"))
            return cls(summary, last_listed, tables.get("spans"), header.get("severe", {}))

    @staticmethod
    def read_incidents(directory: Location) -> pa.Table | None:
        """Return the table of a stored digest's incidents, unless it is absent or damaged."""
        try:
            return SCORES.read(directory, only=["incidents"])[1]["incidents"]
        except InputError:
            return None

    def write(self, directory: Location) -> None:
        """Publish the digest as a directory of scores that has no rows."""
        ids = np.array(list(self.last_listed), object)
        numbers = np.array(list(self.last_listed.values()), np.int64)
        tables = {"listed": table_of({"id": ids, "window": numbers})}
        if self.spans is not None:
            tables["spans"] = self.spans
        with publishing(directory, overwrite=False, marker=SCORES.marker) as partial:
            write_scores(partial, self.summary, {"severe": self.severe}, tables=tables)

    @classmethod
    def joined(
        cls, digests: Sequence[Digest], windows: Sequence[WindowRecord], oldest: int
    ) -> Digest:
        """Join consecutive digests, and drop what belongs to none of some recent windows.

        Short windows are soon many. So the last week's incidents that were worth a page stay too,
        if they are of the window `oldest` or a later one.
        """
        first = windows[0].number
        summary = combined([digest.summary for digest in digests])
        of_last_week = _paged_lately(summary, windows)
        last_listed = {
            name: number
            for digest in digests
            for name, number in digest.last_listed.items()
            if number >= (oldest if name in of_last_week else first)
        }
        start = min((time_order(w.start) for w in windows if w.start is not None), default=None)
        returned = [
            gap for gap in summary.returned if start is None or time_order(gap.until) >= start
        ]
        summary = replace(
            summary,
            rows=sum(window.rows for window in windows),
            alerts=sum(window.alerts for window in windows),
            unknown=digests[-1].summary.unknown,
            returned=tuple(returned[-MOST_LISTED:]),
        )
        incidents = [incident for incident in summary.all_incidents if incident.id in last_listed]
        parts = [digest.spans for digest in digests if digest.spans is not None]
        lasting = _open_past(digests, windows, last_listed)
        incidents = [replace(one, status="open") if one.id in lasting else one for one in incidents]
        current = {incident.id for incident in incidents if incident.status == "open"}
        current.update(digests[-1].last_listed)
        severe = summed_steps(digest.severe for digest in digests)
        severe = {name: counts for name, counts in severe.items() if name in current}
        spans = _recent_spans(parts, first)
        return cls(summary.with_incidents(incidents), last_listed, spans, severe)


def _paged_lately(summary: Scores, windows: Sequence[WindowRecord]) -> set[str]:
    """Return the ids of the critical and warning incidents in the week up to the last window."""
    ends = [time_order(window.end)[-1] for window in windows if window.end is not None]
    if not ends or not isinstance(ends[-1], datetime):
        return set()
    return {
        incident.id
        for incident in summary.all_incidents
        if incident.severity != "info" and isinstance(incident.end_time, datetime)
        if incident.end_time >= ends[-1] - _PAGES_KEPT
    }


def _open_past(
    digests: Sequence[Digest], windows: Sequence[WindowRecord], last_listed: dict[str, int]
) -> set[str]:
    """Return the ids of the incidents that stay open, as all windows since lie before their end."""
    latest = {one.id: one for digest in digests for one in digest.summary.all_incidents}
    ends = {window.number: time_order(window.end) for window in windows if window.end is not None}
    lasting = set()
    for name, listed in last_listed.items():
        if name in latest and latest[name].status == "open":
            later = [end for number, end in ends.items() if number > listed]
            if later and all(end < time_order(latest[name].end) for end in later):
                lasting.add(name)
    return lasting


def _recent_spans(parts: list[pa.Table], first: int) -> pa.Table | None:
    """Return the spans from the window `first` on, or from a later one if they are too many."""
    if not parts:
        return None
    spans = pa.concat_tables(parts, promote_options="permissive")
    numbers, counts = np.unique(to_numpy(spans["window"]), return_counts=True)
    too_many = counts[::-1].cumsum()[::-1] > _MOST_SPANS
    first = max(first, numbers[np.count_nonzero(too_many[:-1])])
    recent = spans.filter(pc.greater_equal(spans["window"], to_arrow(np.array([first]))[0]))
    return condensed(lambda: iter([recent])) if len(recent) else None
