"""Reads Graphviz dot (https://graphviz.org/doc/info/lang.html).

It follows the conventions of YATES and Frenetic for hosts, switch ids and ports.
"""

import re
from dataclasses import dataclass
from itertools import pairwise, product

from geminet.errors import InputError
from geminet.formats.syntax.json_text import MAX_NESTING
from geminet.formats.syntax.tokens import Token, token_pattern, tokens
from geminet.formats.topologies.attributes import Edge, Spellings, Vertex, add_graph
from geminet.formats.topologies.builder import Content, TopologyBuilder, TopologyFormat
from geminet.formats.topologies.draft import check_entries
from geminet.formats.topologies.link_fields import plain_name

COMMENT = r"(?://|\#).*+|/\*(?s:.*?)\*/"
_TOKEN = token_pattern(
    COMMENT,
    mark=r"->|--|[{}\[\];,=:+]",
    string=r'"(?:[^"\\]++|\\(?s:.))*+"',
    html=r"<(?:[^<>]++|<[^<>]*+>)*+>",
    # Graphviz would split 10Gbps, 10.0.0.1 or core-1 in two. Nobody means that.
    word=r"(?:-?(?:[\w.]++|[^\s\x00-\x7f]))++(?:(?<=\d[eE])\+\d++)?",
)
_KEYWORDS = frozenset(("strict", "graph", "digraph", "subgraph", "node", "edge"))
_NAMES = ("word", "string", "html")


@dataclass
class _Defaults:
    node: dict[str, str]
    edge: dict[str, str]


def parse_dot(text: str) -> tuple[list[Vertex], list[Edge]]:
    return _Parser(text).graph()


