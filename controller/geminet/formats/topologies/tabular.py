"""What the tabular formats share: cells that become links, listed in one direction or in both."""

from collections import Counter
from collections.abc import Sequence

from geminet.errors import InputError, quoted
from geminet.formats.fields import parse_delay
from geminet.formats.topologies.builder import TopologyBuilder
from geminet.network.topology import Link, Node, node_id

_MILLISECONDS = {"s": 1e3, "ms": 1.0, "us": 1e-3, "µs": 1e-3, "μs": 1e-3, "ns": 1e-6}


def placed_node(name: str, longitude: str, latitude: str, label: str | None = None) -> Node:
    """Coordinates that are no place on Earth are dropped, as is (0, 0), which stands for none."""
    try:
        east, north = float(longitude), float(latitude)
    except ValueError:
        east = north = 0.0
    if (east or north) and abs(east) <= 180 and abs(north) <= 90:
        return Node(node_id(name), label=label, latitude=north, longitude=east)
    return Node(node_id(name), label=label)


def delay_ms(number: str, unit: str) -> float:
    if unit.lower() not in _MILLISECONDS:
        raise InputError(f"the unit {quoted(unit)} is not one of s, ms, us and ns")
    try:
        value = float(number) * _MILLISECONDS[unit.lower()]
    except ValueError:
        return parse_delay(number)
    return parse_delay(value)


def add_cables(builder: TopologyBuilder, links: Sequence[tuple[str, Link]]) -> None:
    """An entry stands for both directions, unless its nodes are listed as often the other way."""
    count = Counter((link.source, link.target) for _, link in links)
    paired = {ends for ends in count if ends[0] != ends[1] and count[ends] == count[ends[::-1]]}
    for where, link in links:
        builder.add_link(link, where, both_directions=(link.source, link.target) not in paired)
    if paired:
        builder.assume(
            f"Where both directions are listed ({len(paired) // 2:,} of the pairs of nodes), "
            "each entry is one direction."
        )
    if any(ends[::-1] not in count for ends in count):
        builder.assume("A link that is listed once stands for both directions.")
    for ends in count:
        if 0 < count[ends[::-1]] < count[ends]:
            builder.assume(
                f"{quoted(ends[0])} to {quoted(ends[1])} is listed more often than the way back. "
                "Wherever that is so, each entry stands for both directions."
            )
            break
