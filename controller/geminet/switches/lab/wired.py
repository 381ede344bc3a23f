"""Bridges on the userspace datapath, with ordinary Linux hosts behind them. It needs root.

Every port is a veth whose other end is in a namespace of its own, the panel. There a Linux bridge
that floods everything stands for each cable, and for the LAN behind each edge port.
"""

import asyncio
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from ipaddress import ip_interface
from itertools import count
from pathlib import Path

from geminet.network.topology import Link, Topology
from geminet.switches.edge.frames import Address
from geminet.switches.lab.bridges import LINK_MTU, Bridges, ends_of
from geminet.switches.lab.hosts import Place
from geminet.switches.lab.namespaces import Host, Interface, Namespace
from geminet.switches.lab.ovs import private_open_vswitch

FIRST_HOST = 10  # the place of a node's host in each of its prefixes


class WiredLab(Bridges):
    """A network of bridges with Linux hosts behind them. Make one with `wired_lab`."""

    def __init__(self, topology: Topology, stack: ExitStack) -> None:
        self.hosts: dict[str, Host] = {}  # by node
        self.core, self.panel = Namespace(stack), Namespace(stack)
        super().__init__(topology, stack.enter_context(private_open_vswitch(self.core.enter)))
        self._stack = stack
        self._serial = count()
        self._relays: dict[str, Path] = {}
        self._segment_of: dict[Place, str] = {}

    def build(self) -> None:
        mtus = dict.fromkeys(self._edges, 1500)
        mtus |= {end: LINK_MTU for cable in self._cables for end in cable}
        names = {self.interface(place): mtu for place, mtu in mtus.items()}
        for namespace in self.core, self.panel:
            namespace.silence_ipv6()
        self.core.ip(
            *(
                f"link add name {name} up mtu {mtu} type veth "
                f"peer name {name} mtu {mtu} netns {self.panel.pid}"
                for name, mtu in names.items()
            )
        )
        segments = [*self._cables, *((edge,) for edge in self._edges)]
        self.panel.ip(
            *(command for ends in segments for command in self._joining(ends)),
            *(f"link set {name} up" for name in names),
        )
        ports = (word for place in mtus for word in self._add_port(place))
        self.ovs.configure(*self._add_bridges("netdev"), *ports)

    def connect(self, address: str, nodes: Sequence[str] | None = None) -> None:
        """Point the bridges, or some of them, at controllers on HOST:PORT[,HOST:PORT...]."""
        for one in set(address.split(",")) - self._relays.keys():
            self._relays[one] = self.ovs.folder / f"controller{next(self._serial)}"
            self._stack.enter_context(relaying(self._relays[one], one))
        self._set_controllers([f"unix:{self._relays[one]}" for one in address.split(",")], nodes)

    def add_host(self, place: Place, *settings: tuple[Interface, Address]) -> Host:
        """Put a host on the LAN behind an edge port, with these addresses and their gateways."""
        host, name = Host(self._stack), f"host{next(self._serial)}"
        self.panel.ip(
            f"link add name {name} type veth peer name eth0 netns {host.pid}",
            f"link set {name} master {self._segment_of[place]} up",
        )
        host.configure(*settings)
        return host

    def add_first_host(self, node: str) -> None:
        """Give the node a host in its first prefix of each IP version that has a gateway."""
        settings, ports = {}, []
        for one in self.topology.nodes[self.topology.node_numbers[node]].prefixes:
            if one.gateway and not one.next_hop and one.prefix.version not in settings:
                address = ip_interface((one.prefix[FIRST_HOST], one.prefix.prefixlen))
                settings[one.prefix.version] = address, one.gateway
                ports.append(one.port)
        if ports:
            self.hosts[node] = self.add_host((node, ports[0]), *settings.values())

    def set_link(self, link: Link, *, up: bool) -> None:
        state = "up" if up else "down"
        self.panel.ip(*(f"link set {self.interface(end)} {state}" for end in ends_of(link)))

    def set_silent(self, link: Link, *, silent: bool, both_directions: bool = True) -> None:
        state = "off" if silent else "on"
        flooding = f"flood {state} mcast_flood {state} bcast_flood {state}"
        deaf = ends_of(link) if both_directions else ends_of(link)[1:]
        self.panel.ip(
            *(f"link set {self.interface(end)} type bridge_slave {flooding}" for end in deaf)
        )

    def plug(self, near: Place, far: Place) -> None:
        self.panel.ip(*self._joining((near, far)))

    def counters(self, link: Link) -> tuple[int, int]:
        """The bytes and the packets that have come out of the link's far end, probes included."""
        for line in Path(f"/proc/{self.core.pid}/net/dev").read_text().splitlines():
            name, _, counters = line.partition(":")
            if name.strip() == self.interface(ends_of(link)[1]):
                return int(counters.split()[0]), int(counters.split()[1])
        raise LookupError(link)

    def _joining(self, places: Sequence[Place]) -> list[str]:
        """Commands that put the ports on a new segment."""
        segment = f"segment{next(self._serial)}"
        self._segment_of |= dict.fromkeys(places, segment)
        return [
            f"link add name {segment} up type bridge ageing_time 0 mcast_snooping 0",
            *(f"link set {self.interface(place)} master {segment}" for place in places),
            *(
                f"link set {self.interface(place)} type bridge_slave learning off"
                for place in places
            ),
        ]


@contextmanager
def wired_lab(topology: Topology, hosts: Sequence[str] | None = None) -> Iterator[WiredLab]:
    """Run a lab with a host at each node, or each of `hosts`. See `with_lab_addresses`."""
    with ExitStack() as stack:
        lab = WiredLab(topology, stack)
        lab.build()
        for node in topology.node_ids if hosts is None else hosts:
            lab.add_first_host(node)
        for host in lab.hosts.values():
            lab.ovs.wait_until(host.is_up, "the hosts to come up")
        yield lab


@contextmanager
def relaying(path: Path, address: str) -> Iterator[None]:
    """Join each connection to `path` with a new one to HOST:PORT."""
    host, _, port = address.rpartition(":")
    listening, stop = threading.Event(), asyncio.Event()

    async def join(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.CancelledError):
            far_reader, far_writer = await asyncio.open_connection(host.strip("[]"), int(port))
            await asyncio.gather(_pass(reader, far_writer), _pass(far_reader, writer))
        writer.close()

    async def serve() -> None:
        try:
            server = await asyncio.start_unix_server(join, path, backlog=1024)
        finally:
            listening.set()
        await stop.wait()
        server.close()

    def run() -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(serve())

    loop, thread = asyncio.new_event_loop(), threading.Thread(target=run, daemon=True)
    thread.start()
    listening.wait()
    try:
        yield
    finally:
        loop.call_soon_threadsafe(stop.set)
        thread.join()


async def _pass(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    try:
        with suppress(OSError):
            while data := await reader.read(2**16):
                writer.write(data)
                await writer.drain()
    finally:
        writer.close()
