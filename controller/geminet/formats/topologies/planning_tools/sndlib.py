"""SNDlib networks, native and XML."""

from dataclasses import replace

from geminet.formats.contents import located
from geminet.formats.fields import parse_capacity, parse_metric, placed_node
from geminet.formats.syntax import sndlib
from geminet.formats.syntax.numerals import Numerals
from geminet.formats.topologies.builder import Content, TopologyBuilder, TopologyFormat, add_cables
from geminet.network.topology import Link, check_size
from geminet.network.units import format_rate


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
    if instance.unit:
        builder.assume(
            f"Capacities are in units of {format_rate(instance.unit)}, as the file says."
        )
    else:
        builder.assume("The file names no unit, so capacities are taken as they are.")
    if any(link.capacity is None for _, link in links):
        builder.assume("Only installed capacity counts, not modules that could be bought.")
    add_cables(builder, links)


def _read_native(content: Content, builder: TopologyBuilder) -> None:
    _read(sndlib.parse_native(content.text), builder)


def _read_xml(content: Content, builder: TopologyBuilder) -> None:
    _read(sndlib.parse_xml_instance(content.xml), builder)


SNDLIB = TopologyFormat("sndlib", lambda content: sndlib.is_native(content.text), _read_native)
SNDLIB_XML = TopologyFormat(
    "sndlib-xml", lambda content: content.is_xml and sndlib.is_xml_instance(content.xml), _read_xml
)
