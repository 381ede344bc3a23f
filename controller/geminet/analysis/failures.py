"""What would follow from failures, at once and after solving again: one, or each in turn."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from geminet.compiled import parallel_map
from geminet.network.arrays import Floats
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.paths.pathset import NO_GROUP, PathSet
from geminet.paths.repair import rerouted_paths
from geminet.planning.carry import carried_ratios, carried_steering
from geminet.planning.classes.steps import each_class
from geminet.planning.limits import base_steering
from geminet.planning.objectives import finished_plan
from geminet.planning.plan import Plan
from geminet.solver.model import Model
from geminet.solver.pairwise import pair_flows
from geminet.solver.solution import SolveOptions

Replan = Callable[[Topology], Plan]  # for a changed copy of the plan's topology


class Failure(NamedTuple):
    """Links that fail together."""

    kind: str  # "link", "node" or "srlg"
    name: str
    places: tuple[int, ...]  # in `Topology.links`


@dataclass(frozen=True)
class ClassOutcome:
    """What one failure would do to a class. The MLUs and the bound count those above it too."""

    name: str
    mlu_after_local_repair: float
    mlu: float
    lower_bound: float
    cut_off_demand: float
    refused_demand: float


@dataclass(frozen=True)
class FailureOutcome:
    """What one failure would do, at once and after solving again."""

    kind: str
    name: str
    mlu_after_local_repair: float
    mlu: float
    lower_bound: float
    cut_off_demand: float  # newly unroutable, a failed node's own traffic aside
    busiest_source: str
    busiest_target: str
    refused_demand: float  # with the objective throughput: what has a path, and does not fit
    classes: list[ClassOutcome]  # the highest first; empty unless classes are defined


class Prospect(NamedTuple):
    """What a failure is known to do before anything is solved."""

    failure: Failure
    cut_off_demand: float
    # With the surviving paths alone. Solving on more paths can do no worse, but for its gap.
    highest_mlu: float

    @property
    def harm(self) -> tuple[float, float]:
        return self.cut_off_demand, self.highest_mlu


def sweep_failures(
    in_force: Plan,
    kinds: Collection[str],
    model: Model,
    options: SolveOptions,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
    cancelled: Callable[[], bool] = lambda: False,
    worst: int | None = None,
) -> list[FailureOutcome]:
    """Run a failure sweep, and rank its outcomes. Once cancelled, return those that finished.

    With `worst`, a failure that cannot be among so many is left unsolved, and has no outcome.
    """
    if not in_force.steering:  # Each case starts from these, so they are spelled out once.
        in_force = each_class(
            in_force, lambda _, own: own.with_ratios(own.pair_ratios(), own.slots)
        )
    failures, outcomes = single_failures(in_force.topology, kinds), list[FailureOutcome]()
    settled: list[Failure] = []

    def replan(topology: Topology) -> Plan:
        arguments = topology, in_force.demands, model, options, in_force.policy
        return finished_plan(*arguments, previous=in_force, cancelled=cancelled)

    def evaluate(prospect: Prospect) -> None:
        bar = ranked(outcomes)[worst - 1 : worst] if worst else []
        if not any(prospect.harm <= (one.cut_off_demand, one.mlu) for one in bar):
            outcome = None if cancelled() else outcome_of(prospect.failure, in_force, replan)
            if outcome is None or cancelled():
                return
            outcomes.append(outcome)
        settled.append(prospect.failure)
        on_progress(len(settled), len(failures))

    def screen(failure: Failure) -> Prospect:
        is_few = worst is not None and worst < len(failures)
        # A fixed number of iterations may end anywhere above the optimum.
        if cancelled() or not is_few or options.iterations is not None:
            return Prospect(failure, math.inf, math.inf)
        prospect = prospect_of(failure, in_force)
        return prospect._replace(highest_mlu=(1 + (options.protect or 0)) * prospect.highest_mlu)

    prospects = parallel_map(screen, failures)
    parallel_map(evaluate, sorted(prospects, key=lambda one: one.harm, reverse=True))
    return ranked(outcomes)


def prospect_of(failure: Failure, in_force: Plan) -> Prospect:
    if in_force.steering or in_force.policy.rules:  # Their paths need more than rerouting.
        return Prospect(failure, math.inf, math.inf)
    # Solving again may raise the MLU, for the sake of a higher class or to admit more traffic.
    if in_force.classes or in_force.admission:
        return Prospect(failure, math.inf, math.inf)
    bundles = in_force.topology.with_links_down(failure.places).bundles
    paths = rerouted_paths(in_force.paths, bundles)
    mlu = bundles.mlu(
        _flow_after_local_repair(in_force, paths, in_force.topology, in_force.demands)
    )
    return Prospect(failure, _cut_off_demand(failure, in_force, paths), mlu)


def ranked(outcomes: Collection[FailureOutcome]) -> list[FailureOutcome]:
    """Sort the worst first: by the traffic that they cut off, then that refused, then by MLU."""
    return sorted(
        outcomes,
        key=lambda one: (-one.cut_off_demand, -one.refused_demand, -one.mlu, one.kind, one.name),
    )


def mlu_after_local_repair(in_force: Plan, plan: Plan) -> float:
    """The MLU on `plan`'s links and traffic, with the splits in force as switches would mend them.

    A pair shares its traffic among the paths in use that survive, or else takes its shortest.
    ECMP is taken to have found its new paths.
    """
    return _tier_mlus_after_local_repair(in_force, plan)[-1]


def _tier_mlus_after_local_repair(in_force: Plan, plan: Plan) -> list[float]:
    flows = (_mended_flow(in_force.for_class(one.name), own) for one, own in plan.by_class)
    return list(map(plan.topology.bundles.mlu, accumulate(flows)))


def _mended_flow(in_force: Plan, plan: Plan) -> Floats:
    if plan.steering:
        base = base_steering(plan.topology, plan.policy, plan.steering)
        mended = carried_steering(in_force, base, plan.topology, plan.policy)
        return mended.flow(plan.demands.matrix)
    return _flow_after_local_repair(in_force, plan.paths, plan.topology, plan.demands)


def _flow_after_local_repair(
    in_force: Plan, paths: PathSet, topology: Topology, demands: Demands
) -> Floats:
    ratios, lost = carried_ratios(in_force, paths, topology)
    pairs, rows = np.flatnonzero(lost), ratios.reshape(-1, ratios.shape[2])
    left = rows[pairs]
    left[left @ np.ones(left.shape[1], np.float32) == 0, 0] = 1
    rows[pairs] = left / (left @ np.ones((left.shape[1], 1), np.float32))
    return pair_flows(paths, demands.matrix, ratios)


def _cut_off_demand(failure: Failure, in_force: Plan, paths: PathSet) -> float:
    lost = (paths.tables.pair_group == NO_GROUP) & (in_force.paths.tables.pair_group != NO_GROUP)
    if failure.kind == "node":
        node = in_force.topology.node_numbers[failure.name]
        lost[node] = lost[:, node] = False
    return float(in_force.demands.matrix.T[lost].sum())


def places_of(topology: Topology, nodes: Collection[str], srlgs: Collection[str]) -> list[int]:
    """The links that fail with these nodes and shared-risk groups."""
    return [
        place
        for place, link in enumerate(topology.links)
        if link.source in nodes or link.target in nodes or any(one in srlgs for one in link.srlgs)
    ]


def single_failures(topology: Topology, kinds: Collection[str]) -> list[Failure]:
    """Every failure of one cable, node or shared-risk group that takes down a live link."""
    failures = list(_cables(topology)) if "link" in kinds else []
    if "node" in kinds:
        names = topology.node_ids
        failures += [Failure("node", one, tuple(places_of(topology, [one], ()))) for one in names]
    if "srlg" in kinds:
        groups = sorted({name for link in topology.links for name in link.srlgs})
        failures += [Failure("srlg", one, tuple(places_of(topology, (), [one]))) for one in groups]
    return [one for one in failures if any(topology.links[place].live for place in one.places)]


def outcome_of(failure: Failure, in_force: Plan, replan: Replan) -> FailureOutcome:
    plan = replan(in_force.topology.with_links_down(failure.places))
    busiest, repaired = plan.busiest_links(1), _tier_mlus_after_local_repair(in_force, plan)
    cut_off = [
        _cut_off_demand(failure, in_force.for_class(one.name), own.paths)
        for one, own in plan.by_class
    ]
    refused = [_refused_demand(own) if plan.refuses_traffic else 0.0 for _, own in plan.by_class]
    classes = [
        ClassOutcome(one.traffic_class.name, mlu, one.mlu, one.lower_bound, lost, left_out)
        for one, mlu, lost, left_out in zip(plan.classes, repaired, cut_off, refused, strict=False)
    ]
    source, target = (busiest[0].source, busiest[0].target) if plan.mlu else ("", "")
    return FailureOutcome(
        kind=failure.kind,
        name=failure.name,
        mlu_after_local_repair=repaired[-1],
        mlu=plan.mlu,
        lower_bound=plan.lower_bound,
        cut_off_demand=sum(cut_off),
        busiest_source=source,
        busiest_target=target,
        refused_demand=sum(refused),
        classes=classes,
    )


def _refused_demand(own: Plan) -> float:
    """The traffic of one class that has a path and is not admitted."""
    assert own.admission
    return float((own.routed_matrix() * (1 - own.admission.share)).sum())


def _cables(topology: Topology) -> Iterator[Failure]:
    """A failure for each member of a bundle, with that of the same order in the other direction."""
    names = topology.node_ids
    for (source, target), forward in topology.members.items():
        backward = topology.members.get((target, source), [])
        for member, place in enumerate(forward):
            back = backward[member : member + 1]
            if not back or source < target:
                name = f"{names[source]} {'-' if back else '->'} {names[target]}"
                name += f" member {member}" if len(forward) > 1 else ""
                yield Failure("link", name, (place, *back))
