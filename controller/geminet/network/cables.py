"""Cables that were discovered, and how they complete a topology that an operator stated."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple

from geminet.network.changes import Port
from geminet.network.topology import Link, Topology

ASSUMED_SPEED = 1e9  # of a cable whose switches do not say; the status warns of each


class Cable(NamedTuple):
    """Two ports that probes have passed between, both ways."""

    near: Port  # the lesser of the two
    far: Port
    speed: float | None  # in bit/s


def with_news(known: Sequence[Cable], found: Iterable[Cable]) -> tuple[Cable, ...]:
    """The known cables and the found ones, which replace any that shared a port with them."""
    cables = {cable[:2]: cable for cable in found}
    taken = {port for ends in cables for port in ends}
    cables |= {cable[:2]: cable for cable in known if taken.isdisjoint(cable[:2])}
    return tuple(cables[ends] for ends in sorted(cables))


def renamed_nodes(old: Topology, new: Topology) -> dict[str, str]:
    """The new id of each node whose switch, known by its dpid, has another id now."""
    by_dpid = {node.dpid: node.id for node in new.nodes if node.dpid is not None}
    names = {
        node.id: by_dpid.get(node.dpid, node.id) for node in old.nodes if node.dpid is not None
    }
    return {name: new_name for name, new_name in names.items() if name != new_name}


def carried_over(cables: Iterable[Cable], old: Topology, new: Topology) -> tuple[Cable, ...]:
    """Restate cables for a new topology. They follow a switch whose node is renamed."""
    names = renamed_nodes(old, new)
    # A node that has a new switch keeps its cables, unless its name has passed to another switch.
    names = {name: name for name in new.node_numbers.keys() - names.values()} | names
    carried = []
    for cable in cables:
        near, far = sorted((names.get(node, ""), port) for node, port in cable[:2])
        if near[0]:
            carried.append(Cable(near, far, cable.speed))
    return with_news((), carried)


def with_cables(stated: Topology, cables: Sequence[Cable]) -> Topology:
    """Complete the topology: what it states wins, and a cable that contradicts it is left out.

    A cable gives its ports and speed to a stated link that lacks them, or else becomes a new link.
    """
    if not cables:
        return stated
    links, uses = list(stated.links), _port_uses(stated)
    unmatched = {ends: list(places) for ends, places in stated.members.items()}
    # Cables whose ports are stated go first, so that no other takes their links.
    for cable in sorted(cables, key=lambda one: not (one.near in uses or one.far in uses)):
        ways = (cable.near, cable.far), (cable.far, cable.near)
        if not all(
            here[0] in stated.node_numbers and uses[here] <= {there, (there[0], None)}
            for here, there in ways
        ):
            continue
        for (source, source_port), (target, target_port) in ways:
            places = unmatched.get((stated.node_numbers[source], stated.node_numbers[target]), [])
            place = _best_match(links, places, source_port, target_port)
            if place is None:
                links.append(Link(source, target, None))
                place = -1
            else:
                places.remove(place)
            link = links[place]
            capacity = (cable.speed or ASSUMED_SPEED) if link.capacity is None else link.capacity
            links[place] = replace(
                link, capacity=capacity, source_port=source_port, target_port=target_port
            )
    return replace(stated, links=tuple(links))


def restated(stated: Topology, cabled: Topology, changed: Topology) -> Topology:
    """What is stated once an operator has `changed` some links of the `cabled` topology.

    The bundles that were changed become stated, both ways, and the rest stay left to discovery.
    """
    if cabled is stated:
        return stated.with_links(changed.links)
    pairs = zip(cabled.links, changed.links, strict=True)
    touched = {frozenset((new.source, new.target)) for old, new in pairs if old != new}
    links = []
    # `with_cables` keeps the stated links in their places, before the others.
    for bare, old, new in zip_longest(stated.links, cabled.links, changed.links):
        if frozenset((new.source, new.target)) not in touched:
            links += [bare] if bare else []
        elif new.capacity == old.capacity:  # A speed that was discovered or assumed stays so.
            links.append(replace(new, capacity=bare.capacity if bare else None))
        else:
            links.append(new)
    return replace(stated, links=tuple(links))


def _port_uses(topology: Topology) -> defaultdict[Port, set[tuple[str | None, int | None]]]:
    """What each port is said to lead to. Hosts have no node and no port."""
    uses = defaultdict[Port, set[tuple[str | None, int | None]]](set)
    for node in topology.nodes:
        for prefix in node.prefixes:
            uses[node.id, prefix.port].add((None, None))
    for link in topology.links:
        if link.source_port is not None:
            uses[link.source, link.source_port].add((link.target, link.target_port))
        if link.target_port is not None:
            uses[link.target, link.target_port].add((link.source, link.source_port))
    return uses


def _best_match(
    links: list[Link], places: list[int], source_port: int, target_port: int
) -> int | None:
    """The place of a link that names either port, or else of the first that names none."""
    ports = {place: (links[place].source_port, links[place].target_port) for place in places}
    naming = [one for one in places if ports[one][0] == source_port or ports[one][1] == target_port]
    return next(iter(naming or [one for one in places if ports[one] == (None, None)]), None)
