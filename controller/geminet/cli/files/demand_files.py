"""The half of `inspect` and `convert` that deals with demands."""

import argparse
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from geminet.cli.demand_arguments import (
    DEMANDS_HELP,
    add_demand_arguments,
    demand_words,
)
from geminet.cli.input_files import InputFiles, account_rows
from geminet.cli.terminal import counted
from geminet.errors import InputError
from geminet.formats.contents import replacing
from geminet.formats.findings import Findings
from geminet.formats.traffic.writing import WRITERS, Traffic, form_of
from geminet.network.classes import DEFAULT_CLASS
from geminet.network.demands import Demands
from geminet.network.units import format_rate


@dataclass(frozen=True)
class DemandInventory:
    """What `inspect` reports about a file of demands."""

    format: str  # A folder may mix several.
    intervals: int
    empty_intervals: int
    pairs: int  # those with traffic in any interval
    silent_nodes: int  # those that never send or receive
    least_total: float
    greatest_total: float
    classes: list[str]  # by name; none if all traffic is in the default
    assumptions: list[str]
    unused: list[str]
    warnings: list[str]

    def rows(self) -> list[tuple[str, str]]:
        totals = dict.fromkeys(map(format_rate, (self.least_total, self.greatest_total)))
        silent = counted(self.silent_nodes, "node")
        return [
            ("Demands", self.format),
            ("Intervals", f"{self.intervals:,}, of which {self.empty_intervals:,} empty"),
            ("Pairs", f"{self.pairs:,} with traffic; {silent} with none"),
            ("Total", " to ".join(totals)),
            *([("Classes", ", ".join(self.classes))] if self.classes else []),
            *account_rows(vars(self), with_warnings=True),
        ]


def add_optional_demands(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("demands", nargs="?", type=Path, metavar="DEMANDS", help=DEMANDS_HELP)
    add_demand_arguments(parser)


def has_demands(given: argparse.Namespace) -> bool:
    if given.demands is None and (words := demand_words(given)):
        raise InputError("applies to DEMANDS, and none are given", words[0])
    return given.demands is not None


def inspect_demands(files: InputFiles) -> DemandInventory:
    """Summarise the demands. It reads every matrix, so a fault anywhere in a series shows."""
    series, classes = files.series(classes=()), set[str]()
    used, totals = np.zeros((len(files.reading.topology.nodes),) * 2, bool), []
    for demands in series:
        used |= demands.matrix > 0
        classes.update(demands.classes)
        totals.append(float(demands.matrix.sum()))
    return DemandInventory(
        intervals=len(series),
        empty_intervals=totals.count(0),
        pairs=int(used.sum()),
        silent_nodes=int((~(used.any(0) | used.any(1))).sum()),
        least_total=min(totals),
        greatest_total=max(totals),
        classes=sorted(classes),
        **files.demand_facts(),
    )


def notes_on(findings: Findings) -> list[str]:
    unused = [f"Left unused: {', '.join(findings.unused)}."] if findings.unused else []
    return findings.assumptions + unused


def _by_class(demands: Demands) -> Traffic:
    parts = demands.classes or {DEFAULT_CLASS: demands}
    return {name: one.matrix for name, one in parts.items()}


def convert_demands(given: argparse.Namespace, files: InputFiles) -> list[str]:
    """Write the demands to `--out`, or as CSV to standard output, and return notes on them."""
    out: Path | None = given.out
    form = form_of(out) if out else "csv"
    if out and out.exists() and out.samefile(given.demands):
        raise InputError("is the input, of which converting keeps only a part", str(out))
    if out and out.resolve().is_relative_to(given.demands.resolve()):
        raise InputError("is in the folder of the series, and would become part of it", str(out))
    write, findings, topology = WRITERS[form], files.demand_findings, files.reading.topology
    series = files.series(classes=None if form == "npy" else ())
    # Text is read through first: any matrix may have classes, and a pipe cannot take rows back.
    has_classes = form != "npy" and sum(bool(demands.classes) for demands in series) > 0
    matrices = (_by_class(demands) if has_classes else demands.matrix for demands in series)
    if out is None:
        write(sys.stdout.buffer, topology, matrices, len(series))
    else:
        with replacing(out) as file:
            write(file, topology, matrices, len(series))
    read = f"Read {', '.join(findings.formats)}: {counted(len(series), 'interval')}."
    return [read, *notes_on(findings)]
