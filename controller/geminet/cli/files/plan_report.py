"""A plan, described for people."""

from pathlib import Path

from geminet.cli.terminal import counted, link_table, table
from geminet.network.units import format_rate
from geminet.planning.plan import Plan
from geminet.solver.solution import StopReason

_EARLY_STOPS = (StopReason.TIME_LIMIT, StopReason.STALLED)


def plan_report(plan: Plan, written_to: Path | None = None) -> str:
    summary, topology = plan.summary(), plan.topology
    stages = (f"{stage} {_duration(seconds)}" for stage, seconds in plan.seconds.items())
    stop = summary["stop_reason"].replace("_", " ")
    facts = [
        ("MLU", f"{plan.mlu:.5g}"),
        ("Lower bound", f"{plan.lower_bound:.5g} (gap {plan.gap:.2%})"),
        ("Any routing", _any_routing(plan)),
        ("Stopped", f"{stop}, after {counted(summary['iterations'], 'iteration')}"),
        ("Time", ", ".join(stages)),
        ("Network", f"{counted(len(topology.nodes), 'node')}, {_links(plan)}"),
        ("Traffic", format_rate(float(plan.demands.matrix.sum()))),
        ("Model", plan.model),
    ]
    if written_to:
        facts.append(("Plan", str(written_to)))
    loaded = [vars(link) for link in plan.busiest_links() if link.load > 0]
    hints = [f"Hint: {hint}." for hint in summary["hints"]]
    return "\n\n".join([table(facts, "<<"), *([link_table(loaded)] if loaded else []), *hints])


def _any_routing(plan: Plan) -> str:
    """The bound over all paths, where it says more than that other paths might help."""
    bound = plan.lower_bound_any_routing
    if plan.mlu > 10 * bound or plan.mlu == 0:
        return "no useful bound from these prices"
    return f"at least {bound:.5g} (gap {plan.mlu / bound - 1:.2%})"


def plan_warnings(plan: Plan) -> list[str]:
    """The plan's own warnings, and what else a reader of the MLU alone would miss."""
    warnings = list(plan.summary()["warnings"])
    if plan.unroutable_demand > 0:
        share = plan.unroutable_demand / plan.demands.matrix.sum()
        warnings.append(
            f"{format_rate(plan.unroutable_demand)} ({100 * share:.3g}% of the traffic) is between "
            "nodes that no live path connects, and is left out of the MLU"
        )
    elif plan.mlu == 0:
        warnings.append("the matrix holds no traffic")
    if (reason := plan.solution.stop_reason) in _EARLY_STOPS:
        warnings.append(f"stopped at a gap of {plan.gap:.2%}: {reason.replace('_', ' ')}")
    return warnings


def _links(plan: Plan) -> str:
    down = sum(not link.live for link in plan.topology.links)
    links = counted(len(plan.topology.links), "directed link")
    return f"{links} ({down:,} down)" if down else links


def _duration(seconds: float) -> str:
    return f"{seconds * 1000:.1f} ms" if seconds < 1 else f"{seconds:.2f} s"
