"""Accepts switches' connections, admits those that the topology names, and claims a role.

Whatever goes wrong on one connection ends that one alone. A switch obeys the newest generation of
leader, which fences off a deposed one.
"""

import asyncio
import logging
import ssl
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Set
from contextlib import contextmanager, suppress
from typing import Any

from geminet.logs import log_event
from geminet.switches.wire.connection import Connection
from geminet.switches.wire.datapath import Datapath, RefusedError
from geminet.switches.wire.messages import ProtocolError, Role

_MOST_REMEMBERED = 100
_REMEMBERED_SECONDS = 30.0  # longer than a switch waits before it tries again
# A whole network connects at once when the daemon starts.
_BACKLOG = 1024
MOST_CONNECTIONS = 8192
_HANDSHAKE_SECONDS = 15


class Admission:
    """Admits the switches that the topology names.

    Until there is a topology, any switch may wait. Nothing is sent to it or taken from it.
    """

    def __init__(self, on_refusal: Callable[[], None]) -> None:
        self.connected: set[int] = set()
        self._on_refusal = on_refusal
        self._named: Set[int | None] | None = None
        self._refused_at: dict[int, float] = {}
        self._changed = asyncio.Event()

    def name(self, dpids: Set[int | None]) -> None:
        if dpids != self._named:
            self._named = dpids
            self._changed.set()
            self._changed = asyncio.Event()

    def strangers(self) -> list[int]:
        """The dpids that the topology does not name, which wait or were lately turned away."""
        since = time.monotonic() - _REMEMBERED_SECONDS
        refused = {dpid for dpid, at in self._refused_at.items() if at > since}
        return sorted(dpid for dpid in refused | self.connected if dpid not in (self._named or ()))

    @contextmanager
    def admitting(self, dpid: int) -> Iterator[None]:
        self._check(dpid)
        self.connected.add(dpid)
        try:
            yield
        finally:
            self.connected.discard(dpid)

    async def watch(self, dpid: int) -> None:
        """Wait until the topology no longer names the switch, and then raise."""
        while True:
            self._check(dpid)
            await self._changed.wait()

    def _check(self, dpid: int) -> None:
        if self._named is None or dpid in self._named:
            return
        self._refused_at.pop(dpid, None)
        self._refused_at[dpid] = time.monotonic()
        if len(self._refused_at) > _MOST_REMEMBERED:
            del self._refused_at[next(iter(self._refused_at))]
        self._on_refusal()
        raise ProtocolError("no node of the topology has its dpid")


class Mastership:
    """Claims the master or slave role on switches. A lone daemon has no generation, and no role."""

    def __init__(self) -> None:
        self.leading = False
        self._generation: int | None = None
        self._changed = asyncio.Event()

    def change(self, *, leading: bool, generation: int | None) -> None:
        self.leading, self._generation = leading, generation
        self._changed.set()
        self._changed = asyncio.Event()

    async def serve(
        self, datapath: Datapath, drive: Callable[[], Coroutine[Any, Any, None]]
    ) -> None:
        """Runs `drive` anew for each term of leading. The connection outlasts the terms."""
        while True:
            changed, leading = self._changed, self.leading
            await self._claim(datapath)
            async with asyncio.TaskGroup() as tasks:
                driving = tasks.create_task(drive()) if leading and not changed.is_set() else None
                await changed.wait()
                if driving is not None:
                    driving.cancel()

    async def _claim(self, datapath: Datapath) -> None:
        if self._generation is None:
            return
        if not self.leading:
            with suppress(RefusedError):  # There is a newer leader, of which we will hear.
                await datapath.claim(Role.SLAVE, self._generation)
            return
        try:
            await datapath.claim(Role.MASTER, self._generation)
        except RefusedError as error:
            raise ProtocolError(str(error)) from None


class Listener:
    """The server that switches connect to. It keeps one connection for each dpid."""

    def __init__(self, drive: Callable[[int, Datapath], Awaitable[None]]) -> None:
        """`drive` gets each switch's dpid, and is cancelled when its connection ends."""
        self._drive = drive
        self._server: asyncio.Server | None = None
        self._sessions: dict[asyncio.Task[None], Connection] = {}
        self._by_dpid: dict[int, asyncio.Task[None]] = {}

    async def start(self, host: str, port: int, tls: ssl.SSLContext | None) -> int:
        patience = _HANDSHAKE_SECONDS if tls else None
        self._server = await asyncio.start_server(
            self._accept, host, port, backlog=_BACKLOG, ssl=tls, ssl_handshake_timeout=patience
        )
        return int(self._server.sockets[0].getsockname()[1])

    async def stop(self) -> None:
        if self._server is not None:
            self._server.close()
        for session in self._sessions:
            session.cancel()
        await asyncio.gather(*self._sessions, return_exceptions=True)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        connection = Connection(reader, writer)
        stopped = self._server is not None and not self._server.is_serving()
        if stopped or len(self._sessions) >= MOST_CONNECTIONS:
            connection.close()
            return
        host, port, *_ = writer.get_extra_info("peername") or ("unknown", 0)
        session = asyncio.create_task(self._serve(connection, f"{host}:{port}"))
        self._sessions[session] = connection
        session.add_done_callback(lambda ended: self._sessions.pop(ended).close())

    async def _serve(self, connection: Connection, peer: str) -> None:
        session, dpid = asyncio.current_task(), None
        assert session is not None
        try:
            await connection.greet()
            datapath = Datapath(connection)
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(connection.listen())
                tasks.create_task(connection.keep_alive())
                dpid = await datapath.read_dpid()
                await self._take_over(dpid, session)
                log_event("switch_connected", dpid=dpid, peer=peer)
                await self._drive(dpid, datapath)
        except* (ProtocolError, OSError) as errors:
            cause: BaseException = errors
            while isinstance(cause, BaseExceptionGroup):
                cause = cause.exceptions[0]
            log_event(
                "switch_disconnected", logging.WARNING, dpid=dpid, peer=peer, detail=str(cause)
            )
        except* Exception as errors:
            log_event("switch_disconnected", logging.ERROR, error=errors, dpid=dpid, peer=peer)
        finally:
            if dpid is not None and self._by_dpid.get(dpid) is session:
                del self._by_dpid[dpid]

    async def _take_over(self, dpid: int, session: asyncio.Task[None]) -> None:
        """End the dpid's old connection: a restarted switch is back before that times out."""
        while (earlier := self._by_dpid.get(dpid)) is not None:
            log_event("switch_connected_again", logging.WARNING, dpid=dpid)
            earlier.cancel()
            await asyncio.wait([earlier])
        self._by_dpid[dpid] = session
