"""What adaptive paths gain, what they cost, and how they compare with the link-flow LP."""

import math
from functools import partial

import numpy as np

import geminet
from benchmarks.cases import Case, case, files, seconds
from benchmarks.link_flow import LinkFlowLp
from benchmarks.process import peak_gibibytes
from benchmarks.racing import LABELS, Race
from benchmarks.report import duration, table
from geminet.network.arrays import Floats
from geminet.paths.bound import cheapest_flows
from geminet.solver.pairwise import path_sums

_ZOO = ("geant2012", "ntt", "interoute", "tatanld", "gtsce", "cogentco")
_LARGE = ("kdl-uniform", "kdl-hard")
_TIME_LIMIT = 10


def _stretch(plan: geminet.Plan) -> str:
    """Path stretch: the mean over all traffic, and the worst of any path with 1% of its pair."""
    length, ratios = path_sums(plan.paths, plan.paths.bundles.metric, np.nan), plan.pair_ratios()
    mean = plan.flow @ plan.paths.bundles.metric / np.nansum(length[..., 0] * plan.demands.matrix.T)
    return f"{mean:.2f}, {(length / length[..., :1])[ratios > 0.01].max():.1f}"


def _timed(one: Case, paths: str) -> tuple[geminet.Plan, float]:
    """A cold run: paths, solve and proof."""
    plans: list[geminet.Plan] = []
    solve = partial(geminet.solve, one.topology, one.matrix, paths=paths, device="cpu")
    took = seconds(lambda: plans.append(solve()), fewest=1)
    return plans[-1], took


def link_flow_race(one: Case, scale: float) -> Race:
    bundles = one.topology.bundles
    lp = LinkFlowLp(bundles, one.matrix, scale)

    def judge(flow: Floats, dual: Floats) -> float:
        """The peer's gap. Its flows are taken as they are if 99% of the traffic is conserved."""
        lost = lp.matrix[len(dual) :] @ np.r_[flow, 0] - lp.sent
        price = one.problem().on_all_bundles(dual / lp.capacity)
        paid = price @ cheapest_flows(bundles, price, one.matrix)
        if np.abs(lost).sum() > 0.01 * lp.sent.sum() or paid <= 0:
            return math.inf
        return scale * (lp.loads @ flow).max() * (price @ bundles.capacity) / paid - 1

    return Race(lp.matrix, lp.sent, judge, 0.03, _TIME_LIMIT)


def measure() -> str:
    gains, races, memory = [], [], []
    geminet.solve(case("ntt").topology, case("ntt").matrix, paths="adaptive")  # Loads the kernels.
    for name in (*_ZOO, *_LARGE):
        (fixed, fixed_time), (plan, time) = (
            _timed(case(name), mode) for mode in ("shortest", "adaptive")
        )
        ratios = (f"{one.mlu / plan.lower_bound_any_routing:.3f}" for one in (fixed, plan))
        times = duration(time), f"{time / fixed_time:.1f}"
        gains.append([name, *ratios, _stretch(fixed), _stretch(plan), *times])
        if name in ("gtsce", "cogentco"):
            race = link_flow_race(case(name), plan.mlu)
            races.append([name, duration(time), *race.cells(race.curves(), time)])
        if name in _LARGE:
            peak = peak_gibibytes("solve", *files(name), "--paths", "adaptive")
            memory.append(f"{peak:.2f} GiB on {name}")
    header = [
        *("Network", "MLU / bound: shortest", "adaptive"),
        *("Stretch, mean and worst: shortest", "adaptive", "Time", "Over shortest's"),
    ]
    return "\n\n".join(
        [
            table(header, gains),
            f"The whole command peaks at {' and '.join(memory)}.",
            table(["Link-flow LP", "Geminet", *LABELS.values(), "Times faster"], races),
        ]
    )
