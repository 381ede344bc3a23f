"""Tables as spreadsheets save them: any delimiter, a title above, units beside the headings."""

import csv
import itertools
import json
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from unicodedata import normalize

from geminet.errors import InputError, first_few, quoted
from geminet.formats.contents import located
from geminet.formats.findings import NamedColumns, column_option, role_of
from geminet.network.units import parse_rate

Row = tuple[int, list[str]]  # the line's number, and its cells
# For each column, patterns for its heading. A later one counts only if no earlier one matches.
Headings = Mapping[str, tuple[str, ...]]

SOURCE = r"(?:source|src|from|origin|quelle|von)(?: ?(?:node|router|switch|site|id|name))?"
TARGET = r"(?:target|destination|dest|dst|to|ziel|nach)(?: ?(?:node|router|switch|site|id|name))?"
RATE_UNIT = r"[kmgtp]?(?:bits?|bytes?|b)(?:ps|/s(?:ec)?)|[kmgt]bits?"
TOTAL = re.compile(r"(?:grand )?totals?:?|sum|summe|gesamt|all", re.IGNORECASE)
REMARKS = r"remarks?|comments?|notes?|description|bemerkung(?:en)?|kommentar"

_DELIMITERS = ",;\t| "
_HEADER_LINES = 50
_HEADER_CHARACTERS = 2**20  # A grid's header names every node.
_LONGEST_HEADING = 80
_HEADING = re.compile(
    rf"(?P<name>.*?)[\s_,/-]*(?:[(\[](?P<bracketed>.*)[)\]]"
    rf"|(?<![a-z])(?:in[\s_])?(?P<trailing>{RATE_UNIT}|pps|[mu\u03bcn]s))?",
    re.IGNORECASE | re.DOTALL,
)
# A speed, as in "the 100 Gbps backbone", is not the table's unit.
_UNIT_IN_TITLE = re.compile(rf"(?<![a-z\d])(?<!\d[ -])({RATE_UNIT})(?![a-z])", re.IGNORECASE)
_VOLUME = re.compile(r"(?i:[kmgtp]i?|kilo|mega|giga|)(?:B|(?i:bytes?))|(?i:\w*octets)")
_PER_PERIOD = re.compile(
    r"(?P<prefix>[kmgt](?=(?P<binary>i)?)|)i?(?P<amount>bits?|bytes?|octets?|b)\s*(?:/|per\s)\s*"
    r"(?P<count>[0-9]{1,9}(?:\.[0-9]{1,9})?)?\s*"
    r"(?P<span>s(?:ec(?:ond)?s?)?|m(?:in(?:ute)?s?)?|h(?:ours?|r)?|d(?:ays?)?)",
    re.IGNORECASE,
)
_SECONDS = {"s": 1, "m": 60, "h": 3_600, "d": 86_400}
_BELONGS_TO_LAST_WORD = re.compile(rf"[(\[].*|{RATE_UNIT}", re.IGNORECASE)
_RULE = re.compile(r"[-=:+]*|```\w*")


@dataclass(frozen=True)
class Table:
    """Delimited text, with the line that is taken for its header."""

    text: str
    line: int  # the header's
    delimiter: str
    titles: list[str]
    named: NamedColumns = ()

    @cached_property
    def _names(self) -> list[tuple[int, str]]:
        """The headings' names, by place. Columns that the user has named have only that role."""
        worded = (pair for pair in enumerate(self.titles) if pair[1].lstrip("#([_ ")[:1].isalpha())
        return [(at, split_heading(title)[0]) for at, title in worded if at not in self._roles]

    @cached_property
    def _roles(self) -> dict[int, tuple[str, str]]:
        found = (role_of(title, self.named) for title in self.titles)
        return {at: entry for at, entry in enumerate(found) if entry}

    def named_among(self, places: Iterable[int]) -> set[tuple[str, str]]:
        """The entries of `named` that are for these columns."""
        return {self._roles[at] for at in places if at in self._roles}

    def is_ignored(self, at: int) -> bool:
        return at in self._roles and self._roles[at][0] == "ignore"

    def places(self, role: str, headings: Headings) -> list[int]:
        """The columns that the user has named for a role, or else those whose heading fits it."""
        named = [at for at, entry in self._roles.items() if entry[0] == role]
        return named or self.columns(headings[role])

    def columns(self, patterns: tuple[str, ...]) -> list[int]:
        """The places of the headings that match the first of `patterns` to match any."""
        for pattern in patterns:
            if places := [at for at, name in self._names if re.fullmatch(pattern, name)]:
                return places
        return []

    def column(self, name: str, headings: Headings) -> int | None:
        if len(places := self.places(name, headings)) > 1:
            titles = [self.titles[at] for at in places]
            raise InputError(
                f"more than one column could be the {name}: "
                f"{first_few(list(map(quoted, titles)))}; "
                f"choose one, as in {column_option(name, titles[0])}",
                f"line {self.line}",
            )
        return places[0] if places else None

    @property
    def width(self) -> int:
        return max((place + 1 for place, title in enumerate(self.titles) if title), default=0)

    @property
    def preamble(self) -> str:
        return "\n".join(self.text[:_HEADER_CHARACTERS].split("\n")[: self.line - 1])

    def rows_above(self) -> Iterator[Row]:
        for line, content in enumerate(self.preamble.split("\n"), 1):
            yield line, _tidied(content.replace('"', "").split(self.delimiter), self.delimiter)

    def rows(self) -> Iterator[Row]:
        """The rows with content below the header, as wide as they were written."""
        for line, cells in split_rows(self.text, self.delimiter, self.line):
            if not self.is_aside(cells):
                yield line, cells

    def is_aside(self, cells: list[str]) -> bool:
        """Whether a row is empty, a rule, a comment or the header again."""
        if is_rule("".join(cells)) or cells == self.titles[: max(len(cells), self.width)]:
            return True
        return cells[0].startswith("#") and (self.delimiter == " " or not any(cells[2:]))

    def body(self) -> Iterator[Row]:
        """The rows, each at least as wide as the header."""
        width = self.width
        ends_in_remarks = width - 1 in self.columns((REMARKS,))
        for line, written in self.rows():
            cells = written
            if self.delimiter == " " and len(cells) > width:
                if ends_in_remarks:
                    cells = [*cells[: width - 1], " ".join(cells[width - 1 :])]
                elif cells[width].startswith("#"):
                    cells = cells[:width]
            if any(cells[width:]):
                raise InputError(
                    f"has more cells than the header's {width}; "
                    f"a value that holds {quoted(self.delimiter)} needs quotes",
                    f"line {line}",
                )
            yield line, cells + [""] * (width - len(cells))


