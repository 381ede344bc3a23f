"""Chooses which pairs change from the plan in force: as few as will do, or as an operator says.

A pair either keeps its ratios or takes the new plan's. So the more pairs change, the nearer the
result comes to the new plan, and the search always ends.

The daemon solves to a part of the gap, and rounding and this choice spend the rest. Pairs that
relieve the busiest links most change first. A pair also changes if it travels needlessly far and
can return without loading a busy link, or if its hedge has gone stale.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from geminet.errors import InputError, quoted
from geminet.network.arrays import Flags, Floats, Ints
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.paths.cheapest import ROUNDING
from geminet.paths.pathset import NO_GROUP
from geminet.paths.steering import Steering
from geminet.planning.carry import (
    carried_link_values,
    carried_ratios,
    carried_steering,
    moved_shares,
    newly_cut_off,
    paired_classes,
)
from geminet.planning.classes.steps import class_by_class, each_class, exceeds_limits, tier_ceilings
from geminet.planning.limits import base_steering
from geminet.planning.pair_moves import mark_returning, place_displaced
from geminet.planning.plan import Plan
from geminet.planning.rounding import (
    MOST_SLOTS,
    largest,
    mended,
    nearest_slots,
    plainly_rounded,
    rounded,
    rounded_pairs,
    weighted_by_demand,
)
from geminet.planning.steered import is_worth_building_on
from geminet.solver.pairwise import path_sums, savings
from geminet.solver.shifting.search import fewer_pairs
from geminet.stages import stage

_LEAST_LEEWAY = 1.001  # over the new plan's MLU, where that is itself beyond the gap
_STALE_HEDGE = 0.05  # of a pair's traffic
_PATIENT_ROUNDS = 6
_USUAL_RELIEVERS = 4096  # Only so many pairs are sorted, unless they do not suffice.
# A pair is released once its base route has this much room to spare, so that it does not flap.
_RELEASE_BELOW = 0.85  # of the MLU
# Beyond so many times the steered pairs that a fresh plan needs, plus a few, that plan is taken.
_MOST_SURPLUS, _FEW_PAIRS = 1.5, 8


def rerouted(plan: Plan, in_force: Plan, slots: int) -> Plan:
    """Move only the traffic whose path has gone, by `plan`'s prices. The rest stays put."""
    if plan.classes or in_force.classes:
        result = each_class(plan, lambda name, own: rerouted(own, in_force.for_class(name), slots))
        return _counting_lost_classes(result, in_force)
    if plan.steering:  # It was made with no time to shift traffic, so it has just that.
        return counting_changes(replace(plan, steering=plan.steering.in_slots(slots)), in_force)
    ratios, lost = carried_ratios(in_force, plan.paths, plan.topology)
    place_displaced(plan, slots, pairs := np.flatnonzero(lost), ratios)
    result = plan.with_ratios(ratios, slots if in_force.slots == slots else None)
    cut_off = newly_cut_off(in_force, plan)
    result = replace(result, changed_pairs=len(pairs) + cut_off)
    if not cut_off and not in_force.steering:
        result.derive_flow(in_force, pairs)
    return result


