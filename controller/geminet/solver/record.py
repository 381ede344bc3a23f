"""What one solve has found so far, and whether it should go on."""

import math
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geminet.network.arrays import Floats
from geminet.solver.problem import Problem
from geminet.solver.solution import SolveOptions, StopReason

REMEMBERED = 32
_LONG_WORK = 4_000_000  # sweeps x groups: a few tenths of a second
# Between answers that are both good enough, 1% less MLU is worth this many % more distance.
_DISTANCE_PER_MLU = 5.0
_LEAST_BARRIER = 0.01  # of the highest price: a higher one stays in a proof, however thin its link


class Point(NamedTuple):
    """Prices, and what the sweep made of them."""

    price: Floats
    flow: Floats
    mlu: float


class Record:
    """The best prices and the best bound of one solve so far, and its rules for stopping."""

    def __init__(
        self,
        problem: Problem,
        options: SolveOptions,
        deadline: float,
        cancelled: Callable[[], bool],
    ) -> None:
        self.problem, self._options = problem, options
        self._deadline, self._cancelled = deadline, cancelled
        self._recent: deque[Point] = deque(maxlen=REMEMBERED)
        self.proof: Floats = np.zeros(len(problem.live))
        self.best = Point(self.proof, self.proof, math.inf)
        self.lower_bound = 0.0
        self.iterations = 0

    @property
    def gap(self) -> float:
        """The gap at which to stop. Work is counted and not timed, so that a solve repeats."""
        problem, options = self.problem, self._options
        is_long = problem.sweeps * problem.paths.group_count > _LONG_WORK
        return max(options.gap, options.tolerable_gap * is_long)

    def sweep(self, price: Floats) -> Point:
        return self.note_flow(price, self.problem.flows(price))

    def note_flow(self, price: Floats, flow: Floats) -> Point:
        point = Point(price, flow, float((flow / self.problem.capacity).max()))
        self._recent.append(point)
        if point.mlu < self.best.mlu:
            self.best = point
        return point

    def prove(self, proof: Floats) -> float:
        """Note and return the bound that `proof` gives.

        Prices too small to matter are dropped first, so that those left name the bottleneck.
        A thin link has little at stake, but without its price all traffic could pass it for free.
        """
        stake = proof * self.problem.capacity
        order = np.argsort(stake)
        negligible = np.cumsum(stake[order]) < min(self.gap, 0.01) / 20 * stake.sum()
        small = stake < stake[order[negligible.sum()]]
        proof = np.where(small & (proof < _LEAST_BARRIER * proof[~small].max()), 0, proof)
        return self.note_bound(proof, self.problem.lower_bound(proof))

    def note_bound(self, proof: Floats, bound: float) -> float:
        if bound > self.lower_bound:
            self.lower_bound, self.proof = bound, proof
        return bound

    def promise(self, proof: Floats) -> float:
        """The most that `proof` can prove, at no cost: cheapest paths pay no more than any flow."""
        budget = float(proof @ self.problem.capacity)
        if not 0 < budget < math.inf:
            return 0.0
        return min(float(proof @ point.flow) for point in self._recent) / budget

    @property
    def needed_bound(self) -> float:
        return self.best.mlu / (1 + self.gap)

    def is_proved(self, mlu: float) -> bool:
        return mlu <= (1 + self.gap) * self.lower_bound

    def stop_reason(self) -> StopReason | None:
        return StopReason.GAP_REACHED if self.is_proved(self.best.mlu) else self.interruption()

    def interruption(self) -> StopReason | None:
        if self._cancelled():
            return StopReason.CANCELLED
        return StopReason.TIME_LIMIT if time.perf_counter() >= self._deadline else None

    def answer(self) -> Point:
        """Of the points that are good enough, the one that best trades MLU against distance."""
        ceiling = max(self.best.mlu * (1 + 1e-9), (1 + self.gap) * self.lower_bound)
        return min(
            (point for point in (self.best, *self._recent) if point.mlu <= ceiling),
            key=lambda point: (
                _DISTANCE_PER_MLU * math.log(point.mlu) + math.log(point.flow @ self.problem.metric)
            ),
        )
