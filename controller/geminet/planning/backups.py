"""Backup paths: for each path that carries traffic, one that its ingress can fall back on.

A **risk** is something that fails as one: the cable of a bundle's two directions, or a shared-risk
group of any of its live members. A backup never takes its path's first hop. Beyond that it has,
in this order, the fewest links that share a risk with that hop and the fewest that share one with
the rest of the path. A candidate path that is as good is preferred, since its tunnel exists anyway.
Ties go to one that avoids the next node, and then to the shortest.

The choice depends on nothing but the plan, so a restarted daemon makes the same one.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geminet.compiled import inner_part, kernel, parallel_map, task_ranges
from geminet.network.arrays import Flags, Floats, Ints
from geminet.network.topology import Topology
from geminet.paths.graph import heap_drop_least, heap_push
from geminet.paths.routes import Routes
from geminet.paths.shortest import SearchCancelled
from geminet.planning.plan import Plan

_PAIRS_PER_TASK = 1000


@dataclass(frozen=True, eq=False)
class Backups:
    """The backup paths: that of path p is `links[offsets[p]:offsets[p + 1]]`, and may be empty."""

    offsets: Ints
    links: Ints
    disjoint: Flags  # [paths]; whether it has one that shares no risk with it


@dataclass(frozen=True)
class Protection:
    """The shares of the routed traffic that survive a failure. Both are 1 if none is routed."""

    first_hop: float  # survives the loss of its first link, by a backup or another member
    disjoint: float  # has a backup that shares no link and no shared-risk group with its path


class RiskGraph(NamedTuple):
    """The bundles and the risks of each, laid out for the search for backup paths."""

    out_start: Ints  # node n's bundles are out_start[n]:out_start[n + 1]
    source: Ints
    target: Ints
    live: Flags
    length: Floats  # the metric, scaled so that every path is shorter than 1
    risk_start: Ints  # bundle b has the risks risk[risk_start[b]:risk_start[b + 1]]
    risk: Ints


def risk_graph(topology: Topology, avoid: Collection[tuple[str, str]] = ()) -> RiskGraph:
    """Lay out the network, without the bundles between the nodes to `avoid`."""
    bundles, nodes, avoided = topology.bundles, topology.node_ids, set(map(frozenset, avoid))
    source, target = bundles.source.astype(np.int64), bundles.target.astype(np.int64)
    cables = np.minimum(source, target) * len(nodes) + np.maximum(source, target)
    numbers: dict[str, int] = {}
    shared = [
        (topology.bundle_numbers[ends], len(bundles) + numbers.setdefault(name, len(numbers)))
        for ends in _with_srlgs(topology)
        for name in _srlgs(topology, ends)
    ]
    own = np.arange(len(bundles)), np.unique(cables, return_inverse=True)[1]
    bundle, risk = np.c_[own, np.array(shared, np.int64).reshape(-1, 2).T]
    usable = bundles.live & ~bundles.drained
    if avoided:
        usable &= [frozenset((nodes[a], nodes[b])) not in avoided for a, b in topology.members]
    return RiskGraph(
        np.searchsorted(bundles.source, np.arange(bundles.node_count + 1)).astype(np.int64),
        source,
        target,
        usable,
        bundles.metric / (2 * bundles.metric.sum() or 1),
        np.r_[0, np.bincount(bundle, minlength=len(bundles)).cumsum()],
        risk[bundle.argsort(kind="stable")],
    )


def choose_backups(
    graph: RiskGraph, routes: Routes, cancelled: Callable[[], bool] = lambda: False
) -> Backups:
    """Choose a backup path for each of the routes whose ratio is above 0.

    It raises `SearchCancelled` once `cancelled()` is true, which it asks on any thread.
    """
    pair, offsets, links = (
        np.array(each, np.int64) for each in (routes.pair, routes.link_offsets, routes.links)
    )
    weighted, starts = routes.ratio > 0, np.r_[0, routes.pair_starts()[1:]]

    def find(pairs: tuple[int, int]) -> tuple[Ints, Ints, Flags]:
        if cancelled():
            raise SearchCancelled
        first, end = starts[pairs[0]], starts[pairs[1]]
        paths = pair[first:end], offsets[first : end + 1], links, weighted[first:end]
        return find_backups(graph, *paths)

    parts = parallel_map(find, task_ranges(len(starts) - 1, _PAIRS_PER_TASK))
    lengths, chosen, disjoint = map(np.concatenate, zip(*parts, strict=True))
    return Backups(np.r_[0, lengths.cumsum()], chosen, disjoint)


def backups_survive(before: Topology, after: Topology) -> bool:
    """Whether pairs with the same candidates keep those backup paths that lost no bundle.

    That is so when links were only lost: no other path has become any better.
    """
    old, new = before.bundles, after.bundles
    if not (old.same_ends(new) and np.array_equal(old.metric, new.metric)):
        return False
    if not np.array_equal(old.drained, new.drained):
        return False
    if (new.live & ~old.live).any():
        return False
    return all(
        _srlgs(before, ends) == _srlgs(after, ends)
        for ends in _with_srlgs(before) | _with_srlgs(after)
        if new.live[after.bundle_numbers[ends]]
    )


def _with_srlgs(topology: Topology) -> set[tuple[int, int]]:
    """The ends of the bundles that have a member in some shared-risk group."""
    number = topology.node_numbers
    return {(number[one.source], number[one.target]) for one in topology.links if one.srlgs}


def _srlgs(topology: Topology, ends: tuple[int, int]) -> set[str]:
    return {name for link in topology.carrying(topology.members[ends]) for name in link.srlgs}


def protection(plan: Plan) -> Protection:
    """Measure how much traffic backup paths protect. This takes seconds on large networks."""
    rates = [_protected_rates(own, one.avoid) for one, own in plan.by_class]
    routed, first_hop, disjoint = np.sum(rates, axis=0).tolist()
    return Protection(first_hop / routed, disjoint / routed) if routed else Protection(1.0, 1.0)


def _protected_rates(plan: Plan, avoid: Collection[tuple[str, str]]) -> tuple[float, float, float]:
    """Of one class: the traffic that is routed, and then that of each field of `Protection`."""
    topology, matrix = plan.topology, plan.demands.matrix
    graph = risk_graph(topology, avoid)
    live_members = np.array([len(topology.carrying(each)) for each in topology.members.values()])

    def survives_first_hop(routes: Routes, backups: Backups) -> Flags:
        bundled = live_members[routes.links[routes.link_offsets[:-1]]] > 1
        return np.asarray(bundled | (np.diff(backups.offsets) > 0))

    routed = first_hop = disjoint = 0.0
    for target in np.flatnonzero(matrix.any(axis=0)):
        sources = np.flatnonzero(matrix[:, target])
        routes = plan.routes(sources, np.full_like(sources, target))
        if plan.steering and plan.steering.is_igp:
            # A fork's branches, or a backup path, protect the first hop of ECMP, and no more.
            rest = 1 - np.bincount(routes.pair, routes.ratio, len(sources))
            base = plan.steering.shortest_routes(target * len(matrix) + sources)
            rates = (matrix[sources, target] * rest)[base.pair]
            routed += float(rates.sum())
            first_hop += float(rates[survives_first_hop(base, choose_backups(graph, base))].sum())
        backups = choose_backups(graph, routes)
        rates = matrix[sources[routes.pair], target] * routes.ratio
        routed += float(rates.sum())
        first_hop += float(rates[survives_first_hop(routes, backups)].sum())
        disjoint += float(rates[backups.disjoint].sum())
    return routed, first_hop, disjoint


@inner_part
def _mark_risks(graph: RiskGraph, path: Ints, at_stake: Ints, first: int, other: int) -> None:
    for hop in range(len(path) - 1, -1, -1):
        for place in range(graph.risk_start[path[hop]], graph.risk_start[path[hop] + 1]):
            at_stake[graph.risk[place]] = other if hop else first


@inner_part
def _exposure(graph: RiskGraph, at_stake: Ints, link: int) -> int:
    worst = 0
    for place in range(graph.risk_start[link], graph.risk_start[link + 1]):
        worst = max(worst, at_stake[graph.risk[place]])
    return worst


@inner_part
def _cost(graph: RiskGraph, at_stake: Ints, first_hop: int, link: int) -> float:
    """A link's cost to a backup path: shared risks count first, then the next node, then length."""
    leaves_next_node = 1 if graph.source[link] == graph.target[first_hop] else 0
    cost: float = 2 * _exposure(graph, at_stake, link) + leaves_next_node + graph.length[link]
    return cost


