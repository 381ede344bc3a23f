"""Keeps each ingress's desired groups and routes current, for just the pairs an event concerns."""

from collections.abc import Mapping
from operator import is_
from typing import NamedTuple

import numpy as np

from geminet.network.arrays import Flags, Floats, Ints
from geminet.switches.sync.capacity import Fitted
from geminet.switches.sync.fabric import NO_OWNER, PORT_KIND, Fabric
from geminet.switches.sync.ingress import GroupChoice, Hops
from geminet.switches.sync.repair import PortGroups
from geminet.switches.sync.routes import PrefixRoutes, Waits
from geminet.switches.sync.transit import Transit, numbers_for
from geminet.switches.tables.bypasses import NO_BYPASSES
from geminet.switches.tables.intent import Intent
from geminet.switches.tables.layout import Layout
from geminet.switches.tables.programmed import SwitchNumbers
from geminet.switches.tables.rows import GROUP_KIND
from geminet.switches.tables.runs import flagged, mixed, spread
from geminet.switches.tables.splits import BACKUP, FORK, NO_SPLITS, SHARE, Splits


class News(NamedTuple):
    """What has happened since the last step. Flags are by switch."""

    is_rewired: bool  # A port went down or up, or leads elsewhere.
    changed: Flags  # It has confirmed a write, or was read again.
    surprised: Flags  # It holds what we did not write, or was never read before.
    blank: Flags  # It has been read, and holds no flows.
    crowded: Flags  # It is short of room.


