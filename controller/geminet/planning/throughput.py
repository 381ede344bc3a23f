"""The throughput objective: admit the most traffic that fits, the higher classes first."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from geminet.compiled import single_threaded_blas
from geminet.errors import InputError
from geminet.network.arrays import Floats
from geminet.network.demands import Demands
from geminet.network.topology import Link, Node, Topology
from geminet.paths.shortest import shortest_paths
from geminet.planning.admission import Admission, StarvedPair
from geminet.planning.carry import carried_link_values
from geminet.planning.plan import Plan
from geminet.planning.policy import PathPolicy
from geminet.planning.rounding import largest
from geminet.solver.admitting.admit import Admitted, admit, guaranteed_ratios
from geminet.solver.admitting.ascent import Ascent, Budget, upper_bound
from geminet.solver.admitting.offers import FixedOffer, FreeOffer, ListedOffer, Offer, Ratios
from geminet.solver.problem import Problem
from geminet.solver.solution import SolveOptions, StopReason

_STARVED_SHARE, _MOST_STARVED_LISTED = 0.01, 10
_ROUNDING = 1e-9  # of a link's capacity: its load may be out by so much
_COURTESY = 8.0  # what a class pays for a link that is worth 1 to all traffic together
_QUICK_SWEEPS = 24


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
    started = time.perf_counter()
    left = options.time_limit_seconds - plan.seconds.get("solve", 0.0)
    budget = Budget(options.gap, started + left, cancelled)
    with single_threaded_blas():
        plan, reason = _admitted(plan, options.min_share, budget, None, may_split=True)
    if reason is not StopReason.GAP_REACHED:
        plan = plan.with_notes(solution=replace(plan.solution, stop_reason=reason))
    seconds = plan.seconds.get("solve", 0.0) + time.perf_counter() - started
    return plan.with_notes(seconds=plan.seconds | {"solve": seconds})


def readmitted(plan: Plan, prices_from: Plan | None, options: SolveOptions) -> Plan:
    """Work out in a few sweeps what the plan's ratios admit, and leave them exactly as they are."""
    check_supported(plan.policy, options)
    budget = Budget(options.gap, np.inf, lambda: False, _QUICK_SWEEPS)
    with single_threaded_blas():
        return _admitted(plan, options.min_share, budget, prices_from, may_split=False)[0]


def _admitted(
    plan: Plan, min_share: float, budget: Budget, earlier: Plan | None, may_split: bool
) -> tuple[Plan, StopReason]:
    """Give each class in turn the room that those above leave, less what is guaranteed below."""
    bundles = plan.topology.bundles
    floor = min(min_share, 1 / max(plan.mlu, 1))
    # Nothing uses a dead link, so any room will do for it.
    capacity = np.where(bundles.live, bundles.capacity, 1.0)
    known = {each.name: own for each, own in earlier.by_class} if earlier else {}
    proof = _carried_price(earlier, plan)
    if may_split and plan.mlu > 1 and (plan.classes or floor):
        together = Ascent(_offer(plan, np.zeros(len(bundles))), capacity)
        together.run(budget)
        proof = together.proof

    used, below, reason = np.zeros(len(bundles)), plan.flow, StopReason.GAP_REACHED
    plans: list[Plan] = []
    offers = []
    for traffic_class, own in plan.by_class:
        is_last, below = len(plans) + 1 == len(plan.by_class), below - own.flow
        room = np.maximum(capacity - used - floor * below, _ROUNDING * capacity)
        start = _carried_price(known.get(traffic_class.name), plan)
        if (own.flow <= room + _ROUNDING * capacity).all():
            offer = _offer(own, None)
            found = Admitted(1.0 * offer.is_routable, None, own.flow, 0 * room, reason)
        else:
            courtesy = 0 * room if is_last or proof is None else _COURTESY * proof
            offer = _offer(own, courtesy if may_split else None)
            found = _above_floor(own, offer, room, floor, budget, start, may_split)
            own = _with_ratios(own, offer, found.ratios) if may_split else own
        reason = reason if found.stop_reason is StopReason.GAP_REACHED else found.stop_reason
        name = traffic_class.name if plan.classes else None
        proofs = [found.proof, start, proof]
        left = np.maximum(bundles.capacity - used, 0)
        plans.append(own.with_notes(admission=_admission(own, name, offer, found, left, proofs)))
        offers.append(offer)
        used = used + found.flow

    result = _joined(plan, plans, offers, proof) if plan.classes else plans[0]
    assert result.admission
    if floor < min_share * (1 - _ROUNDING):
        note = (
            f"a share of {min_share:g} for every pair does not fit; each is admitted at least "
            f"{floor:.4g}, and no split over these paths gives all more than "
            f"{min(1 / plan.lower_bound, 1):.4g}"
        )
        result = result.with_notes(admission=replace(result.admission, notes=(note,)))
    return result, reason


def _carried_price(earlier: Plan | None, plan: Plan) -> Floats | None:
    if earlier is None or earlier.admission is None or not earlier.admission.price.any():
        return None
    bundles = plan.topology.bundles
    ends = earlier.topology, plan.topology
    return (
        carried_link_values(earlier.admission.price, *ends, np.zeros(len(bundles))) * bundles.live
    )


def _offer(plan: Plan, surcharge: Floats | None) -> Offer:
    """The plan's traffic: free to split, with this on the standing prices, or at its ratios."""
    paths, matrix, standing_price = plan.paths, plan.demands.matrix, None
    if surcharge is not None:
        problem = Problem(paths, plan.topology.bundles.capacity, matrix)
        standing_price = problem.full_price(surcharge[problem.live])
    if plan.steering:
        sources, targets = plan.connected_pairs()
        routes = plan.routes(sources, targets)
        pair = (targets.astype(np.int64) * len(matrix) + sources)[routes.pair]
        return ListedOffer(paths, matrix, routes._replace(pair=pair), standing_price)
    if standing_price is None:
        return FixedOffer(paths, matrix, plan.pair_ratios())
    return FreeOffer(paths, matrix, standing_price)