@inner_part
def _search(
    graph: RiskGraph, at_stake: Ints, path: Ints, best: Floats, reached_by: Ints, heap: Ints
) -> float:
    """Dijkstra's search between the path's ends. The cost, or infinity if none is below `best`.

    Ties go to the nearer node before, and then to the lower, so no link elsewhere can sway them.
    """
    source, target = graph.source[path[0]], graph.target[path[-1]]
    best[source], limit, size = 0.0, best[target], heap_push(heap, 0, 0, source)
    while size:
        key, node = heap[0, 0], heap[0, 1]  # Costs are not negative, so their bits sort as they do.
        cost, size = best[node], heap_drop_least(heap, size)
        if node == target:
            return float(cost)
        if key != np.float64(cost).view(np.int64):
            continue
        for link in range(graph.out_start[node], graph.out_start[node + 1]):
            peer = graph.target[link]
            if best[peer] > cost and graph.live[link] and link != path[0]:
                onward = cost + _cost(graph, at_stake, path[0], link)
                if onward < best[peer]:
                    best[peer], reached_by[peer] = onward, link
                    size = heap_push(heap, size, int(np.float64(onward).view(np.int64)), peer)
                elif onward == best[peer] < limit:
                    rival = graph.source[reached_by[peer]]
                    if best[rival] == cost and node < rival:
                        reached_by[peer] = link
    return np.inf


