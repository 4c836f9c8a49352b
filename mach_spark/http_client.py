"""Talk to one HTTP server: with its credentials, timeouts and retries, and to no other host.

Credentials come from environment variables that start with `MACH_SPARK_<SERVICE>_`, or from the
URL. No message of this module holds one.
"""

from __future__ import annotations

import base64
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote, urljoin, urlsplit, urlunsplit

from mach_spark.errors import InputError, Unavailable

if TYPE_CHECKING:
    import requests

ATTEMPTS = 4
FIRST_PAUSE = 0.5  # seconds before the second attempt; each later pause is twice as long
_CONNECT_TIMEOUT = 10.0
_MOST_REDIRECTS = 5
_TRANSIENT = (408, 429, 500, 502, 503, 504)
_QUOTED_CHARACTERS = 300


def is_url(data: Any) -> bool:
    """Return whether an input names an HTTP server."""
    return isinstance(data, str) and data.lower().startswith(("http://", "https://"))


def origin(url: str) -> str:
    """Return a URL's scheme, host and port, which hold no secret."""
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2].lower()}"


def without_credentials(url: str) -> str:
    """Return a URL without its user and password."""
    parts = urlsplit(url)
    return urlunsplit(parts._replace(netloc=parts.netloc.rpartition("@")[2]))


def check_url(url: Any, what: str) -> str:
    """Return a URL of HTTP or HTTPS that has a host. The error does not repeat any other."""
    try:
        parts = urlsplit(url) if is_url(url) else None
        valid = parts is not None and bool(parts.hostname) and parts.port != 0
    except ValueError:
        valid = False
    if not valid:
        raise InputError(f"{what} takes a URL such as http://HOST:PORT")
    if parts is not None and "@" in parts.netloc and "@" in "".join(parts[2:]):
        raise InputError(f"{what} has a URL with a stray @; percent-encode a password in it")
    return str(url)


class HttpClient:
    """Requests to one service, such as "Prometheus". `timeout` is the longest silence, in seconds.

    Credentials are read for each request, so a token's file may be replaced while a job runs.
    """

    def __init__(self, service: str, url: str, timeout: float) -> None:
        self.name = f"{service} at {origin(url)}"
        self._given_url = url
        self._prefix = f"MACH_SPARK_{service.upper()}_"
        self._timeout = timeout
        self._secrets: set[str] = set()
        self._authorization()  # Refuse wrong settings before any work.
        self._trusted()

    def request(self, method: str, path: str = "", **content: Any) -> requests.Response:
        """Send a request to a path below the URL, with requests' `data`, `json` or `params`.

        Raise `Unavailable` if no attempt gets an answer, or only one that says to try later. Any
        other answer is returned, whatever its status.
        """
        from tenacity import Retrying, retry_if_exception_type, stop_after_attempt, wait_exponential

        parts = urlsplit(without_credentials(self._given_url))
        if path:
            parts = parts._replace(path=parts.path.rstrip("/") + path)
        retrying = Retrying(
            retry=retry_if_exception_type(Unavailable),
            stop=stop_after_attempt(ATTEMPTS),
            wait=wait_exponential(FIRST_PAUSE),
            reraise=True,
        )
        return retrying(self._attempt, method, urlunsplit(parts), content)

    def refusal(self, response: requests.Response) -> str:
        """Say which status the server has answered with, and what it has said."""
        message = f"{self.name} answered {response.status_code}"
        if response.status_code in (401, 403):
            return (
                f"{message}, and refuses access; check {self._prefix}TOKEN, or "
                f"{self._prefix}USER and {self._prefix}PASSWORD"
            )
        said = self.quoted(response.text)
        return f"{message}: {said}" if said else message

    def quoted(self, text: str) -> str:
        """Return the start of a server's words, on one line and without any secret they echo."""
        for secret in sorted(self._secrets, key=len, reverse=True):
            text = text.replace(secret, "***")
        return " ".join(text.split())[:_QUOTED_CHARACTERS]

    def _attempt(self, method: str, url: str, content: dict[str, Any]) -> requests.Response:
        for _ in range(_MOST_REDIRECTS):
            response = self._send(method, url, content)
            if response.status_code in _TRANSIENT:
                said = self.quoted(response.text)
                raise Unavailable(self.refusal(response), response.status_code, said)
            if not response.is_redirect:
                return response
            target = urljoin(url, response.headers["Location"])
            if origin(target) != origin(url):
                raise InputError(
                    f"{self.name} redirects to {self.quoted(origin(target))}, which gets neither "
                    "the request nor its credentials; if you trust it, give its URL"
                )
            url = without_credentials(target)
        raise InputError(f"{self.name} redirects more than {_MOST_REDIRECTS} times")

    def _send(self, method: str, url: str, content: dict[str, Any]) -> requests.Response:
        import requests

        authorization = self._authorization()

        def authorize(request: requests.PreparedRequest) -> requests.PreparedRequest:
            if authorization:
                request.headers["Authorization"] = authorization
            return request

        try:
            return requests.request(
                method,
                url,
                auth=authorize,
                verify=self._trusted(),
                timeout=(min(_CONNECT_TIMEOUT, self._timeout), self._timeout),
                allow_redirects=False,
                **content,
            )
        except requests.RequestException as error:
            # The library's own message has the whole URL, whose path may be a secret.
            cause = _first_cause(error)
        if getattr(cause, "verify_message", None):
            raise InputError(
                f"the certificate of {self.name} is not trusted ({self.quoted(str(cause))}); name "
                f"the file of its CA in {self._prefix}CA_FILE"
            )
        if isinstance(cause, TimeoutError):
            raise Unavailable(f"{self.name} did not answer in time")
        reason = getattr(cause, "strerror", None) or type(cause).__name__
        raise Unavailable(f"cannot reach {self.name}: {reason}")

    def _authorization(self) -> str | None:
        """Return the value of the header Authorization, if there are credentials."""
        parts = urlsplit(self._given_url)
        token = self._setting("TOKEN")
        user = unquote(parts.username or "") or self._setting("USER")
        password = unquote(parts.password or "") or self._setting("PASSWORD")
        if token and (user or password):
            raise InputError(f"{self.name} has both a token and a user or password; give one kind")
        if token:
            if not re.fullmatch(r"[!-~]+", token):
                raise InputError(f"{self._prefix}TOKEN has a space or a character outside ASCII")
            self._secrets.add(token)
            return f"Bearer {token}"
        if not user and not password:
            return None
        encoded = base64.b64encode(f"{user}:{password}".encode()).decode()
        self._secrets.update(filter(None, [password, encoded]))
        return f"Basic {encoded}"

    def _setting(self, name: str) -> str:
        """Return an environment variable, or the text of the file that its `_FILE` twin names."""
        variable = self._prefix + name
        if not (file := os.environ.get(f"{variable}_FILE")):
            return os.environ.get(variable, "").strip("\r\n")
        try:
            return Path(file).read_text(encoding="utf-8-sig").strip()
        except (OSError, UnicodeError) as error:
            reason = getattr(error, "strerror", "it is not text")
            raise InputError(f"cannot read the file that {variable}_FILE names: {reason}") from None

    def _trusted(self) -> str | bool:
        """Return the file of a private CA, or True for the public ones."""
        file = os.environ.get(f"{self._prefix}CA_FILE")
        if file and not os.path.exists(file):
            raise InputError(f"{self._prefix}CA_FILE names {file}, which does not exist")
        return file or True


def _first_cause(error: BaseException) -> BaseException:
    """Return the error that a chain of them has started with."""
    while (earlier := error.__cause__ or error.__context__) is not None:
        error = earlier
    return error
