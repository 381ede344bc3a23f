"""The default model's update in compiled code.

`Model` spells the same in array operations, for training and for a GPU, and the tests hold the two
together. On a small network those operations' overhead is ten times the sweep.
"""

import math
from dataclasses import dataclass

import numpy as np

from geminet.compiled import inner_part, lean_kernel
from geminet.network.arrays import Floats, Ints
from geminet.solver.kernels import decay
from geminet.solver.links import Array, Links
from geminet.solver.model import (
    CONTROLS,
    INPUTS,
    LARGEST_PRICE,
    MEMORY,
    OWN_INPUTS,
    POOLED,
    Iterate,
    Model,
)

# Rows of the inputs.
_SQUASHED, _STEP, _SHARE, _HEAT, _LOG_PRICE = 16, 8, 16, 17, 19
_FIRST_MEMORY = INPUTS - POOLED - MEMORY
_SHARED = _HEAT, _LOG_PRICE, _STEP, _FIRST_MEMORY + MEMORY - 1


@dataclass(frozen=True, eq=False)
class CompiledModel(Model):
    """A `Model` for NumPy arrays only."""

    def _advance(self, network: str, links: Links, last: Iterate, utilisation: Array) -> Iterate:
        count = len(utilisation)
        inputs, relative_price = np.empty((INPUTS, count), np.float32), np.empty(count)
        inputs[_FIRST_MEMORY:-POOLED] = last.memory
        log_load, best_mlu = (
            np.log(utilisation + 1e-9),
            np.minimum(last.best_mlu, utilisation.max()),
        )
        _observe(
            (utilisation, log_load, last.log_load, last.price, last.step),
            (links.log_shortest_path_utilisation, links.log_capacity, links.root_capacity),
            links.standing_price,
            (float(best_mlu[0]), 3 / (3 + last.updates)),
            inputs,
            relative_price,
        )
        np.tanh(inputs[:_SQUASHED], out=inputs[:_SQUASHED])
        sums = np.zeros((2, links.node_count, len(_SHARED) + 1))
        _share_with_neighbours(links.source, links.target, links.root_capacity, sums, inputs)
        output = self.run(network, inputs)
        control, (price, proof) = np.tanh(output), np.empty((2, count))
        _respond(output, control, inputs[0], relative_price, last.price, last.step, price, proof)
        step, memory = price - last.price, control[CONTROLS:]
        return Iterate(price, proof, step, log_load, best_mlu, memory, last.updates + 1)


def compiled(model: Model) -> Model:
    """The model as it runs fastest on the CPU."""
    return CompiledModel(model.name, model.weights) if type(model) is Model else model


@lean_kernel
def _observe(
    state: tuple[Floats, Floats, Floats, Floats, Floats],
    constants: tuple[Floats, Floats, Floats],
    standing_price: Floats,
    scalars: tuple[float, float],
    inputs: Array,
    relative_price: Floats,
) -> None:
    """Fill each link's own inputs, not yet squashed, and the pooled memory."""
    utilisation, log_load, last_log_load, price, step = state
    log_shortest, log_capacity, root_capacity = constants
    mlu, log_best = 0.0, math.log(scalars[0] + 1e-9)
    for link in range(len(price)):
        mlu = max(mlu, utilisation[link])
    all_heat = stakes = staked_load = hot_price = hot_capacity = 0.0
    for link in range(len(price)):
        share = utilisation[link] / mlu
        heat = decay(10 * (1 - share))
        stake = (price[link] * share + 0.1 * heat) * root_capacity[link]
        all_heat, stakes = all_heat + heat, stakes + stake
        staked_load += stake * utilisation[link]
        hot_price += heat * price[link]
        hot_capacity += heat * log_capacity[link]
        inputs[_SHARE, link], inputs[_HEAT, link] = share, heat
        inputs[_HEAT + 1, link] = decay(80 * (1 - share))
    level = staked_load / stakes
    log_level, unevenness = math.log(level + 1e-9), 8 * math.log(mlu / level)
    for link in range(len(price)):
        above, change = log_load[link] - log_level, log_load[link] - last_log_load[link]
        relative_price[link] = price[link] / (hot_price / all_heat + 1)
        values = (
            above,
            6 * above,
            40 * above,
            10 * (log_load[link] - log_best),
            change,
            6 * change,
            40 * change,
            step[link],
            0.15 * step[link],
            3 * step[link] / (price[link] + 1),
            2 * price[link],
            0.5 * relative_price[link],
            0.7 * (log_load[link] - log_shortest[link]),
            0.5 * (log_capacity[link] - hot_capacity / all_heat),
            unevenness,
            0.1 * standing_price[link],
        )
        for row in range(_SQUASHED):
            inputs[row, link] = values[row]
        inputs[_LOG_PRICE, link] = 0.4 * math.log1p(price[link])
        inputs[_LOG_PRICE + 1, link] = scalars[1]
    for row in range(POOLED):
        total = 0.0
        for link in range(len(price)):
            total += inputs[_FIRST_MEMORY + row, link] * inputs[_HEAT, link]
        for link in range(len(price)):
            inputs[INPUTS - POOLED + row, link] = total / all_heat


@lean_kernel
def _share_with_neighbours(
    source: Ints, target: Ints, root_capacity: Floats, sums: Floats, inputs: Array
) -> None:
    """Fill the rows of `Links.neighbour_means`. `sums` is [out or in, nodes, rows + 1]."""
    rows = len(_SHARED)
    for link in range(len(source)):
        weight = inputs[_SHARE, link] * root_capacity[link] + 1e-9
        for side, node in ((0, source[link]), (1, target[link])):
            sums[side, node, rows] += weight
            for row in range(rows):
                sums[side, node, row] += weight * inputs[_SHARED[row], link]
    for side in range(2):
        for row in range(rows):
            for node in range(sums.shape[1]):
                sums[side, node, row] /= sums[side, node, rows] + 1e-12
            place = OWN_INPUTS + side * rows + row
            for link in range(len(source)):
                inputs[place, link] = sums[side, source[link], row]
                inputs[place + 2 * rows, link] = sums[side, target[link], row]


@inner_part
def _sigmoid(output: float) -> float:
    return 1 / (1 + decay(4 * min(max(output, -8.0), 8.0)))


@lean_kernel
def _respond(
    output: Floats,
    control: Floats,
    excess: Floats,
    relative_price: Floats,
    last_price: Floats,
    last_step: Floats,
    price: Floats,
    proof: Floats,
) -> None:
    for link in range(len(price)):
        moved = (
            last_price[link] * decay(-np.float64(control[0, link]))
            + 3 * output[1, link]
            + decay(-1.5 - 3.5 * control[2, link]) * excess[link]
            + control[3, link] * last_step[link]
        )
        price[link] = 0.0 if moved < 0 else LARGEST_PRICE if moved > LARGEST_PRICE else moved
        rise = _sigmoid(output[5, link]) + _sigmoid(output[6, link]) * relative_price[link]
        proof[link] = _sigmoid(output[4, link]) * rise
