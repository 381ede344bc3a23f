"""Demands as a table with the columns source, target and rate, and perhaps a time and a class."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from geminet.errors import InputError, quoted
from geminet.formats.findings import Findings, NamedColumns, column_option
from geminet.formats.syntax.columns import Column, Columns
from geminet.formats.syntax.table import (
    RATE_UNIT,
    REMARKS,
    SOURCE,
    TARGET,
    TOTAL,
    Table,
    find_table,
    missing_columns,
    parse_unit,
    split_heading,
)
from geminet.formats.traffic.class_names import class_title, row_classes
from geminet.formats.traffic.dates import is_date_or_clock
from geminet.formats.traffic.names import NodeNumbers
from geminet.formats.traffic.options import DemandOptions
from geminet.formats.traffic.series import TIME_HEADINGS, Entries, Series
from geminet.formats.traffic.volumes import VOLUME_HEADING, Measure
from geminet.network.arrays import Flags, Ints
from geminet.network.topology import Topology

_REQUIRED = ("source", "target", "rate")
_OWN_UNITS = "Each rate is in the unit that its cell gives."
_HEADINGS = {
    "source": (SOURCE, "ingress(?: ?(?:node|router|pop))?|s"),
    "target": (TARGET, "egress(?: ?(?:node|router|pop))?|d"),
    # The empty name is that of a heading which is only a unit.
    "rate": (
        "rate|demand|traffic",
        "(?:traffic|demand|bit|data) ?rate|bandwidth|bw|throughput|value",
        "",
        f"volume|{VOLUME_HEADING}",
    ),
    "unit": ("units?", "(?:rate|demand|traffic|bandwidth|value) ?units?|uom|einheit"),
    "time": TIME_HEADINGS,
}
# Columns that split a pair's traffic into parts, which add up.
PARTS = re.compile(
    r"(?:traffic |service )?class|cos|qos|dscp|tos|priority|app(?:lication)?|service|proto(?:col)?"
    r"|(?:(?:src|dst|source|dest|destination|target) ?)?(?:port|ip|addr(?:ess)?|prefix|asn?)"
    rf"|vrf|vpn|vlan|customer|tenant|flow(?: ?id)?|lsp|tunnel|interface|{REMARKS}"
)


def find_list(text: str, named: NamedColumns = ()) -> Table | None:
    return find_table(text, _HEADINGS, _REQUIRED, named)


def lists_links(text: str, named: NamedColumns = ()) -> bool:
    """Whether a table lists links, by a column that demands never have, as "bandwidth" is not."""
    table = find_table(text, _HEADINGS, ("source", "target"), named)
    if table is None or table.places("rate", {"rate": _HEADINGS["rate"][:1]}):
        return False
    of_links = "(?:igp |ospf |isis )?metric|ospf|srlgs?"
    has_capacity = table.places("capacity", {"capacity": ("(?:link )?capacity",)})
    return bool(table.columns((of_links,)) if find_list(text, named) else has_capacity)


def lacks_one_column(text: str, named: NamedColumns) -> bool:
    return any(find_table(text, _HEADINGS, set(_REQUIRED) - {one}, named) for one in _REQUIRED)


def missing_header(text: str, named: NamedColumns = ()) -> InputError:
    """Why a text is no list of demands. The error has a `field` if the text has some header."""
    return missing_columns(text, _HEADINGS, _REQUIRED, named) or InputError(
        'has no header "source,target,rate", and is not a grid labelled with the nodes, a matrix '
        "of numbers, or in another known format; --demands-format names the format"
    )


def series_from_list(topology: Topology, text: str, options: DemandOptions) -> Series:
    """Read a list of demands, leaving other columns unused unless that would change the meaning."""
    if (table := find_list(text, options.named)) is None:
        raise missing_header(text, options.named)
    source_at, target_at, rate_at = (table.column(name, _HEADINGS) or 0 for name in _REQUIRED)
    numbers, entries, columns = NodeNumbers(topology), Entries(topology), Columns(table)
    _refuse_rows_above(table, numbers, (source_at, target_at, rate_at))
    columns.load([source_at, target_at, *table.places("time", _HEADINGS)])
    columns.drop_asides(source_at)
    _drop_totals(columns, source_at, target_at, numbers)
    of_bare_rates = Findings()
    measure = _measure(
        table, columns, (source_at, target_at, rate_at), replace(options, findings=of_bare_rates)
    )
    unit_at, times_at = _unit_column(table, rate_at), _time_columns(table, columns)
    used = {source_at, target_at, rate_at, unit_at, *times_at}
    title = class_title([one for at, one in enumerate(table.titles) if at not in used], options)
    class_at = None if title is None else table.titles.index(title)
    used.add(class_at)
    options.found(table, [at for at in used if at is not None])

    times = _times(columns, times_at, entries)
    between = _between_nodes(columns[source_at], columns[target_at], numbers)
    numerals = partial(options.numerals, point_is_usual=table.delimiter != ";")
    rates, is_bare = columns.numbers(rate_at, between, lambda all: numerals(lambda: all), "rate")
    for sentence in [_OWN_UNITS] if len(rates) and not is_bare.any() else of_bare_rates.assumptions:
        options.assume(sentence)
    sources, targets = (
        columns.parsed(at, numbers.__getitem__, name, np.int32)
        for at, name in ((source_at, "source"), (target_at, "target"))
    )
    units = np.full(1, measure.bits)
    if unit_at is not None:
        units = columns.parsed(
            unit_at, lambda one: parse_unit(one) if one else measure.bits, "unit"
        )
    np.multiply(rates, units if unit_at is None else units[between], out=rates, where=is_bare)
    pairs = sources * len(topology.nodes) + targets
    if not between.all():
        columns.drop(~between)
        times, pairs = times[between], pairs[between]

    others = [at for at in range(table.width) if at not in used]
    parts, classes = [], None
    if others:
        keys = times.astype(int) * len(topology.nodes) ** 2 + pairs
        if class_at is not None:
            keys = keys * len(columns[class_at].cells) + columns[class_at].codes
        parts = _parts(table, columns, others, keys, pairs)
    if class_at is not None:
        column, parts = columns[class_at], [*parts, class_at]
        classes = row_classes(table.titles[class_at], column.cells, column.codes, options)
    streams = _combined([columns[at] for at in parts]).codes if measure.counts and parts else None
    entries.fill(times, pairs, rates, streams, classes)
    return entries.series(options, measure)


def _between_nodes(sources: Column, targets: Column, numbers: NodeNumbers) -> Flags:
    """The rows between two different nodes. Unknown nodes are refused later."""

    def number(cell: str) -> int:
        with suppress(InputError):
            return numbers[cell] if numbers.knows(cell) else -1
        return -1

    first, second = (
        np.array(list(map(number, one.cells)), np.int16)[one.codes] for one in (sources, targets)
    )
    return np.asarray((first != second) & (first >= 0) & (second >= 0))


def _drop_totals(columns: Columns, source_at: int, target_at: int, numbers: NodeNumbers) -> None:
    if (alone := columns[target_at].where(lambda cell: not cell)).any():
        source = columns[source_at]
        named = source.where(lambda cell: TOTAL.fullmatch(cell) and not numbers.knows(cell))
        in_front = source.where(lambda cell: not cell) & columns[0].where(TOTAL.fullmatch)
        columns.drop(alone & (named | in_front))


def _measure(
    table: Table, columns: Columns, used: tuple[int, int, int], options: DemandOptions
) -> Measure:
    """What a bare rate means: by the heading, or by a row of units below it, which is dropped."""
    name, stated = split_heading(table.titles[used[2]])
    line, cells = next(table.body(), (0, table.titles))
    source, target, rate = (cells[at] for at in used)
    if not source and not target and rate[-1:].strip("0123456789"):
        columns.drop(columns.lines == line)
        stated = rate.strip("()[]")
    else:
        line = table.line
    volume = re.search(VOLUME_HEADING, name)
    try:
        return options.measure(stated or (volume[0] if volume else ""), table.preamble)
    except InputError as error:
        raise InputError(error.reason, error.field or f"line {line}") from None


def _unit_column(table: Table, rate_at: int) -> int | None:
    """The column of units, found by its heading or by a unit beside the first rate."""
    if (titled := table.column("unit", _HEADINGS)) is not None:
        return titled
    beside = next(table.body(), (0, []))[1][rate_at + 1 : rate_at + 2]
    return rate_at + 1 if beside and re.fullmatch(RATE_UNIT, beside[0], re.IGNORECASE) else None


def _refuse_rows_above(table: Table, numbers: NodeNumbers, used: tuple[int, int, int]) -> None:
    """Refuse demands above the header, where sorting a file puts them: they look like a title."""
    for line, cells in table.rows_above():
        if len(cells) > max(used):
            source, target, rate = (cells[at] for at in used)
            if numbers.knows(source) and numbers.knows(target) and rate[:1].isdigit():
                raise InputError(
                    f"is a demand above the header; move the header up from line {table.line}",
                    f"line {line}",
                )


def _time_columns(table: Table, columns: Columns) -> list[int]:
    """The columns that tell matrices apart. Of several, those that change: one may be a length."""
    places = table.places("time", _HEADINGS)
    if len(places) < 2:
        return places
    return [at for at in places if (columns[at].codes != columns[at].codes[:1]).any()]


def _times(columns: Columns, places: list[int], entries: Entries) -> Ints:
    """Each row's time, as `entries` numbers it."""
    lines = columns.lines
    for at in places:
        if (missing := columns[at].where(lambda cell: not cell)).any():
            raise InputError("is missing", f"line {lines[missing][0]}, time")
    when = _combined([columns[at] for at in places] or [Column([""], np.zeros(len(lines), int))])
    numbered = np.zeros(len(when.cells), np.int32)
    for code, row in when.first_rows():
        numbered[code] = entries.time([when.cells[code]], int(lines[row]))
    return numbered[when.codes]


