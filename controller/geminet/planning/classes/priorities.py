"""Makes a plan for classes of traffic, in strict order of priority."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geminet.network.classes import DEFAULT_CLASS, TrafficClass
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.paths.bound import any_routing_bound
from geminet.paths.pathset import PathSet
from geminet.planning.adaptive import in_tables
from geminet.planning.carry import carried_prices
from geminet.planning.classes.avoidance import class_topology
from geminet.planning.classes.bounds import joined
from geminet.planning.classes.steering import ClassInputs, steered_classes
from geminet.planning.plan import Plan
from geminet.planning.policy import PathPolicy
from geminet.solver.ceilings import ceiling_for, wants_room
from geminet.solver.model import Model
from geminet.solver.priority import Traffic, solve_classes
from geminet.solver.solution import SolveOptions
from geminet.solver.solve import at_last_prices


class Request(NamedTuple):
    """How a plan is to be made: see `make_plan`."""

    model: Model
    options: SolveOptions
    seek_paths: bool
    keep_paths: bool
    in_haste: bool
    cancelled: Callable[[], bool]
    find_paths: Callable[[Topology, PathPolicy, Plan | None], PathSet]


def prioritised_plan(
    topology: Topology,
    demands: Demands,
    policy: PathPolicy,
    previous: Plan | None,
    request: Request,
) -> Plan:
    """Route the highest class as if alone, and each other in the room that is left."""
    started, options = time.perf_counter(), request.options
    policy.check_options(options.iterations)
    classes, inputs = (*policy.classes, TrafficClass(DEFAULT_CLASS)), list[ClassInputs]()
    parts = demands.by_priority([one.name for one in policy.classes])
    for one, own in zip(classes, parts, strict=True):
        limits = policy.for_class(one)
        inputs.append(
            ClassInputs(class_topology(topology, limits), own, limits, _earlier(previous, one.name))
        )

    def join(plans: Sequence[Plan], has_bounds: bool = False) -> Plan:
        return joined(classes, plans, demands, policy, options.gap, has_bounds)

    if policy.lists_paths:
        plans = steered_classes(
            inputs, request.model.name, options, request.keep_paths, request.cancelled
        )
        plan, finding = join(plans), sum(one.seconds["paths"] for one in plans)
    else:
        paths = _paths_of(inputs, request)
        finding = time.perf_counter() - started
        seeks = request.seek_paths and policy.is_adaptive and policy.paths_per_pair > 1
        plan = join(_on_paths(inputs, paths, request, not seeks), not request.in_haste)
        if seeks:
            deadline = started + options.time_limit_seconds
            plan = _with_better_paths(plan, inputs, request, deadline, join)
        else:
            plan = plan.with_notes(awaits_paths=policy.is_adaptive and not request.seek_paths)
    seconds = {"paths": finding, "solve": time.perf_counter() - started - finding}
    return plan.with_notes(seconds=seconds)


def _earlier(previous: Plan | None, name: str) -> Plan | None:
    """A class's part of the last plan. If the prices of the whole were dropped, so are its."""
    if previous is None:
        return None
    own = previous.for_class(name)
    if previous.solution.price.any():
        return own
    return own.with_notes(solution=replace(own.solution, price=previous.solution.price))


def _paths_of(inputs: Sequence[ClassInputs], request: Request) -> list[PathSet]:
    """Each class's K paths. Classes share them, unless their limits or their pasts differ."""
    found: list[PathSet] = []
    for one in inputs[::-1]:
        has_past = one.previous and (request.keep_paths or one.policy.is_adaptive)
        alike = (
            paths
            for paths, other in zip(found, inputs[::-1], strict=False)
            if other.policy == one.policy
        )
        shared = None if has_past else next(alike, None)
        found.append(shared or request.find_paths(one.topology, one.policy, one.previous))
    return found[::-1]


