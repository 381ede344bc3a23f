"""What a summary tells the operator: warnings, and hints at options that would help."""

from typing import TYPE_CHECKING

from geminet.errors import quoted
from geminet.network.units import format_rate
from geminet.planning.best_routing import CLOSE
from geminet.planning.classes.avoidance import avoidance_warnings
from geminet.planning.policy import MOST_PATHS
from geminet.solver.solution import StopReason

if TYPE_CHECKING:
    from geminet.planning.plan import Plan

# An MLU outside this range is more likely a mistake in units than a real network.
_PLAUSIBLE_MLU = (1e-6, 500.0)


def warnings_for(plan: "Plan") -> list[str]:
    """What looks wrong with the inputs, and where the plan cannot do as it was asked."""
    warnings = plan.admission.warnings() if plan.admission else []
    if plan.mlu > 0 and not _PLAUSIBLE_MLU[0] < plan.mlu < _PLAUSIBLE_MLU[1]:
        warnings.append(
            f"an MLU of {plan.mlu:.3g} suggests that capacities and demands differ in unit"
        )
    if (bundles := plan.topology.bundles).drained.any() and (
        left := plan.flow[bundles.drained].max()
    ) > 1e-9 * plan.flow.max():
        warnings.append(
            f"a drained link carries {format_rate(left)}, for pairs that have no other way"
            + " within their head-ends' labels and policies" * plan.is_for_routers
        )
    if plan.steering and plan.steering.segments:
        warnings += plan.steering.segments.warnings
    warnings += avoidance_warnings(plan)
    if plan.unroutable_demand > 0:
        for_class = " for its class" * any(one.avoid for one in plan.policy.classes)
        warnings.append(
            f"{format_rate(plan.unroutable_demand)} "
            f"({100 * plan.unroutable_demand / plan.total_demand:.3g}% of the traffic) is "
            f"between nodes that no live path connects{for_class}, and is left out of the MLU"
        )
    if (most := plan.policy.max_steered) is not None and (plan.steered_pairs or 0) > most:
        warnings.append(
            f"{plan.steered_pairs:,} pairs are steered, over the limit of {most:,}: "
            "they have rules, or the plan is frozen"
        )
    for first in plan.unmet_limits[:1]:
        warnings.append(
            f"pairs whose rule cannot be met: {len(plan.unmet_limits):,}, such as "
            f"{quoted(first.source)} to {quoted(first.target)}: {first.reason}"
        )
    return warnings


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
