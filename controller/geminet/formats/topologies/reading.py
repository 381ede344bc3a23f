"""Reads a topology from bytes in any format, with the reader's account of it."""

import hashlib
import re
from dataclasses import dataclass, field, replace

from geminet.errors import InputError, first_few, quoted
from geminet.formats.contents import located, unzipped
from geminet.formats.findings import Findings, NamedColumns, require_named_columns
from geminet.formats.syntax.sheets import is_records, sheets_in, table_of_records
from geminet.formats.topologies import link_list
from geminet.formats.topologies.builder import Content, TopologyBuilder, TopologyFormat
from geminet.formats.topologies.node_link import NODE_LINK, add_loose_document
from geminet.formats.topologies.node_order import in_order
from geminet.formats.topologies.registry import FORMAT_NAMES, FORMATS
from geminet.network.topology import Topology
from geminet.network.units import format_rate

MAX_UPLOAD_BYTES = 32 * 2**20  # as sent, and once unpacked

_PARAMETERS = {
    "--format": "format",
    "--default-capacity": "default_capacity",
    "--node-order": "node_order",
    "--column": "column",
}
_NODE_SHEET = re.compile(r"nodes?|routers?|sites?|switches|devices?", re.IGNORECASE)


@dataclass(frozen=True)
class Reading:
    """A topology as it was read, and the reader's account of it."""

    topology: Topology  # a controller's may have no nodes
    format: str
    findings: Findings = field(default_factory=Findings)
    order_warning: str | None = None  # It matters only to a matrix without names.
    digest: str = field(default="", compare=False)  # of the bytes

    @property
    def assumptions(self) -> tuple[str, ...]:
        return tuple(self.findings.assumptions)

    def facts(self, *, order_matters: bool = True) -> dict[str, list[str]]:
        order = [self.order_warning] if self.order_warning and order_matters else []
        return self.findings.facts() | {"warnings": self.findings.warnings + order}

    def require_nodes(self) -> Topology:
        if not self.topology.nodes:
            raise InputError(f"the network has no nodes: this {self.format} reply is empty")
        return self.topology

    def require_capacities(self) -> Topology:
        try:
            self.require_nodes().require_capacities()
        except InputError as error:
            if not (self.topology.nodes and (unused := self.findings.unused)):
                raise
            advice = (
                f", or --column capacity=NAME for one of {first_few(list(map(quoted, unused)), 20)}"
            )
            raise InputError(error.reason + advice, error.field) from None
        return self.topology


def read_content(
    content: Content,
    default_capacity: float | str | None = None,
    *,
    discovering: bool = False,
    node_order: str | None = None,
    unpacked_limit: int = MAX_UPLOAD_BYTES,
) -> Reading:
    builder = TopologyBuilder(default_capacity, discovering=discovering, columns=content.columns)
    digest, place = hashlib.sha256(content.data).hexdigest(), ""
    if (sheets := sheets_in(content.data, unpacked_limit)) is not None:
        place, content = _sheet_of_links(sheets, content, builder)
    try:
        chosen = _detected(content) if content.format is None else _named(content.format)
        if (
            chosen in (NODE_LINK, link_list.LINK_LIST)
            and content.is_json
            and is_records(content.json)
        ):
            chosen, content = (
                link_list.LINK_LIST,
                _as_table(table_of_records(content.json), content),
            )
        chosen.read(content, builder)
        if content.has_guessed_code_page:
            builder.assume("The text is not UTF-8, so it is taken for Windows-1252.")
        return replace(_finished(builder, chosen.name, node_order), digest=digest)
    except InputError as error:
        # The builder names a part of an entry as JSON would, which reads badly after a line.
        with located(place):
            raise InputError(error.reason, re.sub(r"^(line \d+)\.", r"\1, ", error.field)) from None


def read_document(
    document: object,
    default_capacity: float | str | None = None,
    *,
    discovering: bool = False,
    node_order: str | None = None,
    columns: NamedColumns = (),
) -> Reading:
    """Read node-link data that is in memory, as a file of it would be read."""
    builder = TopologyBuilder(default_capacity, discovering=discovering, columns=columns)
    add_loose_document(document, builder)
    return _finished(builder, NODE_LINK.name, node_order)