def possible_tables(
    text: str, named: NamedColumns = (), *, lone_columns: bool = False
) -> Iterator[Table]:
    """Each of the first lines as a header, under each delimiter that it holds."""
    lines = enumerate(text[:_HEADER_CHARACTERS].split("\n"), 1)
    filled = ((line, content) for line, content in lines if content.strip(_DELIMITERS))
    for line, content in itertools.islice(filled, _HEADER_LINES):
        held = "," if lone_columns else filter(content.__contains__, _DELIMITERS)
        for delimiter in held:
            if (table := _headed(text, line, content, delimiter, named)) is not None:
                yield table


def _headed(text: str, line: int, header: str, delimiter: str, named: NamedColumns) -> Table | None:
    try:
        reader = csv.reader(_lines(header, delimiter), delimiter=delimiter, skipinitialspace=True)
        return Table(text, line, delimiter, _tidied(next(reader), delimiter), named)
    except csv.Error:
        return None


def find_table(
    text: str, headings: Headings, required: Collection[str], named: NamedColumns = ()
) -> Table | None:
    """The table under the first row that names the required columns, whatever its delimiter."""

    def known(table: Table) -> int:
        return len({at for role in headings for at in table.places(role, headings)})

    for table in possible_tables(text, named):
        if len(table.titles) > 1000 or not all(table.places(role, headings) for role in required):
            continue
        if table.delimiter == "\t" and all(table.titles):
            spaced = _headed(text, table.line, " ".join(table.titles), " ", named)
            # Tabs and spaces are mixed if only then does every row fit the header.
            is_ragged = spaced and (known(spaced) > known(table) or not _rows_fit(table))
            return spaced if spaced and is_ragged and _rows_fit(spaced) else table
        # A title such as "Traffic from A to B" is no header.
        count = known(table) + bool(table.columns((REMARKS,)))
        if table.delimiter != " " or count == table.width or 2 < count == table.width - 1:
            return table
    return None


def _rows_fit(table: Table) -> bool:
    """Whether the rows at the start of the text have as many cells as the header."""
    head = table.text[:_HEADER_CHARACTERS]
    head = head if head == table.text else head.rpartition("\n")[0]
    try:
        return all(len(cells) == table.width for _, cells in replace(table, text=head).rows())
    except InputError:
        return False


def missing_columns(
    text: str, headings: Headings, required: Collection[str], named: NamedColumns
) -> InputError | None:
    """The refusal of a table that lacks a column, with the option that names one."""

    def missing(table: Table) -> list[str]:
        return [role for role in required if not table.places(role, headings)]

    def is_header(table: Table) -> bool:
        if len(missing(table)) == 1 < len(required) - 1:
            return table.delimiter != " " or table.width <= len(required)
        try:
            below = next(table.rows(), (0, []))[1]
        except InputError:
            return False
        worded = sum(title[:1].isalpha() for title in table.titles) >= len(required)
        has_number = any(cell[:1].isdigit() for cell in below)
        return worded and has_number and len(below) == len(table.titles)

    tables = (table for table in possible_tables(text, named) if len(table.titles) <= 1000)
    if (table := next(filter(is_header, tables), None)) is None or not (roles := missing(table)):
        return None
    taken = {at for role in headings for at in table.places(role, headings)}
    free = [title for at, title in enumerate(table.titles) if title and at not in taken]
    options = map(column_option, roles, free)
    advice = f"; name them, as in {' '.join(options)}" if len(free) >= len(roles) else ""
    return InputError(
        f"the header has no column {' or '.join(map(json.dumps, roles))}, but "
        f"{first_few([quoted(title) for title in table.titles if title], 30)}{advice}",
        f"line {table.line}",
    )


