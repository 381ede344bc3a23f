"""GEANT with Linux hosts and discovered cables: what an operator sees, at default settings."""

import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from typing import Any

import numpy as np

from benchmarks import geant_lab
from benchmarks.report import duration, table
from geminet.cli.demo.daemon import Daemon, running_daemon
from geminet.formats.topologies.node_link import topology_from_document, topology_to_document
from geminet.network.topology import Link, Topology
from geminet.processes import child_process
from geminet.switches.lab.addressing import with_lab_addresses
from geminet.switches.lab.transfers import tcp_transfer, unreachable_pairs
from geminet.switches.lab.wired import WiredLab, wired_lab
from harness.openflow import UDP_FLOWS

# ARP from made-up hosts, and packets to every address of the next node's /16.
_FLOOD = """
import os, socket, struct, time
wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
wire.bind(("eth0", 0))
scan = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
for number in range(10**7):
    mac, low = b"\\x06" + os.urandom(5), (number >> 8 & 255, number & 255)
    arp = struct.pack("!HHBBH6s4B6x4B", 1, 0x800, 6, 4, 1, mac, 10, 1, *low, 10, 1, 0, 1)
    wire.send(b"\\xff" * 6 + mac + b"\\x08\\x06" + arp)
    scan.sendto(b"", ("10.2.%d.%d" % low, 9))
    if not number % 10:
        time.sleep(0.002)
"""


class Network:
    def __init__(self, lab: WiredLab, daemon: Daemon) -> None:
        self.lab, self.daemon = lab, daemon

    def status(self) -> Any:
        return self.daemon.get("/v1/status")

    def until_links(self, count: int) -> float:
        """Wait for a plan with so many links, and return the time."""
        planned = lambda: len(self.daemon.get("/v1/plan/links")["links"]) == count  # noqa: E731
        self.daemon.wait_until(planned, f"a plan with {count} links")
        return time.monotonic()

    def until_installed(self, *, with_backups: bool = True) -> float:
        def installed() -> bool:
            revision = self.status()["revision"]
            return all(
                one["revision"] == revision and (one["state"] == "in_sync" or not with_backups)
                for one in self.daemon.get("/v1/switches")["switches"]
            )

        self.daemon.wait_until(installed, "the switches")
        return time.monotonic()

    def ever_faulty(self) -> int:
        """How many times the daemon has found fault with a link, by its history."""
        events = self.daemon.get("/v1/history?limit=10000&skip_traffic=true")["events"]
        return sum(event["kind"] in ("probe", "port") for event in events)


@contextmanager
def _network(topology: Topology, document: object, matrix: object) -> Iterator[Network]:
    """A wired lab, and a daemon that has its inputs. The switches are not connected yet."""
    with wired_lab(topology) as lab, running_daemon("--discover", openflow=True) as daemon:
        daemon.request("PUT", "/v1/topology", document)
        daemon.request("PUT", "/v1/demands?wait=true", {"matrix": matrix})
        yield Network(lab, daemon)


def _geant() -> Any:
    topology = with_lab_addresses(geant_lab.topology(), ipv6=True, gateways=True)
    document = {"nodes": topology_to_document(topology)["nodes"]}
    return _network(topology, document, geant_lab.matrices()[0].tolist())


def _start(network: Network) -> list[float]:
    """Seconds to discover every cable; and from being in sync to a ping's answer, by IP version."""
    hosts, started = list(network.lab.hosts.values()), time.monotonic()
    network.lab.connect(network.daemon.addresses["openflow"])
    seconds = [network.until_links(len(network.lab.topology.links)) - started]
    in_sync = network.until_installed()
    for version, source, target in (4, hosts[0], hosts[-1]), (6, hosts[1], hosts[-2]):
        source.run("ping", "-c1", "-W10", target.addresses[version])
        seconds.append(time.monotonic() - in_sync)
    return seconds


def _silent_cut(network: Network, link: Link, rng: np.random.Generator) -> float:
    links = len(network.lab.topology.links)
    time.sleep(0.5 + rng.random() / 2)  # anywhere within a round of probes
    started = time.monotonic()
    network.lab.set_silent(link, silent=True)
    network.until_links(links - 2)
    seconds = network.until_installed(with_backups=False) - started
    assert [one["fault"] for one in network.status()["link_faults"]] == ["silent"] * 2
    network.lab.set_silent(link, silent=False)
    network.until_links(links)
    network.until_installed()
    return seconds


def _faults_while_paused(network: Network) -> int:
    before = network.ever_faulty()
    network.daemon.process.send_signal(signal.SIGSTOP)
    time.sleep(10)
    network.daemon.process.send_signal(signal.SIGCONT)
    time.sleep(5)
    return network.ever_faulty() - before


