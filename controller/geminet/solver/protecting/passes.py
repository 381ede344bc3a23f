"""One pass over some pairs, each of which sees the loads that those before it left."""

from typing import NamedTuple

import numpy as np

from geminet.compiled import inner_part, lean_kernel
from geminet.network.arrays import Flags, Floats, Ints
from geminet.paths.cheapest import (
    CheapestTree,
    Inbound,
    Restraints,
    empty_offers,
    empty_tree,
    grow_cheapest,
)
from geminet.paths.routes import Routes
from geminet.solver.protecting.outages import Network
from geminet.solver.protecting.trials import (
    FORBIDDEN,
    UNKNOWN,
    Market,
    Pair,
    empty_pair,
    move_cost,
    price_ecmp,
    price_path,
    unit_cost,
)
from geminet.solver.protecting.turns import (
    Seeker,
    Terms,
    best_transfer,
    find_path,
    round_weights,
    spare_place,
    survey,
)

_DRAWS_PER_SEARCH = 4
_MOST_TRANSFERS = 3  # among a pair's own paths, in one turn


class Block(NamedTuple):
    """Some destinations' pairs: pair p has the paths `starts[p]:starts[p + 1]`, shortest first."""

    routes: Routes
    starts: Ints

    @classmethod
    def of(cls, routes: Routes) -> "Block":
        return cls(routes, routes.pair_starts())

    @property
    def pairs(self) -> Ints:
        return self.routes.pair[self.starts[:-1]]

    def taking(self, pairs: Flags) -> Routes:
        return self.routes.taking(pairs.repeat(np.diff(self.starts)))


class Outcome(NamedTuple):
    """What a pass over a block leaves."""

    block: Block
    moved: Flags  # [pairs]
    regret: Floats  # [pairs]; what each paid above the cheapest paths of every case


def _room_for(block: Block, more_paths: int, more_links: int) -> Outcome:
    paths, pairs = len(block.routes.pair) + more_paths, len(block.starts) - 1
    links = np.empty(len(block.routes.links) + more_links, np.uint16)
    routes = Routes(
        np.empty(paths, np.int64), np.empty(paths), np.zeros(paths + 1, np.int64), links
    )
    return Outcome(
        Block(routes, np.zeros(pairs + 1, np.int64)), np.zeros(pairs, bool), np.zeros(pairs)
    )


def _trimmed(out: Outcome) -> Outcome:
    (pair, ratio, offsets, links), starts = out.block
    count = starts[-1]
    parts = pair[:count], ratio[:count], offsets[: count + 1], links[: offsets[count]]
    return out._replace(block=Block(Routes(*(part.copy() for part in parts)), starts))


def shift_slots(
    network: Network,
    market: Market,
    terms: Terms,
    limits: tuple[Inbound, Restraints],
    block: Block,
    rates: Floats,
    bars: Floats,
    random: np.random.Generator,
) -> Outcome:
    """Give a turn to each pair whose regret is above its bar. One whose rate is 0 is skipped."""
    (links, cases), nodes = market.excess.shape, len(network.out_start) - 1
    places = int(np.diff(block.starts).max()) + terms.searches + 1
    seeker = Seeker(
        *limits,
        offers=empty_offers(*limits, links),
        price=np.zeros(links),
        cheapest=np.zeros((nodes, cases)),
        is_priced=np.zeros(cases, bool),
        weights=np.zeros((3, places)),
    )
    new_paths = terms.searches * len(rates)
    luck = random.random((len(rates), _DRAWS_PER_SEARCH * terms.searches))
    out, pair = _room_for(block, new_paths, new_paths * nodes), empty_pair(network, places, cases)
    _shift(
        network,
        market,
        terms,
        block,
        rates,
        bars,
        luck,
        pair,
        seeker,
        empty_tree(network.inbound),
        out,
    )
    return _trimmed(out)


