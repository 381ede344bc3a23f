"""Takes a step that was written for one class, such as rounding, through all of a plan's."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from geminet.network.arrays import Floats
from geminet.planning.plan import Plan
from geminet.planning.policy import PathPolicy

Step = Callable[[str, Plan], Plan]  # from a class's name and its plan


def each_class(plan: Plan, step: Step) -> Plan:
    """Take a step that pays no heed to loads."""
    return plan.with_class_plans([step(one.name, own) for one, own in plan.by_class])


def tier_ceilings(plan: Plan, gap: float) -> list[float]:
    """For each class with those above, the MLU that is as good as the plan's, but for `gap`."""
    return [max((1 + gap / 2) * one.mlu, (1 + gap) * one.lower_bound) for one in plan.classes]


def class_by_class(
    plan: Plan, step: Step, gap: float = 0.0, reserved: Sequence[Floats] | None = None
) -> Plan:
    """Take a step that keeps a plan's MLU, or keeps it within `gap` of its bound.

    Each class has its turn over a background that stands for the classes both above and below.
    Until its turn, a class is taken to need its flow in `plan`, or else what is `reserved` for it.
    """
    if not plan.classes:
        return each_class(plan, step)
    plans, ceilings = list[Plan](), tier_ceilings(plan, gap)
    flows = list(reserved or (one.plan.flow for one in plan.classes))
    for place, (one, own) in enumerate(plan.by_class):
        background = taken_by_others(flows, place, ceilings, plan.topology.bundles.capacity)
        solution = replace(own.solution, lower_bound=ceilings[place] / (1 + gap))
        done = step(one.name, replace(own, solution=solution, background=background))
        solution = replace(done.solution, lower_bound=own.lower_bound)
        plans.append(replace(done, solution=solution, background=None))
        flows[place] = plans[-1].flow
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


def limits_left(policy: PathPolicy, plans: Sequence[Plan]) -> PathPolicy:
    """The policy, less what these plans take of its limits on steered pairs.

    Every head-end is taken to have as few policies left as the busiest.
    """
    steered, per_source = _steered(plans)
    most = None if policy.max_steered is None else max(0, policy.max_steered - steered)
    return replace(policy, max_steered=most, max_policies=max(0, policy.max_policies - per_source))


def exceeds_limits(plans: Sequence[Plan]) -> bool:
    """Whether these classes together steer more than `limits_left` would have let them."""
    policy, (steered, per_source) = plans[-1].policy, _steered(plans)
    too_many = policy.max_steered is not None and steered > policy.max_steered
    return too_many or per_source > policy.max_policies


def _steered(plans: Sequence[Plan]) -> tuple[int, int]:
    for_routers = (one.steering for one in plans if one.steering and one.is_for_routers)
    per_source = sum(one.most_per_source for one in for_routers)
    return sum(one.steered_pairs or 0 for one in plans), per_source
