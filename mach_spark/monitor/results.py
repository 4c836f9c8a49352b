"""What scoring found."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from html import escape
from typing import Any

import numpy as np
import pyarrow as pa

from mach_spark import words
from mach_spark.models.align import listed
from mach_spark.monitor.incident_plots import MOST_CRITICAL_PLOTS, MOST_OTHER_PLOTS, IncidentPlot
from mach_spark.tensor.arrow import to_arrow

MOST_INCIDENTS = 50
MOST_LISTED = 1000  # of the silent, of those that came back and of the too new
EVERY = "*"  # in place of a host's label
SEVERITIES = ("critical", "warning", "info")
_SHOWN = 10


@dataclass(frozen=True)
class Trace:
    """The series most to blame, around an incident's peak, in the data's own units."""

    series: str
    times: list[str]
    actual: list[float | None]
    expected: list[float]


@dataclass(frozen=True, repr=False)
class Incident:
    """One fault, from its first alert to its last.

    Attributes
    ----------
    labels
        The worst host, by the modes that scores are taken per. A fleet-wide incident has "*".
    start, end, steps
        Its first and last step, and how many that makes, lulls included.
    peak
        The highest score.
    culprits
        Up to three series, by their blame over the whole incident.
    trace
        Actual and expected values, for the ten worst incidents.
    hosts
        All that went wrong together, worst first.
    fleet_wide
        Whether the fleet as a whole left its normal course, or most hosts did.
    status
        "closed", "open" at the end of the data, or "new normal" if it lasted until it was taken
        as that.
    first_step
        The index of `start` in the model's time mode.
    id
        The same in every run that lists the incident.
    severity
        "critical" for a level without precedent or a host that stops, "warning" for a change that
        is large and lasts, and otherwise "info".
    kind
        "change", or "silent" for hosts that stopped reporting. Those have a `peak` of 0.
    reason
        One sentence in the data's own units.
    muted
        Whether a mute covers it, so that it pages nobody.
    start_time, end_time
        `start` and `end` as a datetime in UTC, or as a number where steps are numbers.
    """

    labels: dict[str, str]
    start: str | None
    end: str | None
    steps: int
    peak: float
    culprits: tuple[str, ...]
    trace: Trace | None = None
    hosts: tuple[str, ...] = ()
    fleet_wide: bool = False
    status: str = "closed"
    first_step: int | None = None
    id: str = ""
    severity: str = "info"
    kind: str = "change"
    reason: str = ""
    muted: bool = False

    @property
    def start_time(self) -> datetime | float | str | None:
        return _typed_time(self.start)

    @property
    def end_time(self) -> datetime | float | str | None:
        return _typed_time(self.end)

    @property
    def who(self) -> str:
        """The hosts, in words."""
        if self.fleet_wide:
            return "fleet-wide"
        who = " ".join(f"{mode} {label}" for mode, label in self.labels.items())
        others = self.hosts[1:] if self.labels else self.hosts[:0]
        return f"{who} with {words.some(others, 3)}" if others else who

    def describe(self) -> str:
        """One line: who, when and what."""
        when = "" if self.start is None else f"{self.start} for {words.plural(self.steps, 'step')}"
        line = ", ".join(filter(None, [self.who, when]))
        if _state(self) != "closed":
            line += f" ({_state(self)})"
        what = self.reason or ", ".join(self.culprits)
        return f"{line}: {what}" if what else line

    def __repr__(self) -> str:
        return words.printable(f"<Incident, {self.severity}: {self.describe()}>")

    def _repr_html_(self) -> str:
        return _html_table([self])


@dataclass(frozen=True)
class Silence:
    """A host or a series without values from `since`. `until` is the time that it came back."""

    mode: str
    label: str
    since: str
    until: str | None = None

    def describe(self) -> str:
        span = (
            f"since {self.since}" if self.until is None else f"from {self.since} until {self.until}"
        )
        return f"{self.mode} {self.label} {span}"


@dataclass(frozen=True, repr=False)
class Scores:
    """The summary of a run of `score`.

    Attributes
    ----------
    per, time, threshold
        The modes that scores are taken per, which of them is time, and the score to alert above.
    rows, alerts, incident_count, critical_count
        The totals. `critical_count` leaves out muted incidents.
    incidents, all_incidents, incident_table
        The 50 worst incidents, by severity and then by peak; all of them; all as an Arrow table.
    silent, returned
        The hosts and series that have stopped, and those that were away and came back.
    too_new
        Those with too little history to be judged.
    unknown
        For each mode, the first labels that the model has not seen.
    warnings
        What to know before the rest: that little or nothing was watched, or that a list was cut.
    as_of
        The last step of the data, at which incidents are open or not.
    plots
        What the report draws, by the incidents' ids. Their form may change between releases.
    table
        The rows as an Arrow table, when they were not written to an output.
    """

    per: tuple[str, ...]
    time: str | None
    threshold: float
    rows: int
    alerts: int
    incident_count: int
    incidents: tuple[Incident, ...]
    silent: tuple[Silence, ...]
    unknown: dict[str, list[str]]
    notes: tuple[str, ...] = ()
    table: pa.Table | None = field(default=None, compare=False)
    returned: tuple[Silence, ...] = ()
    too_new: tuple[str, ...] = ()
    lesser_incidents: tuple[Incident, ...] = ()  # those after `incidents`
    warnings: tuple[str, ...] = ()
    as_of: str | None = None
    plots: dict[str, IncidentPlot] = field(default_factory=dict, compare=False)

    @property
    def all_incidents(self) -> tuple[Incident, ...]:
        return self.incidents + self.lesser_incidents

    @property
    def critical_count(self) -> int:
        paging = (incident for incident in self.all_incidents if not incident.muted)
        return sum(incident.severity == "critical" for incident in paging)

    def with_incidents(self, incidents: Iterable[Incident], unlisted: int = 0) -> Scores:
        """Return the summary with these incidents, worst first, and so many more in its count."""
        ordered = tuple(sorted(incidents, key=urgency))
        return replace(
            self,
            incident_count=len(ordered) + unlisted,
            incidents=ordered[:MOST_INCIDENTS],
            lesser_incidents=ordered[MOST_INCIDENTS:],
        )

    @property
    def incident_table(self) -> pa.Table:
        incidents, columns = self.all_incidents, {}
        for mode, name in self.label_columns().items():
            columns[name] = _texts([own.labels[mode] for own in incidents])
        for name, kind in INCIDENT_COLUMNS.items():
            columns[name] = _column([getattr(own, name) for own in incidents], kind)
        for name in TIME_COLUMNS:
            columns[name] = _times([getattr(incident, name) for incident in incidents])
        return pa.Table.from_arrays(list(columns.values()), list(columns))

    def label_columns(self) -> dict[str, str]:
        """The column of `incident_table` for each mode of an incident's labels."""
        modes = [mode for mode in self.per if mode != self.time]
        taken = {*INCIDENT_COLUMNS, *TIME_COLUMNS}
        return {mode: f"{mode}_label" if mode in taken else mode for mode in modes}

    def overview(self) -> list[tuple[str, str]]:
        """A heading and a line for each thing that was found, but the incidents."""
        severities = [incident.severity for incident in self.all_incidents if not incident.muted]
        counts = ", ".join(f"{severities.count(name):,} {name}" for name in SEVERITIES)
        if muted := len(self.all_incidents) - len(severities):
            counts += f", {muted:,} muted"
        if self.incident_count > _SHOWN:
            counts += f"; only {_SHOWN} are shown, the open and the latest first"
        still_open = [incident for incident in self.all_incidents if incident.status == "open"]
        as_of = f", as of {self.as_of}" if self.as_of else ""
        lines = {
            "scores": f"{self.rows:,}, per {', '.join(self.per)}",
            "alerts": f"{self.alerts:,} above {self.threshold:.3g}",
            "incidents": counts if self.all_incidents else "none",
            "open": self.all_incidents and (still_open or as_of) and f"{tally(still_open)}{as_of}",
            "silent": words.some([silence.describe() for silence in self.silent], 3),
            "came back": words.some([silence.describe() for silence in self.returned], 2),
            "too new": self.too_new
            and f"{words.some(self.too_new)}: judged only by their peers so far",
            "never seen": listed(self.unknown),
        }
        return [(heading, line) for heading, line in lines.items() if line]

    def worst(self) -> list[tuple[str, str]]:
        """Like `overview`, for the few incidents to look at first."""
        first = on_call_order(self.all_incidents)[:_SHOWN]
        return [(incident.severity, incident.describe()) for incident in first]

    def __repr__(self) -> str:
        lines = [("warning", warning) for warning in self.warnings]
        lines += [*self.overview(), *self.worst(), *(("note", note) for note in self.notes)]
        shown = (f"  {heading:<11}{words.printable(line)}" for heading, line in lines)
        return "\n".join(["Scores", *shown])

    def _repr_html_(self) -> str:
        lines = [("warning", warning) for warning in self.warnings]
        lines += [*self.overview(), *(("note", note) for note in self.notes)]
        items = "".join(f"<li><b>{heading}</b> {escape(line)}</li>" for heading, line in lines)
        first = on_call_order(self.all_incidents)[:_SHOWN]
        return f"<ul>{items}</ul>{_html_table(first) if first else ''}"


