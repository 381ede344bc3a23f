"""The options that settle what a file of demands leaves open."""

import codecs
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from geminet.errors import InputError, quoted
from geminet.formats.contents import located
from geminet.formats.findings import Findings, NamedColumns, named_columns
from geminet.formats.syntax.numerals import Numerals
from geminet.formats.syntax.table import Table, is_volume, unit_in_comments, unit_in_title
from geminet.formats.traffic.volumes import Measure, ask_for_period, parse_measure
from geminet.network.classes import TrafficClass
from geminet.network.topology import Topology
from geminet.network.units import format_rate

if TYPE_CHECKING:
    from geminet.formats.traffic.series import Series

_IN_NODE_ORDER = "Rows are sources and columns are targets, in the order of the topology's nodes."
FORMAT_NAMES = (
    *("csv", "grid", "grid-transposed", "text", "npy", "json"),
    *("sndlib", "sndlib-xml", "repetita", "totem", "wae", "pyntm", "roadef"),
    *("prometheus", "grafana", "influxdb", "pmacct"),
)
DECIMAL_MARKS = {"point": ".", "comma": ","}
DATE_ORDERS = ("dmy", "mdy", "ymd")

# Python offers these too. Some take quadratic time, which an upload must not be able to ask for.
_NO_CHARACTER_SETS = ("punycode", "idna", "unicode-escape", "raw-unicode-escape", "utf-7")


class UnlistedHosts(tuple[str, ...]):
    """The switch of each host, by the hosts' names, where no file gives the order of the rows."""

    __slots__ = ()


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
    # The column, key or label that has each role, as in {"rate": "bps_95"}.
    columns: Mapping[str, str] | NamedColumns = ()
    # Those that are defined. A cell may then spell a name otherwise, or give a DSCP value.
    classes: tuple[TrafficClass, ...] = ()

    def __post_init__(self) -> None:
        choices = {"format": FORMAT_NAMES, "decimal": DECIMAL_MARKS, "date_order": DATE_ORDERS}
        for name, allowed in choices.items():
            if (value := getattr(self, name)) is not None and value not in allowed:
                raise InputError(f"must be one of {', '.join(allowed)}, not {quoted(value)}", name)
        with located("unit"):
            if self.unit is not None:
                parse_measure(self.unit)
        named_columns(self.columns)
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

    @property
    def named(self) -> NamedColumns:
        return named_columns(self.columns)

    def scale(self, stated: float | None = None, preamble: str = "") -> float:
        """The bit/s in a bare 1, given the unit that the file states and the title above it."""
        if self.unit is None:
            unit = stated or unit_in_title(preamble)
        elif (given := parse_measure(self.unit)).counts:
            raise InputError(f"has no times to go by for {quoted(self.unit)}; try bytes/5min")
        elif stated not in (None, unit := given.bits):
            raise InputError(f"states a unit other than {quoted(self.unit)}; leave out --unit")
        if unit:
            self.assume(f"A bare 1 is {format_rate(unit)}.")
            return unit
        self.assume("Rates without a unit are taken as they are.")
        if mentioned := unit_in_comments(preamble):
            self.assume(f"A comment mentions {mentioned}, which counts only if --unit gives it.")
        return 1.0

    def measure(self, stated: str, preamble: str = "") -> Measure:
        """What a bare number means in a table with times, whose own unit may be only an amount."""
        try:
            own = parse_measure(stated) if stated else None
        except InputError as error:
            if self.unit is None and is_volume(stated):
                raise ask_for_period(stated) from None
            if self.unit is None:
                raise InputError(f"{error.reason}, or give --unit") from None
            own = None
        chosen = own if self.unit is None else parse_measure(self.unit)
        if chosen is None or not (chosen.counts or (own and own.counts)):
            return Measure(self.scale(own and own.bits, preamble))
        if own and not own.counts:
            raise InputError(f"states a unit other than {quoted(self.unit)}; leave out --unit")
        return chosen

    def found(self, table: Table, used: Collection[int]) -> None:
        """Note which of a table's columns are used."""
        if self.findings:
            ignored = filter(table.is_ignored, range(table.width))
            self.findings.found_columns |= table.named_among([*used, *ignored])
            for at, title in enumerate(table.titles):
                if title and at not in used:
                    self.findings.leave_unused(title)

    def follow_node_order(self, sentence: str = _IN_NODE_ORDER) -> None:
        """Note that rows have no names, so that the order of the topology's nodes matters."""
        self.assume(sentence)
        if self.findings:
            self.findings.follows_node_order = True

    def leave_unused(self, name: str) -> None:
        if self.findings:
            self.findings.leave_unused(name)

    def warn(self, clause: str) -> None:
        if self.findings:
            self.findings.warn(clause)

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


@dataclass(frozen=True)
class DemandFormat:
    """The reader of another tool's demands. Both functions get the text, and its JSON or None.

    Under `--demands-format`, `read` gets text that `recognises` would refuse.
    """

    name: str  # one of FORMAT_NAMES
    recognises: Callable[[str, object], bool]
    read: Callable[[Topology, str, object, DemandOptions], "Series"]
