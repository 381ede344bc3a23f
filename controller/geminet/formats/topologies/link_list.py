"""A topology as a table of links. Its nodes are the names that the links mention."""

import re
import unicodedata
from itertools import islice

from geminet.errors import InputError, quoted
from geminet.formats.contents import located
from geminet.formats.findings import NamedColumns
from geminet.formats.syntax.numerals import Numerals
from geminet.formats.syntax.table import (
    SOURCE,
    TARGET,
    TOTAL,
    Table,
    find_table,
    missing_columns,
    possible_tables,
    unit_in_title,
)
from geminet.formats.topologies.builder import Content, TopologyBuilder, TopologyFormat, add_cables
from geminet.formats.topologies.link_fields import NAMES, LinkFields, meaning_of, parse_truth
from geminet.network.topology import MAX_LINKS, MAX_NODES, Link, Node, check_size, node_id

_ENDS = ("source", "target")
_END = "(?:node|router|switch|site|end|device) ?"
_OWN_HEADINGS = {
    "source": (SOURCE, f"{_END}[a1]|a(?: end)?"),
    "target": (TARGET, f"{_END}[bz2]|[bz](?: end)?"),
    "unit": ("units?",),
    "directed": ("directed|one ?way",),
    "type": ("type",),  # Gephi's, which says "Directed" or "Undirected"
}
_HEADINGS = _OWN_HEADINGS | {
    field: ("|".join(name.replace(" ", " ?") for name in names),) for field, names in NAMES.items()
}
_GEPHI_TYPES = {"directed": True, "undirected": False}
_NO_VALUE = frozenset(("-", "\u2013", "\u2014", "?", "na", "n/a", "#n/a", "nan", "null", "none"))


def _table(text: str, named: NamedColumns) -> Table | None:
    table = find_table(text, _HEADINGS, _ENDS, named)
    # "a,b,10G" is a first link, though "A" and "B" may also head the columns of the two ends.
    if table and table.columns(("a",)):
        titled = sum(bool(table.columns(patterns)) for patterns in _HEADINGS.values())
        return table if titled > 2 else None
    return table


def lists_demands(content: Content) -> bool:
    """Whether it is a table of pairs with a rate, and with nothing that only links have."""
    table = _table(content.text, content.columns)
    if table is None or table.places("capacity", {"capacity": (_HEADINGS["capacity"][0][:-1],)}):
        return False
    return bool(table.places("rate", {"rate": ("rate|demand|traffic",)}))


def missing_header(content: Content) -> InputError | None:
    return missing_columns(content.text, _HEADINGS, _ENDS, content.columns)


def _read(content: Content, builder: TopologyBuilder) -> None:
    if (table := _table(content.text, content.columns)) is None:
        raise missing_header(content) or InputError(
            'has no header such as "source,target,capacity"'
        )
    if lists_demands(content):
        raise InputError(
            'looks like demands; in a list of links, title the column "capacity", or name it with '
            "--column capacity=NAME",
            f"line {table.line}",
        )
    own = {name: at for name in _OWN_HEADINGS if (at := table.column(name, _HEADINGS)) is not None}
    builder.findings.found_columns |= table.named_among(own.values())
    others = {
        title: at for at, title in enumerate(table.titles) if title and at not in own.values()
    }
    _refuse_repeated_titles(table)
    body = (row for row in table.body() if row[1][own["target"]] or not TOTAL.fullmatch(row[1][0]))
    rows = list(islice(body, MAX_LINKS + 1))
    check_size(0, len(rows))
    link_fields = _link_fields(table, others, [cells for _, cells in rows], builder)
    spellings = _listed_nodes(content, builder)
    cables, interfaces, stated = [], [], []
    for line, cells in rows:
        where, ends = f"line {line}", []
        for end in _ENDS:
            with located(f"{where}, {end}"):
                ends.append(_node(cells[own[end]], spellings, builder, where))
        given = {
            title: cells[at] for title, at in others.items() if not _is_blank(title, cells[at])
        }
        chosen = {field: key for field, (key, _) in link_fields.choose(given).items()}
        ports = [given.get(chosen.get(f"{end}_port", "")) for end in _ENDS]
        if "unit" in own and "capacity" in chosen:
            cell = given[chosen["capacity"]]
            is_bare = not (cell[0].isalpha() or cell[-1].isalpha())
            given[chosen["capacity"]] = f"{cell} {cells[own['unit']] * is_bare}".strip()
        with located(where):
            values = link_fields.read(given)
            link = Link(ends[0], ends[1], values.pop("capacity", None), **values)
            directed = _is_directed(cells, own)
        if directed is None:
            cables.append((where, link))
            interfaces.append((ports[0], ports[1]))
        else:
            stated.append((where, link, directed))
    add_cables(builder, cables, interfaces)
    for where, link, directed in stated:
        builder.add_link(link, where, both_directions=not directed)


