"""The Graph Modelling Language, as the Topology Zoo, networkx, igraph and yEd write it."""

import html
import html.entities
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from geminet.errors import InputError
from geminet.formats.contents import located
from geminet.formats.syntax.json_text import MAX_NESTING
from geminet.formats.syntax.tokens import Token, token_pattern, tokens
from geminet.formats.topologies import attributes
from geminet.formats.topologies.attributes import Edge, Spellings, Vertex
from geminet.formats.topologies.builder import Content, TopologyBuilder, TopologyFormat
from geminet.formats.topologies.draft import check_entries
from geminet.formats.topologies.link_fields import (
    LONGEST_VALUE,
    meaning_of,
    parse_truth,
    plain_name,
)
from geminet.network.topology import MAX_NODES

_TOKEN = token_pattern(
    r"\#.*+", open=r"\[", close=r"\]", string=r'"[^"]*+"', word=r'[^\s\[\]"]++'
)  # fmt: skip
_START = re.compile(
    r'(?:\s++|\#.*+|(?!graph\b)\w++[ \t]++(?:"[^"]*+"|[\d.]++))*+graph\s*+\[', re.IGNORECASE
)
_KEY = re.compile(r"[^\W\d][\w.:-]*")
_WHOLE = re.compile(r"\+?(-?)0*(\d{1,30})(?:\.0*)?")
_ENTITY = re.compile(r"&(?:#[0-9]{1,7};|#[xX][0-9a-fA-F]{1,6};|(\w{1,32};))")
_STRUCTURE = frozenset(("id", "source", "target", "directed"))
_SINGLE = _STRUCTURE | {"dpid", "latitude", "longitude", "linklabel", "linkspeedunits"}


@dataclass
class _Block:
    where: str
    values: dict[str, str] = field(default_factory=dict)
    blocks: list[tuple[str, "_Block"]] = field(default_factory=list)

    def named(self, key: str) -> list["_Block"]:
        return [block for name, block in self.blocks if name == key]

    def required(self, key: str) -> str:
        if key not in self.values:
            raise InputError(f'this entry has no "{key}"', self.where)
        return self.values[key]


def _read(content: Content, builder: TopologyBuilder) -> None:
    graphs = _block(tokens(_TOKEN, content.text), "line 1", 0, names := Spellings()).named("graph")
    if len(graphs) != 1:
        raise InputError(f'must hold one "graph [ ... ]", not {len(graphs):,}')
    (graph,) = graphs
    with located("directed"):
        directed = parse_truth(graph.values["directed"]) if "directed" in graph.values else None
    vertices = [
        Vertex(node.required("id"), node.values, node.where) for node in graph.named("node")
    ]
    edges = [
        Edge(edge.required("source"), edge.required("target"), directed, edge.values, edge.where)
        for edge in graph.named("edge")
    ]
    attributes.add_graph(vertices, edges, names, builder)


def _block(stream: Iterator[Token], where: str, depth: int, names: Spellings) -> _Block:
    """The pairs of key and value up to the closing bracket, or at depth 0 the end of the file."""
    if depth > MAX_NESTING:
        raise InputError(f"is nested more than {MAX_NESTING} levels deep", where)
    block, nodes = _Block(where), 0
    while (name := next(stream)).kind != ("close" if depth else "end"):
        if name.kind != "word" or not _KEY.fullmatch(name.text):
            raise name.unexpected("GML", f'a key, or "]" to close {where}' if depth else "a key")
        key, value = plain_name(name.text), next(stream)
        if value.kind == "open":
            inner = _block(stream, name.field, depth + 1, names)
            if key in ("graph", "node", "edge"):
                block.blocks.append((key, inner))
                check_entries(len(block.blocks), name.field)
                if (nodes := nodes + (key == "node")) > MAX_NODES:
                    raise InputError(f"has more than the limit of {MAX_NODES:,} nodes", name.field)
        elif value.kind not in ("word", "string"):
            raise value.unexpected("GML", "a value")
        elif key in _STRUCTURE or names.keeps(name.text):
            _keep(block, key, value)
    return block


def _keep(block: _Block, key: str, value: Token) -> None:
    text = value.text
    if value.kind == "string":
        text = _ENTITY.sub(_unescaped, text[1:-1])
    elif len(text) < 64 and (whole := _WHOLE.fullmatch(text)):
        text = whole[1] + whole[2]
    if key not in block.values:
        block.values[key] = text
    elif key == "srlgs":  # A list is written by repeating its key.
        if len(block.values[key]) <= LONGEST_VALUE:
            block.values[key] += f",{text}"
    elif text != block.values[key] and (key in _SINGLE or meaning_of(key)):
        raise InputError(f'"{key}" is given twice, with different values', value.field)
    if block.values[key] == "_networkx_list_start":  # It marks a list of one item.
        del block.values[key]


def _unescaped(entity: re.Match[str]) -> str:
    """An entity's character. Unlike `html.unescape` on the whole text, it spares "R&notes"."""
    return html.entities.html5.get(entity[1], entity[0]) if entity[1] else html.unescape(entity[0])


GML = TopologyFormat("gml", lambda content: bool(_START.match(content.text)), _read)
