"""Time to a proved 1%, against HiGHS and PDLP on the same paths."""

import math
from functools import partial

import numpy as np
from scipy import sparse

from benchmarks.cases import Case, case, seconds
from benchmarks.incidence import incidence
from benchmarks.racing import LABELS, Race, Run
from benchmarks.report import duration, plot, table
from geminet.network.arrays import Floats

TIME_LIMITS = {"uscarrier": 10, "cogentco": 10, "rf6461": 10, "kdl-uniform": 40}
_SMALLEST_PLOTTED_GAP = 1e-5


def path_race(one: Case, limit: float) -> Race:
    """The LP on paths. Variables: each path's ratio, then the MLU, with 1 for shortest paths."""
    problem, (matrix, pair, _, demand) = one.problem(), incidence(one, only_with_demand=True)
    capacity, scale = problem.capacity, (problem.shortest_flow / problem.capacity).max()
    loads = (matrix * (demand[pair] / scale)[:, None] / capacity).T.tocsc()
    sums = sparse.csc_array((np.ones(len(pair)), (pair, np.arange(len(pair)))))
    rows = [[loads, sparse.csc_array(-np.ones((len(capacity), 1)))], [sums, None]]

    def judge(ratio: Floats, dual: Floats) -> float:
        """The peer's answer is made valid, and then proved as ours is."""
        ratio, bound = ratio.clip(min=1e-12), problem.lower_bound(dual / capacity)
        mlu = scale * (loads @ (ratio / np.bincount(pair, ratio)[pair])).max()
        return mlu / bound - 1 if bound else math.inf

    return Race(sparse.block_array(rows, format="csc"), np.ones(len(demand)), judge, 0.01, limit)


def own_curve(one: Case, learned: bool) -> dict[float, Run]:
    solves = {gap: partial(one.solve, learned, gap=gap) for gap in (0.3, 0.1, 0.01, 1e-3, 1e-4)}
    return {gap: Run(seconds(solve, 0.3), solve().gap) for gap, solve in solves.items()}


def measure() -> str:
    rows = []
    with plot("gap-against-time", 2, 2) as panels:
        for axes, (name, limit) in zip(panels, TIME_LIMITS.items(), strict=True):
            one = case(name)
            ours, alone, race = own_curve(one, True), own_curve(one, False), path_race(one, limit)
            peers, own_seconds = race.curves(), ours[0.01].seconds
            rows.append([name, duration(own_seconds), *race.cells(peers, own_seconds)])

            own = {"Geminet": ours.values(), "Geminet with no model": alone.values()}
            for marker, (label, runs) in zip("osD^v", (own | peers).items(), strict=True):
                time, gap = np.array(list(runs)).T
                axes.loglog(time, gap.clip(min=_SMALLEST_PLOTTED_GAP), marker=marker, label=label)
            axes.axhline(0.01, color="grey", linestyle=":")
            axes.set(title=name, xlabel="Seconds", ylabel="Proved gap")
        handles = panels[0].get_legend_handles_labels()
        panels[0].figure.legend(*handles, loc="outside lower center", ncols=5)
    header = ["Network", "Geminet", *LABELS.values(), "Times faster"]
    return table(header, rows) + "\n\n![Gap against time](images/gap-against-time.png)"
