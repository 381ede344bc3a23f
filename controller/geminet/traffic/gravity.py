"""Generated traffic. Rates are unscaled: only their proportions mean anything."""

import numpy as np

from geminet.network.arrays import Floats
from geminet.network.topology import Topology


def gravity_matrix(topology: Topology, rng: np.random.Generator) -> Floats:
    """Each pair's traffic is the product of its ends' random sizes, give or take: [N, N]."""
    nodes = len(topology.nodes)
    size = rng.lognormal(0, 0.6, nodes)
    matrix = np.outer(size, size) * rng.lognormal(0, 0.3, (nodes, nodes))
    np.fill_diagonal(matrix, 0)
    return matrix


def varied_matrix(attached_capacity: Floats, rng: np.random.Generator) -> Floats:
    """A gravity matrix of random temper, from flat to a few huge pairs: [N, N]."""
    nodes = len(attached_capacity)
    size = (attached_capacity / attached_capacity.max()) ** rng.choice([0, 0, 0.5, 1])
    spread = rng.uniform(0, 1.5)
    sent = rng.lognormal(0, spread, nodes)
    received = sent if rng.random() < 0.4 else rng.lognormal(0, spread, nodes)
    noise = rng.lognormal(0, rng.choice([0.1, 0.3, 0.5, 1, 2]), (nodes, nodes))
    matrix = np.outer(size * sent, size * received) * noise
    np.fill_diagonal(matrix, 0)
    if rng.random() < 0.15:
        kept = rng.random((nodes, nodes)) < 10 ** rng.uniform(-2, -0.2)
        kept.flat[matrix.argmax()] = True
        matrix *= kept
    return np.asarray(matrix)
