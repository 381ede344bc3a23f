"""Removes what no plan needs, once no traffic can reach it.

It judges by what the switches may hold, never by what they were meant to. There is no hurry, so it
looks only now and then, away from the steps that traffic waits for.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from geminet.network.arrays import Flags, Ints, distinct
from geminet.switches.sync.fabric import Fabric
from geminet.switches.tables.layout import CLASS_BITS, Egress
from geminet.switches.tables.pipeline import prefix_routed_by
from geminet.switches.tables.programmed import SwitchNumbers
from geminet.switches.tables.rows import (
    COOKIE,
    DELIVERY_KIND,
    FLOW_KEYS,
    GROUP_KIND,
    LABEL_KIND,
    NUMBER_MASK,
    ROUTE_KIND,
)
from geminet.switches.tables.runs import flagged

# How long an entry stays after the last ingress stopped using it, for packets still on their way.
DRAIN_SECONDS = 2.0
_LOOKS_PER_DRAIN = 4
# Numbers are plentiful, so while changes go on they are freed only so often.
_RELEASE_SECONDS = 10.0


class CleanUp:
    """Finds the places of a fabric that may be emptied, and says when the next look is due."""

    def __init__(self, fabric: Fabric, numbers: Sequence[SwitchNumbers]) -> None:
        self.due: float | None = None
        self._fabric, self._numbers = fabric, numbers
        self._leftovers, self._unused = np.zeros((2, 0), np.int64)
        self._unused_since = np.zeros(0)
        self._postponed = False
        self._release_due = -math.inf

    def leftovers(self) -> Ints:
        """The places to empty now. One that is desired again has to drain anew."""
        desired, held = self._fabric.desired, self._fabric.held
        is_unwanted = desired[self._unused] == 0
        self._unused, self._unused_since = (
            self._unused[is_unwanted],
            self._unused_since[is_unwanted],
        )
        places = self._leftovers
        self._leftovers = places[(desired[places] == 0) & (held[places] > 0)]
        return np.asarray(self._leftovers)

    def something_changed(self, now: float) -> None:
        soon = now + DRAIN_SECONDS / _LOOKS_PER_DRAIN
        self.due = soon if self.due is None else min(self.due, soon)

    def make_way(self, now: float) -> None:
        """Put off the next look, but only once, for steps that traffic is about to wait for."""
        if self.due is not None and not self._postponed:
            later = now + DRAIN_SECONDS / _LOOKS_PER_DRAIN
            self.due, self._postponed = max(self.due, later), self.due < later

    def distrust(self) -> None:
        """Cancel all deletions: a switch has something unexpected, which may use those entries."""
        self._leftovers = self._leftovers[:0]

    def look(self, all_read: bool, now: float) -> None:
        """Work out which entries may go, and when to look again.

        Until `all_read`, some switch may send anything that an earlier process gave it.
        """
        fabric, self._postponed = self._fabric, False
        unwanted = np.flatnonzero((fabric.held > 0) & (fabric.desired == 0))
        kind = fabric.kind_of(unwanted)
        is_ours = all_read | ~fabric.is_inherited[unwanted]
        flows = unwanted[(kind != GROUP_KIND) & (kind != ROUTE_KIND) & is_ours]
        ways = self._possible_ways(np.flatnonzero((fabric.held > 0) | (fabric.pending > 0)))
        unused = flows[~(self._labels_in_use(flows, ways) | self._delivering(flows))]

        since = np.full(len(fabric.held), now)
        since[self._unused] = self._unused_since
        self._unused, self._unused_since = unused, since[unused]
        is_drained = now >= self._unused_since + DRAIN_SECONDS
        draining = self._unused_since[~is_drained]
        self.due = float(draining.min()) + DRAIN_SECONDS if len(draining) else None
        # Deleting a group deletes its flows, so it waits until they are known to have moved.
        groups = unwanted[kind == GROUP_KIND]
        is_entered = flagged(fabric.group_place[ways], len(fabric.held))
        self._leftovers = np.concatenate([unused[is_drained], groups[~is_entered[groups]]])
        if all_read and (self.due is None or now >= self._release_due):
            self._release_due = now + _RELEASE_SECONDS
            self._release_numbers(ways)

    def _possible_ways(self, places: Ints) -> Ints:
        """The ways of whatever the places may hold."""
        entries = np.concatenate([self._fabric.held[places], self._fabric.pending[places]])
        return self._fabric.ways_of(entries[entries > 0])[1]

    def _labels_in_use(self, unwanted: Ints, all_ways: Ints) -> Flags:
        """The unwanted labels that some entry sends, other than those that nothing reaches."""
        fabric, size = self._fabric, len(self._fabric.held)
        labels = unwanted[fabric.kind_of(unwanted) == LABEL_KIND]
        sent, among_them = (
            np.bincount(fabric.label_place[ways], minlength=size)[labels]
            for ways in (all_ways, self._possible_ways(labels))
        )
        is_unreached, reached = flagged(labels, size), labels[sent > among_them]
        while len(reached):
            is_unreached[reached] = False
            onward = fabric.label_place[self._possible_ways(reached)]
            reached = distinct(onward[is_unreached[onward]])
        return np.asarray((fabric.kind_of(unwanted) == LABEL_KIND) & ~is_unreached[unwanted])

    def _delivering(self, unwanted: Ints) -> Flags:
        """The deliveries that some route still leads to. A route's cookie names its egress."""
        fabric, is_used = self._fabric, np.zeros(len(unwanted), bool)
        deliveries = np.flatnonzero(fabric.kind_of(unwanted) == DELIVERY_KIND)
        routes, switches = defaultdict(list), np.arange(len(fabric.dpids))
        for key, number in FLOW_KEYS.known.copy().items() if len(deliveries) else ():
            routes[prefix_routed_by(key)].append(number)
        for at in deliveries:
            prefix = FLOW_KEYS.flow_key(int(fabric.own_keys(unwanted[at]))).destination
            assert prefix is not None
            egress = Egress(fabric.dpids[int(fabric.switch_of(unwanted[at]))], prefix.version)
            keys = np.array(routes[prefix], np.int64)
            places = fabric.places(np.tile(switches, len(keys)), keys.repeat(len(switches)))
            cookies = fabric.rows[self._possible_ways(places), COOKIE]
            is_used[at] = egress.cookie >> CLASS_BITS in cookies >> CLASS_BITS
        return is_used

    def _release_numbers(self, ways: Ints) -> None:
        """Free each number that no switch is to hold, may hold or may send."""
        fabric = self._fabric
        is_kept = (fabric.desired > 0) | (fabric.held > 0) | (fabric.pending > 0)
        is_kept[fabric.label_place[ways]] = True
        places = np.flatnonzero(is_kept)
        kind, switch = fabric.kind_of(places), fabric.switch_of(places)
        bins = np.where(
            kind <= LABEL_KIND, 2 * switch + (kind == LABEL_KIND), 2 * len(fabric.dpids)
        )
        order = bins.astype(np.uint16).argsort(kind="stable")
        ends = np.bincount(bins, minlength=2 * len(fabric.dpids)).cumsum()
        kept = np.split(fabric.keys[places[order]] & NUMBER_MASK, ends)
        for dpid, programmed in fabric.programmed.items():
            at = fabric.switches[dpid]
            foreign = (key.label for key in programmed.foreign if key.label is not None)
            self._numbers[at].groups.release_all_but({*kept[2 * at].tolist()})
            self._numbers[at].labels.release_all_but({*kept[2 * at + 1].tolist(), *foreign})
