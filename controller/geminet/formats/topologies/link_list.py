"""A topology as a CSV list of links. Its nodes are the names that the links mention."""

import re
import unicodedata
from collections.abc import Callable
from itertools import islice
from typing import Any

from geminet.errors import InputError, quoted
from geminet.formats.contents import located
from geminet.formats.fields import delay_ms, parse_capacity, parse_metric, parse_port
from geminet.formats.syntax.numerals import Numerals
from geminet.formats.syntax.table import (
    SOURCE,
    TARGET,
    TOTAL,
    Table,
    find_table,
    parse_unit,
    split_heading,
    unit_in_title,
)
from geminet.formats.topologies.attributes import speed_in
from geminet.formats.topologies.builder import Content, TopologyBuilder, TopologyFormat, add_cables
from geminet.network.topology import MAX_LINKS, Link, Node, check_size, node_id

_END = "(?:node|router|switch|site|end) ?"
_HEADINGS = {
    "source": (SOURCE, f"{_END}[a1]|a(?: end)?"),
    "target": (TARGET, f"{_END}[bz2]|[bz](?: end)?"),
    "capacity": ("(?:link )?capacity", "(?:link )?(?:bandwidth|bw|speed)|cap", ""),
    "unit": ("units?",),
    "metric": ("(?:igp |ospf |isis )?metric", "weight", "(?:igp |ospf )?cost"),
    "delay_ms": ("delay|latency",),
    "source_port": ("(?:source|src|from) ?port",),
    "target_port": ("(?:target|destination|dest|dst|to) ?port",),
    "up": ("up|status|state|enabled",),
    "srlgs": ("srlgs?",),
    "directed": ("directed|one ?way",),
    "type": ("type",),  # Gephi's, which says "Directed" or "Undirected"
}
_TRUTH = {
    **dict.fromkeys(("true", "yes", "y", "1", "up", "active", "wahr", "ja"), True),
    **dict.fromkeys(("false", "no", "n", "0", "down", "inactive", "falsch", "nein"), False),
}
_GEPHI_TYPES = {"directed": True, "undirected": False}
_NO_VALUE = frozenset(("-", "\u2013", "\u2014", "?", "na", "n/a", "#n/a", "nan", "null", "none"))


def _table(content: Content) -> Table | None:
    table = find_table(content.text, _HEADINGS, ("source", "target"))
    # "a,b,10G" is a first link, though "A" and "B" may also head the columns of the two ends.
    if table and table.columns(("a",)):
        titled = sum(bool(table.columns(patterns)) for patterns in _HEADINGS.values())
        return table if titled > 2 else None
    return table


def _read(content: Content, builder: TopologyBuilder) -> None:
    if (table := _table(content)) is None:
        raise InputError('has no header such as "source,target,capacity"')
    columns = {name: at for name in _HEADINGS if (at := table.column(name, _HEADINGS)) is not None}
    if "capacity" not in columns and table.columns(("rate|demand|traffic",)):
        raise InputError(
            'looks like demands; in a list of links, title the column "capacity"',
            f"line {table.line}",
        )
    body = (
        row for row in table.body() if row[1][columns["target"]] or not TOTAL.fullmatch(row[1][0])
    )
    rows = list(islice(body, MAX_LINKS + 1))
    check_size(0, len(rows))
    parsers = _parsers(table, columns, [cells for _, cells in rows], builder)
    spellings: dict[str, str] = {}
    cables, stated = [], []
    for line, cells in rows:
        values: dict[str, Any] = {"capacity": None}
        for name, at in columns.items():
            with located(f"line {line}, {name}"):
                if name in ("source", "target"):
                    values[name] = _node(cells[at], spellings, builder, f"line {line}")
                elif name in parsers and not _is_blank(name, cells[at]):
                    own_unit = cells[columns["unit"]] if "unit" in columns else ""
                    is_bare = not (cells[at][0].isalpha() or cells[at][-1].isalpha())
                    takes_unit = name == "capacity" and is_bare
                    values[name] = parsers[name](f"{cells[at]} {own_unit * takes_unit}".strip())
        if "metric" in columns and "metric" not in values:
            builder.assume("Links that give no metric get 1.")
        directed = values.pop("directed", values.pop("type", None))
        if directed is None:
            cables.append((f"line {line}", Link(**values)))
        else:
            stated.append((f"line {line}", Link(**values), directed))
    add_cables(builder, cables)
    for where, link, directed in stated:
        builder.add_link(link, where, both_directions=not directed)
    for at, title in enumerate(table.titles):
        if title and at not in columns.values():
            builder.assume(f"The column {quoted(title)} is ignored.")


def _is_blank(column: str, cell: str) -> bool:
    """Whether a cell gives no value. A status of "n/a" is not blank: it must not pass for up."""
    return not cell or (column != "up" and cell.lower() in _NO_VALUE)


def _node(cell: str, spellings: dict[str, str], builder: TopologyBuilder, where: str) -> str:
    """The id of a cell's node, added if new. A slip in case or spacing makes no second node."""
    if not cell:
        raise InputError("is missing")
    name = re.sub(r"^(-?\d+)\.0$", r"\1", " ".join(unicodedata.normalize("NFC", cell).split()))
    if (first := spellings.get(name.casefold())) is None:
        first = spellings[name.casefold()] = node_id(name)
        builder.add_node(Node(name), where)
    elif first != name:
        builder.assume(f"{quoted(name)} is the node {quoted(first)}.")
    return first


def _parsers(
    table: Table, columns: dict[str, int], rows: list[list[str]], builder: TopologyBuilder
) -> dict[str, Callable[[str], object]]:
    numeric = [columns[name] for name in ("capacity", "metric", "delay_ms") if name in columns]
    numerals = Numerals(
        lambda: (cells[at] for cells in rows for at in numeric), table.delimiter != ";"
    )
    units = {name: split_heading(table.titles[at])[1] for name, at in columns.items()}
    with located(f"line {table.line}"):
        stated = parse_unit(units["capacity"]) if units.get("capacity") else None
    unit = stated or unit_in_title(table.preamble)
    if unit is None and "capacity" in columns and "unit" not in columns:
        builder.assume("Capacities without a unit are taken as they are.")

    def capacity(cell: str) -> float:
        try:
            return parse_capacity(numerals.rate(cell, unit or 1.0))
        except InputError:
            if (speed := speed_in(cell)) is None:
                raise
            return speed

    def delay(cell: str) -> float:
        number = cell.rstrip("mnuµμsMNUS")
        return delay_ms(
            numerals.plain(number.strip()), cell[len(number) :] or units["delay_ms"] or "ms"
        )

    return {
        "capacity": capacity,
        "metric": lambda cell: parse_metric(numerals.plain(cell)),
        "delay_ms": delay,
        "source_port": lambda cell: parse_port(cell.removesuffix(".0")),
        "target_port": lambda cell: parse_port(cell.removesuffix(".0")),
        "up": _truth,
        "directed": _truth,
        "type": lambda cell: _GEPHI_TYPES.get(cell.lower()),
        "srlgs": lambda cell: tuple(filter(None, map(str.strip, re.split("[,;|]", cell)))),
    }


def _truth(cell: str) -> bool:
    if cell.lower() not in _TRUTH:
        raise InputError(f"must be true, false, yes, no, up or down, not {quoted(cell)}")
    return _TRUTH[cell.lower()]


LINK_LIST = TopologyFormat("csv", lambda content: _table(content) is not None, _read)
