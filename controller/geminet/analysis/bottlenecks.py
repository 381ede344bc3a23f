"""Why a plan's links are as busy as they are."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from geminet.errors import InputError, quoted
from geminet.network.arrays import Flags, Floats
from geminet.planning.plan import Plan
from geminet.solver.pairwise import path_sums

_LEAST_SHARE = 0.005


@dataclass(frozen=True)
class Bottleneck:
    """A link that limits the MLU.

    1% more capacity here lowers the bound by `share` percent, until other links take over.
    """

    source: str
    target: str
    capacity: float
    utilisation: float
    share: float


@dataclass(frozen=True)
class PairLoad:
    """What one pair puts on a link."""

    source: str
    target: str
    demand: float
    load: float  # the part of the demand that crosses the link


@dataclass(frozen=True)
class LinkTraffic:
    """A link's load, and the pairs that make it up."""

    capacity: float
    load: float
    pair_count: int
    pairs: list[PairLoad]  # the largest first


@dataclass(frozen=True)
class Stranded:
    """Pairs that have no way but over drained links."""

    pairs: int
    demand: float


def bottlenecks(plan: Plan) -> list[Bottleneck]:
    """The links whose prices prove the bound, by their part in the proof."""
    priced = [link for link in plan.busiest_links(None) if link.price > 0]
    budget = sum(link.price * link.capacity for link in priced)
    found = (
        Bottleneck(one.source, one.target, one.capacity, one.utilisation, share)
        for one in priced
        if (share := one.price * one.capacity / budget) >= _LEAST_SHARE
    )
    return sorted(found, key=lambda link: -link.share)


def link_traffic(plan: Plan, source: object, target: object, limit: int) -> LinkTraffic:
    """The load on one bundle, with the `limit` pairs that put the most on it."""
    topology, names = plan.topology, plan.topology.node_ids
    ends = topology.node_number(source, "source"), topology.node_number(target, "target")
    chosen = (topology.bundles.source == ends[0]) & (topology.bundles.target == ends[1])
    if not chosen.any():
        raise InputError(f"no link leads from {quoted(source)} to {quoted(target)}")
    load, matrix = _crossing(plan, chosen.astype(float)), plan.demands.matrix
    sources, targets = np.nonzero(load)
    order = np.argsort(-load[sources, targets], kind="stable")[:limit]
    pairs = [
        PairLoad(names[row], names[column], float(matrix[row, column]), float(load[row, column]))
        for row, column in zip(sources[order], targets[order], strict=True)
    ]
    capacity = float(topology.bundles.capacity[chosen][0])
    return LinkTraffic(capacity, float(load.sum()), len(sources), pairs)


def stranded(plan: Plan) -> Stranded:
    """Count the pairs that must cross drained links."""
    stuck = [(own.demands.matrix, stranded_pairs(own)) for _, own in plan.by_class]
    demand = sum(float(matrix[pairs].sum()) for matrix, pairs in stuck)
    return Stranded(int(np.any([pairs for _, pairs in stuck], axis=0).sum()), demand)


def stranded_pairs(plan: Plan, drained_nodes: Collection[str] = ()) -> Flags:
    """[source, target]: the pairs that must cross drained links, a drained node's own aside."""
    if plan.classes:
        return np.asarray(
            np.any([stranded_pairs(one.plan, drained_nodes) for one in plan.classes], axis=0)
        )
    drained = plan.topology.bundles.drained
    if plan.is_for_routers:  # A node label cannot keep traffic off one member of a bundle.
        links, members = plan.topology.links, plan.topology.members.values()
        drained = np.array(
            [any(links[at].drained and links[at].live for at in one) for one in members]
        )
    if not drained.any():
        return np.zeros(plan.demands.matrix.shape, bool)
    own = np.isin(plan.topology.node_ids, list(drained_nodes)).astype(int)
    if plan.is_for_routers:  # A pair may have another way that its head-end cannot be told of.
        crossed = plan.mean_sums(drained.astype(float)).T - 1e-9
    else:
        crossed = path_sums(plan.paths, drained.astype(float), 0.0)[..., 0].T
    return np.asarray(crossed > own + own[:, None])


def _crossing(plan: Plan, chosen: Floats) -> Floats:
    """[source, target]: the traffic on the chosen link."""
    return np.asarray(sum(own.mean_sums(chosen).T * own.demands.matrix for _, own in plan.by_class))
