"""The convergent method: damped Newton steps on the smoothed dual.

Let g(price) be what all traffic pays under the softmin; it is concave, and its gradient is the
link flows. For a given **pressure**, maximise over prices >= 0

    g(price) - (capacity . price)^2 / (2 pressure).

At the maximum, every priced link runs at the **level** capacity . price / pressure, and no link
runs above it. As the pressure grows, the level falls to the optimal MLU and the prices prove it.

Loads are nearly flat in the prices and then drop steeply, so each link is damped by its own
**reach**: how far its price would move, with no curvature, at twice the level.
"""

import math
from typing import NamedTuple

import numpy as np

from geminet.network.arrays import Flags, Floats, Ints
from geminet.solver.record import Point, Record
from geminet.solver.solution import StopReason

_MOST_PASSES = 8
# Relative to the diagonal. Links in series make the curvature singular but for its damping.
_RIDGE = 1e-13
_FIRST_REACH = 200.0
_LONGEST_REACH = 1e12
_FIRST_PRICE = 20.0  # what the busiest links are expected to cost, where none has a price yet
_PRESSURE_GROWTH = 3.0
_WATCHED_SHARE = 0.85  # links above this share of the level join the step
_MOST_LINKS = 1200  # in one step; the others keep their prices until a later one
_MOST_ATTEMPTS = 30
_ALL = slice(None)
# After so many steps that hardly narrow the gap: prove more widely, step with care, give up.
_DOUBT_STEPS, _CAUTION_STEPS, _STALL_STEPS = 3, 8, 80


class _Neighbourhood(NamedTuple):
    """The problem near one point, on the links that may move."""

    links: Ints
    price: Floats
    flow: Floats
    capacity: Floats
    curvature: Floats


