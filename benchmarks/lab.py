"""Link failures in the GEANT lab: how soon the daemon has reacted."""

import time

import numpy as np

from benchmarks import geant_lab
from benchmarks.bridges import come_to_rest, in_sync, wait_for_all, wait_for_plan_after
from benchmarks.loop import put_demands
from benchmarks.report import duration, table
from geminet.formats.topologies.node_link import topology_to_document
from geminet.network.arrays import Floats
from geminet.network.topology import Link
from geminet.switches.lab.network import Lab
from harness.daemon import Daemon, running_daemon

_POLL_SECONDS = 0.005
_REST_SECONDS = 0.1


def _reaction(daemon: Daemon, lab: Lab, cable: Link) -> tuple[float, float]:
    """Seconds until all switches forward by a new plan, and until they have backup paths too."""
    before = come_to_rest(daemon.http, len(lab.topology.bundles), _REST_SECONDS)
    started = time.perf_counter()
    lab.set_link(cable, up=False)
    confirmed = wait_for_plan_after(daemon, before)
    protected = wait_for_all(daemon.http, in_sync, _POLL_SECONDS)
    lab.set_link(cable, up=True)
    return confirmed - started, protected - started


def measure(failures: int = 72) -> str:
    topology, matrix = geant_lab.topology(), geant_lab.matrices()[0]
    rng = np.random.default_rng(0)
    cables = [link for link in topology.links if link.source < link.target]
    cables = [cables[place] for place in rng.permutation(len(cables))]
    flags = "--openflow", "127.0.0.1:0", "--flap-hold", 0
    with geant_lab.running() as lab, running_daemon(*flags) as daemon:
        lab.connect(daemon.openflow)
        daemon.http.put("/v1/topology", json=topology_to_document(topology)).raise_for_status()
        put_demands(daemon.http, matrix)
        times = [_reaction(daemon, lab, cables[n % len(cables)]) for n in range(failures)]

    def timed(name: str, seconds: Floats) -> list[object]:
        return [name, len(seconds), *map(duration, np.percentile(seconds, [50, 99, 100]))]

    confirmed, protected = np.array(times).T
    rows = [
        timed("Port down to all switches confirmed", confirmed),
        timed("The same, with new backups in place", protected),
    ]
    return table(["Measure", "Failures", "Median", "p99", "Worst"], rows)
