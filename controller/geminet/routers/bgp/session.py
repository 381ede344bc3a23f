"""One TCP connection with a peer: the greeting, the timers, and what has been advertised on it."""

import asyncio
import logging
import struct
from collections.abc import Mapping
from ipaddress import ip_address
from typing import Protocol, cast

from geminet.daemon.addresses import BgpPeer
from geminet.logs import log_event
from geminet.routers.bgp import messages
from geminet.routers.bgp.messages import Attribute, Family, Kind, Notice, Open, SessionError, Update

Routes = Mapping[bytes, Mapping[int, bytes]]  # each packed route, with its own attributes by type

_GREETING_SECONDS = 30.0
_TICK_SECONDS = 0.5
_LONGEST_STALL_SECONDS = 480.0  # of a peer that does not read (RFC 9687)
_LEAST_LOCAL_PREF, _MOST_RANK = 100, 2**31
_AS_SEQUENCE = 2


class Listener(Protocol):
    """What a session tells of itself. It may raise a `SessionError` to end the session."""

    def connected(self, session: "Session") -> None: ...
    def greeted(self, session: "Session") -> None: ...
    def established(self, session: "Session") -> None: ...
    def updated(self, session: "Session", update: Update) -> None: ...
    def closed(self, session: "Session", why: str) -> None: ...


