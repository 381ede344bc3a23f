"""Demands as a grid with sources down the side and targets along the top, and perhaps a time."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import takewhile

from geminet.errors import InputError, quoted
from geminet.formats.findings import NamedColumns
from geminet.formats.syntax.table import (
    RATE_UNIT,
    REMARKS,
    SOURCE,
    TARGET,
    TOTAL,
    Row,
    Table,
    is_count_or_volume,
    parse_unit,
    possible_tables,
    split_heading,
    unit_in_title,
)
from geminet.formats.traffic.names import NodeNumbers
from geminet.formats.traffic.options import DemandOptions
from geminet.formats.traffic.series import TIME_HEADINGS, Entries, Series
from geminet.network.topology import Topology

_NO_TRAFFIC = ("", "-", "\u2013", "\u2014")
_NUMBER = re.compile(r"[\d.,+-][\d.,e+\s-]*|nan", re.IGNORECASE)
_NAME_AND_UNIT = re.compile(rf"(.*)[(\[]({RATE_UNIT})[)\]]", re.IGNORECASE)
_END = re.compile(rf"\b(?:(?P<source>{SOURCE})|{TARGET})\b")


@dataclass(frozen=True)
class Grid:
    """A table whose header names the target nodes."""

    table: Table
    first_rate: int  # the column after the time and the row's label; 0 if rows have no labels
    units: dict[int, str]  # of the columns whose heading gives one

    def body(self) -> Iterator[Row]:
        for line, cells in self.table.body():
            if cells[self.first_rate :] == self.table.titles[self.first_rate :] and (
                self.first_rate and not cells[self.first_rate - 1]
            ):
                continue  # the header again
            if self.table.delimiter == " " and not all(cells):
                raise InputError("has fewer values than the header has nodes", f"line {line}")
            yield line, cells


def find_grid(topology: Topology, text: str, named: NamedColumns = ()) -> Grid | None:
    """The grid under the first row that is mostly names of nodes, if the row below it fits."""
    numbers = NodeNumbers(topology)
    for headed in possible_tables(text, named):
        table, units = _without_units(headed, numbers)
        titles = table.titles[: table.width]
        if len(titles) > len(topology.nodes) + 10:
            if _NUMBER.fullmatch(titles[0]):
                return None  # a flattened matrix
            continue
        known = sum(map(numbers.knows, titles))
        if known < min(2, len(topology.nodes)) and not (known and titles[0] == ""):
            continue
        below = next(table.rows(), (0, []))[1]
        if table.delimiter == " " and below and re.search(r"[;\t|]|^,|,\D|\D,", below[0]):
            continue  # a title that mentions nodes, above a table with another delimiter
        start = _first_rate(table, numbers)
        if start and 2 * known >= len(titles) - start and len(below) >= start:
            if numbers.knows(below[start - 1]) or not _NUMBER.fullmatch(below[start - 1]):
                return Grid(table, start, units)
        elif known == len(titles) == len(set(titles)) and below:
            if len(below) == len(titles) + 1 and below[-1] and numbers.knows(below[0]):
                shifted = {at + 1: unit for at, unit in units.items()}  # R writes no corner.
                return Grid(replace(table, titles=["", *titles]), 1, shifted)
            if not any(map(_NUMBER.fullmatch, titles)):
                return Grid(table, int(numbers.knows(below[0])), units)
        if titles[0] and _NUMBER.fullmatch(titles[0]):
            return None  # Rates, below which no header comes.
    return None


def _without_units(table: Table, numbers: NodeNumbers) -> tuple[Table, dict[int, str]]:
    """Split headings such as "Paris (Gbps)" into the node's name and the column's unit."""
    titles, units = list(table.titles), {}
    for at, title in enumerate(table.titles):
        parts = title.endswith((")", "]")) and _NAME_AND_UNIT.fullmatch(title)
        if parts and not numbers.knows(title) and numbers.knows(parts[1].strip()):
            titles[at], units[at] = parts[1].strip(), parts[2]
    return replace(table, titles=titles), units


def _first_rate(table: Table, numbers: NodeNumbers) -> int:
    """The column after the corner, or 0 if there is no corner."""
    titles = table.titles
    if numbers.knows(titles[0]) or _NUMBER.fullmatch(titles[0]):
        return 0
    times = table.places("time", {"time": TIME_HEADINGS})
    before = takewhile(lambda at: not titles[at] or at in times, range(len(titles) - 1))
    corner = len(list(before))
    below = next(table.rows(), (0, []))[1]
    # The corner is empty if the labels of the rows stand under the last empty heading.
    labelled = corner < len(below) and numbers.knows(below[corner])
    if corner and (numbers.knows(titles[corner]) or not (labelled or titles[corner - 1])):
        return corner
    return corner + 1


def series_from_grid(topology: Topology, text: str, options: DemandOptions) -> Series:
    if (grid := find_grid(topology, text, options.named)) is None:
        raise InputError("has no header that names the topology's nodes, as a grid needs")
    table, start = grid.table, grid.first_rate
    numbers, entries = NodeNumbers(topology), Entries(topology)
    targets = _targets(grid, numbers)
    options.found(table, {*range(start), *targets})
    corner = table.titles[start - 1] if start else ""
    _check_direction(corner, options, table.line)
    units = _units(grid, targets, corner, options)
    numerals = options.numerals(
        lambda: (cell for _, cells in grid.body() for cell in map(cells.__getitem__, targets)),
        point_is_usual=table.delimiter != ";",
    )
    unlabelled = iter(table.titles[at] for at in targets)
    when = [""] * max(start - 1, 0)
    seen: set[tuple[int, int]] = set()
    for line, cells in grid.body():
        label, where = cells[start - 1] if start else next(unlabelled, ""), f"line {line}"
        if _is_total(label, numbers):
            continue
        # Merged cells leave the time on the first row of its matrix only.
        when = [cell or last for cell, last in zip(cells, when, strict=False)]
        time = entries.time(when, line)
        try:
            if not label:
                raise InputError("names no node")
            if (time, row := numbers[label]) in seen:
                raise InputError(
                    f'{quoted(label)} has a row already; a series needs a first column "time"'
                )
            seen.add((time, row))
            for at, column in targets.items():
                if column != row and cells[at] not in _NO_TRAFFIC:
                    where = f"line {line}, column {at + 1}"
                    ends = (column, row) if options.format == "grid-transposed" else (row, column)
                    entries.add(time, *ends, numerals.rate(cells[at], units[at]))
        except InputError as error:
            raise InputError(error.reason, where) from None
    if not start and len(seen) < len(targets):
        raise InputError(f"has {len(seen)} rows without labels for {len(targets)} columns")
    if not start:
        options.assume("The rows have no labels, so they follow the order of the columns.")
    sources = {row for _, row in seen}
    if absent := sorted(set(targets.values()) - sources):
        name = quoted(topology.node_ids[absent[0]])
        options.assume(f"Nodes with a column and no row: {len(absent):,}, such as {name}.")
    if options.findings and any(len(cells) < table.width for _, cells in table.rows()):
        options.assume("A row that is shorter than the header ends in zeros.")
    return entries.series(options)


def _targets(grid: Grid, numbers: NodeNumbers) -> dict[int, int]:
    """The node of each column."""
    columns: dict[int, int] = {}
    for at in range(grid.first_rate, grid.table.width):
        title, where = grid.table.titles[at], f"line {grid.table.line}, column {at + 1}"
        if not (_is_total(title, numbers) or _is_aside(grid, at, numbers)):
            try:
                node = numbers[title]
            except InputError as error:
                raise InputError(error.reason, where) from None
            if columns.setdefault(node, at) != at:
                raise InputError(f"{quoted(title)} has a column already", where)
    return {at: node for node, at in columns.items()}


def _is_aside(grid: Grid, at: int, numbers: NodeNumbers) -> bool:
    """Whether a column is of remarks: it names no node, and is so titled or holds text alone."""
    table = grid.table
    if table.is_ignored(at) or numbers.knows(table.titles[at]):
        return table.is_ignored(at)
    cells = [cells[at] for _, cells in grid.body() if cells[at] not in _NO_TRAFFIC]
    is_text = bool(cells) and not any(re.match(r"[+.,]?\d", cell) for cell in cells)
    return is_text or at in table.columns((REMARKS,))


def _units(
    grid: Grid, columns: Iterable[int], corner: str, options: DemandOptions
) -> dict[int, float]:
    """What a bare 1 means in each column."""
    bracketed = split_heading(corner)[1]
    try:
        if options.unit is None and any(map(is_count_or_volume, (corner, bracketed))):
            raise InputError(f'{quoted(corner)} is not a rate such as "Mbit/s"; give --unit')
        common = unit_in_title(f"{corner} {bracketed}")
        stated = {at: parse_unit(grid.units[at]) if at in grid.units else common for at in columns}
    except InputError as error:
        raise InputError(error.reason, f"line {grid.table.line}") from None
    scales = {
        unit: options.scale(unit, grid.table.preamble) for unit in dict.fromkeys(stated.values())
    }
    return {at: scales[unit] for at, unit in stated.items()}


def _is_total(label: str, numbers: NodeNumbers) -> bool:
    return bool(TOTAL.fullmatch(label)) and not numbers.knows(label)


def _check_direction(corner: str, options: DemandOptions, line: int) -> None:
    first_end = _END.search(corner.lower().replace("_", " "))
    if first_end and not first_end["source"] and options.format is None:
        raise InputError(
            f"the corner {quoted(corner)} suggests that the rows are targets; give "
            "--demands-format grid-transposed if they are, or --demands-format grid if not",
            f"line {line}",
        )
    if options.format != "grid-transposed":
        options.assume("Rows are sources, and columns are targets.")
