"""Splits a long, regular table into cells, and reads its plain numbers, in compiled code."""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np
from numpy.typing import NDArray

from geminet.compiled import inner_part, kernel, parallel_map
from geminet.formats.syntax.table import Table
from geminet.network.arrays import Flags, Floats, Ints

Bytes = NDArray[np.uint8]
Result = TypeVar("Result")

_TAB, _NEWLINE, _SPACE, _QUOTE, _HASH, _PLUS, _COMMA, _MINUS, _POINT = b'\t\n "#+,-.'
_ZERO, _NINE, _SMALL_E, _CAPITAL_E = b"09eE"
# The kinds of number. "1.500" and "1,500" have two readings, which the whole file must settle.
_NOT_PLAIN, _WHOLE, _WITH_POINT, _WITH_COMMA, _TWO_READINGS = 0, 1, 2, 3, 2
_MOST_DIGITS = 18
_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])  # Each is exact.


@dataclass(frozen=True)
class Cells:
    """Where each cell of a table's body lies in its text."""

    PLAIN_KINDS: ClassVar = range(_WHOLE, _WITH_COMMA + _TWO_READINGS + 1)

    text: str  # `data` may be a view of it
    data: Bytes
    spans: Ints  # uint32 [columns, rows, 2]: the start and the end, without quotes and blanks
    lines: Ints  # [rows]

    def row(self, row: int) -> list[str]:
        return [self._text(start, end) for start, end in self.spans[:, row].tolist()]

    def are_comments(self) -> Flags:
        if "#" not in self.text:
            return np.zeros(len(self.lines), bool)
        starts = np.minimum(self.spans[0, :, 0], len(self.data) - 1)
        return np.asarray(self.data[starts] == _HASH)

    def distinct(self, at: int, rows: Ints | None) -> tuple[list[str], Ints]:
        """A column's distinct cells, and which of them each of `rows` has."""
        spans = self.spans[at] if rows is None else self.spans[at][rows]
        codes, first = _factorise(self.data, spans)
        return [self._text(start, end) for start, end in spans[first].tolist()], codes

    def numbers(self, at: int) -> tuple[Floats, Ints]:
        """The value and the kind of a column's cells. Marks are decimal, and kind 0 is text."""
        spans = self.spans[at]
        values, kinds = np.zeros(len(spans)), np.zeros(len(spans), np.uint8)
        parallel_map(
            lambda part: _numbers(
                self.data, spans[part], _POWERS_OF_TEN, values[part], kinds[part]
            ),
            [slice(len(spans) // 2), slice(len(spans) // 2, None)],
        )
        return values, kinds

    @staticmethod
    def side_by_side(read: Callable[[int], Result], places: Sequence[int]) -> list[Result]:
        return parallel_map(read, places)

    def _text(self, start: int, end: int) -> str:
        return self.data[start:end].tobytes().decode(errors="replace").strip()


def split_cells(table: Table) -> Cells | None:
    """None if a row is too wide, or has a quote other than a pair around a plain cell."""
    if len(table.text) >= 2**32 // 4:
        return None
    data = _utf8(table.text)
    start = _after_lines(data, 0, table.line)
    middle = _after_lines(data, (start + len(data)) // 2, 1)
    halves = [(start, middle), (middle, len(data))]
    counts = parallel_map(lambda half: _count_lines(data[half[0] : half[1]]), halves)
    most = sum(counts) + 1
    if most * table.width > 2 * len(data):
        return None
    spans, filled = np.zeros((table.width, most, 2), np.uint32), np.zeros(most, np.bool_)

    def split(half: int) -> bool:
        first, end = halves[half]
        return _split(data[:end], first, half * counts[0], ord(table.delimiter), spans, filled)

    if not all(parallel_map(split, [0, 1])) or not (count := np.count_nonzero(filled)):
        return None
    if filled[:count].all():
        lines = np.arange(table.line + 1, table.line + 1 + count, dtype=np.int32)
        return Cells(table.text, data, spans[:, :count], lines)
    rows = np.flatnonzero(filled)
    return Cells(table.text, data, np.ascontiguousarray(spans[:, rows]), rows + (table.line + 1))


def _utf8(text: str) -> Bytes:
    """The text's bytes. Those of ASCII are viewed where they are, and live as long as it does."""
    if not text.isascii():
        return np.frombuffer(bytearray(text, "utf-8", "replace"), np.uint8)
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object)(
        ("PyUnicode_AsUTF8", ctypes.pythonapi)
    )
    return np.ctypeslib.as_array((ctypes.c_uint8 * len(text)).from_address(address(text)))


@kernel
def _after_lines(data: Bytes, at: int, count: int) -> int:
    while count and at < len(data):
        count, at = count - (data[at] == _NEWLINE), at + 1
    return at


@kernel
def _count_lines(data: Bytes) -> int:
    count = 0
    for at in range(len(data)):
        count += data[at] == _NEWLINE
    return count


@inner_part
def _is_blank(byte: int, delimiter: int) -> bool:
    return byte == _SPACE or (byte == _TAB and delimiter != _TAB)


@inner_part
def _ends_cell(byte: int, delimiter: int) -> bool:
    return byte == _NEWLINE or (byte == delimiter) | (delimiter == _SPACE and byte == _TAB)


@kernel
def _split(data: Bytes, at: int, count: int, delimiter: int, spans: Ints, used: Flags) -> bool:
    """Fill in a row for each line from `at`, which is row `count`. False if one is irregular."""
    size, width = len(data), len(spans)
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
                    return False
                end, at = at, at + 1
                if at < size and not _ends_cell(data[at], delimiter):
                    return False
            else:
                while at < size and not _ends_cell(data[np.uint64(at)], delimiter):
                    at += 1
                end = at
                while end > start and _is_blank(data[end - 1], delimiter):
                    end -= 1
            if end > start:
                if column >= width:
                    return False
                spans[column, count, 0], spans[column, count, 1] = start, end
                filled += 1
            column, at = column + 1, at + 1
            if at > size or data[at - 1] == _NEWLINE:
                break
        if delimiter == _SPACE and 0 < filled < width:  # A unit may belong to the word before it.
            return False
        used[count], count = filled > 0, count + 1
    return True


@inner_part
def _same_text(data: Bytes, spans: Ints, one: int, other: int) -> bool:
    start, other_start = np.int64(spans[one, 0]), np.int64(spans[other, 0])
    length = np.int64(spans[one, 1]) - start
    if length != np.int64(spans[other, 1]) - other_start:
        return False
    while (
        length and data[np.uint64(start + length - 1)] == data[np.uint64(other_start + length - 1)]
    ):
        length -= 1  # From the end, where times and numbered names differ.
    return bool(length == 0)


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
        if row and _same_text(data, spans, row - 1, row):
            codes[row] = codes[row - 1]
            continue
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
def _numbers(data: Bytes, spans: Ints, powers: Floats, values: Floats, kinds: Ints) -> None:
    for row in range(len(spans)):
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
        if at == end and -len(powers) < exponent <= 12:  # Larger ones may pass the limit on rates.
            scale = powers[abs(exponent)]
            values[row], kinds[row] = digits * scale if exponent > 0 else digits / scale, kind
