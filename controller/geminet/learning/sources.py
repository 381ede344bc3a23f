"""Where training scenarios come from."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple
from functools import cache, cached_property, lru_cache
from typing import Protocol

import numpy as np
from numpy.random import Generator

from geminet.errors import InputError
from geminet.learning.graphs import Graph
from geminet.learning.scenarios import Scenario, random_paths, random_scenario
from geminet.network.arrays import Flags
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.paths.pathset import PathSet
from geminet.paths.shortest import shortest_paths
from geminet.traffic.forecast import HISTORY, forecast

_TRAINING_NETWORKS = 1500
_VALIDATION_NETWORKS = 96
_VALIDATION_INTERVALS = 16
_MOST_DRAWS = 200
# Until the backward pass, a link takes up to 80 kB and a pair about 40 bytes.
_LINKS_AT_ONCE = 3_000
_PAIRS_AT_ONCE = 2**21
_CACHED_PAIRS = 2**23


class Source(Protocol):
    most_at_once: int  # scenarios that fit in memory together
    fingerprint: str  # of the data that came from files

    def draw(self, rng: Generator) -> Scenario:
        """A training scenario with some routable traffic. It depends on `rng` alone."""

    def validation(self) -> Iterable[Scenario]:
        """The same scenarios each time, apart from those that `draw` gives."""


class GeneratedSource:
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


class HistorySource:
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
        first = 0 if method is None else HISTORY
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
        history = np.stack([self._matrix(place) for place in range(interval - HISTORY, interval)])
        return Scenario(self._paths, capacity, forecast(history, self._method), matrix)

    def draw(self, rng: Generator) -> Scenario:
        return self._scenario(self._training[rng.integers(len(self._training))])

    def validation(self) -> Iterable[Scenario]:
        stride = -(-len(self._later) // _VALIDATION_INTERVALS)
        return map(self._scenario, self._later[::stride])


class PairGroupSource:
    """Trains on the traffic of one of several random groups of pairs, and validates on all."""

    def __init__(self, source: Source, groups: int, group: int, seed: int) -> None:
        self._source, self._groups, self._group, self._seed = source, groups, group, seed
        self.most_at_once, self.fingerprint = source.most_at_once, source.fingerprint
        self._members = lru_cache(8)(self._find_members)

    def _find_members(self, nodes: int) -> Flags:
        pairs, members = ~np.eye(nodes, dtype=bool), np.zeros((nodes, nodes), bool)
        order = np.random.default_rng(self._seed).permutation(nodes * (nodes - 1))
        members[pairs] = order % self._groups == self._group
        return members

    def draw(self, rng: Generator) -> Scenario:
        for _ in range(_MOST_DRAWS):
            scenario = self._source.draw(rng).with_traffic(lambda m: m * self._members(len(m)))
            if scenario.has_traffic():
                return scenario
        raise InputError("leaves this group with too little traffic to learn from", "--groups")

    def validation(self) -> Iterable[Scenario]:
        return self._source.validation()
