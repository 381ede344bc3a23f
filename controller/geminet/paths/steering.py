"""A routing as a base route for every pair, and listed paths for the pairs that leave it.

It takes memory for the paths that it lists, however many one pair has.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geminet.network.arrays import Flags, Floats, Ints
from geminet.network.bundles import Bundles
from geminet.paths.ecmp import NextHops, equal_cost_hops, hop_flows, hop_sums, tree_hops
from geminet.paths.expand import expand
from geminet.paths.pathset import NO_GROUP, PathSet
from geminet.paths.routes import Routes, merged, no_routes
from geminet.paths.segments import Segments

_NO_SHARE = 1e-9  # Less than this is a rounding error.


@dataclass(frozen=True, eq=False)
class Steering:
    """What a pair's listed paths leave short of 1 follows ECMP, or else its shortest path."""

    shortest: PathSet  # fresh, so its trees are live. It says which pairs are connected.
    hops: NextHops  # the base routes
    is_igp: bool
    listed: Routes  # a pair is target x nodes + source
    ruled: Ints  # the pairs that have a rule, and so may not use their base route
    has_rules: bool = False  # so `shortest` may lack pairs, and has the ruled ones' allowed paths
    segments: Segments | None = None  # If routers forward it: then a stack fits each listed path.

    @classmethod
    def on_base(
        cls, shortest: PathSet, is_igp: bool, ruled: Ints, segments: Segments | None = None
    ) -> "Steering":
        """With nothing listed."""
        if segments:
            return cls(shortest, segments.hops, is_igp, no_routes(), ruled, segments=segments)
        hops = equal_cost_hops(shortest.bundles) if is_igp else tree_hops(shortest)
        return cls(shortest, hops, is_igp, no_routes(), ruled)

    @property
    def undrained_hops(self) -> NextHops:
        """The base routes, if they avoid drains. Those of routers do not."""
        return equal_cost_hops(self.bundles) if self.segments else self.hops

    def listing(self, listed: Routes) -> "Steering":
        return replace(self, listed=listed)

    @property
    def bundles(self) -> Bundles:
        return self.shortest.bundles

    @cached_property
    def pairs(self) -> Ints:
        """The pairs that have listed paths."""
        return self.listed.pairs()

    @cached_property
    def places(self) -> Ints:
        """For each listed path, its pair's place in `pairs`."""
        return np.arange(len(self.pairs)).repeat(np.diff(self.listed.pair_starts()))

    @cached_property
    def rests(self) -> Floats:
        """For each of `pairs`, the share that takes the base route."""
        rest = 1 - np.bincount(self.places, self.listed.ratio, len(self.pairs))
        return np.where(rest > _NO_SHARE, rest, 0.0)

    @property
    def most_paths_held(self) -> int:
        """By any one pair. ECMP is not a path, but a pair's shortest is."""
        return int(np.diff(self.listed.pair_starts()).max(initial=0)) + (not self.is_igp)

    @property
    def most_per_source(self) -> int:
        """The most steered pairs that any one source has."""
        return int(np.bincount(self.pairs % self.bundles.node_count).max(initial=0))

    def surplus(self, most: int, worth: Floats) -> Flags:
        """Those of `pairs` that are not among the `most` of greatest worth at their source."""
        source, surplus = self.pairs % self.bundles.node_count, np.zeros(len(self.pairs), bool)
        order = np.lexsort((-worth, source))
        surplus[order] = (
            np.arange(len(order)) - np.searchsorted(source[order], source[order]) >= most
        )
        return surplus

    def base_shares(self) -> Floats:
        """[target, source]: the share that takes the base route; 0 for a pair with no way."""
        shares = (self.shortest.tables.pair_group != NO_GROUP).astype(float)
        shares.ravel()[self.pairs] = self.rests
        return np.asarray(shares)

    def flow(self, matrix: Floats) -> Floats:
        """The load on every bundle. `matrix` is [source, target]."""
        targets, sources = np.divmod(self.listed.pair, len(matrix))
        steered = self.listed.flow(matrix[sources, targets] * self.listed.ratio, len(self.bundles))
        return steered + hop_flows(self.hops, matrix * self.base_shares().T)

    def mean_sums(self, link_values: Floats) -> Floats:
        """[target, source]: the sum of a value along the way, as a mean over the pair's traffic."""
        sums = hop_sums(self.hops, link_values) * self.base_shares()
        on_listed = self.listed.sums(link_values) * self.listed.ratio
        sums.ravel()[self.pairs] += np.bincount(self.places, on_listed, len(self.pairs))
        return sums

    def routes(self, sources: Ints, targets: Ints) -> Routes:
        """The given pairs' paths. ECMP is not a path, so it is left out."""
        keys = np.asarray(targets, np.int64) * self.bundles.node_count + sources
        first, end = (np.searchsorted(self.listed.pair, keys, side) for side in ("left", "right"))
        pair = np.arange(len(keys)).repeat(end - first)
        paths = np.arange(len(pair)) + (end - np.cumsum(end - first))[pair]
        listed = self.listed.taking(paths)._replace(pair=pair)
        if self.is_igp:
            return listed
        rest = 1 - np.bincount(pair, listed.ratio, len(keys))
        base = self.shortest_routes(keys)
        base = base._replace(ratio=np.where(rest > _NO_SHARE, rest, 0.0)[base.pair])
        return merged(base.taking(~np.isin(keys[base.pair], self.ruled)), listed)

    def shortest_routes(self, pairs: Ints, every_path: bool = False) -> Routes:
        """Each pair's first path in `shortest` at ratio 1, and if asked its others at 0."""
        targets, sources = np.divmod(pairs, self.bundles.node_count)
        found = expand(self.shortest, sources, targets)
        is_first = found.rank == 0
        routes = Routes(found.pair.astype(np.int64), 1.0 * is_first, found.offsets, found.links)
        return routes if every_path or is_first.all() else routes.taking(is_first)

    def replacing(self, pairs: Ints, other: Routes) -> "Steering":
        """With the paths that `other` has for these pairs, in place of its own."""
        own = self.listed.taking(~np.isin(self.listed.pair, pairs))
        return self.listing(merged(own, other.taking(np.isin(other.pair, pairs))))

    def without(self, released: Flags) -> "Steering":
        """With some of `pairs` back on their base routes."""
        return self.listing(self.listed.taking(~released[self.places]))

    def in_order(self) -> "Steering":
        """With each pair's paths shortest first, and none at ratio 0 but those of a rule."""
        listed = self.listed
        order = np.lexsort((listed.sums(self.bundles.metric), listed.pair))
        kept = (listed.ratio > 0) | np.isin(listed.pair, self.ruled)
        return self.listing(listed.taking(order[kept[order]]))

    def in_slots(self, slots: int) -> "Steering":
        """With every share a multiple of 1 / slots, by largest remainder."""
        place = np.r_[np.arange(len(self.pairs)), self.places]
        exact = np.r_[self.rests, self.listed.ratio] * slots
        whole = np.floor(exact + 1e-9)
        left = slots - np.bincount(place, whole)
        order = np.lexsort((whole - exact, place))
        rank = np.arange(len(order)) - np.searchsorted(place[order], place[order])
        whole[order] += rank < left[place[order]]
        return self.listing(self.listed._replace(ratio=whole[len(self.pairs) :] / slots)).in_order()
