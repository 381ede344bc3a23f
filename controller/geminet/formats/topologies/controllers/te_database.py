"""FRR's TE database (`show isis mpls-te database json`), and OpenDaylight's graphs.

Both hold what an IGP advertises, as vertices and one-way edges under the same names.
"""

from collections import Counter
from dataclasses import replace

from geminet.errors import InputError, first_few, quoted
from geminet.formats.fields import parse_label
from geminet.formats.topologies.builder import Content, TopologyBuilder, TopologyFormat
from geminet.formats.topologies.controllers import link_values
from geminet.formats.topologies.controllers.link_values import LinkValues, leaves
from geminet.formats.topologies.draft import Draft, DraftLink, Entry, add_reply
from geminet.network.topology import Link, Node, node_id

_MODEL = {
    "max-link-bandwidth": link_values.BYTES_A_SECOND,
    **link_values.OTHER_BANDWIDTHS,
    "metric": link_values.METRIC,
    "te-metric": link_values.METRIC,
    "delay": link_values.MICROSECONDS,
    "srlgs": link_values.GROUPS,
    "srlg": link_values.GROUPS,
}
_STRUCTURE = frozenset(
    ("edge-id", "status", "origin", "advertised-router", "local-vertex-id", "remote-vertex-id",
     "name", "segment-routing", "unreserved-bandwidth", "local-identifier", "remote-identifier",
     *(f"{end}-address{kind}" for end in ("local", "remote") for kind in ("", "6", "-v6")))
)  # fmt: skip
_IS_CURRENT = {
    **dict.fromkeys(("unknown", "new", "update", "sync"), True),
    **dict.fromkeys(("delete", "orphan"), False),
}
_FRR_DEFAULT_CAPACITY = 10e6


def _recognises(content: Content) -> bool:
    if not content.is_json or not (reply := Entry(content.json)).has("ted"):
        return False
    return any(map(reply["ted"].has, ("vertices", "edges", "verticesCount")))


def _read(content: Content, builder: TopologyBuilder) -> None:
    if not (reply := Entry(content.json)).has("ted"):
        raise InputError('has no "ted", as "show isis mpls-te database json" prints it')
    database = reply["ted"]
    for kind in ("vertices", "edges"):
        stated, count = database[f"{kind}Count"].value, len(list(database[kind].items()))
        if isinstance(stated, int) and stated != count:
            builder.findings.warn(f"the database has {stated:,} {kind}, but {count:,} are listed")
    links = add_graph(database["vertices"], database["edges"], builder)
    if count := sum(link.capacity == _FRR_DEFAULT_CAPACITY for link in links):
        builder.findings.warn(
            f"links of 10 Mbit/s may have FRR's default, not their real speed: {count:,}; "
            "set max-bw in their link-params"
        )


def add_graph(vertices: Entry, edges: Entry, builder: TopologyBuilder) -> list[Link]:
    """Add a database's routers and links, and return the links."""
    draft, ids, withdrawn, pseudonodes = Draft(), _node_ids(vertices), set(), set()
    for vertex in vertices.items():
        name = ids[vertex["vertex-id"].required(node_id)]
        label = vertex["name"].optional(parse_label)
        draft.nodes.append((Node(name, label=None if label == name else label), vertex.field))
        if not _is_current(vertex, builder):
            withdrawn.add(name)
        if str(vertex["vertex-type"].value).lower() == "pseudo":
            pseudonodes.add(name)
    values, loose, ipv6_only = LinkValues(builder, _MODEL), [], set()
    for edge in edges.items():
        source, target = (
            ids.get(edge[f"{end}-vertex-id"].optional(node_id) or "") for end in ("local", "remote")
        )
        if source is None or target is None:
            loose.append(quoted(edge["edge-id"].value or edge.field))
            continue
        found = values.read(dict(leaves(edge.value, _STRUCTURE)), edge.field)
        link = Link(source, target, found.pop("capacity", None), **found)
        if not _is_current(edge, builder) or {source, target} & withdrawn:
            link = replace(link, up=False)
        if _has_only_ipv6(edge["edge-attributes"]):
            ipv6_only.add(len(draft.links))
        draft.links.append(DraftLink(link, edge.field, both_directions=False))
    if loose:
        builder.findings.warn(
            "edges without a known router at each end, as on a broadcast network, are left out: "
            + first_few(loose, 3)
        )
    _drop_ipv6_twins(draft, ipv6_only, builder)
    link_values.size_lan_exits(draft, pseudonodes, builder)
    add_reply(draft, Node, builder)
    return [entry.link for entry in draft.links]


def _node_ids(vertices: Entry) -> dict[str, str]:
    """Each vertex's node id: its router id, else its name, else its number, if that is unique."""
    choices = {}
    for vertex in vertices.items():
        if (key := vertex["vertex-id"].required(node_id)) in choices:
            raise InputError(f"{quoted(key)} is listed twice", vertex.field)
        names = (vertex[name].optional(parse_label) for name in ("router-id", "name"))
        choices[key] = [*dict.fromkeys(name for name in names if name not in (None, "0.0.0.0"))]
    uses = Counter(name for names in choices.values() for name in names)
    return {
        key: next((name for name in names if name and uses[name] == 1), key)
        for key, names in choices.items()
    }


def _is_current(entry: Entry, builder: TopologyBuilder) -> bool:
    status = entry["status"].value or "Sync"
    if (is_current := _IS_CURRENT.get(str(status).lower())) is None:
        known = ", ".join(map(str.title, _IS_CURRENT))
        raise InputError(f"must be one of {known}, not {quoted(status)}", entry["status"].field)
    if not is_current:
        builder.assume(f"What has the status {quoted(status)} is no longer advertised, so is down.")
    return is_current


def _has_only_ipv6(attributes: Entry) -> bool:
    keys = ("local-address", "local-address-v6", "local-address6")
    return ":" in str(next(filter(None, (attributes[key].value for key in keys)), ""))


def _drop_ipv6_twins(draft: Draft, ipv6_only: set[int], builder: TopologyBuilder) -> None:
    """Count a dual-stack interface once. IS-IS advertises an edge for each address family."""
    keys = [(link.source, link.target, link.capacity, link.up) for link, _, _ in draft.links]
    unmatched, twins = Counter(key for at, key in enumerate(keys) if at not in ipv6_only), set()
    for place in sorted(ipv6_only):
        if unmatched[keys[place]] > 0:
            unmatched[keys[place]] -= 1
            twins.add(place)
    ipv4_pairs = {key[:2] for key in unmatched}
    if count := sum(keys[place][:2] in ipv4_pairs for place in ipv6_only - twins):
        builder.findings.warn(
            f"IPv6 edges unlike the IPv4 edges beside them count as cables of their own: {count:,}"
        )
    if twins:
        builder.assume(
            "An IPv6 edge beside an IPv4 edge of the same bandwidth is the same cable: "
            f"{len(twins):,} merged."
        )
    draft.links[:] = [entry for place, entry in enumerate(draft.links) if place not in twins]


FRR = TopologyFormat("frr", _recognises, _read)
