"""The demands in the files of planning tools: Cisco WAE, pyNTM and the ROADEF 2026 challenge."""

import re
from collections.abc import Sequence

import numpy as np

from geminet.errors import InputError, first_few, quoted
from geminet.formats.contents import located
from geminet.formats.syntax.titled_tables import (
    MEGABIT,
    PYNTM_TITLE,
    WAE_TITLE,
    Row,
    TitledTable,
    TitledTables,
    is_pyntm,
    is_wae,
)
from geminet.formats.traffic.names import NodeNumbers
from geminet.formats.traffic.options import DemandFormat, DemandOptions
from geminet.formats.traffic.series import REPEATS_ADD, Series
from geminet.formats.traffic.volumes import scaled_rate
from geminet.network.demands import Demands
from geminet.network.topology import Topology

_Rate = tuple[int, int, float]  # source, target, bit/s

_WAE_KEY = ("Name", "Source", "Destination", "ServiceClass")
_WAE_OBJECT = re.compile(r"(\w++)\{(.*)\}")


def _series(
    topology: Topology, matrices: Sequence[Sequence[_Rate]], options: DemandOptions
) -> Series:
    if any(len({rate[:2] for rate in rates}) < len(rates) for rates in matrices):
        options.assume(REPEATS_ADD)

    def read(index: int) -> Demands:
        matrix = np.zeros((len(topology.nodes),) * 2)
        with np.errstate(over="ignore"):
            for source, target, rate in matrices[index]:
                matrix[source, target] += rate
        return Demands.from_matrix(topology, matrix)

    return Series(read, range(len(matrices)))


def _warn_of(options: DemandOptions, clause: str, rows: Sequence[Row]) -> None:
    if rows:
        options.warn(f"{clause}: {len(rows):,}, such as {rows[0].where}")


def _rates(
    table: TitledTable, rows: Sequence[Row], unit: float, options: DemandOptions
) -> list[float]:
    numerals = options.numerals(
        lambda: (row["Traffic"] for row in rows), point_is_usual=table.point_is_usual
    )
    rates = []
    for row in rows:
        cell = row.required("Traffic")
        with located(f"{row.where}, Traffic"):
            rates.append(numerals.rate(cell, unit))
    return rates


class _WaeEndpoints:
    """Finds the node at which a WAE demand enters or leaves the network."""

    def __init__(self, topology: Topology, text: str, options: DemandOptions) -> None:
        self._numbers, self._options = NodeNumbers(topology), options
        self._tables = TitledTables(text, WAE_TITLE)
        self._on_circuits = {
            row.key(f"Node{end}", f"Interface{end}")
            for row in self._tables["<Circuits>"].rows
            for end in "AB"
        }

    def node(self, row: Row, column: str) -> int:
        name = row.required(column)
        with located(f"{row.where}, {column}"):
            if self._numbers.knows(name) or not (found := _WAE_OBJECT.fullmatch(name)):
                return self._numbers[name]
            if found[1].lower() == "nd":
                return self._numbers[found[2]]
            node, bar, interface = found[2].partition("|")
            is_edge = bar and self._on_circuits and (node, interface) not in self._on_circuits
            if found[1].lower() == "if" and is_edge:
                self._options.assume("A demand at an interface without a circuit is at its node.")
                return self._numbers[node]
            raise InputError(
                f"{quoted(name)} cannot be placed on one node; "
                "give this demand a node as its end, or make it inactive"
            )


def _wae_rows(tables: TitledTables, table: TitledTable, options: DemandOptions) -> list[Row]:
    """The rows of `table` that state the traffic of an active demand."""
    listed = tables["<Demands>"]
    listed.require("Source", "Destination")
    key = [name for name in _WAE_KEY if None not in (table.column(name), listed.column(name))]
    demands = {row.key(*key): row for row in listed.rows}
    inactive = {name for name, row in demands.items() if not row.flag("Active", default=True)}
    if table is not listed and len(demands) < len(listed.rows):
        raise InputError(f"has demands that {table.title} does not tell apart", listed.title)
    first: dict[tuple[str, ...], Row] = {}
    for row in table.rows:
        if (other := first.setdefault(row.key(*_WAE_KEY, "TrafficLevel"), row)) is not row:
            raise InputError(f"repeats the demand of {other.where}", row.where)
    rows = [
        row
        for row in table.rows
        if row["Traffic"].lower() not in ("", "na", "n/a")
        and row.key(*key) not in inactive
        and row.flag("Active", default=True)
    ]
    if inactive:
        options.assume(f"Inactive demands are left out: {len(inactive):,}.")
    settled = {row.key(*key) for row in rows} | inactive
    silent = [row for name, row in demands.items() if name not in settled]
    _warn_of(options, "demands that state no traffic have none", silent)
    strays = [row for row in rows if demands and row.key(*key) not in demands]
    _warn_of(options, "traffic counts, though its demand is not in <Demands>", strays)
    return rows


