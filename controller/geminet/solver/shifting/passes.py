"""The kernel for one pass, in which every pair has a turn to shift its traffic."""

from typing import NamedTuple

import numpy as np

from geminet.compiled import inner_part, lean_kernel
from geminet.network.arrays import Floats, Ints
from geminet.paths.cheapest import Inbound, Offers, Restraints, empty_offers, find_offers
from geminet.paths.ecmp import NextHops, mean_sums
from geminet.paths.routes import Routes, no_routes
from geminet.solver.shifting.moves import (
    PRICE,
    Move,
    add_base,
    add_path,
    apply_move,
    best_amount,
    empty_move,
    finish_move,
    index_hops,
    room_for,
)

BASE = 0  # the base route's place among a pair's paths
LEAST_RATIO = 2e-4  # A path has this much of its pair, or nothing.
_CLEARLY_LESS = 1 - 1e-9  # of a path's cost; more is a rounding error
_MOST_OFFERS = 16  # to one pair in one pass


class Terms(NamedTuple):
    """What a pass may do."""

    most_paths: int  # listed for one pair
    counts_base: bool  # whether a pair that may not use its base route has one more in its place
    most_pairs: int  # with listed paths
    most_per_source: int  # of those
    fee: float  # for taking all of a pair off its base route
    discount: float  # The fee falls to 1 / (1 + discount x the share that has left).
    slots: int  # if not 0, traffic moves in multiples of 1 / slots
    seeks_paths: bool
    worth_a_search: float  # A pair that saved this much by a new path is offered another at once.


class Pair(NamedTuple):
    """One pair's paths during its turn. Path p has `hops[p]` links from `links[p * nodes]` on."""

    links: Ints
    hops: Ints  # 0 for the base route
    ratio: Floats
    cost: Floats  # for the base route, less the fee that it saves


@inner_part
def _reprice(price: Floats, pair: Pair, nodes: int, path: int) -> None:
    cost = 0.0
    for place in range(path * nodes, path * nodes + pair.hops[path]):
        cost += price[pair.links[np.uint64(place)]]
    pair.cost[path] = cost


@inner_part
def _copy(links: Ints, first: int, into: Ints, place: int, count: int) -> None:
    for hop in range(count):
        into[np.uint64(place + hop)] = links[np.uint64(first + hop)]


@inner_part
def _take_offer(
    hops: NextHops, price: Floats, offers: Offers, root: int, source: int, pair: Pair, paths: int
) -> bool:
    """Put the offer in place `paths`. Whether it is still cheaper than each listed path."""
    nodes, node, count, row = len(offers.cost), source, 0, offers.row[source]
    while node != root:
        pair.links[np.uint64(paths * nodes + count)] = link = offers.link[row, np.uint64(node)]
        node, count = hops.link_target[link] + 0, count + 1
    pair.hops[paths], pair.ratio[paths] = count, 0.0
    _reprice(price, pair, nodes, paths)
    is_cheapest = True
    for path in range(1, paths):
        is_cheapest &= pair.cost[paths] < pair.cost[path] * _CLEARLY_LESS
    return is_cheapest


@inner_part
def _is_base(hops: NextHops, first_hop: Ints, root: int, pair: Pair, path: int) -> bool:
    for place in range(path * len(first_hop), path * len(first_hop) + pair.hops[path]):
        node = hops.link_source[pair.links[place]]
        if hops.fan_out[root, node] != 1 or hops.link[first_hop[node]] != pair.links[place]:
            return False
    return True


@inner_part
def _dearest_and_cheapest(pair: Pair, paths: int, is_crowded: bool) -> tuple[int, int]:
    """The path to leave and the one to take. With a path too many, the least used is left."""
    old = new = -1
    for path in range(paths):
        if is_crowded:
            old = path if path != BASE and (old < 0 or pair.ratio[path] < pair.ratio[old]) else old
        elif pair.ratio[path] > 0 and (old < 0 or pair.cost[path] > pair.cost[old]):
            old = path
    for path in range(paths):
        if not (is_crowded and path == old) and (new < 0 or pair.cost[path] < pair.cost[new]):
            new = path
    return old, new


@inner_part
def _allowed_share(share: float, held: float, arriving_at: float, slots: int) -> float:
    if slots:
        share = np.rint(share * slots) / slots
    if share > held * _CLEARLY_LESS:
        return held
    share = min(share, held - LEAST_RATIO)
    return share if share > 0 and arriving_at + share >= LEAST_RATIO else 0.0


