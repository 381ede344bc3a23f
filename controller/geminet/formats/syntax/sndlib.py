"""SNDlib's native and XML forms, each of which may hold a network, its demands, or both."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from geminet.errors import InputError, quoted
from geminet.formats.contents import located
from geminet.formats.syntax.table import parse_unit
from geminet.formats.syntax.xml_text import line_of

_NATIVE_START = re.compile(
    r"^[^\S\n]*+(?:\?SNDlib|(?:META|NODES|LINKS|DEMANDS)[^\S\n]*+\([^\S\n]*+$)",
    re.IGNORECASE | re.MULTILINE,
)
_SECTION = re.compile(r"(\w++)\s*+\(\s*+(\))?")
_WORD = r"([^\s()]++)"
_ENDS = rf"[^\s()]++\s*+\(\s*+{_WORD}\s++{_WORD}\s*+\)\s*+"
_ENTRIES = {
    "NODES": (rf"{_WORD}(?:\s*+\(\s*+(?:{_WORD}\s++{_WORD}\s*+)?\))?", "name ( x y )"),
    "LINKS": (
        rf"{_ENDS}{_WORD}\s++[^\s()]++\s++{_WORD}\s++[^\s()]++(?:\s*+\([^()]*+\))?",
        "id ( source target ) capacity cost routing-cost setup-cost ( modules )",
    ),
    "DEMANDS": (
        rf"{_ENDS}[^\s()]++\s++{_WORD}\s++[^\s()]++",
        "id ( source target ) routing-unit value path-length",
    ),
}

Entry = tuple[str, tuple[str, ...]]  # where it stands, and its values; "" for those left out


@dataclass(frozen=True)
class Instance:
    """The contents of an SNDlib file, with each value still as text."""

    unit: float | None
    nodes: list[Entry]  # name, longitude, latitude
    links: list[Entry]  # source, target, installed capacity, routing cost
    demands: list[Entry] | None  # source, target, value


def is_native(text: str) -> bool:
    return bool(_NATIVE_START.search(text[: 2**14]))


def parse_native(text: str) -> Instance:
    unit, entries = None, dict[str, list[Entry]]()
    for section, where, line in _section_lines(text):
        listed = entries.setdefault(section, [])
        if section == "META":
            key, _, value = line.partition("=")
            unit = _unit(value, where) if key.strip().lower() == "unit" else unit
        elif line and section in _ENTRIES:
            pattern, form = _ENTRIES[section]
            if not (match := re.fullmatch(pattern, line)):
                raise InputError(f'{quoted(line)} must have the form "{form}"', where)
            listed.append((where, match.groups("")))
    return Instance(
        unit, entries.get("NODES", []), entries.get("LINKS", []), entries.get("DEMANDS")
    )


def _section_lines(text: str) -> Iterator[tuple[str, str, str]]:
    """Each line's section, place and content. A section starts with an empty line."""
    section, opened, depth = "", "", 0
    for number, content in enumerate(text.split("\n"), 1):
        line, where = content.partition("#")[0].strip(), f"line {number}"
        if not line or (not section and line.startswith("?")):
            continue
        if not section:
            if not (start := _SECTION.fullmatch(line)):
                raise InputError(f'{quoted(line)} is outside any section such as "NODES ("', where)
            yield start[1].upper(), where, ""
            section, opened, depth = "" if start[2] else start[1].upper(), where, 0
        elif line == ")" and depth == 0:
            section = ""
        else:
            depth += line.count("(") - line.count(")") if section != "META" else 0
            yield section, where, line
    if section:
        raise InputError(f"the section {quoted(section)} is never closed", opened)


def is_xml_instance(root: Element) -> bool:
    parts = ("networkStructure", "demands")
    return root.tag == "network" and any(root.find(part) is not None for part in parts)


def parse_xml_instance(root: Element) -> Instance:
    if not is_xml_instance(root):
        raise InputError("is not SNDlib XML: a <network> with <networkStructure> or <demands>")

    def entries(path: str, *parts: str) -> list[Entry]:
        return [
            (line_of(item), tuple(item.findtext(part, "").strip() for part in parts))
            for item in root.iterfind(path)
        ]

    in_pixels = root.find("networkStructure/nodes[@coordinatesType='pixel']") is not None
    path = "networkStructure/nodes/node"
    nodes: list[Entry] = [
        (where, (node.get("id", "").strip(), *(("", "") if in_pixels else place)))
        for node, (where, place) in zip(
            root.iterfind(path), entries(path, "coordinates/x", "coordinates/y"), strict=True
        )
    ]
    link_parts = ("source", "target", "preInstalledModule/capacity", "routingCost")
    demands = entries("demands/demand", "source", "target", "demandValue")
    return Instance(
        _unit(root.findtext("meta/unit", ""), "meta/unit"),
        nodes,
        entries("networkStructure/links/link", *link_parts),
        None if root.find("demands") is None else demands,
    )


def _unit(text: str, where: str) -> float | None:
    with located(where):
        return parse_unit(re.sub("(?i)persec$", "/s", text.strip())) if text.strip() else None
