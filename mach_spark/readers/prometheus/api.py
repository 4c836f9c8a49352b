"""The requests of Prometheus' HTTP API. A range of any length is read in pages.

See https://prometheus.io/docs/prometheus/latest/querying/api/.
"""

from __future__ import annotations

import re
import time
from collections.abc import Iterator
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import TYPE_CHECKING, Any, NamedTuple

from mach_spark.errors import InputError, Unavailable
from mach_spark.http_client import HttpClient
from mach_spark.readers.prometheus.samples import compact_series

if TYPE_CHECKING:
    import requests

TIMEOUT = 30.0  # seconds
_MOST_POINTS = 11_000  # of a series in one answer, as the server allows
_FIRST_STEPS = 8  # of the first page, which shows how many series there are
_GROWTH = 8  # A later page has at most so many times the steps of the one before.
_PAGE_SECONDS = TIMEOUT / 6  # that a page should take the server
_LONGEST_GET = 2000  # characters of a query. Proxies limit the length of a URL.
_LOOKBACK = 300_000  # milliseconds for which the server repeats a sample, by default

_OVER_LIMIT = re.compile(r"too many|exceed|limit|query timed out", re.IGNORECASE)
# A query can have no value at some steps, as when a join meets a series that is being relabelled.
_NO_VALUE = re.compile(r"many-to-many|duplicate series|multiple matches|same labelset")
# Remarks on a query's meaning, which share the list of warnings with failures to read data.
_REMARK = re.compile(r"PromQL (info|warning)|\d+ more (info |warning )?annotations omitted")
_SELECTOR = re.compile(r"""[\w:]*\s*(\{([^{}"'`]|"(\\.|[^"\\])*"|'(\\.|[^'\\])*'|`[^`]*`)*\})?""")


class Metadata(NamedTuple):
    """What a server says of itself."""

    types: dict[str, str]  # by metric, such as "counter"
    now: float  # the earlier of its clock and ours, in seconds since 1970


class Page(NamedTuple):
    """A part of a range."""

    times: range  # in milliseconds
    result: list[dict[str, Any]]
    remarks: list[str]
    failure: str = ""  # why the query has no value at the page's one step


class _Refused(InputError):
    """The server has not evaluated a query, for the reason that it has `said`."""

    def __init__(self, message: str, said: str) -> None:
        super().__init__(message)
        self.said = said


class PrometheusApi:
    """A server's API. Any answer that is not whole is an error."""

    def __init__(self, url: str) -> None:
        self._client = HttpClient("Prometheus", url, TIMEOUT)
        self.name = self._client.name

    def metadata(self) -> Metadata:
        """Ask for the types of the metrics. Some servers have none to give."""
        try:
            response = self._client.request("GET", "/api/v1/metadata")
        except Unavailable as error:
            if error.status is None:
                raise
            return Metadata({}, time.time())
        now = time.time()
        with suppress(KeyError, ValueError):
            now = min(now, parsedate_to_datetime(response.headers["Date"]).timestamp() + 1)
        try:
            described = response.json()["data"].items()
            kinds = {name: {entry["type"] for entry in entries} for name, entries in described}
        except (AttributeError, KeyError, TypeError, ValueError):
            return Metadata({}, now)
        return Metadata(
            {name: found.pop() for name, found in kinds.items() if len(found) == 1}, now
        )

    def pages(self, query: str, times: range, most_samples: int) -> Iterator[Page]:
        """Evaluate a query at some milliseconds since 1970.

        Each page is sized by the one before, to have about `most_samples` and to be answered
        quickly. The newest comes first, since the oldest part of a range is often empty.
        """
        newest = times[-1]
        steps = _FIRST_STEPS
        most_steps = _MOST_POINTS
        while times:
            part = times[-steps:]
            began = time.monotonic()
            try:
                page = self._page(query, part)
            except (_Refused, Unavailable) as error:
                has_no_value = _NO_VALUE.search(error.said)
                if len(part) > 1 and (has_no_value or _OVER_LIMIT.search(error.said)):
                    steps = len(part) // 2
                    most_steps = most_steps if has_no_value else steps
                    continue
                if not has_no_value or part[0] == newest:  # Then it is the query that is wrong.
                    raise
                page = Page(part, [], [], str(error))
            seconds = time.monotonic() - began
            samples = len(part) * len(page.result)
            growth = min(
                _GROWTH, most_samples / max(samples, 1), _PAGE_SECONDS / max(seconds, 1e-3)
            )
            steps = max(1, min(most_steps, int(len(part) * growth)))
            times = times[: -len(part)]
            yield page

    def _page(self, query: str, times: range) -> Page:
        fields = {
            "query": query,
            "start": _seconds(times[0]),
            "end": _seconds(times[-1]),
            "step": _seconds(times.step),
            "timeout": f"{0.8 * TIMEOUT:g}s",  # so that the server gives up first, and says why
        }
        if times.step < _LOOKBACK and _SELECTOR.fullmatch(query):
            # A repeated sample looks like a counter at rest. An expression may need the repeats,
            # to combine series that are scraped at different times.
            fields["lookback_delta"] = _seconds(times.step)
        if len(query) <= _LONGEST_GET:
            response = self._client.request("GET", "/api/v1/query_range", params=fields)
        else:
            response = self._client.request("POST", "/api/v1/query_range", data=fields)
        answer = self._answer(response, query)
        warnings = [self._client.quoted(str(warning)) for warning in answer.get("warnings") or ()]
        failures = [warning for warning in warnings if not _REMARK.match(warning)]
        if failures or answer.get("isPartial"):
            said = f" ({failures[0]})" if failures else ""
            raise Unavailable(f"{self.name} gave only a part of the answer{said}; nothing was kept")
        data = answer.get("data")
        if not isinstance(data, dict) or data.get("resultType") != "matrix":
            raise InputError(f"{self.name} answered the query {query} with no range of series")
        return Page(times, data.get("result") or [], warnings)

    def _answer(self, response: requests.Response, query: str) -> dict[str, Any]:
        """Return the envelope of a successful answer."""
        try:
            answer = response.json(object_hook=compact_series)
        except (TypeError, ValueError):
            answer = None
        status = answer.get("status") if isinstance(answer, dict) else None
        if response.ok and status == "success":
            return answer
        if response.ok and answer is None and response.content.lstrip()[:1] in (b"{", b""):
            raise Unavailable(f"{self.name} gave an answer that is cut short; nothing was kept")
        if status == "error" and response.status_code not in (401, 403):
            said = self._client.quoted(str(answer.get("error")))
            raise _Refused(f"{self.name} refuses the query {query}: {said}", said)
        if response.ok or response.status_code == 404:
            raise InputError(
                f"{self.name} has no query API below that URL; give the part of the address that "
                "comes before /api/v1, such as http://localhost:9090"
            )
        raise InputError(self._client.refusal(response))


def _seconds(milliseconds: int) -> str:
    return f"{milliseconds / 1000:.3f}".removesuffix(".000")
