"""Sets the prices between passes, by the method of multipliers, and says when to stop.

A link bids its last price, plus a slope times how far it is above the **level**. To lower the MLU,
the level is set so that all capacity is worth 1: the prices then tend to the best proof, and the
level to the best MLU. To steer few pairs, the level is held, and a pair pays a fee to be steered.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geminet.network.arrays import Flags, Floats
from geminet.paths.bound import any_routing_bound, busiest_node_prices
from geminet.paths.cheapest import Restraints, inbound_links
from geminet.paths.routes import Routes
from geminet.paths.steering import Steering
from geminet.solver.shifting.moves import CEILING, FLOW, released_pairs
from geminet.solver.shifting.passes import Terms, shift_traffic

# Slopes. A steeper one is more exact, and a flatter one lets more traffic move in a pass.
_FIRST_STIFFNESS, _STIFFENING, _MOST_STIFFNESS = 1.3, 1.02, 30.0
# A link whose price keeps moving one way gets a steeper slope, and one that swings a flatter.
_GAIN_UP, _GAIN_DOWN, _LEAST_GAIN, _MOST_GAIN = 1.34, 0.6, 0.9, 30.0
_PRICE_STEP = 0.8
_FIRST_PRICED = 0.6  # of the MLU
# As shares of the MLU: what all distance costs at first, and what steering every pair does. Both
# fade once the loads have settled, since they blur the proof.
_LENGTH_COST, _STEERING_COST, _FADING = 0.2, 0.1, 0.7
_LEAST_TELLING_LENGTH_COST = 0.05
_SETTLED = 1.02  # MLU / level
_WORTH_A_SEARCH = 0.001  # of the level
_IDLE_PASSES = 25
_SETTLING_PASSES, _SETTLING_STIFFENING = 25, 1.1
_ROUNDING_PASSES, _ROUNDING_STIFFNESS = 16, 10.0
# Steering few pairs. The loads may pass the ceiling by a share at first, and then less and less.
_THINNING_PASSES, _RESTORING_PASSES, _LEEWAY = 50, 30, 0.1
_THINNING_STIFFNESS, _THINNING_LENGTH_COST = 0.7, 0.01
_FIRST_FEES = 0.05  # of the MLU, from all steered pairs together
_DISCOUNT = 6.0  # It is brought in by and by, as it lets a pair cling to a poor choice.
_HEADROOM = 0.3  # The level is under the ceiling by this share of the way to the bound.


class Routing(NamedTuple):
    """Listed paths, and the loads that they give with the base routes."""

    listed: Routes
    pairs: int  # that have listed paths
    flow: Floats
    mlu: float


class Search:
    """Shifts one matrix's traffic, from `start` on. `bound` holds for any routing at all."""

    def __init__(
        self,
        start: Steering,
        matrix: Floats,
        restraints: Restraints,
        most_paths: int,
        cancelled: Callable[[], bool],
        price: Floats | None = None,
        background: Floats | None = None,
        barred: Flags | None = None,
    ) -> None:
        """`matrix` has routable traffic only, and some. `price` is an earlier search's.

        `background` is a load on every bundle that cannot move. All flows and bounds count it.
        No new path crosses a `barred` bundle.
        """
        bundles = self._bundles = start.bundles
        self.background = np.zeros(len(bundles)) if background is None else background
        self._start, self._matrix, self._restraints = start, matrix, restraints
        self._most_paths, self._cancelled, self.deadline = most_paths, cancelled, math.inf
        self.most_per_source = len(matrix)  # steered pairs; a source that has more gains none
        usable = (
            bundles if barred is None else replace(bundles, capacity=bundles.capacity * ~barred)
        )
        self._inbound, self._demands = inbound_links(usable), np.ascontiguousarray(matrix.T)
        # A dead link carries nothing and gets no price, so any capacity will do for it.
        self._capacity = np.where(bundles.live, bundles.capacity, bundles.capacity.max())
        self._thinness = bundles.live * (self._capacity / self._capacity.max()) ** -0.8
        self._pair_count = np.count_nonzero(matrix)
        self.passes, self.bound, self.proof = 0, 0.0, np.zeros(len(bundles))
        self.restart(self.routing_of(start.listed), price)
        self._per_metric = 1 / (self.now.flow @ bundles.metric)
        # The detour that each link's price is worth, from when length still counted.
        self.price_as_metric = np.zeros(len(bundles))
        self.prove(busiest_node_prices(bundles, matrix))

    def is_interrupted(self) -> bool:
        return self._cancelled() or time.perf_counter() >= self.deadline

    def routing_of(self, listed: Routes) -> Routing:
        flow = self._start.listing(listed).flow(self._matrix) + self.background
        return Routing(listed, len(listed.pairs()), flow, self._bundles.mlu(flow))

    def restart(self, routing: Routing, price: Floats | None = None) -> None:
        """Go on from another routing, with these prices, or else with some on its busiest links."""
        if price is None or not (price := price * self._bundles.live).any():
            price = self._thinness * (routing.flow > _FIRST_PRICED * routing.mlu * self._capacity)
        self.now, self.price, self._level = routing, price / (price @ self._capacity), routing.mlu
        self._gain, self._last_change = np.ones(len(price)), np.zeros(len(price))
        self._stiffness, self._slope = _FIRST_STIFFNESS, np.zeros(len(price))

    def prove(self, price: Floats) -> None:
        bound = any_routing_bound(self._bundles, price, self._matrix)
        if paid := float((price * self._bundles.live) @ self.background):
            bound += paid / float(price @ self._bundles.capacity)
        if bound > self.bound:
            self.bound, self.proof = bound, price / price.max()

    def lower(
        self, gap: float, most_passes: float = math.inf, most_pairs: int | None = None
    ) -> Routing:
        """Lower the MLU until it is within `gap` of the bound, or neither improves any more."""
        best, narrowest, idle = self.now, (math.inf, 0.0), 0
        length, steering, last_pass = _LENGTH_COST, _STEERING_COST, self.passes + most_passes
        if most_pairs is not None:  # It only refines what it has.
            length = steering = min(gap, 0.01)
        while not self.is_interrupted():
            proof = self._reprice()
            is_last = idle >= _IDLE_PASSES or self.passes >= last_pass
            if is_last or self.now.mlu < (1 + max(2 * gap, 0.01)) * self._level:
                self.prove(proof)
            if is_last or best.mlu <= (1 + gap) * self.bound:
                return best
            if length > _LEAST_TELLING_LENGTH_COST:
                self.price_as_metric = self.price / (length * self._level * self._per_metric)
            if self.now.mlu < _SETTLED * self._level:
                length, steering = (max(_FADING * one, 1e-9) for one in (length, steering))
            fee = steering / self._pair_count
            ceiling = max(min(self.now.mlu, 2 * self._level), (1 + max(gap, 0.002)) * self._level)
            self._shift(self._terms(fee, 0.0, most_pairs), length, ceiling)
            best = min(best, self.now, key=lambda one: one.mlu)
            # Progress is a twentieth of what is left, or of the gap while the bound says little.
            step = min(best.mlu - self.bound, 0.02 * best.mlu) / 20
            idle += 1
            if best.mlu < narrowest[0] - step or self.bound > narrowest[1] + step:
                narrowest, idle = (best.mlu, self.bound), 0
        if self.passes:
            self.prove(self.price)
        return best

    def settle(self, best: Routing, gap: float) -> Routing:
        """Balance traffic over the paths at hand. Under a limit, new ones keep unsettling it."""
        self.restart(best, self.price)
        for _ in range(_SETTLING_PASSES):
            if self.is_interrupted():
                break
            self._stiffness = min(self._stiffness * _SETTLING_STIFFENING, _MOST_STIFFNESS)
            self._reprice()
            terms = self._terms(0.0, 0.0)._replace(seeks_paths=False)
            self._shift(terms, 0.01 * gap, max(self.now.mlu, (1 + gap) * self._level))
            best = min(best, self.now, key=lambda one: one.mlu)
        return best

    def steer_few(self, ceiling: float) -> Routing:
        """Steer as few pairs as can be found to keep the MLU under `ceiling`, as it is now."""
        best, fee, self._stiffness = self.now, _FIRST_FEES / self.now.pairs, _THINNING_STIFFNESS
        level = ceiling - _HEADROOM * min(ceiling - self.bound, 0.02 * ceiling)
        for done in range(_THINNING_PASSES + _RESTORING_PASSES):
            if self.is_interrupted() or (done >= _THINNING_PASSES and self.now.mlu <= ceiling):
                break
            if done >= _THINNING_PASSES:  # It went too far, so more pairs are let in.
                fee, self._stiffness = (
                    fee * _FADING,
                    min(self._stiffness / _FADING, _MOST_STIFFNESS),
                )
            fee /= self._reprice_for(level)
            leeway = _LEEWAY * max(0.0, 1 - done / (0.7 * _THINNING_PASSES))
            self._thin_out(fee, done, ceiling * (1 + leeway - 1e-9))
            if self.now.mlu <= ceiling and self.now.pairs <= best.pairs:
                best = self.now
        return best

    def steer_at_most(self, most_pairs: int) -> Routing:
        """Raise the fee until few enough pairs pay it. Returns the best such routing."""
        start, fee = self._start.listing(self.now.listed), _FIRST_FEES / self.now.pairs
        rank = np.argsort(np.argsort(-self._moved(start), kind="stable"))
        best = self.routing_of(start.without(rank >= most_pairs).listed)
        for done in range(_THINNING_PASSES + _RESTORING_PASSES if most_pairs else 0):
            if self.is_interrupted():
                break
            self._reprice()
            excess = min(max((self.now.pairs + 0.5) / (most_pairs + 0.5), 0.5), 4.0)
            fee *= math.sqrt(excess) * (1.05 if excess > 1 else 0.95)
            self._thin_out(fee, done, 2 * self._level)
            if self.now.pairs <= most_pairs and self.now.mlu < best.mlu:
                best = self.now
        return best

    def within_sources(self, routing: Routing, most: int) -> Routing:
        """Leave each source at most so many steered pairs, its largest, from now on."""
        self.most_per_source, steering = most, self._start.listing(routing.listed)
        surplus = steering.surplus(most, self._moved(steering))
        return self.routing_of(steering.without(surplus).listed)

    def _moved(self, steering: Steering) -> Floats:
        """The traffic that each steered pair takes off its base route. A rule outweighs any."""
        moved = self._demands.ravel()[steering.pairs] * (1 - steering.rests)
        return np.where(np.isin(steering.pairs, steering.ruled), np.inf, moved)

    def in_slots(self, slots: int, goal: float, most_pairs: int | None) -> Routing:
        """Lower the MLU toward `goal` by moving whole slots, from a routing that is in slots."""
        best = self.now
        for _ in range(_ROUNDING_PASSES):
            if best.mlu <= goal or self.is_interrupted():
                break
            self._stiffness = _ROUNDING_STIFFNESS
            self._reprice()
            terms = self._terms(0.001 / self._pair_count, 0.0, most_pairs)._replace(slots=slots)
            self._shift(terms, 0.001, self.now.mlu)
            best = min(best, self.now, key=lambda one: one.mlu)
        return best

    def _thin_out(self, fee: float, done: int, ceiling: float) -> None:
        discount = _DISCOUNT * min(1.0, 2 * done / _THINNING_PASSES)
        self._shift(self._terms(fee * (1 + discount), discount), _THINNING_LENGTH_COST, ceiling)

    def _slopes(self) -> Floats:
        """How fast each link's bid rises with its utilisation: with its price, from a floor up."""
        floor = self._thinness / ((self._thinness * (self.price > 0)) @ self._capacity)
        scale = self._stiffness / max(self._level, 0.1 * self.now.mlu)
        return np.asarray(scale * self._gain * (self.price + floor))

    def _level_for(self, slope: Floats) -> float:
        """The level at which the bids make all capacity worth 1, but at least half the last."""
        live = self._bundles.live
        reach = (self.now.flow / self._capacity)[live] + self.price[live] / slope[live]
        order = np.argsort(-reach)
        weight = (slope * self._capacity)[live][order]
        level = ((np.cumsum(weight * reach[order]) - 1) / np.cumsum(weight)).max()
        return max(float(level), self._level / 2)

    def _stiffen(self) -> None:
        self._stiffness = min(self._stiffness * _STIFFENING, _MOST_STIFFNESS)

    def _reprice(self) -> Floats:
        """Move the prices toward the bids, and the level with them. Returns the bids."""
        self._stiffen()
        self._slope = self._slopes()
        self._level = self._level_for(self._slope)
        bids = self._follow_bids()
        self.price /= self.price @ self._capacity
        self._level = max(self._level_for(self._slope), self.bound)
        return bids

    def _reprice_for(self, level: float) -> float:
        """Move the prices toward the bids at a fixed level. Returns what they were divided by."""
        self._level, before = level, self.price
        self._slope = self._slopes()
        self._follow_bids()
        self.price = self.price if self.price.any() else before / 2
        worth = float(self.price @ self._capacity)
        self.price = self.price / worth
        return min(max(worth, 0.5), 2.0)

    def _bids(self) -> Floats:
        return self.price + self._slope * (self.now.flow / self._capacity - self._level)

    def _follow_bids(self) -> Floats:
        bids = np.maximum(self._bids(), 0)
        change, least_stake = bids - self.price, 0.01 / np.count_nonzero(self.price)
        price = self.price + _PRICE_STEP * change
        price[(bids == 0) & (price * self._capacity < least_stake)] = 0
        trend = change * self._last_change
        gain = self._gain * np.where(trend > 0, _GAIN_UP, np.where(trend < 0, _GAIN_DOWN, 1))
        gain = np.minimum(np.maximum(gain, _LEAST_GAIN), _MOST_GAIN)
        self._gain = np.where(bids > 0, gain, np.sqrt(gain))
        self.price, self._last_change = price, change
        return np.asarray(bids)

    def _terms(self, fee: float, discount: float, most_pairs: int | None = None) -> Terms:
        counts_base, level = not self._start.is_igp, float(self._level)
        most_pairs = self._demands.size if most_pairs is None else most_pairs
        most_paths = self._most_paths - counts_base
        return Terms(
            most_paths,
            counts_base,
            most_pairs,
            self.most_per_source,
            fee * level,
            discount,
            0,
            True,
            _WORTH_A_SEARCH * level,
        )

    def _shift(self, terms: Terms, length_cost: float, ceiling: float) -> None:
        standing = length_cost * self._level * self._per_metric * self._bundles.metric
        capacity = self._capacity
        self._pass(terms, self._bids(), self._slope / capacity, standing, ceiling * capacity)

    def _pass(
        self, terms: Terms, bids: Floats, slope: Floats, standing: Floats, most_flow: Floats
    ) -> None:
        price = standing + np.maximum(bids, 0)
        market = np.array([self.now.flow, bids, slope, standing, price, most_flow])
        network = self._inbound, self._start.hops, self._restraints.under(price)
        listed, pairs = shift_traffic(*network, market, terms, self._demands, self.now.listed)
        flow = np.maximum(market[FLOW], 0)
        self.now, self.passes = (
            Routing(listed, pairs, flow, self._bundles.mlu(flow)),
            self.passes + 1,
        )


def fewer_pairs(
    steering: Steering, matrix: Floats, ceiling: float, background: Floats | None = None
) -> Steering:
    """Put pairs back on their base routes, the smallest first, while no link passes `ceiling`."""
    market = np.zeros((CEILING + 1, len(steering.bundles)))
    market[FLOW], market[CEILING] = steering.flow(matrix), ceiling * steering.bundles.capacity
    if background is not None:
        market[FLOW] += background
    demand = matrix.T.ravel()[steering.pairs]
    turns = np.argsort(demand * (1 - steering.rests), kind="stable")
    turns = turns[~np.isin(steering.pairs[turns], steering.ruled)]
    return steering.without(released_pairs(steering.hops, market, steering.listed, demand, turns))
