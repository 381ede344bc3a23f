"""Link failures in the GEANT lab: how soon the daemon has reacted, and what is lost without it."""

import time
from collections.abc import Callable
from itertools import islice
from typing import Any

import numpy as np

from benchmarks import geant_lab
from benchmarks.report import duration, table
from geminet.cli.demo.daemon import Daemon, running_daemon
from geminet.formats.topologies.node_link import topology_to_document
from geminet.network.arrays import Floats
from geminet.network.topology import Link
from geminet.switches.lab.network import Lab
from geminet.switches.lab.packets import random_flows

PACKETS_PER_SECOND = 1000
_POLL_SECONDS = 0.005  # Each look costs the daemon about a millisecond.
_PATIENCE_SECONDS = 60.0
_REST_SECONDS = 0.1

Statuses = list[dict[str, Any]]


def _wait(daemon: Daemon, reached: Callable[[Statuses], bool]) -> float:
    """Poll the switches' statuses, and return the time at which they first passed `reached`."""
    deadline = time.perf_counter() + _PATIENCE_SECONDS
    while not reached(switches := daemon.get("/v1/switches")["switches"]):
        if time.perf_counter() > deadline:
            raise SystemExit(f"the switches did not get there: {switches}")
        time.sleep(_POLL_SECONDS)
    return time.perf_counter()


def _in_sync(switches: Statuses) -> bool:
    return {each["state"] for each in switches} == {"in_sync"}


def _come_to_rest(daemon: Daemon, lab: Lab) -> int:
    """Wait for a plan that has all links and is on all switches. Returns its revision."""

    def whole(switches: Statuses) -> bool:
        time.sleep(_REST_SECONDS)
        return (
            _in_sync(switches)
            and len(daemon.get("/v1/plan/links")["links"]) == len(lab.topology.links)
            and {each["revision"] for each in switches} == {daemon.get("/v1/plan")["revision"]}
        )

    _wait(daemon, whole)
    return int(daemon.get("/v1/plan")["revision"])


def _reaction(daemon: Daemon, lab: Lab, cable: Link) -> tuple[float, float]:
    """Seconds until all switches forward by a new plan, and until they have backup paths too."""
    before = _come_to_rest(daemon, lab)
    started = time.perf_counter()
    lab.set_link(cable, up=False)
    confirmed = _wait(daemon, lambda switches: all(each["revision"] > before for each in switches))
    protected = _wait(daemon, _in_sync)
    lab.set_link(cable, up=True)
    return confirmed - started, protected - started


def _packets_lost(lab: Lab, cable: Link, source: str, rng: np.random.Generator) -> int | None:
    """Packets lost from a node to a cable's far end when it fails. None unless all take it."""
    numbers = lab.topology.node_numbers
    ends = (lab.topology.nodes[numbers[end]] for end in (source, cable.target))
    packets, before = random_flows(*ends, 20, rng), lab.packets_carried()
    lab.send(packets)
    if (lab.packets_carried() - before)[cable] < len(packets):
        return None
    with lab.steady_traffic(packets, PACKETS_PER_SECOND) as fates:
        time.sleep(_REST_SECONDS)
        lab.set_link(cable, up=False)
        time.sleep(_REST_SECONDS)
    lab.set_link(cable, up=True)
    return sum(arrival is None for _, arrival in fates)


def measure(failures: int = 72, repairs: int = 10) -> str:
    topology, matrix = geant_lab.topology(), geant_lab.matrices()[0]
    rng = np.random.default_rng(0)
    cables = [link for link in topology.links if link.source < link.target]
    cables = [cables[place] for place in rng.permutation(len(cables))]
    with geant_lab.running() as lab:
        with running_daemon(openflow=True) as daemon:
            lab.connect(daemon.addresses["openflow"])
            daemon.request("PUT", "/v1/topology", topology_to_document(topology))
            daemon.request("PUT", "/v1/demands?wait=true", {"matrix": matrix.tolist()})
            times = [_reaction(daemon, lab, cables[n % len(cables)]) for n in range(failures)]
            _come_to_rest(daemon, lab)
        upstream = {link.target: link.source for link in topology.links}
        losses = {}
        for name, is_first in ("at the first hop", True), ("beyond it", False):
            cuts = ((one, one.source if is_first else upstream[one.source]) for one in cables)
            counts = (_packets_lost(lab, *cut, rng) for cut in cuts if cut[1] != cut[0].target)
            losses[name] = list(islice((count for count in counts if count is not None), repairs))

    def timed(name: str, seconds: Floats) -> list[object]:
        return [name, len(seconds), *map(duration, np.percentile(seconds, [50, 99, 100]))]

    confirmed, protected = np.array(times).T
    rows = [
        timed("Port down to all switches confirmed", confirmed),
        timed("The same, with new backups in place", protected),
    ]
    for name, lost in losses.items():
        packets = (f"{count:.0f}" for count in np.percentile(lost, [50, 99, 100]))
        subject = f"Packets lost with no daemon, of {PACKETS_PER_SECOND:,} a second, {name}"
        rows.append([subject, len(lost), *packets])
    return table(["Measure", "Failures", "Median", "p99", "Worst"], rows)
