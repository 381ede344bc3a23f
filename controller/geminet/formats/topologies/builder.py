"""What every reader of topologies works with: a `Content` to read, and a `TopologyBuilder` to fill.

The builder enforces the rules that hold between entries, whichever format they were read from.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from xml.etree.ElementTree import Element

from geminet.errors import InputError, quoted
from geminet.formats.contents import JSON_START, located
from geminet.formats.fields import parse_capacity
from geminet.formats.findings import Findings, NamedColumns
from geminet.formats.syntax.json_text import parse_json_or_lines
from geminet.formats.syntax.text import decode_text
from geminet.formats.syntax.xml_text import parse_xml
from geminet.network.topology import Link, Node, Prefix, Topology, unknown_node

MAX_JSON_VALUES = 5_000_000

_XML_START = re.compile(r"\s*+<[?!\w]")
# What Cyrillic, Greek or East Asian text turns into when it is taken for Windows-1252.
_GARBLED = re.compile(r"[^\x00-\x7f\xa0]{4}|\ufffd")


@dataclass(frozen=True)
class Content:
    """A topology's bytes, viewed as text, JSON or XML. Each view is cached, or is an InputError."""

    data: bytes
    format: str | None = None  # as the user gave it: "gml", or "rfc8345:layer1" with a network
    columns: NamedColumns = ()
    node_sheet: str = ""  # a workbook's table of nodes

    @property
    def network(self) -> str | None:
        """The network that the user chose, of the several that a file may hold."""
        return (self.format or "").partition(":")[2] or None

    @cached_property
    def text(self) -> str:
        return self._decoded[0]

    @property
    def has_guessed_code_page(self) -> bool:
        return self._decoded[1]

    @cached_property
    def _decoded(self) -> tuple[str, bool]:
        try:
            return decode_text(self.data), False
        except InputError:
            # XML declares its own code page, which its parser follows.
            if _XML_START.match(text := self.data.decode("latin-1")):
                return text, False
        text = decode_text(self.data, code_page="cp1252")
        if garbled := _GARBLED.search(text):
            line = text.count("\n", 0, garbled.start()) + 1
            raise InputError("is neither UTF-8 nor Windows-1252; save it as UTF-8", f"line {line}")
        return text, True

    @cached_property
    def is_json(self) -> bool:
        """Whether it starts like JSON. Ask before `json`, unless the format is known."""
        return bool(JSON_START.match(self.text))

    @cached_property
    def is_xml(self) -> bool:
        """Whether it starts like XML. Ask before `xml`, unless the format is known."""
        return bool(_XML_START.match(self.text))

    @cached_property
    def json(self) -> object:
        if self.text.count(",") + self.text.count("[") > MAX_JSON_VALUES:
            raise InputError(f"has more than the limit of {MAX_JSON_VALUES:,} JSON values")
        return parse_json_or_lines(self.text)

    @cached_property
    def xml(self) -> Element:
        return parse_xml(self.data)


@dataclass(frozen=True)
class TopologyFormat:
    """One format's reader. Under `--format`, `read` gets content that `recognises` would refuse."""

    name: str
    recognises: Callable[[Content], bool]
    read: Callable[[Content, "TopologyBuilder"], None]
    holds_several: bool = False  # networks, of which `Content.network` picks one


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
    """Checks and collects nodes, then links. `field` is an entry's place in its file."""

    def __init__(
        self,
        default_capacity: float | str | None = None,
        *,
        discovering: bool = False,
        columns: NamedColumns = (),
    ) -> None:
        self.columns, self.findings = columns, Findings()
        self.has_node_list = True  # False if the nodes are only those that the links mention
        self.discovering = discovering  # Switches will tell of the links, so none need be listed.
        self.default_capacity = parse_default_capacity(default_capacity)
        self.defaulted = 0  # directed links that gave no capacity
        self._nodes: dict[str, Node] = {}
        self._links: list[Link] = []
        self._metrics_stated: set[bool] = set()
        self._owners: dict[tuple[str, object], str] = {}
        self._ports: dict[tuple[str, int], dict[str, _PortUse]] = {}  # by "out" and "in"
        self.may_be_empty = False  # as a controller's reply is, before any switch has connected

    def assume(self, text: str) -> None:
        """Note what the file left unsaid, as a sentence."""
        self.findings.assume(text)

    def note_metric(self, is_stated: bool) -> None:
        """Note whether an entry states a metric. Beside real ones, a metric of 1 draws traffic."""
        self._metrics_stated.add(is_stated)
        if len(self._metrics_stated) == 2:
            self.assume("Links that give no metric get 1.")

    def add_node(self, node: Node, field: str) -> None:
        if node.sid and node.srgb and node.sid < node.srgb:
            raise InputError(f"is below the node's srgb, {node.srgb}", f"{field}.sid")
        for key, value in sorted(node.claims, key=lambda claim: (claim[0] != "id", claim[0])):
            self._claim(key, value, field)
        for place, entry in enumerate(node.prefixes):
            where = f"{field}.prefixes[{place}]"
            self._claim("prefix", str(entry.prefix), where)
            _check_addresses(entry, node, where)
            self._ports.setdefault((node.id, entry.port), {"out": _PortUse(None, None, where)})
        self._nodes[node.id] = node

    def add_link(self, link: Link, field: str, *, both_directions: bool) -> None:
        """Add a link, unless it leads from a node to itself: no path could use it."""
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
        """Record a use of a port, which only the two directions of one cable may share."""
        uses = self._ports.setdefault((node, port), {})
        directions = ("out", "in") if both else (direction,)
        for taken, other in uses.items():
            if taken in directions or not use.agrees_with(other):
                raise InputError(
                    f"port {port} of {quoted(node)} is already used by {other.field}", use.field
                )
        uses.update(dict.fromkeys(directions, use))