def _on_paths(
    inputs: Sequence[ClassInputs], paths: Sequence[PathSet], request: Request, makes_room: bool
) -> list[Plan]:
    capacity, classes = inputs[-1].topology.bundles.capacity, []
    for one, own in zip(inputs, paths, strict=True):
        earlier = None if one.previous and one.previous.steering else one.previous
        classes.append(Traffic(own, one.demands.matrix, *carried_prices(earlier, one.topology)))
    if request.in_haste:
        solutions = [at_last_prices(one.paths, capacity, *one[1:]) for one in classes]
    else:
        solutions = solve_classes(
            classes, capacity, request.model, request.options, request.cancelled, makes_room
        )
    name, kept = request.model.name, request.keep_paths
    return [
        Plan(one.topology, one.demands, own, name, {}, policy=one.policy, has_kept_paths=kept)
        for one, own in zip(inputs, solutions, strict=True)
    ]


def _with_better_paths(
    first: Plan,
    inputs: Sequence[ClassInputs],
    request: Request,
    deadline: float,
    join: Callable[[Sequence[Plan]], Plan],
) -> Plan:
    """Seek the best routing of all classes, and put its paths in, unless those at hand will do."""
    options, gap = request.options, request.options.gap
    if _is_near_any_routing(first, gap):
        return first.with_proof(None)

    def time_left() -> SolveOptions:
        return replace(options, time_limit_seconds=max(0.0, deadline - time.perf_counter()))

    fresh = [one._replace(previous=None) for one in inputs]
    listed = steered_classes(fresh, request.model.name, time_left(), False, request.cancelled)
    is_cut_short = request.cancelled() or time.perf_counter() >= deadline
    plans = [_as_tables(one, own) for one, (_, own) in zip(listed, first.by_class, strict=True)]
    best = join(plans)
    if options.iterations is not None or any(
        wants_room(one.mlu, one.lower_bound, gap) for one in best.classes
    ):  # Where limits keep the search from the best routing, its prices may prove little.
        again = [one._replace(previous=own) for one, own in zip(inputs, plans, strict=True)]
        paths = [one.paths for one in plans]
        solved = join(_on_paths(again, paths, request._replace(options=time_left()), True))
        best = solved if options.iterations is not None or _beats(solved, best, gap) else best
    if options.iterations is None and _beats(first, best, gap):
        best = first
    return best.with_notes(any_routing_proof=listed[-1].solution.proof, awaits_paths=is_cut_short)


def _is_near_any_routing(plan: Plan, gap: float) -> bool:
    total = np.zeros(plan.demands.matrix.shape)
    for one in plan.classes:
        total = total + one.plan.routed_matrix()
        bound = any_routing_bound(plan.topology.bundles, one.plan.solution.proof, total)
        is_highest = one is plan.classes[0]
        if one.mlu > (1 + gap) * bound if is_highest else wants_room(one.mlu, bound, gap):
            return False
    return True


def _as_tables(listed: Plan, known: Plan) -> Plan:
    """A class's listed routing, on its known K paths with those that it needs put in."""
    assert listed.steering
    paths, ratios = in_tables(listed.steering, known)
    solution = replace(
        known.solution,
        paths=paths,
        ratios=np.empty((0, 0)),
        full_price=None,
        flow=listed.flow,
        proof=listed.solution.proof,
        iterations=known.solution.iterations + listed.solution.iterations,
        sweeps=known.solution.sweeps + listed.solution.sweeps,
        stop_reason=listed.solution.stop_reason,
    )
    return replace(known, solution=solution, own_ratios=ratios)


def _beats(rival: Plan, searched: Plan, gap: float) -> bool:
    """Whether it is clearly better in some tier, and hardly worse in those above."""
    for one, other in zip(rival.classes[:-1], searched.classes, strict=False):
        if (1 + gap) * one.mlu < other.mlu or one.mlu > ceiling_for(other.mlu, 0.0, gap).most:
            return one.mlu < other.mlu
    return rival.mlu < searched.mlu
