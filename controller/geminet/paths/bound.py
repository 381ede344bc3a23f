"""The bound over every routing: what all traffic pays on the whole graph's cheapest paths."""

import numpy as np

from geminet.compiled import even_ranges, lean_kernel, parallel_map
from geminet.network.arrays import Floats, Ints
from geminet.network.bundles import Bundles
from geminet.paths.cheapest import CheapestTree, Inbound, empty_tree, grow_cheapest, inbound_links


def any_routing_bound(bundles: Bundles, price: Floats, matrix: Floats) -> float:
    """The MLU that no routing can beat, as proved by any prices >= 0."""
    worth = float(price @ bundles.capacity)
    return float(price @ cheapest_flows(bundles, price, matrix)) / worth if worth > 0 else 0.0


def busiest_node_prices(bundles: Bundles, matrix: Floats) -> Floats:
    """Prices on all links out of one node, or into it: a weak proof, but never of a bound of 0."""
    ends = np.r_[bundles.source, bundles.target.astype(int) + bundles.node_count]
    room = np.bincount(ends, np.tile(bundles.capacity, 2), 2 * bundles.node_count)
    traffic = np.r_[matrix.sum(axis=1), matrix.sum(axis=0)]
    busiest = np.argmax(traffic / np.where(room > 0, room, np.inf))
    return np.asarray((ends == busiest).reshape(2, -1).any(axis=0) & bundles.live, float)


def cheapest_flows(bundles: Bundles, price: Floats, matrix: Floats) -> Floats:
    """The loads on priced links, if all traffic takes the cheapest paths of the whole graph.

    Nodes that free links join both ways are merged first. If few links have prices, few are left.
    """
    key = bundles.source.astype(int) * bundles.node_count + bundles.target
    free = bundles.live & ~bundles.drained & (price == 0)
    reverse = bundles.target.astype(int) * bundles.node_count + bundles.source
    back = key.searchsorted(reverse).clip(max=len(key) - 1)  # Bundles are sorted by their ends.
    joins = np.flatnonzero(free & free[back] & (key[back] == reverse))
    part = np.arange(bundles.node_count)
    _merge(part, bundles.source[joins], bundles.target[joins])
    part = np.unique(part, return_inverse=True)[1]
    source, target = part[bundles.source], part[bundles.target]
    kept = np.flatnonzero(bundles.live & (source != target))
    kept = kept[np.argsort(source[kept], kind="stable")]
    flow = np.zeros(len(bundles))
    if not price[kept].any():
        return flow
    count = int(part.max()) + 1
    ends, capacity = (source[kept], target[kept]), np.ones(len(kept))
    merged = Bundles(count, *ends, capacity, price[kept], bundles.drained[kept])
    inbound, between = inbound_links(merged), np.zeros((count, count))
    rates = np.ascontiguousarray(matrix, float).view()
    rates.flags.writeable = False  # as some matrices are: one compiled form serves all
    _sum_by_part(rates, part, between)

    def tree_flows(roots: tuple[int, int]) -> Floats:
        own, graph = np.zeros(len(kept)), (inbound, merged.target, merged.routing_metric)
        _tree_flows(*graph, *roots, between, empty_tree(inbound), own)
        return own

    flow[kept] = sum(parallel_map(tree_flows, even_ranges(count, count // 100)))
    return flow


@lean_kernel
def _merge(part: Ints, sources: Ints, targets: Ints) -> None:
    """Name each node's part by its lowest node."""
    for link in range(len(sources)):
        one, other = np.int64(sources[link]), np.int64(targets[link])
        while part[one] != one or part[other] != other:
            one, other = part[one], part[other]
        part[max(one, other)] = part[sources[link]] = part[targets[link]] = min(one, other)
    for node in range(len(part)):
        part[node] = part[part[node]]


@lean_kernel
def _sum_by_part(matrix: Floats, part: Ints, between: Floats) -> None:
    """Fill between[target's part, source's part]."""
    for source in range(len(part)):
        own, total = part[0], 0.0  # Most targets are in the part of the one before.
        for target in range(len(part)):
            if part[target] != own:
                between[own, part[source]] += total
                own, total = part[target], 0.0
            total += matrix[source, target]
        between[own, part[source]] += total


@lean_kernel
def _tree_flows(
    inbound: Inbound,
    link_target: Ints,
    price: Floats,
    first: int,
    end: int,
    at_node: Floats,
    tree: CheapestTree,
    flow: Floats,
) -> None:
    for root in range(first, end):
        for place in range(grow_cheapest(inbound, price, root, tree) - 1, 0, -1):
            node = tree.order[place]
            flow[tree.link[node]] += at_node[root, node]
            at_node[root, link_target[tree.link[node]]] += at_node[root, node]
