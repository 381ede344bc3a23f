"""RFC 8345 networks, and OpenDaylight's topologies, which follow an early draft of that model."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import reduce
from typing import Any
from xml.etree.ElementTree import Element

from geminet.errors import InputError, first_few, quoted
from geminet.formats import fields
from geminet.formats.findings import column_option, role_of
from geminet.formats.topologies.builder import Content, TopologyBuilder, TopologyFormat
from geminet.formats.topologies.controllers import link_values
from geminet.formats.topologies.controllers.layers import LayeredLink, lowest_layer
from geminet.formats.topologies.controllers.link_values import Leaf, LinkValues, leaves, rate_in
from geminet.formats.topologies.controllers.te_database import add_graph
from geminet.formats.topologies.draft import (
    Draft,
    DraftLink,
    Entry,
    add_reply,
    choose_network,
    port_or_none,
)
from geminet.network.topology import Node, node_id

_OPENFLOW_NODE = re.compile(r"openflow:([0-9]{1,20})")
# BGP-LS names a LAN after its designated router, with an interface (OSPF) or a number (IS-IS).
_PSEUDONODE = re.compile(r"&router=(?:\d+:[\d.]+|(?:[0-9a-fA-F]{4}\.){3}(?!00)[0-9a-fA-F]{2})$")
# Where the models that augment it keep these: RFC 8346, RFC 8795, RFC 8944 and OpenDaylight's IGP.
_NAMES = (
    "l3-node-attributes/name",
    "te/te-node-attributes/name",
    "l2-node-attributes/name",
    "igp-node-attributes/name",
)
_KILOBITS = Leaf("capacity", rate_in(1e3), "kbit/s")
_CAPACITIES = {
    "max-link-bandwidth": link_values.BYTES_A_SECOND,
    "max-bandwidth-kbps": _KILOBITS,  # Cisco Crosswork's
    "rate": _KILOBITS,
}
_MODEL = {
    **_CAPACITIES,
    **link_values.OTHER_BANDWIDTHS,
    **dict.fromkeys(
        ("metric1", "metric", "te-igp-metric", "te-default-metric", "metric2"), link_values.METRIC
    ),
    **dict.fromkeys(("delay", "te-delay-metric"), link_values.MICROSECONDS),
    **dict.fromkeys(("te-srlgs", "srlg-values", "srlg-value", "srlg"), link_values.GROUPS),
}
# Parts of a link that hold none of its own values.
_STRUCTURE = frozenset(
    ("link-id", "source", "destination", "supporting-link", "underlay", "name", "statistics",
     "information-source-entry", "information-source-state", "unreserved-bandwidth",
     "interface-switching-capability", "interface-switching-capabilities", "bundled-links",
     "component-links")
)  # fmt: skip
_STATUSES = ("oper-status", "admin-status", "administrative-status")
# RFC 8776's states, as `Link`'s fields. Before maintenance, only the control plane shuns a link.
_STATES: dict[str, dict[str, Any]] = {
    **{state: {} for state in ("up", "active", "unknown")},
    **{state: {"up": False} for state in ("down", "inactive", "testing", "maintenance")},
    "preparing-maintenance": {"drained": True},
}


def _format(name: str, container: str, item: str, *, has_graphs: bool = False) -> TopologyFormat:
    """A format whose replies list `item`s, each with an `item`-id, perhaps inside `container`."""

    def recognises(content: Content) -> bool:
        if content.is_xml:
            root, tags = content.xml, (container, "graph-topology")[: 1 + has_graphs]
            found = (root.find(path + tag) for path in ("", "data/") for tag in tags)
            wrapped = any(element is not None for element in found)
            return root.tag in tags or wrapped or root.find(f"{item}-id") is not None
        if not content.is_json or (reply := _unwrapped(content)).has("nodes"):
            return False
        if has_graphs and _graphs(reply):
            return True
        listed = reply[item].value if reply.has(item) else None
        first = Entry(listed[0] if isinstance(listed, list) and listed else listed)
        return reply.has(container) or listed == [] or first.has(f"{item}-id")

    def read(content: Content, builder: TopologyBuilder) -> None:
        reply = _unwrapped(content)
        if has_graphs and not reply.has(container) and (graphs := _graphs(reply)):
            graph = _chosen(graphs, "name", content, name, builder, lambda one: one.has("edge"))
            add_graph(graph["vertex"], graph["edge"], builder)
            return
        if not reply.has(container) and not reply.has(item):
            raise InputError(f'has neither "{container}" nor "{item}" at its top')
        listed = (reply[container] if reply.has(container) else reply)[item]
        preferences = _preferences(listed.items())
        _read_network(_chosen(listed, f"{item}-id", content, name, builder, *preferences), builder)

    return TopologyFormat(name, recognises, read, holds_several=True)


def _graphs(reply: Entry) -> Entry | None:
    """The list of OpenDaylight's graph model, if the reply is of that."""
    if reply.has("graph-topology"):
        return reply["graph-topology"]["graph"]
    listed = reply["graph"].value if reply.has("graph") else None
    is_graph = isinstance(listed, list) and listed and Entry(listed[0]).has("vertex")
    return reply["graph"] if is_graph else None


