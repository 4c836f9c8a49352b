"""A server on 127.0.0.1 that answers range queries as Prometheus does, and fails on request."""

import json
import sys
import threading
import time
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import numpy as np

MINUTE = 60


def this_minute():
    return int(time.time()) // MINUTE * MINUTE


@dataclass
class Series:
    """Values at each minute from `start` on. NaN is no sample."""

    labels: dict
    start: int
    values: np.ndarray

    def entry(self, times=None):
        """The series as an answer has it, at those of some times that have a sample."""
        stamps = self.start + MINUTE * np.arange(len(self.values))
        kept = ~np.isnan(self.values) & (True if times is None else np.isin(stamps, times))
        pairs = zip(stamps[kept].tolist(), self.values[kept].tolist(), strict=True)
        return {"metric": self.labels, "values": [[stamp, repr(value)] for stamp, value in pairs]}


def answer(series, times=None, **more):
    entries = [entry for one in series if (entry := one.entry(times))["values"]]
    return {"status": "success", "data": {"resultType": "matrix", "result": entries}, **more}


def node_fleet(steps, start, hosts=4, seed=0):
    """Synthetic hosts with a gauge and three counters each, by (host, name)."""
    random = np.random.default_rng(seed)
    fleet = {}
    for number in range(hosts):
        target = {"instance": f"web-{number}:9100", "job": "node"}
        labels = {"__name__": "node_load1", **target}
        fleet[number, "load"] = Series(labels, start, 2 + 0.1 * random.normal(size=steps))
        for name, metric, more, rate in [
            ("idle", "node_cpu_seconds_total", {"cpu": "0", "mode": "idle"}, 0.7),
            ("user", "node_cpu_seconds_total", {"cpu": "0", "mode": "user"}, 0.3),
            ("received", "node_network_receive_bytes_total", {"device": "eth0"}, 5e4),
        ]:
            increases = MINUTE * rate * (1 + 0.03 * random.normal(size=steps))
            labels = {"__name__": metric, **target, **more}
            fleet[number, name] = Series(labels, start, increases.cumsum())
    return fleet


@dataclass
class Request:
    method: str
    path: str
    fields: dict
    headers: dict


@dataclass
class Reply:
    status: int = 200
    body: object = b""
    headers: dict = field(default_factory=dict)


class FakePrometheus(ThreadingHTTPServer):
    """`interfere` may return a `Reply` in place of the right one. Any query matches all series."""

    def __init__(self, series):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.series = list(series)
        self.types = {}
        self.now = None  # its clock, if that is not ours
        self.most_samples = 50_000_000
        self.requests = []
        self.interfere = lambda request: None

    @property
    def ranges(self):
        """The start and the end of each range query so far."""
        fields = [request.fields for request in self.requests if "start" in request.fields]
        return [(float(given["start"]), float(given["end"])) for given in fields]

    def handle_error(self, request, client_address):
        if not isinstance(sys.exception(), OSError):  # A client may hang up.
            super().handle_error(request, client_address)

    def reply(self, request):
        if request.path == "/api/v1/metadata":
            described = {name: [{"type": kind}] for name, kind in self.types.items()}
            return Reply(200, {"status": "success", "data": described})
        if request.path != "/api/v1/query_range":
            return Reply(404, b"404 page not found")
        start, end, step = (float(request.fields[name]) for name in ("start", "end", "step"))
        if (end - start) / step > 11_000:
            return refusal(400, "exceeded maximum resolution of 11,000 points per timeseries")
        body = answer(self.series, np.arange(start, end + step / 2, step))
        if sum(len(entry["values"]) for entry in body["data"]["result"]) > self.most_samples:
            return refusal(422, "query processing would load too many samples into memory")
        return Reply(200, body)


def refusal(status, message):
    return Reply(status, {"status": "error", "errorType": "execution", "error": message})


class _Handler(BaseHTTPRequestHandler):
    def handle_any(self):
        address = urlsplit(self.path)
        form = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        fields = dict(parse_qsl(f"{address.query}&{form}"))
        request = Request(self.command, address.path, fields, dict(self.headers))
        self.server.requests.append(request)
        reply = self.server.interfere(request) or self.server.reply(request)
        body = reply.body if isinstance(reply.body, bytes) else json.dumps(reply.body).encode()
        self.send_response_only(reply.status)
        usual = {"Date": self.date_time_string(self.server.now), "Content-Length": len(body)}
        for name, value in (usual | reply.headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_POST = handle_any


@contextmanager
def serving(series=(), context=None):
    """A running server, which speaks TLS if it is given a `context`."""
    with FakePrometheus(series) as server:
        if context is not None:
            server.socket = context.wrap_socket(server.socket, server_side=True)
            server.url = server.url.replace("http:", "https:")
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
