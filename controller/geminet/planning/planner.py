"""Makes a plan from a topology and demands, reusing what an earlier plan found."""

import itertools
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from geminet.network.demands import Demands
from geminet.network.topology import Link, Node, Topology
from geminet.paths.bound import any_routing_bound
from geminet.paths.edits import Edits, with_edits
from geminet.paths.expand import connected_pairs, expand
from geminet.paths.pathset import PathSet
from geminet.paths.repair import has_improved, repaired
from geminet.paths.shortest import SearchCancelled, shortest_paths
from geminet.planning.adaptive import adaptive_plan
from geminet.planning.carry import carried_prices, with_paths_in_use
from geminet.planning.ecmp import Ecmp
from geminet.planning.limits import base_steering, bundle_delays, constrained
from geminet.planning.plan import Plan
from geminet.planning.policy import PathPolicy
from geminet.planning.steered import steered_plan
from geminet.solver.device import check_device
from geminet.solver.model import Model
from geminet.solver.pairwise import pair_flows, path_sums, ratios_by_pair
from geminet.solver.shifting.search import fewer_pairs
from geminet.solver.solution import SolveOptions
from geminet.solver.solve import solve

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
    cancelled: Callable[[], bool] = lambda: False,
) -> Plan:
    """Find paths and solve. Once `cancelled()` is true, end as soon as there is a valid plan.

    Without `seek_paths`, K adaptive paths are kept as they are, and no better are looked for.
    With `keep_paths`, each path that `previous` uses stays, unless it is dead or drained.
    """
    demands = demands.on(topology)
    if policy.lists_paths:
        policy.check_options(options.iterations)
        arguments = topology, demands, model.name, options, policy
        return steered_plan(*arguments, previous, keep_paths, cancelled)

    def on_known_paths() -> Plan:
        started = time.perf_counter()
        paths = _paths(topology, policy, previous, keep_paths, cancelled)
        found, capacity = time.perf_counter(), topology.bundles.capacity
        price, proof = carried_prices(
            previous if previous and not previous.steering else None, topology
        )
        solution = solve(paths, capacity, demands.matrix, model, options, price, cancelled, proof)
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
    cancelled: Callable[[], bool],
) -> PathSet:
    reusable = previous and (keep_paths or not previous.has_kept_paths)
    paths = _updated_paths(topology, policy, previous, cancelled) if previous and reusable else None
    if previous and paths is previous.paths:
        return paths
    paths = paths or shortest_paths(topology.bundles, policy.paths_per_pair)
    if previous and keep_paths:
        return with_paths_in_use(previous, constrained(paths, topology, policy), topology, 0)
    if previous and policy.is_adaptive and not previous.steering:
        paths = with_paths_in_use(previous, paths, topology, 1)
    return constrained(paths, topology, policy)


def _updated_paths(
    topology: Topology, policy: PathPolicy, previous: Plan, cancelled: Callable[[], bool]
) -> PathSet | None:
    """The earlier plan's paths, brought up to date with the links; None if they are of no use."""
    known, bundles = previous.paths, topology.bundles
    if previous.policy != policy or not known.bundles.same_ends(bundles):
        return None
    if policy.rules and previous.topology.node_ids != topology.node_ids:
        return None
    if policy.limits_delay:
        changed = bundle_delays(previous.topology) != bundle_delays(topology)
        if (changed & bundles.live & known.bundles.live).any():
            return None
    if has_improved(known.bundles, bundles):
        with suppress(SearchCancelled):
            return shortest_paths(bundles, policy.paths_per_pair, cancelled)
    return repaired(known, bundles)


@cache
def load_kernels(device: str, edits_paths: bool = False) -> None:
    """Load or compile the kernels that a first plan needs, by making a tiny one."""
    check_device(device)
    names = "abcd"
    pairs = enumerate(itertools.permutations(names, 2), 1)
    mesh = Topology(tuple(map(Node, names)), tuple(Link(*ends, rate) for rate, ends in pairs))
    paths = shortest_paths(mesh.bundles)
    matrix = Demands.from_matrix(mesh, np.ones((len(names),) * 2)).matrix
    # With no model, the convergent method runs, and it uses every pass.
    solve(paths, mesh.bundles.capacity, matrix, None, SolveOptions(gap=0.2, device="cpu"))
    expand(paths, *connected_pairs(paths))
    Ecmp(mesh.bundles).flow(matrix)
    any_routing_bound(mesh.bundles, mesh.bundles.metric, matrix)
    if edits_paths:
        nothing = Edits(np.zeros((0, 3), int), np.zeros(1, int), np.zeros(0, int))
        path_sums(with_edits(paths, nothing), mesh.bundles.metric, 0.0)
        policy, demands = (
            PathPolicy(mode="adaptive", max_paths=8),
            Demands.from_matrix(mesh, matrix),
        )
        plan = steered_plan(
            mesh, demands, "", SolveOptions(gap=0.2), policy, None, False, lambda: False
        )
        fewer_pairs(plan.steering or base_steering(mesh, policy), matrix, plan.mlu)
        pair_flows(paths, matrix, ratios_by_pair(paths, np.ones(paths.tables.group_detour.shape)))
