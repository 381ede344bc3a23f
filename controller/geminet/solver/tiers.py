"""Newton steps for several classes at once, so that the higher make room for the lowest.

Each tier (a class with those above it) has a price for every link, and a class pays the sum of its
own tier's and all later ones'. The last tier's MLU is lowered, while the others are held under
their ceilings.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from geminet.compiled import single_threaded_blas
from geminet.network.arrays import Floats, Ints
from geminet.solver.ceilings import Ceiling
from geminet.solver.newton import Newton
from geminet.solver.problem import Problem
from geminet.solver.record import Point, Record
from geminet.solver.solution import SolveOptions, StopReason

_HIGHEST_STARTING_PRICE = 400.0
_MOST_STEPS = 200


class Room(NamedTuple):
    """What a run found."""

    paid: Floats | None  # [classes, live links]; None if nothing beat the routing at hand
    steps: int
    reason: StopReason


def _paid_by_class(prices: Floats) -> Floats:
    """[classes, links]: what each class pays, from the tiers' prices."""
    return np.cumsum(prices[::-1], axis=0)[::-1]


class Tiers:
    """The classes' problems as one, whose links are the live links once for each tier.

    A higher tier's capacities are scaled, so that it meets its aim at the utilisation `level`.
    """

    def __init__(self, problems: Sequence[Problem], aims: Sequence[float], level: float) -> None:
        self._problems, self.level, self.paths = problems, level, problems[-1].paths
        # A tier with no traffic has an aim of 0, and any room will do for it.
        self.scale = np.array([*(aim / level or 1.0 for aim in aims), 1.0])
        self.capacity = np.outer(self.scale, problems[-1].capacity).ravel()
        self.live = np.arange(len(self.capacity))
        self.is_held = self.live < len(aims) * len(problems[-1].live)

    @property
    def sweeps(self) -> int:
        return sum(one.sweeps for one in self._problems)

    def by_tier(self, values: Floats) -> Floats:
        return values.reshape(len(self._problems), -1)

    def _paying(self, price: Floats) -> list[tuple[Problem, Floats]]:
        return list(zip(self._problems, _paid_by_class(self.by_tier(price)), strict=True))

    def flows(self, price: Floats) -> Floats:
        return np.cumsum([one.flows(paid) for one, paid in self._paying(price)], axis=0).ravel()

    def bound_from(self, proof: Floats, paid: float) -> float:
        """The last tier's least MLU while the others meet their aims, if all must pay `paid`."""
        stake = proof * self.capacity
        worth = float(stake[~self.is_held].sum())
        left = paid - self.level * float(stake[self.is_held].sum())
        return max(0.0, left / worth) if 1e-9 * paid < worth * self.level < math.inf else 0.0

    def lower_bound(self, proof: Floats) -> float:
        return self.bound_from(proof, sum(one.least_paid(own) for one, own in self._paying(proof)))

    def curvature(self, price: Floats, links: Ints, tiny_flow: float) -> Floats:
        """A class answers to the prices of its own tier and later ones, and loads just those."""
        tier, link = np.divmod(links, len(self._problems[-1].live))
        total = np.zeros((len(links), len(links)))
        for place, (problem, paid) in enumerate(self._paying(price)):
            first = int(np.searchsorted(tier, place))  # `links` are in order
            distinct, slot = np.unique(link[first:], return_inverse=True)
            if len(distinct) and problem.routable_demand:
                total[first:, first:] += problem.curvature(paid, distinct, tiny_flow)[slot][:, slot]
        return total


class _TierRecord(Record):
    """A point's MLU is the last tier's, or infinite if another is over its ceiling."""

    tiers: Tiers
    ceilings: Floats

    def note_flow(self, price: Floats, flow: Floats) -> Point:
        tiers = self.tiers
        mlus = tiers.by_tier(flow / tiers.capacity).max(axis=1) * tiers.scale
        point = Point(price, flow, mlus[-1] if (mlus[:-1] <= self.ceilings).all() else math.inf)
        self._recent.append(point)
        self.best = min(self.best, point, key=lambda one: one.mlu)
        return point

    def promise(self, proof: Floats) -> float:
        return self.tiers.bound_from(proof, min(float(proof @ one.flow) for one in self._recent))

    def interruption(self) -> StopReason | None:
        return StopReason.STALLED if self.iterations > _MOST_STEPS else super().interruption()


class _TierNewton(Newton):
    def __init__(self, record: _TierRecord, start: Point) -> None:
        super().__init__(record, start, np.zeros(len(start.price)))
        self._tiers = record.tiers
        self._pooled = self._capacity * ~record.tiers.is_held
        self._pressure = float(start.price @ self._pooled) / record.lower_bound

    def _by_link(self, level: float, links: Ints | slice) -> Floats:
        return np.where(self._tiers.is_held[links], self._tiers.level, level)


def make_room(
    problems: Sequence[Problem],
    paid: Floats,
    ceilings: Sequence[Ceiling],
    known: tuple[float, float],
    options: SolveOptions,
    deadline: float,
    cancelled: Callable[[], bool],
) -> Room:
    """Lower the last tier's MLU, from about what each class `paid`: [classes, live links].

    `known` is a bound on that MLU, and one that has been reached.
    `problems` are the classes' own, with no background and the same live links.
    """
    bound, reached = known
    tiers = Tiers(problems, [one.aim for one in ceilings], bound)
    record = _TierRecord(cast(Problem, tiers), options, deadline, cancelled)
    record.tiers, record.ceilings = tiers, np.array([one.most for one in ceilings])
    record.best = at_hand = record.best._replace(mlu=reached)
    record.lower_bound = bound
    price = (-np.diff(paid, axis=0, append=0)).clip(0, _HIGHEST_STARTING_PRICE).ravel()
    with single_threaded_blas(), np.errstate(all="ignore"):
        start = record.sweep(price)
        last = start.flow / tiers.capacity * ~tiers.is_held
        if price[last.argmax()] < 1:  # The level follows the last tier's prices, so it needs some.
            start = record.sweep(price + (last == last.max()))
        reason = _TierNewton(record, start).run()
    found = None if record.best is at_hand else _paid_by_class(tiers.by_tier(record.best.price))
    return Room(found, record.iterations, reason)