def _read_wae(topology: Topology, text: str, _: object, options: DemandOptions) -> Series:
    tables = TitledTables(text, WAE_TITLE)
    table = tables["<DemandTraffic>"] if "<DemandTraffic>" in tables else tables["<Demands>"]
    table.choose("Traffic", "rate", options.named, options.findings)
    table.choose("TrafficLevel", "time", options.named, options.findings)
    table.require("Source", "Destination", "Traffic")
    if not (rows := _wae_rows(tables, table, options)):
        raise InputError("has no traffic of an active demand in a WAE <DemandTraffic> table")
    # Mbit/s is a convention that the file does not state, so an option may replace it.
    unit = options.scale(table.rate_unit("Traffic") or (None if options.unit else MEGABIT))
    endpoints, rates = _WaeEndpoints(topology, text, options), _rates(table, rows, unit, options)
    unused = tables.unused_columns()
    stated = dict.fromkeys(row["TrafficLevel"] for row in rows)
    listed = [row["Name"] for row in tables["<TrafficLevels>"].rows]
    levels: dict[str, list[_Rate]] = {name: [] for name in (*listed, *stated) if name in stated}
    for row, rate in zip(rows, rates, strict=True):
        if rate:
            ends = endpoints.node(row, "Source"), endpoints.node(row, "Destination")
            levels[row["TrafficLevel"]].append((*ends, rate))
    if len(levels) > 1:
        names = first_few([f"{quoted(name)} ({at})" for at, name in enumerate(levels)], 10)
        options.warn(f"the traffic levels {names} are a series, and are not added")
    for name in (
        *unused,
        *(f"the empty traffic level {one}" for one in listed if one not in stated),
    ):
        options.leave_unused(name)
    return _series(topology, list(levels.values()), options)


def _read_pyntm(topology: Topology, text: str, _: object, options: DemandOptions) -> Series:
    tables = TitledTables(text, PYNTM_TITLE, ragged=True)
    if not (table := tables["DEMANDS_TABLE"]).size:
        raise InputError("has no demands in a pyNTM DEMANDS_TABLE")
    table.choose("Traffic", "rate", options.named, options.findings)
    table.require("source", "dest", "Traffic")
    first: dict[tuple[str, ...], Row] = {}
    repeats = [
        row
        for row in table.rows
        if first.setdefault(row.key("source", "dest", "name"), row) is not row
    ]
    _warn_of(options, "demands that repeat a pair and a name are left out, as in pyNTM", repeats)
    rows, numbers = list(first.values()), NodeNumbers(topology)
    unit = options.scale(table.rate_unit("Traffic"), tables.preamble)
    rates = []
    for row, rate in zip(rows, _rates(table, rows, unit, options), strict=True):
        with located(row.where):
            rates.append((numbers[row["source"]], numbers[row["dest"]], rate))
    for name in tables.unused_columns():
        options.leave_unused(name)
    return _series(topology, [rates], options)


def _is_roadef(_: str, document: object) -> bool:
    return isinstance(document, dict) and bool({"num_time_slots", "max_segments"} & set(document))


def _read_roadef(topology: Topology, _: str, document: object, options: DemandOptions) -> Series:
    if not isinstance(document, dict) or not isinstance(entries := document.get("demands"), list):
        is_scenario = isinstance(document, dict) and "max_segments" in document
        kind = "is a ROADEF scenario, with no traffic" if is_scenario else 'has no list "demands"'
        raise InputError(f"{kind}; give the instance's -tm.json file")
    slots = document.get("num_time_slots")
    if isinstance(slots, bool) or not isinstance(slots, int | float) or slots < 1 or slots % 1:
        raise InputError(f"must be a whole number from 1, not {quoted(slots)}", "num_time_slots")
    if not entries:
        raise InputError("is empty", "demands")
    unit, unused = options.scale(), dict.fromkeys(document.keys() - {"num_time_slots", "demands"})
    demands = []
    for place, entry in enumerate(entries):
        where = f"demands[{place}]"
        if not isinstance(entry, dict) or not entry.keys() >= {"s", "t", "v"}:
            raise InputError('must be an object with "s", "t" and "v"', where)
        if not isinstance(entry["v"], list) or len(entry["v"]) != slots:
            raise InputError(f"must list a rate for each of {slots:,} time slots", f"{where}.v")
        source, target = (topology.node_number(entry[end], f"{where}.{end}") for end in "st")
        with located(f"{where}.v"):
            demands.append([(source, target, scaled_rate(value, unit)) for value in entry["v"]])
        unused |= dict.fromkeys(entry.keys() - {"s", "t", "v"})
    options.assume("ROADEF gives nodes by their id, and each time slot is a matrix.")
    for key in sorted(unused):
        options.leave_unused(key)
    return _series(topology, list(zip(*demands, strict=True)), options)


FORMATS = (
    DemandFormat("wae", lambda text, _: is_wae(text), _read_wae),
    DemandFormat("pyntm", lambda text, _: is_pyntm(text), _read_pyntm),
    DemandFormat("roadef", _is_roadef, _read_roadef),
)
