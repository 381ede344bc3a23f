"""Prices for each link in each case, set between passes by the method of multipliers.

Cases come in **kinds**: the usual network for each class, failed bundles, and failed shared-risk
groups. A link bids its last price, plus a slope times how far it is above its kind's **level**.
The level is set so that the kind's bids sum to its worth, but never above the kind's ceiling:
there the prices rise for as long as it takes.
"""

import numpy as np

from geminet.network.arrays import Floats, Ints

_PRICE_STEP = 0.6
_LEAST_PRICE = 1e-5
_FEWEST_PRICED = 8  # A link with no price gets the slope of one among so many, or among all priced.


class Prices:
    """Arrays are [cases, links], in units of utilisation."""

    def __init__(self, kind: Ints, links: int, worth: Floats, ceiling: Floats) -> None:
        """`kind` is by case; `worth` and `ceiling` are by kind."""
        self._kind, self._worth, self._ceiling = kind, worth, ceiling
        self.price = np.zeros((len(kind), links))
        self.level = ceiling.copy()

    def bids(self, cases: Ints, utilisation: Floats, stiffness: Floats) -> tuple[Floats, Floats]:
        """Move these cases' prices toward their bids. Returns the new bids, and their slopes.

        `stiffness` is by kind. A steeper slope is more exact, and a flatter lets more traffic move.
        """
        price, kinds = self.price[cases], self._kind[cases]
        floor = 1 / max(int(np.count_nonzero(price)), _FEWEST_PRICED)
        slope = (price + floor) * (stiffness / self.level)[kinds, None]
        bids = self._bids(kinds, price, slope, utilisation)
        price += _PRICE_STEP * (np.maximum(bids, 0) - price)
        price[(bids <= 0) & (price < _LEAST_PRICE + 0.01 * floor)] = 0
        self.price[:] = 0
        self.price[cases] = price
        return self._bids(kinds, price, slope, utilisation), slope

    def _bids(self, kinds: Ints, price: Floats, slope: Floats, utilisation: Floats) -> Floats:
        reach = utilisation + price / slope
        for kind in np.unique(kinds):
            own, weight = reach[kinds == kind].ravel(), slope[kinds == kind].ravel()
            order = np.argsort(-own)
            total = np.cumsum(weight[order] * own[order]) - self._worth[kind]
            level = max((total / np.cumsum(weight[order])).max(), own.max() / 4)
            # A class may have no traffic, and its level must still be above 0.
            self.level[kind] = np.clip(level, self._ceiling[kind] / 1000, self._ceiling[kind])
        return np.asarray(slope * (reach - self.level[kinds, None]))
