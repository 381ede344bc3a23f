"""Forwards one REST request to the leader. The body is streamed, so the leader's limits apply."""

import asyncio
import ssl
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from http import HTTPStatus

import h11
from starlette.types import Message, Receive, Scope, Send

from geminet.api.forwarding import FORWARDED_KEY, NoAnswer, NotTaken, Route
from geminet.daemon.addresses import Address
from geminet.errors import InputError

Fields = list[tuple[bytes, bytes]]

_READ_BYTES = 2**16
_OF_ONE_CONNECTION = {b"connection", b"keep-alive", b"proxy-connection", b"te", b"upgrade"}
# The standby has checked the site, and answers `Expect` itself.
_NOT_SENT = _OF_ONE_CONNECTION | {b"host", b"origin", b"expect"}
_NOT_RELAYED = _OF_ONE_CONNECTION | {b"date", b"transfer-encoding"}


class RestHop:
    """One REST request's way to the leader, on a connection of its own."""

    api, is_write = "rest", True

    def __init__(self, scope: Scope, receive: Receive, address: str) -> None:
        self._scope, self._receive, self._address = scope, receive, address
        self._writer: asyncio.StreamWriter | None = None
        self._answer: tuple[h11.Response, bytes] | None = None

    async def reach(self, route: Route) -> None:
        self._protocol = h11.Connection(h11.CLIENT)
        try:
            leader = Address.parse(route.leader.rest.partition("://")[2])
            # The leader's own name, which its --allowed-hosts always admits.
            self._host = b"host", str(leader).encode()
            self._reader, self._writer = await asyncio.open_connection(
                leader.host, leader.port, ssl=_context(route)
            )
            self._write(h11.Request(method="GET", target="/leaderz", headers=[self._host]))
            self._write(h11.EndOfMessage())
            response, _ = await self._response()
            self._protocol.start_next_cycle()
        except (OSError, InputError, UnicodeError, h11.ProtocolError) as error:
            raise NotTaken(_words(error)) from None
        if response.status_code != HTTPStatus.OK:
            raise NotTaken("what answers there is not a ready leader")

    async def relay(self, route: Route) -> None:
        # The answer may come before the body has gone, as when that is too large.
        sending = asyncio.create_task(self._send_until_caller_leaves(route))
        reading = asyncio.create_task(self._response())
        try:
            await asyncio.wait([sending, reading], return_when=asyncio.FIRST_COMPLETED)
            if reading.done():
                self._answer = reading.result()
            else:
                sending.result()
        except (OSError, h11.ProtocolError) as error:
            raise NoAnswer(_words(error)) from None
        finally:
            sending.cancel()
            reading.cancel()

    async def close(self) -> None:
        if self._writer is not None:
            self._writer.transport.abort()  # A paused leader would not take what is buffered.
            self._writer = None

    async def answer(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Give the caller the leader's answer, unless it has left."""
        if self._answer is not None:
            response, body = self._answer
            status, headers = response.status_code, _without(response.headers, _NOT_RELAYED)
            await send({"type": "http.response.start", "status": status, "headers": headers})
            await send({"type": "http.response.body", "body": body})

    async def _send_until_caller_leaves(self, route: Route) -> None:
        assert self._writer is not None
        message: Message = await self._receive()
        if message["type"] == "http.request":  # Or else it left while it was held.
            self._write(self._head(route))
        while message["type"] == "http.request":
            self._write(h11.Data(message.get("body", b"")))
            if not message.get("more_body"):
                self._write(h11.EndOfMessage())
            with suppress(OSError):  # Reading tells of it, after any answer.
                await self._writer.drain()
            message = await self._receive()

    def _head(self, route: Route) -> h11.Request:
        scope, query = self._scope, self._scope["query_string"]
        forwarded = FORWARDED_KEY.encode(), route.forwarded_for(self._address).encode()
        return h11.Request(
            method=scope["method"],
            target=scope["raw_path"] + (query and b"?" + query),
            headers=[self._host, forwarded, *_without(scope["headers"], _NOT_SENT)],
        )

    def _write(self, event: h11.Request | h11.Data | h11.EndOfMessage) -> None:
        if self._writer is not None and not self._writer.is_closing():
            self._writer.write(self._protocol.send(event))

    async def _response(self) -> tuple[h11.Response, bytes]:
        response, parts = None, []
        while not isinstance(event := self._protocol.next_event(), h11.EndOfMessage):
            if isinstance(event, h11.Response):
                response = event
            elif isinstance(event, h11.Data):
                parts.append(event.data)
            elif data := await self._reader.read(_READ_BYTES):
                self._protocol.receive_data(data)
            else:
                raise ConnectionError("it closed the connection")
        assert response is not None
        return response, b"".join(parts)


@lru_cache(maxsize=1)
def _context(route: Route) -> ssl.SSLContext | None:
    return route.server and route.shown.pinned_context(route.server.certificate)


def _without(fields: Iterable[tuple[bytes, bytes]], names: set[bytes]) -> Fields:
    return [(name, value) for name, value in fields if name not in names]


def _words(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error) or type(error).__name__
