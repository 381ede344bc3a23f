"""Training problems and their samplers: graphs with generated metrics, capacities and traffic."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import Protocol

import numpy as np
from numpy.random import Generator

from geminet.errors import InputError
from geminet.learning.graphs import Graph
from geminet.network.arrays import Flags, Floats
from geminet.network.bundles import Bundles
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.paths.edits import Edits, with_edits
from geminet.paths.expand import connected_pairs, expand
from geminet.paths.pathset import NO_GROUP, PathSet
from geminet.paths.shortest import shortest_paths
from geminet.solver.problem import Problem
from geminet.solver.solve import problem_on
from geminet.traffic.forecast import WINDOW, forecast
from geminet.traffic.gravity import varied_matrix

_TRAINING_NETWORKS = 1500
_VALIDATION_NETWORKS = 96
_VALIDATION_INTERVALS = 16
_MOST_DRAWS = 200
_PRICED_PATHS_SHARE = 0.12
# Until the backward pass, a link takes up to 80 kB and a pair about 40 bytes.
_LINKS_AT_ONCE = 3_000
_PAIRS_AT_ONCE = 2**21
_CACHED_PAIRS = 2**23


@dataclass(frozen=True, eq=False)
class Scenario:
    """One training problem."""

    paths: PathSet
    capacity: Floats
    matrix: Floats  # what the model is told
    actual: Floats | None = None  # what really came, if `matrix` is a forecast

    def problem(self, device: str | None = None) -> Problem:
        return problem_on(device, self.paths, self.capacity, self.matrix)

    def actual_problem(self, told: Problem, device: str | None = None) -> Problem:
        """The real traffic, which prices split just as they split that of `told`."""
        assert self.actual is not None
        real = problem_on(device, self.paths, self.capacity, self.actual)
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
    paths = shortest_paths(bundles, int(rng.choice([2, 3, 4, 8], p=[0.03, 0.03, 0.9, 0.04])))
    return _with_priced_paths(paths, rng) if rng.random() < _PRICED_PATHS_SHARE else paths


def _with_priced_paths(paths: PathSet, rng: Generator) -> PathSet:
    """Replace each pair's longest path by its cheapest under some traffic, as adaptive paths do."""
    bundles, problem = paths.bundles, _unplanned(paths, rng).problem()
    price = problem.standing_price + 4 * _congestion(problem, rng)[0]
    sources, targets = connected_pairs(paths)
    found = expand(shortest_paths(replace(bundles, metric=price), 1), sources, targets)
    place = np.column_stack([targets, sources, np.full_like(sources, paths.paths_per_pair - 1)])
    return with_edits(paths, Edits(place, found.offsets, found.links))


def random_scenario(paths: PathSet, rng: Generator) -> Scenario:
    scenario = _unplanned(paths, rng)
    return _upgraded(scenario, rng) if rng.random() < 0.85 else scenario


def _unplanned(paths: PathSet, rng: Generator) -> Scenario:
    """Traffic that the capacities were not chosen for."""
    bundles = paths.bundles
    matrix = varied_matrix(np.bincount(bundles.source, bundles.capacity).astype(float), rng)
    return Scenario(paths, bundles.capacity, matrix)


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


def _congestion(problem: Problem, rng: Generator) -> tuple[Floats, Floats]:
    """Rough prices that spread the traffic, and the utilisation just before their last rise."""
    price = np.zeros(len(problem.capacity))
    for _ in range(rng.integers(1, 5)):
        utilisation = problem.flows(price) / problem.capacity
        level = max(np.quantile(utilisation, 0.9), 0.01 * utilisation.max())
        price += 2 * np.log(np.maximum(utilisation / level, 1))
    return price, utilisation


def _upgraded(scenario: Scenario, rng: Generator) -> Scenario:
    """Widen the busiest links, as operators do.

    Left alone, most random networks have one unavoidable bottleneck and teach nothing.
    """
    utilisation = _congestion(scenario.problem(), rng)[1]
    level = np.quantile(utilisation, 1 - 10 ** rng.uniform(-2, -0.3))
    needed = np.maximum(utilisation / max(level, 0.01 * utilisation.max()), 1)
    slack = rng.lognormal(0, rng.uniform(0, 0.3), len(needed))
    return Scenario(scenario.paths, scenario.capacity * needed * slack, scenario.matrix)


