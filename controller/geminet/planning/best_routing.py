"""How well any routing at all could do, for a plan whose own prices do not say."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geminet.network.arrays import Floats
from geminet.network.bundles import Bundles
from geminet.paths.bound import any_routing_bound, busiest_node_prices
from geminet.paths.cheapest import restraints_of
from geminet.paths.shortest import shortest_paths
from geminet.paths.steering import Steering
from geminet.planning.policy import MOST_PATHS
from geminet.solver.shifting.search import Search

CLOSE = 1.02  # An MLU within this factor of the bound leaves nothing worth seeking.
# A search gets passes of this much work in all, each being nodes x links: a few seconds at most.
_WORK, _FEWEST_PASSES, _MOST_PASSES = 2.5e7, 6, 100


class Bound(NamedTuple):
    """An MLU that no routing can beat, and the prices that prove it."""

    mlu: float
    proof: Floats


def best_bound(bundles: Bundles, matrix: Floats, mlu: float, *proofs: Floats) -> Bound:
    """The best that these prices prove, or the busiest node's links. It stops once it is close."""
    best = Bound(0.0, proofs[0])
    for place in range(len(proofs) + 1):
        if mlu <= (1.001 if place < len(proofs) else CLOSE) * best.mlu:
            break
        proof = proofs[place] if place < len(proofs) else busiest_node_prices(bundles, matrix)
        if place == 0 or proof is not proofs[0]:
            found = Bound(any_routing_bound(bundles, proof, matrix), proof)
            best = max(best, found, key=lambda one: one.mlu)
    return best


def searched_bound(
    bundles: Bundles,
    matrix: Floats,
    mlu: float,
    known: Bound,
    cancelled: Callable[[], bool] = lambda: False,
) -> Bound:
    """Raise the bound by seeking the best routing, with no limit on paths, for a little while."""
    passes = min(_MOST_PASSES, _WORK // (bundles.node_count * max(len(bundles), 1)))
    if mlu <= CLOSE * known.mlu or passes < _FEWEST_PASSES:
        return known
    start = Steering.on_base(shortest_paths(bundles, 1), False, np.zeros(0, np.int64))
    search = Search(start, matrix, restraints_of(bundles), MOST_PATHS, cancelled)
    search.prove(known.proof)
    search.lower((CLOSE - 1) / 2, most_passes=passes)
    return Bound(search.bound, search.proof)
