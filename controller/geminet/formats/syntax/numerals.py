"""Rates as people write them, with a decimal point or comma and with grouped digits."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

from geminet.errors import InputError, quoted
from geminet.network.units import parse_rate

_CELL = re.compile(r"\+?(?P<digits>[\d.,](?:[\d.,'\u2019\s]*[\d.,])?)(?P<rest>.*)", re.DOTALL)
# Most cells are like this, and need none of the care below.
_ONE_READING = re.compile(r"[0-9]{1,20}(?:\.(?![0-9]{3}$)[0-9]{1,20})?")
_LONGEST_CELL = 200
_FROM_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_OTHER_MARK = {".": ",", ",": "."}
_NUMERAL = {
    mark: re.compile(
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<gap>[{other}'\u2019\s])\d{{3}}(?:(?P=gap)\d{{3}})*)"
        rf"(?:[{mark}](?P<fraction>\d*))?"
    )
    for mark, other in _OTHER_MARK.items()
}


@dataclass(frozen=True)
class Numerals:
    """Reads the numbers of one file.

    "1.500" and "1,500" each have two readings. They are refused unless `decimal` or another of
    the `cells` settles it, but for the first where a decimal point is usual.
    """

    cells: Callable[[], Iterable[str]]
    point_is_usual: bool
    decimal: str | None = None
    remedy: str = "write it without grouped digits, or with other than three decimals"
    assume: Callable[[str], None] = lambda _: None

    def rate(self, cell: str, unit: float = 1.0) -> float:
        """The cell's rate in bit/s. `unit` scales a bare number."""
        if _ONE_READING.fullmatch(cell):
            return float(cell) * unit
        text = self.plain(cell)
        return parse_rate(text) * (1.0 if text[-1:].isalpha() else unit)

    def plain(self, cell: str) -> str:
        """The cell with a decimal point, and without grouped digits."""
        cell = cell.translate(_FROM_FULL_WIDTH)
        readings = _readings(cell)
        choices = set(readings.values()) or {cell}
        if len(choices) == 1:
            return choices.pop()
        if len(self._marks) == 1:
            self.assume(f"The decimal mark is {quoted(min(self._marks))}.")
            return readings[min(self._marks)]
        if self.point_is_usual and not self._marks and "," not in cell:
            self.assume("A number such as 1.200 is 1.2, not 1200.")
            return readings["."]
        first, second = sorted(choices)
        raise InputError(f"{quoted(cell)} could be {first} or {second}; {self.remedy}")

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that some cell proves to be in use: "1,5" does, "1,500" does not."""
        if self.decimal:
            return {self.decimal}
        marks: set[str] = set()
        for cell in self.cells():
            if ("," in cell or "." in cell) and len(readings := _readings(cell)) == 1:
                marks.update(readings)
        return marks


def _readings(cell: str) -> dict[str, str]:
    """The cell in plain spelling, under each decimal mark that makes sense of it."""
    readings = {}
    if len(cell) <= _LONGEST_CELL and (parts := _CELL.fullmatch(cell)):
        # Digits before an exponent are never grouped.
        scientific = parts["rest"][:1] in ("e", "E")
        for mark, numeral in _NUMERAL.items():
            if (match := numeral.fullmatch(parts["digits"])) and not (scientific and match["gap"]):
                whole = match["whole"].replace(match["gap"], "") if match["gap"] else match["whole"]
                fraction = f".{match['fraction']}" if match["fraction"] else ""
                readings[mark] = whole + fraction + parts["rest"]
    return readings
