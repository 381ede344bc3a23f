"""Lets bridges in a network namespace reach a controller outside, through a Unix socket."""

import asyncio
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def relaying(path: Path, address: str) -> Iterator[None]:
    """Join each connection to `path` with a new one to HOST:PORT."""
    host, _, port = address.rpartition(":")
    listening, stop = threading.Event(), asyncio.Event()

    async def join(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.CancelledError):
            far_reader, far_writer = await asyncio.open_connection(host.strip("[]"), int(port))
            await asyncio.gather(_pass(reader, far_writer), _pass(far_reader, writer))
        writer.close()

    async def serve() -> None:
        try:
            server = await asyncio.start_unix_server(join, path, backlog=1024)
        finally:
            listening.set()
        await stop.wait()
        server.close()

    def run() -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(serve())

    loop, thread = asyncio.new_event_loop(), threading.Thread(target=run, daemon=True)
    thread.start()
    listening.wait()
    try:
        yield
    finally:
        loop.call_soon_threadsafe(stop.set)
        thread.join()


async def _pass(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    try:
        with suppress(OSError):
            while data := await reader.read(2**16):
                writer.write(data)
                await writer.drain()
    finally:
        writer.close()