class Session(asyncio.Protocol):
    """A connection, from its OPEN to its end."""

    def __init__(self, own: Open, peer: BgpPeer, listener: Listener, *, dialled: bool) -> None:
        self.peer, self.dialled = peer, dialled
        self.theirs: Open | None = None
        self.families: frozenset[Family] = frozenset()
        self.is_established = self.is_closed = False
        self.advertised: dict[Family, dict[bytes, Mapping[int, bytes]]] = {}  # since End-of-RIB
        self._own, self._listener = own, listener
        self._wanted: dict[Family, tuple[Routes, int]] = {}
        self._transport: asyncio.Transport
        self._received = bytearray()
        self._loop = asyncio.get_running_loop()
        self._hold_seconds = _GREETING_SECONDS
        self._heard_at = self._spoke_at = self._loop.time()
        self._stalled_at: float | None = None
        self._refresh_asked: set[Family] = set()

    @property
    def is_behind(self) -> bool:
        """Whether routes wait for the peer to read."""
        return self._stalled_at is not None

    def advertise(self, family: Family, routes: Routes, rank: int = 0) -> None:
        """Send what differs from before, and after the first routes, End-of-RIB.

        Where two speakers advertise one route, peers prefer that of the higher `rank`.
        """
        self._wanted[family] = routes, rank
        if self.is_behind or self.is_closed:
            return
        is_first, sent = family not in self.advertised, self.advertised.get(family, {})
        is_asked = family in self._refresh_asked
        self._refresh_asked.discard(family)
        shared = self._shared_attributes(rank % _MOST_RANK)
        own = ip_address(self._transport.get_extra_info("sockname")[0]).packed
        updates = [messages.withdrawing(family, route) for route in sent if route not in routes]
        for route, attributes in routes.items():
            if is_asked or sent.get(route) != attributes:
                updates.append(messages.reaching(family, own, route, {**shared, **attributes}))
        self.advertised[family] = dict(routes)
        if updates or is_first:
            self.send(b"".join(updates) + messages.end_of_rib(family) * is_first)

    def send(self, data: bytes) -> None:
        self._spoke_at = self._loop.time()
        self._transport.write(data)

    def close(self, why: str, notification: bytes = b"") -> None:
        """End it. Without a notification, a peer with graceful restart keeps what it was sent."""
        if not self.is_closed:
            self.is_closed = True
            self._transport.write(notification)
            self._transport.abort() if self.is_behind else self._transport.close()
            self._listener.closed(self, why)

    def fail(self, error: SessionError) -> None:
        self.close(str(error), error.message)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.send(self._own.encoded())
        self._listener.connected(self)
        self._tick()

    def connection_lost(self, error: Exception | None) -> None:
        self.close(getattr(error, "strerror", None) or "the peer closed the connection")

    def pause_writing(self) -> None:
        self._stalled_at = self._loop.time()

    def resume_writing(self) -> None:
        self._stalled_at = None
        for family, wanted in list(self._wanted.items()):
            self.advertise(family, *wanted)

    def data_received(self, data: bytes) -> None:
        received, at = self._received, 0
        received += data
        try:
            while len(received) - at >= messages.HEADER_BYTES and not self.is_closed:
                kind, size = messages.read_header(bytes(received[at : at + messages.HEADER_BYTES]))
                if at + size > len(received):
                    break
                self._heard_at = self._loop.time()
                self._take(kind, bytes(received[at + messages.HEADER_BYTES : at + size]))
                at += size
        except SessionError as error:
            self.fail(error)
        except Exception as error:
            log_event("bgp_message_failed", logging.ERROR, error=error, peer=self.peer.host)
            self.close("an internal error, which the log has")
        del received[:at]

    def _take(self, kind: Kind, body: bytes) -> None:
        if kind is Kind.NOTIFICATION:
            self.close(f"the peer said: {messages.describe_notification(body)}")
        elif kind is Kind.OPEN and self.theirs is None:
            self._greet(Open.decode(body))
        elif kind is Kind.KEEPALIVE and self.theirs:
            if not self.is_established:
                self.is_established = True
                self._listener.established(self)
        elif kind is Kind.UPDATE and self.theirs and self.is_established:
            is_internal = self.theirs.asn == self._own.asn
            self._listener.updated(self, messages.decode_update(body, self.theirs, is_internal))
        elif kind is Kind.ROUTE_REFRESH and self.is_established:
            if (family := Family.of(body[:2] + body[3:4])) and family in self._wanted:
                self._refresh_asked.add(family)  # One answer a tick, however often it asks.
        else:
            raise SessionError(Notice.UNEXPECTED_MESSAGE, kind.name)

    def _greet(self, theirs: Open) -> None:
        own = self._own
        if not theirs.asn or self.peer.asn not in (None, theirs.asn):
            raise SessionError(Notice.BAD_PEER_AS, f"it says {theirs.asn}")
        if (theirs.asn, theirs.router_id) == (own.asn, own.router_id):
            raise SessionError(Notice.BAD_IDENTIFIER, f"{own.router_id} is also this daemon's")
        if not own.families & theirs.families:
            wanted = " nor ".join(sorted(map(str, own.families)))
            raise SessionError(Notice.UNSUPPORTED_CAPABILITY, f"it offers no {wanted}")
        self.theirs, self.families = theirs, own.families & theirs.families
        self._hold_seconds = min(own.hold_seconds, theirs.hold_seconds)
        self._listener.greeted(self)
        self.send(messages.message(Kind.KEEPALIVE))

    def _tick(self) -> None:
        """Mind the timers. The event loop reads first, so its own delay never ends a session."""
        now, hold = self._loop.time(), self._hold_seconds
        if hold and now > self._heard_at + hold:
            self.fail(SessionError(Notice.HOLD_TIMER_EXPIRED, f"silent for {hold:g} s"))
        if self._stalled_at is not None and now > self._stalled_at + _LONGEST_STALL_SECONDS:
            self.close("the peer has stopped reading")
        if self.is_closed:
            return
        for family in list(self._refresh_asked):
            self.advertise(family, *self._wanted[family])
        if hold and self.theirs and now + _TICK_SECONDS > self._spoke_at + hold / 3:
            self.send(messages.message(Kind.KEEPALIVE))
        self._loop.call_later(_TICK_SECONDS, self._tick)

    def _shared_attributes(self, rank: int) -> dict[int, bytes]:
        assert self.theirs is not None
        asn, shared = self._own.asn, dict[int, bytes]({Attribute.ORIGIN: b"\0"})
        if self.theirs.asn == asn:
            preference = (_LEAST_LOCAL_PREF + rank).to_bytes(4)
            return shared | {Attribute.AS_PATH: b"", Attribute.LOCAL_PREF: preference}
        shared[Attribute.MED] = (_MOST_RANK - rank).to_bytes(4)
        shared[Attribute.AS_PATH] = path = struct.pack("!BBI", _AS_SEQUENCE, 1, asn)
        if not self.theirs.has_long_asns:  # RFC 6793
            shared[Attribute.AS_PATH] = path[:2] + messages.short_asn(asn).to_bytes(2)
            shared |= {Attribute.AS4_PATH: path} if asn != messages.short_asn(asn) else {}
        return shared
