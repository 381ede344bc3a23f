"""The most traffic that fits at 4 times overload: how close, and how soon beside HiGHS and PDLP."""

import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

from benchmarks.cases import Case, case, seconds
from benchmarks.incidence import incidence
from benchmarks.racing import LABELS, Race, Run
from benchmarks.report import duration, table
from geminet.network.arrays import Floats
from geminet.network.demands import Demands
from geminet.planning.plan import Plan
from geminet.planning.throughput.maximise import for_throughput, load_kernels
from geminet.solver.solution import SolveOptions

OVERLOAD = 4
NETWORKS = "geant", "abilene", "uscarrier", "cogentco", "rf6461", "rf1239", "kdl", "kdl-hard"
RACED, RACE_SECONDS = "cogentco", 10
_OPTIONS = SolveOptions(objective="throughput", device="cpu")


class PackingRace(Race):
    """Maximise `sums` . x, where every row is at most 1. A last, idle variable is not judged."""

    def curves(self) -> dict[str, list[Run]]:
        rows, matrix = self.matrix.shape[0], self.matrix
        lp = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}
        lp |= {"lower": np.full(rows, -np.inf), "upper": np.ones(rows)}
        links_only = self._replace(sums=np.empty(0))  # so that the judge sees every row's price
        with tempfile.TemporaryDirectory() as folder:
            np.savez(Path(folder) / "lp.npz", cost=-self.sums, **lp)
            return {name: links_only._curve(Path(folder), one) for one, name in LABELS.items()}


def overloaded(name: str) -> Case:
    one = case(name)
    return replace(one, matrix=one.matrix * OVERLOAD / one.solve(gap=0.002).lower_bound)


def admitted(one: Case) -> Plan:
    """All that follows the search for paths: the solve for the MLU, and then for throughput."""
    demands = Demands.from_matrix(one.topology, one.matrix)
    return for_throughput(Plan(one.topology, demands, one.solve(), "", {}), _OPTIONS)


def race(one: Case, limit: float) -> PackingRace:
    """The LP on paths. Each variable is the share of its pair's demand that a path carries."""
    crossed, pair, _, demand = incidence(one, only_with_demand=True)
    capacity, rate = one.problem().capacity, demand[pair]
    starts, unit = np.searchsorted(pair, np.arange(len(demand))), demand.mean()
    loads = (crossed * rate[:, None] / capacity).T.tocsc()
    sums = sparse.csc_array((np.ones(len(pair)), (pair, np.arange(len(pair)))))
    idle = sparse.csc_array((len(capacity), 1))

    def judge(share: Floats, dual: Floats) -> float:
        """The peer's answer is cut until it fits, and then proved as ours is."""
        share = share.clip(min=0)
        share = share / np.maximum(sums @ share, 1)[pair]
        excess = np.maximum(loads @ share, 1)[crossed.indices]
        fitting = rate @ (share / np.maximum.reduceat(excess, crossed.indptr[:-1]))
        price = dual[: len(capacity)] * unit / capacity
        cheapest = np.minimum.reduceat(crossed @ price, starts)
        bound = price @ capacity + demand @ np.maximum(1 - cheapest, 0)
        return min(bound, demand.sum()) / max(fitting, 1e-300) - 1

    matrix = sparse.block_array([[loads, idle], [sums, None]], format="csc")
    return PackingRace(matrix, np.r_[rate / unit, 0], judge, _OPTIONS.gap, limit)


def measure() -> str:
    load_kernels()
    rows, cases, took = [], {name: overloaded(name) for name in NETWORKS}, {}
    for name, one in cases.items():
        plan, took[name] = admitted(one), seconds(partial(admitted, one), fewest=1)
        found = plan.admission
        fullest = plan.topology.bundles.mlu(plan.flow_under(one.matrix * found.share))
        figures = f"{found.admitted / found.upper_bound:.4f}", f"{fullest:.4f}"
        share = f"{found.admitted / one.matrix.sum():.0%}"
        rows.append([name, share, *figures, f"{found.starved_pairs:,}", duration(took[name])])
    header = ["Network", "Admitted", "Admitted / bound", "Fullest link", "Starved pairs", "Time"]
    peers = race(cases[RACED], RACE_SECONDS)
    raced = [RACED, duration(took[RACED]), *peers.cells(peers.curves(), took[RACED])]
    times = table(["Network", "Geminet", *LABELS.values(), "Times faster"], [raced])
    return f"{table(header, rows)}\n\n{times}"