def _faults_while_busy(network: Network, seconds: float) -> int:
    """Count faults under two spinning processes a core, TCP, and a new matrix every second."""
    before, lab, ends = network.ever_faulty(), network.lab, time.monotonic() + seconds
    hosts, matrices = list(lab.hosts.values()), iter(geant_lab.matrices())
    with ExitStack() as running:
        for _ in range(2 * len(os.sched_getaffinity(0))):
            spinning = [sys.executable, "-c", "while True: pass"]
            running.enter_context(child_process(spinning, lab.ovs.folder / "spin", os.environ))
        transfer = running.enter_context(tcp_transfer(lab, hosts[0], hosts[-1]))
        while time.monotonic() < ends:
            network.daemon.request("PUT", "/v1/demands", {"matrix": next(matrices).tolist()})
            time.sleep(1)
        transfer.wait_for_blocks()
    return network.ever_faulty() - before


def _pairs_without_daemon(network: Network) -> int:
    """Kill the daemon, and count the pairs of hosts that still talk over IPv4 and IPv6."""
    hosts = network.lab.hosts
    assert not unreachable_pairs(hosts, 4) + unreachable_pairs(hosts, 6)
    network.daemon.process.kill()
    network.daemon.process.wait()
    for host in hosts.values():
        host.ip("neighbour flush all")
    return len(hosts) * (len(hosts) - 1) - len(
        {*unreachable_pairs(hosts, 4), *unreachable_pairs(hosts, 6)}
    )


def _triangle() -> tuple[str, list[float], list[float]]:
    """The planned and real split of UDP flows; and seconds to a plan, in calm and in a flood."""
    nodes = [
        {
            "id": name,
            "dpid": n,
            "prefixes": [{"prefix": f"10.{n}.0.0/16", "port": 1, "gateway": f"10.{n}.0.1"}],
        }
        for n, name in enumerate("abc", 1)
    ]
    cables = ("a", "b", 2, 2, 3e9), ("a", "c", 3, 2, 1e9), ("c", "b", 3, 3, 1e9)
    keys = "source", "target", "source_port", "target_port", "capacity"
    document = {"nodes": nodes, "edges": [dict(zip(keys, one, strict=True)) for one in cables]}
    topology, matrix = topology_from_document(document), [[0, 1e9, 0], [0] * 3, [0] * 3]
    with _network(topology, document, matrix) as network:
        lab, daemon = network.lab, network.daemon
        lab.connect(daemon.addresses["openflow"])
        network.until_installed()
        a, b, _ = lab.hosts.values()
        a.run("ping", "-c1", b.addresses[4])
        ways = [link for link in topology.links if link.source == "a"]
        before = [lab.counters(link)[0] for link in ways]
        a.python(UDP_FLOWS, b.addresses[4])
        direct, around = (
            lab.counters(link)[0] - was for link, was in zip(ways, before, strict=True)
        )
        planned = daemon.get("/v1/plan/splits?source=a&target=b")["splits"][0]["paths"][0]["ratio"]

        def solves() -> list[float]:
            times = [time.monotonic()]
            for _ in range(200):
                daemon.request("PUT", "/v1/demands?wait=true", {"matrix": matrix})
                times.append(time.monotonic())
            return [later - earlier for earlier, later in pairwise(times)]

        calm = solves()
        with a.running_python(_FLOOD, log=lab.ovs.folder / "flood"):
            time.sleep(2)
            flooded = solves()
    return f"{direct / (direct + around):.1%}, planned {planned:.1%}", calm, flooded


def measure(starts: int = 5, cuts: int = 20, busy_seconds: float = 300) -> str:
    rng, times = np.random.default_rng(0), []
    for _ in range(starts - 1):
        with _geant() as network:
            times.append(_start(network))
    with _geant() as network:
        times.append(_start(network))
        cables = [link for link in network.lab.topology.links if link.source < link.target]
        avoided = [
            _silent_cut(network, cables[n], rng) for n in rng.permutation(len(cables))[:cuts]
        ]
        paused, busy = _faults_while_paused(network), _faults_while_busy(network, busy_seconds)
        talking = _pairs_without_daemon(network)
    split, calm, flooded = _triangle()

    def timed(name: str, seconds: Any) -> list[object]:
        return [name, len(seconds), duration(np.median(seconds)), duration(max(seconds))]

    discovery, first_4, first_6 = zip(*times, strict=True)
    timings = [
        timed("Switches told to connect, until all 36 cables are in the plan", discovery),
        timed("In sync, until a first IPv4 ping is answered", first_4),
        timed("In sync, until a first IPv6 ping after it is answered", first_6),
        timed("Silent cut, until named and avoided", avoided),
        timed("Triangle: a matrix, until its plan", calm),
        timed("The same, during an ARP flood and a scan of a /16", flooded),
    ]
    counts = [
        ["Links called faulty after a pause of the daemon of 10 s", paused],
        [f"Links called faulty in {busy_seconds:g} s with two spinning processes a core", busy],
        ["Pairs of hosts, of 462, that talk with the daemon killed and caches flushed", talking],
        ["Triangle: share of 1,000 UDP flows between two addresses on the direct link", split],
    ]
    tables = (
        table(["Measure", "Runs", "Median", "Worst"], timings),
        table(["Measure", "Result"], counts),
    )
    return "\n\n".join(tables)
