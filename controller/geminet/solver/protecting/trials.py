"""Kernel parts that judge other weights for one pair's paths, under all priced cases at once.

A **case** is one failure, or the usual network as one class and those above it load it. Arrays
over cases have them last, so that loops over them vectorise.
"""

from typing import NamedTuple

import numpy as np

from geminet.compiled import inner_part
from geminet.network.arrays import Flags, Floats, Ints
from geminet.solver.protecting.outages import (
    Network,
    Outages,
    Spread,
    empty_spread,
    follow_ecmp,
    lengthen,
    send,
)

FORBIDDEN = 1e100
_NO_CHANGE = 1e-9  # of a pair's traffic
UNKNOWN = -1


class Market(NamedTuple):
    """The links in each case. A link's price there is its slope times its excess, if above 0."""

    excess: Floats  # [links, cases]; the load, less that at which it has no price
    slope: Floats
    wall: Floats  # the excess that no move may pass
    alive: Floats  # 1 or 0
    outages: Outages  # by case
    metric: Floats  # [cases, links]
    counts: Floats  # [cases]; 1 where the class that moves is counted, else 0
    standing: Floats  # [links]; the price of length, while nothing has failed


class Pair(NamedTuple):
    """The pair whose turn it is. Each of its paths has a **place**, and a weight in slots."""

    links: Ints  # [places, nodes]
    hops: Ints  # [places]
    weight: Floats
    standing: Floats
    alive: Floats  # [places, cases]
    price: Floats  # [places, cases]; 0 where it is not alive
    # [cases]: the surviving weight as it is, and as in a trial; and what a unit of traffic pays.
    left: Floats
    trial_left: Floats
    paid: Floats
    # Its ECMP in each case: [cases] for the first two, and [cases, links].
    ecmp_count: Ints  # or UNKNOWN
    ecmp_price: Floats
    ecmp_link: Ints
    ecmp_amount: Floats
    # Toward its destination.
    usual_distance: Floats  # [nodes]
    distance: Floats  # [cases, nodes]
    has_distance: Flags  # [cases]
    spread: Spread
    # A move: what a unit of traffic changes.
    change: Floats  # [links, cases]; 0 between moves
    touched: Ints  # [links]
    is_touched: Flags
    share: Floats  # [cases]


def empty_pair(network: Network, places: int, cases: int) -> Pair:
    nodes, links = len(network.out_start) - 1, len(network.source)
    return Pair(
        links=np.zeros((places, nodes), np.int64),
        hops=np.zeros(places, np.int64),
        weight=np.zeros(places),
        standing=np.zeros(places),
        alive=np.zeros((places, cases)),
        price=np.zeros((places, cases)),
        left=np.zeros(cases),
        trial_left=np.zeros(cases),
        paid=np.zeros(cases),
        ecmp_count=np.zeros(cases, np.int64),
        ecmp_price=np.zeros(cases),
        ecmp_link=np.empty((cases, links), np.int64),
        ecmp_amount=np.empty((cases, links)),
        usual_distance=np.zeros(nodes),
        distance=np.empty((cases, nodes)),
        has_distance=np.zeros(cases, bool),
        spread=empty_spread(network),
        change=np.zeros((links, cases)),
        touched=np.zeros(links, np.int64),
        is_touched=np.zeros(links, bool),
        share=np.zeros(cases),
    )


@inner_part
def price_path(market: Market, pair: Pair, place: int) -> None:
    """Fill in where a path is alive, and its prices."""
    alive, price, standing = pair.alive[place], pair.price[place], 0.0
    for case in range(len(price)):
        alive[case], price[case] = 1.0, 0.0
    for link in pair.links[place, : pair.hops[place]]:
        standing += market.standing[link]
        excess, slope, lives = market.excess[link], market.slope[link], market.alive[link]
        for case in range(len(price)):
            price[case] += slope[case] * max(excess[case], 0.0)
            alive[case] *= lives[case]
    for case in range(len(price)):
        price[case] *= alive[case]
    pair.standing[place] = standing


