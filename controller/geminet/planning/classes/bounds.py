"""Joins the plans of classes into one, with a proved bound for each class and those above it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geminet.network.arrays import Floats
from geminet.network.classes import TrafficClass
from geminet.network.demands import Demands
from geminet.paths.bound import any_routing_bound, busiest_node_prices
from geminet.paths.pathset import NO_GROUP
from geminet.planning.best_routing import Bound
from geminet.planning.plan import ClassPlan, Plan
from geminet.planning.policy import PathPolicy
from geminet.planning.steered import cheapest_listed
from geminet.solver.pairwise import path_sums
from geminet.solver.problem import Problem
from geminet.solver.solution import StopReason

# The first of these that any class stopped for is the plan's.
_REASONS = (
    StopReason.REROUTED,
    StopReason.CANCELLED,
    StopReason.TIME_LIMIT,
    StopReason.ITERATION_LIMIT,
)


def joined(
    classes: Sequence[TrafficClass],
    plans: Sequence[Plan],
    demands: Demands,
    policy: PathPolicy,
    gap: float,
    has_bounds: bool = False,
) -> Plan:
    """One plan from those of all classes, the default last.

    Each one's solution has its own flow, and a proof for it together with the classes above.
    With `has_bounds`, its bound is what that proves if each class keeps to its own paths.
    """
    default, parts = plans[-1], list[ClassPlan]()
    bundles, flow = default.topology.bundles, np.zeros(len(default.topology.bundles))
    bound = Bound(0.0, flow)
    for place, (one, plan) in enumerate(zip(classes, plans, strict=True)):
        flow, above = flow + plan.flow, bound
        bound = Bound(plan.solution.lower_bound, plan.solution.proof)
        if plan.solution.stop_reason is StopReason.REROUTED and plan is not default:
            bound = max(bound, above, key=lambda each: each.mlu)  # In haste, any true one will do.
        elif not (has_bounds and _share_paths(plans)):
            bound = _bound(plans, place, bound.proof)
        if bound.mlu < above.mlu:
            bound = max(bound, _bound(plans, place, above.proof), key=lambda each: each.mlu)
        if (mlu := bundles.mlu(flow)) and not bound.mlu:
            bound = _bound(plans, place, busiest_node_prices(bundles, _traffic(plans[: place + 1])))
        alone = replace(
            plan.solution, proof=bound.proof, mlu=plan.mlu, lower_bound=_plain_bound(plan)
        )
        own = plan.with_notes(solution=alone, any_routing_proof=bound.proof)
        parts.append(ClassPlan(one, own, mlu, min(bound.mlu, mlu)))

    solutions = [plan.solution for plan in plans]
    is_proved = parts[-1].mlu <= (1 + gap) * parts[-1].lower_bound
    stopped = (why for why in _REASONS if any(one.stop_reason is why for one in solutions))
    solution = replace(
        default.solution,
        flow=flow,
        proof=bound.proof,
        mlu=parts[-1].mlu,
        lower_bound=parts[-1].lower_bound,
        unroutable_demand=sum(one.unroutable_demand for one in solutions),
        iterations=sum(one.iterations for one in solutions),
        sweeps=sum(one.sweeps for one in solutions),
        stop_reason=next(stopped, StopReason.GAP_REACHED if is_proved else StopReason.LIMITED),
    )
    return replace(default, demands=demands, solution=solution, policy=policy, classes=tuple(parts))


def _share_paths(plans: Sequence[Plan]) -> bool:
    return all(not one.steering and one.paths is plans[-1].paths for one in plans)


def _traffic(plans: Sequence[Plan]) -> Floats:
    total = np.asarray(sum((one.routed_matrix() for one in plans[1:]), plans[0].routed_matrix()))
    total.flags.writeable = False  # as `Demands.matrix`: one compiled form serves both
    return total


def _bound(plans: Sequence[Plan], place: int, proof: Floats) -> Bound:
    """What prices prove of the classes down to `place`, if each may take the paths of any.

    A class with limits of its own has only its own paths, but not in the last bound, which must
    be one that the export proves.
    """
    default, counted = plans[-1], plans[: place + 1]
    bundles = default.topology.bundles
    if not (worth := float(proof @ bundles.capacity)):
        return Bound(0.0, proof)
    if default.policy.is_igp:
        return Bound(any_routing_bound(bundles, proof, _traffic(counted)), proof)
    if _share_paths(plans):
        problem = Problem(default.paths, bundles.capacity, _traffic(counted))
        return Bound(problem.lower_bound(proof[problem.live]), proof)
    own = [_cheapest(one, proof) for one in plans]
    anyones, paid = np.minimum.reduce(own), 0.0
    for plan, cheapest in zip(counted, own, strict=False):
        is_limited = plan.policy != default.policy
        price = cheapest if is_limited and len(counted) < len(plans) else anyones
        paid += float(np.vdot(plan.demands.matrix.T, np.where(cheapest < np.inf, price, 0)))
    return Bound(paid / worth, proof)


def _cheapest(plan: Plan, price: Floats) -> Floats:
    """[target, source]: the price of each pair's cheapest path; infinite if it has none."""
    if not plan.steering:
        return np.asarray(
            np.minimum.reduce([*path_sums(plan.paths, price, np.inf).transpose(2, 0, 1)])
        )
    connected = plan.paths.tables.pair_group != NO_GROUP
    return np.where(connected, cheapest_listed(plan.steering, price), np.inf)


def _plain_bound(plan: Plan) -> float:
    """A weak bound for one class alone: all its traffic crosses some link."""
    room = float(plan.topology.bundles.capacity.sum())
    return float(plan.routed_matrix().sum()) / room if room else 0.0
