"""Makes a plan from a topology and demands, reusing what an earlier plan found.

Under an adaptive policy it goes on in rounds: give each pair its cheapest path, and solve again.
"""

import itertools
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from geminet.network.arrays import Floats
from geminet.network.bundles import Bundles
from geminet.network.demands import Demands
from geminet.network.topology import Link, Node, Topology
from geminet.paths.cheaper import Limits, cheapest_flows, with_cheaper_paths
from geminet.paths.expand import connected_pairs, expand
from geminet.paths.pathset import PathSet
from geminet.paths.repair import has_improved, repaired
from geminet.paths.shortest import SearchCancelled, shortest_paths
from geminet.planning.carry import carried_link_values, with_paths_in_use
from geminet.planning.limits import bundle_delays, constrained, limits_of
from geminet.planning.plan import Plan
from geminet.planning.policy import PathPolicy
from geminet.solver.device import check_device
from geminet.solver.model import Model
from geminet.solver.pairwise import path_sums
from geminet.solver.problem import Problem
from geminet.solver.solution import Solution, SolveOptions, StopReason
from geminet.solver.solve import solve

_SHORTEST = PathPolicy()

_ROUGH_GAP = 0.02  # enough for prices that are only to choose paths
# The proof shows where prices are heading, so paths are chosen with this much of it added.
_FORESIGHT = 100.0
_LEAST_SAVING = 0.3  # in price; a path that saves less would hardly change the pair's split
_MOST_ROUNDS, _IDLE_ROUNDS = 20, 3
_MOST_BOUND_STEPS, _BOUND_WORK = 100, 1e8  # work is nodes x links for each step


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

    Without `seek_paths`, an adaptive policy keeps the paths that it has but looks for no better.
    With `keep_paths`, each path that `previous` uses stays, unless it is dead or drained.
    """
    demands, bundles = demands.on(topology), topology.bundles
    started = time.perf_counter()
    paths = _paths(topology, policy, previous, keep_paths, cancelled)
    found = time.perf_counter()
    price = proof = None
    if previous is not None:
        price, proof = (
            carried_link_values(values, previous.topology, topology, np.zeros(len(bundles)))
            for values in (previous.solution.price, previous.solution.proof)
        )
    seek_paths &= policy.is_adaptive and policy.paths_per_pair > 1
    first = replace(options, gap=max(options.gap, _ROUGH_GAP)) if seek_paths else options
    solution = solve(paths, bundles.capacity, demands.matrix, model, first, price, cancelled, proof)
    seconds = {"paths": found - started, "solve": time.perf_counter() - found}
    plan = Plan(
        topology, demands, solution, model.name, seconds, policy=policy, has_kept_paths=keep_paths
    )
    return _adapted(plan, model, options, cancelled) if seek_paths else plan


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
    if previous and policy.is_adaptive:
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


def _adapted(
    plan: Plan, model: Model, options: SolveOptions, cancelled: Callable[[], bool]
) -> Plan:
    """Go on from `plan` until no routing at all is more than the gap better, or progress ends."""
    search = _Search(plan, model, options, cancelled)
    if plan.mlu > 0:
        search.run(limits_of(plan.topology, plan.policy))
    return search.result()


class _Search:
    def __init__(
        self, plan: Plan, model: Model, options: SolveOptions, cancelled: Callable[[], bool]
    ) -> None:
        self._plan, self._model, self._options, self._cancelled = plan, model, options, cancelled
        self._started = time.perf_counter()
        self._deadline = self._started + options.time_limit_seconds - plan.seconds["solve"]
        self._bundles: Bundles = plan.topology.bundles
        self._matrix = plan.demands.matrix
        self._best = plan.solution
        self._iterations, self._sweeps = plan.solution.iterations, plan.solution.sweeps
        self._bound, self._proof = 0.0, plan.solution.proof

    def run(self, limits: Limits) -> None:
        least_saving = np.ascontiguousarray(np.where(self._matrix.T > 0, _LEAST_SAVING, np.inf))
        last, idle, options = self._best, 0, self._options
        self._try_bound(last.proof)
        for _ in range(_MOST_ROUNDS):
            if self._gap() <= options.gap or idle >= _IDLE_ROUNDS or self._interrupted():
                break
            mlu, gap, problem = self._best.mlu, self._gap(), self._problem(last.paths)
            price = last.price + _FORESIGHT * last.proof
            price += problem.on_all_bundles(problem.standing_price)
            paths = with_cheaper_paths(last.paths, price, last.ratios, least_saving, limits)
            last = self._solve(paths, last.price, min(_ROUGH_GAP, max(gap / 4, 0.4 * options.gap)))
            self._try_bound(last.proof)
            nearer = self._gap() < min(0.8 * gap, 1)
            idle = 0 if self._best.mlu < 0.997 * mlu or nearer else idle + 1
        if self._gap() > options.gap and not self._interrupted():
            if self._best.gap > options.gap:
                self._best = self._solve(self._best.paths, self._best.price, options.gap)
                self._try_bound(self._best.proof)
            self._raise_bound()

    def result(self) -> Plan:
        best, options = self._best, self._options
        if best.mlu > 0:
            # One set of prices proves both bounds wherever it can.
            own = self._problem(best.paths).lower_bound(self._proof[self._bundles.live])
            if own >= min(best.lower_bound, best.mlu / (1 + options.gap)):
                best = replace(best, proof=self._proof, lower_bound=min(own, best.mlu))
        if options.iterations is None and best.stop_reason is not StopReason.STALLED:
            unproved = StopReason.CANCELLED if self._cancelled() else StopReason.TIME_LIMIT
            reason = StopReason.GAP_REACHED if best.gap <= options.gap else unproved
            best = replace(best, stop_reason=reason)
        seconds = dict(self._plan.seconds)
        seconds["solve"] += time.perf_counter() - self._started
        solution = replace(best, iterations=self._iterations, sweeps=self._sweeps)
        return replace(
            self._plan, solution=solution, seconds=seconds, any_routing_proof=self._proof
        )

    def _gap(self) -> float:
        return self._best.mlu / self._bound - 1 if self._bound else math.inf

    def _interrupted(self) -> bool:
        return self._cancelled() or time.perf_counter() >= self._deadline

    def _problem(self, paths: PathSet) -> Problem:
        return Problem(paths, self._bundles.capacity, self._matrix)

    def _solve(self, paths: PathSet, warm_start: Floats, gap: float) -> Solution:
        left = max(0.0, self._deadline - time.perf_counter())
        options = replace(self._options, gap=gap, time_limit_seconds=left)
        arguments = self._bundles.capacity, self._matrix, self._model, options, warm_start
        found = solve(paths, *arguments, self._cancelled)
        self._iterations += found.iterations
        self._sweeps += found.sweeps
        if found.mlu < self._best.mlu:
            self._best = found
        return found

    def _try_bound(self, price: Floats) -> Floats:
        """Note the bound that `price` proves for any routing; return the cheapest paths' loads."""
        flow = cheapest_flows(self._bundles, price, self._plan.routed_matrix())
        if (bound := float(price @ flow / (price @ self._bundles.capacity))) > self._bound:
            self._bound, self._proof = bound, price / price.max()
        return flow

    def _raise_bound(self) -> None:
        """Raise the bound by multiplicative weights, which need no paths and are slow but sure.

        Where K paths or a limit keep the plan from the best routing, its own prices prove little.
        """
        bundles = self._bundles
        capacity = np.where(bundles.live, bundles.capacity, np.inf)
        price = 1 / capacity
        for step in range(
            min(_MOST_BOUND_STEPS, int(_BOUND_WORK / len(bundles) / bundles.node_count))
        ):
            if self._gap() <= max(self._options.gap, _ROUGH_GAP) or self._interrupted():
                return
            utilisation = self._try_bound(price) / capacity
            price = price * np.exp(utilisation / utilisation.max() * 4 / math.sqrt(4 + 2 * step))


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
