"""Paths toward one destination that no other beats in both length and delay."""

import heapq
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from geminet.network.arrays import Floats
from geminet.network.bundles import Bundles

# Real networks have a handful; contrived ones have exponentially many. The quickest are kept.
_MOST_PER_NODE = 64


class Tradeoff(NamedTuple):
    delay: float
    length: float
    links: tuple[int, ...]


def tradeoffs(bundles: Bundles, delay: Floats, target: int) -> dict[int, list[Tradeoff]]:
    """Each source's unbeaten paths to `target`, from the quickest to the shortest."""
    entering = defaultdict(list)
    for link in np.flatnonzero(bundles.live).tolist():
        step = (
            int(bundles.source[link]),
            float(delay[link]),
            float(bundles.routing_metric[link]),
            link,
        )
        entering[int(bundles.target[link])].append(step)
    found: dict[int, list[Tradeoff]] = defaultdict(list)
    waiting = [(Tradeoff(0.0, 0.0, ()), target)]

    def is_new(node: int, length: float) -> bool:
        known = found[node]
        return not known or (length < known[-1].length and len(known) < _MOST_PER_NODE)

    while waiting:
        path, node = heapq.heappop(waiting)
        if not is_new(node, path.length):
            continue
        found[node].append(path)
        for source, link_delay, metric, link in entering[node]:
            if is_new(source, path.length + metric):
                longer = Tradeoff(
                    path.delay + link_delay, path.length + metric, (link, *path.links)
                )
                heapq.heappush(waiting, (longer, source))
    return found
