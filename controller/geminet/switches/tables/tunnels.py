"""Paths as tunnels, and a pair's split over them.

A tunnel is the rest of a path from some switch, so paths that end alike share.

The ingress also chooses the member of every bundle on the way. A later switch could not: it sees
only a label, and would hash as the ingress did if it looked deeper. So each path is divided into
**strands**. The interval from 0 to 1 is cut wherever any of its bundles' capacities would cut it,
and a piece takes, at each hop, the member that it falls in. That gives every member its share with
a number of strands that grows with the sum of the bundles' sizes, not their product.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple, TypeVar
from weakref import ref

from geminet.network.topology import Topology
from geminet.switches.tables.pipeline import cookie_for
from geminet.switches.tables.wiring import Port
from geminet.switches.weights import SLOTS, round_to_slots

Item = TypeVar("Item")
Pieces = list[tuple[float, Item]]  # each with the end of its piece of the interval, in order
Path = tuple[int, ...]  # bundle numbers

_PORT_BITS = 4096


@dataclass(eq=False, slots=True, weakref_slot=True)
class Tunnel:
    """What a label means at the switch `dpid`. It never changes."""

    dpid: int
    ip_version: int  # popping a label has to name what lies beneath
    onward: "tuple[Hop, ...]"  # none where the tunnel ends, and several where ECMP forks
    weights: tuple[int, ...]  # at a fork, the slots of each
    cookie: int
    ports: int  # the bit of each port that it leaves by


class Hop(NamedTuple):
    """A port to leave by, and the tunnel that goes on from there."""

    port: int
    tunnel: Tunnel  # at the switch behind the port


class Bundle(NamedTuple):
    """The parallel links from one switch to another."""

    source: int  # dpids
    target: int
    members: tuple[tuple[float, int], ...]  # live ports, as pieces as long as their capacities


def bundles_of(topology: Topology) -> list[Bundle]:
    """The topology's bundles. A node without a dpid gets 0: no live link may touch one."""
    bundles = []
    for ends, places in topology.members.items():
        links = topology.carrying(places)
        live = sorted((link.source_port or 0, link.capacity or 0.0) for link in links)
        sums = list(accumulate(capacity for _, capacity in live))
        # Rounded, so that bundles in the same proportions cut at the very same points.
        cuts = [round(sum_ / sums[-1], 9) for sum_ in sums]
        source, target = (topology.nodes[end].dpid or 0 for end in ends)
        members = zip(cuts, (port for port, _ in live), strict=True)
        bundles.append(Bundle(source, target, tuple(members)))
    return bundles


class _PortBits(dict[Port, int]):
    def __missing__(self, port: Port) -> int:
        bit = self[port] = 1 << len(self) % _PORT_BITS
        return bit


class Tunnels:
    """All tunnels in use. One meaning is one object, from plan to plan."""

    def __init__(self) -> None:
        # A port's bit in a set of them. On a vast network two may share one, which costs only time.
        self.port_bits: dict[Port, int] = _PortBits()
        self._by_dpid: dict[int, dict[tuple[int, ...], ref[Tunnel]]] = defaultdict(dict)

    def at_most(self, dpid: int) -> int:
        """How many labels a plan can ask of the switch."""
        return len(self._by_dpid[dpid])

    def forget_unused(self) -> None:
        for dpid, known in list(self._by_dpid.items()):
            self._by_dpid[dpid] = {rest: tunnel for rest, tunnel in known.items() if tunnel()}

    def get(
        self, dpid: int, ip_version: int, onward: Sequence[Hop], weights: Sequence[int] = ()
    ) -> Tunnel:
        if len(onward) == 1:
            rest: tuple[int, ...] = onward[0][0], onward[0][1].cookie
        else:
            ways = (number for hop in onward for number in (hop.port, hop.tunnel.cookie))
            rest = ip_version, *weights, *ways
        known = self._by_dpid[dpid]
        tunnel = found() if (found := known.get(rest)) else None
        if tunnel is None:
            ports, cookie = 0, cookie_for(dpid, *rest)
            for port, beyond in onward:
                ports |= self.port_bits[dpid, port] | beyond.ports
            tunnel = Tunnel(dpid, ip_version, tuple(onward), tuple(weights), cookie, ports)
            known[rest] = ref(tunnel)
        return tunnel

    def ports_of(self, dpid: int, hops: Sequence[Hop]) -> int:
        """The bits of all ports that traffic leaves by, from an ingress on."""
        ports = 0
        for port, tunnel in hops:
            ports |= self.port_bits[dpid, port] | tunnel.ports
        return ports


