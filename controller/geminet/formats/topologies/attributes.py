"""Nodes, links and their speeds from the free-form attributes of GML, GraphML and dot."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

from geminet.errors import InputError, quoted
from geminet.formats import fields
from geminet.formats.contents import located
from geminet.formats.topologies.builder import TopologyBuilder
from geminet.formats.topologies.draft import Draft, DraftLink, port_or_none
from geminet.network.topology import Link, Node, node_id

_LONGEST_DESCRIPTION = 200
# A carrier and its usual rounding, such as T1 and "1.5 Mbps", name one speed.
_TOLERANCE = 1.05

_OC_1 = 51.84e6
_PREFIXES = {"k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_CARRIERS = {
    "t1": 1.544e6, "ds1": 1.544e6, "t3": 44.736e6, "ds3": 44.736e6, "e1": 2.048e6, "e3": 34.368e6,
    "fastethernet": 1e8, "gigabitethernet": 1e9, "gige": 1e9, "gbe": 1e9, "ge": 1e9,
}  # fmt: skip
_SPEED = re.compile(
    r"""(?<![\w.,])(?:(?P<count>[1-9][0-9]?)\s*[x\u00d7*]\s*)?(?:
        (?P<number>[0-9]+(?:\.[0-9]+)?)\s*(?P<unit>
            [kmgt](?:(?-i:b)(?:ps|/s)?|(?:ilo|ega|iga|era)?bits?(?:ps|/s(?:ec)?)?)(?:[ ]ethernet)?
            | g(?:b|ig)?-?e | gig | (?-i:[KkMGT]))
      | (?P<hierarchy>oc|sts|stm)[ -]?(?P<level>1|3|4|12|16|24|48|64|192|256|768)c?
      | (?P<carrier>(?:t|ds|e)-?[13] | (?:fast|gigabit)[ ]?ethernet | g(?:b|ig)?e)
    )(?!\w)""",
    re.IGNORECASE | re.VERBOSE | re.ASCII,
)
# What is left once the speeds are taken out must not bound, multiply or add to them.
_DOUBT = re.compile(
    r"[\d<>+*\u00d7\u2264\u2265]|\b(?:[nm]?x|to|or|below|above|under|over|less|more|least|most|max"
    r"|min|multiple|multi|several|dual|double|two|three|four|ten|fractional|sub)\b",
    re.IGNORECASE,
)
Value = TypeVar("Value")
Attributes = Mapping[str, str]  # by `attribute_key`

LONGEST_VALUE = 1_000

# Of each group, the first that an entry has is used.
_LABEL = ("label", "name")
_LATITUDE = ("latitude", "lat")
_LONGITUDE = ("longitude", "lon", "lng", "long")
_CAPACITY = ("capacity", "linkspeedraw", "bandwidth", "bw", "speed")
_DESCRIPTION = ("linklabel", "linktype", "label")
_METRIC = ("metric", "weight", "cost")
_SOURCE_PORT = ("sourceport", "srcport")
_TARGET_PORT = ("targetport", "dstport")
# Parsers keep no others, which bounds the cost of copying defaults into each entry.
KNOWN_KEYS = frozenset(
    (*_LABEL, *_LATITUDE, *_LONGITUDE, *_CAPACITY, *_DESCRIPTION, *_METRIC, *_SOURCE_PORT,
     *_TARGET_PORT, "linkspeed", "linkspeedunits", "dpid", "up", "delayms", "srlgs", "id", "type",
     "dir")
)  # fmt: skip
_TRUTH = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


def speed_in(description: str) -> float | None:
    """The speed in bit/s that a text names, in one way or several. None unless it is just one."""
    if len(description) > _LONGEST_DESCRIPTION or _DOUBT.search(_SPEED.sub(" ", description)):
        return None
    speeds = [_speed(match) * int(match["count"] or 1) for match in _SPEED.finditer(description)]
    if not speeds or not 0 < max(speeds) <= min(speeds) * _TOLERANCE:
        return None
    return speeds[0]


def _speed(match: re.Match[str]) -> float:
    if match["number"]:
        return float(match["number"]) * _PREFIXES[match["unit"][0].lower()]
    if match["level"]:
        return int(match["level"]) * _OC_1 * (3 if match["hierarchy"].lower() == "stm" else 1)
    return _CARRIERS[re.sub("[ -]", "", match["carrier"].lower())]


class Vertex(NamedTuple):
    """A node as a graph file has it. `field` is its place in the file."""

    id: str
    attributes: Attributes
    field: str


class Edge(NamedTuple):
    """A link as a graph file has it. `field` is its place in the file."""

    source: str
    target: str
    directed: bool
    attributes: Attributes
    field: str


def attribute_key(name: str) -> str:
    """A name's plain form, which is the same for `src_port`, `srcPort` and `SRC-PORT`."""
    return name.lower().replace("_", "").replace("-", "").replace(" ", "")


