"""`geminet replay`: how the plans would have done on a series of traffic."""

import argparse
import json
import time
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

from geminet.cli.arguments import add_json, add_topology
from geminet.cli.demand_arguments import DEMANDS_HELP, add_demand_arguments
from geminet.cli.files.class_arguments import (
    add_class_arguments,
    class_inputs,
    class_warnings,
    defined_classes,
    series_by_class,
)
from geminet.cli.files.replay_report import (
    replay_plot,
    replay_report,
    replay_summary,
    replay_warnings,
)
from geminet.cli.files.solver_arguments import add_solver_arguments, path_policy, solver_options
from geminet.cli.input_files import InputFiles, print_warnings
from geminet.cli.terminal import show_progress
from geminet.errors import InputError
from geminet.formats.contents import check_folder, replacing
from geminet.learning.checkpoint import load_model
from geminet.learning.replay import Outcome, replay
from geminet.network.demands import Demands
from geminet.planning.hedging import DEFAULT_STRENGTH, check_strength
from geminet.planning.loading import load_kernels
from geminet.planning.plan import Plan
from geminet.planning.planner import make_plan
from geminet.traffic.forecast import METHODS

_PROGRESS_SECONDS = 0.2


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_topology(parser)
    parser.add_argument("series", type=Path, metavar="SERIES", help=DEMANDS_HELP)
    add_demand_arguments(parser)
    add_json(parser)
    parser.add_argument("--plot", type=Path, metavar="FILE.svg", help="draw the MLU over time")
    parser.add_argument(
        "--all", action="store_true", help="list every interval, however many there are"
    )
    intervals = parser.add_argument_group("intervals (from 0, or back from -1 for the last)")
    intervals.add_argument("--first", type=int, default=0, metavar="I", help="start here")
    intervals.add_argument("--last", type=int, default=-1, metavar="I", help="end with this one")
    intervals.add_argument("--every", type=int, default=1, metavar="N", help="take every Nth")
    unknown = parser.add_argument_group("traffic that is not known yet")
    unknown.add_argument(
        "--forecast",
        choices=METHODS,
        help="plan each interval from those before it, and judge on what came",
    )
    unknown.add_argument(
        "--robust",
        type=float,
        nargs="?",
        const=DEFAULT_STRENGTH,
        metavar="STRENGTH",
        help="hedge bursty pairs (strength %(const)g); implies --forecast last",
    )
    add_class_arguments(parser)
    add_solver_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    options, strength = solver_options(arguments), arguments.robust or 0.0
    forecast = arguments.forecast or (None if arguments.robust is None else "last")
    check_strength(strength, "--robust")
    if arguments.plot:
        _check_plot(
            arguments.plot, [arguments.topology, arguments.series, *class_inputs(arguments)]
        )
    files = InputFiles(arguments, arguments.series)
    topology = files.topology()
    classes = defined_classes(arguments, topology)
    series = series_by_class(arguments, files, classes) if classes else files.series()
    intervals = _intervals(arguments, len(series), earliest=1 if forecast else 0)
    model, policy = load_model(arguments.model), path_policy(arguments, topology, classes)

    def planner(demands: Demands, previous: Plan | None) -> Plan:
        return make_plan(topology, demands, model, options, policy, previous=previous)

    load_kernels(options.device, policy)
    running = replay(topology, series, intervals, planner, forecast, strength)
    outcomes = _with_progress(running, len(intervals))

    planned_on = f"a forecast ({forecast})" if forecast else "each interval's own matrix"
    planned_on += f", hedged at strength {strength:g}" if strength else ""
    with_traffic = {own.name for one in outcomes for own in one.classes if own.traffic}
    warnings = files.warnings() + class_warnings(classes, with_traffic, arguments.series)
    warnings += replay_warnings(outcomes)
    if arguments.plot:
        title = f"{arguments.series.name}, planned on {planned_on}"
        with replacing(arguments.plot) as file:
            file.write(replay_plot(outcomes, title).encode())
    if arguments.json:
        settings = {"model": model.name, "forecast": forecast, "robust": strength}
        results = {"summary": replay_summary(outcomes), "intervals": list(map(asdict, outcomes))}
        print(json.dumps({**settings, **results, "warnings": warnings}))
    else:
        print(replay_report(outcomes, planned_on, model.name, arguments.all), flush=True)
    print_warnings(warnings)
    return 0


def _intervals(arguments: argparse.Namespace, count: int, earliest: int) -> range:
    if count <= earliest:
        raise InputError("holds one matrix, and a forecast needs two", str(arguments.series))
    for option, value in [("--first", arguments.first), ("--last", arguments.last)]:
        if not -count <= value < count:
            raise InputError(f"the series has intervals 0 to {count - 1}, and no {value}", option)
    if arguments.every < 1:
        raise InputError(f"must be 1 or more, not {arguments.every}", "--every")
    first, last = arguments.first % count, arguments.last % count
    if last < first:
        raise InputError(f"interval {last} comes before the first, {first}", "--last")
    if last < earliest:
        raise InputError("interval 0 has none before it to forecast from", "--last")
    return range(max(first, earliest), last + 1, arguments.every)


def _check_plot(plot: Path, inputs: list[Path]) -> None:
    """Refuse a plot that could not be written, before the replay, which may be long."""
    if plot.suffix.lower() != ".svg" or plot.is_dir():
        raise InputError("a plot must be a file whose name ends in .svg", str(plot))
    check_folder(plot)
    if plot.exists() and any(path.exists() and plot.samefile(path) for path in inputs):
        raise InputError("is one of the inputs; the plot would overwrite it", str(plot))


def _with_progress(running: Iterable[Outcome], total: int) -> list[Outcome]:
    outcomes, started, shown = [], time.monotonic(), -_PROGRESS_SECONDS
    try:
        for done, outcome in enumerate(running, 1):
            outcomes.append(outcome)
            if (spent := time.monotonic() - started) >= shown + _PROGRESS_SECONDS:
                shown, left = spent, spent * (total / done - 1)
                show_progress(f"{done:,} of {total:,} intervals, about {left:,.0f} s left")
    finally:
        show_progress("")
    return outcomes
