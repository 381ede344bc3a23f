"""Topologies as networkx's node-link JSON. The models double as the REST API's schema."""

from typing import Annotated, Any

from pydantic import BaseModel, Field, StrictBool, ValidationError, model_validator

from geminet.errors import InputError
from geminet.formats.fields import (
    Capacity,
    Delay,
    DisplayName,
    Dpid,
    GroupName,
    IpAddress,
    IpPrefix,
    Latitude,
    Longitude,
    Metric,
    NodeId,
    Port,
    input_error,
)
from geminet.formats.topologies.builder import TopologyBuilder
from geminet.network.topology import Link, Node, Prefix, Topology, check_size

# One fault is reported, so a long list of bad entries need not be read to its end.
_FAIL_FAST = Field(fail_fast=True)


class PrefixEntry(BaseModel):
    """Addresses that lie behind one port of a node."""

    prefix: IpPrefix
    port: Port
    gateway: IpAddress | None = Field(
        None, description="The address that hosts use as their router. Geminet answers for it."
    )
    next_hop: IpAddress | None = Field(None, description="The router that the prefix lies behind.")


class NodeEntry(BaseModel):
    """A node. `dpid` and `prefixes` are needed only to program switches."""

    id: NodeId
    dpid: Dpid | None = None
    prefixes: Annotated[list[PrefixEntry], _FAIL_FAST] | None = None
    label: DisplayName | None = None
    latitude: Latitude | None = None
    longitude: Longitude | None = None


class EdgeEntry(BaseModel):
    """A link, in both directions unless the document is directed. Entries may be parallel."""

    source: NodeId
    target: NodeId
    capacity: Capacity | None = None
    metric: Metric | None = None
    weight: Metric | None = Field(None, description="The metric, where `metric` is absent.")
    up: StrictBool = True
    drained: StrictBool = Field(False, description="The daemon ignores it: drains are its own.")
    source_port: Port | None = None
    target_port: Port | None = None
    srlgs: Annotated[list[GroupName], _FAIL_FAST] | None = None
    delay_ms: Delay | None = None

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
    """From parsed JSON. Links may lack a capacity; `Topology.require_capacities` refuses those."""
    builder = TopologyBuilder(default_capacity)
    add_document(document, builder)
    return builder.topology()


def add_document(document: object, builder: TopologyBuilder) -> None:
    if not isinstance(document, dict | NodeLinkDocument):
        raise InputError('a topology must be a JSON object with "nodes" and "edges"')
    try:
        parsed = NodeLinkDocument.model_validate(document)
    except ValidationError as error:
        raise input_error(error) from None
    if parsed.edges is None and parsed.links is None and not builder.discovering:
        raise InputError('is missing; list the links under "edges" or "links"', "edges")
    if parsed.edges and parsed.links:
        raise InputError('is another name for "edges"; give only one of them', "links")

    for place, node in enumerate(parsed.nodes):
        prefixes = tuple(Prefix(**vars(entry)) for entry in node.prefixes or ())
        shown = node.label, node.latitude, node.longitude
        builder.add_node(Node(node.id, node.dpid, prefixes, *shown), f"nodes[{place}]")
    key = "edges" if parsed.edges else "links"
    for place, edge in enumerate(parsed.edges or parsed.links or ()):
        builder.add_link(_link(edge), f"{key}[{place}]", both_directions=not parsed.directed)


def _link(edge: EdgeEntry) -> Link:
    return Link(
        source=edge.source,
        target=edge.target,
        capacity=edge.capacity,
        metric=edge.metric or edge.weight or 1.0,
        up=edge.up,
        drained=edge.drained,
        source_port=edge.source_port,
        target_port=edge.target_port,
        srlgs=tuple(edge.srlgs or ()),
        delay_ms=edge.delay_ms,
    )


def topology_to_document(topology: Topology) -> dict[str, Any]:
    """A directed document, since the two directions of a link can differ. It reads back equal."""
    return {
        "directed": True,
        "multigraph": len(topology.members) < len(topology.links),
        "nodes": [_node_entry(node) for node in topology.nodes],
        "edges": [_edge_entry(link) for link in topology.links],
    }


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
        source_port=link.source_port,
        target_port=link.target_port,
        srlgs=list(link.srlgs) or None,
        delay_ms=link.delay_ms,
    )


def _present(**values: object) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}
