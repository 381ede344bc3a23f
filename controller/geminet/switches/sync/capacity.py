"""Fits entries into the room that switches have. Backup paths are the last to give way."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geminet.compiled import lean_kernel
from geminet.network.arrays import Flags, Ints
from geminet.switches.sync.fabric import Fabric
from geminet.switches.sync.ingress import without_backups
from geminet.switches.tables.bypasses import NO_BYPASSES, PORT_BITS
from geminet.switches.tables.entries import FAILOVER_GROUP, SELECT_GROUP
from geminet.switches.tables.intent import Intent
from geminet.switches.tables.pipeline import DELIVERY_TABLE, ROUTE_TABLE
from geminet.switches.tables.programmed import Capacity
from geminet.switches.tables.rows import (
    DELIVERY_KIND,
    FORM,
    KEY,
    KIND_SHIFT,
    LABEL_KIND,
    ROUTE_KIND,
    STRAY_KIND,
    Form,
    is_failover,
)
from geminet.switches.tables.runs import flagged, heads
from geminet.switches.tables.splits import BACKUP, SHARE, SPARE, Splits
from geminet.switches.tables.tunnels import TunnelTable

# Spares and backup paths leave the rest of a table free, so new paths need not wait for old to go.
_FILL = 7 / 8
_FAILOVERS = Form.PASS, Form.FAILOVER


class Needs(NamedTuple):
    """What each switch must hold whichever paths are used."""

    routes: Ints
    deliveries: Ints
    select_groups: Ints


class Fitted(NamedTuple):
    """What is left of an intent in the room that switches have."""

    splits: Splits
    bypasses: Splits
    used_tunnels: Flags
    repairs: Flags  # by switch: whether its labels leave through its ports' groups
    left_out: Ints  # by switch: the backups, spares and bypasses that it kept out


def needs_of(intent: Intent) -> Needs:
    layout, pair = intent.layout, intent.splits.pair
    routes, switches = np.array(list(map(len, layout.routes))), len(layout.dpids)
    is_marked = np.array([bool(egress.dscp) for egress in layout.prefixes])
    deliveries, spared = (
        np.bincount(layout.egress_switch, routes * own, switches).astype(np.int64)
        for own in (~is_marked, is_marked)
    )
    groups = _by_ingress(intent, heads(pair))
    return Needs(routes.sum() - spared, deliveries, groups)


def _by_ingress(intent: Intent, hops: Flags) -> Ints:
    """How many of the flagged hops each switch has."""
    layout = intent.layout
    first_pairs = np.arange(len(layout.dpids) + 1) * len(layout.prefixes)
    return np.diff(np.flatnonzero(hops).searchsorted(intent.splits.pair.searchsorted(first_pairs)))


def fit(intent: Intent, needs: Needs, rooms: Sequence[Capacity], crowded: Flags) -> Fitted:
    """Drop the bypasses, spares and backup paths that do not fit, in that order.

    A crowded switch takes none: the old and the new paths of the traffic need all its room.
    """
    labels = np.array([int(room.of_table(ROUTE_TABLE) * _FILL) for room in rooms]) - needs.routes
    labels[crowded] = 0
    failovers = np.array([room.of_groups(FAILOVER_GROUP) for room in rooms])
    splits, bypasses, tunnels = intent.splits, (intent.bypasses or NO_BYPASSES).hops, intent.tunnels

    def by_switch(switches: Ints) -> Ints:
        return np.bincount(switches, minlength=len(rooms))

    # A switch repairs only if it has a group for each port, beside all that its pairs could need.
    shares = _by_ingress(intent, splits.role == SHARE)
    ports = by_switch(intent.members.source.repeat(intent.members.size))
    repairs = (shares + ports <= failovers) & (intent.bypasses is not None)
    has_groups = repairs if intent.bypasses else shares <= failovers
    if (has_groups & (by_switch(tunnels.switch[intent.used_tunnels]) <= labels)).all():
        return Fitted(splits, bypasses, intent.used_tunnels, repairs, 0 * labels)
    ingress = splits.pair // len(intent.layout.prefixes)
    splits, left_out = trimmed(splits, ingress, tunnels, labels, failovers)
    used = tunnels.reached_from(splits.tunnel)
    labels -= by_switch(tunnels.switch[used])
    bypasses = bypasses.taking(repairs[bypasses.pair >> PORT_BITS])
    bypasses, more = trimmed(bypasses, bypasses.pair >> PORT_BITS, tunnels, labels, failovers)
    used |= tunnels.reached_from(bypasses.tunnel)
    unguarded = ports * ~repairs * (intent.bypasses is not None)
    return Fitted(splits, bypasses, used, repairs, left_out + more + unguarded)


def trimmed(
    splits: Splits, ingress: Ints, tunnels: TunnelTable, labels: Ints, failovers: Ints
) -> tuple[Splits, Ints]:
    """`fit` into so many labels and failover groups at each switch. `ingress` is each hop's."""
    left_out = 0 * labels
    taken = tunnels.reached_from(splits.tunnel[splits.carries])
    labels = labels - np.bincount(tunnels.switch[taken], minlength=len(labels))
    kept, found = splits.carries, np.empty(len(taken), np.int64)
    hops = np.concatenate([np.flatnonzero(splits.role == role) for role in (BACKUP, SPARE)])
    share = np.where(splits.role == BACKUP, splits.leaders(), -1)
    graph, budget = (
        (tunnels.switch, tunnels.start, tunnels.onward),
        (labels, failovers.copy(), left_out),
    )
    _take_what_fits(hops, splits.tunnel, share, ingress, *graph, *budget, taken, found, kept)
    return splits.taking(kept), left_out


