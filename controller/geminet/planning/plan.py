"""A plan: the paths and split ratios of every connected pair, with what they achieve."""

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geminet.errors import InputError, quoted
from geminet.network.arrays import Floats, Ints
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.network.units import format_rate
from geminet.paths.cheaper import cheapest_flows
from geminet.paths.expand import connected_pairs, expand
from geminet.paths.pathset import NO_GROUP, PathSet
from geminet.planning.limits import UnmetLimit, unmet_limits
from geminet.planning.policy import PathPolicy
from geminet.solver.pairwise import PairRatios, pair_flows, ratios_by_pair
from geminet.solver.solution import Solution, StopReason

# An MLU outside this range is more likely a mistake in units than a real network.
_PLAUSIBLE_MLU = (1e-6, 500.0)
_WORTHWHILE_GAIN = 1.02
_MOST_LIMITS_LISTED = 100


@dataclass(frozen=True)
class WeightedPath:
    """A path, and the share of its pair's traffic on it."""

    nodes: tuple[str, ...]
    ratio: float


@dataclass(frozen=True)
class LinkLoad:
    """One bundle under a plan. `price` is its part in the proof of the lower bound."""

    source: str
    target: str
    capacity: float
    load: float
    utilisation: float
    price: float


@dataclass(frozen=True, eq=False)
class Routes:
    """Some pairs' paths, as arrays. A pair's paths stand together, shortest first."""

    pair: Ints  # [paths]; a place in the pairs that were asked for
    ratio: Floats  # [paths]
    link_offsets: Ints  # path p has the bundles links[link_offsets[p]:link_offsets[p + 1]]
    links: Ints


