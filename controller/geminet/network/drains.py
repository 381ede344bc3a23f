"""Drains: links that an operator wants empty, though they still work."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from geminet.errors import InputError, first_few, quoted
from geminet.network.changes import LinkChange, selected_places
from geminet.network.topology import Link, Topology


class LinkName(NamedTuple):
    """Names one direction: of a bundle, or of its member with this port or else this order."""

    source: str
    target: str
    source_port: int | None = None
    member: int | None = None

    def covers(self, link: Link, member: int) -> bool:
        if (link.source, link.target) != self[:2]:
            return False
        if self.source_port is not None:
            return link.source_port == self.source_port
        return self.member in (None, member)


@dataclass(frozen=True, kw_only=True)
class Drain:
    """An order to empty links, a node or a shared-risk group. Its names outlive topologies."""

    id: int = 0
    links: tuple[LinkName, ...] = ()
    node: str | None = None
    srlg: str | None = None
    start: float | None = None  # Unix time; None for at once
    end: float | None = None  # None for until it is removed
    reason: str = ""
    by: str = ""

    def is_active(self, now: float) -> bool:
        return (self.start is None or self.start <= now) and not self.has_ended(now)

    def has_ended(self, now: float) -> bool:
        return self.end is not None and self.end <= now

    def covers(self, link: Link, member: int) -> bool:
        return (
            self.node in (link.source, link.target)
            or self.srlg in link.srlgs
            or any(each.covers(link, member) for each in self.links)
        )

    def covers_any(self, topology: Topology) -> bool:
        return any(map(self.covers, topology.links, topology.member_numbers))

    def places_in(self, topology: Topology) -> list[int]:
        """Where in `topology.links` the links are that it covers."""
        links = enumerate(zip(topology.links, topology.member_numbers, strict=True))
        return [place for place, (link, member) in links if self.covers(link, member)]

    def subject(self) -> str:
        if not self.links:
            return f"node {self.node}" if self.node is not None else f"group {self.srlg}"
        source, target, port, member = self.links[0]
        which = f" port {port}" if port else "" if member is None else f" member {member}"
        return f"link {source} {'-' if len(self.links) > 1 else '->'} {target}{which}"


def name_of(topology: Topology, place: int) -> LinkName:
    """Name a link by its port, or else by its order in its bundle."""
    link = topology.links[place]
    member = None if link.source_port else topology.member_numbers[place]
    return LinkName(link.source, link.target, link.source_port, member)


def drained_links(topology: Topology, selection: LinkChange) -> tuple[LinkName, ...]:
    """The links that a link change selects, named so as to be found in later topologies."""
    whole_bundle = selection.source_port is None and selection.member is None
    named = (name_of(topology, place) for place in selected_places(topology, selection))
    return tuple(dict.fromkeys(LinkName(*one[:2]) if whole_bundle else one for one in named))


def without_links(drains: Iterable[Drain], topology: Topology, change: LinkChange) -> list[Drain]:
    """End the drains of just the selected links. Those of nodes and of groups stay."""
    freed, left = set(selected_places(topology, change)), []
    for drain in drains:
        links: list[LinkName] = []
        for entry in drain.links:
            covered = _covered(topology, entry)
            if freed.isdisjoint(covered):
                links.append(entry)
            else:  # The bundle's other members stay drained.
                links += [name_of(topology, place) for place in sorted(covered - freed)]
        if links or not drain.links:
            left.append(replace(drain, links=tuple(links)))
    return left


def with_drains(topology: Topology, drains: Sequence[Drain]) -> Topology:
    """Mark the links that the drains cover, and only those."""
    if not drains and not any(link.drained for link in topology.links):
        return topology
    links = (
        link
        if link.drained == any(drain.covers(link, member) for drain in drains)
        else replace(link, drained=not link.drained)
        for link, member in zip(topology.links, topology.member_numbers, strict=True)
    )
    return topology.with_links(links)


def check_srlg(topology: Topology, name: str, field: str) -> None:
    if not any(name in link.srlgs for link in topology.links):
        raise InputError(f"no link is in the shared-risk group {quoted(name)}", field)


def _covered(topology: Topology, entry: LinkName) -> set[int]:
    ends = tuple(topology.node_numbers.get(name, -1) for name in entry[:2])
    places = topology.members.get((ends[0], ends[1]), [])
    return {one for member, one in enumerate(places) if entry.covers(topology.links[one], member)}


def describe_links(names: Iterable[LinkName]) -> str:
    """List links for a message, with the two directions between a pair of nodes as one."""
    ways = dict.fromkeys(name[:2] for name in names)
    shown = [(a, "-" if (b, a) in ways else "->", b) for a, b in ways]
    return first_few([" ".join(one) for one in shown if one[1] == "->" or one[0] < one[2]])
