"""Passes for ratios that differ from pair to pair, as rounded or hedged ones do.

Arrays over paths are [target, source, K], with each pair's shortest path first. Where pairs are
listed, by their numbers and in order, they are [pairs, K], and other destinations cost nothing.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from geminet.compiled import kernel, parallel_map
from geminet.network.arrays import Floats, Ints
from geminet.paths.pathset import FIRST_DETOUR, NO_GROUP, PathSet, PathTables
from geminet.solver.kernels import (
    BLOCK,
    column,
    destination,
    detour_prices,
    divert_flow,
    make_work,
    push_flow_to_root,
)
from geminet.solver.problem import destination_ranges

PairRatios = NDArray[np.float32]  # 0 where there is no path


def ratios_by_pair(paths: PathSet, group_ratios: Floats | PairRatios) -> PairRatios:
    out = np.empty((*paths.tables.pair_group.shape, paths.paths_per_pair), np.float32)
    by_destination(_spread, paths, group_ratios, out)
    return out


def pair_flows(
    paths: PathSet, matrix: Floats, ratios: PairRatios, pairs: Ints | None = None
) -> Floats:
    """The load on every bundle, or only that of sorted `pairs`. `matrix` is [source, target]."""
    if pairs is None:
        parts = by_destination(_flows, paths, matrix, ratios)
    else:
        rates = matrix.T[np.divmod(pairs, len(matrix))]
        parts = by_destination(_listed_flows, paths, pairs, rates, ratios)
    return np.asarray(np.maximum(np.sum(parts, axis=0), 0) * paths.bundles.live)


def path_sums(
    paths: PathSet, link_values: Floats, absent: float, pairs: Ints | None = None
) -> Floats:
    """Each path's sum of a finite value over its bundles, or `absent` where there is no path."""
    nodes, places = paths.bundles.node_count, paths.paths_per_pair
    out = np.empty((nodes * nodes if pairs is None else len(pairs), places))
    if len(out):
        listed = np.zeros(0, np.int64) if pairs is None else pairs
        by_destination(_sums, paths, link_values, absent, listed, out)
    return out.reshape(nodes, nodes, places) if pairs is None else out


def savings(
    paths: PathSet, link_values: Floats, before: PairRatios, after: PairRatios
) -> NDArray[np.float32]:
    """[target, source]: how far a change of ratios lowers the mean of a sum along the paths."""
    out = np.zeros(paths.tables.pair_group.shape, np.float32)
    by_destination(_savings, paths, link_values, before, after, out)
    return out


def spreads(paths: PathSet, link_values: Floats, ratios: PairRatios) -> NDArray[np.float32]:
    """[target, source]: by how much the dearest path in use costs more than the cheapest."""
    out = np.zeros(paths.tables.pair_group.shape, np.float32)
    by_destination(_spreads, paths, link_values, ratios, out)
    return out


def by_destination(work: Callable[..., Any], paths: PathSet, *arguments: object) -> list[Any]:
    """Run a kernel on all threads. It takes the tables, a range of destinations, and the rest."""
    ranges = destination_ranges(paths)
    return parallel_map(lambda roots: work(paths.tables, *roots, *arguments), ranges)


@kernel
def _spread(tables: PathTables, first: int, end: int, by_group: Floats, out: PairRatios) -> None:
    for root in range(first, end):
        for source, group in enumerate(tables.pair_group[root]):
            for k in range(len(by_group)):
                place = tables.group_start[root] + group
                out[root, source, k] = 0.0 if group == NO_GROUP else by_group[k, place]


@kernel
def _flows(tables: PathTables, first: int, end: int, matrix: Floats, ratios: PairRatios) -> Floats:
    work, flow = make_work(tables), np.zeros(len(tables.link_source))
    block = np.empty((BLOCK, len(matrix)))
    for root in range(first, end):
        to, demand = destination(tables, root), column(matrix, first, root, block)
        work.detour_flow[: len(to.link)] = 0.0
        for source in range(len(demand)):
            total, group = 0.0, tables.pair_group[root, source]
            if group != NO_GROUP:
                place = np.uint64(to.first_group + group)
                for k in range(len(work.path)):
                    carried = demand[source] * ratios[root, source, k]
                    work.detour_flow[tables.group_detour[k, place]] += carried
                    total += carried
            work.node[source] = total
        push_flow_to_root(to, work.node, flow)
        divert_flow(to, work, flow)
    return flow