def restore_pairs(
    network: Network, market: Market, block: Block, first: Block, rates: Floats
) -> Outcome:
    """Give each pair with a rate above 0 its `first` paths and ratios back, if no wall bars it."""
    places = int((np.diff(block.starts) + np.diff(first.starts)).max())
    out = _room_for(block, len(first.routes.pair), len(first.routes.links))
    pair, tree = empty_pair(network, places, len(market.counts)), empty_tree(network.inbound)
    _restore(network, market, block, first, rates, pair, np.zeros(places), tree, out)
    return _trimmed(out)


@inner_part
def _face(network: Network, root: int, pair: Pair, tree: CheapestTree) -> None:
    """Turn to another destination."""
    grow_cheapest(network.inbound, network.metric, root, tree)
    for node in range(len(tree.cost)):
        pair.usual_distance[node] = tree.cost[node]
    for case in range(len(pair.has_distance)):
        pair.has_distance[case] = False


@inner_part
def _find_cheapest(
    network: Network, market: Market, root: int, seeker: Seeker, tree: CheapestTree
) -> None:
    """Fill `seeker.cheapest`. It is 0 for a node that a case cuts off."""
    seeker.is_priced[:] = False
    for link in range(len(seeker.price)):
        excess, slope = market.excess[link], market.slope[link]
        for case in range(len(excess)):
            seeker.is_priced[case] |= slope[case] * excess[case] > 0
    for case, is_priced in enumerate(seeker.is_priced):
        if is_priced:
            for link in range(len(seeker.price)):
                price = market.slope[link, case] * max(market.excess[link, case], 0.0)
                seeker.price[link] = price if market.alive[link, case] else np.inf
            grow_cheapest(network.inbound, seeker.price, root, tree)
        for node, cost in enumerate(tree.cost):
            seeker.cheapest[node, case] = cost if is_priced and cost < np.inf else 0.0


@inner_part
def _take_up(block: Block, number: int, slots: float, pair: Pair, count: int) -> int:
    """Put a pair's paths in the places from `count` on. Returns how many places are then full."""
    routes = block.routes
    for path in range(block.starts[number], block.starts[number + 1]):
        first, end = routes.link_offsets[path], routes.link_offsets[path + 1]
        for hop in range(end - first):
            pair.links[count, hop] = routes.links[first + hop]
        pair.hops[count], pair.weight[count] = end - first, routes.ratio[path] * slots
        count += 1
    for place in range(count, len(pair.weight)):
        pair.weight[place] = 0.0
    for case in range(len(pair.ecmp_count)):
        pair.ecmp_count[case], pair.ecmp_price[case] = UNKNOWN, 0.0
    return count


@inner_part
def _append(block: Block, number: int, key: int, ratio: float, links: Ints) -> None:
    """Write one more path for pair `number`, the last so far."""
    routes, path = block.routes, max(block.starts[number], block.starts[number + 1])
    first = routes.link_offsets[path]
    for hop in range(len(links)):
        routes.links[first + hop] = links[hop]
    routes.pair[path], routes.ratio[path] = key, ratio
    routes.link_offsets[path + 1], block.starts[number + 1] = first + len(links), path + 1


@inner_part
def _copy_pair(block: Block, number: int, into: Block) -> None:
    routes = block.routes
    for path in range(block.starts[number], block.starts[number + 1]):
        links = routes.links[routes.link_offsets[path] : routes.link_offsets[path + 1]]
        _append(into, number, routes.pair[path], routes.ratio[path], links)


@inner_part
def _regret(
    network: Network, market: Market, pair: Pair, seeker: Seeker, source: int, count: int
) -> float:
    """The most that a unit of the pair's traffic could gain, with any paths in every case."""
    for place in range(count):
        if pair.weight[place] > 0:
            price_path(market, pair, place)
    regret = unit_cost(market, pair, pair.weight[:count], pair.left)
    for link in pair.links[0, : pair.hops[0]]:
        regret -= market.standing[link]
    for case in range(len(pair.left)):
        if pair.left[case] == 0 and seeker.is_priced[case]:
            price_ecmp(network, market, pair, source, case)
        regret += market.counts[case] * (pair.ecmp_price[case] - seeker.cheapest[source, case])
    return regret


