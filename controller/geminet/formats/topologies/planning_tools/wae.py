"""Cisco WAE (Cariden MATE) plan files, in their text form."""

import re
from collections import defaultdict
from dataclasses import dataclass

from geminet.errors import InputError, quoted
from geminet.formats.contents import located
from geminet.formats.fields import delay_ms, parse_capacity, parse_metric, placed_node
from geminet.formats.syntax.numerals import Numerals
from geminet.formats.syntax.titled_tables import MEGABIT, WAE_TITLE, Row, TitledTables, is_wae
from geminet.formats.topologies.builder import Content, TopologyBuilder, TopologyFormat
from geminet.formats.topologies.draft import Draft, DraftLink, check_entries
from geminet.formats.topologies.planning_tools.doubts import report_missing_metrics, warn_of
from geminet.network.topology import Link

_Key = tuple[str, ...]  # a name, or a node and its interface or port

# The tables that are read, and the columns that identify their rows.
_KEYS = {
    "<Nodes>": ("Name",),
    "<Sites>": ("Name",),
    "<Interfaces>": ("Node", "Interface"),
    "<Circuits>": ("NodeA", "InterfaceA", "NodeB", "InterfaceB"),
    "<Ports>": ("Node", "Port"),
    "<PortCircuits>": ("NodeA", "PortA", "NodeB", "PortB"),
    "<SRLGs>": ("Name",),
    "<SRLGNodes>": ("SRLG", "Node"),
    "<SRLGCircuits>": ("SRLG", "NodeA", "InterfaceA"),
    "<SRLGPortCircuits>": ("SRLG", "NodeA", "PortA"),
}
_NOT_OF_THE_NETWORK = ("<network>", "<demands>", "<demandtraffic>", "<trafficlevels>")
# Unused tables and columns that could take capacity away, or change what fails together.
_TELLING_TABLE = re.compile(r"<(?:SRLG|.*Fail)", re.IGNORECASE)
_TELLING_COLUMN = re.compile(
    r"overload|transit|min.*(?:port|link|bw|band)|capacity|(?<!te)metric", re.IGNORECASE
)
_NOT_SET = ("", "na", "n/a")
_NEARLY_ZERO_METRIC = 0.001


@dataclass(frozen=True)
class _Member:
    """One port of an interface. Its capacity is what the port circuit and the far port allow."""

    capacity: float | None
    up: bool
    groups: frozenset[str]