class Sampler(Protocol):
    """Where training and validation scenarios come from."""

    most_at_once: int  # scenarios that fit in memory together
    fingerprint: str  # of the data that came from files

    def draw(self, rng: Generator) -> Scenario:
        """A training scenario with some routable traffic. It depends on `rng` alone."""

    def validation(self) -> Iterable[Scenario]:
        """The same scenarios each time, apart from those that `draw` gives."""


class GeneratedSampler:
    """Random metrics, capacities and traffic on the graphs that `draw_graph` gives."""

    most_at_once = 16
    fingerprint = ""

    def __init__(self, draw_graph: Callable[[Generator], Graph], seed: int) -> None:
        self._draw_graph, self._seed = draw_graph, seed
        # Finding paths takes longer than learning from them, so networks are used many times.
        self._network = cache(self._make_network)

    def _make_network(self, number: int) -> PathSet:
        rng = np.random.default_rng([self._seed, number])
        return random_paths(self._draw_graph(rng), rng)

    def draw(self, rng: Generator) -> Scenario:
        return random_scenario(self._network(int(rng.integers(_TRAINING_NETWORKS))), rng)

    def validation(self) -> Iterable[Scenario]:
        return self._validation

    @cached_property
    def _validation(self) -> list[Scenario]:
        rng = np.random.default_rng(self._seed)
        numbers = range(_TRAINING_NETWORKS, _TRAINING_NETWORKS + _VALIDATION_NETWORKS)
        return [random_scenario(self._make_network(number), rng) for number in numbers]


class SeriesSampler:
    """One network's series of matrices. The last quarter validates, and the rest trains.

    With a `method` of forecasting, the model is told the forecast and judged on the real matrix.
    """

    def __init__(
        self, topology: Topology, series: Sequence[Demands], method: str | None = None
    ) -> None:
        self._paths, self._method = shortest_paths(topology.bundles), method
        links, pairs = len(topology.bundles) + 1, len(topology.nodes) ** 2 + 1
        self.most_at_once = max(1, min(_LINKS_AT_ONCE // links, _PAIRS_AT_ONCE // pairs))
        self._matrix = lru_cache(_CACHED_PAIRS // pairs)(lambda place: series[place].matrix)
        first = 0 if method is None else WINDOW
        if len(series) <= first:
            raise InputError(f"needs more than {first} matrices to forecast from", "demands")
        digest, usable = hashlib.sha256(), []
        for part in astuple(topology.bundles):
            digest.update(np.asarray(part).tobytes())
        for interval in range(len(series)):
            digest.update(self._matrix(interval).data)
            if interval >= first and self._scenario(interval).has_traffic():
                usable.append(interval)
        if not usable:
            raise InputError("holds no traffic that the topology can carry", "demands")
        self.fingerprint = digest.hexdigest()
        cut = max(1, len(usable) * 3 // 4)
        self._training, self._later = usable[:cut], usable[cut:] or usable

    def _scenario(self, interval: int) -> Scenario:
        capacity, matrix = self._paths.bundles.capacity, self._matrix(interval)
        if self._method is None:
            return Scenario(self._paths, capacity, matrix)
        recent = np.stack([self._matrix(place) for place in range(interval - WINDOW, interval)])
        return Scenario(self._paths, capacity, forecast(recent, self._method), matrix)

    def draw(self, rng: Generator) -> Scenario:
        return self._scenario(self._training[rng.integers(len(self._training))])

    def validation(self) -> Iterable[Scenario]:
        stride = -(-len(self._later) // _VALIDATION_INTERVALS)
        return map(self._scenario, self._later[::stride])


class PairGroupSampler:
    """Trains on the traffic of one of several random groups of pairs, and validates on all."""

    def __init__(self, sampler: Sampler, groups: int, group: int, seed: int) -> None:
        self._sampler, self._groups, self._group, self._seed = sampler, groups, group, seed
        self.most_at_once, self.fingerprint = sampler.most_at_once, sampler.fingerprint
        self._members = lru_cache(8)(self._find_members)

    def _find_members(self, nodes: int) -> Flags:
        pairs, members = ~np.eye(nodes, dtype=bool), np.zeros((nodes, nodes), bool)
        order = np.random.default_rng(self._seed).permutation(nodes * (nodes - 1))
        members[pairs] = order % self._groups == self._group
        return members

    def draw(self, rng: Generator) -> Scenario:
        for _ in range(_MOST_DRAWS):
            scenario = self._sampler.draw(rng).with_traffic(lambda m: m * self._members(len(m)))
            if scenario.has_traffic():
                return scenario
        raise InputError("leaves this group with too little traffic to learn from", "--groups")

    def validation(self) -> Iterable[Scenario]:
        return self._sampler.validation()