class Newton:
    """One run of the convergent method from `start`, which notes what it finds in `record`.

    The `kept` part of its prices stays, as the standing prices do, and the method works above it.
    """

    def __init__(self, record: Record, start: Point, kept: Floats) -> None:
        self._kept, start = kept, start._replace(price=start.price - kept)
        self._record, self._capacity, self._point = record, record.problem.capacity, start
        busiest = start.flow >= 0.999 * start.mlu * self._capacity
        price = start.price + busiest * (1.0 if start.price.any() else _FIRST_PRICE)
        # The level starts as the mean utilisation of the priced links.
        self._pressure = float(price @ self._capacity) ** 2 / float(price @ start.flow)
        self._pooled = self._capacity  # of the links that share the level
        self._reach = np.full(len(price), _FIRST_REACH)
        self._idle_steps = 0

    def run(self) -> StopReason:
        record, narrowest = self._record, math.inf
        while (reason := record.stop_reason()) is None:
            if self._idle_steps > _STALL_STEPS:
                return StopReason.STALLED
            near = self._neighbourhood()
            self._prove(near)
            self._adapt_pressure()
            self._step(near)
            self._idle_steps += 1
            if (gap := self._over_bound(record.best.mlu)) < 0.98 * narrowest:
                narrowest, self._idle_steps = gap, 0
        return reason

    def _over_bound(self, utilisation: float) -> float:
        return utilisation / max(self._record.lower_bound, 1e-9 * self._record.best.mlu) - 1

    def _level(self, price: Floats) -> float:
        return float(price @ self._pooled) / self._pressure

    def _by_link(self, level: float, links: Ints | slice) -> Floats | float:
        """The utilisation that these links are to run at, if they have a price."""
        return level

    def _typical_level(self) -> float:
        """The level, or a stand-in while prices are still far too low."""
        record = self._record
        return max(self._level(self._point.price), record.lower_bound, 0.3 * record.best.mlu)

    def _misfit(self) -> Floats:
        """How far each link is from its condition at the maximum, relative to the level."""
        price, flow, _ = self._point
        level = self._by_link(self._level(price), _ALL)
        excess = (flow / self._capacity - level) / self._typical_level()
        return np.asarray(np.where(price > 0, np.abs(excess), np.maximum(excess, 0)))

    def _mean_misfit(self) -> float:
        misfit = self._misfit()
        weight = (self._point.price + (misfit > 0)) * self._capacity
        return float(weight @ misfit / weight.sum())

    def _neighbourhood(self) -> _Neighbourhood:
        price, flow, mlu = self._point
        level = min(self._typical_level(), mlu)
        share = flow / self._capacity / self._by_link(level, _ALL)
        watched = share > _WATCHED_SHARE
        links = np.flatnonzero(watched | (price > 0))
        if len(links) > _MOST_LINKS:
            urgency = self._misfit() + 0.1 * watched * share
            links = np.sort(links[np.argsort(-urgency[links])[:_MOST_LINKS]])
        capacity = self._capacity[links]
        tiny_flow = 1e-3 * min(self._record.gap, 0.01) * level * capacity.min()
        curvature = self._record.problem.curvature(price + self._kept, links, tiny_flow)
        return _Neighbourhood(links, price[links], flow[links], capacity, curvature)

    def _prove(self, near: _Neighbourhood) -> None:
        """Try to raise the bound: first by the tangent, since prices lag behind the pressure."""
        record = self._record
        for proof in (self._tangent(near), self._point.price):
            promising = record.promise(proof) > record.lower_bound
            if promising and record.prove(proof) > 0 and self._idle_steps < _DOUBT_STEPS:
                return

    def _tangent(self, near: _Neighbourhood) -> Floats:
        """The rise in the busy links' prices that moves the least flow: traffic cannot dodge it."""
        gap, level = max(self._record.gap, 1e-7), min(self._typical_level(), self._point.mlu)
        slack = 3 * max(self._mean_misfit(), gap)
        levels = self._by_link(level, near.links)
        busy = np.flatnonzero(near.flow >= (1 - slack) * levels * near.capacity)
        full_flow = level * near.capacity[busy]
        ridge = 0.02 * gap * full_flow / (near.price[busy] + 1)
        stiffness = near.curvature[busy][:, busy] + np.diag(ridge)
        tangent = np.zeros(len(self._capacity))
        rise = maximise(
            stiffness, level * self._pooled[near.links[busy]], 0 * full_flow, full_flow > 0
        )
        tangent[near.links[busy]] = rise
        return tangent

    def _adapt_pressure(self) -> None:
        """Raise the pressure once the level, not the way to the maximum, keeps the gap open."""
        smoothing = self._over_bound(self._level(self._point.price))
        if self._mean_misfit() < 0.3 * min(smoothing, 0.3):
            self._pressure *= _PRESSURE_GROWTH

    def _step(self, near: _Neighbourhood) -> None:
        record, links, start = self._record, near.links, self._point
        pooled = self._pooled[links]
        stiffness = near.curvature + np.outer(pooled, pooled / self._pressure)
        slope = near.flow - near.capacity * self._by_link(self._level(start.price), links)
        full_flow = near.capacity * self._typical_level()
        # A step that ends a little past the peak has most likely gained; one short of it, surely.
        overshoot = 0.5 if self._idle_steps < _CAUTION_STEPS else 0.0
        for _ in range(_MOST_ATTEMPTS):
            if record.stop_reason() is not None:
                return
            reach = self._reach[links]
            damped = stiffness + np.diag(full_flow / reach)
            step = maximise(damped, slope, -near.price, (near.price > 0) | (slope > 0))
            price = start.price.copy()
            price[links] += step
            trial = record.sweep(price + self._kept)._replace(price=price)
            record.iterations += 1

            # The reach at which damping would have explained the flow that curvature did not.
            surprise = near.flow - trial.flow[links] - near.curvature @ step
            damping = surprise * step / (step**2 + 0.05) / full_flow
            fitting = 1 / np.maximum(damping, 1 / _LONGEST_REACH)
            rise = slope @ step
            level = self._by_link(self._level(price), links)
            final_rise = (trial.flow[links] - near.capacity * level) @ step
            if rise > 0 and final_rise >= -overshoot * rise:
                self._reach[links] = np.clip(2 * fitting, reach / 3, reach * 4)
                self._point = trial
                return
            self._reach[links] = np.clip(fitting, reach / 10, reach / 2)


def maximise(curvature: Floats, slope: Floats, lowest: Floats, free: Flags) -> Floats:
    """About the x >= lowest that maximises slope . x - x . curvature . x / 2.

    A primal-dual active-set method, from the guess `free` of which entries end above their limit.
    `curvature` is positive definite. The answer always keeps the limits, even if passes run out.
    """
    scale = 1 / np.sqrt(np.diagonal(curvature))
    for _ in range(_MOST_PASSES):
        x, inner = np.where(free, 0, lowest), np.flatnonzero(free)
        own = scale[inner]
        system = curvature[inner][:, inner] * own * own[:, None]
        np.fill_diagonal(system, 1 + _RIDGE)
        x[inner] = own * np.linalg.solve(system, own * (slope - curvature @ x)[inner])
        before, free = free, np.where(free, x > lowest, slope > curvature @ x)
        if np.array_equal(before, free):
            break
    return np.maximum(x, lowest)
