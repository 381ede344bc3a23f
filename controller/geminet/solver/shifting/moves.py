"""Kernel parts for one move of a pair's traffic: the links it changes, and how far it should go."""

from typing import NamedTuple

import numpy as np

from geminet.compiled import inner_part, lean_kernel
from geminet.network.arrays import Flags, Floats, Ints
from geminet.paths.ecmp import NextHops
from geminet.paths.graph import heap_drop_least, heap_push
from geminet.paths.routes import Routes

# The rows of a market, which is [rows, links]. A link's price is its standing price plus its bid,
# if that is above 0. The bid rises by the slope for each unit of flow, up to the ceiling.
FLOW, BID, SLOPE, STANDING, PRICE, CEILING = range(6)
_MOST_NEWTON_STEPS = 6


class Move(NamedTuple):
    """The change in link flows when one unit of traffic leaves some paths for others."""

    weight: Floats  # [links]; 0 between moves
    link: Ints  # the links that it touches
    change: Floats  # by place in `link`
    # To follow the base route: by node, its first place in `NextHops.link`, and the traffic there.
    first_hop: Ints
    at_node: Floats
    waiting: Ints  # a heap of nodes, the furthest first


def empty_move(nodes: int, links: int, most_hops: int) -> Move:
    touched = links + most_hops
    return Move(
        np.zeros(links),
        np.zeros(touched, np.uint32),
        np.zeros(touched),
        np.zeros(nodes, np.int64),
        np.zeros(nodes),
        np.zeros((nodes + 1, 2), np.int64),
    )


@inner_part
def index_hops(hops: NextHops, root: int, first_hop: Ints) -> None:
    first_hop[root] = -1
    for place in range(hops.start[root + 1] - 1, hops.start[root] - 1, -1):
        first_hop[hops.link_source[hops.link[place]]] = place


@inner_part
def add_base(hops: NextHops, root: int, source: int, amount: float, move: Move, count: int) -> int:
    """Add the base route to the move. Only the part of the DAG behind `source` is visited."""
    node, size = source, 0
    while node != root:
        first, fan_out = move.first_hop[node], hops.fan_out[root, node]
        if fan_out == 1 and size == 0:
            link = hops.link[np.uint64(first)]
            move.weight[link] += amount
            move.link[count], count, node = link, count + 1, hops.link_target[link] + 0
            continue
        for place in range(first, first + fan_out):
            link = hops.link[place]
            ahead = hops.link_target[link]
            move.weight[link] += amount / fan_out
            move.link[count], count = link, count + 1
            if move.at_node[ahead] == 0:
                size = heap_push(move.waiting, size, -move.first_hop[ahead], ahead + 0)
            move.at_node[ahead] += amount / fan_out
        node = move.waiting[0, 1]
        size = heap_drop_least(move.waiting, size)
        amount, move.at_node[node] = move.at_node[node], 0.0
    return count


@inner_part
def add_path(links: Ints, first: int, end: int, amount: float, move: Move, count: int) -> int:
    for place in range(first, end):
        link = links[np.uint64(place)]
        move.weight[link] += amount
        move.link[np.uint64(count)], count = link, count + 1
    return count


@inner_part
def finish_move(move: Move, count: int) -> int:
    """Fill `move.change`, without the links that both sides share. Returns how many are left."""
    kept = np.uint64(0)
    for place in range(count):
        link = move.link[place]
        move.link[kept], move.change[kept] = link, move.weight[link]
        kept += np.uint64(abs(move.weight[link]) > 1e-12)
        move.weight[link] = 0.0
    return np.int64(kept)  # type: ignore[return-value]


@inner_part
def room_for(market: Floats, move: Move, count: int, most: float) -> float:
    """The amount, up to `most`, that takes no link above its ceiling."""
    for place in range(count):
        link, change = move.link[place], move.change[place]
        room = max(0.0, market[CEILING, link] - market[FLOW, link])
        if change * most > room:
            most = room / change
    return most


@inner_part
def _margin(market: Floats, move: Move, count: int, amount: float) -> tuple[float, float]:
    """What one more unit would cost once `amount` has moved, and how fast that rises."""
    cost = rise = 0.0
    for place in range(count):
        link, change = move.link[place], move.change[place]
        bid = market[BID, link] + market[SLOPE, link] * change * amount
        cost += change * (market[STANDING, link] + max(bid, 0.0))
        rise += market[SLOPE, link] * change * change * (bid > 0)
    return cost, rise


@inner_part
def best_amount(market: Floats, move: Move, count: int, most: float, fee: float) -> float:
    """The amount, up to `most`, at which the margin plus `fee` is 0: Newton's method, bracketed."""
    amount = low = enough = 0.0
    high = most
    for step in range(2 + _MOST_NEWTON_STEPS):
        cost, rise = _margin(market, move, count, amount)
        cost += fee
        if step == 0:
            if cost >= 0:
                break
            amount, enough = most, -1e-3 * cost
            continue
        if abs(cost) < enough or (cost < 0 and amount == most):
            return amount
        low, high = (amount, high) if cost < 0 else (low, amount)
        amount = amount - cost / rise if rise > 0 else low
        if not low < amount < high:
            amount = (low + high) / 2
    return low


@inner_part
def apply_move(market: Floats, move: Move, count: int, amount: float) -> None:
    for place in range(count):
        link, change = move.link[place], move.change[place] * amount
        market[FLOW, link] += change
        market[BID, link] += market[SLOPE, link] * change
        market[PRICE, link] = market[STANDING, link] + max(market[BID, link], 0.0)


def released_pairs(
    hops: NextHops, market: Floats, listed: Routes, demand: Floats, turns: Ints
) -> Flags:
    """Put back on its base route each pair in `turns` that fits there under the ceilings.

    Pairs are counted as in `listed.pairs()`. Returns which of them went back.
    """
    move = empty_move(len(hops.fan_out), market.shape[1], len(listed.links))
    released = np.zeros(len(demand), bool)
    _release(hops, market, listed, listed.pair_starts(), demand, turns, move, released)
    return released


@lean_kernel
def _release(
    hops: NextHops,
    market: Floats,
    listed: Routes,
    first_path: Ints,
    demand: Floats,
    turns: Ints,
    move: Move,
    released: Flags,
) -> None:
    offsets, indexed = listed.link_offsets, -1
    for pair in turns:
        root, source = divmod(listed.pair[first_path[pair]], len(hops.fan_out))
        if root != indexed:
            index_hops(hops, root, move.first_hop)
        count, steered, indexed = 0, 0.0, root
        for path in range(first_path[pair], first_path[pair + 1]):
            ratio = listed.ratio[path]
            count = add_path(listed.links, offsets[path], offsets[path + 1], -ratio, move, count)
            steered += ratio
        count = finish_move(move, add_base(hops, root, source, max(steered, 1e-12), move, count))
        if room_for(market, move, count, demand[pair]) == demand[pair]:
            apply_move(market, move, count, demand[pair])
            released[pair] = True
