"""The demo's scenes: a plan, a failure and a repair; with hosts, discovery and a silent cut."""

import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise, permutations
from typing import Any

import numpy as np

from geminet.cli.demo.daemon import Daemon, DemoError
from geminet.cli.terminal import table
from geminet.formats.topologies.node_link import topology_to_document
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.planning.plan import LinkLoad, WeightedPath
from geminet.switches.lab.bridges import Bridges
from geminet.switches.lab.network import Lab
from geminet.switches.lab.packets import random_flows
from geminet.switches.lab.transfers import tcp_transfer, unreachable_pairs
from geminet.switches.lab.wired import WiredLab

Ends = tuple[str, str]
_FLOWS_PER_PAIR = 5
_FLOWS_OF_ONE_PAIR = 1000
_BAR_WIDTH_AT_FULL_LOAD = 20


@dataclass(frozen=True)
class Routing:
    """The plan in force."""

    links: dict[Ends, LinkLoad]  # the live ones, busiest first
    paths: dict[Ends, list[WeightedPath]]  # by pair, shortest first
    rates: dict[Ends, float]
    summary: dict[str, Any]

    @classmethod
    def fetch(cls, daemon: Daemon, demands: Demands) -> "Routing":
        links = [LinkLoad(**link) for link in daemon.get("/v1/plan/links")["links"]]
        paths = {
            (split["source"], split["target"]): [
                WeightedPath(tuple(path["nodes"]), path["ratio"]) for path in split["paths"]
            ]
            for split in daemon.get(f"/v1/plan/splits?page_size={demands.matrix.size}")["splits"]
        }
        number = demands.node_ids.index
        rates = {pair: float(demands.matrix[number(pair[0]), number(pair[1])]) for pair in paths}
        summary = daemon.get("/v1/plan")
        return cls({(link.source, link.target): link for link in links}, paths, rates, summary)

    def busiest(self) -> tuple[Ends, float]:
        ends, link = next(iter(self.links.items()))
        return ends, link.utilisation

    def busiest_on_shortest_paths(self) -> tuple[Ends, float]:
        utilisation: dict[Ends, float] = defaultdict(float)
        for pair, paths in self.paths.items():
            for ends in pairwise(paths[0].nodes):
                utilisation[ends] += self.rates[pair] / self.links[ends].capacity
        return max(utilisation.items(), key=lambda entry: entry[1])

    def most_divided_pair(self) -> Ends:
        """The pair with the most traffic off its main path."""

        def diverted(pair: Ends) -> float:
            return self.rates[pair] * (1 - max(path.ratio for path in self.paths[pair]))

        return max(self.paths, key=diverted)


def say(text: str = "", indent: int = 0) -> None:
    for line in text.split("\n"):
        print((" " * indent + line).rstrip(), flush=True)


class Tour:
    """The tour without switches, in which the failure is reported over REST."""

    def __init__(self, topology: Topology, demands: Demands, daemon: Daemon) -> None:
        self._topology = topology
        self._demands = demands
        self._daemon = daemon
        self._links = {(link.source, link.target): link for link in topology.links}

    def run(self) -> Ends:
        """Play the scenes, and return the link that was failed."""
        say("\n1. The plan")
        self._start()
        routing = self._show_plan()
        self._show_split(routing)
        self._show_traffic(None)

        ends, _ = routing.busiest_on_shortest_paths()
        for up, title in (False, "2. {} - {} fails"), (True, "3. {} - {} is back"):
            say("\n" + title.format(*ends))
            self._set_link(ends, up=up)
            self._show_plan()
            self._show_traffic(ends)
        return ends

    def _start(self) -> None:
        self._put_inputs(self._topology)

    def _put_inputs(self, topology: Topology) -> None:
        self._daemon.request("PUT", "/v1/topology", topology_to_document(topology))
        matrix = {"matrix": self._demands.matrix.tolist()}
        self._daemon.request("PUT", "/v1/demands?wait=true", matrix)

    def _set_link(self, ends: Ends, *, up: bool) -> None:
        change, started = {"source": ends[0], "target": ends[1], "up": up}, time.perf_counter()
        self._daemon.request("PATCH", "/v1/links?wait=true", {"links": [change]})
        say(f"Told over REST, the daemon had a new plan within {since(started)}.", 3)

    def _show_traffic(self, watched: Ends | None) -> None:
        """Show that traffic arrives. Without switches there is none."""

    def _show_plan(self) -> Routing:
        routing = Routing.fetch(self._daemon, self._demands)
        summary, (busiest, mlu) = routing.summary, routing.busiest()
        solved = f"solved in {duration(sum(summary['seconds'].values()))}"
        rows = [
            ("ECMP", summary["mlu_ecmp"], "on all shortest paths, as routers do"),
            ("Geminet", mlu, f"{' to '.join(busiest)}; {solved}"),
            (
                "Lower bound",
                summary["lower_bound_any_routing"],
                "for any routing, proved by prices",
            ),
        ]
        say("Load on the busiest link:", 3)
        say(
            table([(name, _bar(load), f"{load:.1%}", note) for name, load, note in rows], "<<><"), 5
        )
        return routing

    def _show_split(self, routing: Routing) -> None:
        pair = routing.most_divided_pair()
        paths = [path for path in routing.paths[pair] if path.ratio >= 0.005]
        say(f"How {pair[0]} to {pair[1]} is split:", 3)
        rows = [(f"{path.ratio:.0%}", " - ".join(path.nodes)) for path in paths]
        say(table(rows, "><"), 5)


