"""Which class of traffic each row of a table is in, by a column of names or of DSCP values."""

import re
from collections.abc import Sequence
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from geminet.errors import InputError, first_few, quoted
from geminet.formats.fields import parse_dscp
from geminet.formats.findings import column_option, role_of
from geminet.formats.syntax.table import split_heading
from geminet.formats.traffic.options import DemandOptions
from geminet.network.arrays import Ints
from geminet.network.classes import DEFAULT_CLASS, MOST_CLASSES, check_class_name

_OF_NAMES = (
    "(?:(?:traffic|service|qos|forwarding) ?)?class(?: ?name)?|class of service|klasse",
    "cos|qos",
)
_OF_MARKS = ("(?:ip ?)?dscp", "(?:ip ?)?tos")
_ECN_BITS = 2  # They follow the DSCP in the ToS byte.


class RowClasses(NamedTuple):
    """The names of some classes, and each row's place among them."""

    names: tuple[str, ...]
    numbers: Ints


def class_title(titles: Sequence[str], options: DemandOptions, *, names: bool = True) -> str | None:
    """The column, key or label that gives the class. Without `names`, only marks are looked for."""
    roles = {title: role_of(title, options.named) for title in titles}
    found = [title for title, entry in roles.items() if entry and entry[0] == "class"]
    free = {title: split_heading(title)[0] for title, entry in roles.items() if not entry}
    has_marks = any(one.dscp for one in options.classes)
    for pattern in (*_OF_NAMES * names, *_OF_MARKS * has_marks):
        found = found or [title for title, name in free.items() if re.fullmatch(pattern, name)]
    if len(found) > 1:
        (options.warn if options.classes else options.assume)(
            f"No class is read, since {first_few(list(map(quoted, found)))} could each give it; "
            f"choose one, as in {column_option('class', found[0])}."
        )
    if len(found) != 1:
        return None
    if options.findings and (entry := roles[found[0]]):
        options.findings.found_columns.add(entry)
    return found[0]


def holds_marks(title: str, options: DemandOptions) -> bool:
    """Whether the column that gives the class has DSCP or ToS values, and not names."""
    is_mark = re.fullmatch("|".join(_OF_MARKS), split_heading(title)[0])
    return bool(is_mark) and any(one.dscp for one in options.classes)


def row_classes(
    title: str, cells: Sequence[str], codes: Ints, options: DemandOptions
) -> RowClasses | None:
    """The class of each row, whose cell is `cells[code]`. None if all are in the default."""
    used = np.flatnonzero(np.bincount(codes)).tolist()
    distinct, heading = [cells[code] for code in used], split_heading(title)[0]
    if holds_marks(title, options):
        found = _by_marks(title, distinct, options, is_tos=heading.endswith("tos"))
    else:
        found = by_names(title, distinct, options)
    names = tuple(dict.fromkeys([*found, DEFAULT_CLASS]))
    if len(names) == 1:
        return None
    numbers = np.zeros(len(cells), np.uint8)
    numbers[used] = list(map(names.index, found))
    return RowClasses(names, numbers[codes])


def by_names(title: str, cells: Sequence[str], options: DemandOptions) -> list[str]:
    """Each cell's class. What cannot be a class is never refused, but counts as the default."""
    defined = {"": DEFAULT_CLASS, DEFAULT_CLASS: DEFAULT_CLASS}
    defined |= {_plain(one.name): one.name for one in options.classes}
    defined |= {one.name: one.name for one in options.classes}
    others: dict[str, str] = {}  # by plain spelling, as first written
    for cell in cells:
        if cell not in defined and _plain(cell) not in defined:
            others.setdefault(_plain(cell), _whole("-".join(cell.split())))
    has_room = len(others) + len(options.classes) <= MOST_CLASSES
    kept = {key: name for key, name in others.items() if has_room and _is_name(name)}
    lost = [quoted(name) for key, name in others.items() if key not in kept]
    if options.classes and others:
        listed = first_few(list(map(quoted, others.values())))
        options.warn(f"classes that are not defined are routed as {DEFAULT_CLASS}: {listed}")
    elif kept:
        options.assume(
            f"By {quoted(title)}, it has the classes {', '.join(kept.values())}. "
            "They are routed as one until their order of priority is defined."
        )
    if lost and not options.classes:
        options.assume(
            f"Under {quoted(title)}, {first_few(lost)} count as {DEFAULT_CLASS}: there may be "
            f"{MOST_CLASSES} classes, with names of up to 32 ASCII letters, digits and dashes."
        )
    known = kept | defined
    return [known.get(cell) or known.get(_plain(cell), DEFAULT_CLASS) for cell in cells]


def _by_marks(
    title: str, cells: Sequence[str], options: DemandOptions, *, is_tos: bool
) -> list[str]:
    owners = {value: one.name for one in options.classes for value in one.dscp}

    def owner(cell: str) -> str:
        number = _number(cell)
        try:
            value = parse_dscp(cell if number is None else number >> _ECN_BITS * is_tos)
        except InputError:
            options.warn(f"{quoted(cell)} is no {quoted(title)}, and counts as {DEFAULT_CLASS}")
            return DEFAULT_CLASS
        return owners.get(value, DEFAULT_CLASS)

    meaning = "the ToS byte, four times the DSCP," if is_tos else "the DSCP,"
    options.assume(f"{quoted(title)} is {meaning} which gives the class.")
    tidy = (_whole(normalize("NFKC", cell).strip()) for cell in cells)
    return [owner(cell) if cell else DEFAULT_CLASS for cell in tidy]


def _number(cell: str) -> int | None:
    """A small whole number, in decimal, in hexadecimal or with a spreadsheet's exponent."""
    if re.fullmatch(r"0x[0-9a-f]{1,2}", cell, re.IGNORECASE):
        return int(cell, 16)
    if re.fullmatch(r"[0-9]{1,3}|[0-9](?:[.,][0-9]+)?[eE]\+?0*[0-2]", cell):
        number = float(cell.replace(",", "."))
        return int(number) if number.is_integer() else None
    return None


def _plain(name: str) -> str:
    return _whole(" ".join(re.split(r"[\s_-]+", normalize("NFKC", name).strip().casefold())))


def _whole(cell: str) -> str:
    """A spreadsheet may write 1 as 1.0."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", cell)


def _is_name(name: str) -> bool:
    try:
        check_class_name(name)
    except InputError:
        return False
    return True
