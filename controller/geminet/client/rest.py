"""How commands reach a running daemon. It is never through a proxy."""

import argparse
import getpass
import http.client
import json
import os
import re
import ssl
from contextlib import closing
from pathlib import Path
from typing import Any
from urllib.parse import quote

from geminet.daemon.addresses import DEFAULT_REST, Address
from geminet.errors import InputError, quoted
from geminet.tls import TlsFiles

_CONNECT_SECONDS = 10.0
_ANSWER_SECONDS = 600.0  # A reply may wait for kernels to compile, and then for a solve.
_FILE_OPTIONS = {
    "token_file": "holds a token; or set $GEMINET_TOKEN to the token itself",
    "ca": "use TLS, and trust this authority",
    "cert": "use TLS, and show this certificate",
    "key": "that certificate's key",
}


class RequestFailed(InputError):
    """The daemon could not be reached, or refused. `problem` is its problem document, if any."""

    def __init__(self, reason: str, problem: dict[str, Any] | None = None) -> None:
        super().__init__(reason)
        self.problem = problem or {}


class RestClient:
    def __init__(
        self, address: Address, token: str = "", tls: ssl.SSLContext | None = None
    ) -> None:
        self._address, self._tls = address, tls
        self._headers = {"Geminet-Actor": quote(_user())}
        if token:
            self._headers["Authorization"] = f"Bearer {token}"

    def request(self, method: str, route: str, body: object = None) -> dict[str, Any]:
        """The reply's JSON. A body of bytes is sent as it is, and any other as JSON."""
        content = self.fetch(method, route, body)
        if (reply := _object_in(content)) is None:
            raise self._not_a_daemon(http.HTTPStatus.OK, content)
        return reply

    def fetch(self, method: str, route: str, body: object = None) -> bytes:
        """A standby's word on where the leader is, is followed once, with the same security."""
        try:
            return self._exchange(method, route, body)
        except RequestFailed as error:
            if "leader" not in error.problem:
                raise
            self._address = _address_in(str(error.problem["leader"]), "leader")
            return self._exchange(method, route, body)

    def _exchange(self, method: str, route: str, body: object) -> bytes:
        kind = "application/octet-stream" if isinstance(body, bytes) else "application/json"
        sent = body if body is None or isinstance(body, bytes) else json.dumps(body)
        try:
            with closing(self._connection()) as connection:
                connection.connect()
                connection.sock.settimeout(_ANSWER_SECONDS)
                connection.request(method, route, sent, self._headers | {"Content-Type": kind})
                response = connection.getresponse()
                content = response.read()
        except (OSError, UnicodeError, http.client.HTTPException) as error:
            why = getattr(error, "strerror", None) or error
            if self._tls is None and isinstance(error, ConnectionResetError):
                why = f"{why}; if it uses TLS, give --ca or an https:// address"
            raise RequestFailed(f"no answer from a daemon at {self._address}: {why}") from None
        if response.status == http.HTTPStatus.OK:
            return content
        if (problem := _object_in(content)) is None or not {"reason", "detail"} <= problem.keys():
            raise self._not_a_daemon(response.status, content)
        if problem["reason"] == "unauthenticated" and "Authorization" not in self._headers:
            problem["detail"] = "the daemon needs a token: set GEMINET_TOKEN, or give --token-file"
        raise RequestFailed(str(problem["detail"]), problem)

    def _connection(self) -> http.client.HTTPConnection:
        host, port = self._address.host, self._address.port
        if self._tls is None:
            return http.client.HTTPConnection(host, port, _CONNECT_SECONDS)
        return http.client.HTTPSConnection(host, port, timeout=_CONNECT_SECONDS, context=self._tls)

    def _not_a_daemon(self, status: int, content: bytes) -> RequestFailed:
        answer = f"{status:d} {quoted(content)}"
        return RequestFailed(f"{self._address} is not a Geminet daemon: it answered {answer}")


def _object_in(content: bytes) -> dict[str, Any] | None:
    try:
        found = json.loads(content)
    except (ValueError, RecursionError):
        return None
    return found if isinstance(found, dict) else None


def _user() -> str:
    """For the daemon's history."""
    try:
        return getpass.getuser().encode(errors="replace").decode()
    except (KeyError, OSError):  # A container's user may have no name.
        return ""


def add_rest(
    parser: argparse.ArgumentParser, place: argparse._ActionsContainer | None = None
) -> None:
    """`place` is for `--rest` alone, where that is one of several choices."""
    group = parser.add_argument_group(
        "reaching the daemon", "Each can also be set in the environment, as in GEMINET_REST."
    )
    (place or group).add_argument(
        "--rest",
        metavar="[https://]HOST:PORT",
        help=f"the daemon's REST address (default: {DEFAULT_REST})",
    )
    for name, meaning in _FILE_OPTIONS.items():
        group.add_argument(f"--{name.replace('_', '-')}", metavar="FILE", help=meaning)


def client_for(arguments: argparse.Namespace) -> RestClient:
    def given(name: str) -> str:
        return str(getattr(arguments, name) or os.environ.get(f"GEMINET_{name.upper()}", ""))

    def file(name: str) -> Path | None:
        return Path(given(name)) if given(name) else None

    url = given("rest").strip() or str(DEFAULT_REST)
    address = _address_in(url, "--rest" if arguments.rest else "GEMINET_REST")
    files = TlsFiles(file("cert"), file("key"), file("ca"))
    secure = url.startswith("https://") or files != TlsFiles()
    token = os.environ.get("GEMINET_TOKEN", "")
    if token_file := file("token_file"):
        token = token_file.read_bytes().decode("utf-8-sig", "replace")
    if not re.fullmatch(r"[!-~]*", token := token.strip()):
        raise InputError("must be one word of ASCII", "the token")
    return RestClient(address, token, files.client_context() if secure else None)


def _address_in(url: str, origin: str) -> Address:
    """The daemon's own setting will do: where that is every interface, this is loopback."""
    try:
        address = Address.parse(re.sub(r"^https?://|/$", "", url))
    except InputError as error:
        raise InputError(error.reason, origin) from None
    return Address("localhost", address.port) if address.is_wildcard else address