@lean_kernel
def _take_what_fits(
    hops: Ints,
    tunnel_of: Ints,
    share_of: Ints,
    ingress_of: Ints,
    switch: Ints,
    start: Ints,
    onward: Ints,
    labels: Ints,
    failovers: Ints,
    left_out: Ints,
    taken: Flags,
    found: Ints,
    kept: Flags,
) -> None:
    """Keep each hop in turn, if there are labels left for all its tunnels that are not taken."""
    last_backed = last_refused = -1
    for hop in hops:
        share, ingress = share_of[hop], ingress_of[hop]
        needs_group = share >= 0 and share != last_backed
        if needs_group and not failovers[ingress]:
            left_out[ingress] += share != last_refused
            last_refused = share
            continue
        count, fits = 0 if taken[tunnel_of[hop]] else 1, True
        found[0], taken[tunnel_of[hop]], done = tunnel_of[hop], True, 0
        while done < count:
            tunnel, done = found[done], done + 1
            for ahead in onward[start[tunnel] : start[tunnel + 1]]:
                if not taken[ahead]:
                    taken[ahead], found[count], count = True, ahead, count + 1
            if labels[switch[tunnel]] <= 0:
                left_out[switch[tunnel]] += 1
                fits = False
        for tunnel in found[:count]:
            taken[tunnel] = fits
            labels[switch[tunnel]] -= fits
        kept[hop] = fits
        if fits and needs_group:
            failovers[ingress] -= 1
            last_backed = share