@inner_part
def _balance(
    hops: NextHops,
    market: Floats,
    slots: int,
    root: int,
    source: int,
    demand: float,
    fee: float,
    pair: Pair,
    paths: int,
    is_crowded: bool,
    move: Move,
) -> float:
    """Shift from the dearest path to the cheapest, once for each path. Returns what that saved.

    `fee` is what a unit saves by staying on the base route.
    """
    saved, nodes = 0.0, len(move.at_node)
    for _ in range(1 if is_crowded else paths - 1):
        old, new = _dearest_and_cheapest(pair, paths, is_crowded)
        gain, held = pair.cost[old] - pair.cost[new], pair.ratio[old]
        if gain <= (1 - _CLEARLY_LESS) * abs(pair.cost[old]) and not is_crowded:
            break
        count, to_base = 0, 1.0 * (new == BASE) - (old == BASE)
        if to_base:
            count = add_base(hops, root, source, to_base, move, count)
        for path, sign in ((old, -1.0), (new, 1.0)):
            count = add_path(
                pair.links, path * nodes, path * nodes + pair.hops[path], sign, move, count
            )
        count, share = finish_move(move, count), held
        if demand > 0 and not is_crowded:
            most = room_for(market, move, count, held * demand)
            share = best_amount(market, move, count, most, -fee * to_base) / demand
            share = _allowed_share(share, held, pair.ratio[new], slots)
        apply_move(market, move, count, share * demand)
        pair.ratio[old], pair.ratio[new] = held - share, pair.ratio[new] + share
        saved += gain * share * demand
        for path in (old, new):
            if path != BASE and paths > 2:
                _reprice(market[PRICE], pair, nodes, path)
        if share < held:  # They are as even as they can be, so others come next.
            pair.cost[old] = pair.cost[new] = (pair.cost[old] + pair.cost[new]) / 2
    return saved


@inner_part
def _drop_unused(pair: Pair, nodes: int, paths: int) -> int:
    for path in range(paths - 1, BASE, -1):
        if pair.ratio[path] == 0:
            paths -= 1
            _copy(pair.links, paths * nodes, pair.links, path * nodes, pair.hops[paths])
            pair.hops[path], pair.ratio[path] = pair.hops[paths], pair.ratio[paths]
            pair.cost[path] = pair.cost[paths]
    return paths


@inner_part
def _load(listed: Routes, read: int, key: int, price: Floats, nodes: int, pair: Pair) -> int:
    """Take the pair's paths from `listed`, and return their count with the base route."""
    paths, rest = 1, 1.0
    while read < len(listed.pair) and listed.pair[read] == key:
        first, end = listed.link_offsets[read], listed.link_offsets[read + 1]
        _copy(listed.links, first, pair.links, paths * nodes, end - first)
        pair.hops[paths], pair.ratio[paths] = end - first, listed.ratio[read]
        _reprice(price, pair, nodes, paths)
        paths, read, rest = paths + 1, read + 1, rest - listed.ratio[read]
    pair.ratio[BASE] = rest if rest > 1e-9 else 0.0
    return paths


@inner_part
def _store(pair: Pair, nodes: int, paths: int, key: int, out: Routes, written: int) -> int:
    for path in range(1, paths):
        first = out.link_offsets[written]
        _copy(pair.links, path * nodes, out.links, first, pair.hops[path])
        out.pair[written], out.ratio[written] = key, pair.ratio[path]
        out.link_offsets[written + 1], written = first + pair.hops[path], written + 1
    return written


