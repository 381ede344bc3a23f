"""Splits a long, regular table into cells, and reads its plain numbers, in compiled code."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from geminet.compiled import inner_part, kernel
from geminet.formats.syntax.table import Table
from geminet.network.arrays import Flags, Floats, Ints

Bytes = NDArray[np.uint8]

_TAB, _NEWLINE, _SPACE, _QUOTE, _HASH, _PLUS, _COMMA, _MINUS, _POINT = b'\t\n "#+,-.'
_ZERO, _NINE, _SMALL_E, _CAPITAL_E = b"09eE"
# The kinds of number. "1.500" and "1,500" have two readings, which the whole file must settle.
_NOT_PLAIN, _WHOLE, _WITH_POINT, _WITH_COMMA, _TWO_READINGS = 0, 1, 2, 3, 2
_MOST_DIGITS = 18
_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])  # Each is exact.


@dataclass(frozen=True)
class Cells:
    """Where each cell of a table's body lies in its text."""

    data: Bytes
    spans: Ints  # uint32 [columns, rows, 2]: the start and the end, without quotes and blanks
    lines: Ints  # [rows]

    def row(self, row: int) -> list[str]:
        return [self._text(start, end) for start, end in self.spans[:, row].tolist()]

    def are_comments(self) -> Flags:
        starts = np.minimum(self.spans[0, :, 0], len(self.data) - 1)
        return np.asarray(self.data[starts] == _HASH)

    def distinct(self, at: int, rows: Ints | None) -> tuple[list[str], Ints]:
        """A column's distinct cells, and which of them each of `rows` has."""
        spans = self.spans[at] if rows is None else self.spans[at][rows]
        codes, first = _factorise(self.data, spans)
        return [self._text(start, end) for start, end in spans[first].tolist()], codes

    def numbers(self, at: int, rows: Ints) -> tuple[Floats, Ints]:
        """The value and the kind of a column's cells. Marks are decimal, and kind 0 is text."""
        return _numbers(self.data, self.spans[at], rows, _POWERS_OF_TEN)

    def _text(self, start: int, end: int) -> str:
        return self.data[start:end].tobytes().decode(errors="replace").strip()


def split_cells(table: Table) -> Cells | None:
    """None if a row is too wide, or has a quote other than a pair around a plain cell."""
    text = table.text.encode(errors="replace")
    start = 0
    for _ in range(table.line):
        start = text.find(b"\n", start) + 1 or len(text)
    most = text.count(b"\n", start) + 1
    if most * table.width > 2 * len(text) or len(text) >= 2**32:
        return None
    data = np.frombuffer(text, np.uint8)
    spans, lines = np.zeros((table.width, most, 2), np.uint32), np.empty(most, np.int64)
    count = _split(data, start, table.line + 1, ord(table.delimiter), spans, lines)
    return None if count < 0 else Cells(data, spans[:, :count], lines[:count])


@inner_part
def _is_blank(byte: int, delimiter: int) -> bool:
    return byte == _SPACE or (byte == _TAB and delimiter != _TAB)


@inner_part
def _ends_cell(byte: int, delimiter: int) -> bool:
    return byte == _NEWLINE or (byte == delimiter) | (delimiter == _SPACE and byte == _TAB)


@kernel
def _split(data: Bytes, at: int, line: int, delimiter: int, spans: Ints, lines: Ints) -> int:
    """Fill in the rows that have content, and count them. -1 if the table is irregular."""
    size, count, width = len(data), 0, len(spans)
    while at < size:
        column, filled = 0, 0
        while True:
            while at < size and _is_blank(data[at], delimiter):
                at += 1
            start = end = at
            if at < size and data[at] == _QUOTE:
                start = at = at + 1
                while at < size and data[at] != _QUOTE and data[at] != _NEWLINE:
                    at += 1
                if at == size or data[at] != _QUOTE:
                    return -1
                end, at = at, at + 1
                if at < size and not _ends_cell(data[at], delimiter):
                    return -1
            else:
                while at < size and not _ends_cell(data[at], delimiter):
                    at += 1
                end = at
                while end > start and _is_blank(data[end - 1], delimiter):
                    end -= 1
            if end > start:
                if column >= width:
                    return -1
                spans[column, count, 0], spans[column, count, 1] = start, end
                filled += 1
            column, at = column + 1, at + 1
            if at > size or data[at - 1] == _NEWLINE:
                break
        if delimiter == _SPACE and 0 < filled < width:  # A unit may belong to the word before it.
            return -1
        lines[count] = line
        count, line = count + (filled > 0), line + 1
    return count


