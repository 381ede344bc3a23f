"""Kernels for the sweep, which turns link prices into link flows, and for its relatives.

Each kernel serves the destinations `first` to `end`. One destination's work stays in cache, and
destinations share only the per-link sums, of which each caller holds its own.

A detour's price is what it costs on top of the tree path. A group's paths all start with the
same tree price, which the softmin ignores. All sums are float64, because a thin link's flow can
be the difference of flows a million times larger.
"""

from typing import NamedTuple

import numpy as np

from geminet.compiled import kernel, kernel_part, power_of_two
from geminet.network.arrays import Floats, Ints
from geminet.paths.pathset import FIRST_DETOUR, NO_GROUP, NO_PATH, TREE_PATH, PathTables

# A path this much dearer than its group's cheapest gets no traffic at all.
PRICE_CUTOFF = 50.0
LOWEST_SAFE_PRICE = -500.0  # of a detour, if exp(-price) is to stay well within float64
# Loops over groups run on to a multiple of this, which spares them a slow scalar tail.
LANES = 16
BLOCK = 8  # destinations whose demands share a cache line


class Destination(NamedTuple):
    """One destination's part of the path tables."""

    root: int
    source: Ints
    target: Ints
    tree: Ints
    link: Ints
    rest: Ints
    first_chained: int  # detours from here on have more than one sidetrack
    first_group: int
    end_group: int
    first_rank: int  # 1 if every group's first path is the tree path, which needs no work


class Work(NamedTuple):
    """Working memory, reused from one destination to the next."""

    node: Floats  # [nodes]
    detour: Floats  # [most detours of one destination]
    detour_flow: Floats
    path: Floats  # [K, nodes]; a row is contiguous, so that loops over groups vectorise
    group: Floats  # [2, nodes]


@kernel_part
def count_zeros(values: Ints) -> int:
    count = np.uint32(0)
    for place in range(len(values)):
        count += np.uint32(values[place] == 0)
    return np.int64(count)  # type: ignore[return-value]


@kernel_part
def destination(tables: PathTables, root: int) -> Destination:
    detours = slice(tables.detour_start[root], tables.detour_start[root + 1])
    first, end = tables.group_start[root], tables.group_start[root + 1]
    return Destination(
        root,
        tables.link_source,
        tables.link_target,
        tables.tree_link[tables.tree_start[root] : tables.tree_start[root + 1]],
        tables.detour_link[detours],
        tables.detour_rest[detours],
        count_zeros(tables.detour_rest[detours]),
        first,
        end,
        1 if count_zeros(tables.group_detour[0, first:end]) == end - first else 0,
    )


@kernel_part
def make_work(tables: PathTables) -> Work:
    nodes, detours = len(tables.pair_group), 0
    for root in range(nodes):
        detours = max(detours, tables.detour_start[root + 1] - tables.detour_start[root])
    path = np.zeros((len(tables.group_detour), nodes + LANES))
    group = np.zeros((2, nodes + LANES))
    return Work(np.zeros(nodes), np.zeros(detours), np.zeros(detours), path, group)


@kernel_part
def column(matrix: Floats, first: int, root: int, block: Floats) -> Floats:
    """The demands toward `root`. Roots come in turn from `first`, and are copied in blocks."""
    if (root - first) % BLOCK == 0:
        for source in range(len(matrix)):
            for ahead in range(min(BLOCK, len(matrix) - root)):
                block[ahead, source] = matrix[source, root + ahead]
    return block[(root - first) % BLOCK]  # type: ignore[no-any-return]


@kernel_part
def tree_prices(to: Destination, price: Floats, node_price: Floats) -> None:
    node_price[to.root] = 0.0
    for place in range(len(to.tree)):
        link = to.tree[place]
        node_price[to.source[link]] = price[link] + node_price[to.target[link]]


@kernel_part
def detour_prices(to: Destination, price: Floats, absent: float, work: Work) -> None:
    """Fill `work.detour`; a path that does not exist costs `absent`."""
    node_price, out = work.node, work.detour
    tree_prices(to, price, node_price)
    out[TREE_PATH], out[NO_PATH] = 0.0, absent
    links, own = to.link[FIRST_DETOUR:], out[FIRST_DETOUR:]
    for place in range(len(links)):
        link = links[place]
        own[place] = price[link] + node_price[to.target[link]] - node_price[to.source[link]]
    rests, chained = to.rest[to.first_chained :], out[to.first_chained :]
    for place in range(len(rests)):
        chained[place] += out[rests[place]]


@kernel_part
def detours_to_paths(tables: PathTables, to: Destination, by_detour: Floats, out: Floats) -> None:
    out[0, : to.end_group - to.first_group] = 0.0
    for k in range(to.first_rank, len(out)):
        detours, row = tables.group_detour[k, to.first_group : to.end_group], out[k]
        for group in range(len(detours)):
            row[group] = by_detour[detours[group]]


