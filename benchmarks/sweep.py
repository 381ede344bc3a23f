"""The sweep of all single failures on files, against one cold start."""

import resource
import time

import geminet
from benchmarks.cases import case, seconds
from benchmarks.report import duration, table
from geminet.analysis.failures import single_failures, sweep_failures
from geminet.learning.checkpoint import load_model
from geminet.solver.solution import SolveOptions

_KINDS = "link", "node", "srlg"


def compare(name: str, worst: int | None) -> list[object]:
    one, options = case(name), SolveOptions(device="cpu")
    plan = geminet.solve(one.topology, one.matrix, device="cpu")
    sweep_failures(plan, ["node"], load_model(), options, worst=1)  # Loads the kernels.
    cold = seconds(lambda: geminet.solve(one.topology, one.matrix, device="cpu"), 2)
    started, system = time.perf_counter(), resource.getrusage(resource.RUSAGE_SELF).ru_stime
    solved = len(sweep_failures(plan, _KINDS, load_model(), options, worst=worst))
    taken = time.perf_counter() - started
    system = resource.getrusage(resource.RUSAGE_SELF).ru_stime - system
    return [
        *(f"{name}, {f'the worst {worst}' if worst else 'every one'}",),
        *(len(single_failures(one.topology, _KINDS)), solved),
        *(duration(taken), duration(system), duration(cold), f"**{taken / cold:.0f}**"),
    ]


def measure() -> str:
    header = ["Asked for", "Failures", "Solved", "The sweep", "System time", "Cold start", "Ratio"]
    return table(header, [compare("cogentco", worst) for worst in (20, None)])
