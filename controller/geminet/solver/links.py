"""The live links as a model sees them, and the sums that it takes over them and their paths."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from geminet.network.arrays import Floats, Ints
from geminet.paths.expand import expand
from geminet.paths.pathset import NO_GROUP
from geminet.solver.problem import Problem

_PAIRS_PER_CHUNK = 8_000
Array = Any  # a NumPy array or a torch tensor; the last axis runs over links


class PathChunk(NamedTuple):
    """The paths that may carry traffic to some destinations, one after another."""

    links: Ints  # [sum of hops]; places among the live links
    hops: Ints  # [paths]
    demand: Floats  # [paths]; of the path's pair
    bottleneck: Floats  # [paths]; the lowest capacity on it


PathInputs = Callable[[Problem, PathChunk], Floats]  # gives [inputs, paths]


class Links:
    """One problem's live links as NumPy arrays. The torch subclass joins several problems.

    Capacities are relative to their geometric mean, and utilisation to the MLU of shortest paths.
    """

    xp: Any = np

    def __init__(self, problem: Problem) -> None:
        bundles = problem.paths.bundles
        self.problems = [problem]
        self.node_count = bundles.node_count
        self.source: Array = bundles.source[problem.live].astype(np.int64)
        self.target: Array = bundles.target[problem.live].astype(np.int64)
        self.standing_price: Array = problem.standing_price
        shortest = problem.shortest_flow / problem.capacity
        self.capacity: Array = problem.capacity * shortest.max()  # flow / this = utilisation
        self.shortest_path_utilisation: Array = shortest / shortest.max()
        self.log_shortest_path_utilisation: Array = np.log(self.shortest_path_utilisation + 1e-9)
        self.log_capacity: Array = np.log(problem.capacity) - np.log(problem.capacity).mean()
        self.root_capacity: Array = np.exp(self.log_capacity / 2)

    def single(self, values: Array) -> Array:
        return values.astype(np.float32)

    def sum(self, values: Array) -> Array:
        """The sum over each problem's links, in a shape that broadcasts against `values`."""
        return values.sum(axis=-1, keepdims=True)

    def max(self, values: Array) -> Array:
        return values.max(axis=-1, keepdims=True)

    def sum_by_node(self, values: Array, node: Array) -> Array:
        """Add up each link's values at its `node`: [rows, links] to [rows, nodes]."""
        return np.array([np.bincount(node, row, self.node_count) for row in values], np.float32)

    def at_nodes(self, values: Array, node: Array) -> Array:
        """Give each link the values of its `node`: [rows, nodes] to [rows, links]."""
        return values.take(node, axis=1)

    def sum_over_paths(self, inputs: PathInputs, network: Callable[[Array], Array]) -> Array:
        """Run `network` on every path, and give each link the sum over the paths that cross it."""
        problem, total = self.problems[0], np.zeros(len(self.capacity))
        for destinations in chunk_destinations(problem):
            chunk = path_chunk(problem, destinations)
            values = network(self.single(inputs(problem, chunk)))
            total += np.bincount(chunk.links, np.repeat(values, chunk.hops), len(total))
        return total

    def neighbour_means(self, values: Array, weight: Array) -> Array:
        """Means over the links that leave and that enter each end: [rows, links] to 4 x rows."""
        weighted = self.xp.concatenate([values * weight, weight[None]])
        sums = [self.sum_by_node(weighted, node) for node in (self.source, self.target)]
        means = self.xp.concatenate([total[:-1] / (total[-1] + 1e-12) for total in sums])
        ends = [self.at_nodes(means, node) for node in (self.source, self.target)]
        return self.xp.concatenate(ends)


def chunk_destinations(problem: Problem) -> list[range]:
    nodes = problem.paths.bundles.node_count
    stride = max(1, _PAIRS_PER_CHUNK // nodes)
    return [range(first, min(first + stride, nodes)) for first in range(0, nodes, stride)]


def path_chunk(problem: Problem, destinations: range) -> PathChunk:
    """Spell out the paths to some destinations. The pairs of a group share its demand evenly."""
    tables = problem.paths.tables
    own_group = tables.pair_group[destinations.start : destinations.stop]
    row, sources = np.nonzero(own_group != NO_GROUP)
    targets = row + destinations.start
    group = tables.group_start[targets] + own_group[row, sources]
    _, place, pairs = np.unique(group, return_inverse=True, return_counts=True)
    demand = problem.group_demand[group] / pairs[place]
    busy = demand > 0
    found = expand(problem.paths, sources[busy], targets[busy])
    links = live_places(problem)[found.links]
    bottleneck = np.minimum.reduceat(problem.capacity[links], found.offsets[:-1])
    return PathChunk(links, np.diff(found.offsets), demand[busy][found.pair], bottleneck)


def live_places(problem: Problem) -> Ints:
    """For each bundle, its place among the live ones."""
    return problem.on_all_bundles(np.arange(len(problem.live), dtype=float)).astype(np.int64)