def split_heading(title: str) -> tuple[str, str]:
    """A heading's name and unit: "Link_Rate (Gbps)" gives "link rate" and "Gbps"."""
    # numpy's savetxt writes its header as a comment.
    plain = " ".join(normalize("NFKC", title[:_LONGEST_HEADING]).lstrip("# ").split())
    plain = re.sub(r"(?<=[a-z])(?=[KMGT][bB])", " ", plain)  # as in "rateMbps"
    # Where every letter is a capital, the B of "GBPS" does not stand for bytes.
    parts = _HEADING.fullmatch(plain.replace("BPS", "bps") if plain.isupper() else plain)
    assert parts
    name = " ".join(re.split(r"[\s_-]+", parts["name"].lower())).strip(" :")
    return name, (parts["bracketed"] or parts["trailing"] or "").strip().removeprefix("in ")


def parse_unit(text: str) -> float:
    """The bit/s in one of a unit such as "Gbps" or "bytes/5min"."""
    if (period := _PER_PERIOD.fullmatch(text.strip())) and "B/S" not in text:
        seconds = float(period["count"] or 1) * _SECONDS[period["span"][0].lower()]
        binary = 1024 ** ("kmgt".index(period["prefix"].lower()) + 1) if period["binary"] else 0
        amount = "byte" if period["amount"].lower().startswith("octet") else period["amount"]
        prefix = "" if binary else period["prefix"]
        if seconds:
            return (binary or 1) * parse_rate(f"1 {prefix}{amount}") / seconds
    if text.strip()[:1].isalpha() and not _VOLUME.fullmatch(text.strip()):
        try:
            return parse_rate(f"1 {text.strip()}")
        except InputError:
            pass
    raise InputError(f'the unit {quoted(text)} is not clear; write it like "Gbit/s" or "Mbyte/s"')


def unit_in_title(preamble: str) -> float | None:
    """The unit that the lines above a table give, as in "Traffic in Gbps". Comments give none."""
    found: float | None = None
    for line, content in enumerate(preamble.split("\n"), 1):
        for text in () if content.lstrip().startswith("#") else _UNIT_IN_TITLE.findall(content):
            with located(f"line {line}"):
                unit = parse_unit(text)
            if found not in (None, unit):
                raise InputError("the title names more than one unit", f"line {line}")
            found = unit
    return found


def unit_in_comments(preamble: str) -> str | None:
    comments = (line for line in preamble.split("\n") if line.lstrip().startswith("#"))
    return next((found[1] for line in comments if (found := _UNIT_IN_TITLE.search(line))), None)


def is_rule(text: str) -> bool:
    return bool(_RULE.fullmatch(text))


def is_volume(unit: str) -> bool:
    return bool(_VOLUME.fullmatch(unit))


def is_count_or_volume(unit: str) -> bool:
    """Whether the unit is one that no factor turns into bit/s, such as pps or megabytes."""
    return unit.lower() in ("pps", "kpps", "mpps", "%") or bool(_VOLUME.fullmatch(unit))


def split_rows(text: str, delimiter: str, skipped: int) -> Iterator[Row]:
    """Every row after `skipped` lines, empty ones too."""
    # An open quote would swallow the rest of the file, and with it this last line. csv's strict
    # mode notices that too, but refuses a stray space after a closing quote.
    lines = itertools.chain(itertools.islice(_lines(text, delimiter), skipped, None), ["\0"])
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = skipped + 1
    try:
        for cells in reader:
            if cells == ["\0"]:
                return
            if cells and cells[-1].endswith("\0"):
                break
            yield line, _tidied(cells, delimiter)
            line = skipped + reader.line_num + 1
    except csv.Error:
        pass
    raise InputError("has a quote that is never closed, or an overlong cell", f"line {line}")


def _lines(text: str, delimiter: str) -> Iterator[str]:
    """The lines, without a copy of the text. Between spaces, a tab is one too."""
    lines = (found[0] for found in re.finditer(r"[^\n]*\n|[^\n]+", text))
    return (line.replace("\t", " ") for line in lines) if delimiter == " " else lines


def _tidied(cells: list[str], delimiter: str) -> list[str]:
    if delimiter != " ":
        return list(map(str.strip, cells))
    joined: list[list[str]] = []
    for cell in filter(None, map(str.strip, cells)):
        if joined and _BELONGS_TO_LAST_WORD.fullmatch(cell):
            joined[-1].append(cell)
        else:
            joined.append([cell])
    return [" ".join(words) for words in joined]
