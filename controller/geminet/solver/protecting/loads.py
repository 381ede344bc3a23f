"""The load on every link just after each of many failures."""

from typing import NamedTuple

import numpy as np

from geminet.compiled import inner_part, lean_kernel
from geminet.network.arrays import Flags, Floats, Ints
from geminet.network.bundles import Bundles
from geminet.paths.cheapest import CheapestTree, empty_tree, grow_cheapest
from geminet.paths.routes import Routes
from geminet.solver.protecting.outages import (
    Network,
    Outages,
    Spread,
    empty_spread,
    follow_ecmp,
    lengthen,
    network_of,
    send,
)

_NO_SHARE = 1e-12  # of a pair's traffic. Less than this is not worth moving.


class _Hits(NamedTuple):
    """The failures that cut one pair's paths, and the pairs of one destination that they strand."""

    killer_start: Ints  # link l dies in the failures killer[killer_start[l]:killer_start[l + 1]]
    killer: Ints
    failure: Ints  # those that hit the pair
    is_hit: Flags  # [failures]
    is_cut: Flags  # [failures, paths of the pair]
    stranded: Floats  # [failures, sources]
    strands: Flags  # [failures]


class Loads:
    """Sums up traffic under each of some failures. Only the pairs that one hits cost it time."""

    def __init__(self, bundles: Bundles, outages: Outages) -> None:
        self.outages, self._network = outages, network_of(bundles)
        self.usual = np.zeros(len(bundles))
        self._change = np.zeros((outages.size, len(bundles)))
        self._capacity = outages.capacities(bundles)
        dead = np.flatnonzero(outages.capacity == 0)
        dead = dead[np.argsort(outages.link[dead], kind="stable")]
        start = np.searchsorted(outages.link[dead], np.arange(len(bundles) + 1))
        self._killers = start, outages.failure[dead]
        self._stranded = np.zeros((outages.size, bundles.node_count))

    def add(self, routes: Routes, rates: Floats, sign: float = 1.0) -> None:
        """Add pairs' traffic, or take it off. Pairs and `rates` go by target x nodes + source."""
        starts, count, network = routes.pair_starts(), self.outages.size, self._network
        is_hit, strands = np.zeros((2, count), bool)
        is_cut = np.zeros((count, np.diff(starts).max(initial=0)), bool)
        failure = np.zeros(count, np.int64)
        hits = _Hits(*self._killers, failure, is_hit, is_cut, self._stranded, strands)
        memory = empty_tree(network.inbound), empty_spread(network), network.metric.copy()
        traffic = routes, starts, rates[routes.pair[starts[:-1]]], sign
        distance = np.zeros(len(network.out_start) - 1)
        _add(network, self.outages, *traffic, hits, *memory, distance, self.usual, self._change)

    def flows(self, failures: Ints) -> Floats:
        """[failures, links]"""
        return np.asarray(self._change[failures] + self.usual)

    def mlus(self) -> Floats:
        """The MLU just after each failure."""
        return np.asarray(((self._change + self.usual) / self._capacity).max(axis=1, initial=0))


@inner_part
def _find_hits(routes: Routes, first: int, end: int, hits: _Hits) -> int:
    count = 0
    for path in range(first, end):
        if routes.ratio[path] > 0:
            for link in routes.links[routes.link_offsets[path] : routes.link_offsets[path + 1]]:
                for place in range(hits.killer_start[link], hits.killer_start[link + 1]):
                    failure = hits.killer[place]
                    if not hits.is_hit[failure]:
                        hits.is_hit[failure], hits.failure[count], count = True, failure, count + 1
                    hits.is_cut[failure, path - first] = True
    return count


@inner_part
def _load(routes: Routes, path: int, amount: float, flow: Floats) -> None:
    for link in routes.links[routes.link_offsets[path] : routes.link_offsets[path + 1]]:
        flow[link] += amount


@inner_part
def _rescale(
    routes: Routes, first: int, end: int, total: float, rate: float, is_cut: Flags, change: Floats
) -> bool:
    """Move a pair's traffic off its cut paths, and clear `is_cut`. Says whether it is stranded."""
    left = 0.0
    for path in range(first, end):
        left += 0.0 if is_cut[path - first] else routes.ratio[path]
    for path in range(first, end):
        after = 0.0 if is_cut[path - first] or left == 0 else routes.ratio[path] / left
        if abs(after - routes.ratio[path] / total) > _NO_SHARE:
            _load(routes, path, rate * (after - routes.ratio[path] / total), change)
        is_cut[path - first] = False
    return left == 0


@inner_part
def _follow_stranded(
    network: Network,
    outages: Outages,
    failure: int,
    stranded: Floats,
    sign: float,
    metric: Floats,
    distance: Floats,
    spread: Spread,
    change: Floats,
) -> None:
    """Send one destination's `stranded` traffic over ECMP, and clear it. `distance` is spoilt."""
    first, end, waiting = outages.start[failure], outages.start[failure + 1], 0
    for entry in range(first, end):
        metric[outages.link[entry]] = max(outages.metric[entry], metric[outages.link[entry]])
    lengthen(network, outages.link[first:end], metric, distance, spread)
    for source in range(len(stranded)):
        if stranded[source] > 0:
            waiting = send(distance, source, stranded[source], spread, waiting)
            stranded[source] = 0.0
    for place in range(follow_ecmp(network, metric, distance, spread, waiting)):
        change[spread.link[place]] += sign * spread.amount[place]
    for link in outages.link[first:end]:
        metric[link] = network.metric[link]


@lean_kernel
def _add(
    network: Network,
    outages: Outages,
    routes: Routes,
    starts: Ints,
    rates: Floats,
    sign: float,
    hits: _Hits,
    tree: CheapestTree,
    spread: Spread,
    metric: Floats,
    distance: Floats,
    usual: Floats,
    change: Floats,
) -> None:
    nodes, strands_any = len(distance), False
    for pair, rate in enumerate(rates):
        first, end, total = starts[pair], starts[pair + 1], 0.0
        root, source = divmod(routes.pair[first], nodes)
        for path in range(first, end):
            total += routes.ratio[path]
        if rate > 0 and total > 0:
            for path in range(first, end):
                _load(routes, path, sign * rate * routes.ratio[path] / total, usual)
            for failure in hits.failure[: _find_hits(routes, first, end, hits)]:
                is_cut, hits.is_hit[failure] = hits.is_cut[failure], False
                if _rescale(routes, first, end, total, sign * rate, is_cut, change[failure]):
                    hits.stranded[failure, source] = rate
                    hits.strands[failure] = strands_any = True
        if not strands_any or (pair + 1 < len(rates) and routes.pair[end] // nodes == root):
            continue
        grow_cheapest(network.inbound, network.metric, root, tree)
        for failure in range(len(change)):
            if hits.strands[failure]:
                for node in range(nodes):
                    distance[node] = tree.cost[node]
                stranded, own = hits.stranded[failure], change[failure]
                _follow_stranded(
                    network, outages, failure, stranded, sign, metric, distance, spread, own
                )
                hits.strands[failure] = strands_any = False
