"""Kernels for the sweep in which a pair may refuse its traffic, at the price `worth`.

A group's pairs still split alike, but each has its own tree price and so admits its own share.
Arrays over pairs are [target, source]. `standing` is what a pair's cheapest path costs with no link
prices. It is waived, so that no pair is refused for being far.
"""

import numpy as np

from geminet.compiled import inner_part, kernel, kernel_part
from geminet.network.arrays import Floats
from geminet.paths.pathset import NO_GROUP, PathTables
from geminet.solver.kernels import (
    Destination,
    Work,
    cheapest,
    decay,
    destination,
    detour_prices,
    detours_to_paths,
    divert_flow,
    has_safe_weights,
    make_work,
    path_prices,
    paths_to_detours,
    push_flow_to_root,
    softmin,
)

_LOWEST_EXPONENT = -600.0
# Shares are scaled up by this and capped at 1, so that a pair with a free way refuses nothing.
GENEROSITY = 1.001


@inner_part
def admitted_share(odds_of_refusal: float) -> float:
    return min(GENEROSITY / (1 + odds_of_refusal), 1.0)


@kernel_part
def tree_margins(
    to: Destination, price: Floats, worth: float, standing: Floats, work: Work, margin: Floats
) -> None:
    """Price the detours. Fill `margin` with what each source's tree path saves over refusing."""
    detour_prices(to, price, np.inf, work)
    for source in range(len(margin)):
        margin[source] = worth + standing[source] - work.node[source]


@kernel_part
def softmin_shares(tables: PathTables, to: Destination, work: Work, own: Floats) -> None:
    """Fill `work.path` with each group's ratios, and turn the margins in own[0] into shares.

    own[2] holds ones.
    """
    detours_to_paths(tables, to, work.detour, work.path)
    softmin(work, own[2, : to.end_group - to.first_group])
    groups, lowest, scale, share = tables.pair_group[to.root], work.group[0], work.group[1], own[0]
    for source in range(len(groups)):
        group = np.uint32(max(groups[source], 0))
        share[source], work.node[source] = share[source] - lowest[group], scale[group]
    for source in range(len(groups)):
        refusal = decay(max(share[source], _LOWEST_EXPONENT)) * work.node[source]
        share[source] = 0.0 if groups[source] == NO_GROUP else admitted_share(refusal)


@kernel_part
def admit_by_path(
    tables: PathTables, to: Destination, work: Work, floor: float, demand: Floats, own: Floats
) -> None:
    """From `work.detour`'s prices to admitted flows in `work.node` and `work.detour_flow`.

    `own` is [3, nodes]: each source's margin, and working memory.
    """
    groups, count, by_group = tables.pair_group[to.root], to.end_group - to.first_group, own[1]
    softmin_shares(tables, to, work, own)
    by_group[:] = 0.0
    for source in range(len(groups)):
        carried = work.node[source] = demand[source] * (floor + (1 - floor) * own[0, source])
        by_group[np.uint32(max(groups[source], 0))] += carried
    for k in range(len(work.path)):
        row = work.path[k]
        for group in range(count):
            row[group] *= by_group[group]
    paths_to_detours(tables, to, work)


@kernel_part
def admit_by_detour(
    tables: PathTables, to: Destination, work: Work, floor: float, demand: Floats, own: Floats
) -> None:
    """Do `admit_by_path` for four paths a pair, with one exp to a detour and not to a path."""
    weight, on_detour, margin, total = work.detour, work.detour_flow, own[0], own[1]
    for detour in range(len(to.link)):
        weight[detour], on_detour[detour] = decay(weight[detour]), 0.0
    groups, by_rank, first = tables.pair_group[to.root], tables.group_detour, to.first_group
    second, third, fourth = by_rank[1, first:], by_rank[2, first:], by_rank[3, first:]
    for source in range(len(groups)):
        group = np.uint32(max(groups[source], 0))
        total[source] = 1.0 + weight[second[group]] + weight[third[group]] + weight[fourth[group]]
    for source in range(len(groups)):
        refusal = decay(max(margin[source], _LOWEST_EXPONENT))
        share = min(GENEROSITY * total[source] / (total[source] + refusal), 1.0)
        carried = work.node[source] = demand[source] * (floor + (1 - floor) * share)
        total[source] = carried / total[source]
    for source in range(len(groups)):
        group, scale = np.uint32(max(groups[source], 0)), total[source]
        on_detour[second[group]] += scale
        on_detour[third[group]] += scale
        on_detour[fourth[group]] += scale
    for detour in range(len(to.link)):
        on_detour[detour] *= weight[detour]