@kernel_part
def path_prices(
    tables: PathTables, to: Destination, price: Floats, absent: float, work: Work, out: Floats
) -> None:
    """out[k, group] = the price of that path over the tree path's, or `absent` if it has none."""
    detour_prices(to, price, absent, work)
    detours_to_paths(tables, to, work.detour, out)


@kernel_part
def cheapest(path_price: Floats, groups: int, out: Floats) -> None:
    for group in range(groups):
        out[group] = path_price[0, group]
    for k in range(1, len(path_price)):
        row = path_price[k]
        for group in range(groups):
            out[group] = row[group] if row[group] < out[group] else out[group]


@kernel_part
def decay(x: float) -> float:
    """exp(-x) to 3e-10, for x > -700. This vectorises, and libm's does not."""
    twos = min(x, PRICE_CUTOFF) * -1.4426950408889634
    whole = np.rint(twos)
    r = (twos - whole) * 0.6931471805599453
    r2 = r * r
    high = (1 / 24 + r * (1 / 120)) + r2 * ((1 / 720 + r * (1 / 5040)) + r2 * (1 / 40320))
    series = (1 + r) + r2 * (1 / 2 + r * (1 / 6)) + (r2 * r2) * high
    return series * power_of_two(whole) if x < PRICE_CUTOFF else 0.0


@kernel_part
def softmin(work: Work, totals: Floats) -> None:
    """Turn the prices in `work.path` into shares of each group's total."""
    padded, lowest, scale = (len(totals) + LANES - 1) // LANES * LANES, work.group[0], work.group[1]
    cheapest(work.path, padded, lowest)
    scale[:padded] = 0.0
    for k in range(len(work.path)):
        row = work.path[k]
        for group in range(padded):
            row[group] = decay(row[group] - lowest[group])
            scale[group] += row[group]
    for group in range(len(totals)):
        scale[group] = totals[group] / scale[group]
    for k in range(len(work.path)):
        row = work.path[k]
        for group in range(padded):
            row[group] *= scale[group]


@kernel_part
def push_flow_to_root(to: Destination, at_node: Floats, flow: Floats) -> None:
    for place in range(len(to.tree) - 1, -1, -1):
        link = to.tree[np.uint32(place)]
        carried = at_node[to.source[link]]
        flow[link] += carried
        at_node[to.target[link]] += carried


@kernel_part
def paths_to_detours(tables: PathTables, to: Destination, work: Work) -> None:
    """Sum the flows in `work.path` into `work.detour_flow`."""
    on_detour = work.detour_flow
    on_detour[: len(to.link)] = 0.0
    for k in range(to.first_rank, len(work.path)):
        detours, row = tables.group_detour[k, to.first_group : to.end_group], work.path[k]
        for group in range(len(detours)):
            on_detour[detours[group]] += row[group]


@kernel_part
def has_safe_weights(to: Destination, detour_price: Floats) -> bool:
    """Whether the tree path can stand in for each group's cheapest, with no overflow."""
    bargains = 0
    for detour in range(len(to.link)):
        bargains += detour_price[detour] < LOWEST_SAFE_PRICE
    return to.first_rank == 1 and bargains == 0


@kernel_part
def softmin_by_detour(tables: PathTables, to: Destination, work: Work, totals: Floats) -> None:
    """Do `softmin` and `paths_to_detours` at once, with one exp to a detour and not to a path."""
    weight, on_detour = work.detour, work.detour_flow
    for detour in range(len(to.link)):
        weight[detour], on_detour[detour] = decay(weight[detour]), 0.0
    by_rank, first = tables.group_detour, np.uint64(to.first_group)
    for group in range(len(totals)):
        place = first + np.uint64(group)
        if len(by_rank) == 4:  # The usual number, written out, is much quicker.
            second, third, fourth = by_rank[1, place], by_rank[2, place], by_rank[3, place]
            scale = totals[group] / (1.0 + weight[second] + weight[third] + weight[fourth])
            on_detour[second] += scale
            on_detour[third] += scale
            on_detour[fourth] += scale
        else:
            total = 1.0
            for k in range(1, len(by_rank)):
                total += weight[by_rank[k, place]]
            for k in range(1, len(by_rank)):
                on_detour[by_rank[k, place]] += totals[group] / total
    for detour in range(len(to.link)):
        on_detour[detour] *= weight[detour]


