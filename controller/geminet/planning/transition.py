"""Changes of plan that do not congest.

Pairs adopt a new plan at different moments. At worst, a link carries for each pair the more of
its old and its new load. Where that is too much, all pairs go only part of the way at a time, and
each step risks only that part of the swing.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geminet.network.arrays import Floats, Ints
from geminet.paths.ecmp import hop_flows
from geminet.paths.routes import Routes, merged
from geminet.planning.carry import link_tags
from geminet.planning.plan import Plan

MOST_STEPS = 16


class Move(NamedTuple):
    """The pairs of one class that change: their routes before and after, by place in `pairs`."""

    plan: Plan  # the new one, of that class alone
    pairs: Ints  # target x nodes + source, rising
    before: Routes
    after: Routes

    def without_broken(self) -> "Move":
        """Without the pairs that must move at once: they use a dead link, or have no way at all."""
        before, count = self.before, len(self.pairs)
        on_dead = before.ratio * before.sums(~self.plan.topology.bundles.live)
        may_wait = np.bincount(before.pair, on_dead, count) == 0
        if not self._follows_ecmp:
            for routes in before, self.after:
                may_wait &= np.bincount(routes.pair, routes.ratio, count) > 0
        place = may_wait.cumsum() - 1
        kept = (one._replace(pair=place[one.pair]).taking(may_wait[one.pair]) for one in self[2:])
        return Move(self.plan, self.pairs[may_wait], *kept)

    @property
    def _follows_ecmp(self) -> bool:
        return bool(self.plan.steering and self.plan.steering.is_igp)

    def swings(self) -> Floats:
        """[2, bundles]: the sums over pairs of the load that each adds, and that each takes off."""
        matrix, links = self.plan.demands.matrix, len(self.plan.topology.bundles)
        targets, sources = np.divmod(self.pairs, len(matrix))
        both = merged(self.before._replace(ratio=-self.before.ratio), self.after)
        rate = both.ratio * matrix[sources, targets][both.pair]
        keys, place = np.unique(both.pair.repeat(both.hops) * links + both.links, False, True)
        change = np.bincount(place, rate.repeat(both.hops), len(keys))
        swings = np.zeros((2, links))
        for swing, sign in zip(swings, (1, -1), strict=True):
            np.add.at(swing, keys % links, (sign * change).clip(0))
        if self.plan.steering and self._follows_ecmp:  # Counted apart, which errs high.
            onto_ecmp = np.zeros(matrix.shape)
            onto_ecmp[sources, targets] = -np.bincount(both.pair, rate, len(self.pairs))
            for swing, sign in zip(swings, (1, -1), strict=True):
                swing += hop_flows(self.plan.steering.hops, (sign * onto_ecmp).clip(0))
        return swings

    def part_way(self, share: float) -> Routes:
        """The pairs' routes once a share of the change is made, by their numbers."""
        before = self.before.taking(self.before.ratio > 0)
        both = merged(
            self.after._replace(ratio=self.after.ratio * share),
            before._replace(ratio=before.ratio * (1 - share)),
        )
        tags = both.sums(link_tags(self.plan.topology.bundles))
        _, first, same = np.unique(np.c_[both.pair, tags], True, True, axis=0)
        ratio = np.zeros(len(both.pair))
        ratio[first] = np.bincount(same.ravel(), both.ratio)
        return both._replace(pair=self.pairs[both.pair], ratio=ratio).taking(np.sort(first))


class Transition(NamedTuple):
    """How a change of plan is to be made."""

    worst_mix_mlu: float  # over every mix of old and new, if it were made at once
    steps: int


def transition_to(plan: Plan, moves: Sequence[Move], headroom: float) -> Transition:
    """Find the fewest equal steps in which no mix both overloads a link and passes the headroom.

    The headroom is over the higher of the two plans' MLU, under the new one's demands.
    """
    bundles, new = plan.topology.bundles, plan.flow
    rise, fall = np.sum([move.swings() for move in moves], axis=0)
    old = new + fall - rise
    allowed = max(1.0, (1 + headroom) * max(bundles.mlu(old), bundles.mlu(new))) * bundles.capacity
    # The first step is the worst for a link that fills, or the last for one that empties.
    swing, room = np.r_[rise, fall], np.r_[allowed - old, allowed - new]
    needed = (swing / np.maximum(room, np.maximum(swing / MOST_STEPS, 1e-300))).max(initial=0)
    return Transition(bundles.mlu(new + fall), max(1, math.ceil(needed - 1e-9)))
