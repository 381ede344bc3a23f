"""Takes a step that was written for one class, such as rounding, through all of a plan's."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from geminet.network.arrays import Floats
from geminet.planning.plan import Plan

Step = Callable[[str, Plan], Plan]  # from a class's name and its plan


def each_class(plan: Plan, step: Step) -> Plan:
    """Take a step that pays no heed to loads."""
    return plan.with_class_plans([step(one.name, own) for one, own in plan.by_class])


def class_by_class(plan: Plan, step: Step, gap: float = 0.0) -> Plan:
    """Take a step that keeps a plan's MLU, or keeps it within `gap` of its bound.

    Each class has its turn over a background that stands for the classes both above and below.
    """
    if not plan.classes:
        return each_class(plan, step)
    plans, capacity = [one.plan for one in plan.classes], plan.topology.bundles.capacity
    ceilings = [max(one.mlu, (1 + gap) * one.lower_bound) for one in plan.classes]
    for place, one in enumerate(plan.classes):
        background = taken_by_others([own.flow for own in plans], place, ceilings, capacity)
        solution = replace(one.plan.solution, lower_bound=one.lower_bound)
        done = step(
            one.traffic_class.name, replace(one.plan, solution=solution, background=background)
        )
        solution = replace(done.solution, lower_bound=one.plan.lower_bound)
        plans[place] = replace(done, solution=solution, background=None)
    return plan.with_class_plans(plans)


def taken_by_others(
    flows: Sequence[Floats], place: int, ceilings: Sequence[float], capacity: Floats
) -> Floats:
    """The background over which one class, by keeping to its ceiling, keeps all lower ones too.

    A class's ceiling is on the utilisation by it and those above. `flows` are each class's own.
    """
    others = np.cumsum(flows, axis=0)[place:] - flows[place]
    extra_room = np.outer(np.array(ceilings[place:]) - ceilings[place], capacity)
    return np.asarray((others - extra_room).max(axis=0).clip(min=0))


def exceeds_limits(plan: Plan) -> bool:
    """Whether all classes together steer more pairs than the policy allows, or a head-end."""
    most = plan.policy.max_steered
    if most is not None and (plan.steered_pairs or 0) > most:
        return True
    plans = [own for _, own in plan.by_class]
    return plan.is_for_routers and most_per_source(plans) > plan.policy.max_policies


def most_per_source(plans: Sequence[Plan]) -> int:
    """The most steered pairs that any one source has, in all these plans together."""
    sources = [one.steering.pairs % len(one.topology.nodes) for one in plans if one.steering]
    return int(np.bincount(np.concatenate(sources)).max(initial=0)) if sources else 0
