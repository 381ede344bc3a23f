"""Node-link JSON from other tools, which have their own spellings of keys."""

from collections.abc import Mapping
from typing import Any

from geminet.errors import InputError
from geminet.formats.topologies.attributes import attribute_key
from geminet.formats.topologies.builder import TopologyBuilder
from geminet.formats.topologies.node_link import (
    EdgeEntry,
    NodeEntry,
    NodeLinkDocument,
    add_document,
)
from geminet.formats.topologies.source import Source, TopologyFormat
from geminet.network.topology import MAX_LINKS, MAX_NODES


def _spellings(ours: Mapping[str, object], **others: str) -> dict[str, str]:
    return {attribute_key(key): key for key in ours} | others


_DOCUMENT_KEYS = _spellings(NodeLinkDocument.model_fields)
_NODE_KEYS = _spellings(
    NodeEntry.model_fields, name="label", lat="latitude", lon="longitude", lng="longitude"
)
_EDGE_KEYS = _spellings(
    EdgeEntry.model_fields, linkspeedraw="capacity", srcport="source_port", dstport="target_port"
)


def _read(source: Source, builder: TopologyBuilder) -> None:
    document = _with_our_keys(source.json, _DOCUMENT_KEYS)
    if isinstance(document, dict):
        if "nodes" not in document and ("demands" in document or "matrix" in document):
            raise InputError("is missing; this looks like demands, not a topology", "nodes")
        nodes = [_placed(node, builder) for node in _entries(document, "nodes", _NODE_KEYS)]
        document |= {"nodes": nodes} if nodes else {}
        for key in ("edges", "links"):
            if edges := _entries(document, key, _EDGE_KEYS):
                document[key] = edges
                _name_positions(nodes, edges, builder)
                if not document.get("directed"):
                    _note_both_directions(edges, builder)
    add_document(document, builder)


def _with_our_keys(entry: object, spellings: dict[str, str]) -> Any:
    """A copy, in which our own spelling of a key outranks any other."""
    if not isinstance(entry, dict):
        return entry
    found = ((spellings.get(attribute_key(key)), value) for key, value in entry.items())
    return {key: value for key, value in found if key} | entry


def _entries(document: dict[str, Any], key: str, spellings: dict[str, str]) -> list[dict[str, Any]]:
    """Empty if the list is faulty or too long, which validation then reports."""
    listed, limit = document.get(key), MAX_NODES if key == "nodes" else MAX_LINKS
    if not isinstance(listed, list) or len(listed) > limit:
        return []
    entries = [_with_our_keys(entry, spellings) for entry in listed]
    return entries if all(isinstance(entry, dict) for entry in entries) else []


def _placed(node: dict[str, Any], builder: TopologyBuilder) -> dict[str, Any]:
    position = node.get("pos")
    if isinstance(position, list) and len(position) == 2 and "latitude" not in node:
        builder.assume('A node\'s "pos" is its longitude and latitude.')
        node["longitude"], node["latitude"] = position
    return node


def _name_positions(
    nodes: list[dict[str, Any]], edges: list[dict[str, Any]], builder: TopologyBuilder
) -> None:
    """D3 and networkx 1 give an edge's ends by position. That is certain if no id is a number."""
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


def _note_both_directions(edges: list[dict[str, Any]], builder: TopologyBuilder) -> None:
    pairs = {(str(edge.get("source")), str(edge.get("target"))) for edge in edges}
    if count := sum(pair[0] < pair[1] and pair[::-1] in pairs for pair in pairs):
        builder.assume(
            'With no "directed": true, pairs that are listed both ways have parallel links, '
            f"whose capacities add: {count:,}."
        )


# It takes any JSON that no other format knows, since its messages say what is missing.
NODE_LINK = TopologyFormat("node-link", lambda source: source.is_json, _read)
