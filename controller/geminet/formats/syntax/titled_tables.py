"""Text files of several tables, each under a title line: Cisco WAE's plans and pyNTM's models."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from geminet.errors import InputError, first_few, quoted
from geminet.formats.contents import located
from geminet.formats.findings import Findings, NamedColumns
from geminet.formats.syntax.table import parse_unit, split_heading

MEGABIT = 1e6  # the unit of WAE's capacities and traffic
MAX_TABLES = 10_000
MAX_COLUMNS = 1_000

_HEAD = 2**16  # characters that show the format
_FLAGS = {
    **dict.fromkeys(("t", "true", "yes", "y", "1"), True),
    **dict.fromkeys(("f", "false", "no", "n", "0"), False),
}
_LINE = re.compile(r"[^\n]*+\n?")
_FILLER = re.compile(r'[\s,;|"]*+(?:#.*+\s*+)?')


def _title(pattern: str) -> re.Pattern[str]:
    """A title's line, which a spreadsheet may have quoted and padded with empty cells."""
    return re.compile(
        rf'^(?:[^\S\n]|[,;|"])*+({pattern})(?:[^\S\n]|[,;|"])*+$', re.IGNORECASE | re.MULTILINE
    )


WAE_TITLE = _title(r"<[\w:. -]{1,100}>")
PYNTM_TITLE = _title(r"[a-z_]{1,100}_TABLE")
_WAE_START = re.compile(
    _title("<(?:Network|Nodes|Sites|Circuits|Interfaces|Demands|DemandTraffic)>").pattern
    + r'(?:\n(?:#.*+|(?:[^\S\n]|[,;|])*+$))*+\n(?:[^\S\n]|[,;|"])*+\w',
    re.IGNORECASE | re.MULTILINE,
)
_PYNTM_START = _title("(?:INTERFACES|NODES|DEMANDS)_TABLE")


def is_wae(text: str) -> bool:
    """Whether a plan's title has headings under it. XML may have such a line too, but closes it."""
    start = _WAE_START.search(text[:_HEAD])
    return start is not None and f"</{start[1][1:]}" not in text


def is_pyntm(text: str) -> bool:
    return bool(_PYNTM_START.search(text[:_HEAD]))


def _plain(name: str) -> str:
    return re.sub(r"[\s_<>-]", "", name.casefold())


@dataclass(frozen=True, slots=True)
class Row:
    """One row of a table. A cell that it lacks is empty."""

    table: "TitledTable"
    where: str
    cells: list[str]

    def __getitem__(self, name: str) -> str:
        at = self.table.column(name)
        return self.cells[at] if at is not None and at < len(self.cells) else ""

    def key(self, *names: str) -> tuple[str, ...]:
        return tuple(self[name] for name in names)

    def required(self, name: str) -> str:
        if not (cell := self[name]):
            raise InputError("is missing", f"{self.where}, {name}")
        return cell

    def flag(self, name: str, *, default: bool) -> bool:
        if not (cell := self[name]):
            return default
        if cell.lower() not in _FLAGS:
            raise InputError(f"must be T or F, not {quoted(cell)}", f"{self.where}, {name}")
        return _FLAGS[cell.lower()]


