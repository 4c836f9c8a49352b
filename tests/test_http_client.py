"""Credentials go to their own server and nowhere else, and failures are tried again."""

import base64
import ssl
import threading
import traceback

import pytest
import trustme

from mach_spark.errors import InputError, Unavailable
from mach_spark.http_client import ATTEMPTS, HttpClient, check_url
from tests.fake_prometheus import Reply, serving

SECRET = "s3cr3t-Zq8"
PATH = "/api/v1/metadata"
pytestmark = pytest.mark.usefixtures("no_pauses")


@pytest.fixture
def server():
    with serving() as running:
        yield running


def get(url, timeout=10):
    return HttpClient("Prometheus", url, timeout).request("GET", PATH)


def basic(text):
    return f"Basic {base64.b64encode(text.encode()).decode()}"


def test_credentials_from_the_environment_a_file_and_the_url(server, monkeypatch, tmp_path):
    def sent(url=server.url, **variables):
        with monkeypatch.context() as patch:
            for name, value in variables.items():
                patch.setenv(f"MACH_SPARK_PROMETHEUS_{name}", str(value))
            get(url)
        return server.requests[-1].headers.get("Authorization")

    file = tmp_path / "secret"
    file.write_text(f"{SECRET}\n")
    assert sent() is None
    assert sent(TOKEN=SECRET) == sent(TOKEN_FILE=file) == f"Bearer {SECRET}"
    assert sent(USER="ann", PASSWORD_FILE=file) == basic(f"ann:{SECRET}")
    assert sent(server.url.replace("//", "//ann:p%40ß@")) == basic("ann:p@ß")


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"TOKEN": f"{SECRET}\nX: y"}, "has a space or a character"),
        ({"TOKEN": SECRET, "USER": "ann"}, "both a token and a user"),
        (
            {"TOKEN_FILE": SECRET},
            "cannot read the file that MACH_SPARK_PROMETHEUS_TOKEN_FILE names",
        ),
        ({"CA_FILE": "absent.pem"}, "does not exist"),
    ],
)
def test_wrong_settings_are_refused_without_the_secret(server, monkeypatch, variables, message):
    for name, value in variables.items():
        monkeypatch.setenv(f"MACH_SPARK_PROMETHEUS_{name}", value)
    with pytest.raises(InputError, match=message) as caught:
        get(server.url)
    assert SECRET not in "".join(traceback.format_exception(caught.value))
    assert not server.requests


def test_a_secret_that_the_server_echoes_is_hidden(server, monkeypatch):
    monkeypatch.setenv("MACH_SPARK_PROMETHEUS_TOKEN", SECRET)
    server.interfere = lambda request: Reply(500, request.headers["Authorization"].encode())
    with pytest.raises(Unavailable, match=r"answered 500: Bearer \*\*\*$"):
        get(server.url)


def test_an_error_has_no_more_of_a_url_than_its_host(server):
    url = server.url.replace("//", f"//ann:{SECRET}@") + f"/{SECRET}?key={SECRET}"
    server.shutdown()
    server.server_close()
    with pytest.raises(Unavailable, match=f"reach Prometheus at {server.url}: Conn") as caught:
        get(url)
    assert SECRET not in "".join(traceback.format_exception(caught.value))


def test_a_redirect_to_another_server_is_not_followed(server, monkeypatch):
    monkeypatch.setenv("MACH_SPARK_PROMETHEUS_TOKEN", SECRET)
    with serving() as other:
        server.interfere = lambda _: Reply(302, headers={"Location": other.url + PATH})
        with pytest.raises(InputError, match=f"redirects to {other.url}"):
            get(server.url)
        assert not other.requests


def test_a_redirect_on_the_same_server_keeps_the_method_and_the_body(server):
    moved = Reply(301, headers={"Location": PATH})
    server.interfere = lambda request: moved if request.path == "/old" else None
    response = HttpClient("webhook", f"{server.url}/old", 10).request("POST", data={"a": "b"})
    assert response.ok
    assert (server.requests[-1].method, server.requests[-1].fields) == ("POST", {"a": "b"})


@pytest.mark.parametrize(
    "failure",
    [Reply(503), Reply(429), Reply(200, b"{", {"Content-Length": 99})],
    ids=["unavailable", "busy", "cut short"],
)
def test_a_failure_is_tried_again_a_few_times(server, failure):
    server.interfere = lambda _: failure if len(server.requests) < ATTEMPTS else None
    assert get(server.url).ok
    server.interfere = lambda _: failure
    with pytest.raises(Unavailable):
        get(server.url)
    assert len(server.requests) == 2 * ATTEMPTS


def test_a_server_that_hangs_times_out(server):
    released = threading.Event()
    server.interfere = lambda _: released.wait() and None
    try:
        with pytest.raises(Unavailable, match="did not answer in time"):
            get(server.url, timeout=0.05)
    finally:
        released.set()


def test_a_private_authority(monkeypatch, tmp_path):
    authority = trustme.CA()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with serving(context=context) as server:
        with pytest.raises(InputError, match=r"not trusted.*MACH_SPARK_PROMETHEUS_CA_FILE"):
            get(server.url)
        monkeypatch.setenv("MACH_SPARK_PROMETHEUS_CA_FILE", str(tmp_path / "ca.pem"))
        assert get(server.url).ok


def test_a_password_that_would_pass_for_the_host_is_refused():
    with pytest.raises(InputError, match="percent-encode"):
        check_url("https://ann:pass@word/more@127.0.0.1:1", "it")


@pytest.mark.parametrize("url", ["localhost:9090", "http://", f"http://a:{SECRET}", "ftp://a", 5])
def test_a_bad_url_is_refused_and_not_repeated(url):
    with pytest.raises(InputError, match=r"^it takes a URL such as \S+$"):
        check_url(url, "it")
