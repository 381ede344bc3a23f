"""The demo as root: discovery, Linux hosts, and TCP through a port-down and a silent cut."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise

from geminet.cli.demo.daemon import Daemon, DemoError
from geminet.cli.demo.tour import Ends, Routing, SwitchTour, duration, say, since
from geminet.network.demands import Demands
from geminet.switches.lab.transfers import tcp_transfer, unreachable_pairs
from geminet.switches.lab.wired import WiredLab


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
