"""A proxy before the test's S3 server, which breaks one commit as a real network can."""

import http.client
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

CONFLICT = b"<Error><Code>ConditionalRequestConflict</Code><Message>busy</Message></Error>"


class BrokenCommit(ThreadingHTTPServer):
    """Holds back the first put to a path with some ending, and drops its connection.

    Further puts get 409, as S3 answers while one is in flight. The held put lands after so many
    `conflicts`, or when `land` is called.
    """

    def __init__(self, upstream, ending, conflicts):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream = urlsplit(upstream).netloc
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.ending = ending
        self.conflicts = conflicts
        self.held = None
        self.landed = False

    def forward(self, method, path, body, headers):
        connection = http.client.HTTPConnection(self.upstream, timeout=60)
        try:
            connection.request(method, path, body, headers)
            answer = connection.getresponse()
            return answer.status, answer.getheaders(), answer.read()
        finally:
            connection.close()

    def land(self):
        self.landed = True
        status, _, _ = self.forward(*self.held)
        assert status == 200


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def relay(self):
        proxy = self.server
        body = self.body()
        request = self.command, self.path, body, dict(self.headers)
        if self.command != "PUT" or not self.path.endswith(proxy.ending) or proxy.landed:
            self.answer(*proxy.forward(*request))
        elif proxy.held is None:
            proxy.held = request
            self.close_connection = True
        else:
            proxy.conflicts -= 1
            if proxy.conflicts == 0:
                proxy.land()
            self.answer(409, [], CONFLICT)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay

    def body(self):
        """The request's body as it was sent, in chunks or not."""
        if self.headers.get("Transfer-Encoding") != "chunked":
            return self.rfile.read(int(self.headers.get("Content-Length", 0)))
        sent = b""
        size = None
        while size != 0:
            line = self.rfile.readline()
            size = int(line, 16)
            sent += line + self.rfile.read(size + 2)
        return sent

    def answer(self, status, headers, body):
        headers = {name.lower(): value for name, value in headers}
        headers.pop("transfer-encoding", None)
        if self.command != "HEAD":
            headers["content-length"] = str(len(body))
        self.send_response_only(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)


@contextmanager
def broken_commit(upstream, ending, conflicts):
    with BrokenCommit(upstream, ending, conflicts) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        try:
            yield proxy
        finally:
            proxy.shutdown()
