"""Reads and writes networkx's node-link JSON. The models double as the REST API's schema.

`topology_from_document` takes our own keys and guesses nothing, so stored topologies keep their
meaning. `NODE_LINK` also takes other tools' names.
"""

import difflib
import json
from collections.abc import Collection, Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, Field, StrictBool, ValidationError, model_validator

from geminet.errors import InputError, quoted
from geminet.formats import fields
from geminet.formats.findings import role_of
from geminet.formats.topologies.builder import (
    TopologyBuilder,
    TopologyFormat,
    stand_for_one_direction,
)
from geminet.formats.topologies.link_fields import LinkFields, is_interface_name, plain_name
from geminet.network.faults import Fault
from geminet.network.topology import MAX_LINKS, MAX_NODES, Link, Node, Prefix, Topology, check_size

# One fault is reported, so a long list of bad entries need not be read to its end.
_FAIL_FAST = Field(fail_fast=True)


class PrefixEntry(BaseModel):
    """Addresses that lie behind one port of a node."""

    prefix: fields.IpPrefix
    port: fields.Port
    gateway: fields.IpAddress | None = Field(
        None, description="The address that hosts use as their router. Geminet answers for it."
    )
    next_hop: fields.IpAddress | None = Field(
        None, description="The router that the prefix lies behind."
    )


class NodeEntry(BaseModel):
    """A node. `dpid` and `prefixes` are for switches, and the last four keys for routers."""

    id: fields.NodeId
    dpid: fields.Dpid | None = None
    prefixes: Annotated[list[PrefixEntry], _FAIL_FAST] | None = None
    label: fields.DisplayName | None = None
    latitude: fields.Latitude | None = None
    longitude: fields.Longitude | None = None
    router_id: fields.RouterId | None = None
    sid: fields.MplsLabel | None = Field(None, description="Its node segment.")
    max_segments: fields.LabelDepth | None = Field(None, description="The most that it can push.")
    srgb: fields.MplsLabel | None = Field(
        None, description="The first label of its global block, if routers differ in that."
    )


def _known_fault(value: object) -> object:
    """Ignore what another tool means by the key."""
    return value if value in tuple(Fault) else None


class EdgeEntry(BaseModel):
    """A link, in both directions unless the document is directed. Entries may be parallel."""

    source: fields.NodeId
    target: fields.NodeId
    capacity: fields.Capacity | None = None
    metric: fields.Metric | None = None
    weight: fields.Metric | None = Field(None, description="The metric, where `metric` is absent.")
    up: StrictBool = True
    drained: StrictBool = Field(False, description="The daemon ignores it: drains are its own.")
    fault: Annotated[Fault | None, BeforeValidator(_known_fault)] = Field(
        None,
        description="Why a daemon has it down, though it is configured up. Sent back with "
        '`"up": false`, it leaves the link configured up.',
    )
    source_port: fields.Port | None = None
    target_port: fields.Port | None = None
    srlgs: Annotated[list[fields.GroupName], _FAIL_FAST] | None = None
    delay_ms: fields.Delay | None = None
    source_sid: fields.MplsLabel | None = Field(None, description="The source's adjacency label.")
    target_sid: fields.MplsLabel | None = Field(None, description="The target's, for the way back.")

    @model_validator(mode="before")
    @classmethod
    def _ignore_unused_weight(cls, given: Any) -> Any:
        has_metric = isinstance(given, dict) and given.get("metric") is not None
        return {**given, "weight": None} if has_metric else given


class NodeLinkDocument(BaseModel):
    """A topology. Unknown keys are ignored."""

    directed: StrictBool = False
    nodes: Annotated[list[NodeEntry], _FAIL_FAST]
    edges: Annotated[list[EdgeEntry], _FAIL_FAST] | None = None
    links: Annotated[list[EdgeEntry], _FAIL_FAST] | None = Field(
        None, description="Another name for `edges`."
    )

    @model_validator(mode="before")
    @classmethod
    def _check_size_first(cls, given: Any) -> Any:
        if isinstance(given, dict):
            nodes, edges, links = (
                len(given[key]) if isinstance(given.get(key), list) else 0
                for key in ("nodes", "edges", "links")
            )
            check_size(nodes, max(edges, links) * (1 if given.get("directed") else 2))
        return given


def topology_from_document(
    document: object, default_capacity: float | str | None = None
) -> Topology:
    """Read parsed JSON. Links may lack a capacity; `Topology.require_capacities` refuses those."""
    builder = TopologyBuilder(default_capacity)
    add_document(document, builder)
    return builder.topology()


