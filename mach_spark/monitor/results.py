"""What scoring found, and how that is stored beside the rows of scores."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from mach_spark.models.align import MOST_UNKNOWN
from mach_spark.storage.location import Location
from mach_spark.storage.stored_format import Header, StoredFormat, from_record, to_record

if TYPE_CHECKING:
    import pyarrow as pa

SCORES = StoredFormat("directory of scores", "_scores.json", version=1)
MOST_INCIDENTS = 50
BATCH = "batch="

# The keys of _scores.json, and of `score --json`. They are a format, and must stay.
_SCORES_KEYS = ("per", "time", "threshold", "rows", "alerts", "incident_count", "unknown", "notes")
_INCIDENT_KEYS = ("labels", "start", "end", "steps", "peak", "culprits")
_TRACE_KEYS = ("series", "times", "actual", "expected")
_SILENCE_KEYS = ("mode", "label", "since")


@dataclass(frozen=True)
class Trace:
    """The series most to blame, around an incident's peak, in the data's own units."""

    series: str
    times: list[str]
    actual: list[float | None]
    expected: list[float]


@dataclass(frozen=True)
class Incident:
    """Consecutive alerts of one group, from `start` to `end` inclusive."""

    labels: dict[str, str]
    start: str | None
    end: str | None
    steps: int
    peak: float
    culprits: tuple[str, ...]
    trace: Trace | None = None


@dataclass(frozen=True)
class Silence:
    mode: str
    label: str
    since: str


@dataclass(frozen=True)
class Scores:
    """`table` has the rows when they were not written to an output."""

    per: tuple[str, ...]
    time: str | None
    threshold: float
    rows: int
    alerts: int
    incident_count: int
    incidents: tuple[Incident, ...]  # the worst, worst first
    silent: tuple[Silence, ...]
    unknown: dict[str, list[str]]
    notes: tuple[str, ...] = ()
    table: pa.Table | None = field(default=None, compare=False, repr=False)


def dump_scores(scores: Scores) -> Header:
    incidents = [
        to_record(own, _INCIDENT_KEYS) | {"trace": own.trace and to_record(own.trace, _TRACE_KEYS)}
        for own in scores.incidents
    ]
    silent = [to_record(own, _SILENCE_KEYS) for own in scores.silent]
    return to_record(scores, _SCORES_KEYS) | {"incidents": incidents, "silent": silent}


def parse_scores(header: Header) -> Scores:
    def incident(own: Header) -> Incident:
        trace = own["trace"] and Trace(**{key: own["trace"][key] for key in _TRACE_KEYS})
        return from_record(Incident, own, _INCIDENT_KEYS, trace=trace)

    incidents = tuple(map(incident, header["incidents"]))
    silent = tuple(from_record(Silence, own, _SILENCE_KEYS) for own in header["silent"])
    return from_record(Scores, header, _SCORES_KEYS, incidents=incidents, silent=silent)


def batch_in(output: Location, number: int) -> Location:
    return output.child(f"{BATCH}{number:06}")


def batches_in(output: Location) -> list[Location]:
    """The directories of a stream's batches, in order."""
    found = output.children(BATCH) if output.is_dir() else []
    return sorted(found, key=lambda batch: (len(batch.name), batch.name))


def read_scores(location: Location) -> Scores:
    """The summary of one run of `score`, or of all the batches of a stream."""
    if not SCORES.holds(location) and (batches := batches_in(location)):
        return combined([read_scores(batch) for batch in batches])
    header = SCORES.read(location)[0]
    with SCORES.parsing(location):
        return parse_scores(header)


def combined(batches: list[Scores]) -> Scores:
    """Totals and incidents of all batches; the threshold and the silent of the last."""
    incidents = sorted((own for b in batches for own in b.incidents), key=lambda own: -own.peak)
    unknown: dict[str, list[str]] = {}
    for mode, labels in (pair for batch in batches for pair in batch.unknown.items()):
        unknown[mode] = list(dict.fromkeys([*unknown.get(mode, []), *labels]))[:MOST_UNKNOWN]
    return replace(
        batches[-1],
        unknown=unknown,
        rows=sum(batch.rows for batch in batches),
        alerts=sum(batch.alerts for batch in batches),
        incident_count=sum(batch.incident_count for batch in batches),
        incidents=tuple(incidents[:MOST_INCIDENTS]),
    )
