"""The REST transport, which the commands use. It never goes through a proxy."""

import getpass
import http.client
import json
import re
import ssl
from contextlib import closing
from pathlib import Path
from typing import Any
from urllib.parse import quote

from geminet.client.credentials import Tls, bearer
from geminet.client.errors import KINDS, ClientError, Unavailable
from geminet.daemon.addresses import Address
from geminet.errors import InputError, quoted
from geminet.tls import TlsFiles

Reply = dict[str, Any]

_CONNECT_SECONDS = 10.0
_ANSWER_SECONDS = 600.0  # A reply may wait for kernels to compile, and then for a solve.


class RestClient:
    """Sends requests to one daemon, and raises a `ClientError` for each that fails."""

    def __init__(
        self, address: Address, token: str = "", tls: Tls | ssl.SSLContext | None = None
    ) -> None:
        self._address, self._tls = address, None if isinstance(tls, Tls) else tls
        self._headers = {"Geminet-Actor": quote(_user())}
        if token:
            self._headers["Authorization"] = bearer(token)
        if isinstance(tls, Tls):
            files = (Path(file) if file else None for file in (tls.certificate, tls.key, tls.ca))
            self._tls = TlsFiles(*files).client_context()

    def request(self, method: str, route: str, body: object = None) -> Reply:
        """The reply's JSON. A body of bytes is sent as it is, and any other as JSON."""
        content = self.fetch(method, route, body)
        if (reply := _object_in(content)) is None:
            raise self._not_a_daemon(http.HTTPStatus.OK, content)
        return reply

    def fetch(self, method: str, route: str, body: object = None) -> bytes:
        """The reply's bytes. If a standby cannot forward, the leader that it names is asked."""
        for may_follow in True, False:
            status, content = self._exchange(method, route, body)
            if status == http.HTTPStatus.OK:
                return content
            problem = _object_in(content) or {}
            if not {"reason", "detail"} <= problem.keys():
                raise self._not_a_daemon(status, content)
            if not (may_follow and "leader" in problem):
                break
            self._address = address_in(str(problem["leader"]), "leader")
        reason, detail = str(problem["reason"]), str(problem["detail"])
        if reason == "unauthenticated" and "Authorization" not in self._headers:
            detail = "the daemon needs a token: set GEMINET_TOKEN, or give --token-file"
        raise KINDS.get(reason, ClientError)(detail, reason)

    def _exchange(self, method: str, route: str, body: object) -> tuple[int, bytes]:
        kind = "application/octet-stream" if isinstance(body, bytes) else "application/json"
        sent = body if body is None or isinstance(body, bytes) else json.dumps(body)
        try:
            with closing(self._connection()) as connection:
                connection.connect()
                connection.sock.settimeout(_ANSWER_SECONDS)
                connection.request(method, route, sent, self._headers | {"Content-Type": kind})
                response = connection.getresponse()
                return response.status, response.read()
        except (OSError, UnicodeError, http.client.HTTPException) as error:
            why = getattr(error, "strerror", None) or error
            if self._tls is None and isinstance(error, ConnectionResetError):
                why = f"{why}; if it uses TLS, give --ca or an https:// address"
            elif isinstance(error, ssl.SSLCertVerificationError):
                why = f"{why}; check --ca, and that the certificate names this address"
            elif isinstance(error, ConnectionResetError | BrokenPipeError | ssl.SSLEOFError):
                why = f"{why}; it may need a client certificate that its --tls-client-ca admits"
            raise Unavailable(f"no answer from a daemon at {self._address}: {why}") from None

    def _connection(self) -> http.client.HTTPConnection:
        host, port = self._address.host, self._address.port
        if self._tls is None:
            return http.client.HTTPConnection(host, port, _CONNECT_SECONDS)
        return http.client.HTTPSConnection(host, port, timeout=_CONNECT_SECONDS, context=self._tls)

    def _not_a_daemon(self, status: int, content: bytes) -> ClientError:
        answer = f"{status:d} {quoted(content)}"
        return ClientError(f"{self._address} is not a Geminet daemon: it answered {answer}")


def _object_in(content: bytes) -> Reply | None:
    try:
        found = json.loads(content)
    except (ValueError, RecursionError):
        return None
    return found if isinstance(found, dict) else None


def _user() -> str:
    """The caller's login name, which the daemon's history records."""
    try:
        return getpass.getuser().encode(errors="replace").decode()
    except (KeyError, OSError):  # A container's user may have no name.
        return ""


def address_in(url: str, origin: str) -> Address:
    """The address in a URL. One for every interface, as a daemon's setting may be, is loopback."""
    try:
        address = Address.parse(re.sub(r"^https?://|/$", "", url))
    except InputError as error:
        raise InputError(error.reason, origin) from None
    return Address("localhost", address.port) if address.is_wildcard else address