def _with_ratios(plan: Plan, offer: Offer, ratios: Ratios) -> Plan:
    plan = replace(plan, solution=replace(plan.solution, full_price=None), after_failure=None)
    if not isinstance(offer, ListedOffer):
        return plan.with_ratios(ratios.astype(np.float32, copy=False))
    assert plan.steering
    routes = offer.routes._replace(ratio=ratios)
    is_base = (routes.ranks() == 0) & ~np.isin(routes.pair, plan.steering.ruled)
    return replace(plan, steering=plan.steering.listing(routes.taking(~is_base)), slots=None)


def _above_floor(
    plan: Plan,
    offer: Offer,
    room: Floats,
    floor: float,
    budget: Budget,
    start: Floats | None,
    may_split: bool,
) -> Admitted:
    """Admit the share `floor` of every pair, which fits at the plan's ratios, and then the most."""
    if not floor:
        return admit(offer, room, budget, start)
    first = offer.routes.ratio if isinstance(offer, ListedOffer) else plan.pair_ratios()
    if may_split:
        first = guaranteed_ratios(offer, room, floor, first, budget)
    kept = offer.flow(floor, first)
    # The rest of each pair's demand in this room is the whole of it in a room that much larger.
    rest = admit(offer, np.maximum(room - kept, _ROUNDING * room) / (1 - floor), budget, start)
    share = floor + (1 - floor) * rest.share
    weight = offer.by_path(floor / share)
    ratios = weight * first + (1 - weight) * rest.ratios if may_split else first
    flow = kept + (1 - floor) * rest.flow
    return rest._replace(share=share * offer.is_routable, ratios=ratios, flow=flow)


def _admission(
    plan: Plan,
    name: str | None,
    offer: Offer,
    found: Admitted,
    room: Floats,
    proofs: list[Floats | None],
) -> Admission:
    admitted, demand = float(offer.demand.ravel() @ found.share.ravel()), offer.demand.ravel()
    bound, price = _best_bound([offer], room, admitted, proofs)
    starved = np.flatnonzero((found.share.ravel() < _STARVED_SHARE) & (demand > 0))
    names, listed = plan.topology.node_ids, []
    for pair in starved[largest(demand[starved], _MOST_STARVED_LISTED)].tolist():
        target, source = divmod(pair, len(names))
        rates = float(demand[pair]), float(demand[pair] * found.share[target, source])
        listed.append(StarvedPair(names[source], names[target], *rates, name))
    return Admission(found.share.T, price, admitted, bound, len(starved), tuple(listed))


def _best_bound(
    offers: list[Offer], room: Floats, admitted: float, proofs: list[Floats | None]
) -> tuple[float, Floats]:
    """The lowest bound that any of these prices prove, if a pair may take any class's paths."""
    demand = np.sum([offer.demand for offer in offers], axis=0)
    bound, price = float(demand.sum()), np.zeros(len(room))
    for place, proof in enumerate(proofs):
        if proof is None or not proof.any() or any(proof is one for one in proofs[:place]):
            continue
        paid = np.min([offer.cheapest(proof) for offer in offers], axis=0)
        if (own := upper_bound(demand, paid, float(proof @ room))) < bound:
            bound, price = own, proof
    return max(bound, admitted), price  # They can cross by a rounding error.


def _joined(plan: Plan, plans: list[Plan], offers: list[Offer], proof: Floats | None) -> Plan:
    """The plan with these plans for its classes, and the totals of their admissions."""
    bundles, parts = plan.topology.bundles, [own.admission for own in plans if own.admission]
    admitted = sum(part.admitted for part in parts)
    proofs = [proof, *(part.price for part in parts)]
    bound, price = _best_bound(offers, bundles.capacity, admitted, proofs)
    starved = tuple(pair for part in parts for pair in part.starved)[:_MOST_STARVED_LISTED]
    count = sum(part.starved_pairs for part in parts)
    classes, default = [], plans[-1]
    for one, own, flow in zip(
        plan.classes, plans, np.cumsum([own.flow for own in plans], 0), strict=True
    ):
        mlu = bundles.mlu(flow)
        classes.append(replace(one, plan=own, mlu=mlu, lower_bound=min(one.lower_bound, mlu)))
    is_same = all(own.flow is one.plan.flow for one, own in zip(plan.classes, plans, strict=True))
    return replace(
        plan,
        classes=tuple(classes),
        own_ratios=default.own_ratios,
        steering=default.steering,
        slots=plan.slots if is_same else None,
        after_failure=plan.after_failure if is_same else None,
        admission=Admission(parts[-1].share, price, admitted, bound, count, starved),
    )


@cache
def load_kernels() -> None:
    """Load or compile the kernels of `for_throughput` and `readmitted`."""
    line = Topology((Node("a"), Node("b")), (Link("a", "b", 1.0), Link("b", "a", 1.0)))
    paths, matrix = (
        shortest_paths(line.bundles),
        Demands.from_matrix(line, np.full((2, 2), 2)).matrix,
    )
    room, budget = line.bundles.capacity, Budget(0.1, np.inf, lambda: False)
    found = admit(FreeOffer(paths, matrix, np.zeros(2)), room, budget)
    admit(FixedOffer(paths, matrix, found.ratios), room, budget)
