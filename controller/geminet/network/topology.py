"""A network as its operator describes it: named nodes and directed links."""

import difflib
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from itertools import compress, count, starmap
from numbers import Integral, Real
from operator import is_not

import numpy as np

from geminet.errors import InputError, quoted
from geminet.network.bundles import Bundles

# Memory grows with the square of the node count. Both numbers must fit the kernels' uint16.
MAX_NODES = 4_000
MAX_LINKS = 60_000


def node_id(value: object) -> str:
    """The one spelling of a node's id: 7, 7.0 and "7" all give "7"."""
    if isinstance(value, str):
        if not value or "\0" in value or any("\ud800" <= letter <= "\udfff" for letter in value):
            raise InputError(f"{quoted(value)} is empty or is not valid text")
        return value
    if isinstance(value, bool) or not isinstance(value, Real) or value != value:
        raise InputError(f"a node id is text or a number, not {quoted(value)}")
    if isinstance(value, Integral):
        return str(value)
    number = float(value)
    return str(int(number) if number.is_integer() else number)


@dataclass(frozen=True)
class Prefix:
    """Addresses that lie behind one port of a node."""

    prefix: IPv4Network | IPv6Network
    port: int
    gateway: IPv4Address | IPv6Address | None = None  # Geminet's own address on that port
    next_hop: IPv4Address | IPv6Address | None = None  # the router that they lie behind

    @property
    def is_routed(self) -> bool:
        """Whether Geminet finds and writes the receiver's MAC address, as a router does."""
        return self.gateway is not None or self.next_hop is not None

    def has_host(self, address: IPv4Address | IPv6Address) -> bool:
        """Whether the address is inside, and is neither the network's nor its broadcast address."""
        prefix = self.prefix
        if address not in prefix or prefix.num_addresses <= 2:
            return address in prefix
        is_broadcast = prefix.version == 4 and address == prefix.broadcast_address
        return address != prefix.network_address and not is_broadcast


@dataclass(frozen=True)
class Node:
    """A switch or a router."""

    id: str
    dpid: int | None = None
    prefixes: tuple[Prefix, ...] = ()
    label: str | None = None  # for display
    latitude: float | None = None
    longitude: float | None = None
    router_id: str | None = None  # an IPv4 address
    sid: int | None = None  # its node segment, as an absolute label
    max_segments: int | None = None  # the most labels that it can push
    # The first label of its global block. A router whose block differs shifts others' labels.
    srgb: int | None = None

    @property
    def claims(self) -> set[tuple[str, object]]:
        """Its keys, with their values, that no other node may share."""
        sid = f"index {self.sid - self.srgb}" if self.sid and self.srgb else self.sid
        keys = {"id": self.id, "dpid": self.dpid, "router_id": self.router_id, "sid": sid}
        return {(key, value) for key, value in keys.items() if value is not None}

    def yielding(self, claims: Collection[tuple[str, object]]) -> "Node":
        """The node without its router id or its segment, if those are among others' `claims`."""
        lost = {key for key, value in self.claims if (key, value) in claims}
        node = replace(self, router_id=None) if "router_id" in lost else self
        return replace(node, sid=None) if "sid" in lost else node


@dataclass(frozen=True)
class Link:
    """One direction between two nodes. Capacity is in bit/s, and None where it is not known."""

    source: str
    target: str
    capacity: float | None
    metric: float = 1.0
    up: bool = True
    source_port: int | None = None
    target_port: int | None = None
    srlgs: tuple[str, ...] = ()
    delay_ms: float | None = None
    drained: bool = False  # it works, but carries only what has no other way
    # In a topology that a daemon gave out: why the link is down, though it is configured up.
    fault: str | None = None
    # The adjacency label that each end gives the link.
    source_sid: int | None = None
    target_sid: int | None = None

    @property
    def live(self) -> bool:
        return self.up and bool(self.capacity)


