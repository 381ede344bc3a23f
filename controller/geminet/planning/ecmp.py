"""Shortest-path ECMP, as OSPF and IS-IS route: what a plan is compared with."""

from geminet.network.arrays import Floats
from geminet.network.bundles import Bundles
from geminet.paths.ecmp import equal_cost_hops, hop_flows


class Ecmp:
    """Routing that splits traffic evenly, at every hop, over the bundles on a shortest path."""

    def __init__(self, bundles: Bundles) -> None:
        self._bundles, self._hops = bundles, equal_cost_hops(bundles)

    def flow(self, matrix: Floats) -> Floats:
        """The load on every bundle. Traffic between nodes that no path connects is left out."""
        return hop_flows(self._hops, matrix)

    def mlu(self, matrix: Floats) -> float:
        return self._bundles.mlu(self.flow(matrix))