def _chosen(
    listed: Entry,
    key: str,
    content: Content,
    format_name: str,
    builder: TopologyBuilder,
    *preferences: Callable[[Entry], bool],
) -> Entry:
    networks = {}
    for entry in listed.items():
        if (name := entry[key].required(node_id)) in networks:
            raise InputError(f"{quoted(name)} is listed twice", entry.field)
        networks[name] = entry
    if not networks:
        return Entry(None)
    chosen = choose_network(networks, content.network, format_name, builder, *preferences)
    for name, network in networks.items():
        if network is not chosen:
            builder.findings.leave_unused(f"the network {name}")
    return chosen


def _states_capacities(network: Entry) -> bool:
    found = (leaves(link.value, _STRUCTURE) for link in network["link"].items())
    return any(key in _CAPACITIES for values in found for key, _ in values)


def _rests_on_another(network: Entry) -> bool:
    if network["supporting-network"].value or network["underlay-topology"].value:
        return True
    supports = (
        support["network-ref"].value
        for kind in ("node", "link")
        for entry in network[kind].items()
        for support in entry[f"supporting-{kind}"].items()
    )
    return any(name not in (None, network["network-id"].value) for name in supports)


def _preferences(networks: Iterable[Entry]) -> list[Callable[[Entry], bool]]:
    """Capacity belongs to the lowest layer that states it, so that is the one to plan on."""
    are_layers = any(map(_rests_on_another, networks))
    return [
        lambda network: bool(network["link"].value),
        lambda network: bool(network["node"].value),
        lambda network: are_layers and _states_capacities(network),
        lambda network: not _rests_on_another(network),
    ]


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
    draft, hosts, reader = Draft(), set(), _LinkReader(network, builder)
    for entry in network["node"].items():
        name = entry["node-id"].required(node_id)
        if _is_host(name):
            hosts.add(name)
        else:
            label = _first(entry, _NAMES).optional(fields.parse_label)
            draft.nodes.append((replace(_node(name), label=label), entry.field))
            reader.note_node(name, entry)
    listed, loose = [], []
    for entry in network["link"].items():
        if (link := reader.link(entry)) is None:
            loose.append(quoted(entry["link-id"].value or entry.field))
        elif ends := set(filter(_is_host, link.ends)):
            hosts |= ends
        else:
            listed.append(link)
    if loose and not listed:
        raise InputError(f"no link has both a source-node and a dest-node: {first_few(loose, 3)}")
    if loose:
        builder.findings.warn(
            f"links without a source-node or a dest-node are left out: {first_few(loose, 3)}"
        )
    if hosts:
        builder.assume(f"Hosts are left out, with their links: {len(hosts):,}.")
    for one in lowest_layer(listed, builder):
        out_port, in_port = map(_port, one.ends, one.points)
        ported = replace(
            (kept := one.link()),
            source_port=out_port or kept.source_port,
            target_port=in_port or kept.target_port,
        )
        draft.links.append(DraftLink(ported, one.where, both_directions=False))
    lans = {one.ends[0] for one in listed if _PSEUDONODE.search(one.ends[0])}
    link_values.size_lan_exits(draft, lans, builder)
    add_reply(draft, _node, builder)


