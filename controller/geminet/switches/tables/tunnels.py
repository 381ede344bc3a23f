"""Paths as tunnels. A tunnel is the rest of a path from some switch, so paths that end alike share.

The ingress also chooses the member of every bundle on the way. A later switch could not: it sees
only a label, and would hash as the ingress did if it looked deeper. So each path is divided into
**strands**. The interval from 0 to 1 is cut wherever any of its bundles' capacities would cut it,
and a piece takes, at each hop, the member that it falls in. That gives every member its share with
a number of strands that grows with the sum of the bundles' sizes, not their product.

Here a switch is its node's number in the topology.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from geminet.compiled import lean_kernel
from geminet.network.arrays import Flags, Floats, Ints, distinct
from geminet.network.topology import Topology
from geminet.switches.tables.pipeline import cookie_for
from geminet.switches.tables.runs import Index, flagged, heads, mixed, run_digests, spread

# Points of the interval are whole numbers, so that bundles in the same proportions cut it alike.
_WHOLE, _POINT_BITS = 10**9, 30
# A tunnel's payload is an IP payload, or for a bypass `LABELLED`. Tunnels that one class keeps to
# itself add a multiple of `PRIVATE`.
LABELLED, PRIVATE = 1, 16


class Members(NamedTuple):
    """The live members of a topology's bundles, each with a piece as long as its capacity."""

    source: Ints  # [bundles]
    start: Ints
    size: Ints
    digest: Ints  # of all that decides the tunnels over the bundle
    port: Ints  # [members]
    end: Ints  # the bundle's number, and in the low bits the point where the piece ends

    @classmethod
    def of(cls, topology: Topology) -> "Members":
        ports, ends = [], []
        for bundle, places in enumerate(topology.members.values()):
            links = topology.carrying(places)
            live = sorted((link.source_port or 0, link.capacity or 0.0) for link in links)
            sums = list(accumulate(capacity for _, capacity in live))
            ports += [port for port, _ in live]
            ends += [bundle << _POINT_BITS | round(sum_ / sums[-1] * _WHOLE) for sum_ in sums]
        port, end, bundles = np.array(ports, np.int64), np.array(ends, np.int64), topology.bundles
        count = np.bincount(bundle_of := end >> _POINT_BITS, minlength=len(bundles))
        pieces = run_digests(bundle_of, mixed(port, end % 2**_POINT_BITS), len(bundles))
        source = bundles.source.astype(np.int64)
        digest = mixed(pieces, source, bundles.target)
        return cls(source, count.cumsum() - count, count, digest, port, end)

    @property
    def tags(self) -> Floats:
        """By bundle. Their sum tells one simple path from another, and is exact in a double."""
        return (self.digest.view(np.uint64) >> 20).astype(float)

    def at(self, bundle: Ints, point: Ints) -> Ints:
        """The member of each bundle that a point falls in."""
        member = self.start[bundle]
        if len(wide := np.flatnonzero(self.size[bundle] > 1)):
            keys = bundle[wide].astype(np.int64) << _POINT_BITS | point[wide]
            member[wide] = np.searchsorted(self.end, keys)
        return np.asarray(member)

    def pieces(self, bundles: Ints) -> tuple[Ints, Ints, Ints]:
        """For each member of the bundles: its bundle's place, the member, and its length."""
        place, member = spread(self.start[bundles], self.size[bundles])
        return place, member, _lengths(place, self.end[member] % 2**_POINT_BITS)

    def strands(self, offsets: Ints, links: Ints) -> tuple[Ints, Ints, Ints]:
        """For each strand of the paths: its path, the point where it ends, and its length."""
        counts = self.size[links]
        assert counts.all(), "a path crosses a dead bundle"
        keys = np.arange(len(offsets) - 1) << _POINT_BITS | _WHOLE
        if len(wide := np.flatnonzero(counts > 1)):
            hop, member = spread(self.start[links[wide]], counts[wide])
            path = np.searchsorted(offsets, wide, "right")[hop] - 1
            keys = distinct(keys, path << _POINT_BITS | self.end[member] % 2**_POINT_BITS)
        path, end = np.divmod(keys, 2**_POINT_BITS)
        return path, end, _lengths(path, end)


def _lengths(run: Ints, ends: Ints) -> Ints:
    return np.asarray(ends - np.roll(ends, 1) * ~heads(run))


class TunnelTable(NamedTuple):
    """What each tunnel's label means. A tunnel never changes, and follows those it goes on into.

    It has no hop where it ends, and several where ECMP forks.
    """

    switch: Ints  # [tunnels]
    payload: Ints  # what lies beneath its label, which popping that has to name
    cookie: Ints
    start: Ints  # tunnel t has the hops start[t]:start[t + 1]
    port: Ints  # [hops]; the port to leave by
    onward: Ints  # the tunnel at the switch behind the port
    weight: Ints  # at a fork, in slots

    def hops_of(self, tunnels: Ints) -> tuple[Ints, Ints]:
        """For each hop of the tunnels: its tunnel's place among them, and the hop."""
        return spread(self.start[tunnels], self.start[tunnels + 1] - self.start[tunnels])

    def reached_from(self, tunnels: Ints) -> Flags:
        """The given tunnels, and all that they go on into."""
        reached = flagged(tunnels, len(self.switch))
        _mark_onward(self.start, self.onward, reached)
        return reached

    def first_marks(self, of_hop: Ints, of_tunnel: Ints) -> tuple[Ints, Ints]:
        """For each tunnel, a mark other than 0 from beyond it, and that or else its own mark."""
        beyond, anywhere = np.empty_like(of_tunnel), np.empty_like(of_tunnel)
        _first_marks(self.start, self.onward, of_hop, of_tunnel, beyond, anywhere)
        return beyond, anywhere


