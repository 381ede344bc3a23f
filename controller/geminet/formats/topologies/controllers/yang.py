"""RFC 8345 networks, and OpenDaylight's topologies, which follow an early draft of that model."""

import re
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from xml.etree.ElementTree import Element

from geminet.errors import InputError, quoted
from geminet.formats import fields
from geminet.formats.topologies.builder import Content, TopologyBuilder, TopologyFormat
from geminet.formats.topologies.draft import (
    Draft,
    DraftLink,
    Entry,
    add_reply,
    choose_network,
    port_or_none,
)
from geminet.network.topology import Link, Node, node_id

_OPENFLOW_NODE = re.compile(r"openflow:([0-9]{1,20})")
# Where the models that augment it keep these: RFC 8346, RFC 8795, RFC 8944 and OpenDaylight's IGP.
_NAMES = (
    "l3-node-attributes/name",
    "te/te-node-attributes/name",
    "l2-node-attributes/name",
    "igp-node-attributes/name",
)
_METRICS = (
    "te/te-link-attributes/te-default-metric",
    "l3-link-attributes/metric1",
    "igp-link-attributes/metric",
)
_BYTES_PER_SECOND = ("te/te-link-attributes/max-link-bandwidth/te-bandwidth/generic",)
_STATUSES = ("te/oper-status", "te/te-link-attributes/admin-status")


def _format(name: str, container: str, item: str) -> TopologyFormat:
    """A format whose replies list `item`s, each with an `item`-id, perhaps inside `container`."""

    def recognises(content: Content) -> bool:
        if content.is_xml:
            root = content.xml
            wrapped = any(root.find(path + container) is not None for path in ("", "data/"))
            return root.tag == container or wrapped or root.find(f"{item}-id") is not None
        if not content.is_json or (reply := _unwrapped(content)).has("nodes"):
            return False
        listed = reply[item].value if reply.has(item) else None
        first = Entry(listed[0] if isinstance(listed, list) and listed else listed)
        return reply.has(container) or listed == [] or first.has(f"{item}-id")

    def read(content: Content, builder: TopologyBuilder) -> None:
        reply = _unwrapped(content)
        if not reply.has(container) and not reply.has(item):
            raise InputError(f'has neither "{container}" nor "{item}" at its top')
        networks = {}
        for entry in (reply[container] if reply.has(container) else reply)[item].items():
            if (key := entry[f"{item}-id"].required(node_id)) in networks:
                raise InputError(f"{quoted(key)} is listed twice", entry.field)
            networks[key] = entry
        network = Entry(None)
        if networks:
            network = choose_network(networks, content.network, name, builder, *_PREFERENCES)
        _read_network(network, builder)

    return TopologyFormat(name, recognises, read, holds_several=True)


# Capacity belongs to the lowest layer, so that is the one to plan on.
_PREFERENCES: tuple[Callable[[Entry], bool], ...] = (
    lambda network: bool(network["link"].value),
    lambda network: bool(network["node"].value),
    lambda network: not network["supporting-network"].value,
    lambda network: not network["underlay-topology"].value,
)


def _unwrapped(content: Content) -> Entry:
    """The reply, without the envelope of RESTCONF or NETCONF."""
    reply = Entry({content.xml.tag: _as_json(content.xml)} if content.is_xml else content.json)
    for envelope in ("rpc-reply", "data"):
        if reply.has(envelope):
            reply = reply[envelope]
    return reply


def _as_json(element: Element) -> object:
    if len(element) == 0:
        return (element.text or "").strip() or None
    children = defaultdict(list)
    for child in element:
        children[child.tag].append(_as_json(child))
    return {tag: values if len(values) > 1 else values[0] for tag, values in children.items()}


def _read_network(network: Entry, builder: TopologyBuilder) -> None:
    draft, hosts = Draft(), set()
    for entry in network["node"].items():
        name = entry["node-id"].required(node_id)
        if _is_host(name):
            hosts.add(name)
        else:
            label = _first(entry, _NAMES).optional(fields.parse_label)
            draft.nodes.append((replace(_node(name), label=label), entry.field))
    for entry in network["link"].items():
        link = _link(entry, builder)
        if ends := set(filter(_is_host, (link.source, link.target))):
            hosts |= ends
        else:
            draft.links.append(DraftLink(link, entry.field, both_directions=False))
    if hosts:
        builder.assume(f"Hosts are left out, with their links: {len(hosts):,}.")
    add_reply(draft, _node, builder)


def _is_host(name: str) -> bool:
    return name.startswith("host:")


def _node(name: str) -> Node:
    openflow = _OPENFLOW_NODE.fullmatch(name)
    is_switch = openflow and int(openflow[1]) <= fields.LARGEST_DPID
    return Node(name, int(openflow[1]) if openflow and is_switch else None)


def _link(entry: Entry, builder: TopologyBuilder) -> Link:
    source = entry["source"]["source-node"].required(node_id)
    target = entry["destination"]["dest-node"].required(node_id)
    capacity = _first(entry, _BYTES_PER_SECOND).optional(_bits_from_bytes)
    if capacity is not None:
        builder.assume("A link's max-link-bandwidth is in bytes a second.")
    metric = _first(entry, _METRICS)
    return Link(
        source=source,
        target=target,
        capacity=capacity,
        metric=1.0 if metric.value in (None, 0, "0") else metric.required(fields.parse_metric),
        up=all(_first(entry, (path,)).value != "down" for path in _STATUSES),
        source_port=_port(source, entry["source"]["source-tp"].value),
        target_port=_port(target, entry["destination"]["dest-tp"].value),
    )


def _port(node: str, point: object) -> int | None:
    """A termination point's port number. OpenDaylight has "openflow:7:3" for 3 of openflow:7."""
    return port_or_none(point.removeprefix(f"{node}:") if isinstance(point, str) else point)


def _bits_from_bytes(value: object) -> float:
    """Bit/s from bytes a second, which RFC 8776 also allows as a hexadecimal float."""
    if isinstance(value, str) and value.lower().startswith("0x"):
        with suppress(ValueError, OverflowError):
            value = float.fromhex(value)
    return fields.parse_capacity(8 * fields.parse_capacity(value))


def _first(entry: Entry, paths: tuple[str, ...]) -> Entry:
    found = (reduce(Entry.__getitem__, path.split("/"), entry) for path in paths)
    return next((each for each in found if each.value not in (None, "")), Entry(None))


OPENDAYLIGHT = _format("opendaylight", "network-topology", "topology")
RFC_8345 = _format("rfc8345", "networks", "network")