class Admission:
    """Finds which of one switch's changes fit beside what it holds now.

    `admitted` flags those. It puts into `entries` select groups without the failover groups that
    must wait. `shortage` says what the traffic lacks.
    """

    def __init__(
        self, fabric: Fabric, switch: int, needs: Needs, places: Ints, entries: Ints, urgent: Flags
    ) -> None:
        self._fabric, self._switch, self._urgent = fabric, switch, urgent
        self._places, self.entries, self.admitted = places, entries, np.ones(len(places), bool)
        programmed = fabric.programmed[fabric.dpids[switch]]
        self._room, self._held = (
            programmed.room,
            programmed.tables[heads(programmed.tables[:, KEY])],
        )
        self._is_new = (fabric.held[places] == 0) & (entries > 0)
        self._admit_failovers()
        shortages = (
            self._admit_selects(needs.select_groups[switch]),
            self._admit_flows(ROUTE_TABLE, ROUTE_KIND, needs.routes[switch]),
            self._admit_flows(DELIVERY_TABLE, DELIVERY_KIND, needs.deliveries[switch]),
        )
        self.shortage = "; ".join(filter(None, shortages)) or None

    def _admit_failovers(self) -> None:
        """Postpone failover groups that do not fit. Traffic takes its new path without them."""
        fabric, held = self._fabric, np.count_nonzero(is_failover(self._held[:, FORM]))
        form = fabric.form_of(self.entries)  # The ports' groups come first: labels need them.
        new = np.r_[*(np.flatnonzero(self._is_new & (form == one)) for one in _FAILOVERS)]
        if not len(postponed := new[max(0, self._room.of_groups(FAILOVER_GROUP) - held) :]):
            return
        self.admitted[postponed] = False
        is_user = self._using(postponed)
        self.admitted[is_user & (form < Form.PASS)] = False
        users = np.flatnonzero(is_user & (form > Form.FAILOVER))
        owner, way = fabric.ways_of(self.entries[users])
        failover = fabric.group_place[way]
        is_postponed = np.isin(failover, self._places[postponed])
        first = np.where(is_postponed, fabric.first_way[fabric.desired[failover]], way)
        rows = without_backups(fabric.rows[way], fabric.rows[first])
        self.entries[users] = fabric.entries(np.full(len(users), self._switch), rows, owner)
        self.admitted[users] = self.entries[users] != fabric.held[self._places[users]]

    def _using(self, groups: Ints) -> Flags:
        """Which changes lead to one of some groups among them."""
        owner, way = self._fabric.ways_of(self.entries)
        leads_there = np.isin(self._fabric.group_place[way], self._places[groups])
        return flagged(owner[leads_there], len(self.entries))

    def _admit_selects(self, needed: int) -> str | None:
        new = np.flatnonzero(self._is_new & (self._fabric.form_of(self.entries) > Form.FAILOVER))
        room = self._room.of_groups(SELECT_GROUP)
        needed = max(needed, int((self._held[:, FORM] > Form.FAILOVER).sum()) + len(new))
        if needed <= room or not len(new):
            return None
        self.admitted[new] = self.admitted[self._using(new)] = False
        return f"it has room for {room:,} select groups, and the plan needs {needed:,}"

    def _admit_flows(self, table: int, prefix_kind: int, prefixes: int) -> str | None:
        """Routes go in all or none: a missing one would leave its traffic to a shorter prefix."""
        held = np.bincount(self._held[:, KEY] >> KIND_SHIFT, minlength=STRAY_KIND + 1)
        kind, is_new = self._fabric.kind_of(self._places), self._is_new & self.admitted
        routes = np.flatnonzero(is_new & (kind == prefix_kind))
        is_label = is_new & (kind == LABEL_KIND) & (table == ROUTE_TABLE)
        labels, others = (np.flatnonzero(is_label & one) for one in (self._urgent, ~self._urgent))
        present = held[prefix_kind] + held[STRAY_KIND] + held[LABEL_KIND] * (table == ROUTE_TABLE)
        room = self._room.of_table(table)
        free = room - present - max(prefixes - held[prefix_kind], len(routes))
        self.admitted[others[max(0, free - len(labels)) :]] = False
        self.admitted[np.r_[routes, labels] if free < 0 else labels[free:]] = False
        if len(labels) <= free:
            return None
        needed = room - free + len(labels)
        return (
            f"table {table} has room for {room:,} entries, and the plan needs at least {needed:,}"
        )
