"""The flows that make a switch a gateway, and that keep hosts to their own addresses.

A routed prefix's delivery leads to the neighbour table. There, a host that is known gets its MAC
address written and its packet output, and a packet for any other goes to the daemon.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from ipaddress import ip_network

from geminet.network.topology import Prefix
from geminet.switches.edge import frames
from geminet.switches.edge.frames import Address
from geminet.switches.tables.entries import (
    ETH_ARP,
    ETH_IPV6,
    ETH_MPLS,
    IN_PORT,
    Action,
    Field,
    Flow,
    FlowKey,
    Network,
    Op,
)
from geminet.switches.tables.pipeline import (
    ADVERTISEMENT_TABLE,
    ETH_TYPES,
    NEIGHBOUR_TABLE,
    PRIORITY,
    PUNT_TABLE,
    ROUTE_TABLE,
    TO_PUNT_TABLE,
    Flows,
    Punt,
    edge_meter,
    local_flow,
    punt,
)

_EVERYWHERE: dict[int, Network] = {4: ip_network("0.0.0.0/0"), 6: ip_network("::/0")}
_SOURCE = {4: Field.IPV4_SRC, 6: Field.IPV6_SRC}
# In table 0, all above every route.
_FORGED, _FOR_THE_DAEMON, _ANSWERED, _DUPLICATE_CHECK = range(PRIORITY + 200, PRIORITY + 204)
# In the neighbour table, among entries for one prefix length.
_UNRESOLVED, _RESOLVED, _HAIRPIN, _GATEWAY = _RANKS = range(4)
_TO_A_GROUP = Field.ETH_DST.masked(1 << 40, 1 << 40)
_BACK = Action(Op.OUTPUT, IN_PORT)


@dataclass(frozen=True)
class EdgePort:
    """A port with prefixes behind it."""

    number: int
    mac: bytes
    prefixes: tuple[Prefix, ...]

    @cached_property
    def routed(self) -> list[Prefix]:
        return [prefix for prefix in self.prefixes if prefix.is_routed]

    @cached_property
    def routers(self) -> dict[Address, list[Network]]:
        """Each next hop, with the prefixes behind it."""
        behind: dict[Address, list[Network]] = {}
        for prefix in self.prefixes:
            if prefix.next_hop:
                behind.setdefault(prefix.next_hop, []).append(prefix.prefix)
        return behind

    @cached_property
    def prefix_counts(self) -> Counter[int]:
        """How many prefixes it has of each IP version."""
        return Counter(prefix.prefix.version for prefix in self.prefixes)

    @cached_property
    def _with_gateway(self) -> list[Prefix]:
        return [prefix for prefix in self.prefixes if prefix.gateway]

    @cached_property
    def own_addresses(self) -> frozenset[Address]:
        """The addresses that Geminet answers for on this port."""
        own = {prefix.gateway for prefix in self.prefixes if prefix.gateway}
        own |= {self.address_toward(router) for router in self.routers}
        return frozenset(address for address in own if not address.is_unspecified)

    def address_toward(self, neighbour: Address) -> Address:
        """The address to ask from. With no gateway, ARP can do without one (RFC 5227)."""
        for prefix in self._with_gateway:
            serves = neighbour == prefix.next_hop or (
                prefix.next_hop is None and neighbour in prefix.prefix
            )
            if prefix.gateway and serves:
                return prefix.gateway
        if neighbour.version == 6:
            return frames.link_local_address(self.mac)
        return _EVERYWHERE[4].network_address


def edge_ports(dpid: int, prefixes: Sequence[Prefix]) -> list[EdgePort]:
    return [
        EdgePort(
            port, frames.gateway_mac(dpid, port), tuple(one for one in prefixes if one.port == port)
        )
        for port in sorted({prefix.port for prefix in prefixes})
    ]


def guards(port: EdgePort) -> Flows:
    """Drop labels, broadcasts, and where only hosts are behind the port, foreign sources."""
    flows = {_from(port, PRIORITY + 1, ETH_MPLS): local_flow()}
    if len(port.routed) == len(port.prefixes):  # Or a default route would carry them off the LAN.
        for eth_type in ETH_TYPES.values():
            flows[_from(port, _FORGED, eth_type, _TO_A_GROUP)] = local_flow()
    if all(prefix.gateway and not prefix.next_hop for prefix in port.prefixes):
        for version, everywhere in _EVERYWHERE.items():
            own = [one.prefix for one in port.prefixes if one.prefix.version == version]
            for foreign in _all_but(own, everywhere):
                key = _from(port, _FORGED, ETH_TYPES[version], _SOURCE[version].within(foreign))
                flows[key] = local_flow()
    return flows


def _all_but(prefixes: Sequence[Network], within: Network) -> Iterator[Network]:
    """Spell out what lies outside the prefixes, since OpenFlow cannot match that."""
    if not (touching := [prefix for prefix in prefixes if prefix.overlaps(within)]):
        yield within
    elif all(prefix.prefixlen > within.prefixlen for prefix in touching):
        for half in within.subnets():
            yield from _all_but(touching, half)


def gateway(port: EdgePort, meters: range) -> Flows:
    """Send the daemon ARP, neighbour discovery, pings, and packets for unknown hosts.

    Each kind has its own meter. So a scan, or a flood of requests, drowns out no answer.
    """
    if not port.routed:
        return {}
    anything, answers, unresolved, pings = (
        punt(edge_meter(meters, kind, port.number))
        for kind in (Punt.ANNOUNCEMENT, Punt.ANSWER, Punt.UNRESOLVED, Punt.PING)
    )
    here, to_us = Field.IN_PORT.equals(port.number), Field.ETH_DST.equals(int.from_bytes(port.mac))
    flows = {
        FlowKey(PUNT_TABLE, PRIORITY, other_fields=here): anything,
        FlowKey(PUNT_TABLE, PRIORITY + 1, other_fields=here + to_us): answers,
    }
    for prefix in port.routed:
        flows[_neighbour_key(prefix.prefix, _UNRESOLVED)] = unresolved
        if prefix.prefix.version == 4:
            flows[_from(port, _FOR_THE_DAEMON, ETH_ARP)] = TO_PUNT_TABLE
        else:
            for kind in frames.SOLICITATION, frames.ADVERTISEMENT:
                flows[_from(port, _FOR_THE_DAEMON, ETH_IPV6, _icmpv6(kind))] = TO_PUNT_TABLE
    for own in port.own_addresses:
        if any(own in prefix.prefix and not prefix.next_hop for prefix in port.routed):
            flows[_neighbour_key(ip_network(own), _GATEWAY)] = pings
        else:  # No route leads to it, so it is known on this port alone.
            key = _from(port, _FOR_THE_DAEMON, ETH_TYPES[own.version])
            flows[key._replace(destination=ip_network(own))] = TO_PUNT_TABLE
    return flows


def arp_answers(port: EdgePort) -> Flows:
    """Turn a request for the gateway into its reply, and copy that to the daemon."""
    flows = {}
    for own in (one for one in port.own_addresses if one.version == 4):
        asking = Field.ARP_OP.equals(frames.ARP_REQUEST) + Field.ARP_TPA.equals(int(own))
        flows[_from(port, _ANSWERED, ETH_ARP, asking)] = local_flow(
            *_turn_round(Field.ETH_SRC, Field.ETH_DST, int.from_bytes(port.mac)),
            *_turn_round(Field.ARP_SHA, Field.ARP_THA, int.from_bytes(port.mac)),
            *_turn_round(Field.ARP_SPA, Field.ARP_TPA, int(own)),
            _set(Field.ARP_OP, frames.ARP_REPLY),
            _BACK,
            *TO_PUNT_TABLE.actions,
        )
    return flows


def nd_answers(port: EdgePort) -> Flows:
    """Turn a solicitation into its advertisement.

    It takes two tables: only a flow that matches an advertisement may set the fields of one.
    """
    flows, mac = {}, int.from_bytes(port.mac)
    for own in (one for one in port.own_addresses if one.version == 6):
        asking = frames.SOLICITATION, Field.ND_TARGET.equals(int(own))
        flows[_from(port, _ANSWERED, ETH_IPV6, _icmpv6(asking[0]) + asking[1])] = local_flow(
            *_turn_round(Field.ETH_SRC, Field.ETH_DST, mac),
            *_turn_round(Field.IPV6_SRC, Field.IPV6_DST, int(own)),
            _set(Field.ICMPV6_TYPE, frames.ADVERTISEMENT),
            Action(Op.GOTO_TABLE, ADVERTISEMENT_TABLE),
        )
    if flows:
        # A check for a duplicate has no sender to answer, so it is left to the daemon.
        checking = _icmpv6(frames.SOLICITATION, Field.IPV6_SRC.equals(0))
        flows[_from(port, _DUPLICATE_CHECK, ETH_IPV6, checking)] = TO_PUNT_TABLE
        half_made = _from(port, PRIORITY, ETH_IPV6, _icmpv6(frames.ADVERTISEMENT))
        flows[half_made._replace(table=ADVERTISEMENT_TABLE)] = local_flow(
            _set(Field.ND_OPTION_TYPE, frames.TARGET_MAC_OPTION),
            _set(Field.ND_FLAGS, frames.ROUTER | frames.SOLICITED | frames.OVERRIDE),
            _set(Field.ND_TLL, mac),
            _BACK,
            *TO_PUNT_TABLE.actions,
        )
    return flows


def to_neighbour(port: EdgePort, destination: Network, mac: bytes) -> Flows:
    """Deliver to a host, or to the router that a prefix lies behind."""
    own_mac = int.from_bytes(port.mac)
    rewrite = _set(Field.ETH_SRC, own_mac), _set(Field.ETH_DST, int.from_bytes(mac))
    output = Action(Op.OUTPUT, port.number)
    flows = {_neighbour_key(destination, _RESOLVED): local_flow(*rewrite, output)}
    if port.prefix_counts[destination.version] > 1:
        # Between two prefixes on one port. OpenFlow drops a plain output to where a packet came in.
        from_here = Field.IN_PORT.equals(port.number) + Field.ETH_DST.equals(own_mac)
        key = _neighbour_key(destination, _HAIRPIN)._replace(other_fields=from_here)
        flows[key] = local_flow(*rewrite, _BACK)
    return flows


def neighbour_of(key: FlowKey, flow: Flow) -> tuple[int, Network, bytes] | None:
    """The port, destination and MAC address that `to_neighbour` was given for this flow."""
    if key.destination is None or key != _neighbour_key(key.destination, _RESOLVED):
        return None
    match flow.actions:
        case (_, (Op.SET_FIELD, mac, Field.ETH_DST), (Op.OUTPUT, port, _)):
            return port, key.destination, mac.to_bytes(6)
    return None


def _neighbour_key(destination: Network, rank: int) -> FlowKey:
    priority = PRIORITY + len(_RANKS) * destination.prefixlen + rank
    return FlowKey(NEIGHBOUR_TABLE, priority, ETH_TYPES[destination.version], None, destination)


def _from(port: EdgePort, priority: int, eth_type: int, fields: bytes = b"") -> FlowKey:
    anywhere = next((_EVERYWHERE[one] for one in ETH_TYPES if ETH_TYPES[one] == eth_type), None)
    fields = Field.IN_PORT.equals(port.number) + fields
    return FlowKey(ROUTE_TABLE, priority, eth_type, None, anywhere, fields)


def _icmpv6(kind: int, source: bytes = b"") -> bytes:
    return Field.IP_PROTO.equals(frames.ICMPV6) + source + Field.ICMPV6_TYPE.equals(kind)


def _set(field: Field, value: int) -> Action:
    return Action(Op.SET_FIELD, value, field)


def _turn_round(source: Field, destination: Field, own: int) -> tuple[Action, Action]:
    return Action(Op.COPY_FIELD, source, destination), _set(source, own)
