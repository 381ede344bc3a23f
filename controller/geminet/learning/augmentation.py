"""Changes that a network may see: links fail and are built, nodes come and go, capacities move."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from geminet.learning.scenarios import Sampler, Scenario
from geminet.network.arrays import Floats, Ints
from geminet.network.bundles import Bundles
from geminet.paths.pathset import PathSet
from geminet.paths.shortest import shortest_paths

_LAYOUT_SHARE = _CAPACITY_SHARE = 0.5  # of the scenarios, independently
_MOST_CHANGES = 6
# Each layout needs its own paths, so only as many exist as fit in this memory.
_LAYOUT_BYTES = 2**27
_MOST_LAYOUTS = 256


@dataclass(frozen=True, eq=False)
class Layout:
    """A network after some changes. A node that left stays in the numbering, without links."""

    paths: PathSet
    origin: Ints  # [nodes]; the original node whose traffic each has
    size: Floats  # [nodes]; and how much of it

    def carrying(self, scenario: Scenario) -> Scenario:
        """The scenario's traffic on this layout."""

        def spread(matrix: Floats) -> Floats:
            grown: Floats = matrix[np.ix_(self.origin, self.origin)]
            grown *= self.size
            grown *= self.size[:, None]
            return grown

        capacity = self.paths.bundles.capacity
        return replace(scenario.with_traffic(spread), paths=self.paths, capacity=capacity)


class _Draft:
    """A layout in the making. Links are added and removed in both directions."""

    def __init__(self, bundles: Bundles, capacity: Floats, rng: Generator) -> None:
        rows = zip(bundles.source, bundles.target, capacity, bundles.metric, strict=True)
        self.links = {(int(a), int(b)): (rate, metric) for a, b, rate, metric in rows if rate > 0}
        self.origin, self.size = list(range(bundles.node_count)), [1.0] * bundles.node_count
        self._rng = rng

    def _any_link(self) -> tuple[int, int]:
        return list(self.links)[self._rng.integers(len(self.links))]

    def _keep(self, links: dict[tuple[int, int], tuple[float, float]]) -> None:
        self.links = links or self.links

    def _join(self, a: int, b: int, like: tuple[int, int]) -> None:
        if a != b:
            self.links = {(a, b): self.links[like], (b, a): self.links[like]} | self.links

    def remove_link(self) -> None:
        failed = set(self._any_link())
        self._keep({ends: link for ends, link in self.links.items() if set(ends) != failed})

    def remove_node(self) -> None:
        node = self._rng.integers(len(self.origin))
        self._keep({ends: link for ends, link in self.links.items() if node not in ends})

    def add_link(self) -> None:
        like = self._any_link()
        self._join(like[0], self._any_link()[0], like)

    def add_node(self) -> None:
        """Add a node that is homed to both ends of a link, with traffic like that of one."""
        like, node = self._any_link(), len(self.origin)
        self.origin.append(self.origin[like[0]])
        self.size.append(self.size[like[0]] * self._rng.uniform(0.3, 1))
        for end in like:
            self._join(node, end, like)

    def bundles(self) -> Bundles:
        ends = sorted(self.links)
        source, target = np.array(ends, np.uint16).T.copy()
        capacity, metric = np.array([self.links[one] for one in ends], float).T.copy()
        return Bundles(len(self.origin), source, target, capacity, metric)


def changed_layout(scenario: Scenario, changes: int, rng: Generator) -> Layout:
    draft = _Draft(scenario.paths.bundles, scenario.capacity, rng)
    kinds = draft.remove_link, draft.add_link, draft.remove_node, draft.add_node
    for kind in rng.choice(len(kinds), changes, p=[0.4, 0.2, 0.2, 0.2]):
        kinds[kind]()
    paths = shortest_paths(draft.bundles(), scenario.paths.paths_per_pair)
    return Layout(paths, np.array(draft.origin), np.array(draft.size))


def changed_capacities(scenario: Scenario, rng: Generator) -> Scenario:
    """Up to a third of the links get from a quarter to four times their capacity."""
    count = len(scenario.capacity)
    chosen = rng.random(count) < rng.uniform(0, 1 / 3)
    factor = np.where(chosen, 4 ** rng.uniform(-1, 1, count), 1)
    return replace(scenario, capacity=scenario.capacity * factor)


class AugmentedSampler:
    """Another sampler's scenarios, most of them changed."""

    def __init__(self, sampler: Sampler, seed: int) -> None:
        self._sampler, self._seed = sampler, seed
        self.most_at_once, self.fingerprint = sampler.most_at_once, sampler.fingerprint
        self._layouts: dict[int, Layout] = {}
        self._original: Scenario | None = None  # the network that `_layouts` vary

    def draw(self, rng: Generator) -> Scenario:
        return self._changed(self._sampler.draw(rng), rng)

    def validation(self) -> Iterable[Scenario]:
        rng = np.random.default_rng(self._seed)
        return (self._changed(scenario, rng) for scenario in self._sampler.validation())

    def layouts(self, scenario: Scenario) -> Iterator[Layout]:
        """All the layouts of this scenario's network that training can see."""
        return (self._layout(scenario, number) for number in range(_layout_count(scenario.paths)))

    def _changed(self, scenario: Scenario, rng: Generator) -> Scenario:
        if rng.random() < _LAYOUT_SHARE:
            number = int(rng.integers(_layout_count(scenario.paths)))
            moved = self._layout(scenario, number).carrying(scenario)
            scenario = moved if moved.has_traffic() else scenario
        return changed_capacities(scenario, rng) if rng.random() < _CAPACITY_SHARE else scenario

    def _layout(self, scenario: Scenario, number: int) -> Layout:
        known = self._original
        if not (known and known.paths is scenario.paths and known.capacity is scenario.capacity):
            self._layouts, self._original = {}, scenario
        if number not in self._layouts:
            rng = np.random.default_rng([self._seed, number, 0, 1])
            changes = int(rng.integers(1, _MOST_CHANGES + 1))
            self._layouts[number] = changed_layout(scenario, changes, rng)
        return self._layouts[number]


def _layout_count(paths: PathSet) -> int:
    size = sum(table.nbytes for table in paths.tables)
    return max(1, min(_MOST_LAYOUTS, _LAYOUT_BYTES // size))