INCIDENT_COLUMNS = {
    "start": str,
    "end": str,
    "steps": int,
    "peak": float,
    "status": str,
    "fleet_wide": bool,
    "hosts": tuple,
    "culprits": tuple,
    "first_step": int,
    "id": str,
    "severity": str,
    "kind": str,
    "reason": str,
    "muted": bool,
}
TIME_COLUMNS = ("start_time", "end_time")


def urgency(incident: Incident) -> tuple[int, bool, float, int]:
    """Return the key that sorts incidents from the worst: by severity, silences first, by peak."""
    grade = SEVERITIES.index(incident.severity)
    return grade, incident.kind != "silent", -incident.peak, -incident.steps


def on_call_order(incidents: Iterable[Incident]) -> list[Incident]:
    """Sort incidents for the person on call: the open first, then by severity, then the latest.

    Infos come after all that is critical or a warning, and muted incidents last.
    """

    def rank(incident: Incident) -> tuple[bool, bool, bool, int]:
        grade = SEVERITIES.index(incident.severity)
        return incident.muted, incident.severity == "info", incident.status != "open", grade

    def latest(incident: Incident) -> tuple[bool, bool, Any]:
        return time_order((incident.start if incident.status == "open" else incident.end) or "")

    return sorted(sorted(incidents, key=latest, reverse=True), key=rank)


