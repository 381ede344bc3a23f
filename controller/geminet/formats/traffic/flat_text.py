"""Traffic matrices as bare numbers: one flattened matrix a line, or one row a line."""

import re
from contextlib import suppress
from dataclasses import replace
from itertools import filterfalse

import numpy as np

from geminet.errors import InputError, quoted
from geminet.formats.syntax.table import RATE_UNIT
from geminet.formats.traffic.names import NodeNumbers
from geminet.formats.traffic.options import DemandOptions, UnlistedHosts
from geminet.formats.traffic.series import Series
from geminet.network.arrays import Floats
from geminet.network.demands import Demands
from geminet.network.topology import Topology

_Line = tuple[int, str]  # its number in the file, and its text

_MOST_TITLE_LINES = 10
_NUMBER = re.compile(
    rf"[+-]?(?:[\d.]+(?:e[+-]?\d+)?(?:{RATE_UNIT}|[kmgt])?|nan|inf)", re.IGNORECASE
)
_GROUPED = re.compile(r"\.[0-9]{3}\.[0-9]{3}")
_GAP_BEFORE_UNIT = re.compile(rf"(?<=\d) (?=(?:{RATE_UNIT})\b)", re.IGNORECASE)


def holds_bare_numbers(text: str) -> bool:
    """Whether numbers come first, or straight after a title."""
    return any(_is_numbers(line) for _, line in _lines(text[: 2**16])[:_MOST_TITLE_LINES])