def _refuse_repeated_titles(table: Table) -> None:
    """Refuse two columns of one name, either of which could be meant."""
    seen = set()
    for meaning in filter(None, map(meaning_of, table.titles)):
        if meaning[:2] in seen and not table.places(meaning.field, {meaning.field: ()}):
            raise InputError(
                f"more than one column could be the {meaning.field}; name one with --column",
                f"line {table.line}",
            )
        seen.add(meaning[:2])


def _link_fields(
    table: Table, columns: dict[str, int], rows: list[list[str]], builder: TopologyBuilder
) -> LinkFields:
    meanings = {at: one for title, at in columns.items() if (one := meaning_of(title))}
    numbers = ("capacity", "metric", "delay_ms")
    numeric = [at for at, one in meanings.items() if one.field in numbers]
    numeric += [at for role in ("capacity", "metric") for at in table.places(role, {role: ()})]
    numerals = Numerals(
        lambda: (cells[at] for cells in rows for at in numeric), table.delimiter != ";"
    )
    unit = unit_in_title(table.preamble)
    unitless = [at for at, one in meanings.items() if one.field == "capacity" and not one.unit]
    bare = any(cells[at][-1:].isdigit() for at in unitless for cells in rows)
    if unit is None and bare and not table.places("unit", _HEADINGS):
        builder.assume("Capacities without a unit are taken as they are.")
    return LinkFields(builder, (), numerals, unit)


def _listed_nodes(content: Content, builder: TopologyBuilder) -> dict[str, str]:
    """Add the nodes of a workbook's sheet of them, and return their ids by folded name."""
    spellings: dict[str, str] = {}
    headings = {"node": ("(?:node |router |site )?id", "node|router|site|switch|device|name")}
    for table in islice(possible_tables(content.node_sheet, lone_columns=True), 5):
        if places := table.places("node", headings):
            for line, cells in islice(table.body(), MAX_NODES + 1):
                with located(f"the sheet of nodes, line {line}"):
                    _node(cells[places[0]], spellings, builder, "")
            break
    builder.has_node_list = bool(spellings)
    return spellings


def _is_directed(cells: list[str], own: dict[str, int]) -> bool | None:
    if "directed" in own and not _is_blank("directed", cells[own["directed"]]):
        with located("directed"):
            return parse_truth(cells[own["directed"]])
    return _GEPHI_TYPES.get(cells[own["type"]].lower()) if "type" in own else None


def _is_blank(title: str, cell: str) -> bool:
    """Whether a cell gives no value. A status of "n/a" is not blank: it must not pass for up."""
    meaning = meaning_of(title)
    return not cell or (cell.lower() in _NO_VALUE and not (meaning and meaning.field == "up"))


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


LINK_LIST = TopologyFormat(
    "csv",
    lambda content: _table(content.text, content.columns) is not None,
    _read,
    holds_several=True,
)
