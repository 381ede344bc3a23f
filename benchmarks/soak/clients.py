"""The soak's clients. Each step is one request, and is repeated by a thread of its own."""

import random
import threading
import time
from collections import Counter
from itertools import pairwise

import httpx

from benchmarks import geant_lab
from geminet.client import Client, PlanUpdate
from geminet.switches.lab.network import Lab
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
    def __init__(self, lab: Lab, rest: str, grpc: str) -> None:
        self.statuses: Counter[int] = Counter()
        self.revisions: list[int] = []  # of every acknowledged write
        self.latencies: list[float] = []  # from sending a matrix to hearing of its plan
        self.counted = 0  # the last acknowledged step of one link's capacity
        self.flaps = self.plans_seen = self.invalid_plans = 0
        self.rpc = Client(grpc, timeout=2)
        hooks = {"response": [lambda reply: self.statuses.update([reply.status_code])]}
        self.http = httpx.Client(
            base_url=f"http://{rest}", trust_env=False, timeout=60, event_hooks=hooks
        )
        self._lab, self._random = lab, random.Random(0)
        self._links = {(link.source, link.target) for link in lab.topology.links}
        self._sent = 0

    def put_matrix(self) -> None:
        body, started = npy_bytes(self._random.choice(geant_lab.matrices())), time.perf_counter()
        if (reply := self.http.put("/v1/demands?wait=true", content=body)).is_success:
            self.latencies.append(time.perf_counter() - started)
            self.revisions.append(reply.json()["revision"])

    def put_matrix_by_rpc(self) -> None:
        matrix = self._random.choice(geant_lab.matrices())
        self.revisions.append(self.rpc.put_demands(matrix, wait=True).revision)

    def count_in_a_capacity(self) -> None:
        """Count up in one link's capacity, which no other client's write soon replaces."""
        link, self._sent = self._lab.topology.links[0], self._sent + 1
        change = {"source": link.source, "target": link.target, "both_directions": False}
        body = {"links": [change | {"capacity": link.capacity + self._sent}]}
        self.revisions.append(self.http.patch("/v1/links", json=body).json()["revision"])
        self.counted = self._sent
        time.sleep(0.1)

    def flap_a_link(self) -> None:
        link = self._random.choice(self._lab.topology.links)
        for up in (False, True):
            self._lab.set_link(link, up=up)
            time.sleep(self._random.uniform(0.05, 1))
        self.flaps += 1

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
            self.invalid_plans += not self._is_valid(update)
            if stop.is_set():
                return

    def _is_valid(self, update: PlanUpdate) -> bool:
        """Each changed pair's traffic goes, all of it, from end to end over links that exist."""
        return all(
            abs(sum(path.ratio for path in update.splits[pair]) - 1) < 1e-6
            and all(
                path.ratio >= 0
                and (path.nodes[0], path.nodes[-1]) == pair
                and len(set(path.nodes)) == len(path.nodes)
                and self._links.issuperset(pairwise(path.nodes))
                for path in update.splits[pair]
            )
            for pair in update.changed
        )
