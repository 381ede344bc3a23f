"""The TOTEM toolbox's XML domains."""

from xml.etree.ElementTree import Element

from geminet.errors import InputError
from geminet.formats.contents import located
from geminet.formats.fields import delay_ms, parse_capacity, parse_metric, placed_node
from geminet.formats.syntax import totem
from geminet.formats.syntax.numerals import Numerals
from geminet.formats.syntax.xml_text import line_of
from geminet.formats.topologies.builder import Content, TopologyBuilder, TopologyFormat
from geminet.network.topology import Link, check_size
from geminet.network.units import format_rate

_NOTHING = Element("absent")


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
    igp = {item.get("id"): item for item in root.iterfind("igp/links/link")}
    unit, delay_unit = totem.bandwidth_unit(root), totem.stated_unit(root, "delay") or "ms"
    numerals = Numerals(lambda: (_text(item, "bw") for item in links), point_is_usual=True)
    for item in links:
        routing = igp.get(item.get("id"), _NOTHING)
        ends = _attribute(item, "from", "node"), _attribute(item, "to", "node")
        bandwidth = _text(item, "bw") or _text(routing, "static/mbw")
        delay = _text(item, "delay")
        with located(line_of(item)):
            link = Link(
                *ends,
                parse_capacity(numerals.rate(bandwidth, unit or 1.0)) if bandwidth else None,
                parse_metric(_text(routing, "static/metric") or 1),
                up=not _is_down(item) and down.isdisjoint(ends),
                delay_ms=delay_ms(delay, delay_unit) if delay else None,
            )
        builder.add_link(link, line_of(item), both_directions=False)
    builder.assume("Each link is one direction.")
    if unit:
        builder.assume(f"Bandwidths are in units of {format_rate(unit)}, as the file says.")
    else:
        builder.assume("The file names no unit, so bandwidths are taken as they are.")


def _text(element: Element, path: str) -> str:
    return element.findtext(path, "").strip()


def _attribute(element: Element, child: str, name: str) -> str:
    return next(element.iterfind(child), _NOTHING).get(name, "").strip()


def _is_down(element: Element) -> bool:
    return _text(element, "status").upper() == "DOWN"


TOTEM = TopologyFormat(
    "totem", lambda content: content.is_xml and content.xml.tag == "domain", _read
)