def parse_default_capacity(value: float | str | None) -> float | None:
    with located("default_capacity"):
        return None if value is None else parse_capacity(value)


def _check_addresses(entry: Prefix, node: Node, field: str) -> None:
    """Refuse a gateway or a next hop that no host could use."""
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
        source_sid=link.target_sid,
        target_sid=link.source_sid,
    )


Interfaces = Sequence[tuple[object, object]]  # each link's two ports, by number or name, or None


def listed_both_ways(links: Sequence[Link], interfaces: Interfaces | None = None) -> list[bool]:
    """For each link, whether its way back is listed too.

    Ports tell where all links between two nodes have both. Else the two ways must be as many.
    """
    ports = interfaces or [(link.source_port, link.target_port) for link in links]
    entries = [(one.source, one.target, *ends) for one, ends in zip(links, ports, strict=True)]
    count, cabled = Counter(entry[:2] for entry in entries), set(entries)
    vague = {frozenset(entry[:2]) for entry in entries if None in entry}
    return [
        a != b
        and (
            count[a, b] == count[b, a]
            if frozenset((a, b)) in vague
            else (b, a, far, near) in cabled
        )
        for a, b, near, far in entries
    ]


def stand_for_one_direction(
    links: Sequence[Link], builder: TopologyBuilder, *, unsaid: bool
) -> bool:
    """Whether the edges of a graph that is not marked as directed are so all the same.

    They are if the file does not say (`unsaid`), and lists every link both ways.
    """
    links = [link for link in links if link.source != link.target]
    paired = listed_both_ways(links)
    # Two unlike edges alone are as likely to be two cables.
    is_lone_pair = len(links) == 2 and links[0].capacity != links[1].capacity
    if links and unsaid and all(paired) and not is_lone_pair:
        builder.assume(
            "The file does not say whether it is directed, and lists every link both ways, "
            "so each entry is one direction."
        )
        return True
    if count := len(
        {
            frozenset((one.source, one.target))
            for one, twice in zip(links, paired, strict=True)
            if twice
        }
    ):
        clause = (
            f"pairs that are listed both ways have parallel links, whose capacities add: {count:,}"
        )
        builder.assume(f"As the graph is not directed, {clause}.")
        if 2 * sum(paired) > len(links):
            builder.findings.warn(
                f"{clause}; if each entry is one direction, mark the file as directed"
            )
    return False


def add_cables(
    builder: TopologyBuilder,
    links: Sequence[tuple[str, Link]],
    interfaces: Interfaces | None = None,
) -> None:
    """Add each link in both directions, unless its way back is listed too."""
    count = Counter((link.source, link.target) for _, link in links)
    one_way, paired = listed_both_ways([link for _, link in links], interfaces), set()
    for (where, link), is_paired in zip(links, one_way, strict=True):
        builder.add_link(link, where, both_directions=not is_paired)
        paired |= {frozenset((link.source, link.target))} if is_paired else set()
    if paired:
        builder.assume(
            f"Where both directions are listed ({len(paired):,} of the pairs of nodes), "
            "each entry is one direction."
        )
    if any(ends[::-1] not in count for ends in count):
        builder.assume("A link that is listed once stands for both directions.")
    for ends in count:
        if 0 < count[ends[::-1]] < count[ends]:
            builder.assume(
                f"{quoted(ends[0])} to {quoted(ends[1])} is listed more often than the way back. "
                "Wherever that is so, each entry stands for both directions."
            )
            break
