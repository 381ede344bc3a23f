"""One TCP connection to a switch: requests matched to replies, echoes, port events and packets."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count, repeat

from geminet.switches.wire import messages
from geminet.switches.wire.messages import HEADER, Kind, PortState, ProtocolError, Reply, Request

ECHO_AFTER_SECONDS = 5.0  # of silence
DEAD_AFTER_SECONDS = 15.0
ANSWER_WITHIN_SECONDS = 30.0
# What one connection may make us hold, of replies or of data that it does not read.
BUFFER_LIMIT_BYTES = 64 * 2**20
_STRANGERS_LIMIT_BYTES = 2**17
_MOST_PORTS = 2**16

_ANSWERS = {
    Kind.BUNDLE_CONTROL,
    Kind.ERROR,
    Kind.EXPERIMENTER,
    Kind.FEATURES_REPLY,
    Kind.MULTIPART_REPLY,
    Kind.ROLE_REPLY,
}
_CHANGES = {Kind.FLOW_MOD, Kind.GROUP_MOD}
_REPLY_OVERHEAD_BYTES = 128
_MESSAGES_PER_TURN = 16
_LAST_XID = 2**32 - 1


@dataclass(eq=False)
class _Exchange:
    first_xid: int
    replies: list[list[Reply]]  # for each request; the barrier has the xid after the last
    is_answered: asyncio.Future[bool]
    size: int = 0

    def end(self, is_answered: bool) -> None:
        if not self.is_answered.done():
            self.is_answered.set_result(is_answered)


class Connection:
    """An OpenFlow channel. `exchange` is answered only while `listen` and `keep_alive` run."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.version = messages.V13  # until the hellos have settled it
        self.on_port_status: Callable[[int, PortState], None] = lambda port, state: None
        self.on_packet_in: Callable[[bytes], None] = lambda body: None
        self.port_events: dict[int, PortState] = {}  # the last state that each port announced
        self._reader = reader
        self._writer = writer
        self._limit = _STRANGERS_LIMIT_BYTES
        self._next_xid = 1
        self._exchanges: list[_Exchange] = []
        self._loop = asyncio.get_running_loop()
        self._clock = self._loop.time
        self._last_heard = self._clock()

    def trust(self) -> None:
        """Raise the limit on buffers, once the topology is known to name the switch."""
        self._limit = BUFFER_LIMIT_BYTES

    async def greet(self) -> None:
        self._send(messages.frame(messages.HELLO, 0))
        try:
            async with asyncio.timeout(DEAD_AFTER_SECONDS):
                version, xid, hello = await self._receive()
        except TimeoutError:
            raise ProtocolError("it sent no hello") from None
        if hello.kind != Kind.HELLO:
            raise ProtocolError("it did not begin with a hello")
        if (common := messages.common_version(version, hello.body)) is None:
            self._send(messages.frame(messages.INCOMPATIBLE, xid))
            raise ProtocolError("it offers neither OpenFlow 1.3 nor 1.5")
        self.version = common

    async def listen(self) -> None:
        for received in count(1):
            version, xid, message = await self._receive()
            if version != self.version:
                raise ProtocolError(f"it sent a message of version {version}")
            if message.kind == Kind.ECHO_REQUEST:
                self._send(messages.frame(Request(Kind.ECHO_REPLY, message.body), xid, version))
            elif message.kind == Kind.PORT_STATUS:
                port, state = messages.decode_port_status(message.body, version)
                self.port_events[port] = state
                if len(self.port_events) > _MOST_PORTS:
                    raise ProtocolError(f"it announced over {_MOST_PORTS:,} ports")
                self.on_port_status(port, state)
            elif message.kind == Kind.PACKET_IN:
                self.on_packet_in(message.body)
            else:
                for exchange in self._exchanges:
                    self._collect(exchange, xid, message)
            # Reading buffered data never yields, so a flood would starve the rest of the loop.
            if not received % _MESSAGES_PER_TURN:
                await asyncio.sleep(0)

    async def keep_alive(self) -> None:
        """Send echoes, and raise after too many go unanswered: a stall of ours must not count."""
        unanswered = 0
        while True:
            await asyncio.sleep(ECHO_AFTER_SECONDS)
            if self._clock() - self._last_heard < ECHO_AFTER_SECONDS:
                unanswered = 0
                continue
            if (unanswered + 1) * ECHO_AFTER_SECONDS >= DEAD_AFTER_SECONDS:
                raise ProtocolError("it stopped answering echoes")
            self._send(messages.frame(Request(Kind.ECHO_REQUEST), 0, self.version))
            unanswered += 1

    async def exchange(
        self, requests: Sequence[Request], bundle: int | None = None
    ) -> list[list[Reply]]:
        """Send requests and a barrier, and return what each request was answered, errors included.

        A barrier succeeds even after a request that failed, so only the xids tell. With a
        `bundle`, the changes of flows and groups are added to that.
        """
        if self._next_xid + len(requests) > _LAST_XID:
            self._next_xid = 1
        exchange = _Exchange(self._next_xid, [[] for _ in requests], self._loop.create_future())
        self._next_xid += len(requests) + 1
        xids, version = range(exchange.first_xid, self._next_xid), self.version
        bundles = [bundle if request.kind in _CHANGES else None for request in requests]
        frames = list(map(messages.frame, requests, xids, repeat(version), bundles))
        frames.append(messages.frame(Request(Kind.BARRIER_REQUEST), xids[-1], version))
        self._send(b"".join(frames))
        self._exchanges.append(exchange)
        patience = self._loop.call_later(ANSWER_WITHIN_SECONDS, exchange.end, False)
        try:
            if not await exchange.is_answered:
                raise ProtocolError(f"it gave no answer in {ANSWER_WITHIN_SECONDS:g} s")
        finally:
            patience.cancel()
            self._exchanges.remove(exchange)
        return exchange.replies

    def post(self, requests: Sequence[Request]) -> None:
        """Send requests that may as well be lost, as they are if the switch is far behind."""
        backlog = self._writer.transport.get_write_buffer_size()
        if requests and not self._writer.is_closing() and backlog < self._limit // 4:
            self._send(b"".join(messages.frame(request, 0, self.version) for request in requests))

    def close(self) -> None:
        """Unsent data is dropped: a peer that does not read must not keep the socket open."""
        self._writer.transport.abort()

    def _collect(self, exchange: _Exchange, xid: int, message: Reply) -> None:
        place = xid - exchange.first_xid
        if place == len(exchange.replies) and message.kind == Kind.BARRIER_REPLY:
            exchange.end(True)
        elif 0 <= place < len(exchange.replies) and message.kind in _ANSWERS:
            exchange.size += len(message.body) + _REPLY_OVERHEAD_BYTES
            if exchange.size > self._limit:
                raise ProtocolError("its reply is too large")
            exchange.replies[place].append(message)

    async def _receive(self) -> tuple[int, int, Reply]:
        try:
            version, kind, length, xid = HEADER.unpack(await self._reader.readexactly(HEADER.size))
            if length < HEADER.size:
                raise ProtocolError(f"a message claims a length of {length}")
            body = await self._reader.readexactly(length - HEADER.size)
        except asyncio.IncompleteReadError:
            raise ConnectionResetError("it closed the connection") from None
        self._last_heard = self._clock()
        return version, xid, Reply(kind, body)

    def _send(self, data: bytes) -> None:
        if self._writer.is_closing():
            raise ConnectionResetError("it closed the connection")
        if self._writer.transport.get_write_buffer_size() > self._limit:
            raise ProtocolError("it does not read what it is sent")
        self._writer.write(data)
