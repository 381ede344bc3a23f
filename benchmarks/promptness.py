"""How long health checks, OpenFlow echoes and a link-down wait while the daemon works on asn."""

import json
import socket
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context
from multiprocessing.managers import SyncManager
from tempfile import TemporaryDirectory
from threading import Event

import grpc
import httpx
import numpy as np
from grpc_health.v1.health_pb2 import HealthCheckRequest
from grpc_health.v1.health_pb2_grpc import HealthStub

from benchmarks.cases import files
from benchmarks.memory import peak_resident_bytes
from benchmarks.report import duration, table
from geminet import read_demands, read_topology
from geminet.client import Client
from geminet.formats.topologies.node_link import topology_to_document
from harness.daemon import running_daemon
from harness.examples import down, npy_bytes
from harness.openflow import Peer

FLOODERS, FLOOD_SECONDS = 16, 10


def _probe(rest: str, rpc: str, openflow: str, started: Event, stop: Event) -> list[list[float]]:
    """Time health checks and echoes, in a process apart from the other clients' work."""
    host, port = openflow.split(":")
    with (
        httpx.Client(base_url=f"http://{rest}", trust_env=False, timeout=60) as http,
        grpc.insecure_channel(rpc, [("grpc.enable_http_proxy", 0)]) as channel,
        socket.create_connection((host, int(port))) as stream,
    ):
        probes = [
            partial(http.get, "/healthz"),
            partial(HealthStub(channel).Check, HealthCheckRequest()),
            Peer(stream).introduce(1).assert_echoed,
        ]
        for probe in probes:
            probe()
        started.set()

        def repeat(probe: Callable[[], object]) -> list[float]:
            seconds = []
            while not seconds or not stop.wait(0.02):
                seconds.append(_timed(probe))
            return seconds

        with ThreadPoolExecutor(len(probes)) as pool:
            return list(pool.map(repeat, probes))


def _timed(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def measure() -> str:
    topology_file, demands_file = files("asn")
    topology = read_topology(topology_file)
    matrix, document = read_demands(demands_file, topology).matrix, topology_to_document(topology)
    document["nodes"][0]["dpid"] = 1  # The one switch is named, but nothing can be installed.
    names, links = topology.node_ids, iter(topology.links[::500])
    entries = (
        f'{{"source":"{names[row]}","target":"{names[column]}","rate":{rate:.6g}}}'
        for (row, column), rate in np.ndenumerate(matrix)
    )
    listed = f'{{"demands":[{",".join(entries)}]}}'.encode()
    grid, packed = json.dumps({"matrix": matrix.tolist()}).encode(), npy_bytes(matrix)
    link_downs: list[float] = []

    def put(route: str, body: bytes) -> None:
        http.put(f"/v1/{route}", content=body).raise_for_status()

    def flood(until: float) -> int:
        sent = 0
        while time.monotonic() < until:
            put("demands", packed)
            sent += 1
        return sent

    def fail_links_in_a_flood() -> None:
        with ThreadPoolExecutor(FLOODERS) as pool:
            floods = pool.map(flood, [time.monotonic() + FLOOD_SECONDS] * FLOODERS)
            for _ in range(5):
                time.sleep(FLOOD_SECONDS / 7)
                link = next(links)
                report = partial(http.patch, "/v1/links", json=down(link.source, link.target))
                link_downs.append(_timed(report))
            link_downs.append(sum(floods))

    def watch() -> None:
        with Client(daemon.grpc, timeout=600) as client:
            next(client.watch())

    work = {
        "Nothing": partial(time.sleep, 2),
        "A topology, and its paths": partial(
            put, "topology?wait=true", json.dumps(document).encode()
        ),
        "A matrix as `.npy`, and its solve": partial(put, "demands?wait=true", packed),
        f"A JSON matrix of {len(grid) >> 20} MiB": partial(put, "demands?wait=true", grid),
        f"A JSON list of {len(listed) >> 20} MiB": partial(put, "demands?wait=true", listed),
        "An export": lambda: http.get("/v1/plan/export"),
        "A backup": lambda: http.get("/v1/backup"),
        "A watcher's snapshot": watch,
        f"{FLOODERS} clients sending matrices": fail_links_in_a_flood,
    }
    rows, spawn = [], get_context("spawn")
    with (
        TemporaryDirectory() as folder,
        running_daemon("--openflow", "127.0.0.1:0", "--state-dir", folder) as daemon,
        ProcessPoolExecutor(1, spawn) as prober,
        SyncManager(ctx=spawn) as manager,
    ):
        http = daemon.http
        for name, run in work.items():
            events = started, stop = manager.Event(), manager.Event()
            probing = prober.submit(_probe, daemon.rest, daemon.grpc, daemon.openflow, *events)
            started.wait()
            took = _timed(run)
            stop.set()
            waits = [np.percentile(each, [50, 100]) for each in probing.result()]
            rows.append([name, duration(took), *(", ".join(map(duration, one)) for one in waits)])
        peak = peak_resident_bytes(daemon.process.pid)
    *link_downs, matrices = link_downs
    return (
        table(["Work", "Takes", "`/healthz`", "gRPC health", "OpenFlow echo"], rows)
        + f"\n\nThe flood had {matrices} matrices accepted. Five link-downs among them were "
        f"acknowledged in {duration(np.median(link_downs))}, and {duration(max(link_downs))} at "
        f"worst. The daemon's memory peaked at {peak / 2**30:.1f} GiB."
    )
