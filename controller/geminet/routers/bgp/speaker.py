"""Holds one session with each listed peer, whichever side calls."""

import asyncio
import logging
import os
import random
import socket
import struct
from collections.abc import Sequence
from functools import partial
from ipaddress import IPv4Address, ip_address
from typing import Protocol

from geminet.daemon.addresses import Address, BgpPeer
from geminet.errors import InputError
from geminet.logs import log_event
from geminet.routers.bgp.messages import Notice, Open, SessionError, Update
from geminet.routers.bgp.session import Session

LONGEST_PASSWORD = 80
_TCP_MD5SIG = 14  # Linux's option, which Python does not name
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.25, 5.0
_CONNECT_SECONDS = 5.0
_MOST_GREETINGS = 4  # from one peer at once
_STRANGERS_LOGGED_EVERY_SECONDS = 60.0


class Handler(Protocol):
    """What a speaker tells of its established sessions."""

    def session_up(self, session: Session) -> None: ...
    def updated(self, session: Session, update: Update) -> None: ...
    def session_down(self, session: Session) -> None: ...


class Speaker:
    """Accepts and dials sessions while it is resumed."""

    def __init__(
        self, own: Open, peers: Sequence[BgpPeer], handler: Handler, password: bytes = b""
    ) -> None:
        self.peers = {peer.host: peer for peer in peers}
        self.sessions: dict[str, Session] = {}  # those that are established, by the peer's address
        self.errors: dict[str, str] = {}  # why each other peer has none
        self._own, self._handler, self._password = own, handler, password
        self._connections: dict[str, list[Session]] = {host: [] for host in self.peers}
        self._dialling: list[asyncio.Task[None]] = []
        self._is_resumed = False
        self._stranger_due = 0.0
        self._address: Address
        self._accepting: asyncio.Task[None]

    def listen(self, address: Address) -> Address:
        """Take the port, whose host is numeric. Nobody is served until `resume`."""
        for host in self.peers:
            if (":" in host) != (":" in address.host):
                raise InputError(f"{host} and --bgp {address} differ in IP version", "bgp_peer")
        listener = address.listen("bgp")
        try:
            for host in self.peers:
                self._sign(listener, host)
        except OSError as error:
            listener.close()
            reason = f"this kernel refuses TCP-MD5: {error.strerror}"
            raise InputError(reason, "bgp_password") from None
        listener.setblocking(False)
        self._address = Address.of(listener)
        self._accepting = asyncio.create_task(self._accept(listener))
        return self._address

    def resume(self) -> None:
        self.suspend()
        self._is_resumed, self.errors = True, {}
        own = self._address.host, self._address.port
        dialled = (one for one in self.peers.values() if one.port and (one.host, one.port) != own)
        self._dialling = [asyncio.create_task(self._keep_dialling(peer)) for peer in dialled]

    def suspend(self) -> None:
        """End every session without a word, so that peers keep what they were sent."""
        self._is_resumed = False
        for task in self._dialling:
            task.cancel()
        for session in [one for each in self._connections.values() for one in each]:
            session.close("this daemon has stopped speaking")

    def stop(self) -> None:
        self.suspend()
        self._accepting.cancel()

    async def _accept(self, listener: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        with listener:
            while True:
                try:
                    connection, (host, *_) = await loop.sock_accept(listener)
                    peer = self.peers.get(host)
                    if peer and self._is_resumed:
                        await self._open(connection, peer, dialled=False)
                        continue
                    connection.close()
                except OSError:  # Such as for want of descriptors.
                    await asyncio.sleep(_FIRST_RETRY_SECONDS)
                    continue
                if peer is None and loop.time() >= self._stranger_due:
                    self._stranger_due = loop.time() + _STRANGERS_LOGGED_EVERY_SECONDS
                    log_event("bgp_caller_refused", logging.WARNING, address=host)

    async def _keep_dialling(self, peer: BgpPeer) -> None:
        pause = _FIRST_RETRY_SECONDS
        while True:
            if not self._connections[peer.host]:
                try:
                    await self._open(await self._dial(peer), peer, dialled=True)
                except OSError as error:
                    # What ended a session says more than that the next call was not taken.
                    why = os.strerror(error.errno) if error.errno else "no answer"
                    self.errors.setdefault(peer.host, f"cannot connect to port {peer.port}: {why}")
            # Jitter parts two speakers that keep calling each other at the same moment.
            await asyncio.sleep(pause * random.uniform(0.75, 1))
            is_up = peer.host in self.sessions
            pause = _FIRST_RETRY_SECONDS if is_up else min(2 * pause, _LAST_RETRY_SECONDS)

    async def _dial(self, peer: BgpPeer) -> socket.socket:
        family = socket.AF_INET6 if ":" in peer.host else socket.AF_INET
        connection = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
        try:
            connection.setblocking(False)
            connection.bind((self._address.host, 0))  # The peer knows us by that address.
            self._sign(connection, peer.host)
            async with asyncio.timeout(_CONNECT_SECONDS):
                await asyncio.get_running_loop().sock_connect(connection, (peer.host, peer.port))
        except BaseException:
            connection.close()
            raise
        return connection

    def _sign(self, connection: socket.socket, host: str) -> None:
        """Sign each segment to and from a peer (RFC 2385), by Linux's `struct tcp_md5sig`."""
        if self._password:
            padding = bytes(6 if ":" in host else 2)  # for a port, and IPv6's flow label
            address = struct.pack("=H", connection.family) + padding + ip_address(host).packed
            key = struct.pack("=128sxxHxxxx80s", address, len(self._password), self._password)
            connection.setsockopt(socket.IPPROTO_TCP, _TCP_MD5SIG, key)

    async def _open(self, connection: socket.socket, peer: BgpPeer, *, dialled: bool) -> None:
        make = partial(Session, self._own, peer, self, dialled=dialled)
        await asyncio.get_running_loop().connect_accepted_socket(make, connection)

    # What sessions report

    def connected(self, session: Session) -> None:
        connections = self._connections[session.peer.host]
        connections.append(session)
        greeting = [one for one in connections if not one.is_established]
        if not self._is_resumed:
            session.close("this daemon has stopped speaking")
        elif len(greeting) > _MOST_GREETINGS:
            greeting[0].close("the peer has called again")

    def greeted(self, session: Session) -> None:
        """Of two connections with one peer, keep that made by the higher identifier."""
        assert session.theirs is not None
        ours, theirs = (
            (IPv4Address(one.router_id), one.asn) for one in (self._own, session.theirs)
        )
        collision = SessionError(Notice.CONNECTION_COLLISION)
        for other in list(self._connections[session.peer.host]):
            if other is session or other.theirs is None:
                continue
            if other.is_established:
                if session.dialled or other.theirs.restart_seconds is None:
                    raise collision
                other.close("the peer has restarted")  # RFC 4724, section 5
            elif session.dialled == other.dialled or session.dialled == (ours > theirs):
                other.fail(collision)
            else:
                raise collision

    def established(self, session: Session) -> None:
        host = session.peer.host
        self.sessions[host] = session
        self.errors.pop(host, None)
        for other in [one for one in self._connections[host] if one is not session]:
            other.fail(SessionError(Notice.CONNECTION_COLLISION))
        log_event("bgp_session_up", peer=host, families=sorted(map(str, session.families)))
        self._handler.session_up(session)

    def updated(self, session: Session, update: Update) -> None:
        self._handler.updated(session, update)

    def closed(self, session: Session, why: str) -> None:
        host = session.peer.host
        self._connections[host].remove(session)
        is_news = why != self.errors.get(host) and not self._connections[host]
        if session.is_established or is_news:
            self.errors[host] = why
            level = logging.WARNING if self._is_resumed else logging.INFO
            log_event("bgp_session_down", level, peer=host, detail=why)
        if self.sessions.get(host) is session:
            del self.sessions[host]
            self._handler.session_down(session)
