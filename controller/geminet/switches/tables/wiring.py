"""A topology in the terms of its switches: dpids and ports."""

from collections.abc import Iterable, Set
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from geminet.errors import InputError, quoted
from geminet.network.faults import LinkEnds
from geminet.network.topology import Prefix, Topology
from geminet.switches.tables.tunnels import Members

Port = tuple[int, int]  # a dpid and a port number


class PortRoles(NamedTuple):
    """What one switch's ports are for."""

    prefixes: tuple[Prefix, ...] = ()
    links: frozenset[int] = frozenset()


@dataclass(frozen=True, eq=False)
class Wiring:
    """The switches, ports and links of a topology that can be installed."""

    topology: Topology
    names: dict[int, str]  # node ids by dpid
    ports: dict[int, set[int]]  # by dpid: every port that a link or a prefix names
    peers: dict[Port, int]  # the switch at the other end of each link, live or not
    live: frozenset[Port]  # the ports that live links leave from
    links: frozenset[LinkEnds]  # live or not
    links_in_use: frozenset[LinkEnds]
    roles: dict[int, PortRoles]  # by dpid

    @cached_property
    def members(self) -> Members:
        return Members.of(self.topology)

    def leading_to(self, ports: Set[Port]) -> set[Port]:
        """The ports whose links end at some others, where the topology says so."""
        ends = {(self.names[dpid], port) for dpid, port in ports}
        return self.leaving(link for link in self.links if ends and link.far in ends)

    def leaving(self, links: Iterable[LinkEnds]) -> set[Port]:
        """The ports that some of its links leave from."""
        nodes, numbers = self.topology.nodes, self.topology.node_numbers
        return {(nodes[numbers[link.source]].dpid or 0, link.near[1]) for link in links}

    @cached_property
    def edges(self) -> set[tuple[str, int]]:
        """The nodes' ports that have prefixes."""
        roles = self.roles.items()
        return {(self.names[dpid], one.port) for dpid, role in roles for one in role.prefixes}


def wiring_of(topology: Topology) -> Wiring:
    """Restate a topology. It raises `InputError` if any plan for it could not be installed."""
    _require_dpids(topology)
    _require_ports(topology)
    if not any(node.prefixes for node in topology.nodes):
        raise InputError("no node has any, so there is nothing to route to", "prefixes")

    dpids = {node.id: node.dpid for node in topology.nodes if node.dpid is not None}
    ports = {
        node.dpid: {prefix.port for prefix in node.prefixes}
        for node in topology.nodes
        if node.dpid is not None
    }
    peers, live, links = {}, set(), set()
    for link in topology.links:
        if link.source not in dpids or link.target not in dpids or link.source_port is None:
            continue
        dpid, peer = dpids[link.source], dpids[link.target]
        peers[dpid, link.source_port] = peer
        links.add(LinkEnds.of(link))
        ports[dpid].add(link.source_port)
        if link.target_port is not None:
            ports[peer].add(link.target_port)
        if link.live:
            live.add((dpid, link.source_port))
    roles = {
        node.dpid: PortRoles(
            node.prefixes, frozenset(ports[node.dpid] - {one.port for one in node.prefixes})
        )
        for node in topology.nodes
        if node.dpid is not None
    }
    names = {dpid: name for name, dpid in dpids.items()}
    in_use = frozenset(link for link in links if (dpids[link.source], link.source_port) in live)
    return Wiring(topology, names, ports, peers, frozenset(live), frozenset(links), in_use, roles)


def _require_dpids(topology: Topology) -> None:
    linked = {end for link in topology.links if link.live for end in (link.source, link.target)}
    needed = [node for node in topology.nodes if node.prefixes or node.id in linked]
    if lacking := [node for node in needed if node.dpid is None]:
        count = f"{len(lacking)} of {len(topology.nodes)} nodes"
        raise InputError(f"missing on {count}, such as {quoted(lacking[0].id)}", "dpid")


def _require_ports(topology: Topology) -> None:
    if lacking := [link for link in topology.links if link.live and link.source_port is None]:
        raise InputError(
            f"missing on {len(lacking)} of {len(topology.links)} directed links, such as "
            f"{quoted(lacking[0].source)} to {quoted(lacking[0].target)}",
            "port",
        )
