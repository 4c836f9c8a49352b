"""What scoring found."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np
import pyarrow as pa

from mach_spark import words
from mach_spark.models.align import listed
from mach_spark.tensor.arrow import to_arrow

MOST_INCIDENTS = 50
EVERY = "*"  # in place of a host's label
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
        blamed = f": {', '.join(self.culprits)}" * bool(self.culprits)
        status = f" ({self.status})" * (self.status != "closed")
        return f"{', '.join(filter(None, [self.who, when]))}{blamed}{status}"

    def __repr__(self) -> str:
        return f"<Incident: {self.describe()}; peak {self.peak:.3g}>"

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
    rows, alerts, incident_count
        The totals.
    incidents, all_incidents, incident_table
        The 50 worst incidents, worst first; all of them; and all as an Arrow table.
    silent, returned
        The hosts and series that have stopped, and those that were away and came back.
    too_new
        Those with too little history to be judged.
    unknown
        For each mode, the first labels that the model has not seen.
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

    @property
    def all_incidents(self) -> tuple[Incident, ...]:
        return self.incidents + self.lesser_incidents

    @property
    def incident_table(self) -> pa.Table:
        incidents, columns = self.all_incidents, {}
        for mode, name in self.label_columns().items():
            columns[name] = _texts([own.labels[mode] for own in incidents])
        for name, kind in INCIDENT_COLUMNS.items():
            columns[name] = _column([getattr(own, name) for own in incidents], kind)
        return pa.Table.from_arrays(list(columns.values()), list(columns))

    def label_columns(self) -> dict[str, str]:
        """The column of `incident_table` for each mode of an incident's labels."""
        modes = [mode for mode in self.per if mode != self.time]
        return {mode: f"{mode}_label" if mode in INCIDENT_COLUMNS else mode for mode in modes}

    def overview(self) -> list[tuple[str, str]]:
        """A heading and a line for each thing that was found, but the incidents."""
        incidents = words.plural(self.incident_count, "incident")
        lines = {
            "scores": f"{self.rows:,}, per {', '.join(self.per)}",
            "alerts": f"{self.alerts:,} above {self.threshold:.3g}, in {incidents}",
            "silent": words.some([own.describe() for own in self.silent]),
            "came back": words.some([own.describe() for own in self.returned]),
            "too new": self.too_new and f"{words.some(self.too_new)}: not judged yet",
            "never seen": listed(self.unknown),
        }
        return [(heading, line) for heading, line in lines.items() if line]

    def worst(self) -> list[tuple[str, str]]:
        """Like `overview`, for the first few incidents."""
        lines = [f"{own.peak:<6.3g} {own.describe()}" for own in self.incidents[:_SHOWN]]
        return [("" if number else "worst", line) for number, line in enumerate(lines)]

    def __repr__(self) -> str:
        lines = [*self.overview(), *self.worst(), *(("note", note) for note in self.notes)]
        return "\n".join(["Scores", *(f"  {heading:<11}{line}" for heading, line in lines)])

    def _repr_html_(self) -> str:
        lines = [*self.overview(), *(("note", note) for note in self.notes)]
        items = "".join(f"<li><b>{heading}</b> {escape(line)}</li>" for heading, line in lines)
        return f"<ul>{items}</ul>{_html_table(self.incidents[:_SHOWN]) * bool(self.incidents)}"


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
}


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

    head = row("th", "Peak", "Who", "Start", "Steps", "Culprits", "Status")
    body = (
        row(
            "td",
            f"{own.peak:.3g}",
            own.who,
            own.start,
            own.steps,
            ", ".join(own.culprits),
            own.status,
        )
        for own in incidents
    )
    return f"<table>{head}{''.join(body)}</table>"