def with_few_changes(
    plan: Plan,
    in_force: Plan | None,
    slots: int,
    gap: float,
    cancelled: Callable[[], bool] = lambda: False,
) -> Plan:
    """Round `plan` to whole slots, and let as many pairs as can keep the ratios in force.

    The result is within `gap` of the lower bound if `plan` is so once rounded.
    """
    if plan.classes or (in_force and in_force.classes):
        return _classes_with_few_changes(plan, in_force, slots, gap, cancelled)
    if plan.steering:
        with stage("round"):
            wanted = rounded(plan, slots, cancelled)
        if wanted.steering and in_force and is_worth_building_on(in_force, plan.policy):
            ceiling = max(_ceiling_with_listed_paths(plan, gap), _LEAST_LEEWAY * wanted.mlu)
            wanted = _steady(wanted, wanted.steering, in_force, slots, ceiling, cancelled)
        return counting_changes(wanted, in_force)

    proved = (1 + gap) * plan.lower_bound

    def all_rounded() -> Plan:
        with stage("round"):
            nearest = plainly_rounded(plan, slots)
            return mended(nearest, plan, slots, cancelled, (plan.mlu + proved) / 2)

    if in_force is None:
        connected = np.count_nonzero(plan.paths.tables.pair_group != NO_GROUP)
        return all_rounded().with_notes(changed_pairs=int(connected))
    # With fine slots, only the pairs that change are rounded, unless that does not suffice.
    # A coarse slot that was moved would look like a detour.
    wanted = all_rounded() if slots < MOST_SLOTS else plan
    ratios, changed = carried_ratios(in_force, plan.paths, plan.topology)
    if in_force.slots != slots:
        changed |= _any_path(nearest_slots(ratios, slots) != ratios)
    mark_returning(wanted, slots, ratios, changed)
    if plan.own_ratios is not None:  # A hedge does nothing for the MLU, so that cannot call for it.
        changed |= _any_path(ratios - wanted.pair_ratios() > _STALE_HEDGE)
    cut_off = newly_cut_off(in_force, plan)

    def adopting(new: Plan, pairs: Ints) -> Plan:
        with stage("round"):
            ratios.reshape(changed.size, -1)[pairs] = rounded_pairs(new, pairs, slots)
        changed.ravel()[pairs] = True
        count = int(np.count_nonzero(changed))
        is_same = not count and in_force.paths is plan.paths and in_force.slots == slots
        result = new.with_ratios(in_force.pair_ratios() if is_same else ratios, slots)
        return replace(result, changed_pairs=count + cut_off)

    def adopting_more(result: Plan, pairs: Ints) -> Plan:
        flow, theirs = result.flow, result.flow_of(pairs)  # Its ratios are about to be written to.
        result = adopting(wanted, pairs)
        result.shift_flow(flow, theirs, pairs)
        return result

    result = adopting(wanted, pairs := np.flatnonzero(changed))
    if result.mlu <= proved:
        return result
    if wanted is plan:
        wanted = all_rounded()
        result = adopting_more(result, pairs)
    ceiling, new, rounds = max(proved, _LEAST_LEEWAY * wanted.mlu), wanted.pair_ratios(), 0
    while result.mlu > ceiling and not cancelled():
        saved = partial(savings, plan.paths, before=ratios, after=new)
        relievers = _relieving(result, wanted, saved, ceiling, rounds)
        pairs = np.flatnonzero(relievers if relievers.any() else _any_path(ratios != new))
        if not len(pairs):  # It is the new plan, and differs by a rounding error.
            break
        result, rounds = adopting_more(result, pairs), rounds + 1
    return replace(result)  # Its loads are summed afresh, to be the very same after a restart.


def _classes_with_few_changes(
    plan: Plan, in_force: Plan | None, slots: int, gap: float, cancelled: Callable[[], bool]
) -> Plan:
    def steadied(name: str, own: Plan) -> Plan:
        return with_few_changes(own, in_force and in_force.for_class(name), slots, gap, cancelled)

    result = None
    if in_force and plan.classes and in_force.topology.bundles.same_ends(plan.topology.bundles):
        # A lower class that keeps its splits needs no room where only its new ones would go.
        least = [
            np.minimum(own.flow, in_force.for_class(one.name).flow_under(own.demands.matrix))
            for one, own in plan.by_class
        ]
        hopeful = class_by_class(plan, steadied, gap, least)
        tiers = zip(hopeful.classes, tier_ceilings(plan, gap), strict=True)
        result = hopeful if all(one.mlu <= ROUNDING * most for one, most in tiers) else None
    result = result or class_by_class(plan, steadied, gap)
    # Each class has kept to the limits, but they are for all together.
    if exceeds_limits([own for _, own in result.by_class]):
        return counting_changes(rounded(plan, slots, cancelled), in_force)
    return _counting_lost_classes(result, in_force)


