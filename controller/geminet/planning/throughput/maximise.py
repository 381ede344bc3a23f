"""The throughput objective: admit the most traffic that fits, the higher classes first."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from geminet.compiled import single_threaded_blas
from geminet.errors import InputError
from geminet.network.demands import Demands
from geminet.network.topology import Link, Node, Topology
from geminet.paths.cheapest import restraints_of
from geminet.paths.shortest import shortest_paths
from geminet.planning.plan import Plan
from geminet.planning.policy import PathPolicy
from geminet.planning.throughput.better_paths import with_cheaper_paths
from geminet.planning.throughput.on_known_paths import admitted_in_turn, guaranteed_share
from geminet.solver.admitting.admit import admit
from geminet.solver.admitting.ascent import Budget
from geminet.solver.admitting.cheaper import cheaper_routes
from geminet.solver.admitting.offers import FixedOffer, FreeOffer
from geminet.solver.solution import SolveOptions, StopReason

# Readmitting sweeps over so many pairs in all, within these counts, and takes small steps.
_QUICK_WORK, _FEWEST_SWEEPS, _MOST_SWEEPS, _QUICK_DENSE = 4e6, 7, 24, 400
_MOST_PATH_ROUNDS = 8
_SAME_SHARE = 0.999  # A guarantee that falls short by less goes unremarked.


def check_supported(policy: PathPolicy, options: SolveOptions) -> None:
    """Refuse the options that the throughput objective cannot serve."""
    if options.objective == "throughput" and policy.is_igp:
        reason = "throughput needs paths for every pair, so it cannot be used with --base igp"
        raise InputError(reason, "objective")


def for_throughput(
    plan: Plan, options: SolveOptions, cancelled: Callable[[], bool] = lambda: False
) -> Plan:
    """Split the traffic so that the most is admitted. `plan` is one for the lowest MLU.

    Its solve counts against the time limit.
    """
    check_supported(plan.policy, options)
    started = time.perf_counter() - plan.seconds.get("solve", 0.0)
    budget = Budget(options.gap, started + options.time_limit_seconds, cancelled)
    floor = guaranteed_share(plan, options.min_share)
    with single_threaded_blas():
        best, reason = admitted_in_turn(plan, floor, budget, None, may_split=True)
        if _seeks_paths(plan):
            best, reason = _on_better_paths(best, reason, floor, budget)
    if plan.mlu > 1:
        best = best.with_notes(solution=replace(best.solution, stop_reason=reason))
    seconds = plan.seconds | {"solve": time.perf_counter() - started}
    return _with_shortfall(best, floor, options.min_share).with_notes(seconds=seconds)


def readmitted(plan: Plan, prices_from: Plan | None, options: SolveOptions) -> Plan:
    """Work out in a few sweeps what the plan's ratios admit, and leave them exactly as they are."""
    check_supported(plan.policy, options)
    sweeps = min(max(_QUICK_WORK / max(plan.demands.matrix.size, 1), _FEWEST_SWEEPS), _MOST_SWEEPS)
    budget = Budget(options.gap, math.inf, lambda: False, sweeps, most_dense=_QUICK_DENSE)
    floor = guaranteed_share(plan, options.min_share)
    with single_threaded_blas():
        plan = admitted_in_turn(plan, floor, budget, prices_from, may_split=False)[0]
    return _with_shortfall(plan, floor, options.min_share)


def _seeks_paths(plan: Plan) -> bool:
    is_free = plan.policy.is_adaptive and not (plan.awaits_paths or plan.has_kept_paths)
    return is_free and plan.policy.most_paths > 1 and plan.mlu > 1


def _on_better_paths(
    best: Plan, reason: StopReason, floor: float, budget: Budget
) -> tuple[Plan, StopReason]:
    """Take in the paths that the prices favour, and solve again, for as long as that gains."""
    trial, idle = best, 0
    for _ in range(_MOST_PATH_ROUNDS):
        changed = None if budget.interruption() else with_cheaper_paths(trial, budget.gap)
        if changed is None or guaranteed_share(changed, floor) < _SAME_SHARE * floor:
            break
        own_floor = guaranteed_share(changed, floor)
        trial, own_reason = admitted_in_turn(changed, own_floor, budget, None, may_split=True)
        idle += 1
        if _gains(trial, best, budget.gap / 4):
            best, reason, idle = trial, own_reason, 0
        if idle == 2:
            break
    return best, reason


def _gains(trial: Plan, best: Plan, margin: float) -> bool:
    """Whether the highest class that fares differently, by more than this share, fares better."""
    for (_, new), (_, old) in zip(trial.by_class, best.by_class, strict=True):
        assert new.admission
        assert old.admission
        if not math.isclose(new.admission.admitted, old.admission.admitted, rel_tol=margin):
            return new.admission.admitted > old.admission.admitted
    return False


def _with_shortfall(plan: Plan, floor: float, min_share: float) -> Plan:
    """The plan with a warning, if it guarantees each pair less than was asked."""
    assert plan.admission
    if floor >= _SAME_SHARE * min_share:
        return plan
    note = (
        f"--min-share {min_share:g} is not met: each pair is admitted a share of at least "
        f"{floor:.4g}, and no split over these paths gives every pair more than "
        f"{1 / max(plan.lower_bound, 1):.4g}"
    )
    return plan.with_notes(admission=replace(plan.admission, notes=(note,)))


@cache
def load_kernels() -> None:
    """Load or compile the kernels of `for_throughput` and `readmitted`."""
    line = Topology((Node("a"), Node("b")), (Link("a", "b", 1.0), Link("b", "a", 1.0)))
    bundles, matrix = line.bundles, Demands.from_matrix(line, np.full((2, 2), 2)).matrix
    paths, budget = shortest_paths(bundles), Budget(0.1, math.inf, lambda: False)
    found = admit(FreeOffer(paths, matrix, np.zeros(2)), bundles.capacity, budget)
    admit(FixedOffer(paths, matrix, found.ratios), bundles.capacity, budget)
    cheaper_routes(bundles, restraints_of(bundles), np.ones(2), np.ones((2, 2)))
