"""GEANT with Linux hosts and no daemon: how many packets a cut costs."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks import geant_lab
from benchmarks.report import table
from geminet.cli.demo.daemon import running_daemon
from geminet.formats.topologies.node_link import topology_to_document
from geminet.network.topology import Link
from geminet.switches.lab.addressing import with_lab_addresses
from geminet.switches.lab.wired import WiredLab, wired_lab

_PACKETS, _CUTS = 1000, 10
_REST_SECONDS = 1.5  # Linux reports a carrier at once only if none has changed for a second.
_SEND = f"""
import socket, sys, time
out, start = socket.socket(socket.AF_INET, socket.SOCK_DGRAM), time.perf_counter() + 0.2
for number in range({_PACKETS}):
    time.sleep(max(0, start + number / {_PACKETS} - time.perf_counter()))
    out.sendto(bytes(1472), (sys.argv[1], 9000))
"""
_COUNT = """
import socket
into, count = socket.socket(socket.AF_INET, socket.SOCK_DGRAM), 0
into.bind(("", 9000))
into.settimeout(1.5)
try:
    while into.recv(1):
        count += 1
except TimeoutError:
    print(count)
"""


def _lost(lab: WiredLab, path: list[str], cable: Link) -> int:
    """Packets lost in a second's stream along a path, in which one of its cables is cut."""
    near, far = lab.hosts[path[0]], lab.hosts[path[-1]]
    with ThreadPoolExecutor() as threads:
        counting = threads.submit(far.python, _COUNT)
        before = lab.counters(cable)[1]
        threads.submit(near.python, _SEND, far.addresses[4])
        while lab.counters(cable)[1] < before + _PACKETS // 3:
            if counting.done():
                raise SystemExit(f"the stream does not take {path}")
            time.sleep(0.01)
        lab.set_link(cable, up=False)
    lab.set_link(cable, up=True)
    time.sleep(_REST_SECONDS)
    return _PACKETS - int(counting.result())


def measure() -> str:
    topology, rng = (
        with_lab_addresses(geant_lab.topology(), gateways=True),
        np.random.default_rng(0),
    )
    links = {(link.source, link.target): link for link in topology.links}
    with wired_lab(topology) as lab:
        with running_daemon(openflow=True) as daemon:
            daemon.request("PUT", "/v1/topology", topology_to_document(topology))
            matrix = {"matrix": geant_lab.matrices()[0].tolist()}
            daemon.request("PUT", "/v1/demands?wait=true", matrix)
            lab.connect(daemon.addresses["openflow"])
            states = lambda: {one["state"] for one in daemon.get("/v1/switches")["switches"]}  # noqa: E731
            daemon.wait_until(lambda: states() == {"in_sync"}, "the switches")
            splits = daemon.get("/v1/plan/splits?page_size=1000")["splits"]
            whole = [one["nodes"] for each in splits for one in each["paths"] if one["ratio"] == 1]
            long = [path for path in whole if len(path) > 3]
            paths = [long[place] for place in rng.choice(len(long), _CUTS, replace=False)]
            for path in paths:  # so that the switches know the hosts
                lab.hosts[path[0]].run("ping", "-c1", "-W10", lab.hosts[path[-1]].addresses[4])
        rows = []
        time.sleep(_REST_SECONDS)
        for name, hop in ("The first hop", 0), ("The second", 1), ("The last", -2):
            lost = [_lost(lab, path, links[path[hop], path[hop + 1]]) for path in paths]
            rows.append([name, len(lost), f"{np.median(lost):.0f}", max(lost)])
    return table(["Cut at", "Cuts", f"Lost of {_PACKETS:,} a second: median", "Worst"], rows)