def _counting_lost_classes(plan: Plan, in_force: Plan | None) -> Plan:
    """Add the changes of the classes that only `in_force` has: they now follow the default."""
    names, default = {one.name for one, _ in plan.by_class}, plan.by_class[-1][1]
    lost = [own for one, own in in_force.by_class if one.name not in names] if in_force else []
    changed = sum(int(np.count_nonzero(moved_shares(own, default))) for own in lost)
    return plan.with_notes(changed_pairs=(plan.changed_pairs or 0) + changed)


def _ceiling_with_listed_paths(plan: Plan, gap: float) -> float:
    """The MLU within `gap` of the best routing, if the plan is so. Else of its own paths' best."""
    if plan.background is None and not plan.policy.is_igp and plan.gap_any_routing <= gap:
        return (1 + gap) * min(plan.lower_bound, plan.lower_bound_any_routing)
    return (1 + gap) * plan.lower_bound


def _steady(
    wanted: Plan,
    new: Steering,
    in_force: Plan,
    slots: int,
    ceiling: float,
    cancelled: Callable[[], bool],
) -> Plan:
    """Keep the listed paths in force, but for the pairs that must change or need them no longer."""
    base, matrix = base_steering(wanted.topology, wanted.policy, new), wanted.routed_matrix()
    steering = carried_steering(in_force, base, wanted.topology, wanted.policy).in_slots(slots)
    for rounds in itertools.count():
        result = replace(wanted, steering=steering)
        if result.mlu <= ceiling:
            break
        relievers = _relieving(result, wanted, partial(_saved_by, result, wanted), ceiling, rounds)
        if cancelled() or not relievers.any():
            return wanted
        steering = steering.replacing(np.flatnonzero(relievers), new.listed)
    steering = fewer_pairs(steering, matrix, _RELEASE_BELOW * wanted.mlu, wanted.background)
    most = _MOST_SURPLUS * len(new.pairs) + _FEW_PAIRS if new.is_igp else math.inf
    if wanted.policy.max_steered is not None:
        most = min(most, wanted.policy.max_steered)
    if len(steering.pairs) > most:
        steering = fewer_pairs(steering, matrix, ceiling, wanted.background)
    if new.segments and steering.most_per_source > wanted.policy.max_policies:
        return wanted
    return replace(wanted, steering=steering) if len(steering.pairs) <= most else wanted


def _saved_by(plan: Plan, wanted: Plan, link_values: Floats) -> Floats:
    return plan.mean_sums(link_values) - wanted.mean_sums(link_values)


def _any_path(flags: Flags) -> Flags:
    """Whether any of a pair's K flags is set; much quicker than `any` along so short an axis."""
    return np.asarray(np.logical_or.reduce(list(np.moveaxis(flags, 2, 0))))


def _relieving(
    result: Plan, wanted: Plan, saved: Callable[[Floats], Any], ceiling: float, rounds: int
) -> Flags:
    """The fewest pairs whose change should bring the links above `ceiling` down to it.

    After some rounds it takes more and more of them, so that the search ends soon.
    """
    fewest = 2 ** max(0, rounds - _PATIENT_ROUNDS)
    bundles = result.topology.bundles
    capacity = np.where(bundles.live, bundles.capacity, np.inf)
    utilisation = result.flow / capacity
    weight = ((utilisation - wanted.mlu).clip(min=0) / (result.mlu - wanted.mlu)) ** 2
    unit = (weight / capacity).max()  # so that savings suit float32
    saving = saved(weight / capacity / unit)
    pairs, relief = weighted_by_demand(saving, 0, result.demands.matrix)
    relief *= unit
    needed = weight @ (utilisation - ceiling).clip(min=0)
    best = largest(relief, max(fewest, _USUAL_RELIEVERS))
    if relief[best].sum() < needed:
        best = largest(relief, len(relief))
    best = best[relief[best] > 1e-12 * ceiling]
    best = best[: max(fewest, int(np.searchsorted(np.cumsum(relief[best]), needed)) + 1)]
    chosen = np.zeros(saving.shape, bool)
    chosen.flat[pairs[best]] = True
    return chosen


