"""Gravity traffic over time, between the nodes that a path connects. Rates are unscaled."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from geminet.network.arrays import Floats
from geminet.network.topology import Topology
from geminet.traffic.gravity import gravity_matrix

DAY = 288  # intervals, of five minutes each
_DAILY_SWING = 0.3
_PEAK_SPREAD = 0.5  # radians between the nodes' busiest hours
_NOISE = 0.15  # the deviation of the logarithm of a pair's rate
_MEMORY = 0.9  # the correlation of that noise from one interval to the next


def gravity_series(topology: Topology, seed: int) -> Iterator[Floats]:
    """Endless [N, N] matrices. The first is the gravity matrix itself."""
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