def to_plot(incidents: Iterable[Incident]) -> list[Incident]:
    """Return the incidents that keep a plot: the critical ones, and the first few of the others."""
    ordered = on_call_order(incidents)
    critical = [incident for incident in ordered if incident.severity == "critical"]
    others = [incident for incident in ordered if incident.severity != "critical"]
    return critical[:MOST_CRITICAL_PLOTS] + others[:MOST_OTHER_PLOTS]


def tally(incidents: Iterable[Incident]) -> str:
    """Count incidents in words, such as "2 critical, 1 muted", or "none"."""
    kinds = ["muted" if incident.muted else incident.severity for incident in incidents]
    counts = (f"{kinds.count(kind):,} {kind}" for kind in (*SEVERITIES, "muted") if kind in kinds)
    return ", ".join(counts) or "none"


def _state(incident: Incident) -> str:
    return f"{incident.status}, muted" if incident.muted else incident.status


def time_order(label: str | None) -> tuple[bool, bool, Any]:
    """Return a key that sorts labels of the time mode by what they spell."""
    time = _typed_time(label)
    return isinstance(time, str), isinstance(time, datetime), time


def _typed_time(label: str | None) -> datetime | float | str | None:
    """Return the time or the number that a label of the time mode spells, or else the label."""
    if label is None:
        return None
    for number in (int, float):
        with suppress(ValueError):
            return number(label)
    try:
        time = datetime.fromisoformat(label)
    except ValueError:
        return label
    return time if time.tzinfo is None else time.astimezone(UTC).replace(tzinfo=None)


def _times(values: list[Any]) -> pa.Array:
    """Return a column of typed times. Labels of several types are all text."""
    kinds = set(map(type, values))
    if kinds <= {datetime}:
        return to_arrow(np.array(values, "datetime64[us]"))
    if kinds <= {int, float}:
        return to_arrow(np.array(values))
    return _column([None if value is None else str(value) for value in values], str)


def _texts(values: list[str]) -> pa.Array:
    return to_arrow(np.array(values, object))


def _column(values: list[Any], kind: type) -> pa.Array:
    """Made without `pa.array` where that can be, since it imports pandas."""
    if None in values:  # in scores of the first release
        return pa.array(values, pa.string() if kind is str else pa.int64())
    if kind is tuple:
        ends = to_arrow(np.cumsum([0, *map(len, values)]).astype(np.int32))
        return pa.ListArray.from_arrays(ends, _texts([text for own in values for text in own]))
    return _texts(values) if kind is str else to_arrow(np.array(values, kind))


def _html_table(incidents: Sequence[Incident]) -> str:
    def row(tag: str, *cells: object) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"

    head = row("th", "Severity", "Who", "Start", "Steps", "Reason", "Status")
    body = (
        row("td", found.severity, found.who, found.start, found.steps, found.reason, _state(found))
        for found in incidents
    )
    return f"<table>{head}{''.join(body)}</table>"
