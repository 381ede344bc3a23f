"""The soak's network: GEANT as bridges with Linux hosts, and as routers behind a real GoBGP."""

import random
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import httpx

from benchmarks import geant_lab
from geminet.routers.lab.gobgp import Reflector, running_reflector
from geminet.routers.lab.routers import (
    LAB_AS,
    LabRouters,
    lab_routers,
    link_state_of,
    with_lab_segments,
)
from geminet.switches.lab.addressing import with_lab_addresses
from geminet.switches.lab.wired import WiredLab, wired_lab
from harness.gobgp import policies_held, require_gobgp

VOICE = {"name": "voice", "dscp": [46], "color": 200}

_REFLECTOR, _ROUTERS, _DAEMON = (f"127.0.0.{last}" for last in (1, 2, 3))
_SILENT_SECONDS = 3.0  # long enough for probes to notice


@dataclass
class Network:
    lab: WiredLab
    reflector: Reflector
    routers: LabRouters
    cuts: int = 0
    pings: list[bool] = field(default_factory=list)
    _random: random.Random = field(default_factory=lambda: random.Random(0))

    @property
    def bgp_flags(self) -> list[object]:
        own = ["--bgp", f"{_DAEMON}:0", "--bgp-as", LAB_AS, "--bgp-id", _DAEMON]
        return [*own, "--bgp-peer", self.reflector.bgp]

    def cut_a_cable(self) -> None:
        """Take a cable away for a moment, so that only ports, probes or routers tell, in turn."""
        topology, link = self.lab.topology, self._random.choice(self.lab.topology.links)
        ends = topology.node_numbers[link.source], topology.node_numbers[link.target]
        cut = topology.with_links_down(topology.members[ends] + topology.members[ends[::-1]])
        for up in (False, True):
            pause = self._random.uniform(0.05, 1)
            if self.cuts % 3 == 0:
                self.lab.set_link(link, up=up)
            elif self.cuts % 3 == 1:
                self.routers.advertise(link_state_of(topology if up else cut))
            else:
                self.lab.set_silent(link, silent=not up)
                pause += 0 if up else _SILENT_SECONDS
            time.sleep(pause)
        self.cuts += 1

    def ping(self) -> None:
        """Ping in either class and IP version, from a host that has forgotten its gateway."""
        source, target = self._random.sample(list(self.lab.hosts.values()), 2)
        address = target.addresses[self._random.choice([4, 6])]
        mark = self._random.choice([0, VOICE["dscp"][0] << 2])
        source.ip("neighbour flush all")
        self.pings.append(not source.attempt("ping", "-c1", "-W2", f"-Q{mark}", address).returncode)
        time.sleep(0.3)

    def policies_astray(self, http: httpx.Client) -> tuple[int, int]:
        """How many policies differ between the daemon and GoBGP, and how many the daemon has."""
        address = {node.id: node.router_id for node in self.lab.topology.nodes}
        wanted = {
            (address[one["source"]], address[one["target"]], one["color"]): one["segment_lists"]
            for one in http.get("/v1/policies?page_size=1000").json()["policies"]
        }
        held, _ = policies_held(self.reflector)
        return sum(wanted.get(key) != held.get(key) for key in {*wanted, *held}), len(wanted)


@contextmanager
def running_network() -> Iterator[Network]:
    require_gobgp()
    topology = with_lab_addresses(geant_lab.topology(), ipv6=True, gateways=True)
    topology = with_lab_segments(topology, 5, adjacencies=True)
    with (
        wired_lab(topology) as lab,
        running_reflector(_REFLECTOR, [_ROUTERS, _DAEMON]) as reflector,
        lab_routers(topology, _ROUTERS, reflector.bgp) as routers,
    ):
        yield Network(lab, reflector, routers)
