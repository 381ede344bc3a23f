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
from geminet.paths.cheaper import cheapest_flows, with_cheaper_paths
from geminet.paths.expand import connected_pairs, expand
from geminet.paths.pathset import PathSet
from geminet.paths.repair import has_improved, repaired
from geminet.paths.shortest import SearchCancelled, shortest_paths
from geminet.planning.adaptive import ROUGH_GAP, adapted
from geminet.planning.carry import carried_link_values, with_paths_in_use
from geminet.planning.limits import bundle_delays, constrained, limits_of
from geminet.planning.plan import Plan
from geminet.planning.policy import PathPolicy
from geminet.solver.device import check_device
from geminet.solver.model import Model
from geminet.solver.pairwise import path_sums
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
    """Once `cancelled()` is true, it ends as soon as it can with a valid plan.

    Without `seek_paths`, an adaptive policy keeps the paths that it has but looks for no better.
    With `keep_paths`, any policy keeps the paths that `previous` uses, though shorter ones appear.
    """
    demands, bundles = demands.on(topology), topology.bundles
    started = time.perf_counter()
    paths = _paths(topology, policy, previous, keep_paths or policy.is_adaptive, cancelled)
    found = time.perf_counter()
    price = proof = None
    if previous is not None:
        price, proof = (
            carried_link_values(values, previous.topology, topology, np.zeros(len(bundles)))
            for values in (previous.solution.price, previous.solution.proof)
        )
    seek_paths &= policy.is_adaptive and policy.paths_per_pair > 1
    first = replace(options, gap=max(options.gap, ROUGH_GAP)) if seek_paths else options
    solution = solve(paths, bundles.capacity, demands.matrix, model, first, price, cancelled, proof)
    seconds = {"paths": found - started, "solve": time.perf_counter() - found}
    plan = Plan(topology, demands, solution, model.name, seconds, policy=policy)
    return adapted(plan, model, options, cancelled) if seek_paths else plan


def _paths(
    topology: Topology,
    policy: PathPolicy,
    previous: Plan | None,
    keep_paths: bool,
    cancelled: Callable[[], bool],
) -> PathSet:
    paths = _updated_paths(topology, policy, previous, cancelled) if previous else None
    if previous and paths is previous.paths:
        return paths
    paths = paths or shortest_paths(topology.bundles, policy.paths_per_pair)
    if previous and keep_paths:
        paths = with_paths_in_use(previous, paths, topology)
    return constrained(paths, topology, policy)


def _updated_paths(
    topology: Topology, policy: PathPolicy, previous: Plan, cancelled: Callable[[], bool]
) -> PathSet | None:
    """None if the earlier paths are of no use."""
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
    cheapest_flows(mesh.bundles, mesh.bundles.metric, matrix)
    if edits_paths:
        limits, ratios = limits_of(mesh, PathPolicy()), np.ones(paths.tables.group_detour.shape)
        with_cheaper_paths(paths, mesh.bundles.metric, ratios, np.ones_like(matrix), limits)
        path_sums(paths, mesh.bundles.metric, 0.0)