def _combined(columns: list[Column]) -> Column:
    """One column whose cells are those of several, joined by spaces."""
    joined, *rest = columns
    for column in rest:
        both = joined.codes.astype(np.int64) * len(column.cells) + column.codes
        distinct, codes = np.unique(both, return_inverse=True)
        pairs = (divmod(one, len(column.cells)) for one in distinct.tolist())
        joined = Column([f"{joined.cells[a]} {column.cells[b]}" for a, b in pairs], codes)
    return joined


def _parts(table: Table, columns: Columns, others: list[int], keys: Ints, pairs: Ints) -> list[int]:
    """The columns that split a pair's traffic into parts. `keys` has each row's time and pair.

    Any other column by which rows of one key differ is refused: it may tell matrices apart, whose
    sum would pass for one very busy matrix.
    """
    if len(keys) < 2 or (np.diff(np.sort(keys)) != 0).all():
        return []
    order = np.argsort(keys, kind="stable")
    repeats = keys[order[1:]] == keys[order[:-1]]
    later, earlier, parts = order[1:][repeats], order[:-1][repeats], []
    for at in others:
        column, title = columns[at], table.titles[at]
        if not (differing := later[column.codes[later] != column.codes[earlier]]).size:
            continue
        is_dated = is_date_or_clock(column.cells[column.codes[differing[0]]])
        is_part = not is_dated and PARTS.fullmatch(split_heading(title)[0])
        # One that differs in every row, whatever the pair, only numbers the rows.
        numbers_rows = np.bincount(column.codes).max() == 1 and pairs.min() != pairs.max()
        if not (is_part or (numbers_rows and not is_dated) or table.is_ignored(at)):
            as_time, ignored = (column_option(role, title) for role in ("time", "ignore"))
            advice = f"give {as_time} to read a series, or {ignored}"
            raise InputError(
                f"repeats a pair with another {quoted(title or f'column {at + 1}')}, which may "
                f"tell matrices apart; {advice if title else 'title it time, or remove it'} to add "
                "the rows up",
                f"line {columns.lines[differing.min()]}",
            )
        parts += [] if numbers_rows else [at]
    return parts
