"""SNDlib networks, native and XML."""

import re
from dataclasses import replace

from geminet.errors import InputError, quoted
from geminet.formats.contents import located
from geminet.formats.fields import parse_capacity, parse_metric, placed_node
from geminet.formats.syntax import sndlib
from geminet.formats.syntax.numerals import Numerals
from geminet.formats.syntax.xml_text import line_of
from geminet.formats.topologies.builder import Content, TopologyBuilder, TopologyFormat, add_cables
from geminet.formats.topologies.planning_tools.doubts import warn_of
from geminet.network.topology import Link, check_size
from geminet.network.units import format_rate

_READ_SECTIONS = ("META", "NODES", "LINKS", "DEMANDS")
_FILLED_SECTION = re.compile(r"^[^\S\n]*+(\w++)[^\S\n]*+\([^\S\n]*+\n(?!\s*+\))", re.MULTILINE)
# What else an entry may hold, as the native form and as XML have it.
_UNUSED = {
    "modules that could be bought": (
        re.compile(r"^[^#()\n]++\([^()\n]++\)[^#()\n]++\( *+[\d.]", re.MULTILINE),
        "networkStructure/links/link/additionalModules/addModule",
    ),
    "the demands' limits on path length": (
        re.compile(r"^[^#()\n]++\([^()\n]++\)(?:[ \t]++[\d.]++){3}[ \t]*+$", re.MULTILINE),
        "demands/demand/maxPathLength",
    ),
}
_LINK_PARTS = ("source", "target", "preInstalledModule", "routingCost", "additionalModules")


def _read(instance: sndlib.Instance, builder: TopologyBuilder) -> None:
    check_size(len(instance.nodes), len(instance.links))
    for where, (name, longitude, latitude) in instance.nodes:
        with located(where):
            node = placed_node(name, longitude, latitude)
        builder.add_node(node, where)
    numerals = Numerals(lambda: (cells[2] for _, cells in instance.links), point_is_usual=True)
    links, costs = [], []
    for where, (source, target, installed, cost) in instance.links:
        with located(where):
            capacity = parse_capacity(numerals.rate(installed or "0", instance.unit or 1.0))
            costs.append(parse_metric(numerals.plain(cost)) if cost.strip("0.,") else 0.0)
        links.append((where, Link(source, target, capacity or None)))
    if costs and all(costs):
        builder.assume("Routing costs are the metrics.")
        links = [
            (where, replace(link, metric=cost))
            for (where, link), cost in zip(links, costs, strict=True)
        ]
    elif any(costs):
        builder.assume("Some links have no routing cost, so every metric is 1.")
        builder.findings.leave_unused("routing costs")
    if instance.unit:
        builder.assume(
            f"Capacities are in units of {format_rate(instance.unit)}, as the file says."
        )
    else:
        builder.assume("The file names no unit, so capacities are taken as they are.")
    if any(link.capacity is None for _, link in links):
        builder.assume("Only installed capacity counts, not modules that could be bought.")
    add_cables(builder, links)
    _report_directions([link for _, link in links], builder)


def _report_directions(links: list[Link], builder: TopologyBuilder) -> None:
    """SNDlib leaves directions to a separate file, the model, so say what stands in for it."""
    pairs = dict.fromkeys((link.source, link.target) for link in links)
    if any(pair[::-1] not in pairs for pair in pairs):
        builder.assume(
            "Each direction has a link's full capacity; in SNDlib's undirected model they share it."
        )
        both = [f"{quoted(a)} and {quoted(b)}" for a, b in pairs if a < b and (b, a) in pairs]
        warn_of(builder, "pairs listed both ways, unlike the rest, may be parallel links", both)


def _read_native(content: Content, builder: TopologyBuilder) -> None:
    _read(sndlib.parse_native(content.text), builder)
    for section in _FILLED_SECTION.finditer(content.text):
        if section[1].isupper() and section[1] not in _READ_SECTIONS:
            builder.findings.leave_unused(section[1])
    for name, (pattern, _) in _UNUSED.items():
        if pattern.search(content.text):
            builder.findings.leave_unused(name)


def _read_xml(content: Content, builder: TopologyBuilder) -> None:
    root = content.xml
    for link in root.iterfind("networkStructure/links/link"):
        if len(link.findall("preInstalledModule")) > 1:
            raise InputError("has more than one <preInstalledModule>; add them up", line_of(link))
        for part in link:
            if part.tag not in _LINK_PARTS:
                builder.findings.leave_unused(f"<{part.tag}>")
    _read(sndlib.parse_xml_instance(root), builder)
    if root.find("demands/demand/admissiblePaths/*") is not None:
        builder.findings.leave_unused("<admissiblePaths>")
    for name, (_, path) in _UNUSED.items():
        if root.find(path) is not None:
            builder.findings.leave_unused(name)


SNDLIB = TopologyFormat("sndlib", lambda content: sndlib.is_native(content.text), _read_native)
SNDLIB_XML = TopologyFormat(
    "sndlib-xml", lambda content: content.is_xml and sndlib.is_xml_instance(content.xml), _read_xml
)
