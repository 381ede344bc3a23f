"""Makes the plans that list their paths: those on ECMP, and those with many paths for a pair."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from geminet.network.arrays import Floats
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.paths.ecmp import hop_sums
from geminet.paths.steering import Steering
from geminet.planning.best_routing import Bound, searched_bound
from geminet.planning.carry import carried_prices, carried_steering
from geminet.planning.limits import base_steering, search_from
from geminet.planning.plan import Plan, routed
from geminet.planning.policy import PathPolicy
from geminet.solver.shifting.search import Routing, Search, fewer_pairs
from geminet.solver.solution import ModelOutcome, Solution, SolveOptions, StopReason

# On ECMP, the proof takes this share of the gap and of the time. The rest goes to steering less.
_PROOF_SHARE_OF_GAP, _PROOF_SHARE_OF_TIME = 0.25, 0.6
_FINEST_GAP = 0.002  # Below it, a search that gains no more has met its own precision, not a limit.
_OUTDATED_GAP = 0.1


def is_worth_building_on(previous: Plan, policy: PathPolicy) -> bool:
    """Whether the next plan should start from this one's listed paths.

    A frozen plan that is far from the best, as after a restart with another base, steers the wrong
    pairs. A plan that is built on it ends up steering half as many again as it needs.
    """
    is_outdated = policy.is_igp and previous.has_kept_paths and previous.gap > _OUTDATED_GAP
    return previous.policy.has_limits_of(policy) and not is_outdated


def steered_plan(
    topology: Topology,
    demands: Demands,
    model_name: str,
    options: SolveOptions,
    policy: PathPolicy,
    previous: Plan | None,
    keep_paths: bool,
    cancelled: Callable[[], bool],
    background: Floats | None = None,
) -> Plan:
    """Shift traffic from where `previous` has it, or else from the base routes.

    With `keep_paths` nothing is shifted, but for the traffic whose path has gone.
    The solution's loads and bound count the `background`.
    """
    started = time.perf_counter()
    start = base = base_steering(topology, policy, previous.steering if previous else None)
    if previous and (keep_paths or is_worth_building_on(previous, policy)):
        start = carried_steering(previous, base, topology, policy, keep_paths)
    found, matrix = time.perf_counter(), routed(base.shortest, demands.matrix)
    price, proof = carried_prices(previous, topology)
    nothing = np.zeros(len(topology.bundles))
    solution = Solution(
        paths=base.shortest,
        ratios=np.empty((0, 0)),
        flow=nothing,
        price=nothing,
        proof=nothing,
        mlu=0.0,
        lower_bound=0.0,
        unroutable_demand=float((demands.matrix - matrix).sum()),
        iterations=0,
        sweeps=0,
        stop_reason=StopReason.GAP_REACHED,
        model_outcome=ModelOutcome.UNUSED,
    )
    bound = Bound(0.0, nothing)
    if matrix.any():
        search = search_from(start, topology, policy, matrix, cancelled, price, background)
        if proof is not None:
            search.prove(proof)
        search.deadline = found + options.time_limit_seconds
        best = search.now if keep_paths else _best(search, base, matrix, options, policy)
        if base.segments and base.listing(best.listed).most_per_source > policy.max_policies:
            best = _within_head_ends(search, best, base, matrix, options.gap, policy)
        start, bound = base.listing(best.listed), Bound(search.bound, search.proof)
        if background is None and not search.is_interrupted():
            bound = searched_bound(base.bundles, matrix, best.mlu, bound, search.is_interrupted)
        own = bound
        if background is None and not base.is_igp:
            own = _own_bound(start, matrix, bound.proof, search.price)
        solution = replace(
            solution,
            flow=best.flow,
            price=search.price,
            proof=own.proof,
            mlu=best.mlu,
            lower_bound=min(own.mlu, best.mlu),
            iterations=search.passes,
            sweeps=search.passes,
        )
        is_cut_short = search.is_interrupted() and best.mlu > (1 + options.gap) * bound.mlu
        if solution.gap > options.gap or is_cut_short:
            solution = replace(solution, stop_reason=_why_stopped(search, solution.gap, cancelled))
    elif not keep_paths:
        start = base
    seconds = {"paths": found - started, "solve": time.perf_counter() - found}
    return Plan(
        topology,
        demands,
        solution,
        model_name,
        seconds,
        policy=policy,
        any_routing_proof=bound.proof,
        has_kept_paths=keep_paths,
        steering=start.in_order(),
    )


def _best(
    search: Search, base: Steering, matrix: Floats, options: SolveOptions, policy: PathPolicy
) -> Routing:
    if not base.is_igp:
        return _lowered(search, options.gap)
    deadline, most = search.deadline, policy.max_steered
    search.deadline -= (1 - _PROOF_SHARE_OF_TIME) * options.time_limit_seconds
    best = _lowered(search, _PROOF_SHARE_OF_GAP * options.gap)
    search.deadline, price = deadline, search.price
    if search.passes == 0 and search.is_interrupted():
        return best

    ceiling = (1 + options.gap) * search.bound * (1 - 1e-9)
    ceiling = ceiling if best.mlu <= ceiling else (1 + options.gap / 2) * best.mlu
    unsteered = search.routing_of(base.listed)
    if unsteered.mlu <= ceiling:
        return unsteered
    search.restart(best, price)
    best = thinned(search, base, matrix, ceiling)
    if most is None or best.pairs <= most:
        return best

    most = max(most, len(base.ruled))
    search.restart(best, price)
    search.restart(search.steer_at_most(most), search.price)
    best = _lowered(search, options.gap, most)
    return min(unsteered, best, key=lambda one: one.mlu)


def thinned(search: Search, base: Steering, matrix: Floats, ceiling: float) -> Routing:
    """The search's routing, with as few steered pairs as can be found under `ceiling`."""
    return _released(search, base.listing(search.steer_few(ceiling).listed), matrix, ceiling)