class TitledTable:
    """A row of headings and the rows under it, split only when they are asked for."""

    def __init__(self, title: str, line: int = 0, body: str = "", *, ragged: bool = False) -> None:
        self.title, self._line, self._body = title, line, body
        self._ragged = ragged  # Rows may end in more or fewer cells than there are headings.
        self._columns: dict[str, int | None] = {}

    def _lines(self) -> Iterator[tuple[str, str]]:
        for number, line in enumerate(_LINE.finditer(self._body), self._line):
            if not _FILLER.fullmatch(line[0]):
                yield f"line {number}", line[0].rstrip("\n")

    @cached_property
    def size(self) -> int:
        """The number of rows."""
        return max(sum(1 for _ in self._lines()) - 1, 0)

    @cached_property
    def _delimiter(self) -> str:
        _, line = next(self._lines(), ("", ""))
        fallback = " " if len(line.split()) > 1 else "\t"
        return next((mark for mark in "\t;,|" if mark in line), fallback)

    @property
    def point_is_usual(self) -> bool:
        return self._delimiter != ";"

    @cached_property
    def headings(self) -> list[str]:
        where, line = next(self._lines(), ("", ""))
        cells = self._split(line, where)
        if self._ragged:  # People type spaces between the last headings, which pyNTM never reads.
            cells = [part for cell in cells for part in re.split(r"\s{2,}", cell)]
        return cells

    def _split(self, line: str, where: str) -> list[str]:
        if self._delimiter == " ":
            cells = line.split(maxsplit=MAX_COLUMNS)
        else:
            cells = line.split(self._delimiter, MAX_COLUMNS)
        if len(cells) > MAX_COLUMNS:
            raise InputError(f"has more than the limit of {MAX_COLUMNS:,} cells", where)
        if '"' in line:
            # The tools themselves quote nothing, so a stray quote is part of its cell.
            with suppress(csv.Error):
                marks = self._delimiter
                cells = next(
                    csv.reader([line], delimiter=marks, skipinitialspace=True, strict=True)
                )
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def column(self, name: str) -> int | None:
        """A column's position, whatever its heading's case, spacing and unit. It counts as used."""
        if name not in self._columns:
            places = self._places(name)
            if len(places) > 1:
                raise InputError(f"has {len(places)} columns {quoted(name)}", self.title)
            self._columns[name] = places[0] if places else None
        return self._columns[name]

    def _places(self, name: str) -> list[int]:
        return [
            at
            for at, heading in enumerate(self.headings)
            if _plain(name) in (_plain(heading), _plain(split_heading(heading)[0]))
        ]

    def choose(self, name: str, role: str, named: NamedColumns, findings: Findings | None) -> None:
        """Let the user's `--column` for a role stand in for the column `name`, or ignore it."""
        for entry in named:
            places = self._places(entry[1].removeprefix(f"{self.title} "))
            if places and entry[0] == role:
                self._columns[name] = places[0]
            elif places and entry[0] == "ignore" and places == self._places(name):
                self._columns.setdefault(name, None)
            if places and entry[0] in (role, "ignore") and findings:
                findings.found_columns.add(entry)

    def stated_unit(self, name: str) -> str:
        at = self.column(name)
        return "" if at is None else split_heading(self.headings[at])[1]

    def rate_unit(self, name: str) -> float | None:
        """The bit/s in a bare 1, if the heading says."""
        with located(f"{self.title}, {name}"):
            return parse_unit(unit) if (unit := self.stated_unit(name)) else None

    def require(self, *names: str) -> None:
        for name in names:
            if self.headings and self.column(name) is None:
                seen = first_few(list(map(quoted, self.headings)), 10)
                raise InputError(f"has no column {quoted(name)} among {seen}", self.title)

    @cached_property
    def rows(self) -> list[Row]:
        lines, width, rows = self._lines(), len(self.headings), []
        next(lines, None)
        for where, line in lines:
            cells = self._split(line, where)
            if len(cells) > width and not (self._ragged and self._delimiter == "\t"):
                raise InputError(f"has more cells than {self.title} has headings", where)
            if len(cells) < width and self._delimiter == " " and not self._ragged:
                raise InputError("has an empty cell, so it needs tabs between its cells", where)
            if cells != self.headings:
                rows.append(Row(self, where, cells))
        return rows

    def unused(self) -> list[str]:
        """The headings of the columns that hold something and were never asked for."""
        filled = {at for row in self.rows for at, cell in enumerate(row.cells) if cell}
        places = sorted(filled - set(self._columns.values()))
        known = dict(enumerate(self.headings))
        return [known.get(at) or f"column {at + 1}" for at in places]


class TitledTables:
    """A file's tables, by title. One that the file lacks is empty."""

    def __init__(self, text: str, title: re.Pattern[str], *, ragged: bool = False) -> None:
        self._tables: dict[str, TitledTable] = {}
        self._asked: dict[str, TitledTable] = {}
        found = title.finditer(text)
        current, line, counted = next(found, None), 1, 0
        self.preamble = text[: current.start()] if current else ""
        while current:
            line, counted = line + text.count("\n", counted, current.start()), current.start()
            if _plain(current[1]) in self._tables:
                raise InputError(f"is a second {current[1]}", f"line {line}")
            if len(self._tables) == MAX_TABLES:
                raise InputError(f"has more than the limit of {MAX_TABLES:,} tables")
            following = next(found, None)
            body = text[current.end() : following.start() if following else None]
            self._tables[_plain(current[1])] = TitledTable(current[1], line, body, ragged=ragged)
            current = following

    def __contains__(self, title: str) -> bool:
        return _plain(title) in self._tables

    def __getitem__(self, title: str) -> TitledTable:
        if title not in self:
            return TitledTable(title)
        return self._asked.setdefault(_plain(title), self._tables[_plain(title)])

    def unread(self) -> list[TitledTable]:
        """The tables that have rows and were never asked for."""
        return [one for key, one in self._tables.items() if key not in self._asked and one.size]

    def unused_columns(self) -> list[str]:
        return [f"{one.title} {name}" for one in self._asked.values() for name in one.unused()]
