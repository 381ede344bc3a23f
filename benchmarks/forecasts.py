"""Plans for traffic that is not known yet, judged on the last quarter of four real series."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from benchmarks.baselines import KINDS, DensePaths, train
from benchmarks.cases import case, files
from benchmarks.report import table
from geminet.formats.files import read_series
from geminet.learning.checkpoint import load_model
from geminet.network.arrays import Floats
from geminet.planning.ecmp import Ecmp
from geminet.planning.hedging import DEFAULT_STRENGTH, hedge
from geminet.planning.plan import Plan
from geminet.planning.planner import make_plan
from geminet.solver.pairwise import PairRatios, pair_flows
from geminet.solver.solution import SolveOptions
from geminet.traffic.forecast import METHODS, WINDOW, forecast

NETWORKS = ("geant", "abilene", "meta-pod-a", "meta-pod-b")
_TIGHT = SolveOptions(gap=1e-3, device="cpu")  # so that the checkpoint hardly matters


class Trial:
    """One series. A method's score has its MLU over the optimum, for each judged interval."""

    def __init__(self, name: str) -> None:
        self.topology, self.paths = case(name).topology, case(name).paths
        self.series = list(read_series(files(name)[1], self.topology))
        self.matrices = np.array([demands.matrix for demands in self.series])
        self.judged = range(len(self.series) * 3 // 4, len(self.series))
        self._dense = DensePaths(self.paths)
        self.optimum = np.array([self._mlu(self.exact(self.matrices[t]), t) for t in self.judged])

    def score(self, ratios: Iterable[PairRatios]) -> Floats:
        return np.array(list(map(self._mlu, ratios, self.judged))) / self.optimum

    def _mlu(self, ratios: PairRatios, interval: int) -> float:
        return self.paths.bundles.mlu(pair_flows(self.paths, self.matrices[interval], ratios))

    def exact(self, matrix: Floats) -> PairRatios:
        """HiGHS's optimum. A pair with no demand takes its shortest path."""
        dense = self._dense
        pairs, per_pair, links = dense.crosses.shape
        demand = matrix[dense.sources, dense.targets]
        loads = (dense.crosses / dense.capacity).numpy() * (demand / demand.max())[:, None, None]
        usable = ~dense.absent.numpy() & ((demand > 0)[:, None] | (np.arange(per_pair) == 0))
        pair, rank = np.nonzero(usable)
        count = len(pair)
        result = linprog(
            np.r_[np.zeros(count), 1],
            A_ub=sparse.csr_array(np.c_[loads[usable].T, -np.ones(links)]),
            b_ub=np.zeros(links),
            A_eq=sparse.csr_array((np.ones(count), (pair, np.arange(count))), (pairs, count + 1)),
            b_eq=np.ones(pairs),
        )
        if not result.success:
            raise RuntimeError(result.message)
        ratios = np.zeros((*matrix.shape, per_pair), np.float32)
        ratios[dense.targets[pair], dense.sources[pair], rank] = result.x[:count]
        return ratios

    def plans(self) -> Iterator[tuple[Plan, Plan]]:
        """Geminet's plan on the last matrix, as it is and hedged."""
        model, plan = load_model(), None
        for t in self.judged:
            plan = make_plan(self.topology, self.series[t - 1], model, _TIGHT, previous=plan)
            yield plan, hedge(plan, self.series[t - WINDOW : t], DEFAULT_STRENGTH)


def peer_scores(trial: Trial) -> tuple[dict[str, Floats], dict[str, int]]:
    """The scores, and the number of weights of the methods that have any."""
    ecmp, matrices, weights = Ecmp(trial.paths.bundles), trial.matrices, {}
    scores = {"ECMP": np.array([ecmp.mlu(matrices[t]) for t in trial.judged]) / trial.optimum}
    for method in METHODS:
        forecasts = (forecast(matrices[:t], method) for t in trial.judged)
        scores[f"LP on `{method}`"] = trial.score(map(trial.exact, forecasts))
    for kind in KINDS:
        baseline = train(kind, trial.paths, matrices[: trial.judged.start])
        scores[kind] = trial.score(baseline.ratios(matrices[:t]) for t in trial.judged)
        weights[kind] = baseline.weights
    return scores, weights


def own_scores(trial: Trial) -> tuple[dict[str, Floats], str]:
    """The scores, and what hedging adds to the distance that the forecast traffic travels."""
    plain, hedged = zip(*trial.plans(), strict=True)
    scores = {
        label: trial.score(plan.pair_ratios() for plan in plans)
        for label, plans in [("Geminet", plain), ("**Geminet, `--robust`**", hedged)]
    }
    before, after = (
        sum(plan.flow @ trial.paths.bundles.metric for plan in plans) for plans in (plain, hedged)
    )
    return scores, f"{after / before - 1:+.1%}"


def measure() -> str:
    figures, facts = [], []
    for name in NETWORKS:
        trial = Trial(name)
        (peers, weights), (own, added_distance) = peer_scores(trial), own_scores(trial)
        figures.append(
            {
                method: f"{score.mean():.3f} / {np.percentile(score, 99):.3f}"
                for method, score in (peers | own).items()
            }
        )
        facts.append(
            {
                "Intervals judged": len(trial.judged),
                "Distance added by `--robust`": added_distance,
                "Weights of DOTE and FIGRET": f"{weights['DOTE']:,}",
                "Weights of Dual DOTE": f"{weights['Dual DOTE']:,}",
            }
        )
    return "\n\n".join(
        table([corner, *NETWORKS], [[row, *(one[row] for one in columns)] for row in columns[0]])
        for corner, columns in [("Mean / p99", figures), ("", facts)]
    )
