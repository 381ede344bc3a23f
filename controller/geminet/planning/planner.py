"""Makes a plan from a topology and demands, reusing what an earlier plan found."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from geminet.network.classes import DEFAULT_CLASS
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.paths.pathset import PathSet
from geminet.paths.repair import improved_links, repaired, rerouted_paths
from geminet.paths.shortest import SearchCancelled, shortest_paths
from geminet.planning.adaptive import adaptive_plan
from geminet.planning.carry import carried_prices, with_paths_in_use
from geminet.planning.classes.priorities import Request, prioritised_plan
from geminet.planning.limits import bundle_delays, constrained
from geminet.planning.plan import Plan
from geminet.planning.policy import PathPolicy
from geminet.planning.steered import steered_plan
from geminet.solver.model import Model
from geminet.solver.solution import SolveOptions
from geminet.solver.solve import at_last_prices, solve

_SHORTEST = PathPolicy()


def make_plan(
    topology: Topology,
    demands: Demands,
    model: Model,
    options: SolveOptions,
    policy: PathPolicy = _SHORTEST,
    *,
    previous: Plan | None = None,
    seek_paths: bool = True,
    keep_paths: bool = False,
    in_haste: bool = False,
    cancelled: Callable[[], bool] = lambda: False,
) -> Plan:
    """Find paths and solve. Once `cancelled()` is true, end as soon as there is a valid plan.

    Without `seek_paths`, K adaptive paths are kept as they are, and no better are looked for.
    With `keep_paths`, each path that `previous` uses stays, unless it is dead or drained.
    `in_haste`, paths are only rerouted and nothing is solved: the caller gives the plan its ratios.
    """
    demands = demands.on(topology)
    if policy.classes:
        find_paths = partial(_paths, keep_paths=keep_paths, in_haste=in_haste, cancelled=cancelled)
        request = Request(model, options, seek_paths, keep_paths, in_haste, cancelled, find_paths)
        return prioritised_plan(topology, demands, policy, previous, request)
    previous = previous and previous.for_class(DEFAULT_CLASS)
    if policy.lists_paths:
        policy.check_options(options.iterations)
        arguments = topology, demands, model.name, options, policy
        return steered_plan(*arguments, previous, keep_paths, cancelled)

    def on_known_paths() -> Plan:
        started = time.perf_counter()
        paths = _paths(topology, policy, previous, keep_paths, in_haste, cancelled)
        found, capacity = time.perf_counter(), topology.bundles.capacity
        price, proof = carried_prices(
            previous if previous and not previous.steering else None, topology
        )
        problem = paths, capacity, demands.matrix
        if in_haste:
            solution = at_last_prices(*problem, price, proof)
        else:
            solution = solve(*problem, model, options, price, cancelled, proof)
        seconds = {"paths": found - started, "solve": time.perf_counter() - found}
        return Plan(
            topology,
            demands,
            solution,
            model.name,
            seconds,
            policy=policy,
            has_kept_paths=keep_paths,
        )

    if seek_paths and policy.is_adaptive and policy.paths_per_pair > 1:
        return adaptive_plan(on_known_paths, topology, demands, model, options, policy, cancelled)
    return replace(on_known_paths(), awaits_paths=policy.is_adaptive and not seek_paths)


def _paths(
    topology: Topology,
    policy: PathPolicy,
    previous: Plan | None,
    keep_paths: bool,
    in_haste: bool,
    cancelled: Callable[[], bool],
) -> PathSet:
    bundles = topology.bundles
    if previous is None or not _lends_paths(previous, topology, policy, keep_paths):
        paths = shortest_paths(bundles, policy.paths_per_pair)
    elif in_haste:
        paths = rerouted_paths(previous.paths, bundles)
    elif policy.rules and len(improved_links(previous.paths.bundles, bundles)):
        try:  # A longer path may serve a pair with a rule better.
            paths = shortest_paths(bundles, policy.paths_per_pair, cancelled)
        except SearchCancelled:
            paths = rerouted_paths(previous.paths, bundles)
    else:
        paths = repaired(previous.paths, bundles, cancelled)
    if previous and paths is previous.paths:
        return paths
    if previous and keep_paths:
        return with_paths_in_use(previous, constrained(paths, topology, policy), topology, 0)
    if previous and policy.is_adaptive and not previous.steering:
        paths = with_paths_in_use(previous, paths, topology, 1)
    return constrained(paths, topology, policy)


def _lends_paths(previous: Plan, topology: Topology, policy: PathPolicy, keep_paths: bool) -> bool:
    """Whether an earlier plan's paths can be brought up to date with the links."""
    known, bundles = previous.paths, topology.bundles
    if previous.has_kept_paths and not keep_paths:
        return False
    if previous.policy != policy or not known.bundles.same_ends(bundles):
        return False
    if policy.rules and previous.topology.node_ids != topology.node_ids:
        return False
    if policy.limits_delay:
        changed = bundle_delays(previous.topology) != bundle_delays(topology)
        return not (changed & bundles.live & known.bundles.live).any()
    return True
