"""Ratios in whole slots, as switches take them, chosen with link loads in mind."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from geminet.compiled import even_ranges, inner_part, lean_kernel, parallel_map
from geminet.network.arrays import Floats, Ints
from geminet.paths.expand import expand
from geminet.paths.pathset import NO_GROUP
from geminet.paths.steering import Steering
from geminet.planning.classes.steps import class_by_class, each_class, exceeds_limits
from geminet.planning.limits import search_from
from geminet.planning.plan import Plan
from geminet.solver.pairwise import PairRatios, ratios_by_pair, spreads

FEWEST_SLOTS, MOST_SLOTS = 4, 256
_HARMLESS_EXCESS = 1.001  # over the MLU before rounding
_SHARPNESS = 150.0  # a link's strain grows by e for each 1 / 150 of the MLU
_FIRST_CANDIDATES, _MOST_CANDIDATES = 256, 65_536
_MOST_ROUNDS = 24
_COLUMNS_PER_TASK = 50_000


def rounded(plan: Plan, slots: int, cancelled: Callable[[], bool] = lambda: False) -> Plan:
    """Round each pair to the nearest slots, then move single slots off the links that suffered."""
    if plan.classes:
        result = class_by_class(plan, lambda _, own: rounded(own, slots, cancelled))
        if exceeds_limits([one.plan for one in result.classes]):  # Other head-ends came to steer.
            return each_class(plan, lambda _, own: rounded(own, slots, lambda: True))
        return result
    if plan.steering:
        return replace(plan, steering=_rounded_steering(plan, plan.steering, slots, cancelled))
    return mended(plainly_rounded(plan, slots), plan, slots, cancelled)


def plainly_rounded(plan: Plan, slots: int) -> Plan:
    """A plan with K paths a pair, each pair at its nearest slots."""
    if plan.own_ratios is not None:
        return plan.with_ratios(nearest_slots(plan.own_ratios, slots), slots)
    return plan.with_ratios(
        ratios_by_pair(plan.paths, _in_slots(plan.solution.ratios, slots)), slots
    )


def rounded_pairs(plan: Plan, pairs: Ints, slots: int) -> PairRatios:
    """[pairs, K]: what `plainly_rounded` gives some pairs, with no work for the others."""
    if plan.own_ratios is not None:
        return nearest_slots(plan.own_ratios.reshape(-1, plan.paths.paths_per_pair)[pairs], slots)
    tables = plan.paths.tables
    group = tables.pair_group.ravel()[pairs]
    columns = tables.group_start[pairs // len(tables.pair_group)] + group
    ratios = plan.solution.ratios.take(columns, axis=1, mode="clip") * (group != NO_GROUP)
    return _in_slots(ratios, slots).T


def mended(
    nearest: Plan, plan: Plan, slots: int, cancelled: Callable[[], bool], good_enough: float = 0.0
) -> Plan:
    """Move `nearest`'s slots until it is hardly worse than `plan`, or its MLU is `good_enough`."""
    best = trial = nearest
    ratios = nearest.pair_ratios()
    bundles, candidates = plan.topology.bundles, _FIRST_CANDIDATES
    # Dead links carry nothing, so any room will do for them.
    room = np.where(bundles.live, bundles.capacity, 1) * plan.mlu * _HARMLESS_EXCESS
    for _ in range(_MOST_ROUNDS):
        if best.mlu <= max(good_enough, plan.mlu * _HARMLESS_EXCESS) or cancelled():
            break
        fill, ratios = trial.flow / room, ratios.copy()
        targets, sources, movable = _pairs_to_move(trial, fill, room, candidates)
        order = np.argsort(targets, kind="stable")  # Paths are spelled out by destination.
        found = expand(plan.paths, sources[order], targets[order])
        first_path = np.searchsorted(found.pair, np.arange(len(sources) + 1))
        sources, targets, turns = sources[order], targets[order], np.argsort(order)
        rate, chosen = plan.demands.matrix[sources, targets] / slots, ratios[targets, sources]
        counts = np.rint(chosen * slots).astype(np.int64)
        paths = first_path, found.offsets, found.links
        moves = _move_slots(turns, *paths, rate, counts, fill, 1 / room)
        if not moves and candidates >= min(movable, _MOST_CANDIDATES):
            break
        ratios[targets, sources] = counts / slots
        trial, candidates = plan.with_ratios(ratios, slots), min(4 * candidates, _MOST_CANDIDATES)
        best = min(best, trial, key=lambda one: one.mlu)
    return best


def _rounded_steering(
    plan: Plan, exact: Steering, slots: int, cancelled: Callable[[], bool]
) -> Steering:
    """Round, and go on shifting traffic in whole slots. No more pairs are steered for it."""
    nearest, harmless = exact.in_slots(slots), plan.mlu * _HARMLESS_EXCESS
    matrix, policy = plan.routed_matrix(), plan.policy
    if replace(plan, steering=nearest).mlu <= harmless or cancelled():
        return nearest
    if not matrix.any():
        return nearest
    price, background = plan.solution.price, plan.background
    search = search_from(nearest, plan.topology, policy, matrix, cancelled, price, background)
    if exact.segments:
        search.most_per_source = policy.max_policies
    most_pairs = len(exact.pairs) if exact.is_igp else None
    return nearest.listing(search.in_slots(slots, harmless, most_pairs).listed).in_slots(slots)


