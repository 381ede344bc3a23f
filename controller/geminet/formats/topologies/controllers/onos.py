"""The replies of ONOS to `/onos/v1/links` and `/onos/v1/devices`, alone or merged."""

import re
from dataclasses import replace

from geminet.errors import InputError, quoted
from geminet.formats import fields
from geminet.formats.topologies.builder import Content, TopologyBuilder, TopologyFormat
from geminet.formats.topologies.controllers.link_values import (
    METRIC,
    Leaf,
    LinkValues,
    delay_in,
    leaves,
    rate_in,
)
from geminet.formats.topologies.draft import Draft, DraftLink, Entry, add_reply, port_or_none
from geminet.network.topology import Link, Node, node_id

_OPENFLOW_DEVICE = re.compile(r"of:([0-9a-fA-F]{16})")
_NAMED_PORT = re.compile(r"\[.*\]\((\d+)\)")
_MEGABITS = rate_in(1e6)
_STRUCTURE = ("src", "dst", "type", "state")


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
    unavailable, values = set(), LinkValues(builder, _MODEL)
    ports: dict[tuple[str, str], Entry] = {}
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
        ports |= {(node.id, str(port["port"].value)): port for port in device["ports"].items()}
    for entry in reply["links"].items():
        if entry["type"].value == "EDGE":
            builder.assume("Links to hosts are left out.")
            continue
        if (kind := entry["type"].value) in ("INDIRECT", "TUNNEL", "VIRTUAL"):
            builder.findings.warn(
                f"links of the type {kind} count as cables, though they may share one"
            )
        link = _link(entry, values)
        ends = (link.source, entry["src"]["port"]), (link.target, entry["dst"]["port"])
        known = [ports.get((name, str(port.value)), Entry(None)) for name, port in ends]
        link = _with_ports(link, known, builder)
        if link.source in unavailable or link.target in unavailable:
            link = replace(link, up=False)
        draft.links.append(DraftLink(link, entry.field, both_directions=False))
    if not reply.has("links"):
        builder.assume('It lists devices only; add the "links" of /onos/v1/links to the object.')
    add_reply(draft, _device, builder)


def _device(name: str) -> Node:
    openflow = _OPENFLOW_DEVICE.fullmatch(name)
    return Node(name, int(openflow[1], 16) if openflow else None)


def _link(entry: Entry, values: LinkValues) -> Link:
    link = Link(
        source=entry["src"]["device"].required(node_id),
        target=entry["dst"]["device"].required(node_id),
        capacity=None,
        source_port=entry["src"]["port"].optional(_port),
        target_port=entry["dst"]["port"].optional(_port),
    )
    link = replace(link, **values.read(dict(leaves(entry.value, _STRUCTURE)), entry.field))
    return replace(link, up=False) if entry["state"].optional(_is_active) is False else link


def _with_ports(link: Link, ports: list[Entry], builder: TopologyBuilder) -> Link:
    """A link with what `/onos/v1/devices/ID/ports` says of its ends. A speed of 0 is unknown."""
    speeds = [speed for port in ports if (speed := port["portSpeed"].optional(_MEGABITS))]
    if speeds and link.capacity is None:
        builder.assume('A link without a "bandwidth" has its slower "portSpeed", in Mbit/s.')
        link = replace(link, capacity=min(speeds))
    is_disabled = any(port["isEnabled"].value is False for port in ports)
    return replace(link, up=False) if is_disabled else link


def _is_active(state: object) -> bool:
    if (word := str(state).strip().upper()) not in ("ACTIVE", "INACTIVE"):
        raise InputError(f"must be ACTIVE or INACTIVE, not {quoted(state)}")
    return word == "ACTIVE"


def _latency(value: object) -> float:
    """Milliseconds from nanoseconds, or from a duration such as "PT0.005S"."""
    seconds = re.fullmatch(r"PT([0-9.]+)S", str(value))
    return delay_in("s")(seconds[1]) if seconds else delay_in("ns")(value)


def _port(value: object) -> int | None:
    named = _NAMED_PORT.fullmatch(value) if isinstance(value, str) else None
    return port_or_none(named[1] if named else value)


_MODEL = {
    "bandwidth": Leaf("capacity", _MEGABITS, "Mbit/s"),
    "metric": METRIC,
    "latency": Leaf("delay_ms", _latency, "nanoseconds"),
}
ONOS = TopologyFormat("onos", _recognises, _read)
