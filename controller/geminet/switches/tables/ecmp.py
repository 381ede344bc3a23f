"""ECMP as tunnels that fork, so that a switch has one label and one group for each destination.

A label still never changes its meaning, which here is the whole DAG behind it. When a link changes,
the switches upstream of it get new labels beside the old, so no mix of old and new can loop.
"""

import numpy as np

from geminet.network.arrays import Ints
from geminet.paths.ecmp import hop_sums
from geminet.paths.steering import Steering
from geminet.planning.backups import RiskGraph, choose_backups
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

    def beside(self, steered: Splits, slots: Ints, risks: RiskGraph) -> Splits:
        """The pairs' splits, where the `slots` that are not steered are divided as ECMP does.

        A pair with one next hop needs a way round it. Otherwise its other next hops back each up.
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
        detoured, *detours = self._detours(pair[lone], risks)
        backed = with_backups(
            shares,
            (mixing[place], self._port[other], onward[other]),
            (lone[detoured], detours[0], detours[1]),
        )
        number = pairs.number[is_fork]
        forks = Splits.of(number, FORK, 0 * number, self._at[vertex[is_fork]])
        return _without_twins(merged(steered, backed, forks))

    def _detours(self, chosen: Ints, risks: RiskGraph) -> tuple[Ints, Ints, Ints]:
        """Follow each backup path only as far as the first node whose ECMP does not lead back.

        Returns the places of the pairs that have one, and its port and tunnel.
        """
        steering, members = self._steering, self._members
        source, target = self._pairs.source[chosen], self._pairs.target[chosen]
        shortest = steering.shortest_routes(target * steering.bundles.node_count + source)
        backups = choose_backups(risks, shortest)
        length = np.diff(backups.offsets)
        path, hop = spread(backups.offsets[:-1], length * (length < TUNNEL_TTL))
        pair, node = shortest.pair[path], steering.bundles.target[backups.links[hop]]
        distance = hop_sums(steering.hops, steering.bundles.routing_metric)  # [target, source]
        by_source = distance[source[pair], node] + distance[target[pair], source[pair]]
        is_shorter = by_source > distance[target[pair], node] * (1 + _TIE)
        # A distance of 0 to the source says that no way leads there.
        escapes = np.flatnonzero(is_shorter | (distance[source[pair], node] == 0))
        first = escapes[heads(pair[escapes])]
        pair, start, end = pair[first], backups.offsets[path[first]], hop[first] + 1
        last = self._at[self._first_vertex[chosen[pair]] + node[first]]
        member, tunnel = self._tunnels.along(members, backups.links, start, end, 0 * pair, last)
        return pair, members.port[member], tunnel


def _without_twins(splits: Splits) -> Splits:
    """Shares of a pair that take the same hop become one, with the backups of the first."""
    shares = np.flatnonzero(splits.role == SHARE)
    hops = mixed(splits.tunnel[shares], splits.pair[shares], splits.port[shares])
    number, firsts = Index().numbers(hops)
    slots, kept = 0 * splits.slots, splits.role != SHARE
    slots[shares[firsts]], kept[shares[firsts]] = np.bincount(number, splits.slots[shares]), True
    return splits._replace(slots=slots).taking(kept[splits.leaders()])