@lean_kernel
def _take_turns(
    inbound: Inbound,
    hops: NextHops,
    restraints: Restraints,
    market: Floats,
    terms: Terms,
    demands: Floats,
    listed: Routes,
    out: Routes,
    offers: Offers,
    base_cost: Floats,
    pair: Pair,
    move: Move,
    by_source: Ints,
    at: Ints,
) -> None:
    """Give pairs their turns until all have had one, or `out` may be too small for the next.

    `at` holds the next pair, the next path of `listed` and of `out`, and the pairs with paths,
    which `by_source` counts too.
    """
    nodes, price, key, read, written, pairs = (
        len(demands),
        market[PRICE],
        at[0],
        at[1],
        at[2],
        at[3],
    )
    root, source = divmod(key, nodes)
    is_stale, paths, offered, fee, room = True, 0, 0, 0.0, len(pair.ratio)
    while root < nodes:
        if source == nodes:
            root, source, is_stale = root + 1, 0, True
            continue
        if is_stale:
            index_hops(hops, root, move.first_hop)
            mean_sums(hops, root, price, base_cost)
            offers.cost[:] = np.inf
            if terms.seeks_paths:
                ends, toward = hops.link_target, demands[root]
                find_offers(inbound, ends, restraints, price, root, toward, base_cost, offers)
            for path in range(1, paths):
                _reprice(price, pair, nodes, path)
            is_stale = False
        key, demand = root * nodes + source, demands[root, source]
        saving = base_cost[source] * _CLEARLY_LESS - offers.cost[source]
        if paths == 0:  # Its turn begins.
            was_listed = read < len(listed.pair) and listed.pair[read] == key
            has_room = pairs < terms.most_pairs and by_source[source] < terms.most_per_source
            if not (was_listed or (demand * saving > terms.fee and has_room)):
                source += 1
                continue
            spare_links = len(out.links) - out.link_offsets[written]
            if written + room >= len(out.pair) or spare_links < len(pair.links):
                break
            paths, offered = _load(listed, read, key, price, nodes, pair), 0
            read, pairs = read + paths - 1, pairs - was_listed
            by_source[source] -= was_listed
            fee = terms.fee / (1 + terms.discount * (1 - pair.ratio[BASE]))
            fee = fee / demand if demand > 0 else 1e30

        # A pair with a rule has only its listed paths. If they are tunnels, it keeps them all.
        delay = restraints.pair_delay[root, source] if len(restraints.pair_delay) else np.inf
        has_rule, has_tunnels = delay < np.inf, delay < 0
        pair.cost[BASE] = np.inf if has_rule else base_cost[source] - fee
        best = pair.cost[BASE]
        for path in range(1, paths):
            best = min(best, pair.cost[path] * _CLEARLY_LESS)
        is_offered = (
            demand > 0
            and offers.cost[source] < best
            and _take_offer(hops, price, offers, root, source, pair, paths)
            and (has_rule or not _is_base(hops, move.first_hop, root, pair, paths))
        )
        paths, saved, is_crowded = paths + is_offered, 0.0, False
        while True:
            saved += _balance(
                hops, market, terms.slots, root, source, demand, fee, pair, paths, is_crowded, move
            )
            paths = paths if has_tunnels else _drop_unused(pair, nodes, paths)
            too_many = not has_tunnels and paths - 1 > terms.most_paths + (
                has_rule and terms.counts_base
            )
            if not (too_many or is_crowded):
                break
            is_crowded, is_offered = too_many, False
        offered += 1
        if is_offered and saved > terms.worth_a_search and offered < _MOST_OFFERS:
            is_stale = True
            continue
        written = _store(pair, nodes, paths, key, out, written)
        by_source[source] += paths > 1
        pairs, paths, source = pairs + (paths > 1), 0, source + 1
    at[0], at[1], at[2], at[3] = root * nodes + source, read, written, pairs


def shift_traffic(
    inbound: Inbound,
    hops: NextHops,
    restraints: Restraints,
    market: Floats,
    terms: Terms,
    demands: Floats,
    listed: Routes,
) -> tuple[Routes, int]:
    """Make one pass, which updates `market`. `demands` is [target, source].

    Returns the new listed paths, and how many pairs have any.
    """
    nodes, links, counts = len(demands), market.shape[1], np.diff(listed.pair_starts())
    width = max(terms.most_paths, int(counts.max(initial=0))) + 3
    pair = Pair(
        np.zeros(width * nodes, np.uint16), np.zeros(width, np.int64), *np.zeros((2, width))
    )
    offers, move = empty_offers(inbound, restraints, links), empty_move(nodes, links, 2 * nodes)
    out, at = no_routes(), np.array([0, 0, 0, len(counts)])
    by_source = np.bincount(listed.pairs() % nodes, minlength=nodes)
    while at[0] < nodes * nodes:
        out = _with_room(
            out,
            at[2],
            2 * len(listed.pair) + 16 * nodes + width,
            2 * len(listed.links) + (64 + width) * nodes,
        )
        network = inbound, hops, restraints, market, terms, demands
        _take_turns(*network, listed, out, offers, np.zeros(nodes), pair, move, by_source, at)
    count, end = at[2], out.link_offsets[at[2]]
    shifted = Routes(
        out.pair[:count], out.ratio[:count], out.link_offsets[: count + 1], out.links[:end]
    )
    return shifted, int(at[3])


def _with_room(out: Routes, written: int, paths: int, links: int) -> Routes:
    """A copy of the paths written so far, with room for at least so many more, or as many again."""
    used = written, written, written + 1, out.link_offsets[written]
    arrays = []
    for array, size, more in zip(out, used, (paths, paths, paths, links), strict=True):
        arrays.append(np.empty(size + max(size, more), array.dtype))
        arrays[-1][:size] = array[:size]
    return Routes(*arrays)
