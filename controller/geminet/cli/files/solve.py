"""`geminet solve`: from two files to a plan, and its description for people."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path

from geminet.cli.arguments import add_json, add_topology
from geminet.cli.demand_arguments import DEMANDS_HELP, add_demand_arguments
from geminet.cli.files.solver_arguments import add_solver_arguments, path_policy, solver_options
from geminet.cli.input_files import InputFiles, account_rows, print_warnings
from geminet.cli.terminal import counted, link_table, table
from geminet.errors import InputError
from geminet.formats.plans.export import check_plan_path, write_plan, write_policies
from geminet.learning.checkpoint import load_model
from geminet.network.units import format_rate
from geminet.planning.loading import load_kernels
from geminet.planning.plan import Plan
from geminet.planning.planner import make_plan
from geminet.planning.rounding import FEWEST_SLOTS, MOST_SLOTS, rounded
from geminet.planning.sr_policies import COLORS, DEFAULT_COLOR, require_segments, sr_policies
from geminet.solver.solution import StopReason

_EARLY_STOPS = (StopReason.TIME_LIMIT, StopReason.STALLED)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_topology(parser)
    parser.add_argument("demands", type=Path, metavar="DEMANDS", help=DEMANDS_HELP)
    parser.add_argument(
        "--interval",
        type=int,
        default=0,
        metavar="I",
        help="which matrix of a series; -1 is the last (default: 0, the first)",
    )
    parser.add_argument(
        "--slots",
        type=int,
        metavar="N",
        help=f"round ratios to multiples of 1 / N, from {FEWEST_SLOTS} to {MOST_SLOTS}, as the "
        "daemon does for switches, and report the MLU after that",
    )
    add_json(parser)
    parser.add_argument("--out", type=Path, metavar="PLAN", help="write the plan: .npz or .json")
    parser.add_argument(
        "--policies", type=Path, metavar="FILE", help="with --base igp, write SR policies as JSON"
    )
    parser.add_argument(
        "--color",
        type=int,
        default=DEFAULT_COLOR,
        metavar="N",
        help="theirs (default: %(default)s)",
    )
    add_demand_arguments(parser)
    add_solver_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    options = solver_options(arguments)
    if (slots := arguments.slots) is not None and not FEWEST_SLOTS <= slots <= MOST_SLOTS:
        raise InputError(f"must be from {FEWEST_SLOTS} to {MOST_SLOTS}, not {slots}", "--slots")
    if arguments.color not in COLORS:
        raise InputError(f"must be from 1 to {COLORS[-1]:,}, not {arguments.color}", "--color")
    if arguments.out:
        _check_out(arguments.out, inputs=[arguments.topology, arguments.demands])
    if arguments.policies:
        _check_policies(arguments.policies, arguments.out, [arguments.topology, arguments.demands])
    files = InputFiles(arguments, arguments.demands)
    topology, demands = files.topology(), files.matrix(arguments.interval)
    model = load_model(arguments.model)
    policy = path_policy(arguments, topology)
    if arguments.policies:
        require_segments(topology, policy)

    load_kernels(options.device, policy)
    plan = make_plan(topology, demands, model, options, policy)
    if slots or plan.is_for_routers:  # Their weights are whole numbers.
        plan = rounded(plan, slots or MOST_SLOTS)
    if arguments.out:
        write_plan(plan, arguments.out)
    if arguments.policies:
        write_policies(sr_policies(plan, arguments.color), arguments.policies)

    warnings = files.warnings() + plan_warnings(plan)
    if arguments.json:
        busiest = [asdict(link) for link in plan.busiest_links()]
        facts = {"warnings": warnings, "busiest_links": busiest}
        taken = {"interval": files.interval, "intervals": files.intervals}
        read = {"topology": files.topology_facts(), "demands": files.demand_facts()}
        print(json.dumps({**plan.summary(), **facts, **taken, **read}))
    else:
        print(plan_report(plan, arguments.out), _reading_report(files), sep="\n\n", flush=True)
    print_warnings(warnings)
    return 0


def _check_out(out: Path, inputs: list[Path]) -> None:
    check_plan_path(out)
    if out.exists() and any(path.exists() and out.samefile(path) for path in inputs):
        raise InputError("is one of the inputs; the plan would overwrite it", str(out))


def _check_policies(path: Path, out: Path | None, inputs: list[Path]) -> None:
    if path.suffix.lower() != ".json":
        raise InputError("the name of a file of policies must end in .json", str(path))
    if out and out.resolve() == path.resolve():
        raise InputError("is also the plan's file", str(path))
    _check_out(path, inputs)


def plan_report(plan: Plan, written_to: Path | None = None) -> str:
    summary, topology = plan.summary(), plan.topology
    stages = (f"{stage} {_duration(seconds)}" for stage, seconds in plan.seconds.items())
    stop = (
        summary["stop_reason"].replace("_", " ").replace("limited", "at a limit on paths or pairs")
    )
    facts = [
        ("ECMP", f"{plan.mlu_ecmp:.5g}"),
        ("MLU", f"{plan.mlu:.5g}"),
        (
            "Any routing",
            f"at least {plan.lower_bound_any_routing:.5g} (gap {plan.gap_any_routing:.2%})",
        ),
        ("Lower bound", f"{plan.lower_bound:.5g} on the plan's own paths (gap {plan.gap:.2%})")
        if plan.steered_pairs is None
        else ("Steered", f"{counted(plan.steered_pairs, 'pair')}; the rest follow ECMP"),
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
    return "\n\n".join([table(facts, "<<"), *hints, *([link_table(loaded)] if loaded else [])])


def _reading_report(files: InputFiles) -> str:
    topology, demands = files.topology_facts(), files.demand_facts()
    which = f"interval {files.interval} of {files.intervals:,}, from 0; --interval picks another"
    rows = [("Topology", topology["format"]), *account_rows(topology)]
    rows += [("Demands", f"{demands['format']}: {which if files.intervals > 1 else 'one matrix'}")]
    return table(rows + account_rows(demands), "<<")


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