@kernel
def _listed_flows(
    tables: PathTables, first: int, end: int, pairs: Ints, rates: Floats, ratios: PairRatios
) -> Floats:
    nodes = len(ratios)
    flow, at_node = np.zeros(len(tables.link_source)), np.zeros(nodes)
    for place, pair in enumerate(pairs):
        if not first * nodes <= pair < end * nodes:
            continue
        root, source = divmod(pair, nodes)
        group = tables.pair_group[root, source]
        for k in range(ratios.shape[2] if group != NO_GROUP else 0):
            carried = rates[place] * ratios[root, source, k]
            at_node[source] += carried
            detour = tables.group_detour[k, tables.group_start[root] + group]
            while detour >= FIRST_DETOUR and carried:
                row = tables.detour_start[root] + detour
                link, detour = tables.detour_link[row], tables.detour_rest[row]
                flow[link] += carried
                at_node[tables.link_source[link]] -= carried
                at_node[tables.link_target[link]] += carried
        if place + 1 == len(pairs) or pairs[place + 1] >= (root + 1) * nodes:
            tree = tables.tree_link[tables.tree_start[root] : tables.tree_start[root + 1]]
            for link in tree[::-1]:
                flow[link] += at_node[tables.link_source[link]]
                at_node[tables.link_target[link]] += at_node[tables.link_source[link]]
            at_node[:] = 0.0
    return flow


@kernel
def _sums(
    tables: PathTables,
    first: int,
    end: int,
    values: Floats,
    absent: float,
    pairs: Ints,
    out: Floats,
) -> None:
    """With no `pairs`, it serves them all."""
    work, nodes, place = make_work(tables), len(tables.pair_group), 0
    while place < len(pairs) and pairs[place] < first * nodes:
        place += 1
    for root in range(first, end):
        start = place
        while place < len(pairs) and pairs[place] < (root + 1) * nodes:
            place += 1
        if len(pairs) and start == place:
            continue
        to = destination(tables, root)
        detour_prices(to, values, np.inf, work)
        for row in range(start, place) if len(pairs) else range(root * nodes, (root + 1) * nodes):
            source = (pairs[row] if len(pairs) else row) - root * nodes
            group = tables.pair_group[root, source]
            for k in range(len(work.path)):
                extra = np.inf
                if group != NO_GROUP:
                    extra = work.detour[tables.group_detour[k, to.first_group + group]]
                out[row, k] = work.node[source] + extra if extra < np.inf else absent


@kernel
def _savings(
    tables: PathTables,
    first: int,
    end: int,
    values: Floats,
    before: PairRatios,
    after: PairRatios,
    out: PairRatios,
) -> None:
    work = make_work(tables)
    for root in range(first, end):
        to = destination(tables, root)
        detour_prices(to, values, 0.0, work)
        for source, group in enumerate(tables.pair_group[root]):
            if group != NO_GROUP:
                place, saved = np.uint64(to.first_group + group), 0.0
                for k in range(len(work.path)):
                    shift = before[root, source, k] - after[root, source, k]
                    saved += shift * work.detour[tables.group_detour[k, place]]
                out[root, source] = saved


@kernel
def _spreads(
    tables: PathTables, first: int, end: int, values: Floats, ratios: PairRatios, out: PairRatios
) -> None:
    work = make_work(tables)
    for root in range(first, end):
        to = destination(tables, root)
        detour_prices(to, values, np.inf, work)
        for source, group in enumerate(tables.pair_group[root]):
            dearest, cheapest = -np.inf, np.inf
            for k in range(len(work.path) if group != NO_GROUP else 0):
                extra = work.detour[tables.group_detour[k, to.first_group + group]]
                cheapest = min(cheapest, extra)
                dearest = max(dearest, extra) if ratios[root, source, k] > 0 else dearest
            out[root, source] = max(0.0, dearest - cheapest)
