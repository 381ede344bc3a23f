"""REPETITA's text files: sections with a count, a row of headings, and a row for each entry."""

import re

from geminet.errors import InputError, quoted

KILOBIT = 1e3  # the unit of its bandwidths

Entry = tuple[str, list[str]]  # where it stands, and its cells

_SECTION = re.compile(r"(NODES|EDGES|DEMANDS)\s+([0-9]{1,12})", re.IGNORECASE)
_HEADINGS = {
    "NODES": ["label", "x", "y"],
    "EDGES": ["label", "src", "dest", "weight", "bw", "delay"],
    "DEMANDS": ["label", "src", "dest", "bw"],
}


def first_section(text: str) -> str | None:
    lines = (line.strip() for line in text[: 2**14].split("\n"))
    start = _SECTION.fullmatch(next((line for line in lines if line and line[0] != "#"), ""))
    return start[1].upper() if start else None


def parse_sections(text: str, *wanted: str) -> list[list[Entry]]:
    """The rows of each wanted section, after checking the counts that the file promises."""
    sections: dict[str, list[Entry]] = {}
    promises: list[tuple[str, int, str]] = []
    name = ""
    for number, content in enumerate(text.split("\n"), 1):
        cells, where = content.split(), f"line {number}"
        if not cells or cells[0].startswith("#"):
            continue
        if start := _SECTION.fullmatch(content.strip()):
            if (name := start[1].upper()) in sections:
                raise InputError(f"is a second {name} section", where)
            sections[name] = []
            promises.append((name, int(start[2]), where))
        elif not name:
            raise InputError(f'must start with a line such as "{wanted[0]} 12"', where)
        elif len(cells) != len(_HEADINGS[name]):
            raise InputError(f'must have the columns "{" ".join(_HEADINGS[name])}"', where)
        elif content.lower().split() != _HEADINGS[name]:
            sections[name].append((where, cells))
    for name, count, where in promises:
        if count != len(sections[name]):
            raise InputError(f"promises {count} rows, but {len(sections[name])} follow", where)
    for name in wanted:
        if name not in sections:
            raise InputError(f"has no {name} section")
    return [sections[name] for name in wanted]


def position(cell: str, node_count: int) -> int:
    if not (cell.isdecimal() and len(cell) < 10 and int(cell) < node_count):
        raise InputError(f"{quoted(cell)} is not a node's position, from 0 to {node_count - 1}")
    return int(cell)
