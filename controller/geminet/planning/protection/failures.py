"""The failures that a plan is judged by, and its MLU just after each."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from geminet.network.arrays import Flags, Floats, Ints
from geminet.network.topology import Topology
from geminet.paths.routes import Routes
from geminet.planning.plan import Plan
from geminet.planning.protection.result import AfterFailure
from geminet.solver.protecting.loads import Loads
from geminet.solver.protecting.outages import Outages

MOST_LOADS = 4_000_000  # links x failures, in memory at once
_PAIRS_PER_BLOCK = 512  # Work can be cancelled between blocks.


@dataclass(frozen=True, eq=False)
class Failures:
    """Every live bundle, both ways, and then every shared-risk group that has a live link."""

    names: list[str]
    is_srlg: Flags
    outages: Outages

    def worst(self, mlus: Floats) -> AfterFailure:
        """From the MLU just after each."""
        found: list[tuple[float, str]] = [
            (float(mlus[kind].max()), self.names[kind[mlus[kind].argmax()]])
            for kind in (np.flatnonzero(~self.is_srlg), np.flatnonzero(self.is_srlg))
            if len(kind)
        ]
        if len(found) > 1:
            return AfterFailure(*found[0], *found[1])
        return AfterFailure(*found[0]) if found else AfterFailure(0.0)

    def hottest(self, mlus: Floats, count: int) -> Ints:
        """At most so many, in order: those whose MLU is nearest to the worst of their kind."""
        worst = np.where(self.is_srlg, mlus[self.is_srlg].max(initial=0), mlus[~self.is_srlg].max())
        return np.sort(np.argsort(worst - mlus, kind="stable")[:count])


def failures_of(topology: Topology) -> Failures:
    bundles, ids, numbers = topology.bundles, topology.node_ids, topology.bundle_numbers
    cables: dict[tuple[int, ...], list[tuple[int, float, float]]] = defaultdict(list)
    groups: dict[str, dict[int, int]] = defaultdict(dict)  # a link's place, and its bundle
    for ends, places in topology.members.items():
        if bundles.live[numbers[ends]]:
            cables[tuple(sorted(ends))].append((numbers[ends], 0.0, np.inf))
        for place in places:
            for name in topology.links[place].srlgs if topology.links[place].live else ():
                groups[name][place] = numbers[ends]
    left = list(cables.values())
    for name in sorted(groups):
        after = topology.with_links_down(groups[name]).bundles
        metric = np.where(after.live, after.routing_metric, np.inf)
        touched = sorted(set(groups[name].values()))
        left.append([(link, after.capacity[link], metric[link]) for link in touched])
    link, capacity, metric = np.array([row for one in left for row in one]).reshape(-1, 3).T.copy()
    start = np.cumsum([0, *map(len, left)])
    names = [" - ".join(ids[node] for node in ends) for ends in cables] + sorted(groups)
    outages = Outages(start, link.astype(np.int64), capacity, metric)
    return Failures(names, np.arange(len(names)) >= len(cables), outages)


def rates_of(plan: Plan) -> Floats:
    """Each pair's demand, by target x nodes + source."""
    return np.array(plan.demands.matrix.T, float, order="C").ravel()


def blocks_of(plan: Plan) -> Iterator[Routes]:
    """The paths of the pairs that have traffic, some destinations at a time."""
    nodes = len(plan.topology.nodes)
    sources, targets = plan.connected_pairs()
    pairs = (targets.astype(np.int64) * nodes + sources)[plan.demands.matrix[sources, targets] > 0]
    cuts = np.unique(np.searchsorted(pairs, pairs[::_PAIRS_PER_BLOCK] // nodes * nodes))
    for block in np.split(pairs, cuts[1:]) if len(pairs) else ():
        routes = plan.routes(block % nodes, block // nodes)
        yield routes._replace(pair=block[routes.pair])


def mlus_after(plan: Plan, outages: Outages, cancelled: Callable[[], bool]) -> Floats | None:
    """The MLU of all classes just after each failure, or None if it was cancelled."""
    bundles, mlus = plan.topology.bundles, np.zeros(outages.size)
    batches = 1 + outages.size * len(bundles) // MOST_LOADS
    for batch in np.array_split(np.arange(outages.size), batches):
        loads = Loads(bundles, outages.taking(batch))
        for _, own in plan.by_class:
            rates = rates_of(own)
            for routes in blocks_of(own):
                if cancelled():
                    return None
                loads.add(routes, rates)
        mlus[batch] = loads.mlus()
    return mlus
