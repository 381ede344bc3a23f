"""Two plans side by side: which pairs moved, how much traffic, and which links got hotter."""

from dataclasses import dataclass

import numpy as np

from geminet.planning.carry import moved_shares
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
    """Compare two plans, whose nodes may differ, and list at most `limit` pairs and links."""
    shares, matrix, names = (
        moved_shares(before, after, by_ecmp_too=True),
        after.demands.matrix,
        after.topology.node_ids,
    )
    sources, targets = np.nonzero(shares)
    moved = shares[sources, targets] * matrix[sources, targets]
    largest = np.argsort(-moved, kind="stable")[:limit]
    pairs = [
        MovedPair(
            names[source],
            names[target],
            float(matrix[source, target]),
            float(shares[source, target]),
            _paths_in_use(before, names[source], names[target]),
            _paths_in_use(after, names[source], names[target]),
            _on_ecmp(before, names[source], names[target]),
            _on_ecmp(after, names[source], names[target]),
        )
        for source, target in zip(sources[largest], targets[largest], strict=True)
    ]
    links, traffic = _hotter_links(before, after), (float(moved.sum()), float(matrix.sum()))
    return Comparison(before.mlu, after.mlu, len(moved), *traffic, pairs, len(links), links[:limit])


def _paths_in_use(plan: Plan, source: str, target: str) -> list[WeightedPath]:
    known = {source, target} <= plan.topology.node_numbers.keys()
    return [path for path in plan.splits(source, target) if path.ratio > 0] if known else []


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
