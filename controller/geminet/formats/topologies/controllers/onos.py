"""The replies of ONOS to `/onos/v1/links` and `/onos/v1/devices`, alone or merged."""

import re
from dataclasses import replace

from geminet.errors import InputError, quoted
from geminet.formats import fields
from geminet.formats.topologies.builder import Content, TopologyBuilder, TopologyFormat
from geminet.formats.topologies.draft import Draft, DraftLink, Entry, add_reply, port_or_none
from geminet.network.topology import Link, Node, node_id

_OPENFLOW_DEVICE = re.compile(r"of:([0-9a-fA-F]{16})")
_NAMED_PORT = re.compile(r"\[.*\]\((\d+)\)")


def _recognises(content: Content) -> bool:
    if not content.is_json or not isinstance(reply := content.json, dict) or "nodes" in reply:
        return False
    links = reply.get("links")
    if isinstance(links, list) and links:
        return Entry(links[0]).has("src") and Entry(links[0])["src"].has("device")
    return links == [] or "devices" in reply


def _read(content: Content, builder: TopologyBuilder) -> None:
    reply, draft = Entry(content.json), Draft()
    if not reply.has("links") and not reply.has("devices"):
        raise InputError('is not a reply of ONOS: an object with "links", "devices" or both')
    unavailable = set()
    for device in reply["devices"].items():
        notes = device["annotations"]
        node = replace(
            _device(device["id"].required(node_id)),
            label=notes["name"].optional(fields.parse_label),
            latitude=notes["latitude"].optional(fields.parse_latitude),
            longitude=notes["longitude"].optional(fields.parse_longitude),
        )
        draft.nodes.append((node, device.field))
        if device["available"].value is False:
            unavailable.add(node.id)
    for entry in reply["links"].items():
        if entry["type"].value == "EDGE":
            builder.assume("Links to hosts are left out.")
            continue
        link = _link(entry, builder)
        if link.source in unavailable or link.target in unavailable:
            link = replace(link, up=False)
        draft.links.append(DraftLink(link, entry.field, both_directions=False))
    if not reply.has("links"):
        builder.assume('It lists devices only; add the "links" of /onos/v1/links to the object.')
    add_reply(draft, _device, builder)


def _device(name: str) -> Node:
    openflow = _OPENFLOW_DEVICE.fullmatch(name)
    return Node(name, int(openflow[1], 16) if openflow else None)


def _link(entry: Entry, builder: TopologyBuilder) -> Link:
    notes = entry["annotations"]
    if notes["bandwidth"].value is not None:
        builder.assume('A link\'s "bandwidth" annotation is in Mbit/s.')
    return Link(
        source=entry["src"]["device"].required(node_id),
        target=entry["dst"]["device"].required(node_id),
        capacity=notes["bandwidth"].optional(_megabits),
        metric=notes["metric"].optional(fields.parse_metric) or 1.0,
        up=entry["state"].optional(_is_active) is not False,
        source_port=entry["src"]["port"].optional(_port),
        target_port=entry["dst"]["port"].optional(_port),
    )


def _is_active(state: object) -> bool:
    if (word := str(state).strip().upper()) not in ("ACTIVE", "INACTIVE"):
        raise InputError(f"must be ACTIVE or INACTIVE, not {quoted(state)}")
    return word == "ACTIVE"


def _megabits(value: object) -> float:
    rate = fields.parse_capacity(value)
    has_unit = isinstance(value, str) and value.strip()[-1].isalpha()
    return rate if has_unit else fields.parse_capacity(rate * 1e6)


def _port(value: object) -> int | None:
    named = _NAMED_PORT.fullmatch(value) if isinstance(value, str) else None
    return port_or_none(named[1] if named else value)


ONOS = TopologyFormat("onos", _recognises, _read)
