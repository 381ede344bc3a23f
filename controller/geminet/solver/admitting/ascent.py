"""Finds the link prices at which the admitted traffic fills the room on links, and no more.

Refusing traffic costs its **worth**. What all traffic pays under the softmin, less the price of all
room, is concave in the prices, and its gradient is flow - room. Damped Newton steps climb it.
Near the top the worth is raised, which sharpens the softmin. The **tangent**, the rate at which the
top's prices rise with the worth, predicts the next top, and tends to the best proof of the bound.

A step allows for the interplay of a limited number of links. Where many more fill up, it takes many
more steps, and may stall.
"""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geminet.network.arrays import Floats, Ints
from geminet.solver.admitting.curvature import Curvature, Sample, curvature
from geminet.solver.admitting.offers import Offer
from geminet.solver.newton import maximise
from geminet.solver.solution import StopReason

WARM_WORTH = 20.0
_FIRST_WORTH, _WORTH_GROWTH, _HIGHEST_WORTH = 16.0, 2.5, 1e7
_NEAR_THE_TOP = 0.5  # misfit x worth
_SHARP_WORTH = 100.0  # Above it, the prices themselves may prove more than the tangent.
_SWEEPS_AT_A_WORTH = 60  # After so many, it moves on.
_FIRST_REACH = 2.0
_MOST_DENSE = 1200  # links whose steps allow for one another; each of the rest moves alone
_RIDGE = 0.01  # how firmly the tangent holds to the prices' proportions
_WATCHED_SHARE = 0.85  # of its room; a fuller link joins the step
# The sample: about so many pairs for each full link, for so many steps, and so many in all.
_FIRST_DENSITY, _STEPS_ON_A_SAMPLE, _MOST_PAIRS = 8, 20, 200_000
_OVERSHOOT = 0.5  # A step may end on a slope this share as steep, downhill, as it began uphill.
_MOST_ATTEMPTS = 12
_WHOLE_PAIR_LOSS = 3.0  # A pair that keeps its ratios is cut on all its paths for the sake of one.
_FEWEST_SWEEPS = 3  # even if interrupted: at no prices, overload would cost nearly everything
_STALL_SWEEPS = 150  # that hardly narrow the gap


class Point(NamedTuple):
    """Prices, and the sweep's answer to them."""

    price: Floats
    worth: float
    flow: Floats
    overflow: float  # summed over the links
    fitting: float  # what is left once that is cut away: at least, or about if ratios are kept


class Budget(NamedTuple):
    """When a search for prices ends, and how much a step may cost."""

    gap: float
    deadline: float  # by `time.perf_counter`
    cancelled: Callable[[], bool]
    most_sweeps: float = math.inf
    enough: float = math.inf  # traffic
    most_dense: int = _MOST_DENSE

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


class _Neighbourhood(NamedTuple):
    """The problem near one point, on the links that may move."""

    links: Ints  # those with their curvature in full come first
    curvature: Curvature
    # What damps each link: with no curvature, its price moves by reach x log(flow / room).
    weight: Floats