@inner_part
def _same_text(data: Bytes, spans: Ints, one: int, other: int) -> bool:
    start, other_start = np.int64(spans[one, 0]), np.int64(spans[other, 0])
    length = np.int64(spans[one, 1]) - start
    if length != np.int64(spans[other, 1]) - other_start:
        return False
    differing = 0
    for offset in range(length):
        differing += data[start + offset] != data[other_start + offset]
    return differing == 0


@inner_part
def _slot_of(data: Bytes, spans: Ints, row: int, slots: Ints) -> int:
    """The slot of a hash table of rows that holds this row's text, or the free one for it."""
    digest = np.uint64(14695981039346656037)  # FNV-1a
    for at in range(spans[row, 0], spans[row, 1]):
        digest = (digest ^ np.uint64(data[at])) * np.uint64(1099511628211)
    slot = np.int64((digest ^ (digest >> np.uint64(32))) & np.uint64(len(slots) - 1))
    while slots[slot] >= 0 and not _same_text(data, spans, slots[slot], row):
        slot = (slot + 1) & (len(slots) - 1)
    return int(slot)


@kernel
def _factorise(data: Bytes, spans: Ints) -> tuple[Ints, Ints]:
    """Number the distinct cells. Returns each row's number, and each number's first row."""
    codes, first, count = np.empty(len(spans), np.int32), np.empty(len(spans), np.int32), 0
    slots = np.full(1024, -1, np.int32)
    for row in range(len(spans)):
        slot = _slot_of(data, spans, row, slots)
        if slots[slot] >= 0:
            codes[row] = codes[slots[slot]]
            continue
        slots[slot], codes[row], first[count] = row, count, row
        count += 1
        if 4 * count > len(slots):
            slots = np.full(4 * len(slots), -1, np.int32)
            for known in first[:count]:
                slots[_slot_of(data, spans, known, slots)] = known
    return codes, first[:count].copy()


@kernel
def _numbers(data: Bytes, spans: Ints, rows: Ints, powers: Floats) -> tuple[Floats, Ints]:
    values, kinds = np.zeros(len(rows)), np.zeros(len(rows), np.uint8)
    for place, row in enumerate(rows):
        start, end = int(np.int64(spans[row, 0])), int(np.int64(spans[row, 1]))
        at, mark, digits, significant, exponent = start, -1, 0, 0, 0
        while at < end:
            if _ZERO <= data[at] <= _NINE:
                if significant < _MOST_DIGITS:
                    digits = 10 * digits + (data[at] - _ZERO)
                    significant, exponent = significant + (digits > 0), exponent - (mark >= 0)
                else:
                    exponent += mark < 0
            elif mark < 0 and at > start and (data[at] == _POINT or data[at] == _COMMA):
                mark = at
            else:
                break
            at += 1
        kind = _WHOLE if mark < 0 else _WITH_POINT if data[mark] == _POINT else _WITH_COMMA
        if at == start or mark == at - 1:
            continue
        if at == end and mark == end - 4 and mark - start <= 3 and data[start] != _ZERO:
            kind += _TWO_READINGS
        if at + 1 < end and (data[at] == _SMALL_E or data[at] == _CAPITAL_E):
            sign, stated = -1 if data[at + 1] == _MINUS else 1, 0
            at += 1 + (at + 2 < end and (data[at + 1] == _MINUS or data[at + 1] == _PLUS))
            while at < end and stated < 100 and _ZERO <= data[at] <= _NINE:
                stated, at = 10 * stated + (data[at] - _ZERO), at + 1
            exponent += sign * stated
        if at == end and abs(exponent) < len(powers):
            scale = powers[abs(exponent)]
            values[place], kinds[place] = digits * scale if exponent > 0 else digits / scale, kind
    return values, kinds
