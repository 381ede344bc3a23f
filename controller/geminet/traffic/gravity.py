"""Gravity traffic: one matrix, or a series over time. Only its proportions mean anything."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from geminet.network.arrays import Floats
from geminet.network.topology import Topology

DAY = 288  # intervals, of five minutes each
_DAILY_SWING = 0.3
_PEAK_SPREAD = 0.5  # radians between the nodes' busiest hours
_NOISE = 0.15  # the deviation of the logarithm of a pair's rate
_MEMORY = 0.9  # the correlation of that noise from one interval to the next


def gravity_matrix(topology: Topology, rng: np.random.Generator) -> Floats:
    """An [N, N] matrix in which a pair's traffic is about the product of its ends' random sizes."""
    nodes = len(topology.nodes)
    size = rng.lognormal(0, 0.6, nodes)
    matrix = np.outer(size, size) * rng.lognormal(0, 0.3, (nodes, nodes))
    np.fill_diagonal(matrix, 0)
    return matrix


def varied_matrix(attached_capacity: Floats, rng: np.random.Generator) -> Floats:
    """An [N, N] gravity matrix of random skew, from flat to a few huge pairs."""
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


def gravity_series(topology: Topology, seed: int) -> Iterator[Floats]:
    """Endless [N, N] matrices with a daily cycle and noise, from the gravity matrix itself on."""
    rng = np.random.default_rng(seed)
    base = gravity_matrix(topology, rng) * _connected(topology)
    yield base
    phase = rng.normal(0, _PEAK_SPREAD, (len(base), 1))
    noise = np.zeros_like(base)
    for interval in itertools.count(1):
        noise = _MEMORY * noise + rng.normal(0, _NOISE * math.sqrt(1 - _MEMORY**2), base.shape)
        cycle = np.sin(2 * np.pi * interval / DAY + phase) - np.sin(phase)
        yield base * np.exp(_DAILY_SWING * cycle + noise)


def _connected(topology: Topology) -> Floats:
    """[N, N]: 1 where links that are not down lead from the row to the column."""
    number, size = topology.node_numbers, len(topology.nodes)
    working = (link for link in topology.links if link.up and link.capacity != 0)
    hops = sorted({(number[link.source], number[link.target]) for link in working})
    reached, before = [1 << node for node in range(size)], None  # sets of nodes, as bits
    while reached != before:
        before = list(reached)
        for source, target in hops + hops[::-1]:
            reached[source] |= reached[target]
    packed = b"".join(bits.to_bytes(size // 8 + 1, "little") for bits in reached)
    rows = np.frombuffer(packed, np.uint8).reshape(size, -1)
    return np.unpackbits(rows, axis=1, count=size, bitorder="little").astype(float)