def _finished(builder: TopologyBuilder, format_name: str, node_order: str | None) -> Reading:
    findings, listed = builder.findings, builder.has_node_list
    topology, order_warning = in_order(
        builder.topology(), node_order, findings, has_node_list=listed
    )
    if builder.defaulted and builder.default_capacity is not None:
        rate = format_rate(builder.default_capacity)
        builder.assume(f"Links that give no capacity get {rate}: {builder.defaulted:,}.")
    for node in topology.nodes:
        if node.label != node.id and node.label in topology.node_numbers:
            builder.assume(
                f"{quoted(node.label)} is one node's label and another's id. The id counts."
            )
            break
    return Reading(topology, format_name, findings, order_warning)


def _as_table(text: str, content: Content) -> Content:
    return replace(content, data=text.encode(errors="replace"))


def _sheet_of_links(
    sheets: dict[str, str], content: Content, builder: TopologyBuilder
) -> tuple[str, Content]:
    """The one sheet that lists links, and its place for messages."""
    nodes = next((name for name in sheets if _NODE_SHEET.fullmatch(name)), None)
    listed = replace(content, node_sheet=sheets[nodes]) if nodes else content
    tables = {name: _as_table(text, listed) for name, text in sheets.items() if name != nodes}
    names = [name for name, table in tables.items() if _lists_links(table)]
    if content.network is not None:
        names = [name for name in tables if name == content.network]
    elif len(tables) == 1:
        names = list(tables)
    elif len(names) > 1:  # Traffic may be under headings that could be a link's.
        names = [one for one in names if re.search("link|edge|topo|cable", one.lower())] or names
    if len(names) != 1:
        raise InputError(
            f"has {len(names) or 'no'} sheets of links among "
            f"{first_few(list(map(quoted, sheets)), 10)}; choose one with --format csv:SHEET"
        )
    for name in (name for name in tables if name not in names):
        builder.findings.leave_unused(f"the sheet {name}")
    if len(sheets) > 1:
        builder.assume(f"The links are those of the sheet {quoted(names[0])}.")
    return f"sheet {quoted(names[0])}" * bool(names[0]), tables[names[0]]


def _lists_links(table: Content) -> bool:
    known = not table.is_json and any(each.recognises(table) for each in FORMATS)
    return known and not link_list.lists_demands(table)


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
    advice = 'if it lists links, give it a header such as "source,target,capacity"'
    if (missing := link_list.missing_header(content)) is not None:
        advice = f"if it lists links: {missing}"
    raise InputError(
        f"is not a topology in a known format ({FORMAT_NAMES}); name it with --format, or {advice}"
    )


@dataclass(frozen=True)
class TopologyDefaults:
    """The daemon's settings for reading topologies, where a request does not choose."""

    capacity: float | None = None
    discovering: bool = False  # Switches or routers will tell of the links and their capacities.
    node_order: str | None = None


@dataclass(frozen=True)
class TopologyUpload:
    """A topology file as a request carries it, not yet read."""

    data: bytes
    format: str | None = None
    default_capacity: str | None = None
    node_order: str | None = None
    columns: NamedColumns = ()

    def read(self, defaults: TopologyDefaults) -> Reading:
        """Read it, requiring nodes and, unless they are to be discovered, capacities."""
        if len(self.data) > MAX_UPLOAD_BYTES:
            raise InputError(f"is over the limit of {MAX_UPLOAD_BYTES // 2**20} MiB", "file")
        try:
            reading = read_content(
                Content(unzipped(self.data, MAX_UPLOAD_BYTES), self.format or None, self.columns),
                self.default_capacity or defaults.capacity,
                discovering=defaults.discovering,
                node_order=self.node_order or defaults.node_order,
            )
            require_named_columns(self.columns, reading.findings)
            reading.require_nodes() if defaults.discovering else reading.require_capacities()
        except InputError as error:
            names = (name for option, name in _PARAMETERS.items() if option in str(error))
            hint = "".join(f" (in a request: {name})" for name in names)
            raise InputError(error.reason + hint, error.field) from None
        return reading
