"""What the demo works out for itself from the daemon's replies."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

from geminet.cli.demo.daemon import Daemon
from geminet.network.demands import Demands
from geminet.planning.plan import LinkLoad, WeightedPath

Ends = tuple[str, str]


@dataclass(frozen=True)
class Routing:
    """The plan in force."""

    links: dict[Ends, LinkLoad]  # the live ones, busiest first
    paths: dict[Ends, list[WeightedPath]]  # by pair, shortest first
    rates: dict[Ends, float]
    solve_seconds: float

    @classmethod
    def fetch(cls, daemon: Daemon, demands: Demands) -> "Routing":
        links = [LinkLoad(**link) for link in daemon.get("/v1/plan/links")["links"]]
        paths = {
            (split["source"], split["target"]): [
                WeightedPath(tuple(path["nodes"]), path["ratio"]) for path in split["paths"]
            ]
            for split in daemon.get(f"/v1/plan/splits?page_size={demands.matrix.size}")["splits"]
        }
        number = demands.node_ids.index
        rates = {pair: float(demands.matrix[number(pair[0]), number(pair[1])]) for pair in paths}
        seconds = sum(daemon.get("/v1/plan")["seconds"].values())
        return cls({(link.source, link.target): link for link in links}, paths, rates, seconds)

    def busiest(self) -> tuple[Ends, float]:
        ends, link = next(iter(self.links.items()))
        return ends, link.utilisation

    def busiest_on_shortest_paths(self) -> tuple[Ends, float]:
        utilisation: dict[Ends, float] = defaultdict(float)
        for pair, paths in self.paths.items():
            for ends in pairwise(paths[0].nodes):
                utilisation[ends] += self.rates[pair] / self.links[ends].capacity
        return max(utilisation.items(), key=lambda entry: entry[1])

    def proven_bound(self) -> float:
        """Even on its cheapest paths, the traffic pays for this part of all capacity."""

        def price(path: WeightedPath) -> float:
            return sum(self.links[ends].price for ends in pairwise(path.nodes))

        paid = sum(self.rates[pair] * min(map(price, paths)) for pair, paths in self.paths.items())
        return paid / sum(link.price * link.capacity for link in self.links.values())

    def most_divided_pair(self) -> Ends:
        """The pair with the most traffic off its main path."""

        def diverted(pair: Ends) -> float:
            return self.rates[pair] * (1 - max(path.ratio for path in self.paths[pair]))

        return max(self.paths, key=diverted)