class Strands:
    """Divides the paths of one topology into strands, for one IP version."""

    def __init__(self, tunnels: Tunnels, bundles: list[Bundle], ip_version: int) -> None:
        self.tunnels = tunnels
        self._bundles = bundles
        self._ip_version = ip_version
        self._by_path: dict[Path, Pieces[Hop]] = {}

    def of(self, path: Path) -> Pieces[Hop]:
        """The first hop of each of the path's strands."""
        hops = self._by_path.get(path)
        if hops is None:
            hops = self._by_path[path] = self._divide(path)
        return hops

    def _divide(self, path: Path) -> Pieces[Hop]:
        _, dpid, members = self._bundles[path[0]]
        get, version = self.tunnels.get, self._ip_version
        if len(path) == 1:
            tunnels = [(1.0, get(dpid, version, ()))]
        elif len(onward := self.of(path[1:])) == len(members) == 1:  # by far the most usual
            return [(1.0, Hop(members[0][1], get(dpid, version, (onward[0][1],))))]
        else:
            tunnels = [(end, get(dpid, version, (hop,))) for end, hop in onward]
        if len(members) == 1:
            return [(end, Hop(members[0][1], tunnel)) for end, tunnel in tunnels]
        ends = sorted({end for end, _ in (*members, *tunnels)})
        return [(end, Hop(piece_at(members, end), piece_at(tunnels, end))) for end in ends]


def piece_at(pieces: Sequence[tuple[float, Item]], point: float) -> Item:
    for end, item in pieces:
        if end >= point:
            return item
    return pieces[-1][1]


class Candidate(NamedTuple):
    """One of a pair's paths, with its ratio and its backup path."""

    path: Path
    ratio: float
    backup: Path  # empty if it has none


class Share(NamedTuple):
    """The slots of a pair's traffic that one strand carries, and its backup hops."""

    slots: int
    hop: Hop
    backups: tuple[Hop, ...]  # in order of preference


class Split(NamedTuple):
    """How an ingress divides one pair's traffic over tunnels."""

    shares: tuple[Share, ...]
    spares: tuple[Hop, ...]  # the candidates' strands that carry nothing, shortest first
    ports: int  # the bit of each port that the shares leave by
    backup_ports: int  # and their backup hops
    fork: Tunnel | None = None  # The ingress's own ECMP tunnel, if its group does just the same.

    @classmethod
    def of(
        cls, shares: Sequence[Share], spares: Sequence[Hop], tunnels: Tunnels, ingress: int
    ) -> "Split":
        ports = tunnels.ports_of(ingress, [share.hop for share in shares])
        backups = [hop for share in shares for hop in share.backups]
        return cls(tuple(shares), tuple(spares), ports, tunnels.ports_of(ingress, backups))

    def forwards_as(self, other: "Split") -> bool:
        """Whether they differ in no more than their backups and spares."""
        ours, theirs = ([share[:2] for share in one.shares] for one in (self, other))
        return ours == theirs and self.fork is other.fork

    def tunnels(self) -> list[Tunnel]:
        return [hop.tunnel for hop in self.hops()] + ([self.fork] if self.fork else [])

    def hops(self) -> list[Hop]:
        return [hop for each in self.shares for hop in (each.hop, *each.backups)] + [*self.spares]


def split_of(
    candidates: Sequence[Candidate], strands: Strands, bundles: list[Bundle], count: int = SLOTS
) -> Split:
    """Divide `count` slots among paths, then strands, so a bundle never bends a path's ratio."""
    shares, spares = [], []
    path_slots = round_to_slots([candidate.ratio for candidate in candidates], count)
    for (path, _, backup), slots in zip(candidates, path_slots, strict=True):
        pieces, parts = strands.of(path), [slots]
        if len(pieces) > 1:
            cuts = pairwise([0.0, *(end for end, _ in pieces)])
            parts = round_to_slots([end - start for start, end in cuts], slots)
        for (end, hop), part in zip(pieces, parts, strict=True):
            if not part:
                spares.append(hop)
                continue
            backups = _other_members(hop, bundles[path[0]])
            if backup:
                detour = piece_at(strands.of(backup), end)
                backups += (detour, *_other_members(detour, bundles[backup[0]]))
            shares.append(Share(part, hop, backups))
    return Split.of(shares, spares, strands.tunnels, bundles[candidates[0].path[0]].source)


def with_shares(split: Split, more: Sequence[Share], tunnels: Tunnels, dpid: int) -> Split:
    """A split of the ingress `dpid` with more shares. Those that take the same hop become one."""
    shares = {share.hop: share for share in split.shares}
    for share in more:
        known = shares.get(share.hop)
        shares[share.hop] = known._replace(slots=known.slots + share.slots) if known else share
    return Split.of(list(shares.values()), split.spares, tunnels, dpid)


def _other_members(hop: Hop, bundle: Bundle) -> tuple[Hop, ...]:
    """The hop over each other member, from its own onward, so each first stands in for one."""
    if len(bundle.members) == 1:
        return ()
    ports = [port for _, port in bundle.members]
    own = ports.index(hop.port)
    return tuple(Hop(port, hop.tunnel) for port in ports[own + 1 :] + ports[:own])