class NetworkGoal:
    """Every switch's desired entries, while the nodes and the numbers' meanings stay the same."""

    def __init__(self, layout: Layout, numbers: Mapping[int, SwitchNumbers]) -> None:
        self.layout, self.fabric = layout, Fabric(layout.dpids)
        self.numbers = [numbers[dpid] for dpid in layout.dpids]
        self.transit = Transit(self.fabric, self.numbers)
        self.port_groups = PortGroups(self.fabric, self.transit, [n.groups for n in self.numbers])
        self._routes = PrefixRoutes(layout, self.fabric, self.transit)
        self._ingress, egress = np.divmod(np.arange(layout.pair_count), len(layout.prefixes))
        self._egress_switch = layout.egress_switch[egress]
        self._fitted: Fitted | None = None
        self._splits = NO_SPLITS
        # By pair. For its traffic and for all of it, digests of its split and of its blocked hops.
        self._digests, self._blocks = np.zeros((2, 2, layout.pair_count), np.int64)
        self._is_urgent, self._is_due = np.ones((2, layout.pair_count), bool)
        self._is_new = np.ones(layout.pair_count, bool)  # It has never desired an entry.
        # Ingresses that were found empty. While any switch has yet to get its labels, their new
        # pairs wait in a hurried step, so that their groups are made and written only once.
        self._is_fresh = np.zeros(len(layout.dpids), bool)
        self._was_crowded = False

    def update(self, intent: Intent, fitted: Fitted, news: News, hurried: bool) -> None:
        """Desire what fits of an intent. A `hurried` update does only what moves traffic."""
        before, self._fitted = self._fitted, fitted
        is_same = before is not None and np.array_equal(before.repairs, fitted.repairs)
        if not (is_same and before and all(map(is_, before[:2], fitted[:2]))):
            barred = (intent.bypasses or NO_BYPASSES).barred
            self.transit.need(intent.tunnels, fitted.used_tunnels, fitted.repairs, barred)
            self.port_groups.take(intent.members, fitted.bypasses)
            self._take(fitted.splits)
        if has_moved := self.transit.look(news.is_rewired):
            self._find_obstacles()
        if has_moved or news.changed.any():
            self.port_groups.update()
        self._stir(news)

        self._is_fresh = np.where(news.surprised, news.blank, self._is_fresh)
        if not (hurried and (news.blank & self.transit.is_crossed).any()):
            self._is_fresh[:] = False
        is_next, classes = self._is_urgent if hurried else self._is_due, len(self.layout.classes)
        if classes > 1:  # They go together, since they may share failover groups.
            is_next = is_next.reshape(-1, classes).any(axis=1).repeat(classes)
        pairs = np.flatnonzero(is_next)
        ingress, has_split = self._ingress[pairs], self._first[pairs + 1] > self._first[pairs]
        is_parked = self._is_fresh[ingress] & self._is_new[pairs] & has_split
        if len(pairs := pairs[self.fabric.is_read[ingress] & ~is_parked]):
            self._serve(pairs, news.crowded)

    def _take(self, splits: Splits) -> None:
        self._splits = splits
        digests, self._first = splits.digests(self.layout.pair_count)
        self._port_place = self.fabric.numbered(PORT_KIND, self._ingress[splits.pair], splits.port)
        self._queue(*(digests != self._digests))
        self._digests = digests

    def _find_obstacles(self) -> None:
        splits, count = self._splits, self.layout.pair_count
        is_blocked = (self.transit.obstacle > 0).take(splits.tunnel)
        blocked = np.flatnonzero(is_blocked | ~self.fabric.is_usable.take(self._port_place))
        role = splits.role[blocked]
        self._blocked_traffic = blocked[(role == SHARE) | (role == FORK)]
        self._blocked_backups = blocked[role == BACKUP]
        blocks = np.zeros((2, count), np.int64)
        for sums, hops in zip(blocks, (self._blocked_traffic, blocked), strict=True):
            pair = splits.pair[hops]
            np.add.at(sums, pair, mixed(hops - self._first[pair] + 1))
        before, self._blocks = self._blocks, blocks
        self._queue(*(blocks != before))

    def _obstacles(self, hops: Ints) -> Ints:
        port, beyond = self._port_place[hops], self.transit.obstacle[self._splits.tunnel[hops]]
        return np.where(self.fabric.is_usable[port], beyond, port)

    def _queue(self, urgent: Flags, due: Flags) -> None:
        """A pair whose traffic is blocked is urgent whatever changes: it may need a spare."""
        self._is_urgent |= urgent | due & (self._blocks[0] != 0)
        self._is_due |= urgent | due

    def _stir(self, news: News) -> None:
        """Queue the pairs that are waiting, if what they make do with may have changed."""
        is_crowded = news.crowded.any() or self._was_crowded
        self._was_crowded = bool(news.crowded.any())
        waiting, routes = self._blocks[1] != 0, self._routes.waits.pair
        if not (news.is_rewired or news.surprised.any() or is_crowded):
            waiting &= news.changed[self._ingress]
            routes = routes[
                news.changed[[self._ingress[routes], self._egress_switch[routes]]].any(0)
            ]
        self._queue(flagged(routes, len(waiting)) | news.surprised[self._ingress], waiting)

    def _serve(self, pairs: Ints, crowded: Flags) -> None:
        fabric, transit, ingress = self.fabric, self.transit, self._ingress[pairs]
        self._is_urgent[pairs] = self._is_due[pairs] = self._is_new[pairs] = False
        # The last flag is for `NO_OWNER`.
        theirs = np.flatnonzero(flagged(pairs, self.layout.pair_count + 1).take(fabric.owner))
        fabric.desired[theirs], fabric.owner[theirs] = 0, NO_OWNER
        owner, hop = spread(self._first[pairs], self._first[pairs + 1] - self._first[pairs])
        splits, obstacle = self._splits.taking(hop)._replace(pair=owner), self._obstacles(hop)
        groups = [each.groups for each in self.numbers]
        hops = Hops(splits, transit.label[splits.tunnel], obstacle)
        choice = GroupChoice(fabric, groups, ingress, hops)

        # A pair needs a group of its own, unless a fork's serves.
        group, has_split = np.zeros(len(pairs), np.int64), flagged(owner, len(pairs))
        forks = np.flatnonzero((splits.role == FORK) & (obstacle == 0))
        group[owner[forks]] = transit.group[splits.tunnel[forks]]
        own, number = np.flatnonzero(has_split & (group == 0)), np.zeros(len(pairs), np.int64)
        number[own] = numbers_for(groups, ingress[own], self._routes.cookies(pairs[own]))
        place = fabric.numbered(GROUP_KIND, ingress, number)
        if len(stuck := np.flatnonzero(choice.pairs_with(splits.carries & (obstacle > 0)))):
            place[stuck[self._routes.work_without(pairs[stuck], place[stuck])]] = 0
        group += number * choice.select(place, crowded)

        places, entries, owners = map(np.concatenate, zip(*choice.desired, strict=True))
        fabric.desired[places], fabric.owner[places] = entries, pairs[owners]
        self._routes.desire(pairs, has_split, group)

    def backlogs(self) -> Flags:
        """[2, switches]: whether some pairs have yet to be served, for their traffic and at all."""
        queues = np.stack([self._is_urgent, self._is_due]).reshape(2, len(self.layout.dpids), -1)
        return np.asarray(queues.any(axis=2))

    def waits(self) -> tuple[Waits, Waits, Waits]:
        """What keeps traffic from its paths, routes from their groups, and backups from theirs."""
        traffic, backups = (
            Waits(self._splits.pair[hops], self._obstacles(hops))
            for hops in (self._blocked_traffic, self._blocked_backups)
        )
        return traffic, self._routes.waits, backups

    def awaited_labels(self) -> Ints:
        """The places of the labels that traffic is waiting to use."""
        return self.transit.unconfirmed_labels(self._splits.tunnel[self._blocked_traffic])

    def traffic_through(self, places: Ints, matrix: Floats) -> Floats:
        """The rate of each place's pair, if it is a pair's group. `matrix` is [source, target]."""
        pair = self.fabric.owner[places]
        return np.asarray(matrix[self._ingress[pair], self._egress_switch[pair]] * (pair >= 0))
