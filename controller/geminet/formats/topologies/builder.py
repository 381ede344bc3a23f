"""The rules that hold between a topology's entries, whichever format they were read from."""

from dataclasses import dataclass, replace

from geminet.errors import InputError, quoted
from geminet.formats.fields import parse_capacity
from geminet.network.topology import Link, Node, Prefix, Topology, unknown_node


@dataclass(frozen=True)
class _PortUse:
    """What one direction of a port is wired to. Hosts have no node and no port."""

    far_node: str | None
    far_port: int | None
    field: str

    def agrees_with(self, other: "_PortUse") -> bool:
        return self.far_node == other.far_node and (
            self.far_port == other.far_port or None in (self.far_port, other.far_port)
        )


class TopologyBuilder:
    """Takes nodes, then links. `field` is an entry's place in its file, for error messages."""

    def __init__(
        self, default_capacity: float | str | None = None, *, discovering: bool = False
    ) -> None:
        self.discovering = discovering  # Switches will tell of the links, so none need be listed.
        self.default_capacity = parse_default_capacity(default_capacity)
        self.defaulted = 0  # directed links that gave no capacity
        self._nodes: dict[str, Node] = {}
        self._links: list[Link] = []
        self._owners: dict[tuple[str, object], str] = {}
        self._ports: dict[tuple[str, int], dict[str, _PortUse]] = {}  # by "out" and "in"
        self.assumptions: list[str] = []
        self.may_be_empty = False  # as a controller's reply is, before any switch has connected

    def assume(self, text: str) -> None:
        """Note what the file left unsaid, as a sentence for `geminet inspect`."""
        if text not in self.assumptions:
            self.assumptions.append(text)

    def add_node(self, node: Node, field: str) -> None:
        self._claim("id", node.id, field)
        if node.dpid is not None:
            self._claim("dpid", node.dpid, field)
        for place, entry in enumerate(node.prefixes):
            where = f"{field}.prefixes[{place}]"
            self._claim("prefix", str(entry.prefix), where)
            _check_addresses(entry, node, where)
            self._ports.setdefault((node.id, entry.port), {"out": _PortUse(None, None, where)})
        self._nodes[node.id] = node

    def add_link(self, link: Link, field: str, *, both_directions: bool) -> None:
        """A link from a node to itself is dropped: no path can use it."""
        for end, name in (("source", link.source), ("target", link.target)):
            if name not in self._nodes:
                raise unknown_node(name, tuple(self._nodes), f"{field}.{end}")
        if link.source == link.target:
            return
        if link.capacity is None:
            link = replace(link, capacity=self.default_capacity)
            self.defaulted += 1 + both_directions
        if link.source_port is not None:
            use = _PortUse(link.target, link.target_port, f"{field}.source_port")
            self._wire(link.source, link.source_port, use, "out", both_directions)
        if link.target_port is not None:
            use = _PortUse(link.source, link.source_port, f"{field}.target_port")
            self._wire(link.target, link.target_port, use, "in", both_directions)
        self._links += [link, _reversed(link)] if both_directions else [link]

    def topology(self) -> Topology:
        if not self._nodes and not self.may_be_empty:
            raise InputError("the network has no nodes", "nodes")
        return Topology(tuple(self._nodes.values()), tuple(self._links))

    def _claim(self, key: str, value: object, field: str) -> None:
        if owner := self._owners.get((key, value)):
            raise InputError(f"{quoted(value)} is already the {key} of {owner}", f"{field}.{key}")
        self._owners[key, value] = field

    def _wire(self, node: str, port: int, use: _PortUse, direction: str, both: bool) -> None:
        """Only the two directions of one cable may share a port."""
        uses = self._ports.setdefault((node, port), {})
        directions = ("out", "in") if both else (direction,)
        for taken, other in uses.items():
            if taken in directions or not use.agrees_with(other):
                raise InputError(
                    f"port {port} of {quoted(node)} is already used by {other.field}", use.field
                )
        uses.update(dict.fromkeys(directions, use))


def parse_default_capacity(value: float | str | None) -> float | None:
    try:
        return None if value is None else parse_capacity(value)
    except InputError as error:
        raise InputError(error.reason, "default_capacity") from None


def _check_addresses(entry: Prefix, node: Node, field: str) -> None:
    """A gateway or a next hop that no host could use is a slip of the pen."""
    for key, address in ("gateway", entry.gateway), ("next_hop", entry.next_hop):
        if address is not None and address.version != entry.prefix.version:
            reason = f"{address} is not an IPv{entry.prefix.version} address, as the prefix is"
            raise InputError(reason, f"{field}.{key}")
    if entry.next_hop is not None:
        if any(one.gateway == entry.next_hop and one.port == entry.port for one in node.prefixes):
            reason = f"{entry.next_hop} is Geminet's own gateway address; give the router's"
            raise InputError(reason, f"{field}.next_hop")
    elif (gateway := entry.gateway) is not None:
        link_local = gateway.version == 6 and gateway.is_link_local
        if not (link_local or entry.has_host(gateway)):
            reason = f"{gateway} is not a host address in {entry.prefix}"
            raise InputError(reason, f"{field}.gateway")


def _reversed(link: Link) -> Link:
    return replace(
        link,
        source=link.target,
        target=link.source,
        source_port=link.target_port,
        target_port=link.source_port,
    )
