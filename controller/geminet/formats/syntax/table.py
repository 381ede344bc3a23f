"""Tables as spreadsheets save them: any delimiter, a title above, units beside the headings."""

import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from unicodedata import normalize

from geminet.errors import InputError, quoted
from geminet.formats.contents import located
from geminet.network.units import parse_rate

Row = tuple[int, list[str]]  # the line's number, and its cells
# For each column, patterns for its heading. A later one counts only if no earlier one matches.
Headings = Mapping[str, tuple[str, ...]]

SOURCE = r"(?:source|src|from|origin|quelle|von)(?: ?(?:node|router|switch|site|id|name))?"
TARGET = r"(?:target|destination|dest|dst|to|ziel|nach)(?: ?(?:node|router|switch|site|id|name))?"
RATE_UNIT = r"[kmgtp]?(?:bits?|bytes?|b)(?:ps|/s(?:ec)?)|[kmgt]bits?"
TOTAL = re.compile(r"(?:grand )?totals?:?|sum|summe|gesamt|all", re.IGNORECASE)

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
_VOLUME = re.compile(r"(?i:[kmgtp]?)(?:B|(?i:bytes?))")
_BELONGS_TO_LAST_WORD = re.compile(rf"[(\[].*|{RATE_UNIT}", re.IGNORECASE)
_RULE = re.compile(r"[-=:+]*|```\w*")


@dataclass(frozen=True)
class Table:
    """Delimited text, with the line that is taken for its header."""

    text: str
    line: int  # the header's
    delimiter: str
    titles: list[str]

    @cached_property
    def _names(self) -> list[tuple[int, str]]:
        worded = (pair for pair in enumerate(self.titles) if pair[1].lstrip("#([ ")[:1].isalpha())
        return [(at, split_heading(title)[0]) for at, title in worded]

    def columns(self, patterns: tuple[str, ...]) -> list[int]:
        """The places of the headings that match the first of `patterns` to match any."""
        for pattern in patterns:
            if places := [at for at, name in self._names if re.fullmatch(pattern, name)]:
                return places
        return []

    def column(self, name: str, headings: Headings) -> int | None:
        places = self.columns(headings[name])
        if len(places) > 1:
            raise InputError(f"more than one column could be the {name}", f"line {self.line}")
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
        for line, cells in _rows(self.text, self.delimiter, self.line):
            if cells == self.titles or _RULE.fullmatch("".join(cells)):
                continue
            if not cells[0].startswith("#") or any(cells[2:]):
                yield line, cells

    def body(self) -> Iterator[Row]:
        """The rows, each at least as wide as the header."""
        width = self.width
        for line, cells in self.rows():
            if any(cells[width:]):
                raise InputError(
                    f"has more cells than the header's {width}; "
                    f"a value that holds {quoted(self.delimiter)} needs quotes",
                    f"line {line}",
                )
            yield line, cells + [""] * (width - len(cells))


def possible_tables(text: str) -> Iterator[Table]:
    """Each of the first lines as a header, under each delimiter that it holds."""
    lines = enumerate(text[:_HEADER_CHARACTERS].split("\n"), 1)
    filled = ((line, content) for line, content in lines if content.strip(_DELIMITERS))
    for line, content in itertools.islice(filled, _HEADER_LINES):
        for delimiter in filter(content.__contains__, _DELIMITERS):
            try:
                cells = next(csv.reader([content], delimiter=delimiter, skipinitialspace=True))
            except csv.Error:
                continue
            yield Table(text, line, delimiter, _tidied(cells, delimiter))


def find_table(text: str, headings: Headings, required: Collection[str]) -> Table | None:
    """The table under the first row that names the required columns, whatever its delimiter."""
    for table in possible_tables(text):
        if len(table.titles) > 1000 or not all(table.columns(headings[n]) for n in required):
            continue
        # A title such as "Traffic from A to B" is no header.
        known = {place for patterns in headings.values() for place in table.columns(patterns)}
        if table.delimiter != " " or len(known) == table.width:
            return table
        if len(known) > 2 and table.width == len(known) + 1:
            return table
    return None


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
    """The bit/s in one of a unit such as "Gbps"."""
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


def is_count_or_volume(unit: str) -> bool:
    """Whether the unit is one that no factor turns into bit/s, such as pps or megabytes."""
    return unit.lower() in ("pps", "kpps", "mpps", "%") or bool(_VOLUME.fullmatch(unit))


def _rows(text: str, delimiter: str, skipped: int) -> Iterator[Row]:
    # An open quote would swallow the rest of the file, and with it this last line. csv's strict
    # mode notices that too, but refuses a stray space after a closing quote.
    lines = itertools.chain(itertools.islice(io.StringIO(text), skipped, None), ["\0"])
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
