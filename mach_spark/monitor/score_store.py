"""How a summary is stored beside the rows of scores, and how those of batches are made one."""

from dataclasses import replace
from datetime import datetime

import pyarrow as pa

from mach_spark.models.align import MOST_UNKNOWN
from mach_spark.monitor.earlier_incidents import graded, with_earlier_part
from mach_spark.monitor.incident_plots import IncidentPlot, parse_plots, plots_table
from mach_spark.monitor.results import (
    INCIDENT_COLUMNS,
    TIME_COLUMNS,
    Incident,
    Scores,
    Silence,
    Trace,
    time_order,
    to_plot,
)
from mach_spark.storage.location import Location
from mach_spark.storage.output import is_published
from mach_spark.storage.stored_format import (
    Header,
    NamedTables,
    StoredFormat,
    from_record,
    to_record,
)

SCORES = StoredFormat("directory of scores", "_scores.json", version=1)
BATCH = "batch="

# The keys of _scores.json, and of `score --json`. They are a format, and must stay.
_SCORES_KEYS = (
    *("warnings", "per", "time", "threshold", "rows", "alerts", "incident_count"),
    *("unknown", "notes", "too_new", "as_of"),
)
_INCIDENT_KEYS = ("labels", *INCIDENT_COLUMNS)
_TRACE_KEYS = ("series", "times", "actual", "expected")
_SILENCE_KEYS = {
    "silent": ("mode", "label", "since"),
    "returned": ("mode", "label", "since", "until"),
}


def dump_incident(incident: Incident) -> Header:
    """Return an incident as JSON has it. Its typed times are in ISO 8601, in UTC."""
    record = to_record(incident, _INCIDENT_KEYS)
    for name in TIME_COLUMNS:
        time = getattr(incident, name)
        record[name] = f"{time.isoformat()}Z" if isinstance(time, datetime) else time
    return record | {"trace": incident.trace and to_record(incident.trace, _TRACE_KEYS)}


def dump_scores(scores: Scores) -> Header:
    incidents = [dump_incident(incident) for incident in scores.incidents]
    silences = {
        name: [to_record(own, keys) for own in getattr(scores, name)]
        for name, keys in _SILENCE_KEYS.items()
    }
    totals = to_record(scores, (*_SCORES_KEYS, "critical_count"))
    totals["unlisted_incidents"] = scores.incident_count - len(incidents)
    return totals | {"incidents": incidents} | silences


def write_scores(
    directory: Location,
    scores: Scores,
    remark: Header | None = None,
    tables: NamedTables | None = None,
) -> None:
    """Write the summary with the keys of `remark`, all incidents, their plots and `tables`."""
    header = dump_scores(scores) | (remark or {})
    stored = {"incidents": scores.incident_table}
    listed = {incident.id for incident in scores.all_incidents}
    if plots := {name: plot for name, plot in scores.plots.items() if name in listed}:
        stored["plots"] = plots_table(plots)
    SCORES.write(directory, header, stored | (tables or {}))


def parse_scores(
    header: Header, table: pa.Table | None = None, plots: pa.Table | None = None
) -> Scores:
    """Read a summary. `table` has all incidents. Earlier releases stored no plots, or neither."""

    def incident(record: Header) -> Incident:
        trace = record.get("trace") and Trace(**{key: record["trace"][key] for key in _TRACE_KEYS})
        found = from_record(Incident, record, _INCIDENT_KEYS, trace=trace)
        return found if found.id else graded(found)

    silences = {
        name: tuple(from_record(Silence, own, keys) for own in header.get(name, ()))
        for name, keys in _SILENCE_KEYS.items()
    }
    incidents = tuple(map(incident, header["incidents"]))
    scores = from_record(Scores, header, _SCORES_KEYS, incidents=incidents, **silences)
    if plots is not None:
        scores = replace(scores, plots=parse_plots(plots))
    rows = [] if table is None else table[len(incidents) :].to_pylist()
    # A mode that is named like a column has a suffix, and earlier releases had fewer columns.
    columns = scores.label_columns().items()
    lesser = [
        incident(
            {key: row[key] for key in row if key in header["incidents"][0]}
            | {"labels": {mode: row.get(name, row.get(mode)) for mode, name in columns}}
        )
        for row in rows
    ]
    unlisted = scores.incident_count - len(incidents) - len(lesser)
    return scores.with_incidents([*incidents, *lesser], unlisted)


def batch_in(output: Location, number: int) -> Location:
    return output.child(f"{BATCH}{number:06}")


def number_of(batch: Location) -> int:
    """The inverse of `batch_in`."""
    return int(batch.name.removeprefix(BATCH))


def batches_in(output: Location) -> list[Location]:
    """The directories of a stream's batches, in order."""
    found = output.children(BATCH) if output.is_dir() else []
    numbered = (batch for batch in found if batch.name.removeprefix(BATCH).isdecimal())
    batches = sorted(numbered, key=number_of)
    # On an object store, a write that was killed leaves a directory with nothing committed in it.
    return [batch for batch in batches if is_published(batch)]


def read_scores(location: Location) -> Scores:
    """The summary of one run of `score`, or of all the batches of a stream."""
    if not SCORES.holds(location) and (batches := batches_in(location)):
        return combined([read_scores(batch) for batch in batches])
    header, tables = SCORES.read(location)
    with SCORES.parsing(location):
        return parse_scores(header, tables.get("incidents"), tables.get("plots"))


def combined(batches: list[Scores]) -> Scores:
    """Totals and incidents of all batches; the threshold, silent and too new of the last."""
    unlisted = sum(batch.incident_count - len(batch.all_incidents) for batch in batches)
    unknown: dict[str, list[str]] = {}
    for mode, labels in (pair for batch in batches for pair in batch.unknown.items()):
        unknown[mode] = list(dict.fromkeys([*unknown.get(mode, []), *labels]))[:MOST_UNKNOWN]
    incidents = _latest_records(batches)
    totals = replace(
        batches[-1],
        as_of=max((batch.as_of for batch in batches if batch.as_of), key=time_order, default=None),
        plots=_joined_plots(batches, incidents),
        unknown=unknown,
        rows=sum(batch.rows for batch in batches),
        alerts=sum(batch.alerts for batch in batches),
        returned=tuple(dict.fromkeys(gap for batch in batches for gap in batch.returned)),
    )
    return totals.with_incidents(incidents, unlisted)


def _joined_plots(batches: list[Scores], incidents: list[Incident]) -> dict[str, IncidentPlot]:
    """Return the plots of the incidents that keep one, each grown over the batches that list it."""
    kept = {incident.id for incident in to_plot(incidents)}
    plots: dict[str, IncidentPlot] = {}
    for batch in batches:
        earlier = {incident.id: plots.pop(incident.id, None) for incident in batch.all_incidents}
        for name, plot in batch.plots.items():
            if name in kept:
                plots[name] = plot.continuing(earlier.get(name))
    return plots


def _latest_records(batches: list[Scores]) -> list[Incident]:
    """Return each incident as it was last listed. One that a later batch lacks has closed."""
    found: dict[str, Incident] = {}
    open_ids: list[str] = []
    for batch in batches:
        if not batch.rows and not batch.incident_count:  # It has judged nothing.
            continue
        found |= {name: replace(found[name], status="closed") for name in open_ids}
        listed = [with_earlier_part(incident, found, open_ids) for incident in batch.all_incidents]
        for incident in listed:
            earlier = found.get(incident.id, incident)
            found[incident.id] = replace(incident, trace=incident.trace or earlier.trace)
        open_ids = [incident.id for incident in listed if incident.status == "open"]
    return list(found.values())
