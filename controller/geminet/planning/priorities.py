"""Makes a plan for classes of traffic, in strict order of priority."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geminet.errors import InputError
from geminet.network.classes import DEFAULT_CLASS, TrafficClass
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.paths.pathset import PathSet
from geminet.planning.carry import carried_prices
from geminet.planning.class_bounds import joined
from geminet.planning.plan import Plan
from geminet.planning.policy import PathPolicy
from geminet.planning.steered import steered_plan
from geminet.solver.model import Model
from geminet.solver.solution import SolveOptions
from geminet.solver.solve import at_last_prices, solve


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
    started, model, options = time.perf_counter(), request.model, request.options
    policy.check_options(options.iterations)
    classes, plans = (*policy.classes, TrafficClass(DEFAULT_CLASS)), list[Plan]()
    parts = demands.by_priority([one.name for one in policy.classes])
    above, finding = np.zeros(len(topology.bundles)), 0.0
    for one, own in zip(classes, parts, strict=True):
        if one.avoid:
            raise InputError("is not supported yet", "avoid")
        limits = replace(policy, classes=(), max_stretch=one.max_stretch or policy.max_stretch)
        earlier = previous and previous.for_class(one.name)
        if policy.lists_paths:
            arguments = topology, own, model.name, options, limits, earlier
            plan = steered_plan(*arguments, request.keep_paths, request.cancelled, above)
        else:
            before = time.perf_counter()
            paths = request.find_paths(topology, limits, earlier)
            finding += time.perf_counter() - before
            price, proof = carried_prices(earlier, topology)
            problem = paths, topology.bundles.capacity, own.matrix
            if request.in_haste:
                solution = at_last_prices(*problem, price, proof)
            else:
                solution = solve(*problem, model, options, price, request.cancelled, proof, above)
                solution = replace(solution, flow=(solution.flow - above).clip(min=0))
            plan = Plan(topology, own, solution, model.name, {}, policy=limits)
        plans.append(replace(plan, has_kept_paths=request.keep_paths))
        above = above + plan.flow
    plan = joined(classes, plans, demands, policy, options.gap)
    seconds = {"paths": finding, "solve": time.perf_counter() - started - finding}
    return plan.with_notes(seconds=seconds)
