"""A server on 127.0.0.1 that records what is posted to it."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer


class Receiver(HTTPServer):
    """Answers with `status`, and keeps the bodies that it accepts. Its errors repeat the path."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.status = 200
        self.refused = None  # text, for which a body gets the status 422
        self.config = None  # what Alertmanager's status shows
        self.bodies = []
        self.requests = []

    def take(self):
        """Return the bodies since the last call."""
        bodies = self.bodies
        self.bodies = []
        return bodies

    def events(self):
        """Return a webhook's events since the last call, in short."""
        return [
            (event["labels"]["host"], event["resolution"] or event["status"])
            for event in self.take()
        ]


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.requests.append((self.path, self.headers["Authorization"]))
        status = self.server.status
        if self.server.refused and self.server.refused in json.dumps(body):
            status = 422
        if status == 200:
            self.server.bodies.append(body)
        self._answer(status, f"about {self.path}")

    def do_GET(self):
        if self.server.config is None:
            self._answer(404, "no such page")
        else:
            self._answer(200, json.dumps({"config": {"original": self.server.config}}))

    def _answer(self, status, text):
        self.send_response(status)
        self.send_header("Content-Length", str(len(text.encode())))
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


@contextmanager
def receiving():
    with Receiver() as server:
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()
