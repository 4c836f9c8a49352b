"""Post each event of an alert to a URL, as one JSON object."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

from mach_spark.alerts.base import TIMEOUT, Alert
from mach_spark.errors import Unavailable
from mach_spark.http_client import HttpClient
from mach_spark.storage.stored_format import Header

if TYPE_CHECKING:
    import requests


class Webhook:
    """The destination of `--webhook`."""

    def __init__(self, url: str) -> None:
        self._client = _DiscreetClient("webhook", url, TIMEOUT)

    def send(self, alerts: dict[str, Alert], now: float) -> Iterator[None]:
        """Post the unsent events in order. An alert that is refused holds up no other."""
        refusal = None
        # A receiver that goes by the incident's id must hear of its present severity last.
        for key in sorted(alerts, key=lambda key: alerts[key].resolution != "regraded"):
            alert = alerts[key]
            for status in alert.unsent_events:
                response = self._client.request("POST", json=_event(key, alert, status))
                if response.status_code // 100 != 2:
                    refusal = self._client.refusal(response)
                    break
                if status == "firing":
                    alert.fired = now
                else:
                    del alerts[key]
                yield
        if refusal is not None:
            raise Unavailable(refusal)


class _DiscreetClient(HttpClient):
    """Never quotes an answer, since an error page may repeat the URL's secret path."""

    def refusal(self, response: requests.Response) -> str:
        if response.status_code in (401, 403):
            return super().refusal(response)
        return f"{self.name} answered {response.status_code}"


def _event(key: str, alert: Alert, status: str) -> Header:
    name = hashlib.blake2b(f"{key} {alert.raised} {status}".encode(), digest_size=8).hexdigest()
    return {
        "version": 1,
        "event": name,
        "status": status,
        "resolution": alert.resolution if status == "resolved" else None,
        "labels": alert.labels,
        "annotations": alert.annotations,
        "incident": alert.incident,
    }