class SwitchTour(Tour):
    """A tour in which the switches report the failure themselves."""

    def __init__(self, bridges: Bridges, demands: Demands, daemon: Daemon) -> None:
        super().__init__(bridges.topology, demands, daemon)
        self._bridges = bridges

    def _set_link(self, ends: Ends, *, up: bool) -> None:
        started = time.perf_counter()
        self._bridges.set_link(self._links[ends], up=up)
        self._await_link(ends, in_use=up)
        say(
            f"The switches reported it, and all had confirmed a new plan within {since(started)}.",
            3,
        )

    def _await_link(self, ends: Ends, *, in_use: bool) -> None:
        def planned_for() -> bool:
            links = self._daemon.get("/v1/plan/links")["links"]
            live = {(link["source"], link["target"]) for link in links}
            return (ends in live) == (ends[::-1] in live) == in_use

        self._daemon.wait_until(planned_for, "the daemon to hear of the link")
        self._await_switches()

    def _await_switches(self) -> None:
        def installed() -> bool:
            wanted = "in_sync", self._daemon.get("/v1/plan")["revision"]
            switches = self._daemon.get("/v1/switches")["switches"]
            return {(switch["state"], switch["revision"]) for switch in switches} == {wanted}

        self._daemon.wait_until(installed, "the switches to confirm the plan")


class PacketTour(SwitchTour):
    """The tour that puts packets into the bridges, and counts them where they come out."""

    def __init__(self, lab: Lab, demands: Demands, daemon: Daemon) -> None:
        super().__init__(lab, demands, daemon)
        self._lab = lab
        self._rng = np.random.default_rng(0)

    def _start(self) -> None:
        self._lab.connect(self._daemon.addresses["openflow"])
        super()._start()
        self._await_switches()

    def _show_split(self, routing: Routing) -> None:
        super()._show_split(routing)
        pair = routing.most_divided_pair()
        planned: dict[Ends, float] = dict.fromkeys(self._links, 0.0)
        for path in routing.paths[pair]:
            for ends in pairwise(path.nodes):
                planned[ends] += path.ratio
        ends = min(planned, key=lambda ends: abs(planned[ends] - 0.5))
        share = self._send([pair], _FLOWS_OF_ONE_PAIR)[ends] / _FLOWS_OF_ONE_PAIR
        measured = f"Of {_FLOWS_OF_ONE_PAIR:,} real flows, {share:.0%} took {' - '.join(ends)}"
        say(f"{measured}; the plan says {planned[ends]:.0%}.", 5)

    def _show_traffic(self, watched: Ends | None) -> None:
        pairs = list(permutations(self._topology.node_ids, 2))
        carried = self._send(pairs, _FLOWS_PER_PAIR)
        report = f"All {len(pairs) * _FLOWS_PER_PAIR:,} packets sent between the cities arrived"
        if watched is not None:
            report += f", {carried[watched] + carried[watched[::-1]] or 'none'} over that link"
        say(f"{report}.", 3)

    def _send(self, pairs: list[Ends], flows: int) -> Counter[Ends]:
        """Send flows between the pairs, and return how many packets each link carried."""
        lab, nodes = self._lab, {node.id: node for node in self._topology.nodes}
        packets, targets = [], []
        for source, target in pairs:
            packets += random_flows(nodes[source], nodes[target], flows, self._rng)
            targets += [target] * flows
        before = lab.packets_carried()
        arrivals = zip(lab.send(packets), targets, strict=True)
        if lost := sum(arrival is None or arrival.node != target for arrival, target in arrivals):
            raise DemoError(f"{lost:,} of {len(packets):,} packets did not arrive")
        carried = lab.packets_carried() - before
        return Counter({ends: carried[link] for ends, link in self._links.items()})


