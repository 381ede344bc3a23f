"""The real daemon over BGP: how soon it has learned a network, and has answered a failure."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import httpx
import numpy as np

import geminet
from benchmarks.cases import case
from benchmarks.loop import put_demands
from benchmarks.report import duration, table
from geminet.daemon.addresses import Address
from geminet.network.topology import Topology
from geminet.routers.lab.routers import (
    LAB_AS,
    LabRouters,
    lab_routers,
    link_state_of,
    with_lab_segments,
)
from harness.daemon import running_daemon

_ROUTERS = "127.0.0.2"
_FLAGS = "--bgp", "127.0.0.1:0", "--bgp-as", LAB_AS, "--bgp-id", "10.0.0.1", "--device", "cpu"
_FAILURES, _STARTS = 12, 3


def _wait(http: httpx.Client, holds: Callable[[dict], object]) -> dict:
    while not holds(status := http.get("/v1/status").json()):
        time.sleep(0.02)
    return status


@contextmanager
def _taught(topology: Topology) -> Iterator[tuple[httpx.Client, LabRouters, float]]:
    """A daemon that has planned for what it learned, and the seconds since the routers called."""
    with running_daemon(*_FLAGS, "--bgp-peer", f"{_ROUTERS}:0") as daemon:
        address = Address.parse(daemon.wait_for("listening")["bgp"])
        with lab_routers(topology, _ROUTERS, address) as routers:
            started = time.perf_counter()
            daemon.wait_for("plan")
            yield daemon.http, routers, time.perf_counter() - started


def learning(name: str) -> list[object]:
    one, learned, colds = case(name), [], []
    for _ in range(_STARTS):
        with _taught(with_lab_segments(one.topology, 5, adjacencies=True)) as (http, _, seconds):
            assert http.get("/v1/status").json()["links"]["total"] == len(one.topology.links)
            learned.append(seconds)
        colds.append(sum(geminet.solve(one.topology, one.matrix, device="cpu").seconds.values()))
    return _row(f"{name}: from the call to the first plan / a cold start", learned, colds)


def reaction(name: str) -> list[object]:
    topology = with_lab_segments(case(name).topology, 5, adjacencies=True)
    whole, times = link_state_of(topology), {"bgp": [], "rest": []}
    single = [ends for ends, places in topology.members.items() if len(places) == 1]
    with _taught(topology) as (http, routers, _):
        order = list(map(topology.node_number, http.get("/v1/demands").json()["nodes"]))
        put_demands(http, case(name).matrix[np.ix_(order, order)])

        def until_last_update(act: Callable[[], object], down: int) -> float | None:
            routers.changed_at.clear()
            started = time.perf_counter()
            act()
            time.sleep(0.5)  # Asking would slow it.
            _wait(http, lambda now: now["links"]["down"] == down and _is_advertised(now))
            time.sleep(0.2)
            return routers.changed_at[-1] - started if routers.changed_at else None

        for turn in np.random.default_rng(0).choice(len(single), _FAILURES, replace=False):
            source, target = single[turn]
            places = topology.members[source, target] + topology.members[target, source]
            ends = {"source": topology.node_ids[source], "target": topology.node_ids[target]}
            cut = link_state_of(topology.with_links_down(places))
            ways = {
                "bgp": [partial(routers.advertise, routes) for routes in (cut, whole)],
                "rest": [
                    partial(http.patch, "/v1/links", json={"links": [ends | {"up": up}]})
                    for up in (False, True)
                ],
            }
            for way in sorted(ways, reverse=bool(turn % 2)):
                times[way] += filter(None, [until_last_update(ways[way][0], 2)])
                until_last_update(ways[way][1], 0)
    return _row(f"{name}: a link withdrawn / reported over REST", times["bgp"], times["rest"])


def _is_advertised(status: dict) -> bool:
    plan, (peer,) = status["plan"], status["peers"]
    return plan["stop_reason"] != "rerouted" and peer["advertised_revision"] == status["revision"]


def _row(title: str, ours: list[float], others: list[float]) -> list[object]:
    ours_median, others_median = np.median(ours), np.median(others)
    times = duration(ours_median), duration(others_median)
    return [title, *times, f"**{ours_median / others_median:.2f}**"]


def measure() -> str:
    return table(
        ["Median", "Over BGP", "Against", "Ratio"], [learning("kdl"), reaction("cogentco")]
    )
