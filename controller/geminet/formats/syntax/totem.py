"""What TOTEM's XML files of topologies and of traffic have in common."""

from xml.etree.ElementTree import Element

from geminet.formats.contents import located
from geminet.formats.syntax.table import parse_unit


def stated_unit(root: Element, kind: str) -> str:
    """The unit that the file gives for "bandwidth" or "delay", or "" if it gives none."""
    unit = root.find(f"info/units/unit[@type='{kind}']")
    return "" if unit is None else unit.get("value", "").strip().lower()


def bandwidth_unit(root: Element) -> float | None:
    with located("info/units"):
        return parse_unit(unit) if (unit := stated_unit(root, "bandwidth")) else None
