"""What switches observe of links, and from that, why each link is out of use or needs attention."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Set
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

from geminet.network.cables import ASSUMED_SPEED, Cable
from geminet.network.changes import Port
from geminet.network.damping import Flaps
from geminet.network.drains import LinkName, name_of
from geminet.network.learned import WITHDRAWN, Learned, Overlay
from geminet.network.topology import Link, Topology
from geminet.network.units import format_rate

NEEDED_MTU = 1504  # a host's 1,500 bytes, and one label


class Fault(StrEnum):
    """Why a link is out of use."""

    REPORTED = "reported"  # a client said that it is down
    PORT_DOWN = "port_down"
    NOT_LIVE = "not_live"  # a port is up, but BFD, CFM or LACP has declared it dead
    SILENT = "silent"  # probes do not arrive
    MISWIRED = "miswired"  # probes arrive somewhere else
    FLAPPING = "flapping"
    WITHDRAWN = WITHDRAWN  # routers do not advertise it, or not both ways


PORT_STATES = {None: "up", Fault.PORT_DOWN: "down", Fault.NOT_LIVE: "not live"}


class Caution(StrEnum):
    """Why a link that is in use needs attention."""

    SMALL_MTU = "small_mtu"
    UNKNOWN_SPEED = "unknown_speed"
    NOT_PROBED = "not_probed"
    NOT_AS_IGP = "not_as_igp"  # Plans assume what routers do not.


class LinkEnds(NamedTuple):
    """Names a link by its cabling, so that a finding lapses when the topology recables it."""

    source: str
    source_port: int | None
    target: str
    target_port: int | None

    @classmethod
    def of(cls, link: Link) -> "LinkEnds":
        return cls(link.source, link.source_port, link.target, link.target_port)

    @property
    def near(self) -> Port:
        return self.source, self.source_port or 0

    @property
    def far(self) -> Port:
        return self.target, self.target_port or 0

    def __str__(self) -> str:
        return f"{_port_name(self.near)} -> {_port_name(self.far)}"


@dataclass(frozen=True)
class Findings:
    """What probes have shown."""

    silent: frozenset[LinkEnds] = frozenset()
    miswired: Mapping[LinkEnds, Port] = field(default_factory=dict)  # with where each really ends
    narrow: frozenset[LinkEnds] = frozenset()  # they drop full-sized packets
    mass_silence: bool = False  # Most links went silent together, and none is blamed for it.
    deaf: frozenset[str] = frozenset()  # nodes that do not hear their own probes; not stored


@dataclass(frozen=True)
class Observed:
    """All that has been seen of the links, by who saw it."""

    ports: Mapping[Port, Fault] = field(default_factory=dict)  # those that are down or not live
    findings: Findings = field(default_factory=Findings)
    cables: tuple[Cable, ...] | None = None  # None unless the topology is left to discovery
    learned: Learned | None = None  # None unless BGP is spoken
    # Those above are from sources. These are links that are configured up, and that clients say
    # are down.
    reported: frozenset[LinkName] = frozenset()

    @cached_property
    def _is_blank(self) -> bool:
        return self == Observed(reported=self.reported, learned=self.learned)

    def fault_of(self, link: Link) -> Fault | None:
        """Give the fault that sources see. A port's takes down both directions, a probe's one."""
        if self._is_blank:
            return None
        ends = LinkEnds.of(link)
        near, far = self.ports.get(ends.near), self.ports.get(ends.far)
        if near is not Fault.PORT_DOWN and ends in self.findings.miswired:
            return Fault.MISWIRED
        if near or far:
            return Fault.PORT_DOWN if Fault.PORT_DOWN in (near, far) else Fault.NOT_LIVE
        return Fault.SILENT if ends in self.findings.silent or self.awaits(link) else None

    def as_reported(self, topology: Topology) -> Topology:
        """Take down the links that clients have reported."""
        return with_links_set(topology, self.reported, up=False)

    def renamed(self, names: Mapping[str, str]) -> "Observed":
        """Let what sources have seen of ports and probes follow nodes to their new ids."""
        taken = set(names.values()) - names.keys()  # Their earlier owners have left.

        def port(old: Port) -> Port:
            return names.get(old[0], old[0]), old[1]

        def links(old: Iterable[LinkEnds]) -> dict[LinkEnds, LinkEnds]:
            return {
                one._replace(source=port(one.near)[0], target=port(one.far)[0]): one
                for one in old
                if taken.isdisjoint((one.source, one.target))
            }

        was = self.findings
        findings = replace(
            was,
            silent=frozenset(links(was.silent)),
            miswired={new: port(was.miswired[old]) for new, old in links(was.miswired).items()},
            narrow=frozenset(links(was.narrow)),
        )
        ports = {port(one): fault for one, fault in self.ports.items() if one[0] not in taken}
        return replace(self, ports=ports, findings=findings)

    def works(self, cable: Cable) -> bool:
        """Whether either of its directions has no fault."""
        ways = (cable.near, cable.far), (cable.far, cable.near)
        links = (Link(a, b, 1.0, source_port=near, target_port=far) for (a, near), (b, far) in ways)
        return not all(map(self.fault_of, links))

    def awaits(self, link: Link) -> bool:
        """Whether the link is of no use until discovery has found its cable."""
        return self.cables is not None and None in (link.source_port, link.capacity)

    def applied_to(self, topology: Topology) -> Topology:
        """Take down each link that has a fault."""
        topology = self.as_reported(topology)
        if self._is_blank:
            return topology
        links = (
            replace(link, up=False, capacity=link.capacity or 0.0) if self.fault_of(link) else link
            for link in topology.links
        )
        return topology.with_links(links)


@dataclass(frozen=True)
class PortName:
    """One port of one node."""

    node: str
    port: int


@dataclass(frozen=True)
class LinkFault:
    """A directed link that is out of use."""

    source: str
    target: str
    fault: Fault
    source_port: int | None
    target_port: int | None
    detail: str
    plugged_into: PortName | None = None  # where the cable of a miswired link really ends
    member: int | None = None  # its order in its bundle, if it has no port to be known by
    since: str | None = None  # RFC 3339; None if it went down under a version that kept no time


@dataclass(frozen=True)
class LinkWarning:
    """A directed link that is in use, and needs attention."""

    source: str
    target: str
    warning: Caution
    source_port: int | None
    target_port: int | None
    detail: str


def with_links_set(topology: Topology, names: Set[LinkName], *, up: bool) -> Topology:
    """Set the named links up or down."""
    if not names:
        return topology
    links, number = list(topology.links), topology.node_numbers
    for name in names:
        ends = number.get(name.source, -1), number.get(name.target, -1)
        for member, place in enumerate(topology.members.get(ends, ())):
            if name[2:] in ((links[place].source_port, None), (None, member)):
                links[place] = replace(links[place], up=up)
    return topology.with_links(links)


def link_faults(
    cabled: Topology, observed: Observed, flaps: Flaps, down_since: Mapping[LinkName, str | None]
) -> Iterator[tuple[int, LinkFault]]:
    """List the links that are out of use, by place. `cabled` is the topology before any fault."""
    for place, link in enumerate(observed.as_reported(cabled).links):
        fault = observed.fault_of(link) if link.up and link.capacity != 0 else Fault.REPORTED
        fault = Fault(link.fault) if link.fault else fault
        member = link.source, link.target, cabled.member_numbers[place]
        if fault is None and member in flaps.damped_until:
            fault = Fault.FLAPPING
        if fault is not None:
            name, real_end = name_of(cabled, place), None
            if fault is Fault.MISWIRED:
                real_end = PortName(*observed.findings.miswired[LinkEnds.of(link)])
            ports, detail = (link.source_port, link.target_port), _explain(fault, link, observed)
            facts = *ports, detail, real_end, name.member, down_since.get(name)
            yield place, LinkFault(link.source, link.target, fault, *facts)


def _explain(fault: Fault, link: Link, observed: Observed) -> str:
    ends = LinkEnds.of(link)
    near, far = _port_name(ends.near), _port_name(ends.far)
    culprits = [
        _port_name(one)
        for one in sorted((ends.near, ends.far), key=str)
        if observed.ports.get(one) is fault
    ]
    subject = " and ".join(culprits) + (" are" if len(culprits) > 1 else " is")
    match fault:
        case Fault.REPORTED:
            return "it was reported down" if link.capacity != 0 else "its capacity is 0"
        case Fault.PORT_DOWN:
            return f"{subject} down"
        case Fault.NOT_LIVE:
            return f"{subject} up but not live, by BFD, CFM or LACP"
        case Fault.MISWIRED:
            return (
                f"{near} is plugged into {_port_name(observed.findings.miswired[ends])}, not {far}"
            )
        case Fault.SILENT if observed.awaits(link):
            return "no probe has found its cable"
        case Fault.SILENT:
            return f"probes from {near} do not reach {far}"
        case Fault.WITHDRAWN:
            return "the IGP does not advertise it both ways"
        case Fault.FLAPPING:
            return "it is up, and waits because it keeps failing"


def link_warnings(stated: Topology, cabled: Topology, observed: Observed) -> Iterator[LinkWarning]:
    """List the links that need attention. `cabled` is `stated` with its discovered cables."""
    unmeasured = {port for one in observed.cables or () if one.speed is None for port in one[:2]}
    narrow, deaf = observed.findings.narrow, observed.findings.deaf
    for place, link in enumerate(cabled.links if unmeasured or narrow or deaf else ()):
        ends, ports = LinkEnds.of(link), (link.source_port, link.target_port)
        if link.target in deaf:
            detail = f"{link.target} does not hear its own probes, so a silent cut would be missed"
            yield LinkWarning(link.source, link.target, Caution.NOT_PROBED, *ports, detail)
        if ends in narrow:
            detail = describe_small_mtu(ends)
            yield LinkWarning(link.source, link.target, Caution.SMALL_MTU, *ports, detail)
        has_capacity = place < len(stated.links) and stated.links[place].capacity is not None
        if ends.near in unmeasured and link.capacity == ASSUMED_SPEED and not has_capacity:
            detail = (
                f"its switches give no speed, so it counts as {format_rate(ASSUMED_SPEED)}; "
                "state its capacity, or give --default-capacity"
            )
            yield LinkWarning(link.source, link.target, Caution.UNKNOWN_SPEED, *ports, detail)


def overlay_warnings(found: Overlay, observed: Observed) -> Iterator[LinkWarning]:
    """List the links of a learned topology that need attention."""

    def warning(place: int, kind: Caution, detail: str) -> LinkWarning:
        link = found.topology.links[place]
        return LinkWarning(
            link.source, link.target, kind, link.source_port, link.target_port, detail
        )

    for place in (place for place in found.unsized if found.topology.links[place].up):
        detail = (
            f"the IGP gives no bandwidth, so it counts as {format_rate(ASSUMED_SPEED)}; "
            "state its capacity, or give --default-capacity"
        )
        yield warning(place, Caution.UNKNOWN_SPEED, detail)
    for place, metric in found.misstated.items():
        detail = f"routers forward by the IGP's metric of {metric:g}, and not by the one stated"
        yield warning(place, Caution.NOT_AS_IGP, detail)
    advertised = len(observed.learned.topology.links) if observed.learned else 0
    for place, link in enumerate(observed.as_reported(found.topology).links[:advertised]):
        if not (link.live or link.fault):
            detail = "it is said to be down, but the IGP still routes over it; drain it instead"
            yield warning(place, Caution.NOT_AS_IGP, detail)


def cut_off_nodes(topology: Topology) -> list[str]:
    """Name the nodes with prefixes that live links do not join, both ways, to most others."""
    forward, backward = defaultdict(set), defaultdict(set)
    for link in topology.links:
        if link.live:
            forward[link.source].add(link.target)
            backward[link.target].add(link.source)
    sites = [node.id for node in topology.nodes if node.prefixes]
    left, largest, size = dict.fromkeys(sites), set[str](), (0, 0)
    while left and len(left) >= size[0]:
        start = next(iter(left))
        joined = _reached(start, forward) & _reached(start, backward)
        # Of two parts with as many sites, that with fewer nodes is the one that is cut off.
        if (own := (len(joined & left.keys()), len(joined))) > size:
            largest, size = joined, own
        left = {site: None for site in left if site not in joined}
    return [site for site in sites if site not in largest]


def _reached(start: str, neighbours: Mapping[str, set[str]]) -> set[str]:
    reached, waiting = {start}, [start]
    while waiting:
        new = neighbours[waiting.pop()] - reached
        reached |= new
        waiting += new
    return reached


def describe_small_mtu(ends: LinkEnds) -> str:
    return (
        f"1,500-byte packets are lost, since the label adds 4 bytes; set the MTU of "
        f"{_port_name(ends.near)} and {_port_name(ends.far)} to at least {NEEDED_MTU}"
    )


def _port_name(port: Port) -> str:
    return f"port {port[1]} of {port[0]}" if port[1] else port[0]
