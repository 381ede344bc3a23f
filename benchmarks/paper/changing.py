"""A changing GEANT: its real traffic on layouts and capacities that a seeded generator makes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from benchmarks.cases import case, files
from geminet.formats.files import read_series
from geminet.learning.augmentation import AugmentedSampler, changed_capacities, changed_layout
from geminet.learning.checkpoint import load_model
from geminet.learning.scenarios import Sampler, Scenario, SeriesSampler
from geminet.network.arrays import Floats
from geminet.network.bundles import Bundles
from geminet.network.demands import Demands
from geminet.solver.model import Model
from geminet.solver.solution import SolveOptions
from geminet.solver.solve import solve

ITERATIONS = 10
SEED = 0
_TEST_SEED = 2025
_TEST_LAYOUTS = 3  # for each matrix
_TEST_CHANGES = (2, 9)


@dataclass(frozen=True, eq=False)
class Trial:
    scenario: Scenario
    optimum: float  # a lower bound within 0.01% of it, on the traffic that really came

    @classmethod
    def of(cls, scenario: Scenario) -> "Trial":
        matrix = scenario.matrix if scenario.actual is None else scenario.actual
        options = SolveOptions(gap=1e-4, device="cpu")
        found = solve(scenario.paths, scenario.capacity, matrix, load_model(), options)
        return cls(scenario, found.lower_bound)


@cache
def series() -> Sequence[Demands]:
    return list(read_series(files("geant")[1], case("geant").topology))


def first_test_interval() -> int:
    return len(series()) * 3 // 4


def unchanged(interval: int) -> Scenario:
    paths = case("geant").paths
    return Scenario(paths, paths.bundles.capacity, series()[interval].matrix)


def training_sampler(share: float = 1, method: str | None = None) -> Sampler:
    """This first `share` of the matrices before the test quarter, with no changes."""
    known = series()[: round(share * first_test_interval())]
    return SeriesSampler(case("geant").topology, known, method)


def changing_sampler(share: float = 1) -> AugmentedSampler:
    return AugmentedSampler(training_sampler(share), SEED)


@cache
def changing_trials() -> list[Trial]:
    """Every matrix of the last quarter, on layouts that training never sees."""
    seen = {_ends(layout.paths.bundles) for layout in changing_sampler().layouts(unchanged(0))}
    seen.add(_ends(unchanged(0).paths.bundles))
    rng, trials = np.random.default_rng(_TEST_SEED), []
    for interval in np.repeat(range(first_test_interval(), len(series())), _TEST_LAYOUTS):
        scenario = unchanged(interval)
        while _ends(scenario.paths.bundles) in seen:
            layout = changed_layout(unchanged(interval), rng.integers(*_TEST_CHANGES), rng)
            scenario = layout.carrying(unchanged(interval))
        trials.append(Trial.of(changed_capacities(scenario, rng)))
    return trials


def _ends(bundles: Bundles) -> bytes:
    return bundles.source.tobytes() + bundles.target.tobytes()


def served_mlu(model: Model, scenario: Scenario) -> float:
    """What `geminet solve --iterations 10` answers, under the traffic that really came."""
    options = SolveOptions(iterations=ITERATIONS, device="cpu")
    found = solve(scenario.paths, scenario.capacity, scenario.matrix, model, options)
    if scenario.actual is None:
        return found.mlu
    real = scenario.actual_problem(scenario.problem())
    return float((real.flows(found.price[real.live]) / real.capacity).max())


def mean_and_p99(ratios: Floats) -> str:
    return f"{np.mean(ratios):.3f}, {np.quantile(ratios, 0.99):.3f}"
