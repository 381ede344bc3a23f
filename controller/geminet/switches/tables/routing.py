"""How an intent routes each class, and which pairs two routings treat differently.

Pairs are flagged by [target, source].
"""

from dataclasses import dataclass, field

import numpy as np

from geminet.network.arrays import Flags, Ints
from geminet.network.classes import DEFAULT_CLASS, TrafficClass
from geminet.paths.ecmp import hop_sums
from geminet.paths.routes import Routes, merged, no_routes
from geminet.planning.carry import link_tags
from geminet.planning.plan import Plan
from geminet.switches.tables.runs import flagged, mixed, run_digests, spread
from geminet.switches.tables.tunnels import Members

OF_TRAFFIC, OF_CANDIDATES = range(2)  # the kinds of fingerprint


@dataclass(frozen=True, eq=False)
class ClassRouting:
    """How an intent routes one class: as its plan does, but for the pairs that are held back."""

    traffic_class: TrafficClass
    plan: Plan  # of this class alone
    held_back: Routes = field(default_factory=no_routes)  # by target x nodes + source

    @property
    def follows_ecmp(self) -> bool:
        return self.plan.steering is not None and self.plan.steering.is_igp

    def routes(self, chosen: Flags) -> Routes:
        """Those of the chosen pairs, by their places among them."""
        targets, sources = np.nonzero(chosen)
        planned, held = self.plan.routes(sources, targets), self.held_back
        if not len(held.pair):
            return planned
        keys = np.flatnonzero(chosen)
        first, end = (np.searchsorted(held.pair, keys, side) for side in ("left", "right"))
        pair, path = spread(first, end - first)
        own = held.taking(path)._replace(pair=pair)
        return merged(planned.taking((first == end)[planned.pair]), own)

    def fingerprints(self, kind: int, chosen: Flags, routes: Routes, members: Members) -> Ints:
        """A 64-bit word for each chosen pair's routes and ECMP, so that NumPy finds what changed.

        It is 0 for a pair that has no path. That of its traffic leaves out the paths at ratio 0,
        and the path of ECMP that its backup is chosen for.
        """
        of_path = routes.sums(members.tags).astype(np.int64)
        paths = routes.ratio > 0 if kind == OF_TRAFFIC else slice(None)
        ratio = routes.ratio[paths].astype(np.float64).view(np.int64)
        words = run_digests(routes.pair[paths], mixed(of_path[paths], ratio), int(chosen.sum()))
        if (steering := self.plan.steering) and self.follows_ecmp:
            # The same next hops are summed in the same order, and so give the very same mean.
            words += hop_sums(steering.hops, members.tags)[chosen].view(np.int64)
            if kind == OF_CANDIDATES:
                shortest = steering.shortest_routes(np.flatnonzero(chosen))
                words[shortest.pair] += mixed(shortest.sums(members.tags).astype(np.int64))
        return words

    def differing(self, members: Members, fingerprints: Ints, kind: int, among: Flags) -> Flags:
        """Those among some pairs that do not have the fingerprints, by [kind, target, source]."""
        found = self.fingerprints(kind, among, self.routes(among), members)
        differing = np.zeros_like(among)
        differing[among] = found != fingerprints[kind][among]
        return differing


def routings_of(plan: Plan) -> list[ClassRouting]:
    """One for each class that switches can tell apart: without DSCP values, they cannot."""
    return [
        ClassRouting(one, own)
        for one, own in plan.by_class
        if one.dscp or one.name == DEFAULT_CLASS
    ]


def have_same_ecmp(one: Plan, other: Plan) -> bool:
    assert one.steering and other.steering
    if one.steering.hops is other.steering.hops:
        return True
    tags = link_tags(one.topology.bundles)
    means = (hop_sums(hops, tags) for hops in (one.steering.hops, other.steering.hops))
    return np.allclose(next(means), next(means), rtol=1e-12)


def reweighted(before: ClassRouting, after: ClassRouting) -> Flags:
    """The pairs that may have other ratios, on the same paths and links."""
    old, new, listed = before.plan, after.plan, [before.held_back.pair, after.held_back.pair]
    if old.steering and new.steering:
        listed += old.steering.pairs, new.steering.pairs
    else:
        listed.append(
            np.flatnonzero(new.pair_ratios() != old.pair_ratios()) // new.pair_ratios().shape[2]
        )
    shape = new.demands.matrix.shape
    return flagged(np.concatenate(listed), shape[0] * shape[1]).reshape(shape)


def rerouted(before: ClassRouting, old: Members, after: ClassRouting, new: Members) -> Flags:
    """The pairs whose traffic may take other links. No path is spelled out."""
    means = before.plan.mean_sums(old.tags), after.plan.mean_sums(new.tags)
    rerouted = np.abs(means[0] - means[1]) > 1e-12 * means[0]
    rerouted.flat[np.concatenate([before.held_back.pair, after.held_back.pair])] = True
    return np.asarray(rerouted)