def parse_truth(text: str) -> bool:
    if (truth := _TRUTH.get(text.strip().lower())) is None:
        raise InputError(f"must be true, false, 1 or 0, not {quoted(text)}")
    return truth


def add_graph(vertices: Sequence[Vertex], edges: Sequence[Edge], builder: TopologyBuilder) -> None:
    draft = Draft()
    for vertex in vertices:
        with located(vertex.field):
            draft.nodes.append((_node(vertex), vertex.field))
    for edge in edges:
        with located(edge.field):
            draft.links.append(DraftLink(_link(edge, builder), edge.field, not edge.directed))
    measured = {bool(_first_key(_given(e), _METRIC)) for e in edges if e.source != e.target}
    if measured == {True, False}:
        builder.assume("Links that give no metric get 1.")
    if not all(edge.directed for edge in edges):
        builder.assume("An undirected edge stands for both directions, each at full capacity.")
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


def _given(edge: Edge) -> Attributes:
    """The edge's attributes without NaN, which igraph and pandas write for a missing number."""
    return {key: text for key, text in edge.attributes.items() if text[:4].lower() != "nan"}


def _link(edge: Edge, builder: TopologyBuilder) -> Link:
    given = _given(edge)
    groups = _parsed(given, ("srlgs",), lambda text: text.split(",")) or ()
    return Link(
        source=edge.source,
        target=edge.target,
        capacity=_capacity(given, builder),
        metric=_metric(given, builder),
        up=_parsed(given, ("up",), parse_truth) is not False,
        source_port=_parsed(given, _SOURCE_PORT, port_or_none),
        target_port=_parsed(given, _TARGET_PORT, port_or_none),
        srlgs=tuple(filter(None, map(str.strip, groups))),
        delay_ms=_parsed(given, ("delayms",), fields.parse_delay),
    )


def _capacity(given: Attributes, builder: TopologyBuilder) -> float | None:
    if key := _first_key(given, _CAPACITY):
        if key not in ("capacity", "linkspeedraw"):
            builder.assume(f'Capacities come from "{key}"; a bare number is in bit/s.')
        return _parsed(given, (key,), _parse_speed)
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


def _parse_speed(text: str) -> float:
    try:
        return fields.parse_capacity(text)
    except InputError:
        if (speed := speed_in(text)) is None:
            raise
        return speed


def _metric(given: Attributes, builder: TopologyBuilder) -> float:
    if (key := _first_key(given, _METRIC)) is None:
        return 1.0
    if key != "metric":
        if re.fullmatch(r"0+(?:\.0*)?", given[key].strip()):
            builder.assume(f'A "{key}" of 0 means that none is set: the metric is 1.')
            return 1.0
        builder.assume(f'Metrics come from "{key}".')
    return _parsed(given, (key,), fields.parse_metric) or 1.0


def _first_key(given: Attributes, keys: Sequence[str]) -> str | None:
    return next((key for key in keys if given.get(key)), None)


def _parsed(given: Attributes, keys: Sequence[str], parse: Callable[[str], Value]) -> Value | None:
    if (key := _first_key(given, keys)) is None:
        return None
    with located(key):
        if len(given[key]) > LONGEST_VALUE:
            raise InputError(f"is longer than the limit of {LONGEST_VALUE:,} characters")
        return parse(given[key].strip())
