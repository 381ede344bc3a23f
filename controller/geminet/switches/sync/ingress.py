"""Chooses the groups that some pairs should have now, from their splits and what is ready.

Nothing sends traffic to an entry until its switch has confirmed it. Each pair waits for its own
tunnels only, so a slow switch delays no pair that does not cross it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geminet.network.arrays import Flags, Ints
from geminet.switches.sync.fabric import Fabric
from geminet.switches.sync.transit import numbers_for
from geminet.switches.tables.pipeline import failover_meaning
from geminet.switches.tables.programmed import Numbering
from geminet.switches.tables.rows import (
    COOKIE,
    FORM,
    GROUP,
    GROUP_KIND,
    LABEL,
    PORT,
    WEIGHT,
    Form,
    Rows,
    is_failover,
    new_rows,
)
from geminet.switches.tables.runs import flagged, heads, ranks
from geminet.switches.tables.splits import BACKUP, FORK, SHARE, Splits
from geminet.switches.weights import SLOTS, weighted_buckets


class Hops(NamedTuple):
    """The splits of the pairs in hand, which are numbered from 0, with each hop's standing."""

    splits: Splits
    label: Ints
    obstacle: Ints


class GroupChoice:
    """Works out the pairs' groups. `desired` then has their places, entries and pairs."""

    def __init__(
        self, fabric: Fabric, numberings: Sequence[Numbering], ingress: Ints, hops: Hops
    ) -> None:
        self._fabric, self._numberings, self._ingress = fabric, numberings, ingress
        self._splits, self._label, self._obstacle = hops
        self._is_ready = hops.obstacle == 0
        self.desired: list[tuple[Ints, Ints, Ints]] = []

    def pairs_with(self, hops: Flags | Ints) -> Flags:
        return flagged(self._splits.pair[hops], len(self._ingress))

    def select(self, place: Ints, crowded: Flags) -> Flags:
        """Desire a select group for each pair that has a `place` for one. Which have got one.

        It has the plan's split; else the present one if that works; else whichever paths are ready.
        """
        fabric, splits = self._fabric, self._splits
        is_share = (splits.role == SHARE) & (place > 0)[splits.pair]
        waiting = np.flatnonzero(is_share & ~self._is_ready)
        entry = np.zeros(len(place), np.int64)
        if len(waiting):
            # Its backup paths may be what keeps its new labels out of a crowded switch.
            stripped = self.pairs_with(waiting[crowded[fabric.switch_of(self._obstacle[waiting])]])
            stuck = np.flatnonzero(self.pairs_with(waiting))
            entry[stuck] = self._working(stuck, fabric.held[place[stuck]], stripped[stuck])
        self._split(np.flatnonzero(is_share & self._is_ready & (entry == 0)[splits.pair]), entry)
        if (is_lacking := (place > 0) & (entry == 0)).any():
            entry[is_lacking] = fabric.held[place[is_lacking]]
            ready = np.flatnonzero(self._is_ready & is_lacking[splits.pair] & (splits.role != FORK))
            first = ready[heads(splits.pair[ready])]
            rows = self._pushes(first, Form.PUSH, SLOTS)
            entry[splits.pair[first]] = fabric.entries(self._ingress[splits.pair[first]], rows)
        pairs = np.flatnonzero(entry)
        self.desired.append((place[pairs], entry[pairs], pairs))
        return entry > 0

    def _working(self, pairs: Ints, present: Ints, stripped: Flags) -> Ints:
        """Each present group, if its first choices all deliver, and else nothing."""
        fabric = self._fabric
        owner, way = fabric.ways_of(present)
        failover = fabric.held[fabric.group_place[way]]
        first = np.where(failover > 0, fabric.first_way[failover], way)
        working = present * ~flagged(owner[~fabric.delivers(first)], len(present))
        if len(bare := np.flatnonzero(stripped & (working > 0))):
            ways = flagged(bare, len(present))[owner]
            rows = without_backups(fabric.rows[way[ways]], fabric.rows[first[ways]])
            owner = np.searchsorted(bare, owner[ways])
            working[bare] = fabric.entries(self._ingress[pairs[bare]], rows, owner)
        return np.asarray(working)

    def _split(self, shares: Ints, entry: Ints) -> None:
        """Put into `entry` the select group of each pair that has some of the shares."""
        if not len(shares):
            return
        pair = self._splits.pair[shares]
        owner, failover = heads(pair).cumsum() - 1, self._failovers(shares)
        share, weight = weighted_buckets(owner, self._splits.slots[shares])
        rows, chained = self._pushes(shares[share], Form.PUSH, weight), failover[share] > 0
        rows[chained] = new_rows(
            int(chained.sum()),
            {FORM: Form.CHAIN, WEIGHT: weight[chained], GROUP: failover[share[chained]]},
        )
        pairs = pair[heads(pair)]
        entry[pairs] = self._fabric.entries(self._ingress[pairs], rows, owner[share])

    def _failovers(self, shares: Ints) -> Ints:
        """The id of each share's failover group, or 0.

        It is made even before any backup is ready, so that backup paths change only that group.
        """
        fabric, splits, leader = self._fabric, self._splits, self._splits.leaders()
        has_backups = flagged(leader[splits.role == BACKUP], len(leader))[shares]
        backed, numbers = shares[has_backups], np.zeros(len(shares), np.int64)
        switch = self._ingress[splits.pair[backed]]
        meaning = failover_meaning(splits.port[backed], self._label[backed])
        numbers[has_backups] = numbers_for(self._numberings, switch, meaning)
        place = fabric.numbered(GROUP_KIND, switch, numbers[has_backups])

        belongs = flagged(backed, len(leader))[leader]
        ways = np.flatnonzero(belongs & self._is_ready)
        owner = heads(leader[ways]).cumsum() - 1
        entry = fabric.entries(switch, self._pushes(ways, Form.FAILOVER, 0), owner)
        is_short = flagged(leader[belongs & ~self._is_ready], len(leader))[backed]
        if len(short := np.flatnonzero(is_short)):
            present = fabric.held[place[short]]
            of_present, way = fabric.ways_of(present)
            later = ranks(of_present) > 0
            works = flagged(of_present[later], len(short))
            works[of_present[later][~fabric.delivers(way[later])]] = False
            is_alone = np.bincount(owner)[short] == 1
            kept = same_first_choice(fabric, present, entry[short]) & (works | is_alone)
            entry[short[kept]] = present[kept]
        self.desired.append((place, entry, splits.pair[backed]))
        return numbers

    def _pushes(self, hops: Ints, form: Form, weight: Ints | int) -> Rows:
        port, label = self._splits.port[hops], self._label[hops]
        return new_rows(len(hops), {FORM: form, WEIGHT: weight, PORT: port, LABEL: label})


def same_first_choice(fabric: Fabric, ones: Ints, others: Ints) -> Flags:
    """Whether both entries are failover groups that differ at most in their backups."""
    same = is_failover(fabric.form_of(ones)) & is_failover(fabric.form_of(others))
    one, other = (fabric.rows[fabric.first_way[each[same]], COOKIE:] for each in (ones, others))
    same[same] = (one == other).all(axis=1)
    return np.asarray(same)


def without_backups(buckets: Rows, first_choices: Rows) -> Rows:
    """A select group's buckets, each doing itself what its failover group would first."""
    columns = {column: first_choices[:, column] for column in (PORT, LABEL, GROUP)}
    form = np.where(columns[GROUP] > 0, Form.CHAIN, Form.PUSH)
    return new_rows(len(buckets), {FORM: form, WEIGHT: buckets[:, WEIGHT], **columns})
