"""Shortest-path ECMP, as OSPF and IS-IS route: what a plan is compared with."""

import numpy as np

from geminet.compiled import kernel
from geminet.network.arrays import Floats, Ints
from geminet.network.bundles import Bundles
from geminet.paths.shortest import shortest_paths
from geminet.solver.pairwise import path_sums

_TIE = 1e-12  # Sums of the same metrics in another order differ by less than this share.


class Ecmp:
    """Routing that splits traffic evenly, at every hop, over the bundles on a shortest path."""

    def __init__(self, bundles: Bundles) -> None:
        paths = shortest_paths(bundles, 1)
        self._bundles = bundles
        self._distance = path_sums(paths, bundles.routing_metric * bundles.live, np.inf)[..., 0]
        hops = path_sums(paths, bundles.live.astype(float), np.inf)[..., 0]
        np.fill_diagonal(self._distance, 0)
        np.fill_diagonal(hops, 0)
        # Hops keep the order right where a tiny metric vanishes in a sum of large ones.
        self._nearest_first = np.lexsort((hops, self._distance))
        self._out_start = np.searchsorted(bundles.source, np.arange(bundles.node_count + 1))

    def flow(self, matrix: Floats) -> Floats:
        """The load on every bundle. Traffic between nodes that no path connects is left out."""
        bundles = self._bundles
        metric = np.where(bundles.live, bundles.routing_metric, np.inf)
        return _forward(
            matrix, self._distance, self._nearest_first, self._out_start, bundles.target, metric
        )

    def mlu(self, matrix: Floats) -> float:
        return self._bundles.mlu(self.flow(matrix))


@kernel
def _forward(
    matrix: Floats,
    distances: Floats,
    nearest_first: Ints,
    out_start: Ints,
    link_target: Ints,
    metric: Floats,
) -> Floats:
    """The links' loads under ECMP. `distances` and `nearest_first` have a row per destination."""
    flow, next_hops = np.zeros(len(metric)), np.zeros(len(metric), np.int64)
    for root, distance in enumerate(distances):
        at_node, done = matrix[:, root].copy(), np.zeros(len(matrix), np.bool_)
        for node in nearest_first[root, :0:-1]:
            done[node], count = True, 0
            if distance[node] == np.inf:
                continue
            for link in range(out_start[node], out_start[node + 1]):
                ahead = link_target[link]
                if not done[ahead] and metric[link] + distance[ahead] <= distance[node] * (
                    1 + _TIE
                ):
                    next_hops[count] = link
                    count += 1
            for link in next_hops[:count]:
                flow[link] += at_node[node] / count
                at_node[link_target[link]] += at_node[node] / count
    return flow
