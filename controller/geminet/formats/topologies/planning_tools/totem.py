"""The TOTEM toolbox's XML domains."""

from xml.etree.ElementTree import Element

from geminet.errors import InputError, quoted
from geminet.formats.contents import located
from geminet.formats.fields import delay_ms, parse_capacity, parse_metric, placed_node
from geminet.formats.syntax import totem
from geminet.formats.syntax.numerals import Numerals
from geminet.formats.syntax.xml_text import line_of
from geminet.formats.topologies.builder import Content, TopologyBuilder, TopologyFormat
from geminet.formats.topologies.planning_tools.doubts import (
    report_missing_metrics,
    warn_of,
    warn_of_one_way_links,
)
from geminet.network.topology import Link, check_size
from geminet.network.units import format_rate

_NOTHING = Element("absent")
# The children that are read, by their parent's path.
_READ = {
    ".": ("info", "topology", "igp"),
    "topology": ("nodes", "links"),
    "topology/nodes": ("node",),
    "topology/nodes/node": ("location", "status", "interfaces"),
    "topology/links": ("link",),
    "topology/links/link": ("from", "to", "bw", "delay", "status", "srlgs"),
    "igp/links/link": ("static",),
    "igp/links/link/static": ("metric", "mbw"),
}


def _read(content: Content, builder: TopologyBuilder) -> None:
    root = content.xml
    if root.tag != "domain":
        raise InputError("is not a TOTEM topology, whose root is <domain>")
    nodes, links = root.findall("topology/nodes/node"), root.findall("topology/links/link")
    check_size(len(nodes), len(links))
    for item in nodes:
        place = _attribute(item, "location", "longitude"), _attribute(item, "location", "latitude")
        with located(line_of(item)):
            node = placed_node(item.get("id", "").strip(), *place)
        builder.add_node(node, line_of(item))
    down = {item.get("id", "").strip() for item in nodes if _is_down(item)}
    down_interfaces = {
        (item.get("id", "").strip(), interface.get("id", "").strip())
        for item in nodes
        for interface in item.iterfind("interfaces/interface")
        if _is_down(interface)
    }
    igp = _igp_entries(root, links, builder)
    unit, delay_unit = totem.bandwidth_unit(root), totem.stated_unit(root, "delay") or "ms"
    numerals = Numerals(lambda: (_text(item, "bw") for item in links), point_is_usual=True)
    added, without_metric, narrower = [], [], []
    for item in links:
        routing = igp.get(item.get("id"), _NOTHING)
        ends = _attribute(item, "from", "node"), _attribute(item, "to", "node")
        bandwidth = _text(item, "bw") or _text(routing, "static/mbw")
        delay, metric = _text(item, "delay"), _text(routing, "static/metric")
        interfaces = (
            (ends[0], _attribute(item, "from", "if")),
            (ends[1], _attribute(item, "to", "if")),
        )
        up = not _is_down(item) and down.isdisjoint(ends) and down_interfaces.isdisjoint(interfaces)
        groups = ((group.text or "").strip() for group in item.iterfind("srlgs/srlg"))
        with located(line_of(item)):
            link = Link(
                *ends,
                parse_capacity(numerals.rate(bandwidth, unit or 1.0)) if bandwidth else None,
                parse_metric(metric or 1),
                up=up,
                srlgs=tuple(filter(None, groups)),
                delay_ms=delay_ms(delay, delay_unit) if delay else None,
            )
            most = _text(routing, "static/mbw")
            if most and numerals.rate(most, unit or 1.0) < (link.capacity or 0.0):
                narrower.append(line_of(item))
        builder.add_link(link, line_of(item), both_directions=False)
        added.append(link)
        without_metric += [] if metric else [line_of(item)]
    report_missing_metrics(builder, without_metric, len(links))
    warn_of(builder, "links keep their <bw>, though the IGP's <mbw> is lower", narrower)
    warn_of_one_way_links(builder, added)
    for path, known in _READ.items():
        for part in root.iterfind(f"{path}/*"):
            if part.tag not in known:
                builder.findings.leave_unused(f"<{part.tag}>")
    builder.assume("Each link is one direction.")
    if unit:
        builder.assume(f"Bandwidths are in units of {format_rate(unit)}, as the file says.")
    else:
        builder.assume("The file names no unit, so bandwidths are taken as they are.")


def _igp_entries(
    root: Element, links: list[Element], builder: TopologyBuilder
) -> dict[str | None, Element]:
    """The IGP's entry for each link's id."""
    entries: dict[str | None, Element] = {}
    ids, strays = {item.get("id") for item in links}, []
    for item in root.iterfind("igp/links/link"):
        if item.get("id") in entries or item.get("id") not in ids:
            strays.append(line_of(item))
        entries.setdefault(item.get("id"), item)
    warn_of(builder, "IGP entries that repeat an id or name no link are left unused", strays)
    return entries


def _text(element: Element, path: str) -> str:
    return element.findtext(path, "").strip()


def _attribute(element: Element, child: str, name: str) -> str:
    return next(element.iterfind(child), _NOTHING).get(name, "").strip()


def _is_down(element: Element) -> bool:
    if (status := _text(element, "status")).upper() not in ("", "UP", "DOWN"):
        raise InputError(f"the status must be UP or DOWN, not {quoted(status)}", line_of(element))
    return status.upper() == "DOWN"


TOTEM = TopologyFormat(
    "totem", lambda content: content.is_xml and content.xml.tag == "domain", _read
)