def add_document(
    document: object, builder: TopologyBuilder, *, may_guess_direction: bool = False
) -> None:
    if not isinstance(document, dict | NodeLinkDocument):
        raise InputError('a topology must be a JSON object with "nodes" and "edges"')
    try:
        parsed = NodeLinkDocument.model_validate(document)
    except ValidationError as error:
        raise fields.input_error(error) from None
    if parsed.edges is None and parsed.links is None and not builder.discovering:
        raise InputError(
            'is missing; list the links under "edges" or "links", or serve with --discover', "edges"
        )
    if parsed.edges and parsed.links:
        raise InputError('is another name for "edges"; give only one of them', "links")

    for place, node in enumerate(parsed.nodes):
        prefixes = tuple(Prefix(**vars(entry)) for entry in node.prefixes or ())
        builder.add_node(Node(**dict[str, Any](vars(node), prefixes=prefixes)), f"nodes[{place}]")
    key = "edges" if parsed.edges else "links"
    links, directed = list(map(_link, parsed.edges or parsed.links or ())), parsed.directed
    if may_guess_direction and not directed:
        unsaid = "directed" not in parsed.model_fields_set
        directed = stand_for_one_direction(links, builder, unsaid=unsaid)
    for place, link in enumerate(links):
        builder.add_link(link, f"{key}[{place}]", both_directions=not directed)


def _link(edge: EdgeEntry) -> Link:
    return Link(
        source=edge.source,
        target=edge.target,
        capacity=edge.capacity,
        metric=edge.metric or edge.weight or 1.0,
        up=edge.up,
        drained=edge.drained,
        fault=edge.fault,
        source_port=edge.source_port,
        target_port=edge.target_port,
        srlgs=tuple(edge.srlgs or ()),
        delay_ms=edge.delay_ms,
        source_sid=edge.source_sid,
        target_sid=edge.target_sid,
    )


def topology_to_document(topology: Topology) -> dict[str, Any]:
    """Write a document that reads back equal. It is directed, as a link's directions can differ."""
    return {
        "directed": True,
        "multigraph": len(topology.members) < len(topology.links),
        "nodes": [_node_entry(node) for node in topology.nodes],
        "edges": [_edge_entry(link) for link in topology.links],
    }


def topology_to_json(topology: Topology) -> str:
    """`topology_to_document` as text. Links that the last call wrote are not encoded again."""
    (nodes, nodes_text), known = _last_written
    if nodes is not topology.nodes:
        nodes_text = json.dumps([_node_entry(node) for node in topology.nodes])
    # By identity, which is far quicker than a link's hash. An entry keeps its link alive.
    edges = [known.get(id(one)) or (one, json.dumps(_edge_entry(one))) for one in topology.links]
    _last_written[:] = (topology.nodes, nodes_text), {id(edge[0]): edge for edge in edges}
    multigraph = json.dumps(len(topology.members) < len(topology.links))
    head = f'"directed": true, "multigraph": {multigraph}, "nodes": {nodes_text}'
    return f'{{{head}, "edges": [{", ".join([text for _, text in edges])}]}}'


_last_written: list[Any] = [(None, ""), {}]


def _node_entry(node: Node) -> dict[str, Any]:
    return _present(**vars(node) | {"prefixes": list(map(prefix_entry, node.prefixes)) or None})


def prefix_entry(prefix: Prefix) -> dict[str, Any]:
    addresses = {"gateway": prefix.gateway, "next_hop": prefix.next_hop}
    given = {key: str(address) for key, address in addresses.items() if address is not None}
    return {"prefix": str(prefix.prefix), "port": prefix.port, **given}


def _edge_entry(link: Link) -> dict[str, Any]:
    return _present(
        source=link.source,
        target=link.target,
        capacity=link.capacity,
        metric=link.metric,
        up=link.up,
        drained=link.drained or None,
        fault=link.fault,
        source_port=link.source_port,
        target_port=link.target_port,
        srlgs=list(link.srlgs) or None,
        delay_ms=link.delay_ms,
        source_sid=link.source_sid,
        target_sid=link.target_sid,
    )


def _present(**values: object) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def _spellings(ours: Mapping[str, object], **others: str) -> dict[str, str]:
    return {plain_name(key): key for key in ours} | others


_DOCUMENT_KEYS = _spellings(NodeLinkDocument.model_fields)
_NODE_KEYS = _spellings(
    NodeEntry.model_fields, name="label", lat="latitude", lon="longitude", lng="longitude"
)
_PREFIX_KEYS = _spellings(PrefixEntry.model_fields)
_MISSPELT = {
    plain_name(key): key
    for key in ("prefixes", "dpid", "gateway", "next_hop", "router_id", "max_segments")
}
_END_KEYS = _spellings(
    dict.fromkeys(("source", "target", "drained", "fault", "source_sid", "target_sid")),
    **dict.fromkeys(("from", "src"), "source"),
    **dict.fromkeys(("to", "dst"), "target"),
)
_OWN_KEYS = _spellings(
    EdgeEntry.model_fields, linkspeedraw="capacity", srcport="source_port", dstport="target_port"
)


