"""Keep a job's destinations and its textfile up to date with its directory."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

from mach_spark import words
from mach_spark.alerts.alertmanager import Alertmanager
from mach_spark.alerts.base import Destination
from mach_spark.alerts.ledger import AlertLedger
from mach_spark.alerts.textfile import Textfile
from mach_spark.alerts.webhook import Webhook
from mach_spark.errors import InputError
from mach_spark.monitor.places import Places
from mach_spark.monitor.results import SEVERITIES, Incident
from mach_spark.monitor.state import StoredState, open_state
from mach_spark.options.alerts import AlertOptions
from mach_spark.storage.location import Location
from mach_spark.storage.output import exclusive

# By the option that has the URL, which also names the ledger.
DESTINATIONS: dict[str, Callable[[str], Destination]] = {
    "alertmanager": Alertmanager,
    "webhook": Webhook,
}


@dataclass(frozen=True)
class Delivery:
    """What did not get through. An unusable ledger or textfile counts as one undelivered event."""

    undelivered: int = 0
    warnings: tuple[str, ...] = ()


class Notifier:
    """The destinations of one job. Making it refuses wrong settings, and contacts nobody."""

    def __init__(self, options: AlertOptions) -> None:
        self._destinations = {
            name: destination(url)
            for name, destination in DESTINATIONS.items()
            if (url := getattr(options, name)) is not None
        }
        self._textfile = None if options.textfile is None else Textfile(options.textfile)
        self._fail_on = options.fail_on

    def before_commit(self, state: StoredState) -> None:
        """Prepare the ledgers for a window, under the lock, so that no kill loses its alerts."""
        for name in self._destinations:
            directory = state.places.alerts.child(name)
            with suppress(InputError):  # A bad ledger stops no window, and `deliver` reports it.
                ledger = AlertLedger.read(directory, state)
                ledger.expect_window(state, time.time())
                ledger.write(directory)

    def deliver(self, places: Places, *, succeeded: bool) -> Delivery:
        """Send what is undelivered, refresh what fires, and write the textfile. It needs no window.

        Only a run that has `succeeded` moves the textfile's time.
        """
        if not self._destinations and self._textfile is None:
            return Delivery()
        places.root.mkdir()
        with exclusive(places.model):
            state = open_state(places, overwrite=False, stream_batch=None)
            deliveries = {
                name: _send(destination, places.alerts.child(name), state)
                for name, destination in self._destinations.items()
            }
            counts = {name: delivery.undelivered for name, delivery in deliveries.items()}
            if self._textfile is not None:
                try:
                    self._textfile.write(state, counts, time.time() if succeeded else None)
                except (InputError, OSError) as error:
                    warning = f"{self._textfile.path} could not be written: {error}"
                    deliveries["textfile"] = Delivery(1, (warning,))
        return Delivery(
            sum(delivery.undelivered for delivery in deliveries.values()),
            tuple(warning for delivery in deliveries.values() for warning in delivery.warnings),
        )

    def fails(self, incidents: Iterable[Incident]) -> bool:
        """Return whether any incident that is not muted is as severe as `--fail-on`."""
        if self._fail_on is None:
            return False
        failing = SEVERITIES[: SEVERITIES.index(self._fail_on) + 1]
        return any(incident.severity in failing and not incident.muted for incident in incidents)


def _send(destination: Destination, directory: Location, state: StoredState) -> Delivery:
    """Bring one ledger and then its destination up to date."""
    try:
        ledger = AlertLedger.read(directory, state)
    except InputError as error:
        return Delivery(1, (f"nothing was sent, as {error}",))
    now = time.time()
    ledger.follow(state, now)
    for alert in ledger.alerts.values():
        alert.offered_open |= alert.resolution is None
    try:
        ledger.write(directory)
        for _ in destination.send(ledger.alerts, now):
            ledger.write(directory)
    except (InputError, OSError) as error:
        # A failed refresh counts too, since the destination may have lost its alerts.
        count = sum(len(alert.unsent_events) for alert in ledger.alerts.values())
        count = count or len(ledger.alerts)
        if not count:
            return Delivery(0, (f"nothing had to be sent, but {error}",))
        events = words.plural(count, "event")
        return Delivery(count, (f"{events} could not be delivered, and will be retried: {error}",))
    return Delivery()
