"""A table's body by column, so that the work on each distinct cell is done once.

Long tables are split by compiled code. Irregular and short ones are split by
`Table.body`, which is the reference.
"""

from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geminet.errors import InputError
from geminet.formats.syntax.numerals import Numerals
from geminet.formats.syntax.table import Table, is_rule
from geminet.network.arrays import Flags, Floats, Ints

_LONG_CHARACTERS = 2_000_000  # Below this, loading the compiled code costs more than it saves.


@dataclass(frozen=True)
class Column:
    """A column's distinct cells, and which of them each row has."""

    cells: list[str]
    codes: Ints

    def where(self, holds: Callable[[str], object]) -> Flags:
        return np.array([bool(holds(cell)) for cell in self.cells], bool)[self.codes]

    def of(self, rows: Flags | Ints) -> "Column":
        return replace(self, codes=self.codes[rows])

    def first_rows(self) -> Iterator[tuple[int, int]]:
        """Each code that is in use and the first row that has it, by row."""
        first = np.full(len(self.cells), len(self.codes))
        first[self.codes[::-1]] = np.arange(len(self.codes))[::-1]  # The last write stays.
        used = np.flatnonzero(first < len(self.codes))
        used = used[np.argsort(first[used])]
        return zip(used.tolist(), first[used].tolist(), strict=True)


class Columns:
    """The rows of `Table.body`, by column."""

    def __init__(self, table: Table) -> None:
        self._table, self._columns = table, dict[int, Column]()
        self._cells = None
        if len(table.text) >= _LONG_CHARACTERS:
            from geminet.formats.syntax.long_tables import split_cells  # It loads numba.

            self._cells = split_cells(table)
        self._kept: Ints | None = None

    @cached_property
    def _all_lines(self) -> Ints:
        if self._cells is not None:
            return self._cells.lines
        return np.fromiter((line for line, _ in self._table.body()), np.int64)

    @property
    def lines(self) -> Ints:
        """The line of each row."""
        return self._all_lines if self._kept is None else self._all_lines[self._kept]

    def __getitem__(self, at: int) -> Column:
        if at not in self._columns:
            self._columns[at] = self._read(at)
        return self._columns[at]

    def drop(self, rows: Flags) -> None:
        if rows.any():
            self._kept = np.flatnonzero(~rows) if self._kept is None else self._kept[~rows]
            self._columns = {at: column.of(~rows) for at, column in self._columns.items()}

    def drop_asides(self, key: int) -> None:
        """Drop what `Table.rows` passes over: comments, rules and the header again.

        `key` is a column with few distinct cells, by which to find the rows to look at.
        """
        if self._cells is None:
            return
        title, dropped = self._table.titles[key], np.zeros(len(self.lines), bool)
        suspect = self[key].where(lambda cell: cell == title or is_rule(cell))
        for row in np.flatnonzero(suspect | self._cells.are_comments()).tolist():
            dropped[row] = self._table.is_aside(self._cells.row(row))
        self.drop(dropped)

    def parsed(self, at: int, parse: Callable[[str], float], name: str) -> Floats:
        """Each row's value. An error names the first line that has the faulty cell."""
        return self._parsed(self[at], self.lines, parse, name)

    def numbers(
        self, at: int, rows: Flags, numerals: Callable[[list[str]], Numerals], name: str
    ) -> tuple[Floats, Flags]:
        """The rates in these rows, and which of them are bare, and await a unit."""
        lines, values = self.lines[rows], np.zeros(int(rows.sum()))
        samples: dict[int, int] = {}
        if self._cells is None:
            odd, texts = np.ones(len(values), bool), self[at].of(rows)
        else:
            places = np.flatnonzero(rows) if self._kept is None else self._kept[rows]
            values, kinds = self._cells.numbers(at, places)
            odd = kinds == 0
            texts = Column(*self._cells.distinct(at, places[odd]))
            present = np.flatnonzero(np.bincount(kinds)).tolist()
            samples = {kind: int(np.argmax(kinds == kind)) for kind in present if kind}
            shown = {kind: self._cells.row(places[row])[at] for kind, row in samples.items()}
        reader = numerals([*texts.cells, *(shown.values() if samples else ())])
        # Numbers of one kind have their mark read alike, so one of them speaks for all.
        for kind, row in samples.items():
            sample = Column([shown[kind]], np.zeros(1, int))
            if self._parsed(sample, lines[row:], reader.rate, name)[0] > 500 * values[row] > 0:
                values[kinds == kind] = np.rint(values[kinds == kind] * 1000)
        values[odd] = self._parsed(texts, lines[odd], lambda cell: reader.rate(_given(cell)), name)
        is_bare = np.ones(len(values), bool)
        is_bare[odd] = texts.where(lambda cell: not cell[-1:].isalpha())
        return values, is_bare

    def _read(self, at: int) -> Column:
        if self._cells is not None:
            return Column(*self._cells.distinct(at, self._kept))
        seen: dict[str, int] = {}
        found = array("q", (seen.setdefault(row[at], len(seen)) for _, row in self._table.body()))
        column = Column(list(seen), np.array(found, np.int64))
        return column if self._kept is None else column.of(self._kept)

    @staticmethod
    def _parsed(column: Column, lines: Ints, parse: Callable[[str], float], name: str) -> Floats:
        values = np.zeros(len(column.cells))
        for code, row in column.first_rows():
            try:
                values[code] = parse(column.cells[code])
            except InputError as error:
                raise InputError(error.reason, f"line {lines[row]}, {name}") from None
        return values[column.codes]


def _given(cell: str) -> str:
    if not cell:
        raise InputError("is missing")
    return cell
