"""Collects a network as another tool wrote it, where nodes may follow links and details may clash.

`Entry` and `add_reply` serve controllers' replies: nested objects whose links name their switches.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

from geminet.errors import InputError, quoted
from geminet.formats.fields import parse_port
from geminet.formats.topologies.builder import TopologyBuilder
from geminet.network.topology import Link, Node, check_size

Network = TypeVar("Network")

# Nodes and links as a file lists them, hosts and self-loops included.
MAX_ENTRIES = 200_000

Value = TypeVar("Value")


class DraftLink(NamedTuple):
    """A link, its place in the file, and whether it stands for both directions."""

    link: Link
    field: str
    both_directions: bool


@dataclass
class Draft:
    """Nodes and links for a builder. Dpids and ports that clash are dropped: solving needs none."""

    nodes: list[tuple[Node, str]] = field(default_factory=list)
    links: list[DraftLink] = field(default_factory=list)

    def add_to(self, builder: TopologyBuilder) -> None:
        loops = sum(link.source == link.target for link, _, _ in self.links)
        directed = (1 + both for link, _, both in self.links if link.source != link.target)
        check_size(len(self.nodes), sum(directed))
        if loops:
            builder.assume(f"Links from a node to itself are left out: {loops:,}.")
        self._add_nodes(builder)
        self._add_links(builder)

    def _add_nodes(self, builder: TopologyBuilder) -> None:
        owners = Counter(node.dpid for node, _ in self.nodes if node.dpid is not None)
        for node, where in self.nodes:
            if node.dpid is not None and owners[node.dpid] > 1:
                builder.assume("Switch ids that several nodes claim are left out.")
                builder.add_node(replace(node, dpid=None), where)
            else:
                builder.add_node(node, where)

    def _add_links(self, builder: TopologyBuilder) -> None:
        clashing = self._clashing_links()
        if clashing:
            builder.assume(
                f"Links that claim the same port all count, without their ports: {len(clashing):,}."
            )
        for place, (link, where, both) in enumerate(self.links):
            kept = replace(link, source_port=None, target_port=None) if place in clashing else link
            builder.add_link(kept, where, both_directions=both)

    def _clashing_links(self) -> set[int]:
        """The places of links that share a port, other than as one cable's two directions."""
        uses = defaultdict(list)
        for place, (link, _, both) in enumerate(self.links):
            tail, head = (link.source, link.source_port), (link.target, link.target_port)
            if link.source != link.target:
                for near, far, way in ((tail, head, "out"), (head, tail, "in")):
                    if near[1] is not None:
                        uses[near].append((place, far, "both" if both else way))
        clashing: set[int] = set()
        for users in uses.values():
            places, far_ends, ways = zip(*users, strict=True)
            far_ports = {port for _, port in far_ends} - {None}
            one_far_end = len({node for node, _ in far_ends}) == 1 and len(far_ports) <= 1
            if len(users) > 1 and not (one_far_end and sorted(ways) == ["in", "out"]):
                clashing.update(places)
        return clashing


def check_entries(count: int, where: str = "") -> None:
    if count > MAX_ENTRIES:
        raise InputError(f"lists more than the limit of {MAX_ENTRIES:,} nodes and links", where)


def port_or_none(value: object) -> int | None:
    """A port number, or None for other tools' named and reserved ports, which we cannot program."""
    with suppress(InputError):
        return parse_port(value)
    return None


def choose_network(
    networks: Mapping[str, Network],
    chosen: str | None,
    format_name: str,
    builder: TopologyBuilder,
    *preferences: Callable[[Network], bool],
) -> Network:
    """The network that the user chose, or else the only one left by `preferences`, in order."""
    listed = ", ".join(map(quoted, list(networks)[:10])) + (", ..." if len(networks) > 10 else "")
    if chosen is not None:
        if chosen not in networks:
            raise InputError(f"has no network {quoted(chosen)}; it holds {listed}")
        return networks[chosen]
    names = list(networks)
    for prefers in preferences:
        names = [name for name in names if prefers(networks[name])] or names
    option = f"--format {format_name}:NAME"
    if len(names) > 1:
        raise InputError(f"holds several networks: {listed}; choose one with {option}")
    if len(networks) > 1:
        builder.assume(f"Of {listed}, the network is {quoted(names[0])}; {option} picks another.")
    return networks[names[0]]


@dataclass(frozen=True)
class Entry:
    """A part of a reply, which may be absent, and its place for error messages."""

    value: object
    field: str = ""

    def __getitem__(self, key: str) -> "Entry":
        """The part under a key, with or without the prefix that names its YANG module."""
        field = f"{self.field}.{key}".removeprefix(".")
        if self.value is None:
            return Entry(None, field)
        if not isinstance(self.value, dict):
            raise InputError(f"must be an object, not {quoted(self.value)}", self.field)
        if key in self.value:
            return Entry(self.value[key], field)
        prefixed = (value for name, value in self.value.items() if name.endswith(f":{key}"))
        return Entry(next(prefixed, None), field)

    def has(self, key: str) -> bool:
        return isinstance(self.value, dict) and any(
            name.rpartition(":")[2] == key for name in self.value
        )

    def items(self) -> Iterator["Entry"]:
        """A list's entries. An absent list is empty, and a lone object is one, as in XML."""
        if isinstance(self.value, dict):
            yield self
        elif isinstance(self.value, list):
            check_entries(len(self.value), self.field)
            for place, item in enumerate(self.value):
                yield Entry(item, f"{self.field}[{place}]")
        elif self.value is not None:
            raise InputError(f"must be a list, not {quoted(self.value)}", self.field)

    def required(self, parse: Callable[[object], Value]) -> Value:
        if self.value is None:
            raise InputError("is missing", self.field)
        try:
            return parse(self.value)
        except InputError as error:
            raise InputError(error.reason, self.field) from None

    def optional(self, parse: Callable[[object], Value]) -> Value | None:
        return None if self.value is None else self.required(parse)


def add_reply(draft: Draft, node_named: Callable[[str], Node], builder: TopologyBuilder) -> None:
    """Add a reply's draft, and the nodes that only its links name. Each link is one direction."""
    known = {node.id for node, _ in draft.nodes}
    builder.has_node_list = bool(known)
    for link, where, _ in draft.links:
        for name in (link.source, link.target):
            if name not in known:
                known.add(name)
                draft.nodes.append((node_named(name), where))
    if draft.nodes and all(node.dpid is not None for node, _ in draft.nodes):
        # Controllers list switches in an order that changes from one reply to the next.
        draft.nodes.sort(key=lambda entry: entry[0].dpid or 0)
        builder.has_node_list = True
        builder.assume("The switches, and so a matrix's rows, are in the order of their dpids.")
    pairs = {(link.source, link.target) for link, _, _ in draft.links}
    if one_way := sum(pair[::-1] not in pairs for pair in pairs):
        builder.assume(f"Pairs of nodes that are linked one way only stay so: {one_way:,}.")
    builder.may_be_empty = True
    draft.add_to(builder)
