"""Shifts several classes' traffic at once, so that the higher make room for the lowest.

As in `solver.tiers`, each tier has its own prices, and a class pays those of its tier and of all
later ones. The last tier's level falls as in any search, and the others' are held.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from geminet.network.arrays import Floats
from geminet.paths.cheapest import ROUNDING
from geminet.solver.ceilings import Ceiling
from geminet.solver.shifting.search import Routing, Search

_IDLE_PASSES, _MOST_PASSES = 25, 300
_LEAST_GAIN = 0.001  # of the MLU
_LENGTH_COST, _STEERING_COST, _FADING, _LEAST_COST = 0.05, 0.02, 0.9, 0.001  # as shares of the MLU
_MOST_WORTH = 100.0  # of a held tier's prices, where the last tier's have 1
# Classes swap places through full links, so at first a tier may pass its ceiling by this share.
_LEEWAY, _LOOSE_PASSES = 0.1, 25


class TierSearch(Search):
    """One class's search, whose background is the classes above it: its flows are its tier's."""

    @property
    def own_flow(self) -> Floats:
        return self.now.flow - self.background

    def _rest_on(self, above: Floats) -> None:
        flow = self.own_flow + above
        self.background, self.now = above, self.now._replace(flow=flow, mlu=self._bundles.mlu(flow))

    def _hold(self, level: float) -> None:
        """Move the prices toward the bids at this level. They keep the last tier's unit."""
        if not self.price.any():  # Slopes are scaled by the links that have a price.
            busiest = np.argmax(self.now.flow / self._capacity * self._bundles.live)
            self.price[busiest] = 1e-6 / self._capacity[busiest]
        self._stiffen()
        self._level, self._slope = level, self._slopes()
        self._follow_bids()
        self.price = self.price / max(1.0, self.price @ self._capacity / _MOST_WORTH)

    def _shift_under(
        self, tiers: "Sequence[TierSearch]", ceilings: Sequence[float], cost: float
    ) -> None:
        """Make a pass, under the bids and the ceilings of its own tier and the later ones."""
        last, each = tiers[-1], np.arange(len(self.price))
        bids = np.array([one._bids() for one in tiers])
        slopes = np.array([one._slope / one._capacity for one in tiers])
        # A pass knows one bid for a link: the sum of those above 0, or else the next to get there.
        counts = bids > 0
        nearness = np.divide(bids, slopes, out=np.full(bids.shape, -np.inf), where=slopes > 0)
        counts[nearness.argmax(axis=0), each] = True
        # A tier that is over its own ceiling comes back under it, whatever that costs later ones.
        limits = zip(
            tiers[: 1 if self.now.mlu > ROUNDING * ceilings[0] else None], ceilings, strict=False
        )
        room = np.min([most * one._capacity - one.now.flow for one, most in limits], axis=0)
        standing = _LENGTH_COST * cost * last._level * last._per_metric * self._bundles.metric
        terms = self._terms(_STEERING_COST * cost / last._pair_count, 0.0)
        bid, slope = (bids * counts).sum(axis=0), (slopes * counts).sum(axis=0)
        self._pass(terms, bid, slope, standing, self.now.flow + room)

    def make_room(
        self, above: "Sequence[TierSearch]", ceilings: Sequence[Ceiling], bound: float, gap: float
    ) -> list[Routing]:
        """Lower this tier's MLU to within `gap` of `bound`, or until it falls no more.

        Returns each class's best routing.
        """
        tiers, goal = [*above, self], (1 + gap) * bound
        self.bound = bound  # Its own took the classes above as fixed.
        best, idle = [one.now for one in tiers], 0
        for done in range(_MOST_PASSES):
            if best[-1].mlu <= goal or idle >= _IDLE_PASSES or self.is_interrupted():
                break
            self._reprice()
            for one, ceiling in zip(above, ceilings, strict=True):
                one._hold(ceiling.aim)
            leeway = _LEEWAY * max(0.0, 1 - done / _LOOSE_PASSES) ** 2
            most = [one.most * (1 + leeway - 1e-8) for one in ceilings]
            most.append(max(self.now.mlu, best[-1].mlu))
            for place, one in enumerate(tiers):
                one._shift_under(tiers[place:], most[place:], max(_FADING**done, _LEAST_COST))
                for higher, lower in pairwise(tiers[place:]):
                    lower._rest_on(higher.now.flow)
            idle += not leeway
            fits = all(one.now.mlu <= top.most for one, top in zip(above, ceilings, strict=True))
            if fits and self.now.mlu < best[-1].mlu:
                idle *= self.now.mlu > (1 - _LEAST_GAIN) * best[-1].mlu
                best = [one.now for one in tiers]
        return best
