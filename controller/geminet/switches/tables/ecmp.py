"""ECMP as tunnels that fork, so that a switch has one label and one group for each destination.

A label still never changes its meaning, which here is the whole DAG behind it. When a link changes,
the switches upstream of it get new labels beside the old, so no mix of old and new can loop.
"""

from collections.abc import Callable

import numpy as np

from geminet.compiled import lean_kernel
from geminet.network.arrays import Floats, Ints
from geminet.paths.ecmp import hop_sums
from geminet.paths.routes import Routes
from geminet.paths.steering import Steering
from geminet.planning.backups import Backups
from geminet.switches.tables.pipeline import TUNNEL_TTL
from geminet.switches.tables.runs import Index, flagged, heads, mixed, others_in_turn, spread
from geminet.switches.tables.splits import FORK, SHARE, Pairs, Splits, merged, with_backups
from geminet.switches.tables.tunnels import Members, Tunnels
from geminet.switches.weights import SLOTS, round_to_slots

_TIE = 1e-6  # Ways this close in length may both be shortest.


class EcmpTunnels:
    """Every node's tunnel toward the destinations of some pairs."""

    def __init__(
        self, tunnels: Tunnels, members: Members, steering: Steering, pairs: Pairs
    ) -> None:
        self._tunnels, self._members, self._steering = tunnels, members, steering
        self._pairs, hops, nodes = pairs, steering.hops, steering.bundles.node_count
        # A vertex is a node in the DAG of one destination and payload: DAG x nodes + node.
        dags, dag_of = np.unique(pairs.payload * nodes + pairs.target, return_inverse=True)
        payload, target = np.divmod(dags, nodes)
        self._first_vertex = dag_of * nodes
        dag, listed = spread(hops.start[target], np.diff(hops.start)[target])
        place, member, length = members.pieces(hops.link[listed])
        dag, link = dag[place], hops.link[listed][place]
        vertex, ahead = (dag * nodes + end[link] for end in (hops.link_source, hops.link_target))
        is_first = heads(vertex)

        self._port, self._ahead = members.port[member], ahead  # by hop
        self._weight = round_to_slots(is_first.cumsum() - 1, length)
        self._count = np.bincount(vertex, minlength=len(dags) * nodes)  # by vertex
        self._start, self._at = 0 * self._count, 0 * self._count - 1
        self._start[vertex[is_first]] = np.flatnonzero(is_first)
        self._at[np.arange(len(dags)) * nodes + target] = tunnels.ending(target, payload)
        self._number_from_the_ends(payload.repeat(nodes))

    def _number_from_the_ends(self, payload: Ints) -> None:
        at, nodes = self._at, self._steering.bundles.node_count
        waiting = np.flatnonzero(self._count)
        while len(waiting):
            place, hop = spread(self._start[waiting], self._count[waiting])
            is_blocked = flagged(place[at[self._ahead[hop]] < 0], len(waiting))
            ready, waiting = waiting[~is_blocked], waiting[is_blocked]
            plain, forks = ready[self._count[ready] == 1], ready[self._count[ready] > 1]
            hop = self._start[plain]
            at[plain] = self._tunnels.through(plain % nodes, self._port[hop], at[self._ahead[hop]])
            fork, hop = spread(self._start[forks], self._count[forks])
            onward = self._port[hop], at[self._ahead[hop]], self._weight[hop]
            at[forks] = self._tunnels.forking(forks % nodes, payload[forks], fork, *onward)

    def beside(
        self, steered: Splits, slots: Ints, choose: Callable[[Routes], Backups]
    ) -> tuple[Splits, Routes]:
        """The pairs' splits, where the `slots` that are not steered are divided as ECMP does.

        A pair with one next hop needs a backup path round it: the one that `choose` gives its
        shortest path. Those are returned too. Otherwise its other next hops back each up.
        """
        pairs, vertex = self._pairs, self._first_vertex + self._pairs.source
        start, count = self._start[vertex], self._count[vertex] * (slots > 0)
        pair, hop = spread(start, count)
        parts = round_to_slots(pair, self._weight[hop], slots[pair])
        pair, hop, parts = pair[parts > 0], hop[parts > 0], parts[parts > 0]
        onward = self._at[self._ahead]
        shares = Splits(pairs.number[pair], 0 * pair + SHARE, parts, self._port[hop], onward[hop])

        is_fork = (count > 1) & (slots == SLOTS)
        mixing = np.flatnonzero(~is_fork[pair])
        place, other = others_in_turn(start[pair[mixing]], count[pair[mixing]], hop[mixing])
        lone = np.flatnonzero(count[pair] == 1)
        paths, takers, *first_hops = self._backup_paths(pair[lone], choose)
        backed = with_backups(
            shares,
            (mixing[place], self._port[other], onward[other]),
            (lone[takers], first_hops[0], first_hops[1]),
        )
        number = pairs.number[is_fork]
        forks = Splits.of(number, FORK, 0 * number, self._at[vertex[is_fork]])
        return _without_twins(merged(steered, backed, forks)), paths

    def _backup_paths(
        self, chosen: Ints, choose: Callable[[Routes], Backups]
    ) -> tuple[Routes, Ints, Ints, Ints]:
        """The paths. Then the places of the pairs that can take one, and its port and tunnel."""
        steering, members = self._steering, self._members
        nodes = steering.bundles.node_count
        keys = self._pairs.target[chosen] * nodes + self._pairs.source[chosen]
        keys, own = np.unique(keys, return_inverse=True)  # Both IP versions have the same.
        shortest = steering.shortest_routes(keys)
        backups = choose(shortest)
        links = backups.links.astype(np.uint16)
        paths = Routes(keys[shortest.pair], shortest.ratio, backups.offsets, links)

        start, hops = np.zeros((2, len(keys)), np.int64)
        start[shortest.pair] = backups.offsets[:-1]
        hops[shortest.pair] = _hops_to_rejoin(paths, steering)
        pair = np.flatnonzero(hops[own])
        start, end = start[own[pair]], (start + hops)[own[pair]]
        last = self._at[self._first_vertex[chosen[pair]] + steering.bundles.target[links[end - 1]]]
        member, tunnel = self._tunnels.along(members, backups.links, start, end, 0 * pair, last)
        return paths, pair, members.port[member], tunnel


