"""The Jacobian of admitted flows among a few chosen links, estimated from a sample of pairs.

It only aims the Newton steps, whose sweeps are exact, so a few dozen pairs for each link will do.
"""

from typing import NamedTuple

import numpy as np

from geminet.compiled import even_ranges, inner_part, kernel, parallel_map, thread_count
from geminet.network.arrays import Floats, Ints
from geminet.solver.admitting.kernels import GENEROSITY, admitted_share
from geminet.solver.kernels import decay

NO_SLOT = 2**32 - 1
_PAIRS_PER_THREAD = 1000
_LEAST_SHARE = 3e-3  # A path with less of its pair's demand is left out, if its flow is tiny too.


class Sample(NamedTuple):
    """Some pairs with their paths spelled out. Pair i has the paths `starts[i]:starts[i + 1]`."""

    demand: Floats  # [pairs]; scaled up to stand for those left out
    bias: Floats  # [pairs]; added to the worth
    starts: Ints
    link_offsets: Ints
    links: Ints
    # [paths]. One of these is empty: pairs either split by their prices or keep their ratios.
    standing: Floats  # over that of the pair's cheapest
    ratios: Floats


class Crossings(NamedTuple):
    """One pair's paths, seen through the links that have a slot."""

    end: Ints  # [paths + 1]; path k has slot[end[k]:end[k + 1]]
    slot: Ints
    ratio: Floats  # [paths]


@inner_part
def _choose(
    sample: Sample, pair: int, slots: Ints, price: Floats, worth: float, own: Crossings
) -> float:
    """Fill `own`, and return the share that the pair admits. `price` is by slot."""
    first, count = sample.starts[pair], sample.starts[pair + 1] - sample.starts[pair]
    end, lowest, total, ratio = np.uint64(0), np.inf, 0.0, own.ratio
    for k in range(count):
        start = end
        for place in range(sample.link_offsets[first + k], sample.link_offsets[first + k + 1]):
            slot = own.slot[end] = slots[sample.links[np.uint64(place)]]
            end += np.uint64(slot != NO_SLOT)  # A branch here would be a toss-up.
        own.end[k + 1], paid = end, sample.standing[first + k] if len(sample.standing) else 0.0
        while start < end:
            paid, start = paid + price[own.slot[start]], start + np.uint64(1)
        ratio[k], lowest = paid, min(lowest, paid)
    if len(sample.ratios):
        for k in range(count):
            total += ratio[k] * sample.ratios[first + k]
            ratio[k] = sample.ratios[first + k]
        return admitted_share(decay(max(worth - total, -50.0)))
    for k in range(count):
        ratio[k] = decay(ratio[k] - lowest)
        total += ratio[k]
    for k in range(count):
        ratio[k] /= total
    return admitted_share(decay(max(worth - lowest, -50.0)) / total)


class Curvature(NamedTuple):
    """How fast flow leaves one link as another's price rises, and returns as the worth does."""

    dense: Floats  # among the first few slots
    diagonal: Floats  # [slots]
    rise: Floats  # [slots]


@inner_part
def _add_outer(
    slots: Ints, first: int, end: int, values: Floats, weight: float, out: Curvature
) -> None:
    """Add weight x the outer product of values by slot, with each pair of slots on one side only.

    The last row and column of `out.dense` take what does not belong in it.
    """
    last = np.uint32(len(out.dense) - 1)
    for row in range(np.uint64(first), np.uint64(end)):
        scaled, own = weight * values[slots[row]], min(slots[row], last)
        for other in range(np.uint64(first), row):
            out.dense[own, min(slots[other], last)] += scaled * values[slots[other]]
        out.diagonal[slots[row]] += scaled * values[slots[row]]


@kernel
def _add_pairs(
    sample: Sample,
    first: int,
    end: int,
    slots: Ints,
    price: Floats,
    worth: float,
    floor: float,
    tiny: float,
    own: Crossings,
    out: Curvature,
) -> None:
    """Each pair adds the covariance of the links that it crosses, and if it is in two minds about
    refusing, the square of their mean."""
    mean, ones = np.zeros(len(price)), np.ones(len(price))
    touched = np.zeros(len(price) + 1, np.uint32)
    for pair in range(first, end):
        count, demand = sample.starts[pair + 1] - sample.starts[pair], sample.demand[pair]
        share = _choose(sample, pair, slots, price, worth + sample.bias[pair], own)
        sent = floor + (1 - floor) * share
        doubt = (1 - floor) * share * (1 - share / GENEROSITY) * (share < 1)
        used, total, rows, least = 0, 0.0, 0, min(_LEAST_SHARE, tiny / demand)
        for k in range(count):
            own.ratio[k] *= sent * own.ratio[k] > least
            used, total = used + (own.ratio[k] > 0), total + own.ratio[k]
        may_shift = used > 1 and len(sample.ratios) == 0
        if not may_shift and doubt <= least:
            continue
        for k in range(count):
            if own.ratio[k] > 0:
                part = own.ratio[k] / total
                for place in range(own.end[k], own.end[k + 1]):
                    slot = touched[np.uint64(rows)] = own.slot[place]
                    rows += mean[slot] == 0
                    mean[slot] += part
                if may_shift:
                    _add_outer(
                        own.slot, own.end[k], own.end[k + 1], ones, demand * sent * part, out
                    )
        _add_outer(touched, 0, rows, mean, demand * (doubt - sent * may_shift), out)
        for row in range(rows):
            out.rise[touched[row]] += demand * doubt * mean[touched[row]]
            mean[touched[row]] = 0.0


def curvature(
    sample: Sample, price: Floats, worth: float, floor: float, tiny: float, links: Ints, dense: int
) -> Curvature:
    """The curvature of `links`, which include all that have a price; in full for the first few."""
    slots = np.full(len(price), NO_SLOT, np.uint32)
    slots[links] = np.arange(len(links))
    paths, hops = (
        int(np.diff(ends).max(initial=0)) + 1
        for ends in (sample.starts, sample.link_offsets[sample.starts])
    )

    def part(pairs: tuple[int, int]) -> Curvature:
        own = Crossings(np.zeros(paths, np.uint64), np.zeros(hops, np.uint32), np.zeros(paths))
        out = Curvature(np.zeros((dense + 1, dense + 1)), *np.zeros((2, len(links))))
        _add_pairs(sample, *pairs, slots, price[links], worth, floor, tiny, own, out)
        return out

    count = len(sample.demand)
    parts = parallel_map(part, even_ranges(count, min(thread_count(), count // _PAIRS_PER_THREAD)))
    half, diagonal, rise = (sum(rest, first) for first, *rest in zip(*parts, strict=True))
    whole = half[:-1, :-1] + half[:-1, :-1].T
    np.fill_diagonal(whole, diagonal[:dense])
    if len(links) > dense:
        # Links that move alone do so at once, and a path feels all of those that it crosses.
        is_alone = (slots >= dense) & (slots != NO_SLOT)
        alone = np.count_nonzero(is_alone[sample.links]) / max(len(sample.link_offsets) - 1, 1)
        diagonal[dense:] *= 1 + alone
    return Curvature(whole, diagonal, rise)
