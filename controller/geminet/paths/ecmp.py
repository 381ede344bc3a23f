"""Hop-by-hop routing: each node splits a destination's traffic evenly over its next hops.

With every next hop on a shortest path, that is ECMP, as OSPF and IS-IS route. With one, it is a
tree. Either way, traffic and prices pass over a destination's DAG once, in order.
"""

from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from geminet.compiled import even_ranges, inner_part, kernel, lean_kernel, parallel_map
from geminet.network.arrays import Floats, Ints
from geminet.network.bundles import Bundles
from geminet.paths.cheapest import CheapestTree, Inbound, empty_tree, grow_cheapest, inbound_links
from geminet.paths.pathset import PathSet

_TIE = 1e-9  # Sums of the same metrics in another order differ by less than this share.
_DESTINATIONS_PER_TASK = 64


class NextHops(NamedTuple):
    """Each destination's DAG: t has the links `link[start[t]:start[t + 1]]`.

    A node's links stand together, and after those of every node that they lead to.
    """

    link_source: Ints  # uint16 [links]
    link_target: Ints
    start: Ints  # int64 [nodes + 1]
    link: Ints  # uint16
    fan_out: Ints  # uint16 [target, source]; 0 at the target, and where there is no way


_equal_cost: WeakKeyDictionary[Bundles, NextHops] = WeakKeyDictionary()


def knows_ecmp(bundles: Bundles) -> bool:
    """Whether `equal_cost_hops` has its answer at hand."""
    return bundles in _equal_cost


def equal_cost_hops(bundles: Bundles) -> NextHops:
    """ECMP over the live bundles. A drained one is used only where nothing else leads."""
    if (hops := _equal_cost.get(bundles)) is None:
        nodes, inbound = bundles.node_count, inbound_links(bundles)
        fan_out = np.zeros((nodes, nodes), np.uint16)
        out_start = np.searchsorted(bundles.source, np.arange(nodes + 1))
        metric = np.where(bundles.live, bundles.routing_metric, np.inf)
        graph = inbound, out_start, bundles.target, metric

        def tight_links(first: int, end: int) -> Ints:
            links = np.empty((end - first) * len(bundles), np.uint16)
            memory = empty_tree(inbound), np.full(nodes, -1)
            return links[: _tight_links(first, end, *graph, *memory, fan_out, links)].copy()

        link = np.concatenate(_by_destination(tight_links, nodes))
        start = np.r_[0, fan_out.sum(axis=1, dtype=np.int64).cumsum()]
        hops = _equal_cost[bundles] = NextHops(bundles.source, bundles.target, start, link, fan_out)
    return hops


def tree_hops(paths: PathSet) -> NextHops:
    """The trees of freshly found paths: each pair takes its one shortest."""
    tables, nodes = paths.tables, paths.bundles.node_count
    fan_out = np.zeros((nodes, nodes), np.uint16)
    roots = np.arange(nodes).repeat(np.diff(tables.tree_start))
    fan_out[roots, tables.link_source[tables.tree_link]] = 1
    ends = tables.link_source, tables.link_target
    return NextHops(*ends, tables.tree_start, tables.tree_link, fan_out)


def hop_flows(hops: NextHops, matrix: Floats) -> Floats:
    """The load on every bundle. `matrix` is [source, target]; what has no way is left out."""
    by_target = np.array(matrix.T, order="C")
    return np.asarray(np.sum(_by_destination(_flows, len(matrix), hops, by_target), axis=0))


def hop_sums(hops: NextHops, link_values: Floats) -> Floats:
    """[target, source]: the sum of a value along the way, as a mean over the pair's traffic."""
    sums = np.zeros(hops.fan_out.shape)
    _by_destination(_sums, len(sums), hops, np.array(link_values, float), sums)
    return sums


def _by_destination(work: Callable[..., Any], nodes: int, *arguments: object) -> list[Any]:
    ranges = even_ranges(nodes, nodes // _DESTINATIONS_PER_TASK)
    return parallel_map(lambda roots: work(*roots, *arguments), ranges)


@lean_kernel
def _tight_links(
    first: int,
    end: int,
    inbound: Inbound,
    out_start: Ints,
    link_target: Ints,
    metric: Floats,
    tree: CheapestTree,
    passed: Ints,
    fan_out: Ints,
    links: Ints,
) -> int:
    """Fill `links` and `fan_out`, and return how many links there are.

    Only nodes already `passed` are next hops, even where a tiny metric vanishes in a large sum.
    """
    count = 0
    for root in range(first, end):
        for place in range(grow_cheapest(inbound, metric, root, tree)):
            node = tree.order[place]
            longest = tree.cost[node] * (1 + _TIE)
            for link in range(out_start[node], out_start[node + 1]):
                ahead = link_target[link]
                if passed[ahead] == root and metric[link] + tree.cost[ahead] <= longest:
                    links[count], count = link, count + 1
                    fan_out[root, node] += 1
            passed[node] = root
    return count


@inner_part
def mean_sums(hops: NextHops, root: int, values: Floats, sums: Floats) -> None:
    """One destination's row of `hop_sums`."""
    sums[:] = 0.0
    fan_out = hops.fan_out[root]
    for link in hops.link[hops.start[root] : hops.start[root + 1]]:
        node, onward = hops.link_source[link], values[link] + sums[hops.link_target[link]]
        sums[node] += onward if fan_out[node] == 1 else onward / fan_out[node]


@lean_kernel
def _sums(first: int, end: int, hops: NextHops, values: Floats, sums: Floats) -> None:
    for root in range(first, end):
        mean_sums(hops, root, values, sums[root])


@kernel
def _flows(first: int, end: int, hops: NextHops, by_target: Floats) -> Floats:
    flow = np.zeros(len(hops.link_source))
    for root in range(first, end):
        at_node = by_target[root]
        for link in hops.link[hops.start[root] : hops.start[root + 1]][::-1]:
            node = hops.link_source[link]
            carried = at_node[node] / hops.fan_out[root, node]
            flow[link] += carried
            at_node[hops.link_target[link]] += carried
    return flow
