"""What the plan stream sends to bring a watcher from one plan to another."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geminet.analysis.differences import Chunk, can_compare, change_chunks, snapshot_chunks
from geminet.daemon.loop.published import PublishedPlan
from geminet.network.arrays import Floats, Ints
from geminet.network.classes import DEFAULT_CLASS
from geminet.planning.plan import Plan

_RATES_PER_CHUNK = 65_536


class WatchScope(NamedTuple):
    """What a watcher asks for beside the default's splits. An older one would misread either."""

    classes: bool = False
    admitted: bool = False


class AdmittedRates(NamedTuple):
    """Some of the pairs whose traffic does not all fit, and the rate that does."""

    sources: Ints
    targets: Ints
    rates: Floats


class Part(NamedTuple):
    """One message's worth of an update."""

    traffic_class: str
    content: Chunk | AdmittedRates


@dataclass(frozen=True, eq=False)
class PlanUpdate:
    """The changes that bring a watcher to `published`. Parts are computed as they are drawn."""

    published: PublishedPlan
    is_snapshot: bool
    parts: Iterator[Part]


def update_from(known: Plan | None, newest: PublishedPlan, scope: WatchScope) -> PlanUpdate:
    """The update for a watcher that holds `known`. Other nodes or classes need a snapshot."""
    after, before = _watched(newest.plan, scope), {}
    if known is not None and can_compare(known, newest.plan):
        before = _watched(known, scope)
    is_snapshot = before.keys() != after.keys()

    def parts() -> Iterator[Part]:
        for name, plan in after.items():
            chunks = snapshot_chunks(plan) if is_snapshot else change_chunks(before[name], plan)
            yield from (Part(name, chunk) for chunk in chunks)
            if scope.admitted:
                yield from (Part(name, rates) for rates in _admitted_rates(plan))

    return PlanUpdate(newest, is_snapshot, parts())


def _watched(plan: Plan, scope: WatchScope) -> dict[str, Plan]:
    plans = {one.name: own for one, own in plan.by_class}
    return plans if scope.classes else {DEFAULT_CLASS: plans[DEFAULT_CLASS]}


def _admitted_rates(plan: Plan) -> Iterator[AdmittedRates]:
    if plan.admission is not None:
        share, demand = plan.admission.share, plan.demands.matrix
        sources, targets = pairs = np.nonzero((share < 1) & (demand > 0))
        rates = demand[pairs] * share[pairs]
        for first in range(0, len(rates), _RATES_PER_CHUNK):
            block = slice(first, first + _RATES_PER_CHUNK)
            yield AdmittedRates(sources[block], targets[block], rates[block])
