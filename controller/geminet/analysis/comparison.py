"""Two plans side by side: which pairs moved, how much traffic, and which links got hotter."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from geminet.network.arrays import Floats
from geminet.network.classes import DEFAULT_CLASS
from geminet.planning.carry import moved_shares, paired_classes
from geminet.planning.plan import Plan, WeightedPath

_LEAST_RISE = 1e-6  # of the later plan's MLU


@dataclass(frozen=True)
class MovedPair:
    """A pair that splits its traffic differently, with the paths that each plan uses."""

    source: str
    target: str
    demand: float
    moved_share: float
    before: list[WeightedPath]
    after: list[WeightedPath]
    ecmp_before: float  # the share that follows ECMP, with the base igp
    ecmp_after: float


@dataclass(frozen=True)
class LinkShift:
    """A bundle's load under two plans. One that was down carried nothing."""

    source: str
    target: str
    utilisation_before: float
    utilisation_after: float
    load_before: float
    load_after: float


@dataclass(frozen=True)
class Comparison:
    """How one plan differs from another. Demands are the later's, and loads each plan's own."""

    mlu_before: float
    mlu_after: float
    moved_pairs: int
    moved_demand: float
    total_demand: float
    pairs: list[MovedPair]  # those that moved the most traffic first
    hotter_links: int
    links: list[LinkShift]  # those that got hotter, by their rise


def compare(before: Plan, after: Plan, limit: int) -> Comparison:
    """Compare two plans, whose nodes may differ, and list at most `limit` pairs and links.

    Each class is compared by its own splits. A listed pair shows all its traffic together.
    """
    matrix, names = after.demands.matrix, after.topology.node_ids
    classes = paired_classes(before, after)
    others = [name for name, _, _ in classes if name != DEFAULT_CLASS]
    traffic = dict(zip([*others, DEFAULT_CLASS], after.demands.by_priority(others), strict=True))
    shares = np.array([moved_shares(*one[1:], by_ecmp_too=True) for one in classes])
    sources, targets = np.nonzero(shares.any(axis=0))
    shares = shares[:, sources, targets]  # [classes, moved pairs], as the next
    rates = np.array([traffic[name].matrix[sources, targets] for name, _, _ in classes])
    old, new = [one for _, one, _ in classes], [one for _, _, one in classes]
    moved, pairs = (shares * rates).sum(axis=0), []
    for place in np.argsort(-moved, kind="stable")[:limit]:
        ends = names[sources[place]], names[targets[place]]
        # Where no traffic moved, the classes whose splits did are shown.
        weights = rates[:, place] if moved[place] else 1.0 * (shares[:, place] > 0)
        weights = weights / weights.sum()
        pairs.append(
            MovedPair(
                *ends,
                float(matrix[sources[place], targets[place]]),
                float(weights @ shares[:, place]),
                _paths_in_use(old, weights, *ends),
                _paths_in_use(new, weights, *ends),
                float(weights @ [_on_ecmp(plan, *ends) for plan in old]),
                float(weights @ [_on_ecmp(plan, *ends) for plan in new]),
            )
        )
    links, totals = _hotter_links(before, after), (float(moved.sum()), float(matrix.sum()))
    return Comparison(before.mlu, after.mlu, len(moved), *totals, pairs, len(links), links[:limit])


def _paths_in_use(
    plans: list[Plan], weights: Floats, source: str, target: str
) -> list[WeightedPath]:
    ratios: dict[tuple[str, ...], float] = defaultdict(float)
    for plan, weight in zip(plans, weights.tolist(), strict=True):
        if {source, target} <= plan.topology.node_numbers.keys():
            for path in plan.splits(source, target):
                ratios[path.nodes] += weight * path.ratio
    return [WeightedPath(nodes, ratio) for nodes, ratio in ratios.items() if ratio > 0]


def _on_ecmp(plan: Plan, source: str, target: str) -> float:
    number = plan.topology.node_numbers
    if not plan.policy.is_igp or not {source, target} <= number.keys():
        return 0.0
    if plan.paths.group_of(number[source], number[target]) is None:
        return 0.0
    return max(0.0, round(1 - sum(path.ratio for path in plan.splits(source, target)), 9))


def _hotter_links(before: Plan, after: Plan) -> list[LinkShift]:
    earlier = {(one.source, one.target): one for one in before.busiest_links(None)}
    hotter = []
    for link in after.busiest_links(None):
        was = earlier.get(ends := (link.source, link.target))
        utilisation, load = (was.utilisation, was.load) if was else (0.0, 0.0)
        if link.utilisation > utilisation + _LEAST_RISE * after.mlu:
            hotter.append(LinkShift(*ends, utilisation, link.utilisation, load, link.load))
    return sorted(hotter, key=lambda one: one.utilisation_before - one.utilisation_after)
