"""A table's body by column, so that the work on each distinct cell is done once.

Long tables are split by compiled code. Irregular and short ones are split by
`Table.body`, which is the reference.
"""

from array import array
from collections.abc import Callable, Iterator, Sequence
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
        found = np.array([bool(holds(cell)) for cell in self.cells], bool)
        return found[self.codes] if found.any() else np.zeros(len(self.codes), bool)

    def of(self, rows: Flags | Ints) -> "Column":
        return replace(self, codes=self.codes[rows])

    def first_rows(self) -> Iterator[tuple[int, int]]:
        """Each code that is in use and the first row that has it, by row."""
        runs = np.flatnonzero(np.r_[len(self.codes) > 0, self.codes[1:] != self.codes[:-1]])
        rows = np.sort(runs[np.unique(self.codes[runs], return_index=True)[1]])
        return zip(self.codes[rows].tolist(), rows.tolist(), strict=True)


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

    def load(self, places: Sequence[int]) -> None:
        """Read these columns now: those of a long table side by side."""
        if self._cells is not None:
            found = self._cells.side_by_side(self._read, places)
            self._columns |= dict(zip(places, found, strict=True))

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

    def parsed(
        self, at: int, parse: Callable[[str], float], name: str, kind: type = float
    ) -> Floats:
        """Each row's value. An error names the first line that has the faulty cell."""
        return self._parsed(self[at], self.lines, parse, name, kind)

    def numbers(
        self, at: int, rows: Flags, numerals: Callable[[list[str]], Numerals], name: str
    ) -> tuple[Floats, Flags]:
        """The rates in these rows, and which of them are bare, and await a unit."""
        lines, cells = self.lines if rows.all() else self.lines[rows], self._cells
        if cells is None:
            column = self[at]
            return self._written_numbers(column.of(rows), lines, numerals(column.cells), name)
        values, kinds = cells.numbers(at)
        texts, codes = cells.distinct(at, np.flatnonzero(kinds == 0))
        # Numbers of one kind have their mark read alike, so one of them speaks for all.
        firsts = {kind: int(np.argmax(kinds == kind)) for kind in cells.PLAIN_KINDS}
        samples = {kind: cells.row(row)[at] for kind, row in firsts.items() if kinds[row] == kind}
        reader, text_of_row = numerals([*texts, *samples.values()]), np.zeros(len(kinds), np.int32)
        text_of_row[kinds == 0] = codes
        if self._kept is not None or not rows.all():
            kept = np.flatnonzero(rows) if self._kept is None else self._kept[rows]
            values, kinds, text_of_row = values[kept], kinds[kept], text_of_row[kept]
        for kind, sample in samples.items():
            if (own := kinds == kind).any():
                lone = Column([sample], np.zeros(1, int))
                read = self._written_numbers(lone, lines[own.argmax() :], reader, name)[0][0]
                if read > 500 * float(sample.replace(",", ".")):  # The mark groups digits.
                    values[own] = np.rint(values[own] * 1000)
        odd, is_bare = np.flatnonzero(kinds == 0), np.ones(len(values), bool)
        written = Column(texts, text_of_row[odd])
        values[odd], is_bare[odd] = self._written_numbers(written, lines[odd], reader, name)
        return values, is_bare

    def _written_numbers(
        self, column: Column, lines: Ints, numerals: Numerals, name: str
    ) -> tuple[Floats, Flags]:
        values = self._parsed(column, lines, lambda cell: numerals.rate(_given(cell)), name)
        return values, column.where(lambda cell: not cell[-1:].isalpha())

    def _read(self, at: int) -> Column:
        if self._cells is not None:
            return Column(*self._cells.distinct(at, self._kept))
        seen: dict[str, int] = {}
        found = array("q", (seen.setdefault(row[at], len(seen)) for _, row in self._table.body()))
        column = Column(list(seen), np.array(found, np.int64))
        return column if self._kept is None else column.of(self._kept)

    @staticmethod
    def _parsed(
        column: Column, lines: Ints, parse: Callable[[str], float], name: str, kind: type = float
    ) -> Floats:
        values: Floats = np.zeros(len(column.cells), kind)
        used = None
        for code, cell in enumerate(column.cells):
            try:
                values[code] = parse(cell)
            except InputError as error:
                # A cell of a row that was dropped is no fault.
                used = np.bincount(column.codes, minlength=len(values)) if used is None else used
                if used[code]:
                    line = lines[np.argmax(column.codes == code)]
                    raise InputError(error.reason, f"line {line}, {name}") from None
        return values[column.codes]


def _given(cell: str) -> str:
    if not cell:
        raise InputError("is missing")
    return cell