def add_loose_document(given: object, builder: TopologyBuilder) -> None:
    """Add node-link data with any tool's spellings of the keys."""
    document = _with_our_keys(given, _DOCUMENT_KEYS)
    if not isinstance(document, dict):
        return add_document(document, builder)
    if "nodes" not in document and ("demands" in document or "matrix" in document):
        raise InputError("is missing; this looks like demands, not a topology", "nodes")
    nodes = [_node(node, builder) for node in _entries(document, "nodes")]
    document |= {"nodes": nodes} if nodes else {}
    link_fields = LinkFields(builder, {*_END_KEYS, "id", "key"})
    for key in ("edges", "links"):
        if listed := _entries(document, key):
            edges = document[key] = [
                _edge(edge, link_fields, builder, f"{key}[{at}]") for at, edge in enumerate(listed)
            ]
            _name_positions(nodes, edges, builder)
            if len({edge.get("metric", edge.get("weight")) is None for edge in edges}) > 1:
                builder.assume("Links that give no metric get 1.")
    return add_document(document, builder, may_guess_direction=True)


def _node(given: dict[str, Any], builder: TopologyBuilder) -> dict[str, Any]:
    node = _placed(_with_our_keys(given, _NODE_KEYS), builder)
    _leave_others_unused(given, {*_NODE_KEYS, "pos"}, builder)
    if isinstance(prefixes := node.get("prefixes"), list):
        for prefix in (one for one in prefixes if isinstance(one, dict)):
            _leave_others_unused(prefix, _PREFIX_KEYS, builder)
        node["prefixes"] = [_with_our_keys(one, _PREFIX_KEYS) for one in prefixes]
    return node


def _leave_others_unused(
    entry: dict[str, Any], known: Collection[str], builder: TopologyBuilder
) -> None:
    findings = builder.findings
    for key in (key for key in entry if plain_name(key) not in known):
        listed = len(findings.unused)
        findings.leave_unused(key)
        if len(findings.unused) > listed:
            for meant in difflib.get_close_matches(plain_name(key[:60]), _MISSPELT, 1, 0.8):
                findings.warn(f"the key {quoted(key)} is left unused; is {_MISSPELT[meant]} meant?")


def _edge(
    given: dict[str, Any], link_fields: LinkFields, builder: TopologyBuilder, where: str
) -> dict[str, Any]:
    """An edge with our keys. Values under our own names are left for the model to check."""
    edge, rest = {}, {}
    for key, value in given.items():
        named = role_of(key, builder.columns)
        if named and named[0] in ("source", "target"):
            builder.findings.found_columns.add(named)
            edge[named[0]] = value
        else:
            rest[key] = value
    ours = _with_our_keys(rest, _END_KEYS)
    edge = {key: ours[key] for key in _END_KEYS.values() if key in ours} | edge
    chosen = link_fields.choose(rest)
    builder.note_metric("metric" in chosen)
    for field, (key, unit) in chosen.items():
        own, value = _OWN_KEYS.get(plain_name(key)), rest[key]
        is_name = field.endswith("port") and is_interface_name(value)
        if own and not is_name and not role_of(key, builder.columns):
            edge[own] = value
            continue
        try:
            value = link_fields.parse(field, key, value, unit)
        except InputError as error:
            raise InputError(error.reason, f"{where}.{key}") from None
        if value is not None:
            edge[field] = list(value) if isinstance(value, tuple) else value
    return edge


def _with_our_keys(entry: object, spellings: dict[str, str]) -> Any:
    """A copy of an entry with our spellings of its keys, which outrank any other."""
    if not isinstance(entry, dict):
        return entry
    found = ((spellings.get(plain_name(key)), value) for key, value in entry.items())
    return {key: value for key, value in found if key} | entry


def _entries(document: dict[str, Any], key: str) -> list[dict[str, Any]]:
    """The list under `key`. Empty if it is faulty or too long, as validation reports."""
    listed, limit = document.get(key), MAX_NODES if key == "nodes" else MAX_LINKS
    if not isinstance(listed, list) or len(listed) > limit:
        return []
    return listed if all(isinstance(entry, dict) for entry in listed) else []


def _placed(node: dict[str, Any], builder: TopologyBuilder) -> dict[str, Any]:
    position = node.get("pos")
    if isinstance(position, list) and len(position) == 2 and "latitude" not in node:
        builder.assume('A node\'s "pos" is its longitude and latitude.')
        node["longitude"], node["latitude"] = position
    return node


def _name_positions(
    nodes: list[dict[str, Any]], edges: list[dict[str, Any]], builder: TopologyBuilder
) -> None:
    """Name edges' ends that D3 or networkx 1 gave by position, as is sure if no id is a number."""
    ids = [node.get("id", node.get("name")) for node in nodes]
    ends = [edge.get(end) for edge in edges for end in ("source", "target")]
    if all(type(end) is int and 0 <= end < len(ids) for end in ends) and all(
        isinstance(name, str) and not name.isdecimal() for name in ids
    ):
        builder.assume("The edges give their nodes by position, from 0.")
        for node, name in zip(nodes, ids, strict=True):
            node["id"] = name
        for edge in edges:
            edge["source"], edge["target"] = ids[edge["source"]], ids[edge["target"]]


# It takes any JSON that no other format knows, since its messages say what is missing.
NODE_LINK = TopologyFormat(
    "node-link",
    lambda content: content.is_json,
    lambda content, builder: add_loose_document(content.json, builder),
)
