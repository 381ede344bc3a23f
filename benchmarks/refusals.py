"""What it costs the daemon to refuse the worst bodies that fit through its door."""

import gzip
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from benchmarks.memory import peak_resident_bytes
from benchmarks.report import duration, table
from harness.daemon import running_daemon
from harness.examples import load_square

MIB = 2**20


def _listing(key: str, item: str, size: int) -> bytes:
    return b'{"edges":[],"%s":[%s0]}' % (key.encode(), item.encode() * (size // len(item)))


# Each is a route, a body, and how many clients send it at once.
CASES: dict[str, tuple[str, Callable[[], bytes], int]] = {
    "A matrix of 257 MiB": ("demands", lambda: bytes(257 * MIB), 1),
    "255 MiB of `[`": ("demands", lambda: b"[" * (255 * MIB), 1),
    "255 MiB of empty lists": ("demands", lambda: _listing("matrix", "[],", 255 * MIB), 1),
    "The same from 16 clients": ("demands", lambda: _listing("matrix", "[],", 255 * MIB), 16),
    "16 million strings": ("demands", lambda: _listing("matrix", '"ab",', 80_000_000), 1),
    "255 MiB of CSV rows": (
        "demands",
        lambda: b"source,target,rate\n" + b"x,y,1\n" * (42 * MIB),
        1,
    ),
    "255 MiB of numbers on a line": ("demands", lambda: b"1.5 " * (63 * MIB), 1),
    "Gzip that unpacks to 1 GiB": ("demands", lambda: gzip.compress(b"1 " * (32 * MIB)) * 16, 1),
    "2 million nodes": ("topology", lambda: _listing("nodes", '{"id":"abc"},', 31 * MIB), 1),
    "31 MiB of GML": ("topology", lambda: b"graph [" + b"node [ id 1 ] " * (2 * MIB) + b"]", 1),
}


def _refuse(route: str, body: bytes, clients: int) -> list[object]:
    with running_daemon() as daemon, ThreadPoolExecutor(clients) as pool:
        load_square(daemon.http)
        before, started, waits = peak_resident_bytes(daemon.process.pid), time.perf_counter(), [0.0]
        # In pieces, or the client would spend longer on copying than the daemon on refusing.
        pieces = [body[first : first + MIB] for first in range(0, len(body), MIB)]
        headers = {"Content-Length": str(len(body))}
        replies = [
            pool.submit(daemon.http.put, f"/v1/{route}", content=iter(pieces), headers=headers)
            for _ in range(clients)
        ]
        while not all(reply.done() for reply in replies):
            waits.append(daemon.http.get("/healthz").elapsed.total_seconds())
            time.sleep(0.02)
        took, grown = (
            time.perf_counter() - started,
            peak_resident_bytes(daemon.process.pid) - before,
        )
    statuses = ", ".join(sorted({str(reply.result().status_code) for reply in replies}))
    return [statuses, duration(took), f"{grown / MIB:,.0f} MiB", duration(max(waits))]


def measure() -> str:
    rows = [[name, *_refuse(route, body(), count)] for name, (route, body, count) in CASES.items()]
    return table(["Body", "Status", "Refused in", "Extra memory", "Slowest `/healthz`"], rows)
