"""Reads a topology from bytes in any format, with a record of what was assumed."""

import re
from dataclasses import dataclass

from geminet.errors import InputError, quoted
from geminet.formats.contents import unzipped
from geminet.formats.topologies.builder import Content, TopologyBuilder, TopologyFormat
from geminet.formats.topologies.controllers.onos import ONOS
from geminet.formats.topologies.controllers.ryu import RYU
from geminet.formats.topologies.controllers.yang import OPENDAYLIGHT, RFC_8345
from geminet.formats.topologies.dot import DOT
from geminet.formats.topologies.gml import GML
from geminet.formats.topologies.graphml import GRAPHML
from geminet.formats.topologies.link_list import LINK_LIST
from geminet.formats.topologies.node_link import NODE_LINK
from geminet.formats.topologies.planning_tools.repetita import REPETITA
from geminet.formats.topologies.planning_tools.sndlib import SNDLIB, SNDLIB_XML
from geminet.formats.topologies.planning_tools.totem import TOTEM
from geminet.network.topology import Topology
from geminet.network.units import format_rate

# The first that recognises a file reads it, so the least distinctive come last.
FORMATS: tuple[TopologyFormat, ...] = (
    ONOS,
    RYU,
    OPENDAYLIGHT,
    RFC_8345,
    NODE_LINK,
    GRAPHML,
    GML,
    DOT,
    SNDLIB,
    SNDLIB_XML,
    REPETITA,
    TOTEM,
    LINK_LIST,
)
MAX_UPLOAD_BYTES = 32 * 2**20  # as sent, and once unpacked

_PARAMETERS = {"--format": "format", "--default-capacity": "default_capacity"}


FORMAT_NAMES = ", ".join(sorted(each.name for each in FORMATS))


@dataclass(frozen=True)
class Reading:
    """A topology as it was read, with its format and what was assumed."""

    topology: Topology  # a controller's may have no nodes
    format: str
    assumptions: tuple[str, ...]

    def require_nodes(self) -> Topology:
        if not self.topology.nodes:
            raise InputError(f"the network has no nodes: this {self.format} reply is empty")
        return self.topology


def read_content(
    content: Content, default_capacity: float | str | None = None, *, discovering: bool = False
) -> Reading:
    builder = TopologyBuilder(default_capacity, discovering=discovering)
    chosen = _detected(content) if content.format is None else _named(content.format)
    try:
        chosen.read(content, builder)
        topology = builder.topology()
    except InputError as error:
        # The builder names a part of an entry as JSON would, which reads badly after a line.
        raise InputError(error.reason, re.sub(r"^(line \d+)\.", r"\1, ", error.field)) from None
    if content.has_guessed_code_page:
        builder.assume("The text is not UTF-8, so it is taken for Windows-1252.")
    if builder.defaulted and builder.default_capacity is not None:
        rate = format_rate(builder.default_capacity)
        builder.assume(f"Links that give no capacity get {rate}: {builder.defaulted:,}.")
    for node in topology.nodes:
        if node.label != node.id and node.label in topology.node_numbers:
            builder.assume(
                f"{quoted(node.label)} is one node's label and another's id. The id counts."
            )
            break
    return Reading(topology, chosen.name, tuple(builder.assumptions))


def parse_format(text: str) -> str:
    """Check a format's name, perhaps followed by a colon and a network's, and return it as is."""
    _named(text)
    return text


def _named(text: str) -> TopologyFormat:
    name, _, network = text.partition(":")
    for each in FORMATS:
        if each.name == name.lower():
            if network and not each.holds_several:
                raise InputError(f"{each.name} holds one network, so it takes no name", "format")
            return each
    raise InputError(f"must be one of {FORMAT_NAMES}, not {quoted(name)}", "format")


def _detected(content: Content) -> TopologyFormat:
    if not content.text.strip():
        raise InputError("is empty")
    for each in FORMATS:
        if each.recognises(content):
            return each
    if content.is_xml:
        raise InputError(f"is not a topology: it is XML whose root is {quoted(content.xml.tag)}")
    raise InputError(
        f"is not a topology in a known format ({FORMAT_NAMES}); name it with --format, "
        'or if it lists links, give it a header such as "source,target,capacity"'
    )


@dataclass(frozen=True)
class TopologyUpload:
    """A topology file as a request carries it, not yet read."""

    data: bytes
    format: str | None = None
    default_capacity: str | None = None

    def read(self, fallback_capacity: float | None, discovering: bool = False) -> Reading:
        """Read it, requiring nodes and, unless `discovering`, a capacity on every link."""
        if len(self.data) > MAX_UPLOAD_BYTES:
            raise InputError(f"is over the limit of {MAX_UPLOAD_BYTES // 2**20} MiB", "file")
        try:
            content = Content(unzipped(self.data, MAX_UPLOAD_BYTES), self.format or None)
            capacity = self.default_capacity or fallback_capacity
            reading = read_content(content, capacity, discovering=discovering)
            reading.require_nodes()
            if not discovering:
                reading.topology.require_capacities()
        except InputError as error:
            names = (name for option, name in _PARAMETERS.items() if option in error.reason)
            hint = "".join(f" (in a request: {name})" for name in names)
            raise InputError(error.reason + hint, error.field) from None
        return reading
