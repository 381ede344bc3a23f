"""One switch as the router of its hosts. No I/O: frames and the time go in, and frames come out."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from ipaddress import ip_network

from geminet.network.topology import Prefix
from geminet.switches.edge import entries, frames
from geminet.switches.edge.entries import EdgePort
from geminet.switches.edge.frames import Address
from geminet.switches.edge.neighbours import Neighbours, Question
from geminet.switches.tables.entries import TABLE, Flow, FlowKey, Network, PacketIn, PacketOut
from geminet.switches.tables.pipeline import NEIGHBOUR_TABLE, Flows

TICK_SECONDS = 0.25
# Meters let fewer through. This is for a switch that has none.
_MOST_FRAMES_PER_TICK = 400
_CONFLICT_SECONDS = 120.0

FlowChanges = dict[FlowKey, Flow | None]


class Gateway:
    """Routes for one switch's hosts. `on_flows` gets each change to their flows; None removes."""

    def __init__(
        self, dpid: int, hosts_per_port: int, on_flows: Callable[[FlowChanges], None]
    ) -> None:
        self._dpid, self._hosts_per_port, self._on_flows = dpid, hosts_per_port, on_flows
        self._prefixes: dict[Network, Prefix] = {}
        self._lengths: list[tuple[int, int]] = []  # theirs, with the IP version; the longest first
        self._ports: dict[int, EdgePort] = {}  # those with a routed prefix
        self._neighbours: dict[int, Neighbours] = {}
        self._flows: dict[tuple[int, Address], Flows] = {}
        self._received: Counter[tuple[int, int]] = Counter()  # by table and port, this tick
        self._asking = False
        self._conflicts: dict[tuple[int, Address], float] = {}  # with when each is forgotten

    @property
    def hosts(self) -> int:
        return sum(map(len, self._neighbours.values()))

    def notes(self) -> list[str]:
        """Say what keeps traffic from its receivers."""
        notes = [
            f"another device on port {number} uses the gateway's address {address}"
            for number, address in self._conflicts
        ]
        for number, neighbours in self._neighbours.items():
            unheard = sorted(str(one) for one in neighbours.routers if not neighbours.mac_of(one))
            notes += [
                f"the next hop {one} on port {number} has not answered"
                for one in unheard
                if self._asking
            ]
            if neighbours.is_full:
                notes.append(f"port {number} has reached --hosts-per-port, so no more are learned")
        return notes

    def configure(self, prefixes: Sequence[Prefix]) -> None:
        """Set the switch's prefixes. Neighbours that still belong on their ports stay."""
        self._prefixes = {one.prefix: one for one in prefixes}
        self._lengths = sorted(
            {(one.prefixlen, one.version) for one in self._prefixes}, reverse=True
        )
        ports = entries.edge_ports(self._dpid, prefixes)
        self._ports = {port.number: port for port in ports if port.routed}
        for number, neighbours in list(self._neighbours.items()):
            known = neighbours.addresses()
            neighbours.forget([one for one in known if not self._belongs(number, one)])
            if number not in self._ports:
                del self._neighbours[number]
        # All go before any comes back, since a prefix may pass from one router to another.
        self._on_flows({key: None for flows in self._flows.values() for key in flows})
        self._flows = {}
        for number, port in self._ports.items():
            if number not in self._neighbours:
                on_change = partial(self._update_flows, number)
                self._neighbours[number] = Neighbours(self._hosts_per_port, on_change)
            self._neighbours[number].routers = frozenset(port.routers)
            for address in self._neighbours[number].addresses():
                self._update_flows(number, address)

    def adopt(self, programmed: Mapping[FlowKey, Flow]) -> None:
        """Take over the neighbours in a switch's flows, which is where they outlast the daemon."""
        routers = {one.prefix: one.next_hop for one in self._prefixes.values() if one.next_hop}
        for number, destination, mac in filter(
            None, map(entries.neighbour_of, programmed, programmed.values())
        ):
            is_host = destination.num_addresses == 1
            address = routers.get(destination) or (destination.network_address if is_host else None)
            if address is not None and self._belongs(number, address):
                # A prefix's flow does not say which router it was for, and that may have changed.
                self._neighbours[number].adopt(address, mac, is_guess=destination in routers)
                self._update_flows(number, address)

    def receive(self, packet: PacketIn, now: float) -> list[PacketOut]:
        self._received[packet.table, packet.port] += 1
        if self._received[packet.table, packet.port] > _MOST_FRAMES_PER_TICK:
            return []
        if packet.table == NEIGHBOUR_TABLE:
            return self._route(packet.frame, now)
        port = self._ports.get(packet.port)
        return [] if port is None else self._listen(port, packet.frame, now)

    def tick(self, now: float, stretch: float = 1.0, *, asking: bool = True) -> list[PacketOut]:
        """Ask the questions that are due. Call it every `TICK_SECONDS`.

        `stretch` slows down the refreshing of neighbours. Without `asking`, none is asked or ages.
        """
        self._received.clear()
        self._asking = asking
        self._conflicts = {one: end for one, end in self._conflicts.items() if end > now}
        if not asking:
            return []
        return [
            sent
            for number, neighbours in self._neighbours.items()
            for sent in self._ask(number, neighbours.tick(now, stretch))
        ]

    def _route(self, frame: bytes, now: float) -> list[PacketOut]:
        """Handle a packet for the gateway itself, or for a neighbour that the switch lacks."""
        datagram = frames.read_datagram(frame)
        prefix = None if datagram is None else self._longest_match(datagram.destination)
        if datagram is None or prefix is None or prefix.port not in self._ports:
            return []
        port, neighbours = self._ports[prefix.port], self._neighbours[prefix.port]
        if datagram.destination in port.own_addresses:
            reply = frames.echo_reply(frame, datagram)
            return [] if reply is None else [PacketOut(TABLE, reply)]
        address = prefix.next_hop or datagram.destination
        if mac := neighbours.mac_of(address):  # Its flow is on the way.
            return [PacketOut(port.number, mac + port.mac + frame[12:])]
        if not self._belongs(port.number, address):
            return []
        return self._ask(port.number, neighbours.seek(address, now, frame))

    def _listen(self, port: EdgePort, frame: bytes, now: float) -> list[PacketOut]:
        """Handle what a neighbour says on its port."""
        neighbours, replies = self._neighbours[port.number], []
        if frame[:6] == port.mac:
            neighbours.count_answer()
        if (said := frames.read_announcement(frame, port.mac)) is None:
            datagram = frames.read_datagram(frame)
            is_ours = datagram is not None and datagram.destination in port.own_addresses
            reply = frames.echo_reply(frame, datagram) if datagram and is_ours else None
            return [] if reply is None else [PacketOut(port.number, reply)]
        if said.asks_for is not None and said.asks_for in port.own_addresses:
            replies.append(frames.answer(port.mac, said.asks_for, said))
        if said.address in port.own_addresses:
            self._conflicts[port.number, said.address] = now + _CONFLICT_SECONDS
        questions: list[Question] = []
        if self._belongs(port.number, said.address):
            questions, waiting = neighbours.hear(said, now)
            replies += [said.mac + port.mac + each[12:] for each in waiting]
        return [PacketOut(port.number, one) for one in replies] + self._ask(port.number, questions)

    def _ask(self, number: int, questions: list[Question]) -> list[PacketOut]:
        port = self._ports[number]
        return [
            PacketOut(number, frames.question(port.mac, port.address_toward(one.address), *one))
            for one in questions
        ]

    def _belongs(self, number: int, address: Address) -> bool:
        """Whether a neighbour on that port may have the address."""
        port = self._ports.get(number)
        return port is not None and (address in port.routers or self._is_host(port, address))

    def _is_host(self, port: EdgePort, address: Address) -> bool:
        prefix = self._longest_match(address)
        if prefix is None or prefix.port != port.number or prefix.next_hop or not prefix.gateway:
            return False
        return prefix.has_host(address) and address not in port.own_addresses

    def _longest_match(self, address: Address) -> Prefix | None:
        covering = (
            ip_network((address, length), strict=False)
            for length, version in self._lengths
            if version == address.version
        )
        return next((self._prefixes[one] for one in covering if one in self._prefixes), None)

    def _update_flows(self, number: int, address: Address) -> None:
        flows: Flows = {}
        if (mac := self._neighbours[number].mac_of(address)) and (port := self._ports.get(number)):
            destinations = list(port.routers.get(address, ()))
            destinations += [ip_network(address)] if self._is_host(port, address) else []
            for destination in destinations:
                flows |= entries.to_neighbour(port, destination, mac)
        before = self._flows.pop((number, address), {})
        if flows:
            self._flows[number, address] = flows
        if flows != before:
            self._on_flows({**dict.fromkeys(before), **flows})
