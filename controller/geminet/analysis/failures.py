"""What would follow from failures, at once and after solving again: one, or each in turn."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from geminet.compiled import parallel_map
from geminet.network.topology import Topology
from geminet.paths.pathset import NO_GROUP
from geminet.planning.carry import carried_ratios, carried_steering
from geminet.planning.limits import base_steering
from geminet.planning.plan import Plan
from geminet.planning.planner import make_plan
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


def sweep_failures(
    in_force: Plan,
    kinds: Collection[str],
    model: Model,
    options: SolveOptions,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
    cancelled: Callable[[], bool] = lambda: False,
) -> list[FailureOutcome]:
    """Run a failure sweep, and rank its outcomes. Once cancelled, return those that finished."""
    failures, outcomes = single_failures(in_force.topology, kinds), []

    def replan(topology: Topology) -> Plan:
        arguments = topology, in_force.demands, model, options, in_force.policy
        return make_plan(*arguments, previous=in_force, cancelled=cancelled)

    def evaluate(failure: Failure) -> None:
        if not cancelled():
            outcome = outcome_of(failure, in_force, replan)
            if not cancelled():
                outcomes.append(outcome)
                on_progress(len(outcomes), len(failures))

    parallel_map(evaluate, failures)
    return ranked(outcomes)


def ranked(outcomes: Collection[FailureOutcome]) -> list[FailureOutcome]:
    """Sort the worst first: by the traffic that they cut off, and then by MLU."""
    return sorted(outcomes, key=lambda one: (-one.cut_off_demand, -one.mlu, one.kind, one.name))


def mlu_after_local_repair(in_force: Plan, plan: Plan) -> float:
    """The MLU on `plan`'s links and traffic, with the splits in force as switches would mend them.

    A pair shares its traffic among the paths in use that survive, or else takes its shortest.
    ECMP is taken to have found its new paths.
    """
    if plan.steering:
        base = base_steering(plan.topology, plan.policy, plan.steering)
        mended = carried_steering(in_force, base, plan.topology, plan.policy)
        return plan.topology.bundles.mlu(mended.flow(plan.demands.matrix))
    ratios, lost = carried_ratios(in_force, plan.paths, plan.topology)
    left = ratios[lost]
    left[~left.any(axis=1), 0] = 1
    ratios[lost] = left / left.sum(axis=1, keepdims=True)
    return plan.topology.bundles.mlu(pair_flows(plan.paths, plan.demands.matrix, ratios))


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
    lost = (plan.paths.tables.pair_group == NO_GROUP) & (
        in_force.paths.tables.pair_group != NO_GROUP
    )
    if failure.kind == "node":
        node = in_force.topology.node_numbers[failure.name]
        lost[node] = lost[:, node] = False
    busiest = plan.busiest_links(1)
    return FailureOutcome(
        failure.kind,
        failure.name,
        mlu_after_local_repair(in_force, plan),
        plan.mlu,
        plan.lower_bound,
        float(plan.demands.matrix.T[lost].sum()),
        *((busiest[0].source, busiest[0].target) if plan.mlu else ("", "")),
    )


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