class Ascent:
    """One search. `best` is the point at which most fits, and `proof` proves `bound`."""

    def __init__(
        self, offer: Offer, room: Floats, floor: float = 0.0, start: Floats | None = None
    ) -> None:
        """`room` is positive on every bundle. `start` is an earlier proof, on a scale of 1."""
        self._offer, self._room, self._floor = offer, room, floor
        self.bound, self.proof, self.sweeps = offer.total, np.zeros(len(room)), 0
        if start is None:
            self.best = self._now = self._point(self.proof, _FIRST_WORTH)
        else:
            self._prove(start)
            self.best = self._now = self._point(start * WARM_WORTH, WARM_WORTH)
        self._reach = np.full(len(room), _FIRST_REACH)
        self._sample: Sample | None = None
        self._density, self._steps_on_sample = _FIRST_DENSITY / 2, 0

    def run(self, budget: Budget) -> StopReason:
        narrowest, narrowed_at, sharpened_at = math.inf, 0, 0
        while self.best.fitting < min(self.bound / (1 + budget.gap), budget.enough):
            if (left := self.bound - self.best.fitting) < 0.98 * narrowest:
                narrowest, narrowed_at = left, self.sweeps
            reason = budget.interruption() if self.sweeps >= _FEWEST_SWEEPS else None
            is_spent = self.sweeps >= min(budget.most_sweeps, narrowed_at + _STALL_SWEEPS)
            if reason or is_spent or self._now.worth > _HIGHEST_WORTH:
                self._prove(self._now.price / self._now.worth)
                return reason or StopReason.STALLED
            near, misfit, tangent = self._neighbourhood(budget.most_dense), self._misfit(), None
            is_slow = self.sweeps >= sharpened_at + _SWEEPS_AT_A_WORTH
            is_near_top = is_slow or misfit * self._now.worth < _NEAR_THE_TOP
            if is_near_top or misfit < 2 * budget.gap:
                self._prove(tangent := self._tangent(near))
                if self._now.worth > _SHARP_WORTH:
                    self._prove(self._now.price / self._now.worth)
                if (1 + budget.gap) * self.best.fitting >= self.bound:
                    break
            if tangent is not None and is_near_top:
                self._sharpen(near, tangent)
                sharpened_at = self.sweeps
            else:
                self._step(near)
        return StopReason.GAP_REACHED

    def _point(self, price: Floats, worth: float) -> Point:
        self.sweeps += 1
        flow, admitted = self._offer.sweep(price, worth, self._floor)
        overflow = float(np.maximum(flow - self._room, 0).sum())
        lost = overflow * (_WHOLE_PAIR_LOSS if self._offer.keeps_ratios else 1)
        return Point(price, worth, flow, overflow, admitted - lost)

    def _sweep(self, price: Floats, worth: float) -> Point:
        point = self._point(price, worth)
        self.best = max(self.best, point, key=lambda one: one.fitting)
        return point

    def _misfit(self) -> float:
        """The overflow, and the room that is priced but not used, as a share of the bound."""
        price, worth, flow, overflow, _ = self._now
        unused = np.minimum(price / worth, 1) @ np.maximum(self._room - flow, 0)
        return float(overflow + unused) / self.bound

    def _prove(self, proof: Floats) -> None:
        paid = self._offer.least_paid(proof)
        bound = upper_bound(self._offer.demand, paid, float(proof @ self._room), self._floor)
        if bound < self.bound:
            self.bound, self.proof = bound, proof

    def _neighbourhood(self, most_dense: int) -> _Neighbourhood:
        (price, worth, flow, *_), room = self._now, self._room
        links = np.flatnonzero((price > 0) | (flow > _WATCHED_SHARE * room))
        if len(links) > most_dense:
            urgency = np.maximum(flow - room, 0) + np.minimum(price / worth, 1) * room
            links = links[np.argsort(-urgency[links])]
        dense, tiny = min(len(links), most_dense), 0.1 * float(room[links].min(initial=np.inf))
        stiffness = curvature(self._sampled(), price, worth, self._floor, tiny, links, dense)
        excess = np.maximum(flow[links] / room[links] - 1, -0.5)
        weight = np.divide(excess, np.log1p(excess), np.ones(len(links)), where=excess != 0)
        return _Neighbourhood(links, stiffness, weight * room[links])

    def _sampled(self) -> Sample:
        """Pairs to take the curvature from: twice as many each time that the search drags on."""
        offer = self._offer
        if self._sample is None:
            # A pair counts by the parts that it is of the loads along its dearest way.
            parts = -offer.cheapest(-1 / np.maximum(self._now.flow, self._room))
            self._stake = np.minimum(offer.demand * np.maximum(parts, 0), 1)
        if self._sample is None or self._steps_on_sample >= _STEPS_ON_A_SAMPLE:
            self._density = min(2 * self._density, _MOST_PAIRS / self._stake.sum())
            self._sample, self._steps_on_sample = offer.sample(self._density * self._stake), 0
        self._steps_on_sample += 1
        return self._sample

    def _tangent(self, near: _Neighbourhood) -> Floats:
        """The rise of prices with the worth that keeps flows as they are.

        Where curvature does not tell, prices keep their proportion to the worth.
        """
        tangent = self._now.price / self._now.worth
        own, ridge = tangent[near.links], _RIDGE * near.weight / self._now.worth
        priced = np.flatnonzero(own[: len(near.curvature.dense)] > 0)
        stiffness = near.curvature.dense[priced][:, priced] + np.diag(ridge[priced])
        rise = (near.curvature.rise + ridge * own)[priced]
        tangent[near.links[priced]] = maximise(stiffness, rise, 0 * rise, rise > 0)
        return tangent

    def _newton(self, near: _Neighbourhood) -> Floats:
        price, slope = self._now.price[near.links], (self._now.flow - self._room)[near.links]
        damping, dense = near.weight / self._reach[near.links], slice(len(near.curvature.dense))
        step = np.maximum(slope / (near.curvature.diagonal + damping), -price)
        damped, free = near.curvature.dense + np.diag(damping[dense]), (price > 0) | (slope > 0)
        step[dense] = maximise(damped, slope[dense], -price[dense], free[dense])
        return np.asarray(step)

    def _sharpen(self, near: _Neighbourhood, tangent: Floats) -> None:
        price, worth = self._now.price.copy(), self._now.worth
        price[near.links] += self._newton(near)
        self._now = self._sweep(
            price + tangent * worth * (_WORTH_GROWTH - 1), worth * _WORTH_GROWTH
        )

    def _step(self, near: _Neighbourhood) -> None:
        """A Newton step. Each link is damped by its reach, as in `solver.newton`."""
        start, links = self._now, near.links
        flow, room = start.flow[links], self._room[links]
        for _ in range(_MOST_ATTEMPTS):
            reach, price, step = self._reach[links], start.price.copy(), self._newton(near)
            price[links] += step
            point = self._sweep(price, start.worth)
            expected, dense = (
                near.curvature.diagonal * step,
                slice(len(near.curvature.dense)),
            )
            expected[dense] = near.curvature.dense @ step[dense]
            surprise = flow - point.flow[links] - expected
            fitting = 1 / np.maximum(surprise * step / (step**2 + 0.05) / near.weight, 1e-9)
            rise, final_rise = (flow - room) @ step, (point.flow[links] - room) @ step
            if rise > 0 and final_rise >= -_OVERSHOOT * rise:
                self._reach[links], self._now = np.clip(2 * fitting, reach / 3, reach * 4), point
                return
            self._reach[links] = np.clip(fitting, reach / 10, reach / 2)
