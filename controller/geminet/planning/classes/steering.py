"""Finds paths and ratios for classes by shifting traffic, the highest class first."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geminet.network.arrays import Floats
from geminet.network.bundles import Bundles
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.planning.best_routing import best_bound, searched_bound
from geminet.planning.classes.steps import exceeds_limits, limits_left, taken_by_others
from geminet.planning.limits import base_steering, search_from
from geminet.planning.plan import Plan
from geminet.planning.policy import PathPolicy
from geminet.planning.steered import steered_plan, thinned
from geminet.solver.ceilings import Ceiling, ceiling_for, wants_room
from geminet.solver.shifting.search import Routing
from geminet.solver.shifting.tiers import TierSearch
from geminet.solver.solution import SolveOptions


class ClassInputs(NamedTuple):
    """What one class's own plan is made from."""

    topology: Topology
    demands: Demands
    policy: PathPolicy
    previous: Plan | None


def steered_classes(
    classes: Sequence[ClassInputs],
    model_name: str,
    options: SolveOptions,
    keep_paths: bool,
    cancelled: Callable[[], bool],
) -> list[Plan]:
    """Each class's own plan, with its paths listed, and with a proof for its tier.

    A class is first routed over the load of those above. Only if that is not proved to be near
    the best do they make room for it.
    """
    deadline, bundles = (
        time.perf_counter() + options.time_limit_seconds,
        classes[-1].topology.bundles,
    )
    plans: list[Plan] = []  # those that have traffic
    idle, ceilings = dict[int, Plan](), list[Ceiling]()

    def is_interrupted() -> bool:
        return cancelled() or time.perf_counter() >= deadline

    for place, own in enumerate(classes):
        # A search may use all the time that it has, so some is kept for the lower classes.
        share = max(0.0, deadline - time.perf_counter()) / min(2, len(classes) - place)
        above = _flow_of(plans) if plans else None
        policy, previous = limits_left(own.policy, [*plans, *idle.values()]), own.previous
        if previous and previous.policy.has_limits_of(own.policy):
            previous = replace(previous, policy=policy)
        given = own.topology, own.demands, model_name, replace(options, time_limit_seconds=share)
        plan = steered_plan(*given, policy, previous, keep_paths, cancelled, above)
        plan = replace(plan, policy=own.policy)
        if not plan.flow.any():
            idle[place] = plan
            continue
        plans.append(plan)
        mlu, bound = bundles.mlu(_flow_of(plans)), plan.lower_bound * (above is None)
        if above is not None and not (keep_paths or is_interrupted()):
            total = np.sum([one.routed_matrix() for one in plans], axis=0)
            bound, proof = known = best_bound(bundles, total, mlu, *_proofs(plan, own.previous))
            if wants_room(mlu, bound, options.gap):
                bound, proof = searched_bound(bundles, total, mlu, known, is_interrupted)
            solution = replace(plan.solution, proof=proof)
            plans[-1] = plan.with_notes(solution=solution, any_routing_proof=proof)
            if wants_room(mlu, bound, options.gap) and not is_interrupted():
                roomier = _with_room(plans, ceilings, bound, options.gap, bundles, is_interrupted)
                if not exceeds_limits([*idle.values(), *roomier]):
                    plans, mlu = roomier, bundles.mlu(_flow_of(roomier))
        ceilings.append(ceiling_for(mlu, bound, options.gap))
    for place, plan in idle.items():
        plans.insert(place, plan)
    return plans


def _flow_of(plans: Sequence[Plan]) -> Floats:
    return np.asarray(np.sum([one.flow for one in plans], axis=0))


def _proofs(plan: Plan, previous: Plan | None) -> list[Floats]:
    proofs = [plan.solution.proof]
    if previous and previous.topology.bundles.same_ends(plan.topology.bundles):
        proofs.append(previous.solution.proof * plan.topology.bundles.live)
    return proofs


def _search(plan: Plan, background: Floats, cancelled: Callable[[], bool]) -> TierSearch:
    assert plan.steering
    network = plan.steering, plan.topology, plan.policy, plan.routed_matrix()
    return search_from(*network, cancelled, plan.solution.price, background)


def _moved(plan: Plan, search: TierSearch, routing: Routing) -> Plan:
    assert plan.steering
    counts = {
        name: getattr(plan.solution, name) + search.passes for name in ("iterations", "sweeps")
    }
    steering = plan.steering.listing(routing.listed).in_order()
    return replace(plan, steering=steering, solution=replace(plan.solution, **counts))


def _with_room(
    plans: list[Plan],
    ceilings: Sequence[Ceiling],
    bound: float,
    gap: float,
    bundles: Bundles,
    cancelled: Callable[[], bool],
) -> list[Plan]:
    """Move all these classes for the sake of the last. On ECMP, then steer few pairs again."""
    flows, before = np.array([one.flow for one in plans]), bundles.mlu(_flow_of(plans))
    searches = [_search(one, flows[:at].sum(axis=0), cancelled) for at, one in enumerate(plans)]
    best = searches[-1].make_room(searches[:-1], ceilings, bound, gap)
    moved = [_moved(*each) for each in zip(plans, searches, best, strict=True)]
    if (mlu := bundles.mlu(_flow_of(moved))) * (1 + gap / 2) >= before:
        return plans
    if not plans[-1].policy.is_igp:
        return moved
    most = [*(one.most for one in ceilings), (1 + gap / 2) * mlu]
    for place, plan in enumerate(moved):
        taken = taken_by_others([one.flow for one in moved], place, most, bundles.capacity)
        search = _search(plan, taken, cancelled)
        if search.now.pairs:
            base = base_steering(plan.topology, plan.policy, plan.steering)
            few = thinned(search, base, plan.routed_matrix(), most[place])
            moved[place] = _moved(plan, search, few)
    return moved
