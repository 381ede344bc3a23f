"""Demands as a table with the columns source, target and rate, and perhaps a time."""

import re
from collections.abc import Iterator

from geminet.errors import InputError, quoted
from geminet.formats.syntax.table import (
    RATE_UNIT,
    SOURCE,
    TARGET,
    TOTAL,
    Row,
    Table,
    find_table,
    parse_unit,
    split_heading,
)
from geminet.formats.traffic.dates import is_date_or_clock
from geminet.formats.traffic.names import NodeNumbers
from geminet.formats.traffic.options import DemandOptions
from geminet.formats.traffic.series import TIME_HEADINGS, Entries, Series
from geminet.network.topology import Topology

_REQUIRED = ("source", "target", "rate")
_HEADINGS = {
    "source": (SOURCE,),
    "target": (TARGET,),
    # The empty name is that of a heading which is only a unit.
    "rate": (
        "rate|demand|traffic",
        "(?:traffic|demand|bit|data) ?rate|bandwidth|bw|throughput|value",
        "",
    ),
    "unit": ("units?", "(?:rate|demand|traffic|bandwidth|value) ?units?|uom|einheit"),
    "time": TIME_HEADINGS,
}


def find_list(text: str) -> Table | None:
    return find_table(text, _HEADINGS, _REQUIRED)


def lists_links(text: str) -> bool:
    """Whether a table lists links, by a column that demands never have, as "bandwidth" is not."""
    table = find_table(text, _HEADINGS, ("source", "target"))
    if table is None or table.columns(_HEADINGS["rate"][:1]):
        return False
    of_links = "(?:igp |ospf |isis )?metric|srlgs?"
    return bool(table.columns((of_links if find_list(text) else "(?:link )?capacity",)))


def missing_header(text: str) -> InputError:
    for name in _REQUIRED:
        if table := find_table(text, _HEADINGS, set(_REQUIRED) - {name}):
            return InputError(f'the header has no column "{name}"', f"line {table.line}")
    return InputError(
        'has no header "source,target,rate", and is not a grid labelled with the nodes, a matrix '
        "of numbers, .npy, JSON, SNDlib, REPETITA or TOTEM; --demands-format names the format"
    )


def series_from_list(topology: Topology, text: str, options: DemandOptions) -> Series:
    """Read a list of demands, ignoring other columns unless that would change the meaning."""
    if (table := find_list(text)) is None:
        raise missing_header(text)
    source_at, target_at, rate_at = (table.column(name, _HEADINGS) or 0 for name in _REQUIRED)
    unit_at, times_at = _unit_column(table, rate_at), _time_columns(table)
    numbers, entries = NodeNumbers(topology), Entries(topology)
    numerals = options.numerals(
        lambda: (cells[rate_at] for _, cells in table.body()), point_is_usual=table.delimiter != ";"
    )

    def body() -> Iterator[Row]:
        for line, cells in table.body():
            first, second = cells[source_at], cells[target_at]
            if second or numbers.knows(first) or not TOTAL.fullmatch(first or cells[0]):
                yield line, cells

    _refuse_rows_above(table, numbers, (source_at, target_at, rate_at))
    used = {source_at, target_at, rate_at, unit_at, *times_at}
    for at, title in enumerate(table.titles):
        if title and at not in used:
            options.assume(f"The column {quoted(title)} is ignored.")
    if not times_at:
        _refuse_untitled_times(table, (source_at, target_at, rate_at))
    rows = body()
    line, cells = next(body(), (table.line, table.titles))
    if not cells[source_at] and not cells[target_at] and cells[rate_at][-1:].strip("0123456789"):
        unit = _unit(table, next(rows)[1][rate_at].strip("()[]"), options, line)  # a row of units
    else:
        unit = _unit(table, split_heading(table.titles[rate_at])[1], options, table.line)
    for line, cells in rows:
        rate, column = cells[rate_at], "time"
        try:
            if not all(when := [cells[at] for at in times_at]):
                raise InputError("is missing")
            time, column = entries.time(when, line), "source"
            source, column = numbers[cells[source_at]], "target"
            target, column = numbers[cells[target_at]], "unit"
            own = parse_unit(cells[unit_at]) if unit_at is not None and cells[unit_at] else unit
            column = "rate"
            if source != target:
                if not rate:
                    raise InputError("is missing")
                entries.add(time, source, target, numerals.rate(rate, own))
        except InputError as error:
            raise InputError(error.reason, f"line {line}, {column}") from None
    return entries.series(options)


def _unit(table: Table, stated: str, options: DemandOptions, line: int) -> float:
    try:
        unit = parse_unit(stated) if stated else None
    except InputError as error:
        if options.unit is None:
            raise InputError(f"{error.reason}, or give --unit", f"line {line}") from None
        unit = None
    return options.scale(unit, table.preamble)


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


def _time_columns(table: Table) -> list[int]:
    """The columns of times. Of several, those that change: "interval" may be a constant length."""
    places = table.columns(TIME_HEADINGS)
    if len(places) < 2:
        return places
    first = next(table.body(), (0, table.titles))[1]
    changing = {at for _, cells in table.body() for at in places if cells[at] != first[at]}
    return [at for at in places if at in changing]


def _refuse_untitled_times(table: Table, used: tuple[int, int, int]) -> None:
    """Refuse a pair's rows of different times, whose sum would pass for one very busy matrix."""
    first = next(table.body(), (0, []))[1]
    dated = [at for at, cell in enumerate(first) if at not in used and is_date_or_clock(cell)]
    seen: dict[tuple[str, str, int], str] = {}
    for line, cells in table.body() if dated else ():
        for at in dated:
            if seen.setdefault((cells[used[0]], cells[used[1]], at), cells[at]) != cells[at]:
                raise InputError(
                    f"repeats a pair with another {quoted(table.titles[at])}; title that column "
                    '"time" to read a series, or remove it to add the rows up',
                    f"line {line}",
                )
