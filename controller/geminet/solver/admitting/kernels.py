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
    divert_flow,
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
def softmin_shares(
    tables: PathTables,
    to: Destination,
    price: Floats,
    worth: float,
    standing: Floats,
    work: Work,
    ones: Floats,
    share: Floats,
) -> None:
    """Fill `work.path` with each group's ratios, and `share` with what each source admits."""
    path_prices(tables, to, price, np.inf, work, work.path)
    softmin(work, ones[: to.end_group - to.first_group])
    groups, lowest, scale, node = (
        tables.pair_group[to.root],
        work.group[0],
        work.group[1],
        work.node,
    )
    for source in range(len(groups)):
        group = np.uint32(max(groups[source], 0))
        share[source] = worth + standing[source] - node[source] - lowest[group]
        node[source] = scale[group]
    for source in range(len(groups)):
        refusal = decay(max(share[source], _LOWEST_EXPONENT)) * node[source]
        share[source] = 0.0 if groups[source] == NO_GROUP else admitted_share(refusal)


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
    work, flow, admitted = make_work(tables), np.zeros(len(price)), 0.0
    ones, share, by_group = np.ones(len(demand)), np.zeros(len(demand)), np.zeros(len(demand))
    for root in range(first, end):
        to, groups, own = destination(tables, root), tables.pair_group[root], demand[root]
        softmin_shares(tables, to, price, worth, standing[root], work, ones, share)
        by_group[:] = 0.0
        for source in range(len(groups)):
            carried = work.node[source] = own[source] * (floor + (1 - floor) * share[source])
            by_group[np.uint32(max(groups[source], 0))] += carried
            admitted += carried
        for k in range(len(work.path)):
            row = work.path[k]
            for group in range(to.end_group - to.first_group):
                row[group] *= by_group[group]
        push_flow_to_root(to, work.node, flow)
        paths_to_detours(tables, to, work)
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
    work, ones, kept = make_work(tables), np.ones(len(shares)), np.zeros(len(shares))
    path_cut, least = np.zeros_like(work.path), np.zeros(len(shares))
    for root in range(first, end):
        to, share = destination(tables, root), shares[root]
        softmin_shares(tables, to, price, worth, standing[root], work, ones, share)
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
            if group != NO_GROUP:
                share[source] *= min(kept[group] * decay(work.node[source] + least[group]), 1.0)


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
            paid, work.node[source] = work.node[source], 0.0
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
