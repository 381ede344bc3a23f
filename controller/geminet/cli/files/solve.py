"""`geminet solve`: from two files to a plan."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path

from geminet.cli.arguments import add_json, add_topology
from geminet.cli.demand_arguments import DEMANDS_HELP, add_demand_arguments
from geminet.cli.files.class_arguments import (
    add_class_arguments,
    class_inputs,
)
from geminet.cli.files.planning_inputs import read_planning_inputs
from geminet.cli.files.solve_report import plan_report, plan_warnings, reading_report
from geminet.cli.files.solver_arguments import (
    add_objective_arguments,
    add_solver_arguments,
)
from geminet.cli.input_files import print_warnings
from geminet.errors import InputError
from geminet.formats.contents import check_folder
from geminet.formats.plans.admitted import write_admitted
from geminet.formats.plans.export import check_plan_path, write_plan, write_policies
from geminet.planning.rounding import FEWEST_SLOTS, MOST_SLOTS
from geminet.planning.sr_policies import (
    COLORS,
    DEFAULT_COLOR,
    require_colors,
    require_segments,
    sr_policies,
)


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
        help="theirs, for the default class (default: %(default)s)",
    )
    add_class_arguments(parser)
    add_objective_arguments(parser).add_argument(
        "--admitted",
        type=Path,
        metavar="FILE",
        help="with throughput, write each pair's admitted rate as CSV",
    )
    add_demand_arguments(parser)
    add_solver_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    if (slots := arguments.slots) is not None and not FEWEST_SLOTS <= slots <= MOST_SLOTS:
        raise InputError(f"must be from {FEWEST_SLOTS} to {MOST_SLOTS}, not {slots}", "--slots")
    if arguments.color not in COLORS:
        raise InputError(f"must be from 1 to {COLORS[-1]:,}, not {arguments.color}", "--color")
    inputs = [arguments.topology, arguments.demands, *class_inputs(arguments)]
    inputs += [arguments.pairs] if arguments.pairs else []
    if arguments.out:
        _check_out(arguments.out, inputs)
    if arguments.policies:
        _check_policies(arguments.policies, arguments.out, inputs)
    if arguments.admitted:
        _check_admitted(arguments.admitted, arguments.objective, inputs)
    planning = read_planning_inputs(arguments)
    if arguments.policies:
        require_segments(planning.topology, planning.policy)
        require_colors(planning.policy.classes, arguments.color)

    plan = planning.plan(slots=slots)
    if arguments.out:
        write_plan(plan, arguments.out)
    if arguments.policies:
        write_policies(sr_policies(plan, arguments.color), arguments.policies)
    if arguments.admitted:
        write_admitted(plan, arguments.admitted)

    files, warnings = planning.files, planning.warnings + plan_warnings(plan)
    if arguments.json:
        busiest = [asdict(link) for link in plan.busiest_links()]
        facts = {"warnings": warnings, "busiest_links": busiest}
        taken = {"interval": files.interval, "intervals": files.intervals}
        read = {"topology": files.topology_facts(), "demands": files.demand_facts()}
        others = {"class_files": files.other_facts()} if files.other_facts() else {}
        print(json.dumps({**plan.summary(), **facts, **taken, **read, **others}))
    else:
        print(plan_report(plan, arguments.out), reading_report(files), sep="\n\n", flush=True)
    print_warnings(warnings)
    return 0


def _check_out(out: Path, inputs: list[Path]) -> None:
    check_plan_path(out)
    _refuse_input(out, inputs)


def _check_admitted(path: Path, objective: str, inputs: list[Path]) -> None:
    if objective != "throughput":
        raise InputError("needs --objective throughput", "--admitted")
    if path.suffix.lower() != ".csv" or path.is_dir():
        raise InputError("admitted rates need a file whose name ends in .csv", str(path))
    check_folder(path)
    _refuse_input(path, inputs)


def _refuse_input(out: Path, inputs: list[Path]) -> None:
    if out.exists() and any(path.exists() and out.samefile(path) for path in inputs):
        raise InputError("is one of the inputs; the plan would overwrite it", str(out))


def _check_policies(path: Path, out: Path | None, inputs: list[Path]) -> None:
    if path.suffix.lower() != ".json":
        raise InputError("the name of a file of policies must end in .json", str(path))
    if out and out.resolve() == path.resolve():
        raise InputError("is also the plan's file", str(path))
    _check_out(path, inputs)
