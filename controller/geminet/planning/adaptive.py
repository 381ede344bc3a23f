"""Adaptive paths: those that the best routing needs take the place of a pair's least used."""

import threading
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from geminet.compiled import parallel_map
from geminet.network.arrays import Floats, Ints, distinct
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.paths.edits import Edits, with_edits
from geminet.paths.pathset import NO_GROUP, PathSet
from geminet.paths.steering import Steering
from geminet.planning.best_routing import Bound, searched_bound
from geminet.planning.carry import link_tags
from geminet.planning.limits import base_steering, search_from
from geminet.planning.matching import NO_TAG
from geminet.planning.plan import Plan, routed
from geminet.planning.policy import PathPolicy
from geminet.solver.model import Model
from geminet.solver.pairwise import PairRatios, path_sums
from geminet.solver.problem import Problem
from geminet.solver.shifting.search import Routing, Search
from geminet.solver.solution import SolveOptions, StopReason
from geminet.solver.solve import solve


def adaptive_plan(
    on_known_paths: Callable[[], Plan],
    topology: Topology,
    demands: Demands,
    model: Model,
    options: SolveOptions,
    policy: PathPolicy,
    cancelled: Callable[[], bool],
) -> Plan:
    """Solve on the paths at hand, and beside that seek the best routing, unless those will do."""
    started, will_do = time.perf_counter(), threading.Event()
    plans: list[Plan] = []
    found: list[tuple[Steering, Search, Routing]] = []

    def solve_first() -> None:
        plans.append(plan := on_known_paths().with_proof(None))
        if plan.mlu <= (1 + options.gap) * plan.lower_bound_any_routing:
            will_do.set()

    def seek() -> None:
        if will_do.is_set():
            return
        base = base_steering(topology, policy)
        if (matrix := routed(base.shortest, demands.matrix)).any():
            search = search_from(
                base, topology, policy, matrix, lambda: will_do.is_set() or cancelled(), None
            )
            search.deadline = started + options.time_limit_seconds
            found.append((base, search, search.lower(options.gap)))

    parallel_map(lambda work: work(), [solve_first, seek])
    plan = plans[0]
    if not will_do.is_set():
        plan = _with_paths_found(plan, *found[0], model, options, cancelled)
    seconds = plan.seconds | {"solve": time.perf_counter() - started - plan.seconds["paths"]}
    return replace(plan, seconds=seconds)


def _with_paths_found(
    first: Plan,
    base: Steering,
    search: Search,
    best: Routing,
    model: Model,
    options: SolveOptions,
    cancelled: Callable[[], bool],
) -> Plan:
    bound, plan = Bound(search.bound, search.proof), first
    capacity, matrix = base.bundles.capacity, first.demands.matrix
    if first.mlu > max((1 + options.gap) * bound.mlu, best.mlu) or options.iterations is not None:
        paths, ratios = in_tables(base.listing(best.listed), first)
        problem = Problem(paths, capacity, matrix)
        own = problem.lower_bound(bound.proof[problem.live])
        solution = replace(
            first.solution,
            paths=paths,
            ratios=np.empty((0, 0)),
            full_price=None,
            flow=best.flow,
            price=search.price_as_metric * np.median(problem.standing_price / problem.metric),
            proof=bound.proof,
            mlu=best.mlu,
            lower_bound=min(own, best.mlu),
            stop_reason=StopReason.GAP_REACHED,
        )
        plan = replace(first, solution=solution, own_ratios=ratios)
        # Where limits keep the search from the best routing, its prices may prove little.
        if solution.gap > options.gap or options.iterations is not None:
            left = max(0.0, search.deadline - time.perf_counter())
            options = replace(options, time_limit_seconds=left)
            solved = solve(
                paths, capacity, matrix, model, options, solution.price, cancelled, bound.proof
            )
            if solved.mlu < best.mlu or options.iterations is not None:
                plan = replace(first, solution=solved)
            else:
                proved = {name: getattr(solved, name) for name in ("proof", "stop_reason")}
                proved["lower_bound"] = min(solved.lower_bound, best.mlu)
                plan = replace(plan, solution=replace(solution, **proved))
    if options.iterations is None:
        counts = {
            name: getattr(plan.solution, name) + search.passes for name in ("iterations", "sweeps")
        }
        plan = replace(plan, solution=replace(plan.solution, **counts))
    if not search.is_interrupted():
        bound = searched_bound(
            base.bundles, plan.routed_matrix(), best.mlu, bound, search.is_interrupted
        )
    return replace(plan, any_routing_proof=bound.proof, awaits_paths=search.is_interrupted())


def in_tables(steering: Steering, plan: Plan) -> tuple[PathSet, PairRatios]:
    """`plan`'s paths with those of `steering` put in, and the ratios of `steering` on them."""
    paths, nodes, tags = plan.paths, steering.bundles.node_count, link_tags(steering.bundles)
    held = path_sums(paths, tags, NO_TAG).reshape(nodes * nodes, -1)
    # After repairs, a pair's first path may be another that is as short as its base route.
    other_first = held[:, 0] != path_sums(steering.shortest, tags, NO_TAG)[..., 0].ravel()
    pairs = distinct(steering.pairs, np.flatnonzero(other_first))
    routes = steering.routes(*np.divmod(pairs, nodes)[::-1])
    key, own_tags = pairs[routes.pair], routes.sums(tags)

    matches = held[key] == own_tags[:, None]
    if (missing := ~matches.any(axis=1)).any():
        worth: Floats = plan.pair_ratios().reshape(held.shape)[pairs] - 1.0 * (
            held[pairs] == NO_TAG
        )
        worth[:, 0] += 2
        worth -= 1e-9 * np.arange(held.shape[1])  # Of the unused, the longest goes.
        worth[routes.pair[~missing], matches[~missing].argmax(axis=1)] = np.inf
        new = routes.taking(missing)
        turn: Ints = np.arange(len(new.pair)) - np.searchsorted(new.pair, new.pair)
        rank = np.argsort(worth, axis=1)[new.pair, turn]
        place = np.column_stack([*np.divmod(key[missing], nodes), rank])
        paths = with_edits(paths, Edits(place, new.link_offsets, new.links))
        matches = path_sums(paths, tags, NO_TAG).reshape(held.shape)[key] == own_tags[:, None]

    ratios = np.zeros(held.shape, np.float32)
    ratios[:, 0] = paths.tables.pair_group.ravel() != NO_GROUP
    ratios[pairs] = 0
    ratios[key, matches.argmax(axis=1)] = routes.ratio
    return paths, ratios.reshape(nodes, nodes, -1)
