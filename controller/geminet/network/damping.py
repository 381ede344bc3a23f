"""Flap damping: a failure counts at once, but a link that keeps failing must wait to return."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from geminet.network.topology import Link, Topology, replaced_places

FLAPPING_FAILURES = 3
REMEMBERED_WAITS = 12  # a failure is remembered for so many times the first wait
MOST_DOUBLINGS = 4

Member = tuple[str, str, int]  # a link's ends, and its order in its bundle


@dataclass(frozen=True, eq=False)
class Flaps:
    """Each link's recent failures, and which links are damped. Times are seconds on one clock."""

    live: frozenset[Member] = frozenset()  # as last reported
    failures: Mapping[Member, tuple[float, ...]] = field(default_factory=dict)
    damped_until: Mapping[Member, float] = field(default_factory=dict)
    seen: Topology | None = None  # what `live` was taken from

    def after(self, reported: Topology, now: float, hold_seconds: float) -> "Flaps":
        """Take in what is reported now, and let go of the links whose wait is over."""
        live = self._live_in(reported)
        oldest, failures = now - REMEMBERED_WAITS * hold_seconds, {}
        for member, times in self.failures.items():
            if recent := tuple(time for time in times if time > oldest):
                failures[member] = recent[-FLAPPING_FAILURES - MOST_DOUBLINGS :]
        nodes = reported.node_numbers
        for member in (one for one in self.live - live if one[0] in nodes and one[1] in nodes):
            failures[member] = (*failures.get(member, ()), now)
        damped = {one: end for one, end in self.damped_until.items() if one in live and end > now}
        for member in live - self.live:
            doublings = len(failures.get(member, ())) - FLAPPING_FAILURES
            if doublings >= 0:
                damped[member] = now + hold_seconds * 2 ** min(doublings, MOST_DOUBLINGS)
        return Flaps(live, failures, damped, reported)

    def _live_in(self, reported: Topology) -> frozenset[Member]:
        seen, links, numbers = self.seen, reported.links, reported.member_numbers
        if seen is None or seen.members is not reported.members:
            return frozenset(member for member, link in _members(reported) if link.live)
        places = replaced_places(seen.links, links)
        news = {(links[at].source, links[at].target, numbers[at]): links[at].live for at in places}
        return self.live ^ {one for one, is_live in news.items() if is_live != (one in self.live)}

    def applied_to(self, reported: Topology) -> Topology:
        """The topology with its damped links down."""
        if not self.damped_until:
            return reported
        links = (
            replace(link, up=False) if member in self.damped_until else link
            for member, link in _members(reported)
        )
        return reported.with_links(links)


def _members(topology: Topology) -> Iterator[tuple[Member, Link]]:
    for link, member in zip(topology.links, topology.member_numbers, strict=True):
        yield (link.source, link.target, member), link