def _within_head_ends(
    search: Search, best: Routing, base: Steering, matrix: Floats, gap: float, policy: PathPolicy
) -> Routing:
    """Cut back the head-ends that have too many policies, and let others make up for them."""
    search.restart(search.within_sources(best, policy.max_policies), search.price)
    best = _lowered(search, gap, matrix.size if policy.max_steered is None else policy.max_steered)
    return _released(search, base.listing(best.listed), matrix, best.mlu)


def _released(search: Search, steering: Steering, matrix: Floats, ceiling: float) -> Routing:
    return search.routing_of(fewer_pairs(steering, matrix, ceiling, search.background).listed)


def _lowered(search: Search, gap: float, most_pairs: int | None = None) -> Routing:
    best = search.lower(gap, most_pairs=most_pairs)
    return best if best.mlu <= (1 + gap) * search.bound else search.settle(best, gap)


def _own_bound(steering: Steering, matrix: Floats, *proofs: Floats) -> Bound:
    """The best of the bounds that these prices prove for any split over the plan's own paths."""
    bounds = []
    for proof in proofs:
        paid = matrix.T.ravel() @ cheapest_listed(steering, proof).ravel()
        bounds.append(Bound(float(paid / (proof @ steering.bundles.capacity)), proof / proof.max()))
    return max(bounds, key=lambda one: one.mlu)


def cheapest_listed(steering: Steering, price: Floats) -> Floats:
    """[target, source]: the price of each pair's cheapest path, its base route among them."""
    cheapest = hop_sums(steering.hops, price).ravel()
    cheapest[steering.ruled] = np.inf
    np.minimum.at(cheapest, steering.listed.pair, steering.listed.sums(price))
    return cheapest.reshape(steering.bundles.node_count, -1)


def _why_stopped(search: Search, gap: float, cancelled: Callable[[], bool]) -> StopReason:
    if cancelled():
        return StopReason.CANCELLED
    if search.is_interrupted():
        return StopReason.TIME_LIMIT
    return StopReason.LIMITED if gap > _FINEST_GAP else StopReason.STALLED
