"""Counts a cable once, though a network may list it again in each layer that uses it."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

from geminet.formats.topologies.builder import TopologyBuilder
from geminet.formats.topologies.draft import check_entries
from geminet.network.topology import Link


@dataclass(eq=False)
class LayeredLink:
    """One direction as a file lists it, with what it says of the links that carry it."""

    ends: tuple[str, str]
    points: tuple[str | None, str | None]  # its termination points
    values: dict[str, Any]  # `Link`'s fields, where the file states them
    where: str
    name: str | None = None
    supporting_links: list[str] = field(default_factory=list)  # by name, in the same network
    supporting_points: list[str] = field(default_factory=list)  # of its source
    has_underlay: bool = False  # a path in the same network

    def link(self) -> Link:
        return replace(Link(*self.ends, None), **self.values)


def lowest_layer(listed: list[LayeredLink], builder: TopologyBuilder) -> list[LayeredLink]:
    """The links that no others carry, with the values that only the layers above them state."""
    same = _without_repeats(listed, builder)
    links = [link for link in listed if same[link] is link]
    carriers = _carriers(listed, same)
    lowest = [link for link in links if not carriers[link] and not link.has_underlay]
    pairs = {link.ends: link for link in lowest}
    counts = Counter(link.ends for link in lowest)
    sources, targets = {ends[0] for ends in pairs}, {ends[1] for ends in pairs}
    above = Counter(lower for lowers in carriers.values() for lower in lowers)
    ready, carried = [link for link in links if not above[link]], set()
    works: dict[LayeredLink, bool] = {}  # whether any layer above a link is up
    for link in ready:  # It grows, so that a link comes after all those above it.
        if not works.get(link, True):
            link.values["up"] = False
        lowers = carriers[link]
        # A link whose ends the lower layer does not join is the only record of its way.
        is_way_back = link.ends not in pairs and any(one.ends == link.ends[::-1] for one in lowers)
        is_joined = link.ends[0] in sources and link.ends[1] in targets and not is_way_back
        members = [one for one in lowers if one.ends == link.ends]
        if members or ((lowers or link.has_underlay) and is_joined):
            carried.add(link)
            if not lowers and counts[link.ends] == 1:
                members = [pairs[link.ends]]
            _hand_down(link, members, builder)
            for member in members:
                works[member] = works.get(member, False) or link.values.get("up", True)
        for lower in lowers:
            above[lower] -= 1
            if not above[lower]:
                ready.append(lower)
    if carried:
        builder.assume(
            f"Links that run over other links of the network add no capacity: {len(carried):,}."
        )
    return [link for link in links if link not in carried]


def _without_repeats(
    listed: list[LayeredLink], builder: TopologyBuilder
) -> dict[LayeredLink, LayeredLink]:
    """For each link, the first between the same two termination points, which gets its values."""
    first: dict[object, LayeredLink] = {}
    same = {}
    for link in listed:
        key = (link.ends, link.points) if any(link.points) else link
        same[link] = kept = first.setdefault(key, link)
        if kept is link:
            continue
        stated = {one.values["capacity"] for one in (kept, link) if "capacity" in one.values}
        is_up = kept.values.get("up", True) and link.values.get("up", True)
        kept.values = link.values | kept.values | {"up": is_up} | _joint_groups(kept, link)
        if len(stated) > 1:
            kept.values["capacity"] = min(stated)
            builder.findings.warn("the layers of a link differ in capacity, and the least counts")
    if repeats := len(listed) - len(first):
        builder.assume(
            f"Links between the same two termination points are layers of one: {repeats:,} merged."
        )
    return same


def _carriers(
    listed: list[LayeredLink], same: dict[LayeredLink, LayeredLink]
) -> dict[LayeredLink, list[LayeredLink]]:
    check_entries(sum(len(one.supporting_links) + len(one.supporting_points) for one in listed))
    named = {link.name: same[link] for link in listed}
    leaving = {(link.ends, link.points[0]): same[link] for link in listed}
    carriers: dict[LayeredLink, list[LayeredLink]] = {link: [] for link in same.values()}
    for link in listed:
        found = [named.get(name) for name in link.supporting_links]
        found += [leaving.get((link.ends, point)) for point in link.supporting_points]
        carriers[same[link]] += [one for one in found if one and one is not same[link]]
    return {link: list(dict.fromkeys(lowers)) for link, lowers in carriers.items()}


def _hand_down(upper: LayeredLink, members: list[LayeredLink], builder: TopologyBuilder) -> None:
    """Give the links that carry another from end to end the values that they lack."""
    capacity = upper.values.get("capacity")
    stated = [one.values["capacity"] for one in members if "capacity" in one.values]
    unstated = len(members) - len(stated)
    shared = {key: upper.values[key] for key in upper.values.keys() - {"capacity", "up"}}
    if capacity is not None and unstated and capacity > sum(stated):
        shared["capacity"] = (capacity - sum(stated)) / unstated
        builder.assume("Links that state no capacity share that of the link that runs over them.")
    elif capacity is not None and stated and abs(capacity - sum(stated)) > 1e-6 * capacity:
        builder.findings.warn(
            "a link states another capacity than the links under it, and theirs counts"
        )
    for member in members:
        member.values = shared | member.values | _joint_groups(member, upper)


def _joint_groups(*links: LayeredLink) -> dict[str, Any]:
    groups = dict.fromkeys(group for link in links for group in link.values.get("srlgs", ()))
    check_entries(len(groups))
    return {"srlgs": tuple(groups)}
