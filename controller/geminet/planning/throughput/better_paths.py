"""Adaptive paths for throughput: a path that its prices favour replaces a pair's least used."""

import numpy as np

from geminet.network.arrays import Floats
from geminet.paths.routes import Routes, merged, no_routes
from geminet.planning.chosen_routes import with_routes
from geminet.planning.limits import base_steering, restraints_for
from geminet.planning.plan import Plan
from geminet.planning.rounding import largest
from geminet.planning.throughput.on_known_paths import offer_of
from geminet.solver.admitting.cheaper import cheaper_routes

_LEAST_SAVING = 0.05  # on a scale where refusing costs 1
_LENGTH_COST = 1e-3  # of a link of mean metric. Among paths as cheap, it picks the shortest.
_MOST_PAIRS = 50_000  # in one round
_FIRST_RATIO = 1e-6  # A listed path with no traffic would be dropped.


def with_cheaper_paths(plan: Plan, gap: float) -> Plan | None:
    """The plan with new paths, or None if its prices show that they could gain less than `gap`."""
    found = [_cheaper(own, gap) for _, own in plan.by_class]
    return with_routes(plan, found, None, gap) if any(len(one.pair) for one in found) else None


def _cheaper(plan: Plan, gap: float) -> Routes:
    """All paths, with the new one, of the pairs that stand to gain the most."""
    assert plan.admission
    bundles, price, policy = plan.topology.bundles, plan.admission.price, plan.policy
    if not price.any():
        return no_routes()
    offer = offer_of(plan, None)
    paid = np.minimum(offer.cheapest(price), 1) * (offer.demand > 0)
    base = plan.steering or base_steering(plan.topology, policy)
    length = _LENGTH_COST * bundles.metric / bundles.metric[bundles.live].mean()
    restraints = restraints_for(base, plan.topology, policy)
    new = cheaper_routes(bundles, restraints, price + length, paid - _LEAST_SAVING)
    gain = offer.demand.ravel()[new.pair] * (paid.ravel()[new.pair] - new.sums(price))
    if gain.sum() <= gap * plan.admission.admitted:
        return no_routes()
    return _swapped_in(plan, new.taking(np.sort(largest(gain, _MOST_PAIRS))), price)


def _swapped_in(plan: Plan, new: Routes, price: Floats) -> Routes:
    """A pair's first path stays. Of others that are as little used, the dearest goes."""
    old = plan.routes(*np.divmod(new.pair, len(plan.topology.nodes))[::-1])
    starts = old.pair_starts()
    use = np.where(old.ranks() == 0, np.inf, old.ratio - 1e-4 * old.sums(price))
    is_full = np.diff(starts) >= plan.policy.most_paths
    least_used = np.lexsort((use, old.pair))[starts[:-1]]
    kept = np.ones(len(use), bool)
    kept[least_used[is_full]] = False
    ratio = np.where(is_full, old.ratio[least_used], 0) + _FIRST_RATIO
    both = merged(old._replace(pair=new.pair[old.pair]).taking(kept), new._replace(ratio=ratio))
    return both._replace(ratio=both.ratio / (1 + _FIRST_RATIO))