class _LinkReader:
    """Reads a network's links, with what its nodes and their termination points say of them."""

    def __init__(self, network: Entry, builder: TopologyBuilder) -> None:
        self._builder, self._values = builder, LinkValues(builder, _MODEL)
        self._own_names = (None, network["network-id"].value or network["topology-id"].value)
        self._is_overlay = bool(network["supporting-network"].value)
        self._states: dict[tuple[str, str | None], dict[str, Any]] = {}  # by node and point
        self._members: dict[tuple[str, str | None], list[str]] = {}

    def note_node(self, node: str, entry: Entry) -> None:
        self._states[node, None] = self._state(leaves(entry["te"].value, _STRUCTURE), entry)
        for point in entry["termination-point"].items():
            if (name := point["tp-id"].optional(node_id)) is None:
                continue
            self._states[node, name] = self._state(leaves(point["te"].value, _STRUCTURE), point)
            members = point["l2-termination-point-attributes"]["member-link-tp"].value or []
            self._members[node, name] = [
                *map(str, members if isinstance(members, list) else [members]),
                *(
                    str(support["tp-ref"].value)
                    for support in self._own(point["supporting-termination-point"])
                    if str(support["node-ref"].value or node) == node
                ),
            ]

    def link(self, entry: Entry) -> LayeredLink | None:
        """A link, or None if it lacks an end, as one that leaves the domain does."""
        tail, head = entry["source"], entry["destination"]
        if tail["source-node"].value in (None, "") or head["dest-node"].value in (None, ""):
            return None
        ends = tail["source-node"].required(node_id), head["dest-node"].required(node_id)
        points = _name(tail["source-tp"]), _name(head["dest-tp"])
        found = list(leaves(entry.value, _STRUCTURE))
        # Drafts of RFC 8795 hold values twice, and what is in force is under "state".
        given = dict(found) | dict(leaves(entry["te"]["state"].value, _STRUCTURE))
        self._warn_of_unread(given, entry)
        values = self._values.read(
            {key: value for key, value in given.items() if key not in _STATUSES}, entry.field
        )
        values |= self._state(found, entry)
        for node, point in zip(ends, points, strict=True):
            values |= self._states.get((node, None), {}) | self._states.get((node, point), {})
        path = entry["te"]["te-link-attributes"]["underlay"]["primary-path"]
        is_own_path = path["network-ref"].value in self._own_names[self._is_overlay :]
        bundled = entry["te"]["bundled-links"]["bundled-link"].items()
        members = [str(member["src-tp-ref"].value) for member in bundled]
        known = self._members.get((ends[0], points[0]), [])
        return LayeredLink(
            ends,
            points,
            values,
            entry.field,
            _name(entry["link-id"]),
            [str(one["link-ref"].value) for one in self._own(entry["supporting-link"])],
            members or known,
            has_underlay=bool(path.value) and is_own_path,
        )

    def _own(self, supports: Entry) -> list[Entry]:
        """The references that stay inside this network."""
        return [
            one
            for one in supports.items()
            if (one["network-ref"].value or one["topology-ref"].value) in self._own_names
        ]

    def _state(self, found: Iterable[tuple[str, object]], entry: Entry) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for key, written in found:
            if key not in _STATUSES:
                continue
            if named := role_of(key, self._builder.columns):
                self._builder.findings.found_columns.add(named)
                if named[0] == "ignore":
                    continue
            if (state := str(written).rpartition(":")[2].strip().lower()) not in _STATES:
                raise InputError(
                    f"must be one of {', '.join(_STATES)}, not {quoted(written)}; "
                    f"{column_option('ignore', key)} passes over it",
                    f"{entry.field}, {key}",
                )
            values |= _STATES[state]
            if state == "unknown":
                self._builder.findings.warn(f'what has the {key} "unknown" is taken to be up')
            elif _STATES[state]:
                meaning = "down" if "up" in _STATES[state] else "drained: a last resort"
                self._builder.assume(f'What has the {key} "{state}" is {meaning}.')
        return values

    def _warn_of_unread(self, given: dict[str, object], entry: Entry) -> None:
        warn = self._builder.findings.warn
        if "te-link-template" in given:
            warn("the values that links take from a te-link-template are not read")
        stated = entry["te"]["te-link-attributes"]["max-link-bandwidth"].value
        if stated and "max-link-bandwidth" not in given:
            warn("a max-link-bandwidth that is not a generic rate is left unused")
        if "." in str(given.get("rate")) and "max-link-bandwidth" not in given:
            warn('"rate" is read in kbit/s, but only drafts of RFC 8944 give it decimals')


def _name(entry: Entry) -> str | None:
    return None if entry.value == "" else entry.optional(node_id)


def _is_host(name: str) -> bool:
    return name.startswith("host:")


def _node(name: str) -> Node:
    openflow = _OPENFLOW_NODE.fullmatch(name)
    is_switch = openflow and int(openflow[1]) <= fields.LARGEST_DPID
    return Node(name, int(openflow[1]) if openflow and is_switch else None)


def _port(node: str, point: str | None) -> int | None:
    """A termination point's port number. OpenDaylight has "openflow:7:3" for 3 of openflow:7."""
    return port_or_none(point and point.removeprefix(f"{node}:"))


def _first(entry: Entry, paths: tuple[str, ...]) -> Entry:
    found = (reduce(Entry.__getitem__, path.split("/"), entry) for path in paths)
    return next((each for each in found if each.value not in (None, "")), Entry(None))


OPENDAYLIGHT = _format("opendaylight", "network-topology", "topology", has_graphs=True)
RFC_8345 = _format("rfc8345", "networks", "network")
