"""How a summary is stored beside the rows of scores, and how those of batches are made one."""

from dataclasses import replace

import pyarrow as pa

from mach_spark.models.align import MOST_UNKNOWN
from mach_spark.monitor.detector.judging import LULL
from mach_spark.monitor.results import (
    EVERY,
    INCIDENT_COLUMNS,
    MOST_INCIDENTS,
    Incident,
    Scores,
    Silence,
    Trace,
)
from mach_spark.storage.location import Location
from mach_spark.storage.output import is_published
from mach_spark.storage.stored_format import Header, StoredFormat, from_record, to_record

SCORES = StoredFormat("directory of scores", "_scores.json", version=1)
BATCH = "batch="

# The keys of _scores.json, and of `score --json`. They are a format, and must stay.
_SCORES_KEYS = (
    *("per", "time", "threshold", "rows", "alerts", "incident_count"),
    *("unknown", "notes", "too_new"),
)
_INCIDENT_KEYS = ("labels", *INCIDENT_COLUMNS)
_TRACE_KEYS = ("series", "times", "actual", "expected")
_SILENCE_KEYS = {
    "silent": ("mode", "label", "since"),
    "returned": ("mode", "label", "since", "until"),
}


def dump_scores(scores: Scores) -> Header:
    incidents = [
        to_record(own, _INCIDENT_KEYS) | {"trace": own.trace and to_record(own.trace, _TRACE_KEYS)}
        for own in scores.incidents
    ]
    silences = {
        name: [to_record(own, keys) for own in getattr(scores, name)]
        for name, keys in _SILENCE_KEYS.items()
    }
    return to_record(scores, _SCORES_KEYS) | {"incidents": incidents} | silences


def write_scores(directory: Location, scores: Scores, remark: Header | None = None) -> None:
    """The summary, with the keys of `remark`, and the table of all incidents."""
    header = dump_scores(scores) | (remark or {})
    SCORES.write(directory, header, {"incidents": scores.incident_table})


def parse_scores(header: Header, table: pa.Table | None = None) -> Scores:
    """`table` has all incidents. The first release stored none."""

    def incident(own: Header) -> Incident:
        trace = own.get("trace") and Trace(**{key: own["trace"][key] for key in _TRACE_KEYS})
        return from_record(Incident, own, _INCIDENT_KEYS, trace=trace)

    silences = {
        name: tuple(from_record(Silence, own, keys) for own in header.get(name, ()))
        for name, keys in _SILENCE_KEYS.items()
    }
    incidents = tuple(map(incident, header["incidents"]))
    scores = from_record(Scores, header, _SCORES_KEYS, incidents=incidents, **silences)
    columns = scores.label_columns()
    lesser = (
        incident(row | {"labels": {mode: row[name] for mode, name in columns.items()}})
        for row in ([] if table is None else table[len(incidents) :].to_pylist())
    )
    return replace(scores, lesser_incidents=tuple(lesser))


def batch_in(output: Location, number: int) -> Location:
    return output.child(f"{BATCH}{number:06}")


def batches_in(output: Location) -> list[Location]:
    """The directories of a stream's batches, in order."""
    found = output.children(BATCH) if output.is_dir() else []
    batches = sorted(found, key=lambda batch: (len(batch.name), batch.name))
    # On an object store, a write that was killed leaves a directory with nothing committed in it.
    return batches[:-1] if batches and not is_published(batches[-1]) else batches


def read_scores(location: Location) -> Scores:
    """The summary of one run of `score`, or of all the batches of a stream."""
    if not SCORES.holds(location) and (batches := batches_in(location)):
        return combined([read_scores(batch) for batch in batches])
    header, tables = SCORES.read(location)
    with SCORES.parsing(location):
        return parse_scores(header, tables.get("incidents"))


def combined(batches: list[Scores]) -> Scores:
    """Totals and incidents of all batches; the threshold, silent and too new of the last."""
    incidents = sorted(_joined(batches), key=lambda own: -own.peak)
    unlisted = sum(batch.incident_count - len(batch.all_incidents) for batch in batches)
    unknown: dict[str, list[str]] = {}
    for mode, labels in (pair for batch in batches for pair in batch.unknown.items()):
        unknown[mode] = list(dict.fromkeys([*unknown.get(mode, []), *labels]))[:MOST_UNKNOWN]
    return replace(
        batches[-1],
        unknown=unknown,
        rows=sum(batch.rows for batch in batches),
        alerts=sum(batch.alerts for batch in batches),
        incident_count=len(incidents) + unlisted,
        incidents=tuple(incidents[:MOST_INCIDENTS]),
        lesser_incidents=tuple(incidents[MOST_INCIDENTS:]),
        returned=tuple(dict.fromkeys(own for batch in batches for own in batch.returned)),
    )


def _joined(batches: list[Scores]) -> list[Incident]:
    """An incident that goes on from an open one of the same host takes its place."""
    found: dict[int, Incident] = {}
    open_at: dict[str, int] = {}  # each host's open incident
    last_batch, number = set[int](), 0
    for batch in batches:
        last_batch = set()
        for incident in sorted(batch.all_incidents, key=lambda own: own.first_step or 0):
            earlier = {open_at.get(host) for host in _owners(incident)}
            for other in sorted(own for own in earlier if own in found):
                if _goes_on(found[other], incident):
                    incident = _merged(found.pop(other), incident)
            number += 1
            found[number] = incident
            last_batch.add(number)
            if incident.status == "open":
                open_at |= dict.fromkeys(_owners(incident), number)
    return [
        replace(own, status="closed") if own.status == "open" and key not in last_batch else own
        for key, own in found.items()
    ]


def _owners(incident: Incident) -> tuple[str, ...]:
    return (*incident.hosts, EVERY) if incident.fleet_wide or not incident.hosts else incident.hosts


def _goes_on(earlier: Incident, later: Incident) -> bool:
    if earlier.first_step is None or later.first_step is None:
        return False
    offset = later.first_step - earlier.first_step
    return -later.steps < offset <= earlier.steps + LULL


def _merged(earlier: Incident, later: Incident) -> Incident:
    """The later one's culprits stand, as its blame was summed from the start."""
    both = [(own.first_step or 0, own) for own in (earlier, later)]
    first, opening = min(both, key=lambda pair: pair[0])
    stop, closing = max(
        ((step + own.steps, own) for step, own in both[::-1]), key=lambda pair: pair[0]
    )
    worst, other = sorted((earlier, later), key=lambda own: (not own.fleet_wide, -own.peak))
    return replace(
        worst,
        start=opening.start,
        end=closing.end,
        steps=stop - first,
        first_step=first,
        peak=max(earlier.peak, later.peak),
        culprits=later.culprits,
        trace=worst.trace or other.trace,
        hosts=tuple(dict.fromkeys([*worst.hosts, *other.hosts])),
        status=closing.status,
    )
