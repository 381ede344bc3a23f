"""Kernel parts for one pair's turn: the paths that it tries, and the slots that it moves."""

from typing import NamedTuple

import numpy as np

from geminet.compiled import inner_part
from geminet.network.arrays import Flags, Floats, Ints
from geminet.paths.cheapest import Inbound, Offers, Restraints, find_offers
from geminet.solver.protecting.outages import Network
from geminet.solver.protecting.trials import (
    Market,
    Pair,
    move_cost,
    price_ecmp,
    price_path,
    unit_cost,
)

_FIRST_AMOUNTS = 4  # all, all but one slot, one slot and half; then ever smaller shares
_OVERSHOT = 0.7  # of the gain at today's prices
_BACKUP_LENGTH_COST = 0.02  # of that of a path that carries everything


class Terms(NamedTuple):
    """The rules of one pass. Costs are in units of utilisation."""

    slots: float
    most_paths: int
    searches: int  # for new paths, in each turn
    fee: float  # the least that a move must gain


class Seeker(NamedTuple):
    """Where new paths may go, and the memory to choose paths and weights in."""

    inbound: Inbound
    restraints: Restraints  # for prices whose mean is 1
    offers: Offers
    price: Floats  # [links]
    cheapest: Floats  # [nodes, cases]; the least that any path to the destination costs
    is_priced: Flags  # [cases]
    weights: Floats  # [3, places]: the pair's in whole slots, a trial, and the best trial


@inner_part
def survey(network: Network, market: Market, pair: Pair, source: int, first: int, end: int) -> None:
    """Price some of a pair's paths, and its ECMP wherever one of them is cut."""
    for place in range(first, end):
        price_path(market, pair, place)
    for case in range(len(pair.left)):
        alive = 1.0
        for place in range(first, end):
            alive *= pair.alive[place, case]
        if alive == 0:
            price_ecmp(network, market, pair, source, case)


@inner_part
def round_weights(weight: Floats, slots: float, whole: Floats) -> None:
    """Round down, and give the rest to the heaviest."""
    heaviest, rest = 0, slots
    for place in range(len(weight)):
        whole[place] = np.floor(weight[place] + 1e-3)
        rest -= whole[place]
        heaviest = place if weight[place] > weight[heaviest] else heaviest
    whole[heaviest] += rest


@inner_part
def _amount(held: float, step: int) -> float:
    """The slots to try at a step, or 0 if an earlier step tried as many."""
    if step < _FIRST_AMOUNTS - 1:
        return held if step == 0 else held - 1 if step == 1 else 1.0 * (held > 2)
    amount = np.floor(held / 2.0 ** (step - _FIRST_AMOUNTS + 2))
    return amount if 1 < amount < held - 1 else 0.0


@inner_part
def spare_place(pair: Pair, weight: Floats) -> int:
    """The longest unused path's place, or 0 for none: the pair's shortest always stays."""
    spare = 0
    for place in range(1, len(weight)):
        if weight[place] == 0 and (spare == 0 or pair.standing[place] >= pair.standing[spare]):
            spare = place
    return spare


@inner_part
def best_transfer(
    market: Market, terms: Terms, pair: Pair, seeker: Seeker, rate: float, first: int, count: int
) -> bool:
    """Find the best move of slots from any path to one from `first` on, if it is worth the fee."""
    whole, trial, best = seeker.weights[0], seeker.weights[1, :count], seeker.weights[2]
    now, most = unit_cost(market, pair, pair.weight[:count], pair.left), terms.fee
    for taker in range(first, count):
        for giver in range(count):
            step, is_overshot = -1, False
            while giver != taker and whole[giver] > 0:
                step += 1
                amount = _amount(whole[giver], step)
                if step >= _FIRST_AMOUNTS and not (is_overshot and amount):
                    break
                for place in range(count):
                    trial[place] = whole[place]
                trial[giver], trial[taker] = whole[giver] - amount, whole[taker] + amount
                if not amount or (count > terms.most_paths and not spare_place(pair, trial)):
                    continue
                hope = rate * (now - unit_cost(market, pair, trial, pair.trial_left))
                if hope <= most:
                    continue
                gain = -move_cost(market, pair, trial, rate, False)
                is_overshot |= gain < _OVERSHOT * hope
                if gain > most:
                    most = gain
                    for place in range(count):
                        best[place] = trial[place]
    return most > terms.fee


@inner_part
def _price_links(
    market: Market, terms: Terms, pair: Pair, seeker: Seeker, source: int, rate: float, luck: Floats
) -> None:
    """What each link would cost a new path that took some of the slots of one in use.

    It pays each case's prices for the share that it would carry there. Where it would be cut, the
    pair's other paths carry that share, so the failed link costs what they do above the cheapest.
    """
    whole, rest, share, used = seeker.weights[0], seeker.weights[1], pair.share, 0
    for place in range(len(whole)):
        rest[place], used = whole[place], used + (whole[place] > 0)
    giver, turn = -1, int(luck[0] * used)
    while turn >= 0:
        giver += 1
        turn -= whole[giver] > 0
    amount = 1.0 if luck[1] < 0.35 else whole[giver]
    rest[giver] -= amount
    unit_cost(market, pair, rest, pair.trial_left)
    for case in range(len(share)):
        share[case] = market.counts[case] * amount / (amount + pair.trial_left[case])
    length, load, total = amount / terms.slots + _BACKUP_LENGTH_COST, rate * luck[2] / 2, 0.0
    for link in range(len(seeker.price)):
        price, excess, slope = (
            length * market.standing[link],
            market.excess[link],
            market.slope[link],
        )
        for case in range(len(share)):
            price += share[case] * slope[case] * max(excess[case] + load * share[case], 0.0)
        seeker.price[link] = price
    outages = market.outages
    for case in range(len(share)):
        loss = max(pair.paid[case] - seeker.cheapest[source, case], 0.0) * 2 * luck[3]
        for link in outages.link[outages.start[case] : outages.start[case + 1]]:
            seeker.price[link] += share[case] * loss * (1 - market.alive[link, case])
    for link in range(len(seeker.price)):
        total += seeker.price[link]
    for link in range(len(seeker.price)):
        seeker.price[link] *= len(seeker.price) / total


@inner_part
def _is_same(one: Ints, other: Ints) -> bool:
    is_same = len(one) == len(other)
    for hop in range(len(one) if is_same else 0):
        is_same &= one[hop] == other[hop]
    return is_same


@inner_part
def find_path(
    network: Network,
    market: Market,
    terms: Terms,
    pair: Pair,
    seeker: Seeker,
    root: int,
    source: int,
    rate: float,
    count: int,
    luck: Floats,
) -> bool:
    """Put a promising path that keeps the limits at place `count`. Says whether it is new."""
    _price_links(market, terms, pair, seeker, source, rate, luck)
    offers, price, unused = seeker.offers, seeker.price, pair.usual_distance
    for node in range(len(offers.cost)):
        offers.cost[node] = np.inf
    limits = seeker.restraints
    find_offers(seeker.inbound, network.target, limits, price, root, unused, unused, offers)
    if offers.cost[source] == np.inf:
        return False
    node, hops, tree_link = source, 0, offers.link[offers.row[source]]
    while node != root:
        pair.links[count, hops], node, hops = (
            tree_link[node],
            network.target[tree_link[node]],
            hops + 1,
        )
    pair.hops[count], is_new = hops, True
    for place in range(count):
        is_new &= not _is_same(pair.links[place, : pair.hops[place]], pair.links[count, :hops])
    return is_new