@inner_part
def _best_candidate(
    graph: RiskGraph, at_stake: Ints, pair: Ints, offsets: Ints, links: Ints, path: int
) -> tuple[int, float]:
    first_hop, other = links[offsets[path]], path
    while other and pair[other - 1] == pair[path]:
        other -= 1
    best, lowest = path, np.inf
    while other < len(pair) and pair[other] == pair[path]:
        cost = 0.0
        for link in links[offsets[other] : offsets[other + 1]]:
            cost += _cost(graph, at_stake, first_hop, link) if graph.live[link] else np.inf
        if links[offsets[other]] != first_hop and cost < lowest:
            best, lowest = other, cost
        other += 1
    return best, lowest


@kernel
def find_backups(
    graph: RiskGraph, pair: Ints, offsets: Ints, links: Ints, weighted: Flags
) -> tuple[Ints, Ints, Flags]:
    """Each path's backup: their lengths, their links, and whether each is disjoint.

    `at_stake` is the cost of sharing each risk with a path.
    """
    nodes = len(graph.out_start) - 1
    at_stake, reached_by = np.zeros(len(graph.risk), np.int64), np.zeros(nodes, np.int64)
    best, heap = np.empty(nodes), np.empty((len(graph.source) + 2, 2), np.int64)
    ends, disjoint = np.zeros(len(offsets), np.int64), np.zeros(len(pair), np.bool_)
    chosen = [0]  # The first entry only gives the list its type.
    for path in range(len(pair)):
        if weighted[path]:
            own = links[offsets[path] : offsets[path + 1]]
            _mark_risks(graph, own, at_stake, nodes, 1)
            candidate, cost = _best_candidate(graph, at_stake, pair, offsets, links, path)
            limit = 2 * np.floor(cost / 2)  # Another path must share fewer risks.
            found = np.inf
            if limit:
                best[:] = limit
                found = _search(graph, at_stake, own, best, reached_by, heap)
            if found < np.inf:
                node, start = graph.target[own[-1]], len(chosen)
                while node != graph.source[own[0]]:
                    chosen.insert(start, reached_by[node])
                    node = graph.source[reached_by[node]]
            elif cost < np.inf:
                for link in links[offsets[candidate] : offsets[candidate + 1]]:
                    chosen.append(link)
            disjoint[path] = min(cost, found) < 2
            _mark_risks(graph, own, at_stake, 0, 0)
        ends[path + 1] = len(chosen) - 1
    return ends[1:] - ends[:-1], np.array(chosen)[1:], disjoint
