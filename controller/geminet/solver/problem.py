"""One demand matrix on one set of paths, and the passes that the solver makes over it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from geminet.compiled import even_ranges, parallel_map, thread_count
from geminet.network.arrays import Floats, Ints
from geminet.paths.pathset import PathSet
from geminet.solver import kernels
from geminet.solver.curvature import flow_curvature

# The standing price of a shortest path of average length. A pair's traffic thins out by e for
# each 1 / LENGTH_AVERSION of that length by which a path is longer, unless link prices push it.
LENGTH_AVERSION = 16.0
# Where paths have few hops, one more hop is a long detour, and less aversion prevents it as well.
# More would only make loads jump between prices that are far apart.
_AVERSION_BASE, _AVERSION_PER_HOP = 3.5, 2.5
# Above this a link's standing price grows only with the logarithm of its metric, so that link
# prices can still outbid a metric that was set to its maximum.
_LINEAR_STANDING_PRICE = 2 * LENGTH_AVERSION
# Below this much work, waking another thread costs more than it saves.
_GROUPS_PER_THREAD = 8_000


def destination_ranges(paths: PathSet) -> list[tuple[int, int]]:
    """The destinations, shared out among threads."""
    threads = min(thread_count(), paths.group_count // _GROUPS_PER_THREAD)
    return even_ranges(paths.bundles.node_count, threads)


class Problem:
    """One demand matrix on one set of paths. Arrays over links cover the live bundles only.

    A price is what a link costs on top of its standing price, which follows its metric.
    """

    def __init__(
        self, paths: PathSet, capacity: Floats, matrix: Floats, background: Floats | None = None
    ) -> None:
        """`capacity` covers all bundles; `matrix` is [source, target], C-contiguous float64.

        `background` is a load on every bundle that cannot move. All flows and bounds count it.
        """
        self.paths = paths
        self.live = np.flatnonzero(capacity > 0)
        self.capacity = capacity[self.live]
        self.metric = paths.bundles.metric[self.live]
        self.sweeps = 0  # passes over all paths so far, of any kind
        self._ranges = destination_ranges(paths)

        self.group_demand = np.zeros(paths.group_count)
        flows, unroutable = zip(
            *self._run(kernels.gather_demands, matrix, self.group_demand), strict=True
        )
        on_trees, to_shortest = np.sum(flows, axis=0)
        self.tree_flow: Floats = on_trees  # over all bundles: a repaired tree keeps its dead links
        self.shortest_flow: Floats = np.maximum(on_trees + to_shortest, 0)[self.live]
        self.unroutable_demand = float(sum(unroutable))
        self.routable_demand = float(self.group_demand.sum())
        self.shortest_distance = float(self.shortest_flow @ self.metric)
        self.standing_price = self._standing_price()
        if background is not None:
            self.tree_flow = self.tree_flow + background
            self.shortest_flow = self.shortest_flow + background[self.live]
            self.shortest_distance = float(self.shortest_flow @ self.metric)
        self.sweeps = 0

    def _standing_price(self) -> Floats:
        if self.shortest_distance == 0:
            return np.zeros(len(self.live))
        hops = self.shortest_flow.sum() / self.routable_demand
        aversion = min(LENGTH_AVERSION, _AVERSION_BASE + _AVERSION_PER_HOP * hops)
        linear = aversion * self.metric * (self.routable_demand / self.shortest_distance)
        excess = np.log(np.maximum(linear / _LINEAR_STANDING_PRICE, 1))
        return np.asarray(np.minimum(linear, _LINEAR_STANDING_PRICE) * (1 + excess))

    def _run(self, kernel: Callable[..., Any], *arguments: object) -> list[Any]:
        self.sweeps += 1
        tables = self.paths.tables
        return parallel_map(lambda roots: kernel(tables, *roots, *arguments), self._ranges)

    def on_all_bundles(self, values: Floats) -> Floats:
        spread = np.zeros(len(self.tree_flow))
        spread[self.live] = values
        return spread

    def full_price(self, price: Floats) -> Floats:
        """With the standing prices, and over all bundles."""
        return self.on_all_bundles(price + self.standing_price)

    def flows(self, price: Floats) -> Floats:
        """Link flows when each pair splits by the softmin of its paths' prices."""
        flow = self.tree_flow + self._diverted_flows(self.full_price(price))
        # Flows that should cancel can leave a rounding error below zero.
        return np.asarray(np.maximum(flow[self.live], 0))

    def _diverted_flows(self, full_price: Floats) -> Floats:
        return np.asarray(sum(self._run(kernels.diverted_flows, self.group_demand, full_price)))

    def _cheapest_saving(self, price: Floats) -> float:
        return float(sum(self._run(kernels.cheapest_saving, self.group_demand, price)))

    def ratios(self, price: Floats) -> Floats:
        """The splits behind `flows`: [K, groups]."""
        ratios = np.empty(self.paths.tables.group_detour.shape)
        self._run(kernels.split_ratios, self.full_price(price), ratios)
        return ratios

    def lower_bound(self, proof: Floats) -> float:
        """The MLU that no split over these paths can beat, as proved by any prices `proof` >= 0."""
        budget = float(proof @ self.capacity)
        if not 0 < budget < np.inf:
            return 0.0
        return max(0.0, self.least_paid(proof) / budget)

    def least_paid(self, price: Floats) -> float:
        """What all traffic pays on its cheapest paths, with no standing prices."""
        price = self.on_all_bundles(price)
        return float(price @ self.tree_flow + self._cheapest_saving(price))

    def flow_response(self, price: Floats, change: Floats) -> Floats:
        """The derivative of `flows` at `price`, along `change`."""
        arguments = self.group_demand, self.full_price(price), self.on_all_bundles(change)
        return np.asarray(np.sum(self._run(kernels.flow_response, *arguments), axis=0)[self.live])

    def curvature(self, price: Floats, links: Ints, tiny_flow: float) -> Floats:
        """Minus the Jacobian of `flows`, among `links`: positive semidefinite."""
        arguments = self.group_demand, self.full_price(price), self.live[links], tiny_flow
        half = np.sum(self._run(flow_curvature, *arguments), axis=0)
        whole = half + half.T
        np.fill_diagonal(whole, np.diagonal(half))
        return np.asarray(whole)