@kernel_part
def divert_flow(to: Destination, work: Work, flow: Floats) -> None:
    """Add to `flow` the change that moving `work.detour_flow` off the tree makes."""
    on_detour, at_node = work.detour_flow, work.node
    for detour in range(len(to.link) - 1, to.first_chained - 1, -1):
        on_detour[to.rest[np.uint32(detour)]] += on_detour[np.uint32(detour)]
    at_node[:] = 0.0
    links, own = to.link[FIRST_DETOUR:], on_detour[FIRST_DETOUR:]
    for place in range(len(links)):
        link, moved = links[place], own[place]
        flow[link] += moved
        at_node[to.source[link]] -= moved
        at_node[to.target[link]] += moved
    push_flow_to_root(to, at_node, flow)


@kernel
def gather_demands(
    tables: PathTables, first: int, end: int, matrix: Floats, group_demand: Floats
) -> tuple[Floats, float]:
    """Sum demands by group. Return link flows, and the demand that has no path.

    The flows are [2, links]: with all demand on the trees, and the change from that to first paths.
    """
    work, flow, unroutable = make_work(tables), np.zeros((2, len(tables.link_source))), 0.0
    block = np.empty((BLOCK, len(matrix)))
    for root in range(first, end):
        to, groups, at_node = destination(tables, root), tables.pair_group[root], work.node
        demand = column(matrix, first, root, block)
        for source in range(len(matrix)):
            at_node[source] = 0.0
            if groups[source] != NO_GROUP:
                at_node[source] = demand[source]
                group_demand[to.first_group + groups[source]] += at_node[source]
            elif source != root:
                unroutable += demand[source]
        push_flow_to_root(to, at_node, flow[0])
        if to.first_rank == 0:
            work.detour_flow[: len(to.link)] = 0.0
            for group in range(to.first_group, to.end_group):
                work.detour_flow[tables.group_detour[0, group]] += group_demand[group]
            divert_flow(to, work, flow[1])
    return flow, unroutable


@kernel
def diverted_flows(
    tables: PathTables, first: int, end: int, demand: Floats, price: Floats
) -> Floats:
    """The sweep: link flows under the softmin of the prices, less those on the trees."""
    work, flow = make_work(tables), np.zeros(len(price))
    for root in range(first, end):
        to = destination(tables, root)
        own = demand[to.first_group : to.end_group]
        detour_prices(to, price, np.inf, work)
        if has_safe_weights(to, work.detour):
            softmin_by_detour(tables, to, work, own)
        else:
            detours_to_paths(tables, to, work.detour, work.path)
            softmin(work, own)
            paths_to_detours(tables, to, work)
        divert_flow(to, work, flow)
    return flow


@kernel
def split_ratios(tables: PathTables, first: int, end: int, price: Floats, out: Floats) -> None:
    """Fill out[K, groups] with the softmin of the prices."""
    work, ones = make_work(tables), np.ones(len(tables.pair_group))
    for root in range(first, end):
        to = destination(tables, root)
        groups = to.end_group - to.first_group
        path_prices(tables, to, price, np.inf, work, work.path)
        softmin(work, ones[:groups])
        for k in range(len(out)):
            row = out[k, to.first_group : to.end_group]
            for group in range(groups):
                row[group] = work.path[k, group]


@kernel
def cheapest_saving(
    tables: PathTables, first: int, end: int, demand: Floats, price: Floats
) -> float:
    """What all demand pays on its cheapest paths, less what it pays on the trees."""
    work, total = make_work(tables), 0.0
    for root in range(first, end):
        to = destination(tables, root)
        own, lowest = demand[to.first_group : to.end_group], work.group[0]
        path_prices(tables, to, price, np.inf, work, work.path)
        cheapest(work.path, len(own), lowest)
        for group in range(len(own)):
            total += own[group] * lowest[group]
    return total


@kernel
def flow_response(
    tables: PathTables, first: int, end: int, demand: Floats, price: Floats, change: Floats
) -> Floats:
    """The derivative of link flows along `change` in the prices.

    The Jacobian is symmetric, so this is also the sweep's backward pass. It recomputes the ratios.
    """
    work, flow = make_work(tables), np.zeros(len(price))
    path_change = np.zeros_like(work.path)
    for root in range(first, end):
        to = destination(tables, root)
        own, mean = demand[to.first_group : to.end_group], work.group[0]
        path_prices(tables, to, change, 0.0, work, path_change)
        path_prices(tables, to, price, np.inf, work, work.path)
        softmin(work, own)
        mean[: len(own)] = 0.0
        for k in range(len(path_change)):
            for group in range(len(own)):
                mean[group] += work.path[k, group] * path_change[k, group]
        for group in range(len(own)):
            mean[group] = mean[group] / own[group] if own[group] > 0 else 0.0
        for k in range(len(path_change)):
            for group in range(len(own)):
                work.path[k, group] *= mean[group] - path_change[k, group]
        paths_to_detours(tables, to, work)
        divert_flow(to, work, flow)
    return flow