def outdated_backups(paths: Routes, before: Steering, after: Steering) -> Ints:
    """The pairs whose backup paths cross a link that was lost, or now rejoin ECMP elsewhere."""
    has_moved = _hops_to_rejoin(paths, before) != _hops_to_rejoin(paths, after)
    return np.asarray(paths.pair[has_moved | (paths.sums(~after.bundles.live) > 0)])


def _hops_to_rejoin(paths: Routes, steering: Steering) -> Ints:
    """How far each is followed: to the first node whose ECMP does not lead back. Else 0."""
    distance = hop_sums(steering.hops, steering.bundles.routing_metric)  # [target, source]
    hops, ahead = np.zeros(len(paths.pair), np.int64), steering.bundles.target
    _count_hops(paths.pair, paths.link_offsets, paths.links, ahead, distance, hops)
    return np.asarray(hops * (paths.hops < TUNNEL_TTL))


@lean_kernel
def _count_hops(
    pair: Ints, offsets: Ints, links: Ints, ahead: Ints, distance: Floats, hops: Ints
) -> None:
    for path in range(len(pair)):
        target, source = divmod(pair[path], len(distance))
        for hop in range(offsets[path], offsets[path + 1]):
            node = ahead[links[hop]]
            back = distance[source, node]  # 0 if no way leads there
            if not back or back + distance[target, source] > distance[target, node] * (1 + _TIE):
                hops[path] = hop + 1 - offsets[path]
                break


def _without_twins(splits: Splits) -> Splits:
    """Shares of a pair that take the same hop become one, with the backups of the first."""
    shares = np.flatnonzero(splits.role == SHARE)
    hops = mixed(splits.tunnel[shares], splits.pair[shares], splits.port[shares])
    number, firsts = Index().numbers(hops)
    slots, kept = 0 * splits.slots, splits.role != SHARE
    slots[shares[firsts]], kept[shares[firsts]] = np.bincount(number, splits.slots[shares]), True
    return splits._replace(slots=slots).taking(kept[splits.leaders()])
