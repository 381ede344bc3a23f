"""The middleware that admits every REST request before it is routed, so none is left open."""

import asyncio
import logging
from collections.abc import Collection
from contextlib import AsyncExitStack
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from geminet.api.admission import Admission, Cargo, Need
from geminet.api.rest.hop import RestHop
from geminet.api.rest.parameters import EXIT_STACK
from geminet.api.rest.problems import response_for
from geminet.daemon.addresses import is_loopback
from geminet.daemon.refusals import Reason, Refusal
from geminet.errors import InputError, quoted
from geminet.logs import log_event

# Probes, and the page's files, which hold nothing about the network.
_PROBES = ("/healthz", "/readyz", "/leaderz")
_OPEN_PATHS = (*_PROBES, "/")
_OPEN_FOLDER = "/page/"
_CHANGING_NOTHING = ("/v1/what-if", "/v1/failure-sweep")


class _NotReading(Exception):
    """The client has stopped taking its response."""


def need_of(method: str, path: str) -> Need:
    if method not in ("GET", "HEAD", "OPTIONS"):
        return Need.READ if path in _CHANGING_NOTHING else Need.WRITE
    return Need.NOTHING if path in _OPEN_PATHS or path.startswith(_OPEN_FOLDER) else Need.READ


class Callers:
    """Checks a request's site and token, forwards a standby's writes, and drops stalls."""

    def __init__(self, app: ASGIApp, admission: Admission, hosts: Collection[str] | None) -> None:
        self._app, self._admission, self._hosts = app, admission, hosts

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers, app = Headers(scope=scope), self._app
        address = (scope.get("client") or ["a local socket"])[0]
        paced = _Paced(receive, send, self._admission.stall_seconds)
        try:
            if scope["path"] not in _PROBES:  # A kubelet asks for those by its pod's address.
                self._check_site(headers)
            need = need_of(scope["method"], scope["path"])
            if await self._admission.admit(need, headers, address):
                app = await self._forwarded(RestHop(scope, paced.receive, address), scope["path"])
        except (InputError, Refusal) as error:
            app = response_for(error, scope, self._admission.service.metrics)
        async with AsyncExitStack() as scope[EXIT_STACK]:
            try:
                await app(scope, paced.receive, paced.send)
            except* _NotReading:
                log_event("client_dropped", logging.WARNING, api="rest", address=address)

    async def _forwarded(self, hop: RestHop, path: str) -> ASGIApp:
        """What answers a write: the leader's answer, or the routes if this daemon takes over."""
        # A streamed body takes no memory, but its connection takes a seat.
        async with self._admission.room_for(0, Cargo.LINKS if path == "/v1/links" else Cargo.OTHER):
            return hop.answer if await self._admission.forwarding.forward(hop) else self._app

    def _check_site(self, headers: Headers) -> None:
        host = headers.get("host", "").lower()
        # A page can point its own name at loopback, and so pass for one of ours.
        if self._hosts is not None and host:
            name = _part_of(f"//{host}", "hostname")
            if name not in self._hosts and not is_loopback(name):
                detail = f"the daemon does not answer to {quoted(host)}; see --allowed-hosts"
                raise Refusal(Reason.FORBIDDEN, detail)
        # A browser lets any page send a plain POST anywhere, but says which page it was.
        if "origin" in headers and (_part_of(headers["origin"], "netloc") or None) != host:
            raise Refusal(Reason.FORBIDDEN, "a page of another site may not use the daemon")


class _Paced:
    """Gives up on a client that stops sending its body, or reading its response."""

    def __init__(self, receive: Receive, send: Send, stall_seconds: float) -> None:
        self._receive, self._send, self._seconds = receive, send, stall_seconds
        self._expecting_body = True

    async def receive(self) -> Message:
        try:
            async with asyncio.timeout(self._seconds if self._expecting_body else None):
                message = await self._receive()
        except TimeoutError:
            detail = f"body: none of it came for {self._seconds:g} s"
            raise Refusal(Reason.TOO_SLOW, detail, field="body") from None
        self._expecting_body = message.get("more_body", False)
        return message

    async def send(self, message: Message) -> None:
        try:
            async with asyncio.timeout(self._seconds):
                await self._send(message)
        except TimeoutError:
            raise _NotReading from None


def _part_of(url: str, part: str) -> str:
    try:
        return str(getattr(urlsplit(url), part) or "").lower()
    except ValueError:
        return ""
