"""Training problems: a graph with generated metrics, capacities and traffic."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from geminet.learning.graphs import Graph
from geminet.network.arrays import Floats
from geminet.network.bundles import Bundles
from geminet.paths.pathset import NO_GROUP, PathSet
from geminet.paths.shortest import shortest_paths
from geminet.solver.problem import Problem
from geminet.traffic.gravity import varied_matrix


@dataclass(frozen=True, eq=False)
class Scenario:
    paths: PathSet
    capacity: Floats
    matrix: Floats  # what the model is told
    actual: Floats | None = None  # what really came, if `matrix` is a forecast

    def problem(self) -> Problem:
        return Problem(self.paths, self.capacity, self.matrix)

    def actual_problem(self, told: Problem) -> Problem:
        """The real traffic, which prices split just as they split that of `told`."""
        assert self.actual is not None
        real = Problem(self.paths, self.capacity, self.actual)
        real.standing_price = told.standing_price
        return real

    def with_traffic(self, change: Callable[[Floats], Floats]) -> "Scenario":
        actual = None if self.actual is None else change(self.actual)
        return replace(self, matrix=change(self.matrix), actual=actual)

    def has_traffic(self) -> bool:
        routable = self.paths.tables.pair_group.T != NO_GROUP
        return all(one[routable].any() for one in (self.matrix, self.actual) if one is not None)


def random_paths(graph: Graph, rng: Generator) -> PathSet:
    """Give the graph port speeds and metrics, and find its paths."""
    speed = _port_speeds(graph, rng)
    metric = _metrics(graph, speed, rng)
    source, target = np.concatenate([graph.edges, graph.edges[:, ::-1]]).astype(np.uint16).T
    order = np.lexsort((target, source))
    bundles = Bundles(
        len(graph.position),
        source[order],
        target[order],
        np.tile(speed, 2)[order],
        np.tile(metric, 2)[order],
    )
    return shortest_paths(bundles, int(rng.choice([2, 3, 4, 8], p=[0.03, 0.03, 0.9, 0.04])))


def random_scenario(paths: PathSet, rng: Generator) -> Scenario:
    bundles = paths.bundles
    matrix = varied_matrix(np.bincount(bundles.source, bundles.capacity).astype(float), rng)
    scenario = Scenario(paths, bundles.capacity, matrix)
    return _upgraded(scenario, rng) if rng.random() < 0.85 else scenario


def disturbed(scenario: Scenario, rng: Generator) -> Scenario:
    """The same network a little later: traffic has drifted, and perhaps a link has lost members."""
    nodes, drift = len(scenario.matrix), 10 ** rng.uniform(-2, -0.3)
    received, sent = rng.lognormal(0, drift, nodes), rng.lognormal(0, drift, (nodes, 1))
    capacity = scenario.capacity.copy()
    capacity[rng.integers(len(capacity), size=rng.integers(3))] *= rng.uniform(0.3, 1)
    return replace(scenario.with_traffic(lambda one: one * received * sent), capacity=capacity)


def _port_speeds(graph: Graph, rng: Generator) -> Floats:
    count = len(graph.edges)
    degree = np.bincount(graph.edges.ravel())[graph.edges]
    match rng.choice(["equal", "by degree", "mixed", "wild"], p=[0.35, 0.35, 0.27, 0.03]):
        case "equal":
            return np.ones(count)
        case "by degree":
            importance = degree.min(axis=1) if rng.random() < 0.5 else degree.sum(axis=1)
            tiers = np.quantile(importance, np.sort(rng.uniform(0.2, 0.95, rng.integers(1, 4))))
            return np.asarray(rng.choice([2.0, 4.0]) ** np.searchsorted(tiers, importance))
        case "mixed":
            return rng.choice([1, 2.5, 4, 10][: rng.integers(2, 5)], count)
        case _:
            return 10 ** rng.uniform(0, rng.uniform(2, 6), count)


def _metrics(graph: Graph, speed: Floats, rng: Generator) -> Floats:
    match rng.choice(["hops", "distance", "speed", "tuned"], p=[0.5, 0.2, 0.15, 0.15]):
        case "hops":
            return np.ones(len(speed))
        case "distance":
            span = np.linalg.norm(np.diff(graph.position[graph.edges], axis=1)[:, 0], axis=1)
            return np.asarray(span + 0.05 * span.mean() + 1e-9)
        case "speed":
            return np.asarray(speed.max() / speed)
        case _:
            return rng.integers(1, rng.choice([4, 20]), len(speed)).astype(float)


def _upgraded(scenario: Scenario, rng: Generator) -> Scenario:
    """Widen the busiest links, as operators do.

    Left alone, most random networks have one unavoidable bottleneck and teach nothing.
    """
    problem = scenario.problem()
    price = np.zeros(len(scenario.capacity))
    for _ in range(rng.integers(1, 5)):
        utilisation = problem.flows(price) / scenario.capacity
        level = max(np.quantile(utilisation, 0.9), 0.01 * utilisation.max())
        price += 2 * np.log(np.maximum(utilisation / level, 1))
    level = np.quantile(utilisation, 1 - 10 ** rng.uniform(-2, -0.3))
    needed = np.maximum(utilisation / max(level, 0.01 * utilisation.max()), 1)
    slack = rng.lognormal(0, rng.uniform(0, 0.3), len(needed))
    return Scenario(scenario.paths, scenario.capacity * needed * slack, scenario.matrix)