@dataclass(frozen=True)
class Topology:
    """A network's nodes and directed links.

    Build one with `geminet.read_topology` or `geminet.topology_from_graph`, which validate.
    """

    nodes: tuple[Node, ...]
    links: tuple[Link, ...]

    def __post_init__(self) -> None:
        check_size(len(self.nodes), len(self.links))

    @cached_property
    def node_ids(self) -> tuple[str, ...]:
        return tuple(node.id for node in self.nodes)

    @cached_property
    def node_numbers(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.node_ids)}

    @cached_property
    def has_segments(self) -> bool:
        return any(node.sid is not None for node in self.nodes)

    def node_number(self, name: object, field: str = "") -> int:
        """A node's position, which is its row and column in a demand matrix.

        `name` is its id, or else a label that no other node has.
        """
        try:
            text = node_id(name)
        except InputError as error:
            raise InputError(error.reason, field) from None
        if text in self.node_numbers:
            return self.node_numbers[text]
        if text not in self._labelled:
            raise unknown_node(text, (*self._labelled, *self.node_ids), field)
        if len(numbers := self._labelled[text]) > 1:
            ids = ", ".join(quoted(self.node_ids[number]) for number in numbers[:5])
            raise InputError(
                f"{quoted(text)} is the label of {len(numbers)} nodes; use an id, such as {ids}",
                field,
            )
        return numbers[0]

    def id_of(self, name: object, field: str = "") -> str:
        """A node's id, from its id or its label. Use it for any name that is kept or compared."""
        return self.node_ids[self.node_number(name, field)]

    @cached_property
    def _labelled(self) -> dict[str, list[int]]:
        numbers = defaultdict(list)
        for number, node in enumerate(self.nodes):
            if node.label is not None:
                numbers[node.label].append(number)
        return dict(numbers)

    @cached_property
    def members(self) -> dict[tuple[int, int], list[int]]:
        """For each bundle's (source, target) numbers, in bundle order: its places in `links`."""
        members = defaultdict(list)
        for place, link in enumerate(self.links):
            members[self.node_numbers[link.source], self.node_numbers[link.target]].append(place)
        return dict(sorted(members.items()))

    @cached_property
    def member_numbers(self) -> list[int]:
        """Each link's order in its bundle."""
        numbers = [0] * len(self.links)
        for places in self.members.values():
            for member, place in enumerate(places):
                numbers[place] = member
        return numbers

    def carrying(self, places: list[int]) -> list[Link]:
        """Those of a bundle's members that share its traffic."""
        live = [self.links[place] for place in places if self.links[place].live]
        return [link for link in live if not link.drained] or live

    def with_links(self, links: Iterable[Link]) -> "Topology":
        """The topology with these in place of its links, whose ends and order they keep.

        What is derived from them is shared, or mended for just those that differ.
        """
        new = tuple(links)
        places = replaced_places(self.links, new)
        return self._replacing({at: new[at] for at in places if self.links[at] != new[at]})

    def with_links_down(self, places: Collection[int]) -> "Topology":
        return self._replacing({place: replace(self.links[place], up=False) for place in places})

    def _replacing(self, new_links: dict[int, Link]) -> "Topology":
        if not new_links:
            return self
        links = list(self.links)
        for place, link in new_links.items():
            links[place] = link
        changed = Topology(self.nodes, tuple(links))
        same = ("node_ids", "node_numbers", "members", "member_numbers", "bundle_numbers")
        vars(changed).update({name: getattr(self, name) for name in same})
        if self.links_without_capacity or any(one.capacity is None for one in new_links.values()):
            return changed
        old = self.bundles
        capacity, metric, drained = old.capacity.copy(), old.metric.copy(), old.drained.copy()
        for link in new_links.values():
            ends = self.node_numbers[link.source], self.node_numbers[link.target]
            bundle = self.bundle_numbers[ends]
            capacity[bundle], metric[bundle], drained[bundle] = changed._bundle(self.members[ends])
        bundles = replace(old, capacity=capacity, metric=metric, drained=drained)
        vars(changed).update(bundles=bundles, links_without_capacity=0)
        return changed

    @cached_property
    def bundle_numbers(self) -> dict[tuple[int, int], int]:
        return {ends: bundle for bundle, ends in enumerate(self.members)}

    @cached_property
    def links_without_capacity(self) -> int:
        return sum(link.capacity is None for link in self.links)

    def require_capacities(self) -> None:
        for link in self.links:
            if link.capacity is None:
                raise InputError(
                    f"missing on {self.links_without_capacity} of {len(self.links)} links, such as "
                    f"{quoted(link.source)} to {quoted(link.target)}; "
                    "add it, or give --default-capacity",
                    "capacity",
                )

    @cached_property
    def bundles(self) -> Bundles:
        self.require_capacities()
        source, target = np.array(list(self.members), np.uint16).reshape(-1, 2).T.copy()
        rows = [self._bundle(places) for places in self.members.values()]
        capacity, metric, drained = np.array(rows, float).reshape(-1, 3).T.copy()
        return Bundles(len(self.nodes), source, target, capacity, metric, drained > 0)

    def _bundle(self, places: list[int]) -> tuple[float, float, bool]:
        """A bundle's capacity and metric, and whether it is drained, from its members' places."""
        if not (carrying := self.carrying(places)):
            return 0.0, min(self.links[place].metric for place in places), False
        capacity = sum(link.capacity or 0.0 for link in carrying)
        return capacity, min(link.metric for link in carrying), carrying[0].drained


def replaced_places(old: Sequence[Link], new: Sequence[Link]) -> list[int]:
    """Where two lists of links, which are as long, have other objects. It loops in C."""
    return list(compress(count(), starmap(is_not, zip(old, new, strict=True))))


def check_size(node_count: int, link_count: int) -> None:
    if node_count > MAX_NODES:
        raise InputError(f"{node_count:,} is more than the limit of {MAX_NODES:,}", "nodes")
    if link_count > MAX_LINKS:
        raise InputError(
            f"{link_count:,} directed links is more than the limit of {MAX_LINKS:,}", "edges"
        )


def unknown_node(name: str, known: tuple[str, ...], field: str) -> InputError:
    """The error for a name that no node has, with the closest known name as a hint."""
    by_folded = {other.casefold(): other for other in known}
    close = difflib.get_close_matches(name[:100].casefold(), by_folded, n=1)
    hint = f"; did you mean {quoted(by_folded[close[0]])}?" if close else ""
    return InputError(f"unknown node {quoted(name)}{hint}", field)