@inner_part
def price_ecmp(network: Network, market: Market, pair: Pair, source: int, case: int) -> None:
    """Price the way that the pair takes if a case strands it. It is found when first needed."""
    if pair.ecmp_count[case] == UNKNOWN:
        distance, metric, spread = pair.distance[case], market.metric[case], pair.spread
        if not pair.has_distance[case]:
            for node in range(len(distance)):
                distance[node] = pair.usual_distance[node]
            failed = market.outages.link[
                market.outages.start[case] : market.outages.start[case + 1]
            ]
            lengthen(network, failed, metric, distance, spread)
            pair.has_distance[case] = True
        waiting = send(distance, source, 1.0, spread, 0)
        pair.ecmp_count[case] = follow_ecmp(network, metric, distance, spread, waiting)
        for at in range(pair.ecmp_count[case]):
            pair.ecmp_link[case, at], pair.ecmp_amount[case, at] = (
                spread.link[at],
                spread.amount[at],
            )
    price = 0.0
    for at in range(pair.ecmp_count[case]):
        link, amount = pair.ecmp_link[case, at], pair.ecmp_amount[case, at]
        price += amount * market.slope[link, case] * max(market.excess[link, case], 0.0)
    pair.ecmp_price[case] = price


@inner_part
def unit_cost(market: Market, pair: Pair, weight: Floats, left: Floats) -> float:
    """What a unit of traffic pays over all cases at today's prices. Fills `left` and `pair.paid`.

    Prices only rise with load, so no move gains more than this says.
    """
    paid, cost, total = pair.paid, 0.0, 0.0
    for case in range(len(left)):
        left[case] = paid[case] = 0.0
    for place, own in enumerate(weight):
        if own > 0:
            cost, total = cost + own * pair.standing[place], total + own
            alive, price = pair.alive[place], pair.price[place]
            for case in range(len(left)):
                left[case] += own * alive[case]
                paid[case] += own * price[case]
    cost /= total + 1e-300
    for case in range(len(left)):
        on_paths, stranded = paid[case] / (left[case] + 1e-300), pair.ecmp_price[case]
        paid[case] = on_paths if left[case] > 0 else stranded
        cost += market.counts[case] * paid[case]
    return cost


@inner_part
def _touch(pair: Pair, link: int, count: int) -> int:
    if pair.is_touched[link]:
        return count
    pair.is_touched[link], pair.touched[count] = True, link
    return count + 1


@inner_part
def _lay_out(market: Market, pair: Pair, trial: Floats) -> int:
    """Fill `pair.change`, from `left` and `trial_left`. Returns how many links it touches."""
    share, before, after, count = pair.share, pair.left, pair.trial_left, 0
    for place, new in enumerate(trial):
        old, alive = pair.weight[place], pair.alive[place]
        if old == 0 and new == 0:
            continue
        for case in range(len(share)):
            moved = new / (after[case] + 1e-300) - old / (before[case] + 1e-300)
            share[case] = market.counts[case] * moved if alive[case] > 0 else 0.0
        for link in pair.links[place, : pair.hops[place]]:
            count, change = _touch(pair, link, count), pair.change[link]
            for case in range(len(share)):
                change[case] += share[case]
    for case in range(len(share)):
        if (after[case] == 0) != (before[case] == 0):
            sign = market.counts[case] if after[case] == 0 else -market.counts[case]
            for at in range(pair.ecmp_count[case]):
                count = _touch(pair, pair.ecmp_link[case, at], count)
                pair.change[pair.ecmp_link[case, at], case] += sign * pair.ecmp_amount[case, at]
    return count


@inner_part
def move_cost(market: Market, pair: Pair, trial: Floats, rate: float, is_made: bool) -> float:
    """What a move to these weights costs, as prices follow the loads. It is huge past a wall.

    `unit_cost` must have filled `left` for the pair's weights, and `trial_left` for these.
    """
    cost, standing, total = 0.0, 0.0, 0.0
    for place, new in enumerate(trial):
        standing += (new - pair.weight[place]) * pair.standing[place]
        total += new
    for link in pair.touched[: _lay_out(market, pair, trial)]:
        change, excess = pair.change[link], market.excess[link]
        slope, wall = market.slope[link], market.wall[link]
        for case in range(len(change)):
            moved = excess[case] + rate * change[case]
            before, after = max(excess[case], 0.0), max(moved, 0.0)
            is_blocked = (moved > wall[case]) & (change[case] > _NO_CHANGE)
            cost += FORBIDDEN if is_blocked else slope[case] * (after - before) * (after + before)
        for case in range(len(change) if is_made else 0):
            excess[case] += rate * change[case]
        for case in range(len(change)):
            change[case] = 0.0
        pair.is_touched[link] = False
    return cost / 2 + rate * standing / total