def nearest_slots(ratios: PairRatios, slots: int) -> PairRatios:
    """Round ratios, [..., K], to multiples of 1 / slots that sum to 1, by largest remainder."""
    rows = ratios.reshape(-1, ratios.shape[-1]).T
    return np.ascontiguousarray(_in_slots(rows.astype(float, "C"), slots).T).reshape(ratios.shape)


def _in_slots(ratios: Floats, slots: int) -> PairRatios:
    """`nearest_slots` for [K, columns]."""
    out, columns = np.zeros(ratios.shape, np.float32), ratios.shape[1]
    ranges = even_ranges(columns, columns // _COLUMNS_PER_TASK)

    def round_part(part: tuple[int, int]) -> None:
        _round(ratios, *part, slots, np.empty(len(out)), np.empty(len(out)), out)

    parallel_map(round_part, ranges)
    return out


def largest(values: Floats, count: int) -> Ints:
    """The places of the `count` largest values, the largest first."""
    if count < len(values):
        places = np.sort(np.argpartition(values, -count)[-count:])
    else:
        places = np.arange(len(values))
    return places[np.argsort(-values[places], kind="stable")]


def _pairs_to_move(plan: Plan, fill: Floats, room: Floats, count: int) -> tuple[Ints, Ints, int]:
    """Targets and sources of those that could shed the most strain, and how many could at all."""
    price = np.exp(_SHARPNESS * (fill / fill.max() - 1)) / room
    spread = spreads(plan.paths, price / price.max(), plan.pair_ratios())
    pairs, shed = weighted_by_demand(spread, 1e-9, plan.demands.matrix)
    targets, sources = np.divmod(pairs[largest(shed, count)], len(spread))
    return targets, sources, len(pairs)


def weighted_by_demand(values: Any, least: float, matrix: Floats) -> tuple[Ints, Floats]:
    """The pairs whose value, [target, source], is above `least`, and that times their demand."""
    chosen = values > least
    weighted = matrix.T[chosen]  # By a mask and in place, as there may be millions.
    weighted *= values[chosen]
    return np.flatnonzero(chosen), weighted


@inner_part
def round_pair(ratios: Floats, slots: int, remainder: Floats) -> None:
    """`nearest_slots` for one pair, in place. `remainder` is working memory."""
    total, left = 0.0, slots
    for k in range(len(ratios)):
        total += ratios[k]
    if total == 0:
        return
    for k in range(len(ratios)):
        exact = ratios[k] * (slots / total)
        ratios[k] = whole = int(exact)
        remainder[k], left = exact - whole, left - whole
    for _ in range(left):
        most = 0
        for k in range(1, len(ratios)):
            most = k if remainder[k] > remainder[most] else most
        ratios[most] += 1
        remainder[most] = -1.0
    for k in range(len(ratios)):
        ratios[k] /= slots


@lean_kernel
def _round(
    ratios: Floats,
    first: int,
    end: int,
    slots: int,
    own: Floats,
    remainder: Floats,
    out: PairRatios,
) -> None:
    for place in range(first, end):
        others = 0.0
        for k in range(1, len(own)):
            others += ratios[k, place]
        if others * slots < 0.49 * ratios[0, place]:  # as with most pairs
            out[0, place] = 1.0
            continue
        for k in range(len(own)):
            own[k] = ratios[k, place]
        round_pair(own, slots, remainder)
        for k in range(len(own)):
            out[k, place] = own[k]


@inner_part
def _strain(fill: float) -> float:
    """The cost of a link's fill: exponential, and then linear so that it cannot overflow."""
    exponent = _SHARPNESS * (fill - 1)
    return math.exp(min(exponent, 40.0)) * (1 + max(exponent - 40.0, 0.0))


@inner_part
def _load(links: Ints, rate: float, fill: Floats, per_rate: Floats) -> float:
    """Add `rate` to a path, and return the change in strain."""
    change = 0.0
    for link in links:
        change -= _strain(fill[link])
        fill[link] += rate * per_rate[link]
        change += _strain(fill[link])
    return change


@inner_part
def _is_overfull(links: Ints, fill: Floats) -> bool:
    overfull = False
    for link in links:
        overfull |= fill[link] > 1
    return overfull


@lean_kernel
def _move_slots(
    turns: Ints,
    first_path: Ints,
    offsets: Ints,
    links: Ints,
    slot_rate: Floats,
    counts: Ints,
    fill: Floats,
    per_rate: Floats,
) -> int:
    """Give each pair in turn the chance to move a slot off each path that has an overfull link."""
    moves = 0
    for pair in turns:
        rate = slot_rate[pair]
        first, paths = first_path[pair], first_path[pair + 1] - first_path[pair]
        for old in range(paths):
            old_links = links[offsets[first + old] : offsets[first + old + 1]]
            if counts[pair, old] == 0 or not _is_overfull(old_links, fill):
                continue
            # To win, a path must be clearly better than staying, or than a shorter one.
            best, least = old, -_load(old_links, -rate, fill, per_rate)
            for new in range(paths):
                new_links = links[offsets[first + new] : offsets[first + new + 1]]
                cost = _load(new_links, rate, fill, per_rate)
                _load(new_links, -rate, fill, per_rate)
                if cost < 0.99 * least:
                    best, least = new, cost
            _load(links[offsets[first + best] : offsets[first + best + 1]], rate, fill, per_rate)
            counts[pair, old] -= 1
            counts[pair, best] += 1
            moves += best != old
    return moves