@dataclass(frozen=True, eq=False)
class Plan:
    """Every connected pair's paths and split ratios, for one topology and one matrix."""

    topology: Topology
    demands: Demands
    solution: Solution
    model: str  # the name of the checkpoint that made it
    seconds: dict[str, float]  # by stage
    # Where set, the plan uses these and not the solution's: rounded, hedged or kept from before.
    own_ratios: PairRatios | None = None
    changed_pairs: int | None = None  # how many took new ratios, if it follows a plan in force
    policy: PathPolicy = field(default_factory=PathPolicy)
    any_routing_proof: Floats | None = None  # where better prices are known than the solution's
    has_kept_paths: bool = False  # It was frozen, so a pair may lack even its shortest path.

    @property
    def paths(self) -> PathSet:
        return self.solution.paths

    @property
    def has_shortest_paths(self) -> bool:
        """Whether the paths suit the links as they are. A hasty plan omits those that returned."""
        return self.paths.bundles.same_routes(self.topology.bundles)

    @property
    def is_stopgap(self) -> bool:
        """Whether it was made in haste or cut short, so that another was to follow."""
        hasty = self.solution.stop_reason in (StopReason.REROUTED, StopReason.CANCELLED)
        return hasty or not self.has_shortest_paths

    @cached_property
    def flow(self) -> Floats:
        """The load on each of the topology's bundles."""
        if self.own_ratios is None:
            return self.solution.flow
        return pair_flows(self.paths, self.demands.matrix, self.own_ratios)

    @cached_property
    def mlu(self) -> float:
        return self.topology.bundles.mlu(self.flow)

    def pair_ratios(self) -> PairRatios:
        """Every pair's split ratios, as [target, source, K]. They must not be written to."""
        if self.own_ratios is None:
            return ratios_by_pair(self.paths, self.solution.ratios)
        return self.own_ratios

    def with_ratios(self, ratios: PairRatios) -> "Plan":
        return replace(self, own_ratios=ratios)

    def mlu_under(self, demands: Demands) -> float:
        """The MLU if other traffic came than the plan was made for."""
        flow = pair_flows(self.paths, demands.on(self.topology).matrix, self.pair_ratios())
        return self.topology.bundles.mlu(flow)

    @property
    def lower_bound(self) -> float:
        return self.solution.lower_bound

    @property
    def gap(self) -> float:
        """How far the MLU is above the bound. It is finite: any traffic has a positive bound."""
        return max(0.0, self.mlu / self.lower_bound - 1) if self.mlu > 0 else 0.0

    @property
    def unroutable_demand(self) -> float:
        return self.solution.unroutable_demand

    @property
    def proof_for_any_routing(self) -> Floats:
        return self.solution.proof if self.any_routing_proof is None else self.any_routing_proof

    @cached_property
    def lower_bound_any_routing(self) -> float:
        """An MLU that no routing at all, over any paths, can beat."""
        if self.mlu == 0:
            return 0.0
        bundles, proof = self.topology.bundles, self.proof_for_any_routing
        paid = proof @ cheapest_flows(bundles, proof, self.routed_matrix())
        return min(float(paid / (proof @ bundles.capacity)), self.mlu)

    def routed_matrix(self) -> Floats:
        """The demands without those that the plan has no path for."""
        if self.unroutable_demand == 0:
            return self.demands.matrix
        routed = np.ascontiguousarray(
            self.demands.matrix * (self.paths.tables.pair_group.T != NO_GROUP)
        )
        routed.flags.writeable = False  # As the demands are, so that one kernel serves both.
        return routed

    @cached_property
    def unmet_limits(self) -> list[UnmetLimit]:
        return unmet_limits(self.paths, self.topology, self.policy)

    def summary(self) -> dict[str, Any]:
        """What `geminet solve --json` prints."""
        in_haste = self.solution.stop_reason is StopReason.REROUTED
        any_routing = None if in_haste else self.lower_bound_any_routing
        return {
            "mlu": self.mlu,
            "lower_bound": self.lower_bound,
            "gap": self.gap,
            "lower_bound_any_routing": any_routing,
            "paths": self.policy.mode,
            "unmet_limits": [asdict(each) for each in self.unmet_limits[:_MOST_LIMITS_LISTED]],
            "iterations": self.solution.iterations,
            "sweeps": self.solution.sweeps,
            "stop_reason": self.solution.stop_reason.value,
            "unroutable_demand": self.unroutable_demand,
            "model": self.model,
            "model_outcome": self.solution.model_outcome.value,
            "seconds": dict(self.seconds),
            "warnings": self._warnings(),
            "hints": [] if in_haste else self._hints(),
        }

    def _warnings(self) -> list[str]:
        warnings = []
        if self.mlu > 0 and not _PLAUSIBLE_MLU[0] < self.mlu < _PLAUSIBLE_MLU[1]:
            warnings.append(
                f"an MLU of {self.mlu:.3g} suggests that capacities and demands differ in unit"
            )
        if (bundles := self.topology.bundles).drained.any() and (
            left := self.flow[bundles.drained].max()
        ) > 1e-9 * self.flow.max():
            warnings.append(
                f"a drained link carries {format_rate(left)}, for pairs that have no other way"
            )
        if self.unroutable_demand > 0:
            warnings.append(
                f"{format_rate(self.unroutable_demand)} "
                f"({100 * self.unroutable_demand / self._total_demand:.3g}% of the traffic) is "
                "between nodes that no live path connects, and is left out of the MLU"
            )
        for first in self.unmet_limits[:1]:
            warnings.append(
                f"pairs whose rule cannot be met: {len(self.unmet_limits):,}, such as "
                f"{quoted(first.source)} to {quoted(first.target)}: {first.reason}"
            )
        return warnings

    @cached_property
    def _total_demand(self) -> float:
        return max(float(self.demands.matrix.sum()), self.unroutable_demand)

    def _hints(self) -> list[str]:
        could_adapt = not self.policy.is_adaptive and self.policy.paths_per_pair > 1
        if not could_adapt or self.lower_bound <= _WORTHWHILE_GAIN * self.lower_bound_any_routing:
            return []
        return ["other paths avoid the links that limit the MLU, so --paths adaptive may lower it"]

    def busiest_links(self, count: int | None = 10) -> list[LinkLoad]:
        """Live bundles by falling utilisation; all of them if `count` is None."""
        bundles, names, solution = self.topology.bundles, self.topology.node_ids, self.solution
        live = np.flatnonzero(bundles.live)
        order = np.argsort(-self.flow[live] / bundles.capacity[live], kind="stable")
        return [
            LinkLoad(
                names[bundles.source[link]],
                names[bundles.target[link]],
                float(bundles.capacity[link]),
                float(self.flow[link]),
                float(self.flow[link] / bundles.capacity[link]),
                float(solution.proof[link]),
            )
            for link in live[order[:count]]
        ]

    def splits(self, source: object, target: object) -> list[WeightedPath]:
        """One pair's candidate paths, shortest first. Empty if the pair is not connected."""
        ends = (
            self.topology.node_number(source, "source"),
            self.topology.node_number(target, "target"),
        )
        if ends[0] == ends[1]:
            raise InputError("must differ from the source", "target")
        routes = self.routes(np.array(ends[:1]), np.array(ends[1:]))
        offsets, nodes = self.visited_nodes(routes)
        names = [self.topology.node_ids[node] for node in nodes]
        return [
            WeightedPath(tuple(names[offsets[path] : offsets[path + 1]]), float(ratio))
            for path, ratio in enumerate(routes.ratio)
        ]

    def connected_pairs(self) -> tuple[Ints, Ints]:
        """Source and target numbers of all pairs that have a path, by target and then source."""
        return connected_pairs(self.paths)

    def routes(self, sources: Ints, targets: Ints) -> Routes:
        """The paths of the given pairs. It is fastest when pairs with one target stand together."""
        found = expand(self.paths, sources, targets)
        if self.own_ratios is None:
            ratio: ArrayLike = self.solution.ratios[found.rank, found.group]
        else:
            ratio = self.own_ratios[targets[found.pair], sources[found.pair], found.rank]
        return Routes(found.pair, np.asarray(ratio, float), found.offsets, found.links)

    def visited_nodes(self, routes: Routes) -> tuple[Ints, Ints]:
        """Offsets and node numbers: path p visits nodes[offsets[p]:offsets[p + 1]]."""
        bundles, starts = self.topology.bundles, routes.link_offsets[:-1]
        nodes = np.insert(
            bundles.target[routes.links], starts, bundles.source[routes.links[starts]]
        )
        return routes.link_offsets + np.arange(len(routes.link_offsets)), nodes
