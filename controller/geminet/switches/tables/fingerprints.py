"""A 64-bit word for each pair's paths, so that NumPy can find the few pairs that changed."""

import numpy as np

from geminet.network.arrays import Ints
from geminet.planning.backups import Backups
from geminet.planning.plan import Routes
from geminet.switches.tables.tunnels import Bundle


def of_candidates(pairs: int, routes: Routes, bundles: list[Bundle]) -> Ints:
    """With their order and ratios. 0 for a pair that has none."""
    of_path = _of_paths(routes.link_offsets, routes.links, bundles)
    return _of_pairs(pairs, routes, of_path + routes.ratio.astype(np.float64).view(np.uint64))


def of_backups(pairs: int, routes: Routes, backups: Backups, bundles: list[Bundle]) -> Ints:
    return _of_pairs(pairs, routes, _of_paths(backups.offsets, backups.links, bundles))


def _of_paths(offsets: Ints, links: Ints, bundles: list[Bundle]) -> Ints:
    """A sum over its links is enough to name a path, since none visits a node twice."""
    of_bundle = _mixed(np.array([hash(bundle) for bundle in bundles], np.int64).view(np.uint64))
    sums = np.zeros(len(links) + 1, np.uint64)
    np.cumsum(of_bundle[links], out=sums[1:])
    return np.diff(sums[offsets])


def _of_pairs(pairs: int, routes: Routes, of_path: Ints) -> Ints:
    rank = np.arange(len(routes.pair)) - np.searchsorted(routes.pair, routes.pair)
    of_pair = np.zeros(pairs, np.uint64)
    np.add.at(of_pair, routes.pair, _mixed(_mixed(of_path) + rank.astype(np.uint64)))
    return of_pair


def _mixed(words: Ints) -> Ints:
    """SplitMix64's finaliser, so that unlike things do not add up alike."""
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        words = (words ^ words >> np.uint64(shift)) * np.uint64(factor)
    return np.asarray(words ^ words >> np.uint64(31))
