"""Compiled passes that find the pairs whose traffic should move, and round only their ratios."""

import math

import numpy as np

from geminet.compiled import inner_part, kernel, lean_kernel
from geminet.network.arrays import Flags, Floats, Ints
from geminet.paths.pathset import NO_GROUP, PathTables
from geminet.planning.plan import Plan
from geminet.planning.rounding import round_pair
from geminet.solver.kernels import destination, detour_prices, make_work
from geminet.solver.pairwise import PairRatios, by_destination, path_sums

_BUSY_SHARE = 0.9  # of the MLU
_NEEDLESS_STRETCH = 0.03  # of a pair's shortest path


def mark_returning(wanted: Plan, slots: int, ratios: PairRatios, marks: Flags) -> None:
    """Mark the pairs that `wanted`, rounded, takes off a detour without loading a busy link."""
    bundles = wanted.topology.bundles
    busy = (wanted.flow > _BUSY_SHARE * wanted.mlu * bundles.capacity).astype(float)
    by_group, by_pair = np.empty((0, 0)), wanted.own_ratios
    if by_pair is None:
        by_group, by_pair = wanted.solution.ratios, np.empty((0, 0, 0), np.float32)
    change = ratios, by_group, by_pair, slots
    by_destination(_mark_returning, wanted.paths, bundles.metric, busy, *change, marks)


def place_displaced(plan: Plan, slots: int, pairs: Ints, ratios: PairRatios) -> None:
    """Make these pairs' ratios sum to 1 again, where they fall short of what `plan`'s prices give.

    Without prices, the first path takes it all.
    """
    places = plan.paths.paths_per_pair
    if (price := plan.solution.full_price) is None:
        cost = np.tile(np.where(np.arange(places), np.inf, 0.0), (len(pairs), 1))
    else:
        cost = path_sums(plan.paths, price, np.inf, pairs)
    new, room = np.empty((2, places))
    _place_displaced(pairs, cost, slots, new, room, ratios.reshape(-1, places))


@inner_part
def _saving(
    tables: PathTables, group: np.uint64, old: PairRatios, new: Floats, cost: Floats
) -> float:
    """What one pair saves by new ratios. `cost` is by detour."""
    saved = 0.0
    for k in range(len(new)):
        saved += (old[k] - new[k]) * cost[tables.group_detour[k, group]]
    return saved


@kernel
def _mark_returning(
    tables: PathTables,
    first: int,
    end: int,
    metric: Floats,
    busy: Floats,
    ratios: PairRatios,
    by_group: Floats,
    by_pair: PairRatios,
    slots: int,
    marks: Flags,
) -> None:
    """The new ratios are those of `by_group` [K, groups], or if that is empty, of `by_pair`."""
    length, crossings, places = make_work(tables), make_work(tables), len(tables.group_detour)
    new, remainder = np.empty(places), np.empty(places)
    for root in range(first, end):
        to, knows_crossings = destination(tables, root), False
        detour_prices(to, metric, 0.0, length)
        for source in range(len(marks)):
            if tables.pair_group[root, source] == NO_GROUP:
                continue
            group, extra = np.uint64(to.first_group + tables.pair_group[root, source]), 0.0
            least = length.detour[tables.group_detour[0, group]]
            for k in range(1, places):
                longer = length.detour[tables.group_detour[k, group]] - least
                extra += ratios[root, source, k] * longer
            needless = _NEEDLESS_STRETCH * (length.node[source] + least)
            if extra <= needless:
                continue
            for k in range(places):
                new[k] = by_group[k, group] if len(by_group) else by_pair[root, source, k]
            if _saving(tables, group, ratios[root, source], new, length.detour) <= needless:
                continue
            round_pair(new, slots, remainder)
            if _saving(tables, group, ratios[root, source], new, length.detour) > needless:
                if not knows_crossings:
                    detour_prices(to, busy, 0.0, crossings)
                    knows_crossings = True
                relief = _saving(tables, group, ratios[root, source], new, crossings.detour)
                marks[root, source] |= relief > -1e-6


@lean_kernel
def _place_displaced(
    pairs: Ints, cost: Floats, slots: int, new: Floats, room: Floats, ratios: PairRatios
) -> None:
    """`cost` is [pairs, K], and `ratios` is [all pairs, K]. `new` and `room` are working memory."""
    for row in range(len(pairs)):
        pair, cheapest, weights, displaced, all_room = pairs[row], np.inf, 0.0, 1.0, 0.0
        for k in range(len(new)):
            cheapest = min(cheapest, cost[row, k])
        for k in range(len(new)):
            room[k] = math.exp(cheapest - cost[row, k])
            weights += room[k]
        for k in range(len(new)):
            room[k] = max(room[k] / weights - ratios[pair, k], 0.0)
            displaced, all_room = displaced - ratios[pair, k], all_room + room[k]
        for k in range(len(new)):
            new[k] = ratios[pair, k] + displaced * room[k] / all_room
        round_pair(new, slots, room)
        for k in range(len(new)):
            ratios[pair, k] = new[k]