class _Parser:
    def __init__(self, text: str) -> None:
        self._stream = tokens(_TOKEN, text)
        self._next = self._classified(next(self._stream))
        self._strict = self._directed = False
        self._nodes: dict[str, tuple[dict[str, str], str]] = {}
        self._edges: dict[object, Edge] = {}
        self._subgraphs: dict[str, dict[str, None]] = {}
        self._entries = 0
        self.names = Spellings()
        self.lists_nodes = True  # until an edge is the first to mention one

    def graph(self) -> tuple[list[Vertex], list[Edge]]:
        self._strict = self._accept("strict")
        self._directed = self._accept("digraph")
        if not self._directed:
            self._expect("graph", '"graph" or "digraph"')
        if self._next.kind in _NAMES:
            self._name()
        self._body(_Defaults({}, {}), 1)
        self._accept(";")
        self._expect("end", "the end of the file")
        vertices = [Vertex(name, *rest) for name, rest in self._nodes.items()]
        return vertices, list(self._edges.values())

    def _body(self, outer: _Defaults, depth: int) -> dict[str, None]:
        """Parse a block in braces, and return the nodes that it names, in order."""
        if depth > MAX_NESTING:
            raise InputError(f"is nested more than {MAX_NESTING} levels deep", self._next.field)
        self._expect("{", '"{"')
        defaults, members = _Defaults(dict(outer.node), dict(outer.edge)), dict[str, None]()
        while not self._accept("}"):
            if self._accept("node"):
                defaults.node |= self._attributes()
            elif self._accept("edge"):
                defaults.edge |= self._attributes()
            elif self._accept("graph"):
                self._attributes()
            elif not self._accept(";"):
                members |= self._statement(defaults, depth)
        return members

    def _statement(self, defaults: _Defaults, depth: int) -> dict[str, None]:
        where, is_subgraph = self._next.field, self._next.kind in ("subgraph", "{")
        known, ends = len(self._nodes), [self._end(defaults, depth)]
        operator = "->" if self._directed else "--"
        while self._accept(operator):
            ends.append(self._end(defaults, depth))
        if self._next.kind in ("->", "--"):
            raise self._next.unexpected("dot", f'"{operator}" in this kind of graph')
        given = self._attributes()
        self.lists_nodes &= len(ends) == 1 or len(self._nodes) == known
        if len(ends) == 1 and not is_subgraph:
            for name in ends[0]:
                self._nodes[name][0].update(given)
        for tails, heads in pairwise(ends):
            self._count(len(tails) * len(heads))
            for tail, head in product(tails, heads):
                self._add_edge(Edge(tail, head, self._directed, given, where), defaults)
        return {name: None for end in ends for name in end}

    def _end(self, defaults: _Defaults, depth: int) -> dict[str, None]:
        """The nodes at one end of an edge: a subgraph, or a list of one or more."""
        if self._accept("subgraph") and self._next.kind in _NAMES:
            members = self._subgraphs.setdefault(self._name(), {})
            self._count(len(members))
            if self._next.kind == "{":
                members |= self._body(defaults, depth + 1)
            return dict(members)
        if self._next.kind == "{":
            return self._body(defaults, depth + 1)
        members = {}
        while not members or self._accept(","):
            where, name = self._next.field, self._name()
            if self._accept("="):  # An attribute of the graph.
                self._name()
                break
            while self._accept(":"):  # Where on the node's shape the edge is drawn.
                self._name()
            if name not in self._nodes:
                self._count(1)
                self._nodes[name] = dict(defaults.node), where
            members[name] = None
        return members

    def _add_edge(self, edge: Edge, defaults: _Defaults) -> None:
        """Add an edge. A strict graph has one between two nodes, which later mentions amend."""
        ends = edge[:2] if self._directed else frozenset(edge[:2])
        key = ends if self._strict else len(self._edges)
        first = self._edges.get(key) or edge._replace(attributes=defaults.edge)
        self._edges[key] = first._replace(attributes={**first.attributes, **edge.attributes})

    def _attributes(self) -> dict[str, str]:
        given = {}
        while self._accept("["):
            while not self._accept("]"):
                name = self._name()
                self._expect("=", '"=" (a value with a space or a comma needs quotes)')
                value = self._name()
                if self.names.keeps(name):
                    given[plain_name(name)] = value
                if not self._accept(","):
                    self._accept(";")
        return given

    def _name(self) -> str:
        if self._next.kind not in _NAMES:
            raise self._next.unexpected("dot", "a name")
        parts = [self._take()]
        while parts[0].kind == "string" and self._accept("+"):
            parts.append(self._expect("string", "quoted text"))
        return "".join(map(_unquoted, parts))

    def _count(self, entries: int) -> None:
        self._entries += entries
        check_entries(self._entries, self._next.field)

    def _take(self) -> Token:
        taken, self._next = self._next, self._classified(next(self._stream))
        return taken

    def _accept(self, kind: str) -> bool:
        return self._next.kind == kind and bool(self._take())

    def _expect(self, kind: str, expected: str) -> Token:
        if self._next.kind != kind:
            raise self._next.unexpected("dot", expected)
        return self._take()

    @staticmethod
    def _classified(token: Token) -> Token:
        """The token, with each mark and keyword made a kind of its own."""
        if token.kind == "mark" or (token.kind == "word" and token.text.lower() in _KEYWORDS):
            return Token(token.text.lower(), token.text, token.line)
        return token


def _unquoted(token: Token) -> str:
    if token.kind == "html":
        return " ".join(re.sub(r"<[^<>]*>", " ", token.text[1:-1]).split())
    if token.kind == "string":
        return token.text[1:-1].replace("\\\n", "").replace('\\"', '"')
    return token.text


_GAP = rf"(?:\s++|{COMMENT})*+"
_START = re.compile(
    rf'{_GAP}(?:strict\s++)?(?:di)?graph\b{_GAP}(?:"(?:[^"\\]++|\\.)*+"|[\w.]++)?{_GAP}\{{',
    re.IGNORECASE,
)


def _read(content: Content, builder: TopologyBuilder) -> None:
    parser = _Parser(content.text)
    vertices, edges = parser.graph()
    builder.has_node_list = parser.lists_nodes
    hosts = {vertex.id for vertex in vertices if _type(vertex) == "host"}
    switches = [_as_switch(vertex) for vertex in vertices if vertex.id not in hosts]
    if hosts:
        builder.assume(f"Nodes of type=host are left out, with their links: {len(hosts):,}.")
    links = [_as_drawn(edge, builder) for edge in edges if hosts.isdisjoint(edge[:2])]
    add_graph(switches, links, parser.names, builder)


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


DOT = TopologyFormat("dot", lambda content: bool(_START.match(content.text)), _read)
