"""What `geminet solve` prints for people."""

from pathlib import Path
from typing import Any

from geminet.cli.input_files import InputFiles, account_rows
from geminet.cli.terminal import counted, link_table, table
from geminet.network.units import format_rate
from geminet.planning.plan import Plan
from geminet.solver.solution import StopReason

_EARLY_STOPS = (StopReason.TIME_LIMIT, StopReason.STALLED)
_MOST_STARVED_LISTED = 10


def plan_report(plan: Plan, written_to: Path | None = None) -> str:
    summary, topology = plan.summary(), plan.topology
    stages = (f"{stage} {_duration(seconds)}" for stage, seconds in plan.seconds.items())
    limit = "a priority, or a limit" if plan.classes else "a limit"
    stop = summary["stop_reason"].replace("_", " ")
    stop = stop.replace("limited", f"at {limit} on paths or pairs")
    bounds = [
        (
            "Any routing",
            f"at least {plan.lower_bound_any_routing:.5g} (gap {plan.gap_any_routing:.2%})",
        ),
        ("Lower bound", f"{plan.lower_bound:.5g} on the plan's own paths (gap {plan.gap:.2%})")
        if plan.steered_pairs is None
        else ("Steered", f"{counted(plan.steered_pairs, 'pair')}; the rest follow ECMP"),
    ]
    facts = [
        ("ECMP", f"{plan.mlu_ecmp:.5g}"),
        ("MLU", f"{plan.mlu:.5g}" + ", if no rate is limited" * plan.refuses_traffic),
        *([] if plan.refuses_traffic else bounds),
        *_objective_rows(summary, float(plan.demands.matrix.sum())),
        ("Stopped", f"{stop}, after {counted(summary['iterations'], 'iteration')}"),
        ("Time", ", ".join(stages)),
        ("Network", f"{counted(len(topology.nodes), 'node')}, {_links(plan)}"),
        ("Traffic", format_rate(float(plan.demands.matrix.sum()))),
    ]
    if not plan.steering:
        facts.append(("Model", plan.model))
    if written_to:
        facts.append(("Plan", str(written_to)))
    loaded = [vars(link) for link in plan.busiest_links() if link.load > 0]
    hints = [f"Hint: {hint}." for hint in summary["hints"]]
    tables = _class_table(plan), _starved_table(summary), link_table(loaded) if loaded else ""
    return "\n\n".join([table(facts, "<<"), *hints, *filter(None, tables)])


def _objective_rows(summary: dict[str, Any], offered: float) -> list[tuple[str, str]]:
    rows = []
    if "admitted" in summary:
        share = f" ({summary['admitted'] / offered:.1%} of the traffic)" if offered else ""
        most = f"at most {format_rate(summary['upper_bound'])} fits on these paths"
        rows.append(("Admitted", f"{format_rate(summary['admitted'])}{share}; {most}"))
    if "mlu_after_failure" in summary:
        which = f", when {name} fails" if (name := summary.get("worst_failure")) else ""
        rows.append(("Worst failure", f"MLU {summary['mlu_after_failure']:.5g}{which}"))
    if group := summary.get("worst_srlg"):
        rows.append(
            ("Worst SRLG", f"MLU {summary['mlu_after_srlg_failure']:.5g}, when {group} fails")
        )
    return rows


def _class_table(plan: Plan) -> str:
    titles = ["Class", "Traffic", "MLU with those above", "Lower bound"]
    rows = [
        [
            one.traffic_class.name,
            format_rate(float(one.plan.demands.matrix.sum())),
            f"{one.mlu:.5g}",
            f"{one.lower_bound:.5g}",
            *([format_rate(one.plan.admission.admitted)] if one.plan.admission else []),
        ]
        for one in plan.classes
    ]
    titles += ["Admitted"] * bool(plan.admission)
    return table([titles, *rows], "<>>>>") if rows else ""


def _starved_table(summary: dict[str, Any]) -> str:
    rows = [
        (
            f"{one['source']} -> {one['target']}",
            one.get("class") or "",
            format_rate(one["demand"]),
            format_rate(one["admitted"]),
        )
        for one in summary.get("starved", [])[:_MOST_STARVED_LISTED]
    ]
    if not rows:
        return ""
    count = summary["starved_pairs"]
    title = "Starved pairs" + f" ({len(rows)} of {count:,})" * (count > len(rows))
    return table([(title, "Class" * ("classes" in summary), "Demand", "Admitted"), *rows], "<<>>")


def reading_report(files: InputFiles) -> str:
    topology, demands = files.topology_facts(), files.demand_facts()
    which = f"interval {files.interval} of {files.intervals:,}, from 0; --interval picks another"
    rows = [("Topology", topology["format"]), *account_rows(topology)]
    rows += [("Demands", f"{demands['format']}: {which if files.intervals > 1 else 'one matrix'}")]
    rows += account_rows(demands)
    for facts in files.other_facts():
        rows += [("Class", f"{facts['format']}: {facts['file']}"), *account_rows(facts)]
    return table(rows, "<<")


def plan_warnings(plan: Plan) -> list[str]:
    """The plan's own warnings, and what else a reader of the MLU alone would miss."""
    warnings = list(plan.summary()["warnings"])
    if plan.mlu == plan.unroutable_demand == 0:
        warnings.append("the matrix holds no traffic")
    if (reason := plan.solution.stop_reason) in _EARLY_STOPS:
        gap = plan.gap_any_routing if plan.steering else plan.gap
        warnings.append(f"stopped at a gap of {gap:.2%}: {reason.replace('_', ' ')}")
    return warnings


def _links(plan: Plan) -> str:
    down = sum(not link.live for link in plan.topology.links)
    links = counted(len(plan.topology.links), "directed link")
    return f"{links} ({down:,} down)" if down else links


def _duration(seconds: float) -> str:
    return f"{seconds * 1000:.1f} ms" if seconds < 1 else f"{seconds:.2f} s"
