"""From split ratios to bucket weights that a switch really follows."""

from collections.abc import Sequence

import numpy as np

from geminet.network.arrays import Floats, Ints
from geminet.switches.tables.runs import heads, ranks

SLOTS = 256
_FEWEST_SLOTS = 16


def round_to_slots(run: Ints, shares: Floats | Ints, totals: Ints | int = SLOTS) -> Ints:
    """Whole numbers that sum to each run's total, each less than 1 from its exact share.

    `totals` is one for all runs, or gives each item that of its run.
    """
    sums = np.bincount(run, shares)[run]
    exact = shares / np.where(sums > 0, sums, 1) * totals
    slots = exact.astype(np.int64)
    left = totals - np.bincount(run, slots)[run]
    if len(short := np.flatnonzero((left > 0) & (sums > 0))):
        by_remainder = short[np.lexsort((slots[short] - exact[short], run[short]))]
        slots[by_remainder] += ranks(run[by_remainder]) < left[by_remainder]
    return slots


def weighted_buckets(run: Ints, shares: Floats | Ints) -> tuple[Ints, Ints]:
    """The buckets for each run of shares: each bucket's place in `shares`, and its weight.

    Open vSwitch sizes its hash table by sum / smallest weight, and rounds the weights again to fit
    it. Where that would change them, a bucket of weight 1 is cut from the largest: that gets all
    256 slots.
    """
    weight = round_to_slots(run, shares)
    place = np.flatnonzero(weight)
    weight, is_first = weight[place], heads(run[place])
    if is_first.all():
        return place, weight
    starts, group = np.flatnonzero(is_first), is_first.cumsum() - 1
    smallest = np.minimum.reduceat(weight, starts)
    slot = np.minimum(1 << np.frexp(smallest)[1] - 1, SLOTS // _FEWEST_SLOTS)
    is_uneven = np.bincount(group, weight % slot[group]) > 0
    is_largest = weight == np.maximum.reduceat(weight, starts)[group]
    cut = np.flatnonzero(is_uneven[group] & is_largest)
    cut = cut[heads(group[cut])]
    weight[cut] -= 1
    return np.insert(place, cut + 1, place[cut]), np.insert(weight, cut + 1, 1)


def bucket_weights(ratios: Sequence[float]) -> list[tuple[int, int]]:
    """`weighted_buckets` for one split."""
    place, weight = weighted_buckets(np.zeros(len(ratios), np.int64), np.array(ratios, float))
    return list(zip(place.tolist(), weight.tolist(), strict=True))