def on_shortest_paths(plan: Plan, in_force: Plan | None, slots: int) -> Plan:
    """Split each pair's traffic evenly over those of its paths that tie for the shortest."""
    if plan.classes:
        shortest = each_class(plan, lambda _, own: on_shortest_paths(own, None, slots))
        return counting_changes(shortest, in_force)
    if plan.steering:
        base = base_steering(plan.topology, plan.policy, plan.steering)
        return counting_changes(replace(plan, steering=base), in_force)
    length = path_sums(plan.paths, plan.paths.bundles.metric, np.nan)
    ratios = nearest_slots((length <= ROUNDING * length[..., :1]).astype(np.float32), slots)
    return counting_changes(plan.with_ratios(ratios, slots), in_force)


def counting_changes(plan: Plan, in_force: Plan | None) -> Plan:
    """The plan, with `changed_pairs` counted against the plan in force."""
    if plan.classes or (in_force and in_force.classes):
        counted = each_class(
            plan, lambda name, own: counting_changes(own, in_force and in_force.for_class(name))
        )
        return _counting_lost_classes(counted, in_force)
    if plan.steering and in_force:
        return replace(plan, changed_pairs=int(np.count_nonzero(moved_shares(in_force, plan))))
    if plan.steering:
        return replace(plan, changed_pairs=len(plan.connected_pairs()[0]))
    ratios = plan.pair_ratios()
    before = 0 if in_force is None else carried_ratios(in_force, plan.paths, plan.topology)[0]
    cut_off = 0 if in_force is None else newly_cut_off(in_force, plan)
    return replace(plan, changed_pairs=int((ratios != before).any(axis=2).sum()) + cut_off)


def check_still_valid(earlier: Plan, topology: Topology) -> None:
    """Raises unless every link that the plan sends any pair over is live, and not drained since."""
    if earlier.classes:
        for one in earlier.classes:
            check_still_valid(one.plan, topology)
        return
    if set(earlier.topology.node_ids) != set(topology.node_ids):
        raise InputError("the network's nodes have changed since")
    old, new, nodes = earlier.topology.bundles, topology.bundles, len(topology.nodes)
    if earlier.steering and earlier.steering.is_igp:  # ECMP finds its own way round.
        in_use = earlier.steering.listed.flow(earlier.steering.listed.ratio, len(old)) > 0
    else:
        every_pair = Demands.from_matrix(earlier.topology, np.ones((nodes, nodes)))
        in_use = earlier.flow_under(every_pair.matrix) > 1e-6
    standing = np.where(new.live, 2.0 - new.drained, 0)  # 0 dead, 1 drained, 2 usable
    now = carried_link_values(standing, topology, earlier.topology, np.zeros(len(old)))
    for link in np.flatnonzero(in_use & (now < 2 - old.drained))[:1]:
        names = (earlier.topology.node_ids[end[link]] for end in (old.source, old.target))
        state = "drained" if now[link] else "down"
        raise InputError(f"it uses the link {' to '.join(map(quoted, names))}, which is {state}")


def leaves_paths_of(plan: Plan, earlier: Plan) -> bool:
    """Whether `plan` lacks a path that `earlier` uses. Both have the same nodes."""
    if plan.classes or earlier.classes:
        return any(leaves_paths_of(new, old) for _, old, new in paired_classes(earlier, plan))
    if plan.steering or earlier.steering:
        return bool(moved_shares(earlier, plan).any())
    ratios = carried_ratios(earlier, plan.paths, plan.topology)[0]
    return bool(ratios.sum(dtype=float) < earlier.pair_ratios().sum(dtype=float) - 1e-5)