class _Plan:
    """Joins a plan's tables into nodes and links."""

    def __init__(self, tables: TitledTables, builder: TopologyBuilder) -> None:
        self._tables, self._builder = tables, builder
        self._choose_columns()
        self._rows = {title: self._by_key(title) for title in _KEYS}
        self._numerals = Numerals(
            lambda: (
                row[name]
                for rows in self._rows.values()
                for row in rows.values()
                for name in ("Capacity", "Delay")
            ),
            tables["<Circuits>"].point_is_usual,
            assume=builder.assume,
        )
        self._groups = {
            title: self._groups_in(title)
            for title in ("<SRLGNodes>", "<SRLGCircuits>", "<SRLGPortCircuits>")
        }
        self._failed_groups = {
            name for (name,), row in self._rows["<SRLGs>"].items() if _has_failed(row)
        }
        self._doubts: dict[str, list[str]] = defaultdict(list)  # places, by what is doubtful
        self._without_metric: list[str] = []
        self._members = self._members_by_interface()

    def _choose_columns(self) -> None:
        named, findings = self._builder.columns, self._builder.findings
        for title in _KEYS:
            self._tables[title].choose("Capacity", "capacity", named, findings)
        self._tables["<Interfaces>"].choose("IGPMetric", "metric", named, findings)
        self._tables["<Circuits>"].choose("Delay", "delay", named, findings)

    def _by_key(self, title: str) -> dict[_Key, Row]:
        table, rows = self._tables[title], dict[_Key, Row]()
        check_entries(table.size, title)
        table.require(*_KEYS[title])
        for row in table.rows:
            if (first := rows.setdefault(tuple(map(row.required, _KEYS[title])), row)) is not row:
                raise InputError(f"repeats the entry of {first.where}", row.where)
        return rows

    def _groups_in(self, title: str) -> dict[_Key, frozenset[str]]:
        groups = defaultdict(set)
        for key, row in self._rows[title].items():
            groups[key[1:]].add(key[0])
            row.key("NodeB", "InterfaceB", "PortB")  # One end is enough to tell the circuit.
        return {member: frozenset(names) for member, names in groups.items()}

    def _groups_of(self, title: str, *members: _Key) -> frozenset[str]:
        return frozenset().union(*(self._groups[title].get(member, ()) for member in members))

    def _capacity(self, *rows: Row | None) -> float | None:
        """The lowest capacity that the rows state."""
        stated = []
        for row in rows:
            if row and row["Capacity"].lower() not in _NOT_SET:
                unit = row.table.rate_unit("Capacity") or MEGABIT
                with located(f"{row.where}, Capacity"):
                    stated.append(parse_capacity(self._numerals.rate(row["Capacity"], unit)))
        return min(stated, default=None)

    def _members_by_interface(self) -> dict[_Key, list[_Member]]:
        ports, members = self._rows["<Ports>"], defaultdict[_Key, list[_Member]](list)
        cables: dict[_Key, tuple[Row, _Key]] = {}
        for key, row in self._rows["<PortCircuits>"].items():
            for near, far in (key[:2], key[2:]), (key[2:], key[:2]):
                if near not in ports:
                    raise InputError(f"{_named(near)} is not in <Ports>", row.where)
                cables[near] = row, far
        for key, port in ports.items():
            cable, far = cables.get(key, (None, key))
            groups = self._groups_of("<SRLGPortCircuits>", key, far)
            up = _all_work(port, cable, ports[far]) and groups.isdisjoint(self._failed_groups)
            member = _Member(self._capacity(port, cable, ports[far]), up, groups)
            members[key[0], port["Interface"]].append(member)
        return dict(members)

    def draft(self) -> Draft:
        draft, down = Draft(), set()
        for (name,), row in self._rows["<Nodes>"].items():
            site = self._rows["<Sites>"].get((row["Site"],))
            place = row if row["Longitude"] or not site else site
            node = placed_node(name, place["Longitude"], place["Latitude"])
            draft.nodes.append((node, row.where))
            if not _all_work(row, site):
                down.add(name)
        used: dict[_Key, Row] = {}
        for key, row in self._rows["<Circuits>"].items():
            for end in key[:2], key[2:]:
                if end[:1] not in self._rows["<Nodes>"]:
                    raise InputError(f"{quoted(end[0])} is not in <Nodes>", row.where)
                if (first := used.setdefault(end, row)) is not row:
                    raise InputError(f"{_named(end)} is already on {first.where}", row.where)
            draft.links += self._links(row, key[:2], key[2:], down)
        self._report(draft, len(self._rows["<Interfaces>"].keys() - used.keys()))
        return draft

    def _links(self, circuit: Row, a: _Key, b: _Key, down: set[str]) -> list[DraftLink]:
        """A circuit's two directions, which differ only in their metrics."""
        interfaces = [self._rows["<Interfaces>"].get(end) for end in (a, b)]
        groups = self._groups_of("<SRLGCircuits>", a, b)
        groups |= self._groups_of("<SRLGNodes>", a[:1], b[:1])
        up = _all_work(circuit, *interfaces) and down.isdisjoint((a[0], b[0]))
        for members in filter(None, map(self._members.get, (a, b))):
            live = [member.groups for member in members if member.up]
            up = up and bool(live)
            groups |= frozenset.intersection(*live) if live else frozenset()
            if not groups.issuperset(frozenset().union(*live)):
                self._doubt("circuits are left out of SRLGs that hold only some ports", circuit)
        up = up and groups.isdisjoint(self._failed_groups)
        if up and any(row and row["NetIntOperStatus"].lower() == "down" for row in interfaces):
            self._doubt("active circuits count, though an interface was seen down", circuit)
        capacity, delay = self._circuit_capacity(circuit, a, b), self._delay(circuit)
        srlgs = tuple(sorted(groups))
        return [
            DraftLink(
                Link(*ends, capacity, self._metric(row, circuit), up, srlgs=srlgs, delay_ms=delay),
                circuit.where,
                both_directions=False,
            )
            for ends, row in zip(((a[0], b[0]), (b[0], a[0])), interfaces, strict=True)
        ]

    def _circuit_capacity(self, circuit: Row, *ends: _Key) -> float | None:
        of_ends = [self._interface_capacity(end, circuit) for end in ends]
        lowest = min((one for one in of_ends if one is not None), default=None)
        if (own := self._capacity(circuit)) is None:
            if lowest is not None:
                self._builder.assume(
                    "A circuit without a capacity has the lower of its interfaces'. "
                    "An interface with ports has the sum of those that work."
                )
            return lowest
        if lowest and lowest < own * (1 - 1e-9):
            self._doubt("circuits keep a capacity above their interfaces' or ports'", circuit)
        return own

    def _interface_capacity(self, end: _Key, circuit: Row) -> float | None:
        own, members = self._capacity(self._rows["<Interfaces>"].get(end)), self._members.get(end)
        if not members:
            return own
        if all(member.capacity is not None for member in members):
            return sum(member.capacity or 0.0 for member in members if member.up)
        if own is not None and not all(member.up for member in members):
            self._doubt("ports that are down have no capacity to take off their circuit", circuit)
        return own

    def _metric(self, interface: Row | None, circuit: Row) -> float:
        if interface is None or interface["IGPMetric"].lower() in _NOT_SET:
            self._without_metric.append((interface or circuit).where)
            return 1.0
        with located(f"{interface.where}, IGPMetric"):
            text = self._numerals.plain(interface["IGPMetric"])
            if not re.fullmatch(r"0+(?:\.0*)?", text):
                return parse_metric(text)
        self._builder.assume(f"A metric of 0, as a pseudonode has, is {_NEARLY_ZERO_METRIC}.")
        return _NEARLY_ZERO_METRIC

    def _delay(self, circuit: Row) -> float | None:
        if circuit["Delay"].lower() in _NOT_SET:
            return None
        with located(f"{circuit.where}, Delay"):
            unit = circuit.table.stated_unit("Delay") or "ms"
            return delay_ms(self._numerals.plain(circuit["Delay"]), unit)

    def _doubt(self, clause: str, row: Row) -> None:
        if (places := self._doubts[clause])[-1:] != [row.where]:
            places.append(row.where)

    def _report(self, draft: Draft, without_circuit: int) -> None:
        builder = self._builder
        builder.assume("Each circuit is both directions, with the IGP metric of each interface.")
        builder.assume("Capacities are in Mbit/s and delays in ms, unless they name a unit.")
        if down := sum(not entry.link.up for entry in draft.links) // 2:
            builder.assume(
                f"Circuits are down if they or their parts are inactive or failed: {down:,}."
            )
        if without_circuit:
            builder.assume(f"Interfaces that are on no circuit are left out: {without_circuit:,}.")
        report_missing_metrics(builder, self._without_metric, len(draft.links))
        for row in self._rows["<SRLGs>"].values():
            if not row.flag("Active", default=True):
                self._doubt("inactive SRLGs are kept, and take no circuit down", row)
        for clause, places in self._doubts.items():
            warn_of(builder, clause, places)
        if len(systems := {row["AS"] for row in self._rows["<Nodes>"].values()} - {""}) > 1:
            builder.findings.warn(
                f"the nodes are in {len(systems):,} ASes, and paths may cross any of them"
            )


