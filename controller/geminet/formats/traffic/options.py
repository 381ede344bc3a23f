"""The options that settle what a file of demands leaves open, and what reading one found."""

import codecs
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from geminet.errors import InputError, quoted
from geminet.formats.contents import located
from geminet.formats.syntax.numerals import Numerals
from geminet.formats.syntax.table import parse_unit, unit_in_comments, unit_in_title
from geminet.network.units import format_rate

_MOST_ASSUMPTIONS = 30
FORMAT_NAMES = (
    *("csv", "grid", "grid-transposed", "text", "npy", "json"),
    *("sndlib", "sndlib-xml", "repetita", "totem"),
)
DECIMAL_MARKS = {"point": ".", "comma": ","}
DATE_ORDERS = ("dmy", "mdy", "ymd")

# Python offers these too. Some take quadratic time, which an upload must not be able to ask for.
_NO_CHARACTER_SETS = ("punycode", "idna", "unicode-escape", "raw-unicode-escape", "utf-7")


@dataclass
class Findings:
    """The formats found and the assumptions made in reading demands, each listed once."""

    formats: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)

    def add_format(self, name: str) -> None:
        if name not in self.formats:
            self.formats.append(name)

    def assume(self, sentence: str) -> None:
        if len(self.assumptions) >= _MOST_ASSUMPTIONS:
            sentence = "More was assumed than is listed here."
        if sentence not in self.assumptions:
            self.assumptions.append(sentence)


@dataclass(frozen=True)
class DemandOptions:
    """How to read a file of demands. What is not given is worked out from the content."""

    format: str | None = None  # one of FORMAT_NAMES
    encoding: str | None = None  # of text without a byte-order mark, such as "cp1250"
    decimal: str | None = None  # "point" or "comma"
    date_order: str | None = None  # "dmy", "mdy" or "ymd"
    unit: str | None = None  # of bare numbers, such as "Mbps"
    # The node of each row and column of flattened text. Rows of the same node add.
    row_nodes: tuple[str, ...] | None = None
    findings: Findings | None = None  # filled in as the matrices are read

    def __post_init__(self) -> None:
        choices = {"format": FORMAT_NAMES, "decimal": DECIMAL_MARKS, "date_order": DATE_ORDERS}
        for name, allowed in choices.items():
            if (value := getattr(self, name)) is not None and value not in allowed:
                raise InputError(f"must be one of {', '.join(allowed)}, not {quoted(value)}", name)
        with located("unit"):
            if self.unit is not None:
                parse_unit(self.unit)
        try:
            if (
                self.encoding is not None
                and codecs.lookup(self.encoding).name in _NO_CHARACTER_SETS
            ):
                raise LookupError
            "a".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(
                f"{quoted(self.encoding)} is not an encoding, such as cp1250", "encoding"
            ) from None

    def scale(self, stated: float | None = None, preamble: str = "") -> float:
        """The bit/s in a bare 1, given the unit that the file states and the title above it."""
        if self.unit is None:
            unit = stated or unit_in_title(preamble)
        elif stated not in (None, unit := parse_unit(self.unit)):
            raise InputError(f"states a unit other than {quoted(self.unit)}; leave out --unit")
        if unit:
            self.assume(f"A bare 1 is {format_rate(unit)}.")
            return unit
        self.assume("Rates without a unit are taken as they are.")
        if mentioned := unit_in_comments(preamble):
            self.assume(f"A comment mentions {mentioned}, which counts only if --unit gives it.")
        return 1.0

    def assume(self, sentence: str) -> None:
        if self.findings:
            self.findings.assume(sentence)

    def found_format(self, name: str) -> str:
        if self.findings:
            self.findings.add_format(name)
        return name

    def numerals(self, cells: Callable[[], Iterable[str]], *, point_is_usual: bool) -> Numerals:
        remedy = "give --decimal point or --decimal comma"
        mark = DECIMAL_MARKS.get(self.decimal or "")
        return Numerals(cells, point_is_usual, mark, remedy, self.assume)


DETECTED = DemandOptions()