@lean_kernel
def _mark_onward(start: Ints, onward: Ints, reached: Flags) -> None:
    for tunnel in range(len(reached) - 1, -1, -1):
        if reached[tunnel]:
            for hop in range(start[tunnel], start[tunnel + 1]):
                reached[onward[hop]] = True


@lean_kernel
def _first_marks(
    start: Ints, onward: Ints, of_hop: Ints, of_tunnel: Ints, beyond: Ints, anywhere: Ints
) -> None:
    for tunnel in range(len(of_tunnel)):
        mark = 0
        for hop in range(start[tunnel], start[tunnel + 1]):
            if not mark:
                mark = of_hop[hop] if of_hop[hop] else anywhere[onward[hop]]
        beyond[tunnel] = mark
        anywhere[tunnel] = mark if mark else of_tunnel[tunnel]


class Tunnels:
    """Numbers tunnels, so that one meaning has one number from plan to plan."""

    def __init__(self, dpids: Sequence[int]) -> None:
        self._dpids = dpids
        self._index = Index()
        empty = np.zeros(0, np.int64)
        self._table = TunnelTable(empty, empty, empty, np.zeros(1, np.int64), empty, empty, empty)
        # Not yet in the table: switch, payload and hop count; then port, onward and weight.
        self._added: list[tuple[Ints, ...]] = []

    def ending(self, switch: Ints, payload: Ints) -> Ints:
        tunnel, new = self._index.numbers(mixed(-payload, switch))
        none = new[:0]
        self._added.append((switch[new], payload[new], 0 * new, none, none, none))
        return tunnel

    def through(self, switch: Ints, port: Ints, onward: Ints) -> Ints:
        """The tunnels that leave by a port, into another tunnel."""
        tunnel, new = self._index.numbers(mixed(onward << 16 | switch) + port)
        if len(new):
            zero = 0 * new
            self._added.append((switch[new], zero, zero + 1, port[new], onward[new], zero))
        return tunnel

    def forking(
        self, switch: Ints, payload: Ints, fork: Ints, port: Ints, onward: Ints, weight: Ints
    ) -> Ints:
        """The tunnels with several hops each. `fork` says whose each hop is."""
        digests = run_digests(fork, mixed(port, onward, weight), len(switch))
        tunnel, new = self._index.numbers(mixed(digests, switch))
        hops, counts = flagged(new, len(switch))[fork], np.bincount(fork)
        self._added.append(
            (switch[new], payload[new], counts[new], port[hops], onward[hops], weight[hops])
        )
        return tunnel

    def along(
        self, members: Members, links: Ints, start: Ints, end: Ints, point: Ints, last: Ints
    ) -> tuple[Ints, Ints]:
        """The first member and tunnel of the strand at `point` of each path `links[start:end]`.

        Each goes on into the tunnel `last`.
        """
        tunnel, going = last.copy(), np.flatnonzero(end - 1 > start)
        at = end[going] - 1
        while len(going):
            link = links[at]
            port = members.port[members.at(link, point[going])]
            tunnel[going] = self.through(members.source[link], port, tunnel[going])
            goes_on = at - 1 > start[going]
            going, at = going[goes_on], at[goes_on] - 1
        return members.at(links[start], point), tunnel

    def table(self) -> TunnelTable:
        """All tunnels so far. Those added later do not change it."""
        if (known := len(self._table.switch)) < self._index.count:
            old, columns = self._table, zip(*self._added, strict=True)
            switch, payload, count, port, onward, weight = map(np.concatenate, columns)
            new = switch, payload, 0 * switch, old.start[-1] + count.cumsum(), port, onward, weight
            self._table = TunnelTable(*map(np.concatenate, zip(old, new, strict=True)))
            self._name(known, count)
        self._added = []
        return self._table

    def _name(self, first: int, sizes: Ints) -> None:
        """Give the new tunnels their payloads, and cookies that sum up all that lies beyond."""
        table, hops, at = self._table, slice(self._table.start[first], None), 0
        ports, onward, weights = (one[hops].tolist() for one in table[-3:])
        # By tunnel, in Python's own types: reading arrays item by item would take longer.
        cookies, payloads = (
            dict(zip(onward, column[table.onward[hops]].tolist(), strict=True))
            for column in (table.cookie, table.payload)
        )
        columns = (one.tolist() for one in (table.switch[first:], table.payload[first:], sizes))
        for tunnel, (switch, payload, size) in enumerate(zip(*columns, strict=True), first):
            if size == 1:
                payload, meaning = payloads[onward[at]], [ports[at], cookies[onward[at]]]
            else:
                meaning = [payload, *weights[at : at + size]]
                for hop in range(at, at + size):
                    meaning += ports[hop], cookies[onward[hop]]
            cookies[tunnel], payloads[tunnel] = cookie_for(self._dpids[switch], *meaning), payload
            at += size
        new = range(first, len(table.switch))
        table.cookie[first:] = [cookies[tunnel] for tunnel in new]
        table.payload[first:] = [payloads[tunnel] for tunnel in new]