def _has_failed(row: Row) -> bool:
    return row.flag("Failed", default=False)


def _all_work(*rows: Row | None) -> bool:
    states = [(row.flag("Active", default=True), _has_failed(row)) for row in rows if row]
    return all(active and not failed for active, failed in states)


def _named(end: _Key) -> str:
    return f"{quoted(end[1])} of {quoted(end[0])}"


def _report_unused(tables: TitledTables, builder: TopologyBuilder) -> None:
    findings = builder.findings
    for table in tables.unread():
        title = table.title.lower()
        if title == "<lsps>":
            builder.assume(f"LSPs are left unused, since paths are chosen anew: {table.size:,}.")
        elif title.startswith("<l1"):
            check_entries(table.size, table.title)
            down = [row.where for row in table.rows if not _all_work(row)]
            warn_of(builder, "layer 1 objects that are down take no circuit with them", down)
        elif _TELLING_TABLE.match(title):
            findings.warn(f"{table.title} is left unused, and may say what fails")
        if title not in _NOT_OF_THE_NETWORK:
            findings.leave_unused(table.title)
    ignored = {name.casefold() for role, name in builder.columns if role == "ignore"}
    for table in map(tables.__getitem__, _KEYS):
        for name in table.unused():
            findings.leave_unused(full_name := f"{table.title} {name}")
            if (
                _TELLING_COLUMN.search(name)
                and ignored.isdisjoint((name.casefold(), full_name.casefold()))
                and any(row[name].lower() not in ("f", "0", *_NOT_SET) for row in table.rows)
            ):
                findings.warn(f"{quoted(full_name)} is left unused, and may change the answer")


def _read(content: Content, builder: TopologyBuilder) -> None:
    tables = TitledTables(content.text, WAE_TITLE)
    for title in "<Nodes>", "<Circuits>":
        if title not in tables:
            raise InputError(f"has no {title} table; save the whole plan from WAE as .txt")
    _Plan(tables, builder).draft().add_to(builder)
    _report_unused(tables, builder)


WAE = TopologyFormat("wae", lambda content: is_wae(content.text), _read)
