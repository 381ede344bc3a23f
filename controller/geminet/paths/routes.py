"""Paths listed link by link, with their ratios, for any number of paths a pair."""

from typing import NamedTuple

import numpy as np

from geminet.compiled import lean_kernel
from geminet.network.arrays import Flags, Floats, Ints


class Routes(NamedTuple):
    """Some pairs' paths, as arrays. A pair's paths stand together, and pairs in rising order."""

    # int64 [paths]. Where pairs were asked for, a place among them; else target x nodes + source.
    pair: Ints
    ratio: Floats  # [paths]
    link_offsets: Ints  # int64; path p has the bundles links[link_offsets[p]:link_offsets[p + 1]]
    links: Ints  # uint16

    @property
    def hops(self) -> Ints:
        return np.diff(self.link_offsets)

    def pair_starts(self) -> Ints:
        """Where each pair's paths begin, and then where the last pair's end."""
        return np.flatnonzero(np.diff(self.pair, prepend=-1, append=-1))

    def pairs(self) -> Ints:
        """Each pair that has a path, once."""
        return self.pair[self.pair_starts()[:-1]]

    def ranks(self) -> Ints:
        """Each path's place among its pair's."""
        return np.arange(len(self.pair)) - np.searchsorted(self.pair, self.pair)

    def sums(self, link_values: Floats | Flags) -> Floats:
        """Each path's sum of a value over its bundles."""
        sums = np.empty(len(self.pair))
        _sum_along(self.link_offsets, self.links, np.array(link_values, float), sums)
        return sums

    def flow(self, rates: Floats, link_count: int) -> Floats:
        """The load on every bundle, if each path carries its rate."""
        flow = np.zeros(link_count)
        _load(self.link_offsets, self.links, rates, flow)
        return flow

    def taking(self, paths: Flags | Ints) -> "Routes":
        """The chosen paths alone."""
        hops, starts = self.hops[paths], self.link_offsets[:-1][paths]
        offsets = np.r_[0, hops.cumsum()]
        links = np.empty(offsets[-1], np.uint16)
        _gather(self.links, starts, offsets, links)
        return Routes(self.pair[paths], self.ratio[paths], offsets, links)


def no_routes() -> Routes:
    return Routes(np.zeros(0, np.int64), np.zeros(0), np.zeros(1, np.int64), np.zeros(0, np.uint16))


def merged(*parts: Routes) -> Routes:
    """All the parts' paths by pair. Within a pair, they keep the parts' order."""
    pair, ratio, hops, links = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("pair", "ratio", "hops", "links")
    )
    return Routes(pair, ratio, np.r_[0, hops.cumsum()], links).taking(pair.argsort(kind="stable"))


@lean_kernel
def _sum_along(offsets: Ints, links: Ints, values: Floats, sums: Floats) -> None:
    for path in range(len(sums)):
        total = 0.0
        for place in range(offsets[path], offsets[path + 1]):
            total += values[links[np.uint64(place)]]
        sums[path] = total


@lean_kernel
def _load(offsets: Ints, links: Ints, rates: Floats, flow: Floats) -> None:
    for path in range(len(rates)):
        for place in range(offsets[path], offsets[path + 1]):
            flow[links[np.uint64(place)]] += rates[path]


@lean_kernel
def _gather(links: Ints, starts: Ints, offsets: Ints, out: Ints) -> None:
    for path in range(len(starts)):
        for hop in range(offsets[path + 1] - offsets[path]):
            out[np.uint64(offsets[path] + hop)] = links[np.uint64(starts[path] + hop)]
