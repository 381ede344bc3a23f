"""All single-link failures: the failure sweep, against solving each from nothing."""

import time

import geminet
from benchmarks.cases import case, seconds
from benchmarks.report import duration, table
from geminet.analysis.failures import single_failures, sweep_failures
from geminet.learning.checkpoint import load_model
from geminet.solver.solution import SolveOptions


def compare(name: str) -> list[object]:
    one = case(name)
    failures = single_failures(one.topology, ["link"])

    def failure_sweep() -> None:
        plan = geminet.solve(one.topology, one.matrix, device="cpu")
        sweep_failures(plan, ["link"], load_model(), SolveOptions(device="cpu"))

    ours, topologies = (
        seconds(failure_sweep),
        [one.topology.with_links_down(f.places) for f in failures],
    )
    started = time.perf_counter()
    for topology in topologies:
        geminet.solve(topology, one.matrix, device="cpu")
    cold = time.perf_counter() - started
    return [name, len(failures), duration(ours), duration(cold), f"**{cold / ours:.1f}**"]


def measure() -> str:
    header = ["Network", "Failures", "The sweep", "Cold paths plus solves", "Times faster"]
    return table(header, [compare("cogentco")])
