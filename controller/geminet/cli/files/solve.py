"""`geminet solve`: from two files to a plan."""

import argparse
import json
import sys
from dataclasses import asdict
from pathlib import Path

from geminet.cli.arguments import add_json, add_topology
from geminet.cli.demand_arguments import DEMANDS_HELP, add_demand_arguments, demand_options
from geminet.cli.files.plan_report import plan_report, plan_warnings
from geminet.cli.files.solver_arguments import add_solver_arguments, path_policy, solver_options
from geminet.errors import InputError
from geminet.formats.files import naming_file, read_demands, read_topology
from geminet.formats.plans.export import check_plan_path, write_plan
from geminet.learning.checkpoint import load_model
from geminet.planning.planner import make_plan
from geminet.planning.warm_up import load_kernels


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
    add_json(parser)
    parser.add_argument("--out", type=Path, metavar="PLAN", help="write the plan: .npz or .json")
    add_demand_arguments(parser)
    add_solver_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    options = solver_options(arguments)
    if arguments.out:
        _check_out(arguments.out, inputs=[arguments.topology, arguments.demands])
    topology = read_topology(arguments.topology, arguments.default_capacity, arguments.format)
    with naming_file(arguments.topology):
        topology.require_capacities()
    reading = demand_options(arguments, topology)
    demands = read_demands(arguments.demands, topology, arguments.interval, reading)
    model = load_model(arguments.model)
    policy = path_policy(arguments, topology)

    load_kernels(options.device, policy.edits_paths)
    plan = make_plan(topology, demands, model, options, policy)
    if arguments.out:
        write_plan(plan, arguments.out)

    warnings = plan_warnings(plan)
    if arguments.json:
        busiest = [asdict(link) for link in plan.busiest_links()]
        print(json.dumps({**plan.summary(), "warnings": warnings, "busiest_links": busiest}))
    else:
        print(plan_report(plan, arguments.out), flush=True)
    for warning in warnings:
        print(f"geminet: warning: {warning}", file=sys.stderr)
    return 0


def _check_out(out: Path, inputs: list[Path]) -> None:
    check_plan_path(out)
    if out.exists() and any(path.exists() and out.samefile(path) for path in inputs):
        raise InputError("is one of the inputs; the plan would overwrite it", str(out))
