"""Failures as arrays, and kernel parts for the ECMP that stranded pairs follow after one."""

from typing import NamedTuple

import numpy as np

from geminet.compiled import inner_part
from geminet.network.arrays import Flags, Floats, Ints
from geminet.network.bundles import Bundles
from geminet.paths.cheapest import Inbound, inbound_links
from geminet.paths.graph import heap_drop_least, heap_push

_TIE = 1 + 1e-9  # Sums of the same metrics in another order differ by less than this factor.
_LEAST_METRIC = 1e-15  # of all metrics together, so that none vanishes in a sum


class Outages(NamedTuple):
    """What failures leave of the bundles that they touch: f has `link[start[f]:start[f + 1]]`."""

    start: Ints  # int64 [failures + 1]
    link: Ints  # int64
    capacity: Floats  # 0 unless some members survive
    metric: Floats  # infinite unless some members survive

    @property
    def size(self) -> int:
        return len(self.start) - 1

    @property
    def failure(self) -> Ints:
        """The failure that each entry is of."""
        return np.arange(self.size).repeat(np.diff(self.start))

    def taking(self, failures: Ints) -> "Outages":
        sizes = np.diff(self.start)[failures]
        start = np.r_[0, sizes.cumsum()]
        entries = np.arange(start[-1]) + (self.start[failures] - start[:-1]).repeat(sizes)
        return Outages(start, self.link[entries], self.capacity[entries], self.metric[entries])

    def capacities(self, bundles: Bundles) -> Floats:
        """[failures, links]. It is infinite where a link is dead, so that no load there counts."""
        capacity = np.tile(bundles.capacity, (self.size, 1))
        capacity[self.failure, self.link] = self.capacity
        capacity[capacity == 0] = np.inf
        return capacity


class Network(NamedTuple):
    """The live links, laid out for searches in both directions."""

    inbound: Inbound
    out_start: Ints  # int64; node n has the links out_start[n]:out_start[n + 1]
    source: Ints  # int64 [links]
    target: Ints
    metric: Floats  # infinite where dead


def network_of(bundles: Bundles) -> Network:
    metric = np.maximum(bundles.routing_metric, _LEAST_METRIC * bundles.routing_metric.sum())
    return Network(
        inbound_links(bundles),
        np.searchsorted(bundles.source, np.arange(bundles.node_count + 1)),
        bundles.source.astype(np.int64),
        bundles.target.astype(np.int64),
        np.where(bundles.live, metric, np.inf),
    )


class Spread(NamedTuple):
    """Traffic on its way over ECMP, and the memory to follow it in."""

    at_node: Floats  # [nodes]; 0 between uses
    link: Ints  # [links]; the links that it crossed
    amount: Floats  # by place in `link`
    heap: Floats  # [links + nodes, 2]
    behind: Ints  # [nodes]; those that had a shortest path over a failed link
    is_behind: Flags  # [nodes]; false between uses


def empty_spread(network: Network) -> Spread:
    nodes, links = len(network.out_start) - 1, len(network.source)
    crossed = np.zeros(links, np.int64), np.zeros(links)
    behind = np.zeros(nodes, np.int64), np.zeros(nodes, bool)
    return Spread(np.zeros(nodes), *crossed, np.zeros((links + nodes + 1, 2)), *behind)


@inner_part
def _is_tight(network: Network, metric: Floats, distance: Floats, link: int) -> bool:
    here, ahead = distance[network.source[link]], distance[network.target[link]]
    return ahead < here < np.inf and metric[link] + ahead <= here * _TIE  # type: ignore[no-any-return]


@inner_part
def _mark_behind(network: Network, distance: Floats, link: int, spread: Spread, count: int) -> int:
    node = network.source[link]
    if spread.is_behind[node] or not _is_tight(network, network.metric, distance, link):
        return count
    spread.is_behind[node], spread.behind[count] = True, node
    return count + 1


@inner_part
def lengthen(
    network: Network, failed: Ints, metric: Floats, distance: Floats, spread: Spread
) -> None:
    """Turn the distances to one destination into those under `metric`, which is more on `failed`.

    Dijkstra's method runs only among the nodes that had a shortest path over one of those links.
    """
    inbound, heap, count, done, size = network.inbound, spread.heap, 0, 0, 0
    for link in failed:
        count = _mark_behind(network, distance, link, spread, count)
    while done < count:
        node, done = spread.behind[done], done + 1
        for link in inbound.link[inbound.start[node] : inbound.start[node + 1]]:
            count = _mark_behind(network, distance, link, spread, count)
    for node in spread.behind[:count]:
        least = np.inf
        for link in range(network.out_start[node], network.out_start[node + 1]):
            if not spread.is_behind[network.target[link]]:
                least = min(least, metric[link] + distance[network.target[link]])
        distance[node] = least
        if least < np.inf:
            size = heap_push(heap, size, distance[node], node)
    for node in spread.behind[:count]:
        spread.is_behind[node] = False
    while size:
        reached, node = heap[0, 0], np.int64(heap[0, 1])
        size = heap_drop_least(heap, size)
        if reached > distance[node]:
            continue
        for link in inbound.link[inbound.start[node] : inbound.start[node + 1]]:
            behind = network.source[link]
            if reached + metric[link] < distance[behind]:
                distance[behind] = reached + metric[link]
                size = heap_push(heap, size, distance[behind], behind)


@inner_part
def send(distance: Floats, node: int, amount: float, spread: Spread, waiting: int) -> int:
    """Put traffic at a node, unless it has no way or has arrived. Returns how many nodes wait."""
    if 0 < distance[node] < np.inf and amount > 0:
        if spread.at_node[node] == 0:
            waiting = heap_push(spread.heap, waiting, -distance[node], node)
        spread.at_node[node] += amount
    return waiting


@inner_part
def follow_ecmp(
    network: Network, metric: Floats, distance: Floats, spread: Spread, waiting: int
) -> int:
    """Take what was sent to the destination, the furthest first. Returns the links crossed."""
    count = 0
    while waiting:
        node, first = np.int64(spread.heap[0, 1]), count
        waiting = heap_drop_least(spread.heap, waiting)
        for link in range(network.out_start[node], network.out_start[node + 1]):
            if _is_tight(network, metric, distance, link):
                spread.link[count], count = link, count + 1
        for place in range(first, count):
            amount = spread.amount[place] = spread.at_node[node] / (count - first)
            waiting = send(distance, network.target[spread.link[place]], amount, spread, waiting)
        spread.at_node[node] = 0.0
    return count
