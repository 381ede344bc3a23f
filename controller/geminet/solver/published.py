"""The architecture of Liu, Zhao and Wang (arXiv 2506.23640), with both of its updates.

One network gives each path a potential load, and their sums on the links are the first prices.
Another changes each price after a sweep. Capacities are relative to the largest, and traffic is
scaled so that shortest paths have an MLU of 1, which makes the model independent of units.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from geminet.network.arrays import Floats
from geminet.solver.links import Array, Links, PathChunk
from geminet.solver.model import LARGEST_PRICE, Iterate, Model, Shapes, layer_shapes
from geminet.solver.problem import Problem

# Useful prices run to tens, and the networks work best with values near 1.
_PRICE_UNIT = 10.0
# A hard floor of 0 has no gradient, and training can end with every price lying on it.
_FLOOR_SOFTNESS = 0.1


@dataclass(frozen=True, eq=False)
class PublishedModel(Model):
    """The plain update: from a link's flow, capacity and price, and the MLU."""

    _change_unit: ClassVar[float] = 3.0  # Its inputs are large, so its first outputs are too.

    @staticmethod
    def shapes(width: int) -> Shapes:
        return _shapes(4, width)

    def start(self, links: Links, warm_price: Array | None = None) -> Iterate:
        price = warm_price
        if price is None:
            potential = links.sum_over_paths(_path_inputs, self._potential_load)
            price = potential.clip(0, LARGEST_PRICE)
        zero = 0 * links.capacity
        return Iterate(price, zero, zero, zero, zero, zero, 0)

    def update(self, links: Links, iterate: Iterate, utilisation: Array) -> Iterate:
        capacity = links.capacity / links.max(links.capacity)
        mlu = links.max(utilisation) + 0 * capacity
        inputs = self._inputs(links.xp, iterate.price / _PRICE_UNIT, capacity, utilisation, mlu)
        moved = iterate.price + self._change_unit * self.run("update", links.single(inputs))[0]
        price = (moved + links.xp.sqrt(moved**2 + _FLOOR_SOFTNESS)) / 2
        return iterate._replace(
            price=price.clip(0, LARGEST_PRICE),
            proof=sharpened(links, iterate.price, utilisation, iterate.updates),
            updates=iterate.updates + 1,
        )

    def _inputs(self, xp: Any, price: Array, capacity: Array, load: Array, mlu: Array) -> Array:
        """The update's inputs: logarithms, as capacities vary widely and it cannot divide."""
        flow = (load + 0.01) * capacity
        return xp.stack([xp.log(flow), xp.log(capacity), price, xp.log(mlu)])

    def _potential_load(self, inputs: Array) -> Array:
        """Each path's potential load: a multiple of its pair's own, so a million sum safely."""
        return inputs[2] * (1 + self.run("start", inputs[:2])[0])


@dataclass(frozen=True, eq=False)
class NormalisedModel(PublishedModel):
    """The normalised update: from a link's price, capacity and utilisation over the MLU."""

    _change_unit: ClassVar[float] = _PRICE_UNIT

    @staticmethod
    def shapes(width: int) -> Shapes:
        return _shapes(3, width)

    def _inputs(self, xp: Any, price: Array, capacity: Array, load: Array, mlu: Array) -> Array:
        return xp.stack([price, capacity, load / mlu])


def sharpened(links: Links, price: Array, utilisation: Array, turn: int) -> Array:
    """Prices for a proof: on the hottest links only. Each of three kinds has its turn."""
    below_mlu = utilisation / links.max(utilisation) - 1
    if turn % 3 == 2:
        return 0 * price + (below_mlu > -0.02)
    return (price + 0.01) * links.xp.exp((30, 300)[turn % 3] * below_mlu)


def _shapes(update_inputs: int, width: int) -> Shapes:
    start = layer_shapes("start", [2, width, width, 1])
    return start | layer_shapes("update", [update_inputs, width, width, 1])


def _path_inputs(problem: Problem, chunk: PathChunk) -> Floats:
    """[3, paths]: demand, bottleneck capacity, and the utilisation that they make."""
    demand = chunk.demand / (problem.shortest_flow / problem.capacity).max()
    widest = problem.capacity.max()
    return np.stack([demand / widest, chunk.bottleneck / widest, demand / chunk.bottleneck])
