"""`geminet generate`: seeded gravity traffic for a topology."""

import argparse
import json
import math
import sys
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from geminet.cli.arguments import add_json, add_topology, checked
from geminet.cli.input_files import InputFiles, print_warnings
from geminet.cli.terminal import printable, show_progress
from geminet.errors import InputError, quoted
from geminet.formats.contents import replacing
from geminet.formats.files import naming_file
from geminet.formats.traffic.writing import WRITERS, form_of
from geminet.library import solve
from geminet.network.arrays import Floats
from geminet.network.topology import Topology
from geminet.network.units import LARGEST_RATE, format_rate, parse_rate
from geminet.traffic.gravity import gravity_series

DEFAULT_LOAD = 0.7
MAX_INTERVALS = 1_000_000
MAX_RATES = 2**30  # in all matrices together: 8 GiB as .npy
_GAP = 0.002


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_topology(parser)
    size = parser.add_mutually_exclusive_group()
    size.add_argument(
        "--load",
        type=checked(_load),
        metavar="MLU",
        help=f"the MLU of the best plan, in the busiest interval (default: {DEFAULT_LOAD})",
    )
    size.add_argument(
        "--total",
        type=checked(parse_rate),
        metavar="RATE",
        help="the sum of the busiest matrix instead, such as 400Gbps; needs no capacities",
    )
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="(default: 0)")
    parser.add_argument(
        "--intervals", type=int, default=1, metavar="T", help="how many matrices (default: 1)"
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DEMANDS",
        help=".npy, .csv or .json (default: CSV on standard output)",
    )
    add_json(parser)


def run(arguments: argparse.Namespace) -> int:
    out, count = arguments.out, arguments.intervals
    form = _checked_form(arguments)
    files = InputFiles(arguments, None)
    topology = files.topology(needs_capacities=False)
    print_warnings(f"{arguments.topology}: {one}" for one in files.reading.findings.warnings)
    most = min(MAX_INTERVALS, MAX_RATES // len(topology.nodes) ** 2)
    if not 1 <= count <= most:
        raise InputError(f"must be from 1 to {most:,} for this network, not {count}", "--intervals")

    def matrices() -> Iterator[Floats]:
        """The series, drawn anew for each pass, since a long one does not fit in memory."""
        return islice(gravity_series(topology, arguments.seed), count)

    peak = max(float(matrix.sum()) for matrix in matrices())
    load = None if arguments.total is not None else arguments.load or DEFAULT_LOAD
    with naming_file(arguments.topology):
        if peak == 0:
            raise InputError("has no two nodes that a working link connects")
        scale = arguments.total / peak if load is None else _scale(topology, matrices(), load)
    if not 0 < peak * scale <= LARGEST_RATE:
        raise InputError(f"the traffic must sum to more than 0 and at most {LARGEST_RATE:g}")
    scaled = (matrix * scale for matrix in matrices())
    if out is None:
        WRITERS[form](sys.stdout.buffer, topology, scaled, count)
        return 0
    with replacing(out) as file:
        WRITERS[form](file, topology, scaled, count)

    if arguments.json:
        facts = {"nodes": len(topology.nodes), "intervals": count, "seed": arguments.seed}
        print(json.dumps({"out": str(out), **facts, "load": load, "total": peak * scale}))
    else:
        written = "1 matrix" if count == 1 else f"{count:,} matrices, the busiest"
        mlu = "" if load is None else f" The best plan's MLU reaches {load:g}."
        print(
            f"Wrote {printable(str(out))}: {written} with {format_rate(peak * scale)} in all.{mlu}"
        )
    return 0


def _scale(topology: Topology, matrices: Iterable[Floats], load: float) -> float:
    """The factor that brings the best MLU of the busiest matrix to `load`."""
    topology.require_capacities()
    plan, highest = None, 0.0
    try:
        for interval, matrix in enumerate(matrices):
            show_progress(f"Solving interval {interval:,}")
            plan = solve(topology, matrix, gap=_GAP, previous=plan)
            highest = max(highest, plan.mlu)
    finally:
        show_progress("")
    # Rounded, so that the solver's last digits do not change what a seed gives.
    return float(f"{load / highest:.4g}")


def _checked_form(arguments: argparse.Namespace) -> str:
    out = arguments.out
    if arguments.seed < 0:
        raise InputError(f"must be a whole number from 0 up, not {arguments.seed}", "--seed")
    if out is None:
        if arguments.json:
            raise InputError("needs --out, since the demands would go to standard output", "--json")
        return "csv"
    if out.exists() and arguments.topology.exists() and out.samefile(arguments.topology):
        raise InputError("is the topology; the demands would overwrite it", str(out))
    return form_of(out)


def _load(text: str) -> float:
    try:
        load = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        load = math.nan
    if not 1e-6 <= load <= 1e6:
        raise InputError(f"must be a positive MLU such as 0.7 or 70%, not {quoted(text)}")
    return load
