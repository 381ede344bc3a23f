"""The learned iteration, written once for NumPy arrays and for torch tensors.

Two small networks are shared by all links. One sets the first prices from the loads of
shortest-path routing; the other updates them after each sweep, and proposes prices for the proof.
Every input is a ratio, so neither units nor the size of the network reach the weights.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

from geminet.solver.links import Array, Links

ARCHITECTURE = "scale-free"
MEMORY = 12  # values that a link keeps between iterations
POOLED = 8  # how many of them all links see, averaged over the busy links
OWN_INPUTS = 21
_NEIGHBOUR_INPUTS = 16
INPUTS = OWN_INPUTS + _NEIGHBOUR_INPUTS + MEMORY + POOLED
CONTROLS = 7
LARGEST_PRICE = 1e6

Shapes = dict[str, tuple[int, ...]]


def layer_shapes(network: str, sizes: Sequence[int]) -> Shapes:
    """The arrays of a fully connected network whose layers have these sizes."""
    shapes: Shapes = {}
    for layer, (inputs, outputs) in enumerate(pairwise(sizes)):
        shapes[f"{network}.{layer}.weight"] = outputs, inputs
        shapes[f"{network}.{layer}.bias"] = (outputs,)
    return shapes


class Iterate(NamedTuple):
    """What one iteration hands to the next. Arrays are [links] unless said otherwise."""

    price: Array
    proof: Array  # prices that should give a good lower bound; made from the sweep before
    step: Array  # the last change of price
    log_load: Array  # log of the utilisation before that change
    best_mlu: Array  # the lowest so far, as `Links.max` gives it
    memory: Array  # [MEMORY, links]
    updates: int  # so far


@dataclass(frozen=True, eq=False)
class Model:
    """The networks that set link prices: `start` gives the first, and `update` each next."""

    name: str
    weights: Mapping[str, Any]  # float32, of the same library as the `Links` that it is run on

    @staticmethod
    def shapes(width: int) -> Shapes:
        """Every array of a model whose hidden layers are `width` wide."""
        start = layer_shapes("start", [INPUTS, width // 2, CONTROLS + MEMORY])
        return start | layer_shapes("update", [INPUTS, width, width, CONTROLS + MEMORY])

    def start(self, links: Links, warm_price: Array | None = None) -> Iterate:
        xp, zero = links.xp, 0 * links.capacity
        utilisation = links.shortest_path_utilisation
        memory = links.single(xp.stack([zero] * MEMORY))
        blank = Iterate(zero, zero, zero, _log(xp, utilisation), links.max(utilisation), memory, 0)
        if warm_price is not None:
            return blank._replace(price=warm_price)
        return self._advance("start", links, blank, utilisation)._replace(updates=0)

    def update(self, links: Links, iterate: Iterate, utilisation: Array) -> Iterate:
        """The next prices, from the `utilisation` that the sweep at `iterate.price` gave."""
        return self._advance("update", links, iterate, utilisation)

    def _advance(self, network: str, links: Links, last: Iterate, utilisation: Array) -> Iterate:
        xp = links.xp
        seen = _observe(links, last, utilisation)
        output = self.run(network, seen.inputs)
        control = xp.tanh(output)
        grow, shift, gain, momentum = control[0], output[1], control[2], control[3]
        price = (
            last.price * xp.exp(grow)
            + 3 * shift
            + xp.exp(1.5 + 3.5 * gain) * seen.excess
            + momentum * last.step
        ).clip(0, LARGEST_PRICE)
        # Saturated sigmoids give exactly equal prices across a cut, as a tight bound often needs.
        sigmoid = 1 / (1 + xp.exp(-4 * output[4:CONTROLS].clip(-8, 8)))
        proof = sigmoid[0] * (sigmoid[1] + sigmoid[2] * seen.relative_price)
        return Iterate(
            price,
            proof,
            price - last.price,
            seen.log_load,
            seen.best_mlu,
            control[CONTROLS:],
            last.updates + 1,
        )

    def run(self, network: str, values: Array) -> Array:
        """Apply one of the networks: [inputs, links] to [outputs, links]."""
        layer = 0
        while (weight := self.weights.get(f"{network}.{layer}.weight")) is not None:
            values = weight @ (values.clip(min=0) if layer else values)
            values += self.weights[f"{network}.{layer}.bias"][:, None]
            layer += 1
        return values


class _Observation(NamedTuple):
    inputs: Array  # [INPUTS, links]
    excess: Array  # about the log of utilisation over that of the priced links
    relative_price: Array
    log_load: Array
    best_mlu: Array


def _log(xp: Any, utilisation: Array) -> Array:
    """The logarithm, with a floor that suits any network: shortest paths have an MLU of 1."""
    return xp.log(utilisation + 1e-9)


def _observe(links: Links, last: Iterate, utilisation: Array) -> _Observation:
    xp, price = links.xp, last.price
    mlu = links.max(utilisation)
    best_mlu = xp.minimum(last.best_mlu, mlu)
    share, log_load = utilisation / mlu, _log(xp, utilisation)
    heat = xp.exp(10 * (share - 1))
    attention = heat / links.sum(heat)
    # At the optimum every priced link runs at the MLU, so their mean estimates it.
    stake = (price * share + 0.1 * heat) * links.root_capacity
    level = links.sum(stake * utilisation) / links.sum(stake)
    above_level, change = log_load - _log(xp, level), log_load - last.log_load
    relative_price = price / (links.sum(attention * price) + 1)
    log_price, one = 0.4 * xp.log1p(price), 0 * price + 1

    squashed = xp.tanh(
        links.single(
            xp.stack(
                [
                    above_level,
                    6 * above_level,
                    40 * above_level,
                    10 * (log_load - _log(xp, best_mlu)),
                    change,
                    6 * change,
                    40 * change,
                    last.step,
                    0.15 * last.step,
                    3 * last.step / (price + 1),
                    2 * price,
                    0.5 * relative_price,
                    0.7 * (log_load - links.log_shortest_path_utilisation),
                    0.5 * (links.log_capacity - links.sum(attention * links.log_capacity)),
                    one * (8 * xp.log(mlu / level)),
                    0.1 * links.standing_price,
                ]
            )
        )
    )
    plain = links.single(
        xp.stack([share, heat, xp.exp(80 * (share - 1)), log_price, one * (3 / (3 + last.updates))])
    )
    shared = xp.stack([plain[1], plain[3], squashed[8], last.memory[-1]])
    neighbours = links.neighbour_means(shared, links.single(share * links.root_capacity + 1e-9))
    pooled = links.sum(last.memory[:POOLED] * links.single(attention)) * links.single(one)
    inputs = xp.concatenate([squashed, plain, neighbours, last.memory, pooled])
    return _Observation(inputs, squashed[0], relative_price, log_load, best_mlu)
