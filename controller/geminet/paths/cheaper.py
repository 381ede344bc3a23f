"""Paths that follow link prices: the cheapest in the whole graph, and the loads that they give."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geminet.compiled import even_ranges, inner_part, kernel, parallel_map
from geminet.network.arrays import Floats, Ints
from geminet.network.bundles import Bundles
from geminet.paths.detours import NONE
from geminet.paths.edits import (
    Edits,
    add_edit,
    detour_sums,
    edited,
    first_edits,
    no_edits,
    tree_sums,
    with_room,
)
from geminet.paths.graph import Graph, Tree, grow_tree, live_graph
from geminet.paths.pathset import NO_GROUP, NO_PATH, PathSet, PathTables

# Where the cheapest path breaks a limit, paths are tried that weigh length and delay these many
# times as much as price.
_RESTRAINTS = (0.1, 0.3, 1.0, 3.0, 10.0)
ROUNDING = 1 + 1e-9  # a sum may pass its limit by this factor


class Limits(NamedTuple):
    """The limits on stretch and delay that a new path must keep to."""

    stretch: float  # over the pair's shortest metric; may be infinite
    link_delay: Floats  # [bundles]
    pair_delay: Floats  # [target, source]; infinite for no limit, negative for no new paths


def with_cheaper_paths(
    paths: PathSet, price: Floats, ratios: Floats, least_saving: Floats, limits: Limits
) -> PathSet:
    """Give each pair its cheapest path, in the place of its least used but never of its first.

    `ratios` is [K, groups]. A pair takes a path that is cheaper than all its own by more than
    `least_saving[target, source]`.
    """
    bundles, blends = paths.bundles, [price]
    finite_delays = limits.pair_delay[limits.pair_delay < np.inf]
    if limits.stretch < np.inf or (finite_delays >= 0).any():
        restraint = bundles.metric / bundles.metric.mean() * (limits.stretch < np.inf)
        if (finite_delays >= 0).any():
            restraint += limits.link_delay / max(np.median(limits.link_delay), 1e-9)
        blends += [price + weight * price.mean() * restraint for weight in _RESTRAINTS]
    graph = live_graph(bundles)
    lengths = np.array([live_graph(replace(bundles, metric=one)).length for one in blends])
    values = np.array([price, bundles.metric, limits.link_delay])

    def edits_for(first: int, end: int) -> Edits:
        arguments = graph, lengths, values, ratios, least_saving, limits
        return _cheaper_paths(paths.tables, first, end, *arguments)

    return edited(paths, bundles, edits_for)


def cheapest_flows(bundles: Bundles, price: Floats, matrix: Floats) -> Floats:
    """The loads on priced links, if all traffic takes the cheapest paths of the whole graph.

    Nodes that free links join both ways are merged first. If few links have prices, few are left.
    """
    key = bundles.source.astype(int) * bundles.node_count + bundles.target
    free = bundles.live & ~bundles.drained & (price == 0)
    reverse = bundles.target.astype(int) * bundles.node_count + bundles.source
    joins = np.flatnonzero(free & np.isin(reverse, key[free]))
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
    graph, ranges = live_graph(merged), even_ranges(count, count // 100)
    flow[kept] = sum(parallel_map(lambda roots: _tree_flows(graph, *roots, part, matrix), ranges))
    return flow


@kernel
def _merge(part: Ints, sources: Ints, targets: Ints) -> None:
    """Name each node's part by its lowest node."""
    for link in range(len(sources)):
        one, other = np.int64(sources[link]), np.int64(targets[link])
        while part[one] != one or part[other] != other:
            one, other = part[one], part[other]
        part[max(one, other)] = part[sources[link]] = part[targets[link]] = min(one, other)
    for node in range(len(part)):
        part[node] = part[part[node]]


@inner_part
def _sum_along(tree: Tree, values: Floats, sums: Floats) -> None:
    sums[tree.order[0]] = 0.0
    for node in tree.order[1:]:
        sums[node] = values[tree.link[node]] + sums[tree.parent[node]]