def series_from_text(topology: Topology, text: str, options: DemandOptions) -> Series:
    lines = _lines(text)
    if isinstance(options.row_nodes, UnlistedHosts):
        _check_unlisted_hosts(topology, options.row_nodes, lines, options)
        options = replace(options, row_nodes=None)
    size = len(options.row_nodes or topology.nodes)
    numbers, titles = NodeNumbers(topology), 0
    while titles < len(lines) and _is_title(lines[titles][1], size, numbers):
        titles += 1
    if titles == len(lines):
        raise InputError("holds no numbers")
    preamble = "\n".join(text.split("\n", lines[titles][0])[: lines[titles][0] - 1])
    for _, title in lines[:titles]:
        options.assume(f"{quoted(title)} is a title.")
    lines = lines[titles:]
    _refuse_names(lines[0], topology, numbers)
    square = _holds_squares(lines, size)
    if options.format is None:
        _refuse_numbered_columns(lines, size)
        if square and size == 3:
            _refuse_three_demands(topology, lines)
    if options.row_nodes:
        options.assume("Rows are sources and columns are targets, in the order of the hosts file.")
    else:
        options.follow_node_order()
    width, unit = size if square else size * size, options.scale(preamble=preamble)
    has_semicolons, has_commas = (any(mark in line for _, line in lines) for mark in ";,")
    # "1.200.000" on any line changes what "1.200" means on the others.
    plain = options.decimal != "comma" and not has_semicolons and not _GROUPED.search(text)
    numerals = options.numerals(
        lambda: (cell for _, line in lines for cell in _cells(line, width)),
        point_is_usual=not has_semicolons,
    )
    for name in options.row_nodes or ():
        if not numbers.knows(name):
            raise InputError(
                f"its hosts file names {quoted(name)}, which is no node, nor a host at one switch; "
                "give --hosts FILE with the node of each row"
            )
    row_numbers = [numbers[name] for name in options.row_nodes or ()]

    def rates(line: _Line, diagonal: range) -> Floats:
        (number, content), cells = line, _cells(line[1], width)
        if len(cells) != width:
            raise _wrong_count(len(cells), size, number, options)
        commas_separate = content.count(",") == width - 1 and "," not in "".join(cells)
        if plain and (commas_separate or not has_commas):
            with suppress(ValueError), np.errstate(over="ignore"):
                return np.array(cells, np.float64) * unit
        values = np.zeros(width)
        for place, cell in enumerate(cells):
            try:
                values[place] = 0 if place in diagonal else numerals.rate(cell, unit)
            except InputError as error:
                raise InputError(error.reason, f"line {number}, value {place + 1}") from None
        return values

    def read(interval: int) -> Demands:
        if square:
            own = lines[interval * size : (interval + 1) * size]
            matrix = np.array([rates(line, range(row, row + 1)) for row, line in enumerate(own)])
            field = "matrix" if len(lines) == size else f"line {own[0][0]}, matrix"
        else:
            matrix = rates(lines[interval], range(0, width, size + 1)).reshape(size, size)
            field = f"line {lines[interval][0]}, matrix"
        if row_numbers:
            matrix = _by_node(matrix, row_numbers, len(topology.nodes))
        return Demands.from_matrix(topology, matrix, field)

    return Series(read, range(len(lines) // size if square else len(lines)))


def _check_unlisted_hosts(
    topology: Topology, switches: UnlistedHosts, lines: list[_Line], options: DemandOptions
) -> None:
    """Refuse rows that may be hosts in an unknown order, unless the likely orders all agree."""
    count = len(switches)
    if not lines or len(_cells(lines[-1][1], count * count)) not in (count, count * count):
        return
    advice = "give --hosts FILE with the host or node of each row"
    if switches != topology.node_ids:
        raise InputError(
            f"its rows may be the topology's {count} hosts, but no .hosts file gives their order; "
            f"{advice}"
        )
    options.warn(f"no .hosts file was found, so rows follow the nodes; if they do not, {advice}")


def _lines(text: str) -> list[_Line]:
    stripped = enumerate((line.strip(" \t,;\xa0") for line in text.split("\n")), 1)
    return [(number, line) for number, line in stripped if line and not line.startswith("#")]


def _words(line: str) -> list[str]:
    return re.findall(r'[^\s,;"]+', _GAP_BEFORE_UNIT.sub("", line))


def _is_numbers(line: str) -> bool:
    words = _words(line[:1000])
    return 2 * sum(bool(_NUMBER.fullmatch(word)) for word in words) > len(words)


def _is_title(line: str, size: int, numbers: NodeNumbers) -> bool:
    """Whether a line is a title. One as wide as the data may be a damaged row, or name nodes."""
    named = {word for word in _words(line[:1000]) if not word.isdigit() and numbers.knows(word)}
    if _is_numbers(line) or (len(named) > 1 and 2 * len(named) >= min(size, 10)):
        return False
    is_prose = not re.search(r"[,;\t]", line) and len(set(map(str.isalpha, line.split()))) > 1
    count = len(_cells(line, size))
    return count != size * size and (count != size or (is_prose and line[0].isalpha()))


def _holds_squares(lines: list[_Line], size: int) -> bool:
    """Whether each line is one row. Several matrices need gaps, or short flat ones would pass."""
    if size < 2 or len(lines) % size:
        return False
    gaps = [at for at in range(1, len(lines)) if lines[at][0] > lines[at - 1][0] + 1]
    if len(lines) > size and gaps != list(range(size, len(lines), size)):
        return False
    return all(len(_cells(line, size)) == size for _, line in lines)


def _refuse_names(first: _Line, topology: Topology, numbers: NodeNumbers) -> None:
    """Refuse a line of node names: it heads a faulty table, which no count of values explains."""
    names = [word for word in _words(first[1][:1000]) if not _NUMBER.fullmatch(word)]
    if sum(map(numbers.knows, names)) < 2:
        return
    if len(names) == len(topology.nodes):
        for name in filterfalse(numbers.knows, names):
            topology.node_number(name, f"line {first[0]}")  # It raises, with a near miss.
    raise InputError(
        "names nodes, but a grid needs each row's node in its first column, "
        'and a list needs the header "source,target,rate"',
        f"line {first[0]}",
    )


def _refuse_numbered_columns(lines: list[_Line], size: int) -> None:
    """Refuse the header of numbers that pandas writes, which would pass for the first matrix."""
    number, first = lines[0]
    if len(lines) > 1 and first.startswith("0,1,") and first == ",".join(map(str, range(size**2))):
        raise InputError(
            "could be a matrix or the numbers of the columns; remove the line, "
            "or give --demands-format text if it is a matrix",
            f"line {number}",
        )


def _refuse_three_demands(topology: Topology, lines: list[_Line]) -> None:
    if all({*_cells(line, 3)[:2]} <= {*topology.node_ids} for _, line in lines):
        raise InputError(
            "could be a 3 x 3 matrix or three demands; give --demands-format text, "
            'or add the header "source,target,rate"'
        )


def _wrong_count(count: int, size: int, line: int, options: DemandOptions) -> InputError:
    hint = ""
    if count == 3:
        hint = '; a list of demands needs the header "source,target,rate"'
    elif count > 3 and round(count**0.5) ** 2 == count and not options.row_nodes:
        hint = "; if its rows are hosts or only some of the nodes, list them in --hosts FILE"
    rows = "hosts" if options.row_nodes else "nodes"
    return InputError(
        f"has {count} values, but a matrix for {size} {rows} has {size * size}{hint}",
        f"line {line}",
    )


def _by_node(matrix: Floats, row_numbers: list[int], size: int) -> Floats:
    summed = np.zeros((size, size))
    with np.errstate(over="ignore", invalid="ignore"):
        # A negative rate must not vanish in a sum.
        np.add.at(summed, np.ix_(row_numbers, row_numbers), np.where(matrix < 0, -np.inf, matrix))
    return summed


def _cells(line: str, expected: int) -> list[str]:
    """Split a line. Commas may be decimal, so they separate only if spaces and semicolons don't."""
    line = line.replace('"', "")
    if "b" in line or "B" in line:
        line = _GAP_BEFORE_UNIT.sub("", line)
    if ";" in line:
        return [cell.strip() for cell in line.split(";")]
    cells = line.split()
    if "," in line and (len(cells) == 1 or ", " in line or line.count(",") == expected - 1):
        by_comma = [cell.strip() for cell in line.split(",")]
        if not any(len(cell.split()) > 1 for cell in by_comma):
            return by_comma
    return cells
