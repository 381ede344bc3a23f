"""A containerlab lab: its topology file, or the `topology-data.json` that deploying it writes."""

import re
from collections import defaultdict
from collections.abc import Iterator

from geminet.errors import InputError, first_few, quoted
from geminet.formats.contents import located
from geminet.formats.topologies.builder import Content, TopologyBuilder, TopologyFormat
from geminet.formats.topologies.draft import Draft, DraftLink, Entry, check_entries
from geminet.formats.topologies.inventories.yaml_text import parse_yaml
from geminet.formats.topologies.link_fields import LinkFields, meaning_of
from geminet.network.topology import Link, Node, check_size, node_id, unknown_node

_TOPOLOGY = re.compile(r"""^["']?topology["']?[ ]*+:[ \t]*+(?:[#{&]|\r?$)""", re.MULTILINE)
_NODES = re.compile(r"""[\s{]["']?nodes["']?[ ]*+:""")
_TEMPLATE = re.compile(r"^[ \t]*+\{\{", re.MULTILINE)
_OUTSIDE = ("host", "mgmt-net", "macvlan")  # what an endpoint may name in place of a node
_BRIDGES = ("bridge", "ovs-bridge")


def _recognises(content: Content) -> bool:
    if not content.is_json:
        text = "" if content.is_xml or "topology" not in content.text else content.text
        return bool(_TOPOLOGY.search(text) and _NODES.search(text))
    if not isinstance(lab := content.json, dict):
        return False
    inner = lab.get("topology")
    links = inner.get("links") if isinstance(inner, dict) else lab.get("links")
    first = Entry(links[0] if isinstance(links, list) and links else None)
    has_ends = first.has("endpoints") or (first.has("a") and first.has("z"))
    nodes = (inner if isinstance(inner, dict) else lab).get("nodes")
    return isinstance(nodes, dict) and (has_ends or lab.get("type") == "clab")


def _read(content: Content, builder: TopologyBuilder) -> None:
    lab = _document(content)
    topology = lab["topology"] if lab.has("topology") else lab
    kinds, cables, outside = _kinds(topology), [], 0
    used: dict[tuple[str, str], str] = {}
    for entry in topology["links"].items():
        ends = [(*_endpoint(end), end) for end in _endpoints(entry)]
        for name, _, end in ends:
            if name not in kinds and name not in _OUTSIDE:
                raise unknown_node(name, tuple(kinds), end.field)
        if len(ends) < 2 or any(kinds.get(name, "host") == "host" for name, _, _ in ends):
            outside += 1
            continue
        for name, interface, end in ends:
            if interface and used.setdefault((name, interface), end.field) != end.field:
                reason = f"{quoted(f'{name}:{interface}')} is already used by"
                raise InputError(f"{reason} {used[name, interface]}", end.field)
        cables.append((entry, [(name, end) for name, _, end in ends]))
    if outside:
        builder.assume(f"Links that leave the lab, as to its host, are left out: {outside:,}.")
    absent = _idle_nodes(kinds, [(a, b) for _, ((a, _), (b, _)) in cables], builder)
    draft, link_fields = Draft(), LinkFields(builder)
    draft.nodes += [(Node(name), f"nodes.{name}") for name in kinds if name not in absent]
    check_size(len(draft.nodes), 0)
    for entry, sides in cables:
        for side in (0, 1) if absent.isdisjoint(name for name, _ in sides) else ():
            (source, end), (target, _) = sides[side], sides[1 - side]
            with located(entry.field):
                values = link_fields.read(_attributes(entry, end, side))
            if side and not {"source_port", "target_port"}.isdisjoint(values):
                ports = values.get("target_port"), values.get("source_port")
                values["source_port"], values["target_port"] = ports
            link = Link(source, target, values.pop("capacity", None), **values)
            draft.links.append(DraftLink(link, entry.field, both_directions=False))
    builder.has_node_list = not content.is_json or lab.has("topology")  # Exports sort the names.
    draft.add_to(builder)


