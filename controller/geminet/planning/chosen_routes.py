"""Puts the paths and ratios that a search chose into a plan, and keeps its bounds true."""

from dataclasses import replace

import numpy as np

from geminet.paths.edits import Edits, with_edits
from geminet.paths.routes import Routes
from geminet.planning.carry import link_tags
from geminet.planning.classes.bounds import joined
from geminet.planning.matching import NO_TAG
from geminet.planning.plan import Plan
from geminet.planning.steered import cheapest_listed
from geminet.solver.pairwise import path_sums
from geminet.solver.problem import Problem


def with_routes(plan: Plan, by_class: list[Routes], slots: int | None, gap: float) -> Plan:
    """The plan with other paths and ratios for some pairs of each class. A pair's shortest leads.

    `solution.mlu` stays the solver's own, so that protecting the result again gives up no more.
    """
    plans = [
        _with_own_routes(own, routes, slots)
        for (_, own), routes in zip(plan.by_class, by_class, strict=True)
    ]
    changed = plan.with_class_plans(plans)
    if not plan.policy.is_adaptive:
        return changed
    if not plan.classes:
        return _with_true_bound(changed)
    classes = [one.traffic_class for one in plan.classes]
    proved = joined(classes, plans, plan.demands, plan.policy, gap)
    solution = replace(
        changed.solution, proof=proved.solution.proof, lower_bound=proved.lower_bound
    )
    parts = zip(changed.classes, proved.classes, strict=True)
    bounded = tuple(replace(one, lower_bound=other.lower_bound) for one, other in parts)
    return replace(changed, solution=solution, classes=bounded)


def _with_own_routes(plan: Plan, routes: Routes, slots: int | None) -> Plan:
    if not len(routes.pair):
        return plan
    pairs, ranks = routes.pairs(), routes.ranks()
    if plan.steering:
        listed = routes.taking((ranks > 0) | np.isin(routes.pair, plan.steering.ruled))
        return replace(plan, steering=plan.steering.replacing(pairs, listed).in_order())

    paths, nodes = plan.paths, len(plan.topology.nodes)
    tags, place = link_tags(paths.bundles), np.searchsorted(pairs, routes.pair)
    own_tags = routes.sums(tags)
    if (is_new := path_sums(paths, tags, NO_TAG, pairs)[place, ranks] != own_tags).any():
        new = routes.taking(is_new)
        places = np.column_stack([*np.divmod(new.pair, nodes), ranks[is_new]])
        paths = with_edits(paths, Edits(places, new.link_offsets, new.links))
        ranks = (path_sums(paths, tags, NO_TAG, pairs)[place] == own_tags[:, None]).argmax(axis=1)
    ratios = plan.pair_ratios().copy()
    ratios.reshape(nodes * nodes, -1)[routes.pair, ranks] = routes.ratio
    solution = replace(plan.solution, paths=paths, full_price=None)
    return replace(plan, solution=solution).with_ratios(ratios, slots)


def _with_true_bound(plan: Plan) -> Plan:
    """New paths can undercut the proof. The prices for every routing may then prove more."""
    capacity, matrix = plan.topology.bundles.capacity, plan.routed_matrix()
    proofs = [one for one in (plan.solution.proof, plan.any_routing_proof) if one is not None]
    if plan.steering:
        paid = [np.vdot(matrix.T, cheapest_listed(plan.steering, proof)) for proof in proofs]
        bounds = list(np.divide(paid, np.maximum(np.array(proofs) @ capacity, 1e-300)))
    else:
        problem = Problem(plan.paths, capacity, matrix)
        bounds = [problem.lower_bound(proof[problem.live]) for proof in proofs]
    bound, proof = min(float(max(bounds)), plan.mlu), proofs[np.argmax(bounds)]
    return plan.with_notes(solution=replace(plan.solution, proof=proof, lower_bound=bound))
