"""Finds the link prices at which the admitted traffic fills the room on links, and no more.

Refusing traffic costs its **worth**. What all traffic pays under the softmin, less the price of all
room, is concave in the prices, and its gradient is flow - room. Limited-memory BFGS climbs it.
Near the top the worth is raised, which sharpens the softmin. The rate at which prices rise with the
worth tends to the prices that prove the bound, and predicts the next start.
"""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geminet.network.arrays import Floats
from geminet.solver.admitting.offers import Offer
from geminet.solver.solution import StopReason

_FIRST_WORTH, _WORTH_GROWTH, _HIGHEST_WORTH = 8.0, 2.5, 1e7
_NEAR_THE_TOP = 0.5  # misfit x worth
_FIRST_REACH, _SHORTEST_REACH = 2.0, 0.5  # how far any price may move in a step
_REMEMBERED_STEPS = 12
_OVERSHOOT = 0.8  # A step may end on a slope this share as steep, downhill, as it began uphill.
_MOST_ATTEMPTS = 20
_FEWEST_SWEEPS = 4  # even if interrupted: at no prices, overload would cost nearly everything
_STALL_SWEEPS = 600  # that hardly narrow the gap


class Point(NamedTuple):
    """Prices, and the sweep's answer to them."""

    price: Floats
    worth: float
    flow: Floats
    admitted: float
    overflow: float  # summed over the links. Cutting it away loses no more traffic than this.

    @property
    def fitting(self) -> float:
        return self.admitted - self.overflow


class Budget(NamedTuple):
    """When a search for prices ends."""

    gap: float
    deadline: float  # by `time.perf_counter`
    cancelled: Callable[[], bool]
    most_sweeps: float = math.inf

    def interruption(self) -> StopReason | None:
        if self.cancelled():
            return StopReason.CANCELLED
        return StopReason.TIME_LIMIT if time.perf_counter() >= self.deadline else None


def upper_bound(demand: Floats, paid: Floats, price_of_room: float, floor: float = 0.0) -> float:
    """The most traffic that can be admitted, if each pair pays at least `paid` for its way."""
    gain = np.maximum(1 - paid, 0)
    if floor:
        gain += floor * np.where(demand > 0, np.minimum(1 - paid, 0), 0)
    return price_of_room + float(demand.ravel() @ gain.ravel())


