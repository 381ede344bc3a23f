"""Classes of traffic, which are routed in strict order of priority."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from geminet.errors import InputError, quoted

DEFAULT_CLASS = "default"  # all other traffic; the lowest
MOST_CLASSES = 7  # beside the default, as a port has eight queues
DSCPS = range(64)
COLORS = range(1, 2**32)

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,31}")


@dataclass(frozen=True)
class TrafficClass:
    """One class: how the network knows its packets, and what its paths must keep to."""

    name: str
    dscp: tuple[int, ...] = ()  # what switches know it by
    color: int | None = None  # of its SR policies, on routers
    max_stretch: float | None = None  # in place of the limit for all traffic
    avoid: tuple[tuple[str, str], ...] = ()  # bundles, by their ends; both directions


def check_class_name(name: str, field: str = "class") -> None:
    if not _NAME.fullmatch(name):
        rule = "must be 1 to 32 letters, digits, dots, dashes or underscores"
        raise InputError(f"{rule}, beginning with a letter or digit, not {quoted(name)}", field)


def check_classes(classes: Sequence[TrafficClass]) -> None:
    """Refuse a list of classes, the highest first, that is not one that plans can have."""
    if len(classes) > MOST_CLASSES:
        raise InputError(f"there may be {MOST_CLASSES} beside {DEFAULT_CLASS}", "classes")
    owners: dict[tuple[str, object], str] = {}
    for place, one in enumerate(classes):
        field = f"classes[{place}]"
        check_class_name(one.name, f"{field}.name")
        if one.name == DEFAULT_CLASS:
            raise InputError("is always the lowest class, and is not listed", f"{field}.name")
        for value in one.dscp:
            if value not in DSCPS:
                raise InputError(f"must be from 0 to {DSCPS[-1]}, not {value}", f"{field}.dscp")
        if one.color is not None and one.color not in COLORS:
            raise InputError(f"must be from 1 to {COLORS[-1]:,}, not {one.color}", f"{field}.color")
        if one.max_stretch is not None and not 1 <= one.max_stretch < float("inf"):
            reason = f"must be finite and 1 or more, not {one.max_stretch}"
            raise InputError(reason, f"{field}.max_stretch")
        marks = [("name", one.name), ("color", one.color), *(("dscp", each) for each in one.dscp)]
        for key, mark in marks:
            if mark is not None and (key, mark) in owners:
                reason = f"{quoted(mark)} already belongs to the class {quoted(owners[key, mark])}"
                raise InputError(reason, f"{field}.{key}")
            owners[key, mark] = one.name
