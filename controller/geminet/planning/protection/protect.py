"""Plans that are ready for the moment just after a failure, before any controller can help."""

import time
from collections.abc import Callable
from functools import cache
from itertools import accumulate, takewhile

import numpy as np

from geminet.errors import InputError
from geminet.network.demands import Demands
from geminet.network.topology import Link, Node, Topology
from geminet.paths.cheapest import inbound_links, restraints_of
from geminet.paths.shortest import shortest_paths
from geminet.planning.chosen_routes import with_routes
from geminet.planning.limits import base_steering, restraints_for
from geminet.planning.plan import Plan
from geminet.planning.policy import PathPolicy
from geminet.planning.protection.failures import (
    MOST_LOADS,
    blocks_of,
    failures_of,
    mlus_after,
    rates_of,
)
from geminet.planning.rounding import MOST_SLOTS, rounded
from geminet.solver.protecting.passes import Block
from geminet.solver.protecting.routing import Routing, Traffic
from geminet.solver.protecting.search import Clock, Search
from geminet.solver.solution import SolveOptions
from geminet.solver.solve import solve

_SHARE_OF_GAP = 0.8  # The rest is for tidying.
_ROUNDING = 1 + 1e-6  # Ratios are kept in single precision.


def check_supported(policy: PathPolicy, options: SolveOptions) -> None:
    """Refuse the options that protection cannot be combined with."""
    if options.protect is None:
        return
    if options.objective != "mlu":
        raise InputError(f"cannot be used with --objective {options.objective}", "protect")
    if policy.is_igp:
        raise InputError("cannot be used with --base igp", "protect")


def with_worst_failure(plan: Plan, cancelled: Callable[[], bool] = lambda: False) -> Plan:
    """The same plan with `after_failure` worked out, or set to None if that was cancelled."""
    failures = failures_of(plan.topology)
    mlus = mlus_after(plan, failures.outages, cancelled)
    return plan.with_notes(after_failure=None if mlus is None else failures.worst(mlus))


def protected(
    plan: Plan,
    options: SolveOptions,
    cancelled: Callable[[], bool] = lambda: False,
    slots: int | None = None,
) -> Plan:
    """The plan with a lower MLU after its worst failure, in whole `slots` if they are given.

    Its usual MLU is at most 1 + `options.protect` times the solver's, or else no more than it was.
    Once cancelled, it returns the plan's own ratios, perhaps with no `after_failure`.
    """
    check_supported(plan.policy, options)
    started = time.perf_counter()
    start = rounded(plan, slots, cancelled) if slots and plan.slots != slots else plan
    failures = failures_of(plan.topology)
    if (before := mlus_after(start, failures.outages, cancelled)) is None:
        return start.with_notes(after_failure=None)
    start = start.with_notes(after_failure=failures.worst(before))
    # Judging the result, which has more paths in use, takes up to twice as long again.
    time_left = options.time_limit_seconds - 3 * (time.perf_counter() - started)
    if options.protect is None or not before.any() or time_left <= 0:
        return start

    clock, bundles = Clock(time_left, cancelled), plan.topology.bundles
    watched = failures.hottest(before, MOST_LOADS // len(bundles))
    ceilings = [(1 + options.protect) * mlu for mlu in _solved_mlus(plan)]
    classes = [
        _traffic(own, ceiling, clock)
        for (_, own), ceiling in zip(start.by_class, ceilings, strict=True)
    ]
    outages, is_srlg = failures.outages.taking(watched), failures.is_srlg[watched]
    routing = Routing(bundles, outages, is_srlg, classes, clock.is_up)
    if clock.is_up():
        return start
    routes = Search(routing, slots or MOST_SLOTS, _SHARE_OF_GAP * options.gap, clock).run()
    if routes is None or cancelled():
        return start
    result = with_routes(start, routes, slots, options.gap)
    after = mlus_after(result, failures.outages, cancelled)
    if after is None or any(
        after[kind].max(initial=0) > _ROUNDING * before[kind].max(initial=0)
        for kind in (failures.is_srlg, ~failures.is_srlg)
    ):
        return start  # A failure that was not watched has become the worst.
    return result.with_notes(after_failure=failures.worst(after))


def _solved_mlus(plan: Plan) -> list[float]:
    """Each class's MLU, with those above it, before any rounding or protection."""
    flows = accumulate(one.plan.solution.flow for one in plan.classes[:-1])
    return [*map(plan.topology.bundles.mlu, flows), plan.solution.mlu]


def _traffic(plan: Plan, ceiling: float, clock: Clock) -> Traffic:
    """One class's plan, as the search takes it."""
    topology, policy = plan.topology, plan.policy
    restraints = restraints_of(topology.bundles)
    if policy.is_adaptive and (policy.rules or policy.max_stretch):
        base = plan.steering or base_steering(topology, policy)
        restraints = restraints_for(base, topology, policy)
    limits = inbound_links(topology.bundles), restraints.under(np.ones(len(topology.bundles)))
    blocks = [Block.of(one) for one in takewhile(lambda _: not clock.is_up(), blocks_of(plan))]
    seeks_paths = policy.is_adaptive and policy.most_paths > 1
    return Traffic(blocks, rates_of(plan), limits, policy.most_paths, seeks_paths, ceiling)


@cache
def load_kernels() -> None:
    """Load or compile the kernels that protection needs, by protecting a tiny plan."""
    ends = [("a", "b"), ("b", "c"), ("c", "d"), ("a", "d"), ("a", "e"), ("e", "f"), ("f", "d")]
    links = [Link(*way, 1.0) for one in (*ends, ("b", "f")) for way in (one, one[::-1])]
    topology = Topology(tuple(map(Node, "abcdef")), tuple(links))
    demands = Demands.from_matrix(topology, np.eye(6, k=3) + np.eye(6, k=1) / 9)
    options = SolveOptions(device="cpu", protect=1.0, time_limit_seconds=np.inf)
    policy = PathPolicy(mode="adaptive", paths_per_pair=2)
    paths = shortest_paths(topology.bundles, policy.paths_per_pair)
    solution = solve(paths, topology.bundles.capacity, demands.matrix, None, options)
    plan = Plan(topology, demands, solution, "", {}, policy=policy)
    protected(plan, options)
