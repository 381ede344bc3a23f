"""The topology that routers advertise, and how a stated one adds to it and overrides it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from geminet.network.cables import ASSUMED_SPEED
from geminet.network.topology import Link, Node, Topology

WITHDRAWN = "withdrawn"  # the fault of a link that the IGP does not use
_UNSTATED_METRIC = Link.metric


class LinkOrigin(NamedTuple):
    """What a learned link is known by from one advertisement to the next."""

    scope: str  # the protocol, instance and area that flood it
    interface: str  # which of parallel links it is
    withdrawn_at: float | None = None


@dataclass(frozen=True)
class Learned:
    """What the IGP has advertised. A withdrawn link stays, down, so that nothing is renumbered."""

    topology: Topology = field(default_factory=lambda: Topology((), ()))
    node_keys: tuple[str, ...] = ()  # each node's name in the IGP
    origins: tuple[LinkOrigin, ...] = ()  # of each link
    default_capacity: float | None = None  # for links that nothing gives one


class Overlay(NamedTuple):
    """A learned topology under a stated one, and the places of the links that need attention."""

    topology: Topology
    unsized: list[int]  # Their capacity is assumed.
    misstated: dict[int, float]  # Their stated metric is not the IGP's, which is given.


def overlay(learned: Learned, stated: Topology | None) -> Overlay:
    """Lay what is stated over what is learned.

    Nodes are matched by id or else by router id, and links by their order between two nodes.
    The nodes are in the stated order if that has them all.
    """
    network, misstated = learned.topology, {}
    if stated is not None:
        names = _stated_names(network, stated)
        links = list(_links(network, stated, names, learned.default_capacity))
        misstated = {at: metric for at, (_, metric) in enumerate(links) if metric is not None}
        network = Topology(_nodes(network, stated, names), tuple(link for link, _ in links))
    if not network.links_without_capacity:
        return Overlay(network, [], misstated)
    unsized = [at for at, link in enumerate(network.links) if link.capacity is None]
    sized, capacity = list(network.links), learned.default_capacity or ASSUMED_SPEED
    for place in unsized:
        sized[place] = replace(sized[place], capacity=capacity)
    return Overlay(
        network.with_links(sized), [] if learned.default_capacity else unsized, misstated
    )


def stands_alone(stated: Topology, default_capacity: float | None) -> bool:
    """Whether a stated topology can be planned for before anything has been learned."""
    return bool(stated.links) and bool(default_capacity or not stated.links_without_capacity)


def _stated_names(learned: Topology, stated: Topology) -> dict[str, str]:
    """Each learned node's id in the overlay."""
    by_router_id = {
        node.router_id: node.id
        for node in stated.nodes
        if node.router_id and node.id not in learned.node_numbers
    }
    return {
        node.id: by_router_id.get(node.router_id or "", node.id)
        if node.id not in stated.node_numbers
        else node.id
        for node in learned.nodes
    }


def _nodes(learned: Topology, stated: Topology, names: dict[str, str]) -> tuple[Node, ...]:
    nodes = {names[node.id]: node for node in learned.nodes}
    for node in stated.nodes:
        nodes[node.id] = merged = replace(nodes.get(node.id, node), **_given(node))
        if merged.sid and merged.srgb and merged.sid < merged.srgb:
            nodes[node.id] = replace(merged, srgb=None)
    own = {one.id: {c for c in nodes[one.id].claims if getattr(one, c[0])} for one in stated.nodes}
    claimed = set().union(*own.values())  # What is stated wins over what another has learned.
    order = stated.node_ids if len(stated.nodes) == len(nodes) else nodes
    return tuple(
        nodes[one].yielding((nodes[one].claims & claimed) - own.get(one, set())) for one in order
    )


def _links(
    learned: Topology, stated: Topology, names: dict[str, str], default_capacity: float | None
) -> Iterator[tuple[Link, float | None]]:
    """Each link of the overlay, with the IGP's metric if another is stated."""
    waiting = defaultdict(list)
    for link in stated.links:
        waiting[link.source, link.target].append(link)
    for link in learned.links:
        if (ends := (names[link.source], names[link.target])) != (link.source, link.target):
            link = replace(link, source=ends[0], target=ends[1])
        if not waiting[ends]:
            yield link, None
            continue
        own = waiting[ends].pop(0)
        metric = link.metric if own.metric == _UNSTATED_METRIC else own.metric
        values = _given(own)
        values.update(metric=metric, up=link.up and own.up, fault=link.fault if own.up else None)
        yield replace(link, **values), None if metric == link.metric else link.metric
    routers = set(names.values())
    for ends, links in waiting.items():
        for link in links:
            if link.up and (routers.issuperset(ends) or not (link.capacity or default_capacity)):
                link = replace(link, up=False, fault=WITHDRAWN)
            yield link, None


def _given(entry: Node | Link) -> dict[str, Any]:
    return {key: value for key, value in vars(entry).items() if value not in (None, ())}


def with_overrides(stated: Topology | None, shown: Topology, changed: Topology) -> Topology | None:
    """What is stated once an operator has `changed` some links of the overlay that is `shown`."""
    nodes, links = (list(stated.nodes), list(stated.links)) if stated else ([], [])
    for old, new, member in zip(shown.links, changed.links, shown.member_numbers, strict=True):
        keys = ("capacity", "metric") if old.fault else ("capacity", "metric", "up")
        values = {key: getattr(new, key) for key in keys if getattr(old, key) != getattr(new, key)}
        if not values:
            continue
        known, ends = {node.id for node in nodes}, (new.source, new.target)
        nodes += [Node(name) for name in ends if name not in known]
        while len(own := [at for at, one in enumerate(links) if _ends(one) == ends]) <= member:
            links.append(Link(*ends, None))
        links[own[member]] = replace(links[own[member]], **values)
    nodes.sort(key=lambda node: shown.node_numbers[node.id])
    return Topology(tuple(nodes), tuple(links)) if nodes else None


def _ends(link: Link) -> tuple[str, str]:
    return link.source, link.target