def _document(content: Content) -> Entry:
    if content.is_json:
        return Entry(content.json)
    try:
        return Entry(parse_yaml(content.text))
    except InputError:
        if _TEMPLATE.search(content.text):
            raise InputError(
                "is a template; give the topology-data.json of the deployed lab"
            ) from None
        raise


def _kinds(topology: Entry) -> dict[str, str]:
    """Each node's kind: its own, else its group's, else the default."""
    if not isinstance(nodes := topology["nodes"].value, dict):
        raise InputError("must be an object with a key for each node", topology["nodes"].field)
    check_entries(len(nodes))
    kinds = {}
    for name, settings in nodes.items():
        node = Entry(settings, f"{topology['nodes'].field}.{name}")
        group = topology["groups"][str(node["group"].value or topology["defaults"]["group"].value)]
        stated = (one["kind"].value for one in (node, group, topology["defaults"]))
        kinds[node_id(name)] = str(next(filter(None, stated), ""))
    return kinds


def _endpoints(link: Entry) -> list[Entry]:
    if link.has("endpoint"):
        return [link["endpoint"]]
    holder = link["endpoints"] if link.has("endpoints") else link
    ends = [holder["a"], holder["z"]] if holder.has("a") else list(link["endpoints"].items())
    if len(ends := [end for end in ends if end.value is not None]) != 2 and not holder.has("a"):
        raise InputError(f"must have two endpoints, not {len(ends)}", link.field)
    return ends


def _endpoint(end: Entry) -> tuple[str, str]:
    """An endpoint's node and interface."""
    if not isinstance(end.value, str):
        return end["node"].required(node_id), str(end["interface"].value or "")
    node, colon, interface = end.value.partition(":")
    if not colon:
        raise InputError(f"must be NODE:INTERFACE, not {quoted(end.value)}", end.field)
    return node.strip(), interface.strip()


def _idle_nodes(
    kinds: dict[str, str], cables: list[tuple[str, str]], builder: TopologyBuilder
) -> set[str]:
    """The nodes that stand for the host, and the bridges that join no two nodes."""
    neighbours = defaultdict(set)
    for a, b in cables:
        neighbours[a].add(b)
        neighbours[b].add(a)
    bridges = [name for name, kind in kinds.items() if kind in _BRIDGES]
    idle = [name for name in bridges if len(neighbours[name]) < 2]
    idle += [name for name, kind in kinds.items() if kind == "host"]
    if idle:
        names = first_few(list(map(quoted, idle)))
        builder.assume(f"The host, and bridges that join no two nodes, are left out: {names}.")
    if joining := [quoted(name) for name in bridges if len(neighbours[name]) > 1]:
        builder.findings.warn(
            f"bridges count as nodes that carry traffic: {first_few(joining)}; "
            "remove any that is only for management"
        )
    return set(idle)


def _attributes(link: Entry, end: Entry, side: int) -> dict[str, object]:
    """The labels and variables of the direction that leaves an endpoint."""
    parts = [link["labels"], link["vars"], *([end["vars"]] if end.has("vars") else [])]
    given = {}
    for key, value in (pair for part in parts for pair in _flattened(part.value, "")):
        meaning = meaning_of(key)
        # A list of two has a value for each end.
        is_pair = isinstance(value, list) and len(value) == 2
        is_split = is_pair and not (meaning and meaning.field == "srlgs")
        given[key] = value[side] if is_split and isinstance(value, list) else value
    return given


def _flattened(value: object, name: str) -> Iterator[tuple[str, object]]:
    """Nested values under joined names, so that `ospf: {cost: 5}` gives `ospf_cost`."""
    if isinstance(value, dict):
        for key, part in value.items():
            yield from _flattened(part, f"{name}_{key}" if name else key)
    elif name:
        yield name, value


CONTAINERLAB = TopologyFormat("containerlab", _recognises, _read)