@inner_part
def _take_turn(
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
) -> int:
    """Try new paths, then transfers among its own. Returns its count of paths, or 0 if it stays."""
    has_moved, best = False, seeker.weights[2]
    for attempt in range(terms.searches + _MOST_TRANSFERS):
        round_weights(pair.weight, terms.slots, seeker.weights[0])
        first, end = 0, count
        if attempt == 0:
            survey(network, market, pair, source, 0, count)
        if attempt < terms.searches:
            draws = luck[_DRAWS_PER_SEARCH * attempt :]
            if not find_path(
                network, market, terms, pair, seeker, root, source, rate, count, draws
            ):
                continue
            first, end = count, count + 1
            survey(network, market, pair, source, first, end)
        if not best_transfer(market, terms, pair, seeker, rate, first, end):
            if first:
                continue
            break
        unit_cost(market, pair, best[:end], pair.trial_left)
        move_cost(market, pair, best[:end], rate, True)
        for place in range(end):
            pair.weight[place] = best[place]
        if first and end > terms.most_paths:
            spare = spare_place(pair, pair.weight[:end])
            for hop in range(pair.hops[count]):
                pair.links[spare, hop] = pair.links[count, hop]
            pair.hops[spare], pair.weight[spare] = pair.hops[count], pair.weight[count]
            pair.weight[count], end = 0.0, count
        count, has_moved = end, True
        survey(network, market, pair, source, 0, count)
    return count * has_moved


@lean_kernel
def _shift(
    network: Network,
    market: Market,
    terms: Terms,
    block: Block,
    rates: Floats,
    bars: Floats,
    luck: Floats,
    pair: Pair,
    seeker: Seeker,
    tree: CheapestTree,
    out: Outcome,
) -> None:
    faced = -1
    for number, rate in enumerate(rates):
        key, count = block.routes.pair[block.starts[number]], 0
        root, source = divmod(key, len(tree.cost))
        if rate > 0:
            if root != faced:
                _face(network, root, pair, tree)
                _find_cheapest(network, market, root, seeker, tree)
            held, faced = _take_up(block, number, terms.slots, pair, 0), root
            out.regret[number] = rate * _regret(network, market, pair, seeker, source, held)
            if out.regret[number] > bars[number]:
                draws = luck[number]
                count = _take_turn(
                    network, market, terms, pair, seeker, root, source, rate, held, draws
                )
        for place in range(count):
            links = pair.links[place, : pair.hops[place]]
            _append(out.block, number, key, pair.weight[place] / terms.slots, links)
        out.moved[number] = count > 0
        if not count:
            _copy_pair(block, number, out.block)


@lean_kernel
def _restore(
    network: Network,
    market: Market,
    block: Block,
    first: Block,
    rates: Floats,
    pair: Pair,
    trial: Floats,
    tree: CheapestTree,
    out: Outcome,
) -> None:
    faced = -1
    for number, rate in enumerate(rates):
        root, source = divmod(block.routes.pair[block.starts[number]], len(tree.cost))
        if rate > 0:
            if root != faced:
                _face(network, root, pair, tree)
            held, faced = _take_up(block, number, 1.0, pair, 0), root
            count = _take_up(first, number, 1.0, pair, held)
            for place in range(count):
                trial[place] = pair.weight[place] * (place >= held)
                pair.weight[place] -= trial[place]
            survey(network, market, pair, source, 0, count)
            unit_cost(market, pair, pair.weight[:count], pair.left)
            unit_cost(market, pair, trial[:count], pair.trial_left)
            if move_cost(market, pair, trial[:count], rate, False) < FORBIDDEN / 4:
                move_cost(market, pair, trial[:count], rate, True)
                out.moved[number] = True
        _copy_pair(first if out.moved[number] else block, number, out.block)
