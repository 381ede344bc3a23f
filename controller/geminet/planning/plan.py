"""A plan: the paths and split ratios of every connected pair, with what they achieve."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, astuple, dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geminet.errors import InputError, quoted
from geminet.network.arrays import Floats, Ints
from geminet.network.classes import DEFAULT_CLASS, TrafficClass
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.paths.bound import any_routing_bound
from geminet.paths.expand import connected_pairs, expand
from geminet.paths.pathset import NO_GROUP, PathSet
from geminet.paths.routes import Routes
from geminet.paths.steering import Steering
from geminet.planning.best_routing import Bound, best_bound, searched_bound
from geminet.planning.ecmp import Ecmp
from geminet.planning.hints import hints_for, warnings_for
from geminet.planning.limits import UnmetLimit, unmet_limits
from geminet.planning.policy import PathPolicy
from geminet.planning.protection.result import AfterFailure
from geminet.planning.throughput.result import Admission
from geminet.solver.pairwise import PairRatios, pair_flows, path_sums, ratios_by_pair
from geminet.solver.solution import Solution, StopReason, gap_above

_MOST_LIMITS_LISTED = 100
_MOST_DERIVED_SHARE = 0.05  # of all pairs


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


def routed(paths: PathSet, matrix: Floats) -> Floats:
    """The demands without those that have no path."""
    return np.ascontiguousarray(matrix * (paths.tables.pair_group.T != NO_GROUP))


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
    slots: int | None = None  # if `own_ratios` are known to be whole slots: out of how many
    changed_pairs: int | None = None  # how many took new ratios, if it follows a plan in force
    policy: PathPolicy = field(default_factory=PathPolicy)
    any_routing_proof: Floats | None = None  # Without one, it is sought when it is first needed.
    has_kept_paths: bool = False  # It was frozen, so a pair may lack even its shortest path.
    awaits_paths: bool = False  # Its paths are adaptive, but no search for better ones has ended.
    defers_ecmp: bool = False  # Its summary has no `mlu_ecmp` until something else has read that.
    # Where set, this is the routing: `paths` are only the shortest, and there are no other ratios.
    steering: Steering | None = None
    # With the policy's classes: each one's own plan, the highest first and the default last. This
    # plan's paths and ratios are then the default's. Its demands, loads and bounds are of them all.
    classes: "tuple[ClassPlan, ...]" = ()
    # These two describe the ratios as they are, so whatever changes the ratios works them out anew.
    admission: Admission | None = None
    after_failure: AfterFailure | None = None
    # Only while one class is rounded or steadied: what the others take of each bundle.
    background: Floats | None = None

    @property
    def by_class(self) -> "list[tuple[TrafficClass, Plan]]":
        """Each class with a plan of its traffic alone, the highest first and the default last."""
        own = [(one.traffic_class, one.plan) for one in self.classes]
        return own or [(TrafficClass(DEFAULT_CLASS), self)]

    def for_class(self, name: str) -> "Plan":
        """The plan that a class's traffic follows: the default's, if it has none of its own."""
        plans = self.by_class
        return next((plan for one, plan in plans if one.name == name), plans[-1][1])

    def with_class_plans(self, plans: "Sequence[Plan]") -> "Plan":
        """With these in place of the plans of `by_class`. The bounds are kept."""
        if not self.classes:
            return plans[0]
        mlus = map(self.topology.bundles.mlu, accumulate(plan.flow for plan in plans))
        parts = zip(self.classes, plans, mlus, strict=True)
        default, changed = plans[-1], [plan.changed_pairs for plan in plans]
        own = {name: getattr(default.solution, name) for name in ("paths", "ratios", "full_price")}
        return replace(
            self,
            solution=replace(self.solution, **own),
            own_ratios=default.own_ratios,
            steering=default.steering,
            slots=default.slots if all(plan.slots == default.slots for plan in plans) else None,
            changed_pairs=None if None in changed else sum(filter(None, changed)),
            classes=tuple(replace(one, plan=plan, mlu=mlu) for one, plan, mlu in parts),
        )

    def with_demands(self, demands: Demands) -> "Plan":
        """The same splits under other traffic. The bounds hold only for what it was made for."""
        if not self.classes:  # With ratios of its own, it takes no loads from the solution.
            ratios = None if self.steering else self.pair_ratios()
            return replace(self, demands=demands, own_ratios=ratios)
        parts = zip(self.classes, self.class_demands(demands), strict=True)
        plan = self.with_class_plans([one.plan.with_demands(own) for one, own in parts])
        return replace(plan, demands=demands, changed_pairs=self.changed_pairs)

    def class_demands(self, demands: Demands) -> list[Demands]:
        """Some traffic, divided among the plans of `by_class`."""
        return demands.by_priority([one.traffic_class.name for one in self.classes[:-1]])

    @property
    def paths(self) -> PathSet:
        return self.solution.paths

    @property
    def has_shortest_paths(self) -> bool:
        """Whether the paths suit the links as they are. A hasty plan omits those that returned."""
        plans = (plan for _, plan in self.by_class)
        return all(plan.paths.bundles.same_routes(plan.topology.bundles) for plan in plans)

    @property
    def refuses_traffic(self) -> bool:
        """Whether not all traffic fits, and its ratios are for throughput and not for the MLU."""
        return self.admission is not None and self.mlu > 1

    @property
    def is_stopgap(self) -> bool:
        """Whether it was made in haste or cut short, so that another was to follow."""
        hasty = self.solution.stop_reason in (StopReason.REROUTED, StopReason.CANCELLED)
        unfinished = any(len(plan.paths.unfinished) for _, plan in self.by_class)
        return hasty or not self.has_shortest_paths or unfinished

    @cached_property
    def flow(self) -> Floats:
        """The load on each of the topology's bundles."""
        if self.classes:
            return np.asarray(np.sum([one.plan.flow for one in self.classes], axis=0))
        if self.own_ratios is None and self.steering is None:
            flow = self.solution.flow
        else:
            flow = self.flow_under(self.demands.matrix)
        return flow if self.background is None else flow + self.background

    def flow_under(self, matrix: Floats) -> Floats:
        if self.steering:
            return self.steering.flow(matrix)
        return pair_flows(self.paths, matrix, self.pair_ratios())

    def mean_sums(self, link_values: Floats) -> Floats:
        """[target, source]: the sum of a value along the way, as a mean over the pair's traffic."""
        if self.steering:
            return self.steering.mean_sums(link_values)
        sums = path_sums(self.paths, link_values, 0.0)
        return np.asarray(np.einsum("tsk,tsk->ts", sums, self.pair_ratios()))

    @cached_property
    def mlu(self) -> float:
        return self.topology.bundles.mlu(self.flow)

    def pair_ratios(self) -> PairRatios:
        """Every pair's split ratios, as [target, source, K]. They must not be written to."""
        assert self.steering is None
        if self.own_ratios is None:
            return ratios_by_pair(self.paths, self.solution.ratios)
        return self.own_ratios

    def with_ratios(self, ratios: PairRatios, slots: int | None = None) -> "Plan":
        solution = replace(self.solution, ratios=np.empty((0, 0)))  # Their memory is freed.
        return replace(self, solution=solution, own_ratios=ratios, slots=slots)

    def with_notes(self, **fields: Any) -> "Plan":
        """A copy with other values in fields that have no bearing on its loads, which it keeps."""
        plan = replace(self, **fields)
        if "flow" in vars(self):
            vars(plan)["flow"] = self.flow
        return plan

    def derive_flow(self, earlier: "Plan", pairs: Ints) -> None:
        """Work out its loads from `earlier`'s, if that is quicker. Only `pairs` are routed anew."""
        nodes, bundles = len(self.topology.nodes), self.topology.bundles
        if (
            len(pairs) > nodes**2 * _MOST_DERIVED_SHARE
            or earlier.classes
            or self.background is not None
            or earlier.demands.matrix is not self.demands.matrix
            or not earlier.topology.bundles.same_ends(bundles)
        ):
            return
        self.shift_flow(earlier.flow, earlier.flow_of(pairs), pairs)

    def flow_of(self, pairs: Ints) -> Floats:
        """The loads of some pairs alone."""
        return pair_flows(self.paths, self.demands.matrix, self.pair_ratios(), pairs)

    def shift_flow(self, earlier: Floats, theirs: Floats, pairs: Ints) -> None:
        """Take `earlier` loads as its own, but for `theirs`: those of `pairs`, which have moved."""
        flow = earlier - theirs + self.flow_of(pairs)
        # What should have cancelled leaves a rounding error.
        vars(self)["flow"] = flow * (self.topology.bundles.live & (flow > 1e-9 * earlier))

    def mlu_under(self, demands: Demands) -> float:
        """The MLU if other traffic came than the plan was made for."""
        parts = self.class_demands(demands.on(self.topology))
        plans = zip(self.by_class, parts, strict=True)
        flows = [plan.flow_under(own.matrix) for (_, plan), own in plans]
        return self.topology.bundles.mlu(np.sum(flows, axis=0))

    @property
    def lower_bound(self) -> float:
        return self.solution.lower_bound

    @property
    def gap(self) -> float:
        """How far the MLU is above the bound."""
        return gap_above(self.mlu, self.lower_bound)

    @property
    def unroutable_demand(self) -> float:
        return self.solution.unroutable_demand

    @cached_property
    def mlu_ecmp(self) -> float:
        """The MLU if every node split the same traffic equally over its shortest next hops."""
        return Ecmp(self.topology.bundles).mlu(self.routed_matrix())

    @property
    def known_mlu_ecmp(self) -> float | None:
        return None if self.defers_ecmp and "mlu_ecmp" not in vars(self) else self.mlu_ecmp

    @cached_property
    def _any_routing(self) -> list[Bound]:
        """The bounds found so far for every routing. One is added by each search."""
        known = self.any_routing_proof
        proofs = [self.solution.proof] if known is None else [known, self.solution.proof]
        network = self.topology.bundles, self.routed_matrix(), self.mlu
        bound = best_bound(*network, *proofs)
        return [searched_bound(*network, bound) if known is None else bound]

    def with_proof(self, proof: Floats | None) -> "Plan":
        """The plan with a bound for every routing from these prices and its own, and no search."""
        return self.with_notes(any_routing_proof=self.solution.proof if proof is None else proof)

    def raise_bound_any_routing(self, cancelled: Callable[[], bool]) -> None:
        """Search for a better bound. The one known stays true, so others may read meanwhile."""
        network = self.topology.bundles, self.routed_matrix(), self.mlu
        self._any_routing.append(searched_bound(*network, self._any_routing[-1], cancelled))

    def note_proof(self, proof: Floats) -> None:
        """Take the prices of a search that has ended, if they prove more of every routing."""
        bound = Bound(any_routing_bound(self.topology.bundles, proof, self.routed_matrix()), proof)
        self._any_routing.append(max(self._any_routing[-1], bound, key=lambda one: one.mlu))

    @property
    def may_find_better_paths(self) -> bool:
        """Whether its paths are adaptive, and no search has ended before or since it was made."""
        return self.awaits_paths and len(self._any_routing) == 1

    @property
    def proof_for_any_routing(self) -> Floats:
        return self._any_routing[-1].proof

    @property
    def lower_bound_any_routing(self) -> float:
        """An MLU that no routing at all, over any paths, can beat."""
        return min(self._any_routing[-1].mlu, self.mlu)

    @property
    def gap_any_routing(self) -> float:
        """How far the MLU is above the bound for every routing."""
        return gap_above(self.mlu, self.lower_bound_any_routing)

    @property
    def steered_pairs(self) -> int | None:
        """How many pairs the plan takes off ECMP, if that is its base. Each class's count."""
        if not (self.steering and self.steering.is_igp):
            return None
        return sum(len(plan.steering.pairs) for _, plan in self.by_class if plan.steering)

    @property
    def is_for_routers(self) -> bool:
        """Whether its steered pairs are SR policies."""
        return bool(self.steering and self.steering.segments)

    def routed_matrix(self) -> Floats:
        """The demands without those that the plan has no path for."""
        matrix = self.demands.matrix
        if self.classes and self.unroutable_demand:
            return np.asarray(np.sum([one.plan.routed_matrix() for one in self.classes], axis=0))
        return routed(self.paths, matrix) if self.unroutable_demand else matrix

    @cached_property
    def unmet_limits(self) -> list[UnmetLimit]:
        if self.classes:
            shared = self.classes[-1].plan.unmet_limits
            return shared + [
                replace(each, reason=f"in the class {quoted(one.name)}, {each.reason}")
                for one, plan in self.by_class[:-1]
                for each in sorted(set(plan.unmet_limits) - set(shared), key=astuple)
            ]
        return unmet_limits(self.paths, self.topology, self.policy, self.steering)

    def summary(self) -> dict[str, Any]:
        """What `geminet solve --json` prints."""
        in_haste = self.solution.stop_reason is StopReason.REROUTED
        any_routing = None if in_haste else self.lower_bound_any_routing
        return {
            "mlu": self.mlu,
            "lower_bound": self.lower_bound,
            "gap": self.gap,
            "lower_bound_any_routing": any_routing,
            "gap_any_routing": None if in_haste else self.gap_any_routing,
            "mlu_ecmp": None if in_haste else self.known_mlu_ecmp,
            "paths": "adaptive" if self.policy.is_adaptive else "shortest",
            "base": self.policy.base,
            "steered_pairs": self.steered_pairs,
            "unmet_limits": [asdict(each) for each in self.unmet_limits[:_MOST_LIMITS_LISTED]],
            "iterations": self.solution.iterations,
            "sweeps": self.solution.sweeps,
            "stop_reason": self.solution.stop_reason.value,
            "unroutable_demand": self.unroutable_demand,
            "model": self.model,
            "model_outcome": self.solution.model_outcome.value,
            "seconds": dict(self.seconds),
            "warnings": warnings_for(self),
            "hints": [] if in_haste else hints_for(self),
            **({"classes": [one.summary() for one in self.classes]} if self.classes else {}),
            **(self.admission.summary() if self.admission else {}),
            **(self.after_failure.summary() if self.after_failure else {}),
        }

    @cached_property
    def total_demand(self) -> float:
        """All traffic, with or without a path."""
        return max(float(self.demands.matrix.sum()), self.unroutable_demand)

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

    def splits(
        self, source: object, target: object, *, traffic_class: str = DEFAULT_CLASS
    ) -> list[WeightedPath]:
        """One pair's candidate paths, shortest first. Empty if the pair is not connected.

        With the base igp, what their ratios leave short of 1 follows ECMP: all, if there are none.
        """
        ends = (
            self.topology.node_number(source, "source"),
            self.topology.node_number(target, "target"),
        )
        if ends[0] == ends[1]:
            raise InputError("must differ from the source", "target")
        if traffic_class not in (known := [one.name for one, _ in self.by_class]):
            reason = f"the plan has no class {quoted(traffic_class)}, only {', '.join(known)}"
            raise InputError(reason, "class")
        routes = self.for_class(traffic_class).routes(np.array(ends[:1]), np.array(ends[1:]))
        offsets, nodes = self.visited_nodes(routes)
        names = [self.topology.node_ids[node] for node in nodes]
        return [
            WeightedPath(tuple(names[offsets[path] : offsets[path + 1]]), float(ratio))
            for path, ratio in enumerate(routes.ratio)
        ]

    def connected_pairs(self) -> tuple[Ints, Ints]:
        """Source and target numbers of all pairs that have a path, by target and then source.

        With the base igp, only steered pairs have one.
        """
        if self.steering and self.steering.is_igp:
            targets, sources = np.divmod(self.steering.pairs, len(self.topology.nodes))
            return sources.astype(np.int32), targets.astype(np.int32)
        return connected_pairs(self.paths)

    def routes(self, sources: Ints, targets: Ints) -> Routes:
        """The paths of the given pairs. It is fastest when pairs with one target stand together."""
        if self.steering:
            return self.steering.routes(sources, targets)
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


@dataclass(frozen=True, eq=False)
class ClassPlan:
    """One class's part of a plan. `mlu` and `lower_bound` count the classes above it too."""

    traffic_class: TrafficClass
    plan: Plan  # of this class's traffic alone, with its own paths and no classes
    mlu: float
    lower_bound: float

    def summary(self) -> dict[str, Any]:
        figures = {
            "name": self.traffic_class.name,
            "mlu": self.mlu,
            "lower_bound": self.lower_bound,
        }
        return figures | (self.plan.admission.summary() if self.plan.admission else {})
