"""Admits a plan's traffic on the paths that it has, class by class, and proves the bounds."""

from dataclasses import replace

import numpy as np

from geminet.network.arrays import Floats
from geminet.planning.carry import carried_link_values
from geminet.planning.plan import Plan
from geminet.planning.rounding import largest
from geminet.planning.throughput.result import Admission, StarvedPair
from geminet.solver.admitting.admit import Admitted, admit, guaranteed_ratios
from geminet.solver.admitting.ascent import WARM_WORTH, Ascent, Budget, upper_bound
from geminet.solver.admitting.offers import FixedOffer, FreeOffer, ListedOffer, Offer, Ratios
from geminet.solver.problem import Problem
from geminet.solver.solution import StopReason

_STARVED_SHARE, _MOST_STARVED_LISTED = 0.01, 10
_ROUNDING = 1e-9  # of a link's capacity: its load may be out by so much
_COURTESY = 8.0  # what a higher class pays for a link that is worth 1 to all traffic together
_SURELY = 0.8  # of the gap, for an estimate of what is admitted
_HIGHER_GAP = 0.25  # of the gap, for a class that has others below it


def guaranteed_share(plan: Plan, min_share: float) -> float:
    """As much of `min_share` as the plan's ratios carry of every pair at once."""
    return min(min_share, 1 / max(plan.mlu, 1))


def admitted_in_turn(
    plan: Plan, floor: float, budget: Budget, earlier: Plan | None, may_split: bool
) -> tuple[Plan, StopReason]:
    """Give each class in turn the room that those above leave, less what is guaranteed below.

    The share `floor` of all traffic fits at the plan's ratios. `earlier` lends its prices.
    """
    bundles, reason = plan.topology.bundles, StopReason.GAP_REACHED
    # Nothing uses a dead link, so any room will do for it.
    capacity, nothing = np.where(bundles.live, bundles.capacity, 1.0), np.zeros(len(bundles))
    known = {each.name: own for each, own in earlier.by_class} if earlier else {}
    proof = _carried_price(earlier, plan)
    if may_split and plan.mlu > 1 and (plan.classes or floor):
        together = Ascent(offer_of(plan, nothing), capacity, start=proof)
        together.run(budget)
        proof = together.proof

    used, below = nothing, plan.flow
    plans: list[Plan] = []
    offers = []
    for traffic_class, own in plan.by_class:
        is_last, below = len(plans) + 1 == len(plan.by_class), below - own.flow
        room = np.maximum(capacity - used - floor * below, _ROUNDING * capacity)
        start = _carried_price(before := known.get(traffic_class.name), plan)
        if (own.flow <= room + _ROUNDING * capacity).all():
            offer = offer_of(own, None)
            found = Admitted(1.0 * offer.is_routable, None, own.flow, nothing, reason)
        else:
            courtesy = nothing if is_last or proof is None else _COURTESY * proof
            offer = offer_of(own, courtesy if may_split else None)
            own_budget = budget if is_last else budget._replace(gap=_HIGHER_GAP * budget.gap)
            if before and start is not None and not may_split:
                own_budget = _resumed(offer, before, own, start, room, floor, own_budget)
            found = _above_floor(own, offer, room, floor, own_budget, start, may_split)
            own = _with_ratios(own, offer, found.ratios) if may_split else own
        reason = reason if found.stop_reason is StopReason.GAP_REACHED else found.stop_reason
        name, left = traffic_class.name if plan.classes else None, bundles.capacity - used
        admission = _admission(own, name, offer, found, left.clip(min=0), [start, proof])
        plans.append(own.with_notes(admission=admission))
        offers.append(offer)
        used = used + found.flow
    if not plan.classes:
        return plans[0], reason
    total = _total(plan, [own.admission for own in plans if own.admission], offers, proof)
    return plan.with_class_plans(plans).with_notes(admission=total), reason


def offer_of(plan: Plan, surcharge: Floats | None) -> Offer:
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


def _carried_price(earlier: Plan | None, plan: Plan) -> Floats | None:
    if earlier is None or earlier.admission is None or not earlier.admission.price.any():
        return None
    price, bundles = earlier.admission.price, plan.topology.bundles
    price = carried_link_values(price, earlier.topology, plan.topology, np.zeros(len(bundles)))
    return price * bundles.live


def _resumed(
    offer: Offer,
    earlier: Plan,
    plan: Plan,
    price: Floats,
    room: Floats,
    floor: float,
    budget: Budget,
) -> Budget:
    """Start from an earlier plan's shares, so that limits stay as they are where they still do.

    Returns the budget for it. Its gap is to the bound for any ratios, so these get a finer one.
    """
    assert earlier.admission
    if earlier.topology.node_ids == plan.topology.node_ids and earlier.admission.price.any():
        above = (earlier.admission.share.T - floor) / (1 - floor)
        offer.lean_toward(above, WARM_WORTH * price, WARM_WORTH)
    bound = upper_bound(offer.demand, offer.cheapest(price), float(price @ room))
    enough = (bound / (1 + _SURELY * budget.gap) - floor * offer.total) / (1 - floor)
    return budget._replace(gap=budget.gap / 3, enough=enough)


def _with_ratios(plan: Plan, offer: Offer, ratios: Ratios) -> Plan:
    plan = replace(plan, solution=replace(plan.solution, full_price=None))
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
    share = np.where(rest.share < 1, floor + (1 - floor) * rest.share, 1)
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
    other_proofs: list[Floats | None],
) -> Admission:
    demand, share = offer.demand.ravel(), found.share.ravel()
    admitted = float(demand @ share)
    bound, price = _best_bound([offer], offer.demand, room, admitted, [found.proof, *other_proofs])
    starved = np.flatnonzero((share < _STARVED_SHARE) & (demand > 0))
    names, listed = plan.topology.node_ids, []
    for pair in starved[largest(demand[starved], _MOST_STARVED_LISTED)].tolist():
        target, source = divmod(pair, len(names))
        rates = float(demand[pair]), float(demand[pair] * share[pair])
        listed.append(StarvedPair(names[source], names[target], *rates, name))
    return Admission(found.share.T, price, admitted, bound, len(starved), tuple(listed))


def _total(
    plan: Plan, parts: list[Admission], offers: list[Offer], proof: Floats | None
) -> Admission:
    """The admission of all classes. Its bound heeds neither priority nor a class's own limits."""
    admitted, count = sum(one.admitted for one in parts), sum(one.starved_pairs for one in parts)
    demand = plan.demands.matrix.T * np.any([offer.is_routable for offer in offers], axis=0)
    proofs = [proof, *(one.price for one in parts)]
    bound, price = _best_bound(offers, demand, plan.topology.bundles.capacity, admitted, proofs)
    starved = tuple(pair for one in parts for pair in one.starved)[:_MOST_STARVED_LISTED]
    return Admission(parts[-1].share, price, admitted, bound, count, starved)


def _best_bound(
    offers: list[Offer], demand: Floats, room: Floats, admitted: float, proofs: list[Floats | None]
) -> tuple[float, Floats]:
    """The lowest bound that any of these prices prove, if a pair may take any offer's paths."""
    bound, price = float(demand.sum()), np.zeros(len(room))
    for proof in proofs:
        if proof is not None and proof.any() and bound > (1 + _ROUNDING) * admitted:
            paid = np.min([offer.cheapest(proof) for offer in offers], axis=0)
            if (own := upper_bound(demand, paid, float(proof @ room))) < bound:
                bound, price = own, proof
    return max(bound, admitted), price  # They can cross by a rounding error.
