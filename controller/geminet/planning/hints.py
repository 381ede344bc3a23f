"""Says where a plan is far from the best routing or worse than ECMP, and what would help."""

from typing import TYPE_CHECKING

from geminet.planning.best_routing import CLOSE
from geminet.planning.policy import MOST_PATHS
from geminet.solver.solution import StopReason

if TYPE_CHECKING:
    from geminet.planning.plan import Plan


def hints_for(plan: "Plan") -> list[str]:
    """What the plan falls short of, each with the option that would close the gap."""
    hints, reason = [], plan.solution.stop_reason
    if reason is StopReason.OVERRIDDEN or plan.refuses_traffic:
        return []
    if (ecmp := plan.known_mlu_ecmp) and plan.mlu > CLOSE * ecmp and not plan.policy.is_igp:
        hints.append(
            f"plain ECMP does better, with an MLU of {ecmp:.5g}; "
            "--base igp starts from it, and steers only the pairs that gain"
        )
    # What the gap asked for leaves open, no other option closes.
    # Nor does any close what priority costs.
    is_priority = reason is StopReason.LIMITED and plan.classes and not plan.steering
    is_settled = reason is StopReason.GAP_REACHED or is_priority
    reached = plan.lower_bound if is_settled else plan.solution.mlu
    if reached > CLOSE * plan.lower_bound_any_routing and (options := _remedies(plan)):
        factor = plan.mlu / plan.lower_bound_any_routing
        hints.append(
            f"the MLU is {factor:.2f} times the bound for any routing, "
            f"so {' or '.join(options)} may lower it"
        )
    return hints


def _remedies(plan: "Plan") -> list[str]:
    policy, reason = plan.policy, plan.solution.stop_reason
    if reason is StopReason.TIME_LIMIT:
        return ["a longer --time-limit"]
    if not policy.is_adaptive:
        more = "" if policy.paths_per_pair > 1 else " with --max-paths"
        is_bound_by_paths = plan.lower_bound > CLOSE * plan.lower_bound_any_routing
        return [f"--paths adaptive{more}"] * is_bound_by_paths
    if reason is StopReason.CANCELLED or plan.may_find_better_paths:
        return []
    if policy.max_steered is not None and (plan.steered_pairs or 0) >= 0.9 * policy.max_steered:
        return ["a higher --max-steered"]
    options = ["a higher --max-stretch"] * (policy.max_stretch is not None)
    if plan.steering and plan.is_for_routers:
        if plan.steering.most_per_source >= policy.max_policies:
            return ["a higher --max-policies"]
        if any(node.sid is None for node in plan.topology.nodes):
            options.append("a sid for every router")
        options += ["a higher max_segments", "more adjacency labels"]
        options += ["a higher --max-lists"] * (
            plan.steering.most_paths_held + 1 >= policy.max_lists
        )
    options += ["looser rules for pairs"] * bool(policy.rules)
    widest = plan.steering.most_paths_held if plan.steering else policy.most_paths
    if widest >= policy.most_paths != MOST_PATHS:
        options += ["a higher --max-paths" if policy.max_paths else f"--max-paths {MOST_PATHS}"]
    return options
