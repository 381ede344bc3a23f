"""The soak's clients. Each step is one request, and is repeated by a thread of its own."""

import random
import threading
import time
from collections import Counter
from itertools import pairwise

import httpx
import numpy as np

from benchmarks import geant_lab
from geminet.client import Client, PlanUpdate
from geminet.network.arrays import Floats
from geminet.network.topology import Topology
from harness.examples import npy_bytes

_BAD_REQUESTS = [
    ("PUT", "demands", b'{"matrix": [[NaN]]}'),
    ("PUT", "demands", b"\x93NUMPY\x01\x00"),
    ("PUT", "topology", b'{"nodes": [{"id": 1}], "edges": [{"source": 1, "target": 2}]}'),
    ("PUT", "topology", b"[" * 10_000),
    ("PATCH", "links", b'{"links": [{"source": "nowhere", "target": "0", "up": false}]}'),
    ("POST", "drains", b'{"node": 1e999}'),
    ("POST", "models", b"not a checkpoint"),
    ("GET", "plan/splits?page_token=%00", b""),
]


class Clients:
    def __init__(self, topology: Topology, rest: str, grpc: str) -> None:
        self.statuses: Counter[int] = Counter()
        self.revisions: list[int] = []  # of every acknowledged write
        self.latencies: list[float] = []  # from sending a matrix to hearing of its plan
        self.counted = 0  # the last acknowledged step of one link's capacity
        self.plans_seen = self.invalid_plans = 0
        self.rpc = Client(grpc, timeout=5)
        hooks = {"response": [lambda reply: self.statuses.update([reply.status_code])]}
        self.http = httpx.Client(
            base_url=f"http://{rest}", trust_env=False, timeout=60, event_hooks=hooks
        )
        self._topology, self._random = topology, random.Random(0)
        self._links = {(link.source, link.target) for link in topology.links}
        self._order: list[int] = []  # the daemon's nodes, which are as routers advertised them
        self._sent = 0

    def load(self, documents: dict[str, object]) -> None:
        """Send each document to its route, and then a first matrix."""
        for route, document in documents.items():
            self.http.put(f"/v1/{route}", json=document).raise_for_status()
        nodes = self.http.get("/v1/demands").json()["nodes"]
        self._order = [self._topology.node_numbers[node] for node in nodes]
        self.put_matrix()

    def put_matrix(self) -> None:
        body, started = npy_bytes(self._traffic()), time.perf_counter()
        route = "/v1/demands?wait=true&classes=voice,default"
        if (reply := self.http.put(route, content=body)).is_success:
            self.latencies.append(time.perf_counter() - started)
            self.revisions.append(reply.json()["revision"])

    def put_matrix_by_rpc(self) -> None:
        voice, rest = self._traffic()
        written = self.rpc.put_demands(rest, classes={"voice": voice}, wait=True)
        self.revisions.append(written.revision)

    def count_in_a_capacity(self) -> None:
        """Count up in one link's capacity, which no other client's write soon replaces."""
        link, self._sent = self._topology.links[0], self._sent + 1
        change = {"source": link.source, "target": link.target, "both_directions": False}
        body = {"links": [change | {"capacity": link.capacity + self._sent}]}
        self.revisions.append(self.http.patch("/v1/links", json=body).json()["revision"])
        self.counted = self._sent
        time.sleep(0.1)

    def send_a_bad_request(self) -> None:
        method, route, body = self._random.choice(_BAD_REQUESTS)
        self.http.request(method, f"/v1/{route}", content=body)
        time.sleep(0.1)

    def read_as_an_operator(self) -> None:
        for route in ("/metrics", "/v1/status", "/v1/history", "/v1/plan/bottlenecks"):
            self.http.get(route)
        self.http.post("/v1/what-if", json={"demand_scale": 1.2})
        time.sleep(1)

    def watch(self, stop: threading.Event) -> None:
        for update in self.rpc.watch():
            self.plans_seen += 1
            self.invalid_plans += not all(map(self._is_valid, [update, *update.classes.values()]))
            if stop.is_set():
                return

    def _traffic(self) -> Floats:
        """[2, N, N]: a fifth of one real matrix as voice, and four fifths of another."""
        matrices = np.array(self._random.sample(geant_lab.matrices(), 2))
        return matrices[:, self._order][:, :, self._order] * [[[0.2]], [[0.8]]]

    def _is_valid(self, update: PlanUpdate) -> bool:
        """Each changed pair steers at most all its traffic, end to end over links that exist."""
        return all(
            sum(path.ratio for path in update.splits[pair]) < 1 + 1e-6
            and all(
                path.ratio >= 0
                and (path.nodes[0], path.nodes[-1]) == pair
                and len(set(path.nodes)) == len(path.nodes)
                and self._links.issuperset(pairwise(path.nodes))
                for path in update.splits[pair]
            )
            for pair in update.changed
        )
