"""Changes to links, applied to a topology to give a new one."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

from geminet.errors import InputError, first_few, quoted
from geminet.network.topology import Link, Topology
from geminet.network.units import format_rate

Port = tuple[str, int]  # a node's id and one of its port numbers


@dataclass(frozen=True, kw_only=True)
class LinkChange:
    """New values for a bundle's members; None leaves a value as it is.

    `source_port`, or `member` (counted from 0 in the topology's order), picks one member.
    """

    source: str
    target: str
    up: bool | None = None
    capacity: float | None = None
    metric: float | None = None
    drained: bool | None = None
    both_directions: bool = True
    source_port: int | None = None
    member: int | None = None

    def applied_to(self, link: Link) -> Link:
        return replace(
            link,
            up=link.up if self.up is None else self.up,
            capacity=link.capacity if self.capacity is None else self.capacity,
            metric=link.metric if self.metric is None else self.metric,
            drained=link.drained if self.drained is None else self.drained,
        )


def apply_link_changes(topology: Topology, changes: Sequence[LinkChange]) -> Topology:
    """Apply all of the changes in order, or raise an error that names the faulty one."""
    links = list(topology.links)
    for number, change in enumerate(changes):
        try:
            if {change.up, change.capacity, change.metric, change.drained} == {None}:
                raise InputError("changes nothing; set up, capacity, metric or drained")
            places = selected_places(topology, change)
        except InputError as error:
            raise InputError(error.reason, f"links[{number}].{error.field}".rstrip(".")) from None
        for place in places:
            links[place] = change.applied_to(links[place])
    return topology.with_links(links)


def describe_changes(changes: Sequence[LinkChange]) -> str:
    def describe(change: LinkChange) -> str:
        words = [change.source, "-" if change.both_directions else "->", change.target]
        for name in ("source_port", "member", "capacity", "metric"):
            if (value := getattr(change, name)) is not None:
                words.append(f"{name} {format_rate(value) if name == 'capacity' else f'{value:g}'}")
        for value, names in (
            (change.up, ("down", "up")),
            (change.drained, ("undrained", "drained")),
        ):
            words += [] if value is None else [names[value]]
        return " ".join(words)

    return first_few(list(map(describe, changes)))


def weakened_bundles(before: Topology, after: Topology) -> set[tuple[str, str]]:
    """The bundles that have lost live members, by the names of their ends."""
    lost = Counter[tuple[str, str]]()
    for old, new in zip_longest(before.links, after.links):
        if old is not new:
            for link, change in (old, 1), (new, -1):
                if link is not None and link.live:
                    lost[link.source, link.target] += change
    return set(+lost)


def selected_places(topology: Topology, change: LinkChange) -> list[int]:
    """Where in `topology.links` the links are that the change is for."""
    source = topology.node_number(change.source, "source")
    target = topology.node_number(change.target, "target")
    forward = topology.members.get((source, target), [])
    backward = topology.members.get((target, source), []) if change.both_directions else []
    if not forward and not backward:
        raise InputError(f"no link leads from {quoted(change.source)} to {quoted(change.target)}")
    if change.source_port is None and change.member is None:
        if change.capacity and max(len(forward), len(backward)) > 1:
            raise InputError(
                "could mean the bundle's or each member's; pick a member by source_port or member",
                "capacity",
            )
        return forward + backward
    member = _member(topology, forward, change)
    return [forward[member], *_way_back(topology, forward, member, backward)]


def _member(topology: Topology, bundle: list[int], change: LinkChange) -> int:
    """The order in its bundle of the one member that the change picks."""
    if change.member is None:
        ports = [topology.links[place].source_port for place in bundle]
        if change.source_port not in ports:
            raise InputError("no member of the bundle leaves by this port", "source_port")
        return ports.index(change.source_port)
    if change.source_port is not None:
        raise InputError("give either member or source_port", "member")
    if not 0 <= change.member < len(bundle):
        raise InputError(f"counts from 0, and the bundle has {len(bundle)} members", "member")
    return change.member


def _way_back(
    topology: Topology, forward: list[int], member: int, backward: list[int]
) -> list[int]:
    """The member's other direction, if it has one: known by its ports, or else by its order."""
    link = topology.links[forward[member]]

    def port_matches(place: int) -> list[bool]:
        back = topology.links[place]
        ends = (link.source_port, back.target_port), (link.target_port, back.source_port)
        return [ours == theirs for ours, theirs in ends if None not in (ours, theirs)]

    by_port = [place for place in backward if set(port_matches(place)) == {True}]
    return by_port or [place for place in backward[member : member + 1] if not port_matches(place)]
