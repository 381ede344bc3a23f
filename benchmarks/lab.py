"""Link failures in the GEANT lab: how soon the daemon has reacted."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks import geant_lab
from benchmarks.report import duration, table
from geminet.cli.demo.daemon import Daemon, running_daemon
from geminet.formats.topologies.node_link import topology_to_document
from geminet.network.arrays import Floats
from geminet.network.topology import Link
from geminet.switches.lab.network import Lab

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


def measure(failures: int = 72) -> str:
    topology, matrix = geant_lab.topology(), geant_lab.matrices()[0]
    rng = np.random.default_rng(0)
    cables = [link for link in topology.links if link.source < link.target]
    cables = [cables[place] for place in rng.permutation(len(cables))]
    with geant_lab.running() as lab, running_daemon(openflow=True) as daemon:
        lab.connect(daemon.addresses["openflow"])
        daemon.request("PUT", "/v1/topology", topology_to_document(topology))
        daemon.request("PUT", "/v1/demands?wait=true", {"matrix": matrix.tolist()})
        times = [_reaction(daemon, lab, cables[n % len(cables)]) for n in range(failures)]

    def timed(name: str, seconds: Floats) -> list[object]:
        return [name, len(seconds), *map(duration, np.percentile(seconds, [50, 99, 100]))]

    confirmed, protected = np.array(times).T
    rows = [
        timed("Port down to all switches confirmed", confirmed),
        timed("The same, with new backups in place", protected),
    ]
    return table(["Measure", "Failures", "Median", "p99", "Worst"], rows)
