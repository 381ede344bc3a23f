"""Bridges on the dummy datapath, which needs no root, with packets to send and cables to cut."""

import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

from geminet.network.topology import Link, Topology
from geminet.switches.lab.bridges import LINK_MTU, Bridges, ends_of
from geminet.switches.lab.hosts import Arrival, Hosts, PatchPanel, Place
from geminet.switches.lab.ovs import PATIENCE_SECONDS, OpenVswitch, private_open_vswitch
from geminet.switches.lab.packets import Packet


class Lab(Bridges):
    """A network of bridges that is fed packets. Make one with `running_lab`."""

    def __init__(
        self, topology: Topology, ovs: OpenVswitch, hosts: Hosts, panel: PatchPanel
    ) -> None:
        super().__init__(topology, ovs)
        self._hosts, self._panel = hosts, panel
        self._plugged: dict[Place, Place] = {}
        self._down: set[Place] = set()
        self._silent: set[Place] = set()  # the ports that silent links leave from

    def build(self) -> None:
        commands = self._add_bridges("dummy")
        ends = [end for cable in self._cables for end in cable]
        for sockets, places in (self._hosts.sockets, self._edges), (self._panel.sockets, ends):
            for place in places:
                sockets.listen(place, path := self.ovs.folder / self.interface(place))
                stream = f'options:stream="unix:{path}"'
                commands += self._add_port(place, "type=dummy", f"mtu_request={LINK_MTU}", stream)
        self.ovs.configure(*commands)
        self.mend(*self.topology.links)
        self._await_cables()

    def connect(self, address: str, nodes: Sequence[str] | None = None, how: str = "tcp") -> None:
        """Point the bridges, or some of them, at controllers on HOST:PORT[,HOST:PORT...]."""
        self._set_controllers([f"{how}:{one}" for one in address.split(",")], nodes)

    def send(self, packets: Sequence[Packet], patience_seconds: float = 10) -> list[Arrival | None]:
        """Send packets and return where each came out, or None if it was lost."""
        self.settle()
        return self._hosts.send(packets, patience_seconds)

    @contextmanager
    def steady_traffic(
        self, packets: Sequence[Packet], per_second: float = 1000
    ) -> Iterator[list[tuple[Packet, Arrival | None]]]:
        """Sends the packets round and round. The list gains the lost ones only at the end."""
        self.settle()
        stop = threading.Event()
        fates: list[tuple[Packet, Arrival | None]] = []
        with ThreadPoolExecutor(1) as pool:
            sending = pool.submit(fates.extend, self._hosts.stream(packets, per_second, stop))
            try:
                yield fates
            finally:
                stop.set()
            sending.result()

    def packets_carried(self) -> Counter[Link]:
        """How many packets have crossed each link of the lab's topology so far, probes aside."""
        carried = self._panel.carried()
        return Counter({link: carried[ends_of(link)[0]] for link in self.topology.links})

    def set_link(self, link: Link, *, up: bool) -> None:
        ends = set(ends_of(link))
        self._down = self._down - ends if up else self._down | ends
        self._patch()
        for end in ends_of(link):
            state = "up" if up else "down"
            self.ovs.control("netdev-dummy/set-admin-state", self.interface(end), state)

    def set_silent(self, link: Link, *, silent: bool, both_directions: bool = True) -> None:
        ends = set(ends_of(link)[: 1 + both_directions])
        self._silent = self._silent | ends if silent else self._silent - ends
        self._patch()

    def plug(self, near: Place, far: Place) -> None:
        kept = {one: other for one, other in self._plugged.items() if other not in (near, far)}
        self._plugged = kept | {near: far, far: near}
        self._patch()

    def restart_switches(self) -> None:
        """All bridges lose their tables, and then connect to their controller again."""
        self._panel.stop()
        self.ovs.restart_vswitchd()
        self._await_cables()

    def _patch(self) -> None:
        self._panel.leads_to = {
            near: far
            for near, far in self._plugged.items()
            if near not in self._silent and self._down.isdisjoint((near, far))
        }

    def _await_cables(self) -> None:
        def connected() -> bool:
            states = self.ovs.control("netdev-dummy/conn-state")
            return states.count(": connected") == 2 * len(self._cables) + len(self._edges)

        self._hosts.sockets.accept(PATIENCE_SECONDS)
        self._panel.start(PATIENCE_SECONDS)
        self.ovs.wait_until(connected, "its ports to connect")


@contextmanager
def running_lab(topology: Topology) -> Iterator[Lab]:
    """Run a lab. The topology needs dpids and ports, which `with_lab_addresses` can give it."""
    with closing(Hosts()) as hosts, closing(PatchPanel()) as panel, private_open_vswitch() as ovs:
        lab = Lab(topology, ovs, hosts, panel)
        lab.build()
        yield lab
