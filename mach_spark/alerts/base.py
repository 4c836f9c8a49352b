"""An alert, and what a destination for alerts must do."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from mach_spark import words
from mach_spark.monitor.results import Incident
from mach_spark.monitor.score_store import dump_incident
from mach_spark.storage.stored_format import Header

ALERT_NAME = "MachSparkIncident"
TIMEOUT = 10.0  # seconds that a destination may be silent for
_MOST_HOSTS = 100  # that an alert names
_MOST_SERIES = 10
# How an incident ends that did happen. Any other resolution takes the alert back.
_ENDINGS = ("closed", "new normal", "expired")


@dataclass
class Alert:
    """An incident at one severity, until a destination knows that it is over.

    The names of the fields are a format. Times are epoch seconds, by this machine's clock.
    """

    labels: dict[str, str]  # They identify the alert, so they never change.
    incident: Header  # as it was last seen; see `incident_record`
    window: int  # the last that has listed the incident
    raised: float
    resolution: str | None = None  # why it is over: an ending, muted, regraded or rolled back
    fired: float | None = None  # when the destination confirmed that it fires
    offered_open: bool = False  # whether the destination may take it to be open, confirmed or not
    held_until: float | None = None  # when the destination will resolve it by itself

    @property
    def has_ended(self) -> bool:
        """Whether the incident is over, and is still worth telling."""
        return self.resolution in _ENDINGS

    @property
    def unsent_events(self) -> list[str]:
        """The statuses that the destination has yet to confirm, in order."""
        statuses = []
        if self.fired is None and (self.resolution is None or self.has_ended):
            statuses.append("firing")
        if self.resolution is not None and self.held_until is None:
            statuses.append("resolved")
        return statuses

    @property
    def annotations(self) -> dict[str, str]:
        """What a person reads. Unlike the labels, it follows the incident."""
        incident = self.incident
        hosts = ", ".join(incident["hosts"])
        if unnamed := incident["host_count"] - len(incident["hosts"]):
            hosts += f" and {unnamed:,} more"
        worst, *others = ["fleet-wide"] if incident["fleet_wide"] else incident["hosts"] or [""]
        summary = ": ".join(filter(None, [worst, incident["reason"]]))
        if others:  # The reason is the worst host's alone.
            summary += f" (with {words.some(others, 2)})"
        texts = {
            "summary": summary,
            "reason": incident["reason"],
            "hosts": hosts,
            "series": ", ".join(incident["series"]),
            "kind": incident["kind"],
            "start": incident["start"],
            "end": incident["end"],
            "status": self.resolution or "open",
        }
        return {name: words.valid_text(text) for name, text in texts.items() if text}


class Destination(Protocol):
    """Is made from its URL, and refuses wrong settings then."""

    def send(self, alerts: dict[str, Alert], now: float) -> Iterator[None]:
        """Bring the destination up to date, or raise `Unavailable` or `InputError`.

        Record in `alerts` what it confirms, and delete those that it knows to be over. They are
        stored at each yield.
        """


def incident_record(incident: Incident, suspects: Sequence[str]) -> Header:
    """Return an incident as `--json` has it, with its first hosts and series, and no trace."""
    record = dump_incident(incident)
    del record["trace"]
    record["hosts"] = list(incident.hosts[:_MOST_HOSTS])
    record["host_count"] = len(incident.hosts)
    record["series"] = list(dict.fromkeys([*incident.culprits, *suspects]))[:_MOST_SERIES]
    return record


def alert_labels(incident: Incident) -> dict[str, str]:
    """Return an alert's labels. Each mode gets a name that Prometheus allows and no other has."""
    labels = {"alertname": ALERT_NAME, "severity": incident.severity, "incident": incident.id}
    for mode, label in incident.labels.items():
        unaccented = unicodedata.normalize("NFKD", mode).encode("ascii", "ignore").decode()
        name = re.sub(r"\W+", "_", unaccented).strip("_") or "host"
        if name[0].isdigit():
            name = f"_{name}"
        while name in labels:
            name += "_label"
        labels[name] = words.valid_text(label)
    return labels
