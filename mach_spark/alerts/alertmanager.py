"""Send alerts to Prometheus' Alertmanager, by its API v2.

Alertmanager keeps alerts only in memory, so each run sends all of them. It notifies of those that
fire when their group is flushed: after `group_wait` for a new group, or at once if the alert began
before that, and then every `group_interval`. One that is resolved by then reaches nobody.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from datetime import UTC, datetime

from mach_spark.alerts.base import TIMEOUT, Alert
from mach_spark.errors import Unavailable
from mach_spark.http_client import HttpClient
from mach_spark.storage.stored_format import Header

LEASE = 8 * 86_400  # seconds for which an open alert fires without a further run
_USUAL_WAITS = {"group_wait": 30.0, "group_interval": 300.0}  # Alertmanager's defaults
_UNITS = {"ms": 0.001, "s": 1, "m": 60, "h": 3_600, "d": 86_400, "w": 604_800, "y": 31_536_000}
_MOST_AT_ONCE = 200


class Alertmanager:
    """The destination of `--alertmanager`."""

    def __init__(self, url: str) -> None:
        base = re.sub(r"/api/v2(/alerts)?/?$", "", url)
        self._client = HttpClient("Alertmanager", base, TIMEOUT)

    def send(self, alerts: dict[str, Alert], now: float) -> Iterator[None]:
        """Post every alert with the time at which it is to end. No alert at all tests the URL."""
        holds = self._new_holds(alerts, now)
        keys = list(alerts)
        for first in range(0, len(keys) or 1, _MOST_AT_ONCE):
            batch = {key: alerts[key] for key in keys[first : first + _MOST_AT_ONCE]}
            posts = [_posts(alert, holds.get(key), now) for key, alert in batch.items()]
            body = [post for of_alert in posts for post in of_alert]
            response = self._client.request("POST", "/api/v2/alerts", json=body)
            if response.status_code // 100 != 2:
                raise Unavailable(self._client.refusal(response))
            for key, alert in batch.items():
                alert.fired = alert.fired or now
                alert.held_until = holds.get(key, alert.held_until)
                if alert.resolution is not None and (alert.held_until or now) <= now:
                    del alerts[key]
            yield

    def _new_holds(self, alerts: dict[str, Alert], now: float) -> dict[str, float]:
        """Return for each alert that has just ended the time until which it must still fire.

        That is the next flush of its group, without which nobody is told of it. An alert that has
        fired alone needs no such wait, as a new group is flushed at once.
        """
        ended = {
            key: alert
            for key, alert in alerts.items()
            if alert.has_ended and alert.held_until is None
            if alert.fired is None or len(alerts) > 1
        }
        if not ended:
            return {}
        wait = self._longest_wait()
        if wait is None:
            wait = max(_USUAL_WAITS.values())
            ended = {key: alert for key, alert in ended.items() if alert.fired is None}
        hold = 1.1 * wait + 2  # Timers are late, and clocks differ.
        ends = {key: (alert.fired or now) + hold for key, alert in ended.items()}
        return {key: end for key, end in ends.items() if end > now}

    def _longest_wait(self) -> float | None:
        """Return the most seconds that any route waits before a flush, if the server shows them."""
        response = self._client.request("GET", "/api/v2/status")
        try:
            config = str(response.json()["config"]["original"])
        except (ValueError, LookupError, TypeError):
            return None
        waits = []
        for name, usual in _USUAL_WAITS.items():
            if f"\n  {name}: " not in config:  # of the root, which other routes inherit
                waits.append(usual)
            for duration in re.findall(rf"\b{name}: (\w+)", config):
                terms = re.findall(r"(\d+)(ms|[smhdwy])", duration)
                waits.append(sum(int(count) * _UNITS[unit] for count, unit in terms))
        return max(waits)


def _posts(alert: Alert, new_hold: float | None, now: float) -> list[Header]:
    """Return what to post for an alert: nothing if Alertmanager has resolved it by itself."""

    def post(start: float, end: float) -> Header:
        times = {"startsAt": _spelled(start), "endsAt": _spelled(end)}
        return {"labels": alert.labels, "annotations": alert.annotations} | times

    start = _start(alert, now)
    if alert.resolution is None:
        return [post(start, now + LEASE)]
    if new_hold is not None:
        # Alertmanager keeps the later of two ends in the future, so a lease must be ended first.
        lease_end = [post(now, now)] if alert.offered_open else []
        return [*lease_end, post(start, new_hold)]
    if alert.held_until is not None:
        return [post(start, alert.held_until)] if alert.held_until > now else []
    return [post(start, now)]


def _start(alert: Alert, now: float) -> float:
    """Return the incident's start if that is a time in the past, and else one past `group_wait`."""
    latest = min(alert.raised, now) - 2 * _USUAL_WAITS["group_wait"]
    try:
        start = datetime.fromisoformat(alert.incident["start_time"]).timestamp()
    except (TypeError, ValueError):
        return latest
    return min(start, latest)


def _spelled(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).isoformat(timespec="milliseconds")