@kernel
def _tree_flows(graph: Graph, first: int, end: int, part: Ints, matrix: Floats) -> Floats:
    heap, flow = np.empty((len(graph.source) + 1, 2), np.int64), np.zeros(len(graph.source))
    at_node = np.zeros((len(graph.out_start) - 1, end - first))
    for source in range(len(part)):
        for target in range(len(part)):
            if first <= part[target] < end:
                at_node[part[source], part[target] - first] += matrix[source, target]
    for column in range(end - first):
        tree = grow_tree(graph, first + column, heap)
        for node in tree.order[:0:-1]:
            flow[tree.link[node]] += at_node[node, column]
            at_node[tree.parent[node], column] += at_node[node, column]
    return flow


@inner_part
def _least_used(tables: PathTables, ratios: Floats, group: int) -> int:
    """The rank of the path to replace: an empty place, or else the longest of the least used."""
    rank = len(ratios) - 1
    for other in range(len(ratios) - 2, 0, -1):
        if (
            tables.group_detour[rank, group] != NO_PATH
            and ratios[other, group] < ratios[rank, group]
        ):
            rank = other
    return rank


@inner_part
def _walk(tree: Tree, node: int, links: Ints) -> int:
    """Count the hops to the root, and write as many as fit into `links`."""
    hops = 0
    while tree.link[node] != NONE:
        if hops < len(links):
            links[hops] = tree.link[node]
        node, hops = tree.parent[node], hops + 1
    return hops


@kernel
def _cheaper_paths(
    tables: PathTables,
    first: int,
    end: int,
    graph: Graph,
    lengths: Ints,
    values: Floats,
    ratios: Floats,
    least_saving: Floats,
    limits: Limits,
) -> Edits:
    """The edits that give pairs cheaper paths.

    `lengths` has a row for each tree to try; `values` has price, metric and delay.
    """
    nodes, edits, count = len(tables.pair_group), no_edits(), 0
    heap, unused = np.empty((len(graph.source) + 1, 2), np.int64), np.empty(nodes, np.int64)
    to_beat, shortest, sums = np.zeros(nodes), np.ones(nodes), np.zeros((3, nodes))
    for root in range(first, end):
        tree_sums(tables, root, values[0], unused, to_beat)
        extra, first_group = detour_sums(tables, root, values[0], to_beat), tables.group_start[root]
        extra[NO_PATH] = np.inf
        for source, group in enumerate(tables.pair_group[root]):
            cheapest = np.inf
            for k in range(len(ratios) if group != NO_GROUP else 0):
                cheapest = min(cheapest, extra[tables.group_detour[k, first_group + group]])
            to_beat[source] += cheapest - least_saving[root, source] if group >= 0 else -np.inf
        if limits.stretch < np.inf:
            _sum_along(grow_tree(graph, root, heap), values[1], shortest)

        for length in lengths:
            blended = Graph(graph.source, graph.target, length, *graph[3:])
            tree, waiting = grow_tree(blended, root, heap), False
            for row in range(3):
                _sum_along(tree, values[row], sums[row])
            for source in tree.order[1:]:
                if not sums[0, source] < to_beat[source]:
                    continue
                too_long = sums[1, source] > limits.stretch * shortest[source] * ROUNDING
                if too_long or sums[2, source] > limits.pair_delay[root, source] * ROUNDING:
                    waiting = True
                    continue
                rank = _least_used(tables, ratios, first_group + tables.pair_group[root, source])
                edits, hops = with_room(edits, count, 1, nodes), _walk(tree, source, unused[:0])
                _walk(tree, source, add_edit(edits, count, root, source, rank, hops))
                to_beat[source], count = -np.inf, count + 1
            if not waiting:
                break
        to_beat[:] = 0.0
    return first_edits(edits, count)