def _bar(load: float) -> str:
    block = "█" if (sys.stdout.encoding or "").lower().startswith("utf") else "#"
    return block * round(load * _BAR_WIDTH_AT_FULL_LOAD)


def since(started: float) -> str:
    return duration(time.perf_counter() - started)


def duration(seconds: float) -> str:
    if seconds >= 1:
        return f"{seconds:.1f} s"
    return f"{seconds * 1000:,.{1 if seconds < 0.01 else 0}f} ms"


class HostTour(SwitchTour):
    """The tour with Linux hosts, which adds discovery and a silent cut."""

    def __init__(self, lab: WiredLab, demands: Demands, daemon: Daemon) -> None:
        super().__init__(lab, demands, daemon)
        self._lab = lab

    def run(self) -> Ends:
        ends = super().run()
        say("\n4. {} - {} loses every packet, and its ports stay up".format(*ends))
        with self._transfer_over(ends):
            started = time.perf_counter()
            self._lab.set_silent(self._links[ends], silent=True)
            self._await_link(ends, in_use=False)
            say(f"Probes noticed, and all switches had a new plan within {since(started)}.", 3)
            for fault in self._daemon.get("/v1/status")["link_faults"]:
                say("{source} to {target} is {fault}: {detail}.".format(**fault), 5)
        self._show_plan()
        self._show_traffic(ends)

        say("\n5. {} - {} is mended".format(*ends))
        started = time.perf_counter()
        self._lab.set_silent(self._links[ends], silent=False)
        self._await_link(ends, in_use=True)
        say(f"It was back in use within {since(started)}.", 3)
        return ends

    def _start(self) -> None:
        """The daemon is told each link's capacity and length, and none of its ports."""
        links = [replace(one, source_port=None, target_port=None) for one in self._topology.links]
        self._put_inputs(replace(self._topology, links=tuple(links)))
        started = time.perf_counter()
        self._lab.connect(self._daemon.addresses["openflow"])
        self._daemon.wait_until(
            lambda: len(self._daemon.get("/v1/plan/links")["links"]) == len(links),
            "the cables to be discovered",
        )
        say(f"Probes found all {len(links) // 2} cables within {since(started)}.", 3)
        self._await_switches()

    def _set_link(self, ends: Ends, *, up: bool) -> None:
        if up:
            super()._set_link(ends, up=True)
        else:
            with self._transfer_over(ends):
                super()._set_link(ends, up=False)

    def _show_traffic(self, watched: Ends | None) -> None:
        hosts = self._lab.hosts
        if lost := unreachable_pairs(hosts):
            raise DemoError(f"{len(lost)} pairs of hosts, such as {lost[0]}, are cut off")
        say(f"All {len(hosts) * (len(hosts) - 1)} pairs of hosts reach each other over TCP.", 3)

    @contextmanager
    def _transfer_over(self, ends: Ends) -> Iterator[None]:
        """Keeps TCP going between two hosts whose traffic all takes the link."""
        paths = Routing.fetch(self._daemon, self._demands).paths

        def share_on_link(pair: Ends) -> float:
            return sum(path.ratio for path in paths[pair] if ends in pairwise(path.nodes))

        pair = max(paths, key=share_on_link)
        with tcp_transfer(
            self._lab, self._lab.hosts[pair[0]], self._lab.hosts[pair[1]]
        ) as transfer:
            transfer.wait_for_blocks()
            started = time.monotonic()
            yield
            transfer.wait_for_blocks()
            stall = duration(transfer.longest_stall(started))
        say(
            f"TCP from {pair[0]} to {pair[1]} over that link went on, after a pause of {stall}.",
            3,
        )
