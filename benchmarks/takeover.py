"""How soon a standby takes writes and has the switches, after the leader stops, dies or hangs."""

import signal
import time
from collections import deque
from contextlib import ExitStack
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx
import numpy as np

from benchmarks import geant_lab
from benchmarks.cases import files
from benchmarks.report import duration, table
from geminet.formats.topologies.node_link import topology_to_document
from harness.daemon import Daemon, running_daemon
from harness.etcd import free_ports, running_etcd
from harness.examples import npy_bytes
from harness.waiting import eventually

ENDS = {"SIGTERM": signal.SIGTERM, "`kill -9`": signal.SIGKILL, "Paused": signal.SIGSTOP}


def _put(daemon: Daemon, matrix: bytes, query: str = "") -> int | None:
    reply = daemon.http.put(f"/v1/demands{query}", content=matrix)
    return reply.json()["revision"] if reply.is_success else None


def _take_over(leader: Daemon, standby: Daemon, end: int, matrix: bytes) -> tuple[float, float]:
    """Seconds until a write is acknowledged, and the moment from which they count."""
    last, ended = _put(leader, matrix), time.perf_counter()
    leader.process.send_signal(end)
    eventually(lambda: standby.http.get("/leaderz").is_success)
    if _put(standby, matrix) != last + 1:
        raise SystemExit("an acknowledged write was lost")
    return time.perf_counter() - ended, ended


def _row(name: str, seconds: list[tuple[float, float]], *more: object) -> list[object]:
    figures = np.percentile(seconds, [50, 100], axis=0).T
    return [name, len(seconds), *(", ".join(map(duration, one)) for one in figures), *more]


def _on_geant(etcd: str, rounds: int) -> list[list[object]]:
    addresses, rows = [f"127.0.0.1:{port}" for port in free_ports(2)], []
    matrices = cycle(map(npy_bytes, geant_lab.matrices()))
    with geant_lab.running() as lab, ExitStack() as running:

        def start(openflow: str) -> Daemon:
            return running.enter_context(running_daemon("--etcd", etcd, "--openflow", openflow))

        daemons = deque(map(start, addresses))
        lab.connect(",".join(addresses))
        daemons[0].http.put("/v1/topology", json=topology_to_document(lab.topology))
        eventually(lambda: geant_lab.in_sync(daemons[0].http))
        for name, end in ENDS.items():
            seconds = []
            with lab.steady_traffic(geant_lab.packet_for_each_pair(), 500) as fates:
                for _ in range(rounds):
                    leader, standby = daemons
                    eventually(
                        lambda http=standby.http: http.get("/v1/status").json()["switches"],
                        lambda states: states == {"standby": len(lab.topology.nodes)},
                    )
                    writable, ended = _take_over(leader, standby, end, next(matrices))
                    eventually(lambda http=standby.http: geant_lab.in_sync(http))
                    seconds.append((writable, time.perf_counter() - ended))
                    if end == signal.SIGSTOP:
                        leader.process.send_signal(signal.SIGCONT)
                    else:
                        leader.process.wait()
                        daemons[0] = start(leader.openflow)
                    daemons.rotate()
            lost = sum(arrival is None for _, arrival in fates)
            rows.append(_row(f"GEANT lab, {name}", seconds, f"{lost:,} of {len(fates):,}"))
    return rows


def _on_kdl(etcd: str, rounds: int) -> list[object]:
    flags, seconds = ("--etcd", etcd, "--etcd-prefix", "/kdl"), []
    topology, matrix = files("kdl")[0].read_bytes(), npy_bytes(np.load(files("kdl")[1])[0])
    with ExitStack() as running:
        leader = running.enter_context(running_daemon(*flags))
        leader.http.put("/v1/topology", content=topology)
        for _ in range(rounds):
            revision = _put(leader, matrix, "?wait=true")
            standby = running.enter_context(running_daemon(*flags))

            def plan(http: httpx.Client = standby.http) -> int:
                return http.get("/v1/plan").json().get("revision", 0)

            eventually(plan, revision.__eq__)
            writable, ended = _take_over(leader, standby, signal.SIGKILL, matrix)
            eventually(plan, (revision + 2).__eq__)
            seconds.append((writable, time.perf_counter() - ended))
            leader = standby
    return _row("kdl with no switches, `kill -9`", seconds, "")


def measure(rounds: int = 5) -> str:
    with TemporaryDirectory() as folder, running_etcd(Path(folder)) as etcd:
        rows = [*_on_geant(etcd.url, rounds), _on_kdl(etcd.url, rounds)]
    return table(["Case", "Runs", "First write", "Its plan in force", "Packets lost"], rows)