class Ascent:
    """One search. `best` is the point at which most fits, and `proof` proves `bound`."""

    def __init__(
        self, offer: Offer, room: Floats, floor: float = 0.0, start: Floats | None = None
    ) -> None:
        """`room` is positive on every bundle. `start` is an earlier proof, on a scale of 1."""
        self._offer, self._room, self._floor = offer, room, floor
        self.bound, self.proof, self.sweeps = offer.total, np.zeros(len(room)), 0
        self._last_top = self.proof, 0.0  # its prices and worth
        if start is None:
            self.best = self._now = self._point(self.proof, _FIRST_WORTH)
        else:
            self._prove(start)
            worth = _FIRST_WORTH * _WORTH_GROWTH
            self.best = self._now = self._point(start * worth, worth)
        self._reach, self._scale = _FIRST_REACH, 1.0
        self._steps: list[tuple[Floats, Floats]] = []  # in prices, each with the flow that it shed

    def run(self, budget: Budget) -> StopReason:
        narrowest, narrowed_at = math.inf, 0
        while (1 + budget.gap) * self.best.fitting < self.bound:
            if self.sweeps >= _FEWEST_SWEEPS and (reason := budget.interruption()):
                self._prove(self._tangent())
                return reason
            if (left := self.bound - self.best.fitting) < 0.98 * narrowest:
                narrowest, narrowed_at = left, self.sweeps
            last_sweep = min(budget.most_sweeps, narrowed_at + _STALL_SWEEPS)
            if self.sweeps >= last_sweep or self._now.worth > _HIGHEST_WORTH:
                self._prove(self._tangent())
                return StopReason.STALLED
            misfit = self._misfit()
            is_near_top = misfit * self._now.worth < _NEAR_THE_TOP
            if is_near_top or (misfit < 1.5 * budget.gap and self._now is self.best):
                self._prove(self._tangent())
                if (1 + budget.gap) * self.best.fitting >= self.bound:
                    break
            if is_near_top:
                self._sharpen()
            else:
                self._step()
        return StopReason.GAP_REACHED

    def _point(self, price: Floats, worth: float) -> Point:
        self.sweeps += 1
        flow, admitted = self._offer.sweep(price, worth, self._floor)
        return Point(price, worth, flow, admitted, float(np.maximum(flow - self._room, 0).sum()))

    def _sweep(self, price: Floats, worth: float) -> Point:
        point = self._point(price, worth)
        self.best = max(self.best, point, key=lambda one: one.fitting)
        return point

    def _misfit(self) -> float:
        """The overflow, and the room that is priced but not used, as a share of the bound."""
        price, worth, flow, _, overflow = self._now
        unused = np.minimum(price / worth, 1) @ np.maximum(self._room - flow, 0)
        return float(overflow + unused) / self.bound

    def _tangent(self) -> Floats:
        price, worth = self._last_top
        return np.maximum((self._now.price - price) / (self._now.worth - worth), 0)

    def _prove(self, proof: Floats) -> None:
        paid = self._offer.least_paid(proof)
        bound = upper_bound(self._offer.demand, paid, float(proof @ self._room), self._floor)
        if bound < self.bound:
            self.bound, self.proof = bound, proof

    def _sharpen(self) -> None:
        price, worth = self._now[:2]
        ahead = price + self._tangent() * worth * (_WORTH_GROWTH - 1)
        self._last_top, self._now = (price, worth), self._sweep(ahead, worth * _WORTH_GROWTH)

    def _step(self) -> None:
        start = self._now
        slope = start.flow - self._room
        step = self._direction(slope)
        if step @ slope <= 0:
            self._steps.clear()
            step = self._direction(slope)
        is_first_attempt = True
        for _ in range(_MOST_ATTEMPTS):
            self._now = self._sweep(start.price + step, start.worth)
            rise, final_rise = float(slope @ step), float((self._now.flow - self._room) @ step)
            if final_rise >= -_OVERSHOOT * rise:
                break
            step, is_first_attempt = step * max(rise / (rise - final_rise), 0.1), False
        longest = float(np.abs(step).max())
        if not is_first_attempt:
            self._reach = max(longest, _SHORTEST_REACH)
        elif final_rise > 0.3 * rise:
            self._reach = max(self._reach, 2 * longest)
        self._steps.append((self._now.price - start.price, start.flow - self._now.flow))
        del self._steps[:-_REMEMBERED_STEPS]

    def _direction(self, slope: Floats) -> Floats:
        """The BFGS step on the links that may move. With no memory it is log(flow / room)."""
        free = np.flatnonzero((self._now.price > 0) | (slope > 0))
        room, step = self._room[free], slope[free]
        excess = np.maximum(step / room, -0.95)
        softness = np.divide(np.log1p(excess), excess, np.ones(len(free)), where=excess != 0) / room
        known = []
        for moved, shed in reversed(self._steps):
            moved, shed = moved[free], shed[free]
            curvature = moved @ shed
            if curvature > 1e-6 * math.sqrt((shed @ (shed / room)) * (moved @ (moved * room))):
                weight = moved @ step / curvature
                step = step - weight * shed
                known.append((moved, shed, curvature, weight))
        for _, shed, curvature, _ in known[:1]:
            self._scale = float(curvature / (shed @ (softness * shed)))
        step = step * softness * self._scale
        for moved, shed, curvature, weight in reversed(known):
            step += moved * (weight - shed @ step / curvature)
        whole = np.zeros(len(slope))
        whole[free] = np.maximum(step.clip(-self._reach, self._reach), -self._now.price[free])
        return whole
