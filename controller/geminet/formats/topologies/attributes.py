"""Nodes and links from the free-form attributes of GML, GraphML and dot."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

from geminet.errors import InputError
from geminet.formats import fields
from geminet.formats.contents import located
from geminet.formats.topologies.builder import TopologyBuilder, stand_for_one_direction
from geminet.formats.topologies.draft import Draft, DraftLink
from geminet.formats.topologies.link_fields import LONGEST_VALUE, LinkFields, meaning_of, plain_name
from geminet.formats.topologies.speeds import speed_in
from geminet.network.topology import Link, Node, node_id

Value = TypeVar("Value")
Attributes = Mapping[str, str]  # by `plain_name`

# Of each group, the first that an entry has is used.
_LABEL = ("label", "name")
_LATITUDE = ("latitude", "lat")
_LONGITUDE = ("longitude", "lon", "lng", "long")
_DESCRIPTION = ("linklabel", "linktype", "label")
_NODE_KEYS = frozenset((*_LABEL, *_LATITUDE, *_LONGITUDE, "dpid", "id", "type"))
_EDGE_KEYS = frozenset(
    (*_DESCRIPTION, "linkspeed", "linkspeedunits", "id", "key", "dir", "source", "target",
     "directed")
)  # fmt: skip
_MOST_OTHER_KEYS = 128


class Spellings(dict[str, str]):
    """The attribute names of one file, as first written, by their plain form."""

    def keeps(self, name: str) -> bool:
        """Whether to keep an attribute. Defaults are copied, so few unknown ones are kept."""
        if (key := plain_name(name)) not in self:
            meaning = meaning_of(name)
            is_known = key in _NODE_KEYS or key in _EDGE_KEYS or (meaning and key.isalpha())
            if not is_known and len(self) >= _MOST_OTHER_KEYS:
                return False
            self[key] = name
        return True


class Vertex(NamedTuple):
    """A node as a graph file has it. `field` is its place in the file."""

    id: str
    attributes: Attributes
    field: str


class Edge(NamedTuple):
    """A link as a graph file has it. `field` is its place in the file."""

    source: str
    target: str
    directed: bool | None  # None if the file does not say
    attributes: Attributes
    field: str


def add_graph(
    vertices: Sequence[Vertex], edges: Sequence[Edge], names: Spellings, builder: TopologyBuilder
) -> None:
    draft, link_fields = Draft(), LinkFields(builder, _EDGE_KEYS)
    for vertex in vertices:
        with located(vertex.field):
            draft.nodes.append((_node(vertex), vertex.field))
        for key in (key for key in vertex.attributes if key not in _NODE_KEYS):
            builder.findings.leave_unused(names.get(key, key))
    links = []
    for edge in edges:
        # igraph and pandas write NaN for a missing number.
        given = {
            key: one for key, one in edge.attributes.items() if one[:4].lower() not in ("", "nan")
        }
        with located(edge.field):
            values = link_fields.read({names.get(key, key): text for key, text in given.items()})
        values.setdefault("capacity", None)
        if values["capacity"] is None:
            values["capacity"] = _described_capacity(given, builder)
        links.append(Link(edge.source, edge.target, **values))
    undirected = [link for link, edge in zip(links, edges, strict=True) if not edge.directed]
    unsaid = all(edge.directed is None for edge in edges)
    one_way = stand_for_one_direction(undirected, builder, unsaid=unsaid)
    if undirected and not one_way:
        builder.assume("An undirected edge stands for both directions, each at full capacity.")
    for link, edge in zip(links, edges, strict=True):
        draft.links.append(DraftLink(link, edge.field, not (edge.directed or one_way)))
    draft.add_to(builder)


def _node(vertex: Vertex) -> Node:
    given = vertex.attributes
    return Node(
        id=node_id(vertex.id),
        dpid=_parsed(given, ("dpid",), fields.parse_dpid),
        label=_parsed(given, _LABEL, fields.parse_label),
        latitude=_parsed(given, _LATITUDE, fields.parse_latitude),
        longitude=_parsed(given, _LONGITUDE, fields.parse_longitude),
    )


def _described_capacity(given: Attributes, builder: TopologyBuilder) -> float | None:
    for description in _descriptions(given):
        if (speed := speed_in(description)) is not None:
            builder.assume("Where a link's only speed is in its description, that is its capacity.")
            return speed
        if re.search(r"\d", description):  # "Below OC-3" is not settled by a type of "OC-3".
            break
    return None


def _descriptions(given: Attributes) -> Iterator[str]:
    texts = {key: text[:LONGEST_VALUE] for key, text in given.items()}
    if texts.get("linkspeed") and texts.get("linkspeedunits"):
        yield f"{texts['linkspeed']} {texts['linkspeedunits']}"
    for key in _DESCRIPTION:
        # "E1" is a carrier as a link's type, but as a plain label it may just number the edge.
        if key in texts and not (key == "label" and re.fullmatch(r"[ETet]-?\d", texts[key])):
            yield texts[key]


def _parsed(given: Attributes, keys: Sequence[str], parse: Callable[[str], Value]) -> Value | None:
    if (key := next((key for key in keys if given.get(key)), None)) is None:
        return None
    with located(key):
        if len(given[key]) > LONGEST_VALUE:
            raise InputError(f"is longer than the limit of {LONGEST_VALUE:,} characters")
        return parse(given[key].strip())
