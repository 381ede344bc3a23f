"""pyNTM's model files, with circuit ids (FlexModel) or without (PerformanceModel)."""

from collections import defaultdict

from geminet.errors import InputError
from geminet.formats.contents import located
from geminet.formats.fields import parse_capacity, parse_metric, placed_node
from geminet.formats.syntax.numerals import Numerals
from geminet.formats.syntax.table import unit_in_title
from geminet.formats.syntax.titled_tables import PYNTM_TITLE, Row, TitledTables, is_pyntm
from geminet.formats.topologies.builder import Content, TopologyBuilder, TopologyFormat
from geminet.formats.topologies.draft import Draft, DraftLink, check_entries
from geminet.formats.topologies.planning_tools.doubts import warn_of, warn_of_one_way_links
from geminet.network.topology import Link, Node
from geminet.network.units import format_rate

_ENDS = ("node_object_name", "remote_node_object_name")


def _read(content: Content, builder: TopologyBuilder) -> None:
    tables = TitledTables(content.text, PYNTM_TITLE, ragged=True)
    if "INTERFACES_TABLE" not in tables:
        raise InputError("has no INTERFACES_TABLE, which lists a pyNTM model's links")
    interfaces, nodes = tables["INTERFACES_TABLE"], tables["NODES_TABLE"]
    check_entries(interfaces.size + nodes.size)
    interfaces.choose("capacity", "capacity", builder.columns, builder.findings)
    interfaces.choose("cost", "metric", builder.columns, builder.findings)
    interfaces.require(*_ENDS, "name", "cost", "capacity")
    rows = _without_repeats(interfaces.rows, builder)
    unit = interfaces.rate_unit("capacity") or unit_in_title(tables.preamble)
    numerals = Numerals(
        lambda: (row["capacity"] for row in rows), interfaces.point_is_usual, assume=builder.assume
    )
    draft = Draft()
    for row in rows:
        source, target, cost, rate = map(row.required, (*_ENDS, "cost", "capacity"))
        with located(f"{row.where}, capacity"):
            capacity = parse_capacity(numerals.rate(rate, unit or 1.0))
        with located(f"{row.where}, cost"):
            link = Link(source, target, capacity, parse_metric(numerals.plain(cost)))
        draft.links.append(DraftLink(link, row.where, both_directions=False))
    nodes.require("name")
    _add_nodes(nodes.rows, draft, builder)
    draft.add_to(builder)
    builder.assume("Each interface is one direction, and its cost is the metric.")
    if unit:
        builder.assume(f"Capacities are in units of {format_rate(unit)}, as the file says.")
    else:
        builder.assume("pyNTM names no unit, so capacities are taken as they are.")
    warn_of_one_way_links(builder, [entry.link for entry in draft.links])
    _check_circuits(rows, builder)
    for table in tables.unread():
        if table.title.upper() == "RSVP_LSP_TABLE":
            builder.assume(f"LSPs are left unused, since paths are chosen anew: {table.size:,}.")
        if table.title.upper() != "DEMANDS_TABLE":
            builder.findings.leave_unused(table.title)
    for name in tables.unused_columns():
        builder.findings.leave_unused(name)


def _without_repeats(rows: list[Row], builder: TopologyBuilder) -> list[Row]:
    first: dict[tuple[str, ...], Row] = {}
    repeats = [
        row.where for row in rows if first.setdefault(row.key(_ENDS[0], "name"), row) is not row
    ]
    warn_of(builder, "interfaces that repeat a name on one node are left out, as in pyNTM", repeats)
    return list(first.values())


def _add_nodes(rows: list[Row], draft: Draft, builder: TopologyBuilder) -> None:
    """Add the listed nodes, and then those that only an interface names."""
    nodes = {
        row["name"]: (placed_node(row.required("name"), row["lon"], row["lat"]), row.where)
        for row in rows
    }
    listed = len(nodes)
    for link, where, _ in draft.links:
        for name in link.source, link.target:
            nodes.setdefault(name, (Node(name), where))
    if 0 < listed < len(nodes):
        builder.assume(f"Nodes that only interfaces name come last: {len(nodes) - listed:,}.")
    builder.has_node_list = listed == len(nodes)
    draft.nodes += nodes.values()


def _check_circuits(rows: list[Row], builder: TopologyBuilder) -> None:
    circuits = defaultdict(list)
    for row in rows:
        if row["circuit_id"]:
            circuits[row["circuit_id"]].append(row)
    unmatched = [
        ends[0].where
        for ends in circuits.values()
        if len(ends) != 2 or ends[0].key(*_ENDS) != ends[1].key(*_ENDS)[::-1]
    ]
    warn_of(builder, "circuit ids that do not pair an interface with its way back", unmatched)


PYNTM = TopologyFormat("pyntm", lambda content: is_pyntm(content.text), _read)
