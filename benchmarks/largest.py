"""The daemon at the limit on nodes, once: a generated fibre map with gravity traffic."""

import time

import numpy as np

from benchmarks.loop import Trial, put_demands
from benchmarks.memory import peak_resident_bytes
from benchmarks.report import duration, table
from geminet.formats.topologies.node_link import topology_to_document
from geminet.learning.graphs import fibre_map
from geminet.network.topology import MAX_NODES, Link, Node, Topology
from geminet.traffic.gravity import gravity_matrix
from harness.daemon import running_daemon


def measure() -> str:
    rng = np.random.default_rng(0)
    edges = fibre_map(MAX_NODES, rng).edges.tolist()
    links = [Link(str(a), str(b), 1e11) for one in edges for a, b in (one, one[::-1])]
    topology = Topology(tuple(Node(str(one)) for one in range(MAX_NODES)), tuple(links))
    matrix = (1e5 * gravity_matrix(topology, rng)).astype(np.float32)
    with running_daemon("--device", "cpu") as daemon:
        started, document = time.perf_counter(), topology_to_document(topology)
        daemon.http.put("/v1/topology?wait=true", json=document).raise_for_status()
        paths = time.perf_counter() - started
        gap = put_demands(daemon.http, matrix)["gap"]
        solve, trial = time.perf_counter() - started - paths, Trial(daemon.http, MAX_NODES)
        trial.fail(links[rng.integers(len(links))])
        peak = peak_resident_bytes(daemon.process.pid)
    times = paths, solve, *trial.seconds["Link down"], *trial.seconds["Down, until within 2%"]
    header = "Topology", "First matrix", "Link down", "Until within 2%", "First gap", "Peak memory"
    row = *map(duration, times), f"{gap:.2%}", f"{peak / 2**30:.1f} GiB"
    return table(["Nodes", "Links", *header], [[f"{MAX_NODES:,}", f"{len(links):,}", *row]])
