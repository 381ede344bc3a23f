"""Graphviz dot, with the conventions of YATES and Frenetic for hosts, switch ids and ports."""

import re

from geminet.formats.topologies.attributes import Edge, Vertex, add_graph
from geminet.formats.topologies.builder import TopologyBuilder
from geminet.formats.topologies.dot_syntax import COMMENT, parse_dot
from geminet.formats.topologies.source import Source, TopologyFormat

_GAP = rf"(?:\s++|{COMMENT})*+"
_START = re.compile(
    rf'{_GAP}(?:strict\s++)?(?:di)?graph\b{_GAP}(?:"(?:[^"\\]++|\\.)*+"|[\w.]++)?{_GAP}\{{',
    re.IGNORECASE,
)


def _read(source: Source, builder: TopologyBuilder) -> None:
    vertices, edges = parse_dot(source.text)
    hosts = {vertex.id for vertex in vertices if _type(vertex) == "host"}
    switches = [_as_switch(vertex) for vertex in vertices if vertex.id not in hosts]
    if hosts:
        builder.assume(f"Nodes of type=host are left out, with their links: {len(hosts):,}.")
    links = [_as_drawn(edge, builder) for edge in edges if hosts.isdisjoint(edge[:2])]
    add_graph(switches, links, builder)


def _type(vertex: Vertex) -> str:
    return vertex.attributes.get("type", "")[:20].strip().lower()


def _as_switch(vertex: Vertex) -> Vertex:
    given = dict(vertex.attributes)
    if _type(vertex) == "switch" and re.fullmatch(r"0|[1-9][0-9]{0,14}", given.get("id", "")):
        given.setdefault("dpid", given["id"])
    if given.get("label") == r"\N":  # Graphviz's default, which stands for the node's name.
        del given["label"]
    return vertex._replace(attributes=given)


def _as_drawn(edge: Edge, builder: TopologyBuilder) -> Edge:
    if edge.directed and edge.attributes.get("dir") in ("both", "none"):
        builder.assume("An edge with dir=both or dir=none is undirected.")
        return edge._replace(directed=False)
    if edge.directed and edge.attributes.get("dir") == "back":
        builder.assume("An edge with dir=back runs as it is written, not as it is drawn.")
    return edge


DOT = TopologyFormat("dot", lambda source: bool(_START.match(source.text)), _read)
