"""The public networks, each with its first matrix, and how calls on them are timed."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

from geminet import Topology, read_demands, read_topology
from geminet.learning.checkpoint import load_model
from geminet.network.arrays import Floats
from geminet.paths.pathset import PathSet
from geminet.paths.shortest import shortest_paths
from geminet.planning.loading import load_kernels
from geminet.solver.problem import Problem
from geminet.solver.solution import Solution, SolveOptions
from geminet.solver.solve import solve
from harness.requirements import DATA

TWELVE = (
    "geant", "abilene", "meta-pod-b", "uscarrier", "cogentco", "rf6461",
    "rf1239", "synth100", "kdl", "kdl-uniform", "kdl-hard", "asn",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Case:
    topology: Topology
    paths: PathSet
    matrix: Floats

    def problem(self) -> Problem:
        return Problem(self.paths, self.topology.bundles.capacity, self.matrix)

    def solve(self, learned: bool = True, **options: object) -> Solution:
        model, capacity = load_model() if learned else None, self.topology.bundles.capacity
        chosen = SolveOptions(**{"device": "cpu"} | options)
        return solve(self.paths, capacity, self.matrix, model, chosen)

    @cached_property
    def tight(self) -> Solution:
        """A solution so close that its bound and its MLU bracket the optimum."""
        return self.solve(gap=2e-4)


def files(name: str) -> tuple[Path, Path]:
    folder = DATA / "networks" / name
    if not folder.is_dir():
        raise SystemExit(f"{folder} is absent; set GEMINET_DATA")
    return folder / "topology.json", next(folder.glob("demands.*"))


@cache
def case(name: str) -> Case:
    load_kernels("cpu")
    topology_file, demands_file = files(name)
    topology = read_topology(topology_file, node_order="listed")
    matrix = read_demands(demands_file, topology).matrix
    return Case(topology, shortest_paths(topology.bundles), matrix)


def seconds(call: Callable[[], object], budget: float = 0.5, fewest: int = 3) -> float:
    """The median time of as many calls as fit in `budget` seconds."""
    times: list[float] = []
    while len(times) < fewest or sum(times) < budget:
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return statistics.median(times)
