"""REPETITA's .graph files."""

from geminet.formats.contents import located
from geminet.formats.fields import delay_ms, parse_capacity, parse_metric, placed_node
from geminet.formats.syntax import repetita
from geminet.formats.syntax.numerals import Numerals
from geminet.formats.topologies.builder import Content, TopologyBuilder, TopologyFormat
from geminet.formats.topologies.planning_tools.doubts import warn_of_one_way_links
from geminet.network.topology import Link, check_size


def _read(content: Content, builder: TopologyBuilder) -> None:
    nodes, edges = repetita.parse_sections(content.text, "NODES", "EDGES")
    check_size(len(nodes), len(edges))
    for place, (where, (label, x, y)) in enumerate(nodes):
        builder.add_node(placed_node(str(place), x, y, label), where)
    numerals = Numerals(lambda: (cells[4] for _, cells in edges), point_is_usual=True)
    links = []
    for where, (_, start, end, weight, bandwidth, delay) in edges:
        with located(where):
            link = Link(
                str(repetita.position(start, len(nodes))),
                str(repetita.position(end, len(nodes))),
                parse_capacity(numerals.rate(bandwidth, repetita.KILOBIT)),
                parse_metric(weight),
                delay_ms=delay_ms(delay, "us"),
            )
        builder.add_link(link, where, both_directions=False)
        links.append(link)
    warn_of_one_way_links(builder, links)
    builder.assume("A node's id is its position in the file, and each edge is one direction.")
    builder.assume("Bandwidths are in kbit/s, and delays in microseconds.")


REPETITA = TopologyFormat(
    "repetita", lambda content: bool(repetita.first_section(content.text)), _read
)
