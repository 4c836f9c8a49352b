"""What one destination has been told, and what it has yet to be.

Alerts follow from comparing the committed incidents with the ledger, and are stored before they
are sent. So a kill at any point can repeat an event, and can't lose one.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, field

from mach_spark.alerts.base import Alert, alert_labels, incident_record
from mach_spark.errors import Damaged, InputError
from mach_spark.monitor.journal import RECENT_WINDOWS
from mach_spark.monitor.results import Incident, time_order
from mach_spark.monitor.state import StoredState
from mach_spark.monitor.suspects import suspects
from mach_spark.storage.location import Location
from mach_spark.storage.output import publishing
from mach_spark.storage.stored_format import StoredFormat

LEDGER = StoredFormat("ledger of alerts", "ledger.json", version=1)
PAGING = ("critical", "warning")
_MOST_GONE = 1000  # incidents that have left the directory, and may be back after a rollback


@dataclass
class AlertLedger:
    """One destination's alerts, by incident and severity. The names of the fields are a format."""

    history: int  # What was over by the window of this number pages nobody.
    alerts: dict[str, Alert] = field(default_factory=dict)
    seen: dict[str, str | None] = field(default_factory=dict)  # how far each has been dealt with

    @classmethod
    def read(cls, directory: Location, state: StoredState) -> AlertLedger:
        """Return the stored ledger, or a new one to which all windows so far are history."""
        if not LEDGER.holds(directory):
            return cls(state.journal.next_number - 1)
        try:
            header, _ = LEDGER.read(directory)
            with LEDGER.parsing(directory):
                alerts = {key: Alert(**record) for key, record in header["alerts"].items()}
                return cls(header["history"], alerts, dict(header["seen"]))
        except Damaged as error:
            raise InputError(f"{error.finding}; delete it, and what is open fires anew") from error

    def write(self, directory: Location) -> None:
        """Store the ledger. The caller holds the job's lock."""
        with publishing(directory, overwrite=True, marker=LEDGER.marker) as partial:
            LEDGER.write(partial, asdict(self), {})

    def expect_window(self, state: StoredState, now: float) -> None:
        """Prepare for the next window, which is history if it is the first."""
        number = state.journal.next_number
        if state.model is None:
            self.history = number
            return
        self.history = min(self.history, number - 1)  # A rollback frees numbers.
        self.follow(state, now)  # The window may push incidents out of the digest.

    def follow(self, state: StoredState, now: float) -> None:
        """Raise and resolve alerts, so that they agree with the committed incidents."""
        digest = state.digest
        incidents = {one.id: one for one in digest.summary.all_incidents} if digest else {}
        listed = digest.last_listed if digest else {}
        severe = digest.severe if digest else {}
        recent = state.journal.windows[-RECENT_WINDOWS:]
        for key, alert in self.alerts.items():
            if (incident := incidents.get(alert.labels["incident"])) is not None:
                alert.incident = incident_record(incident, suspects(severe, incident.id))
                alert.window = listed[incident.id]
                alert.resolution = _resolution(incident, alert.labels["severity"])
            elif recent and alert.window < recent[0].number:
                alert.resolution = alert.resolution or "expired"
            else:
                alert.resolution = "rolled back"
            if not alert.has_ended:
                alert.held_until = None
            if alert.resolution == "rolled back" and alert.fired is None:
                self.seen.pop(key, None)  # Nobody was told, so it is news if it comes again.

        paging = {
            f"{incident.id}/{incident.severity}": incident
            for incident in incidents.values()
            if incident.severity in PAGING
        }
        for key, incident in paging.items():
            window = listed[incident.id]
            is_longer = key not in self.seen or _is_later(incident.end, self.seen[key])
            is_undone = key in self.seen and _is_later(
                self.seen[key], incident.end
            )  # by a rollback
            is_open = incident.status == "open" and not is_undone
            is_news = is_open or (is_longer and window > self.history)
            if is_news and not incident.muted and key not in self.alerts:
                resolution = _resolution(incident, incident.severity)
                record = incident_record(incident, suspects(severe, incident.id))
                self.alerts[key] = Alert(alert_labels(incident), record, window, now, resolution)
            if is_longer:
                self.seen[key] = incident.end
        for key in [key for key in self.seen if key not in paging][:-_MOST_GONE]:
            del self.seen[key]


def _resolution(incident: Incident, severity: str) -> str | None:
    """Return why an incident's alert of some severity is over, if it is."""
    if incident.muted:
        return "muted"
    if incident.severity != severity:
        return "regraded"
    return None if incident.status == "open" else incident.status


def _is_later(time: str | None, other: str | None) -> bool:
    return time != other and time_order(time) > time_order(other)
