"""Accepts switches' connections. Whatever goes wrong on one ends that one alone."""

import asyncio
import logging
import ssl
from collections.abc import Awaitable, Callable

from geminet.switches.wire.connection import Connection
from geminet.switches.wire.datapath import Datapath
from geminet.switches.wire.messages import ProtocolError

# A whole network connects at once when the daemon starts.
_BACKLOG = 1024
MOST_CONNECTIONS = 8192
_HANDSHAKE_SECONDS = 15

log = logging.getLogger(__name__)


class Listener:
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
                peer = f"switch {dpid:#x} at {peer}"
                await self._take_over(dpid, session)
                log.info("%s connected", peer)
                await self._drive(dpid, datapath)
        except* (ProtocolError, OSError) as errors:
            cause: BaseException = errors
            while isinstance(cause, BaseExceptionGroup):
                cause = cause.exceptions[0]
            log.warning("%s is disconnected: %s", peer, cause)
        except* Exception:
            log.exception("%s is disconnected after an internal error", peer)
        finally:
            if dpid is not None and self._by_dpid.get(dpid) is session:
                del self._by_dpid[dpid]

    async def _take_over(self, dpid: int, session: asyncio.Task[None]) -> None:
        """A switch that restarted is back before its old connection has timed out."""
        while (earlier := self._by_dpid.get(dpid)) is not None:
            log.warning("switch %#x connected again, so its earlier connection is closed", dpid)
            earlier.cancel()
            await asyncio.wait([earlier])
        self._by_dpid[dpid] = session