@kernel
def admitted_flows(
    tables: PathTables,
    first: int,
    end: int,
    demand: Floats,
    standing: Floats,
    price: Floats,
    worth: float,
    floor: float,
) -> tuple[Floats, float]:
    """The sweep: link flows, and the traffic admitted. No pair may refuse the share `floor`."""
    work, own = make_work(tables), np.ones((3, len(demand)))
    flow, admitted = np.zeros(len(price)), 0.0
    for root in range(first, end):
        to = destination(tables, root)
        if to.first_group == to.end_group:
            continue
        tree_margins(to, price, worth, standing[root], work, own[0])
        if len(work.path) == 4 and has_safe_weights(to, work.detour):
            admit_by_detour(tables, to, work, floor, demand[root], own)
        else:
            admit_by_path(tables, to, work, floor, demand[root], own)
        for source in range(len(demand)):
            admitted += work.node[source]
        push_flow_to_root(to, work.node, flow)
        divert_flow(to, work, flow)
    return flow, admitted


@kernel
def admitted_splits(
    tables: PathTables,
    first: int,
    end: int,
    standing: Floats,
    price: Floats,
    worth: float,
    cut: Floats,
    shares: Floats,
    ratios: Floats,
) -> None:
    """Fill `shares` and ratios[K, groups] as the sweep has them, with each path's traffic thinned
    by exp(-its sum of `cut`)."""
    work, own, kept = make_work(tables), np.ones((3, len(shares))), np.zeros(len(shares))
    path_cut, least = np.zeros_like(work.path), np.zeros(len(shares))
    for root in range(first, end):
        to, share = destination(tables, root), shares[root]
        tree_margins(to, price, worth, standing[root], work, own[0])
        softmin_shares(tables, to, work, own)
        path_prices(tables, to, cut, np.inf, work, path_cut)
        cheapest(path_cut, to.end_group - to.first_group, least)
        for group in range(to.end_group - to.first_group):
            kept[group] = 0.0
            for k in range(len(ratios)):
                path_cut[k, group] = work.path[k, group] * decay(path_cut[k, group] - least[group])
                kept[group] += path_cut[k, group]
            for k in range(len(ratios)):
                ratio = path_cut[k, group] / kept[group] if kept[group] > 0 else work.path[k, group]
                ratios[k, to.first_group + group] = ratio
        for source, group in enumerate(tables.pair_group[root]):
            share[source] = 0.0
            if group != NO_GROUP:
                left = kept[group] * decay(work.node[source] + least[group])
                share[source] = own[0, source] * min(left, 1.0)


@kernel
def cheapest_prices(tables: PathTables, first: int, end: int, price: Floats, out: Floats) -> None:
    """Fill `out` with the price of each pair's cheapest path, or infinity if it has none."""
    work = make_work(tables)
    for root in range(first, end):
        to, groups, lowest = destination(tables, root), tables.pair_group[root], work.group[0]
        path_prices(tables, to, price, np.inf, work, work.path)
        cheapest(work.path, to.end_group - to.first_group, lowest)
        for source in range(len(groups)):
            own = work.node[source] + lowest[np.uint32(max(groups[source], 0))]
            out[root, source] = np.inf if groups[source] == NO_GROUP else own


@kernel
def flows_at_ratios(
    tables: PathTables,
    first: int,
    end: int,
    demand: Floats,
    bias: Floats,
    ratios: Floats,
    price: Floats,
    worth: float,
) -> tuple[Floats, float]:
    """The sweep for pairs that keep their ratios, [target, source, K], and pay the mean price."""
    work, flow, admitted = make_work(tables), np.zeros(len(price)), 0.0
    for root in range(first, end):
        to, own, split = destination(tables, root), demand[root], ratios[root]
        detour_prices(to, price, 0.0, work)
        work.detour_flow[: len(to.link)] = 0.0
        for source, group in enumerate(tables.pair_group[root]):
            paid, work.node[source] = work.node[source] - bias[root, source], 0.0
            if own[source] > 0:
                place = np.uint64(to.first_group + group)
                for k in range(len(work.path)):
                    paid += split[source, k] * work.detour[tables.group_detour[k, place]]
                share = admitted_share(decay(max(worth - paid, _LOWEST_EXPONENT)))
                carried = work.node[source] = own[source] * share
                for k in range(len(work.path)):
                    work.detour_flow[tables.group_detour[k, place]] += carried * split[source, k]
                admitted += carried
        push_flow_to_root(to, work.node, flow)
        divert_flow(to, work, flow)
    return flow, admitted


@kernel
def prices_at_ratios(
    tables: PathTables, first: int, end: int, ratios: Floats, price: Floats, out: Floats
) -> None:
    """Fill out[0] with each pair's mean price, and out[1] with that of its dearest path in use."""
    work = make_work(tables)
    for root in range(first, end):
        to = destination(tables, root)
        detour_prices(to, price, 0.0, work)
        for source, group in enumerate(tables.pair_group[root]):
            mean, dearest = 0.0, 0.0
            for k in range(len(work.path) if group != NO_GROUP else 0):
                ratio, place = ratios[root, source, k], np.uint64(to.first_group + group)
                own = work.node[source] + work.detour[tables.group_detour[k, place]]
                mean += ratio * own
                dearest = max(dearest, own) if ratio > 0 else dearest
            out[0, root, source], out[1, root, source] = mean, dearest
