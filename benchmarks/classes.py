"""What priority costs: the top class beside its best alone, and all beside their best as one."""

import numpy as np

import geminet
from benchmarks.cases import case
from benchmarks.report import table
from geminet.network.arrays import Floats

NETWORKS = ("geant", "abilene", "geant2012", "interoute", "cogentco", "rf6461")
PATHS = {"4 shortest": {}, "adaptive": {"paths": "adaptive"}, "`--base igp`": {"base": "igp"}}
MIXES = ("copies", "pairs", "sites", "shuffled")
_SHARES = np.array([0.2, 0.3, 0.5])
_TIGHT_GAP = 0.002


def three_classes(matrix: Floats, mix: str, seed: int = 0) -> list[Floats]:
    """Scaled copies; random shares by pair or by site; or the matrix with its nodes shuffled."""
    random, nodes = np.random.default_rng(seed), len(matrix)
    if mix == "shuffled":
        orders = random.permutation(nodes), random.permutation(nodes), np.arange(nodes)
        return [s * matrix[np.ix_(order, order)] for s, order in zip(_SHARES, orders, strict=True)]
    if mix == "pairs":
        shares = random.dirichlet(1.5 * _SHARES, matrix.shape)
    elif mix == "sites":
        sent, received = random.dirichlet(1.5 * _SHARES, nodes), random.dirichlet([0.7] * 3, nodes)
        shares = sent[:, None] * received + 1e-12
        shares /= shares.sum(axis=2, keepdims=True)
    else:
        shares = np.ones((nodes, nodes, 1)) * _SHARES
    return [matrix * shares[..., place] for place in range(3)]


def _figures(name: str, mix: str, paths: dict) -> tuple[float, float, float]:
    topology, (top, middle, rest) = case(name).topology, three_classes(case(name).matrix, mix)
    classes = [{"name": "top", "demands": top}, {"name": "middle", "demands": middle}]

    def quickest(matrix: Floats, **options: object) -> geminet.Plan:
        tries = 2 if paths and len(matrix) > 50 else 5
        plans = (geminet.solve(topology, matrix, **paths, **options) for _ in range(tries))
        return min(plans, key=lambda plan: plan.seconds["solve"])

    def best(matrix: Floats) -> float:
        """A proved bound, so that the ratios to it err upward."""
        free = {"paths": "adaptive", "max_paths": 256} if paths else {}
        plan = geminet.solve(topology, matrix, gap=_TIGHT_GAP, **free)
        return plan.lower_bound_any_routing if paths else plan.lower_bound

    plan, one = quickest(rest, classes=classes), quickest(total := top + middle + rest)
    slower = plan.seconds["solve"] / one.seconds["solve"]
    return plan.classes[0].mlu / best(top), plan.mlu / best(total), slower


def measure(networks: tuple[str, ...] = NETWORKS) -> str:
    rows = []
    for label, paths in PATHS.items():
        for name in networks:
            top, every, slower = np.array([_figures(name, mix, paths) for mix in MIXES]).T
            worst = f"{top.max():.3f}", f"{every.max():.3f}"
            rows.append(
                [f"{name}, {label}", *worst, f"{np.median(slower):.1f}", f"{slower.max():.1f}"]
            )
    header = [
        "Top / its best alone",
        "All / their best as one",
        "Time / one class: median",
        "worst",
    ]
    return table(["Network and paths", *header], rows)
