"""Keeps the labels of the tunnels in use desired, and knows what blocks each tunnel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geminet.network.arrays import Flags, Ints, distinct
from geminet.switches.sync.fabric import PORT_KIND, SWITCH_KIND, Fabric
from geminet.switches.tables.bypasses import PORT_BITS
from geminet.switches.tables.entries import FlowKey
from geminet.switches.tables.pipeline import failover_meaning
from geminet.switches.tables.programmed import Numbering, SwitchNumbers
from geminet.switches.tables.rows import (
    COOKIE,
    FLOW_KEYS,
    FORM,
    GROUP,
    GROUP_KIND,
    KIND_SHIFT,
    LABEL,
    LABEL_KIND,
    NUMBER_MASK,
    PORT,
    WEIGHT,
    Form,
    Rows,
    new_rows,
)
from geminet.switches.tables.runs import flagged, grown
from geminet.switches.tables.tunnels import LABELLED, PRIVATE, TunnelTable
from geminet.switches.weights import weighted_buckets

_NO_LABEL = _NO_TUNNEL = -1


class Obstacle(NamedTuple):
    """Why traffic cannot go as planned: a port, a foreign flow, or else an unconfirmed entry.

    In arrays, it is the place of that port, flow or switch.
    """

    dpid: int
    port: int | None = None  # its link is down
    key: FlowKey | None = None  # someone else's flow has it

    @classmethod
    def of(cls, dpid: int, key: int) -> "Obstacle":
        if key >> KIND_SHIFT == PORT_KIND:
            return cls(dpid, key & NUMBER_MASK)
        return cls(dpid, key=None if key >> KIND_SHIFT == SWITCH_KIND else FLOW_KEYS.flow_key(key))

    def describe(self, name: str) -> str:
        if self.key is not None:
            return f"an entry that is not Geminet's is in the place of {self.key}"
        if self.port is not None:
            return f"the link on port {self.port} of {name} is down"
        return f"{name} has not confirmed its entries"


def numbers_for(numberings: Sequence[Numbering], switch: Ints, meaning: Ints) -> Ints:
    """Each meaning's label or group id at its switch."""
    pairs = zip(switch.tolist(), meaning.tolist(), strict=True)
    return np.array([numberings[at].number_for(one) for at, one in pairs], np.int64)


class Transit:
    """The tunnels' entries on the switches. Its arrays are by tunnel, unless they say otherwise."""

    def __init__(self, fabric: Fabric, numbers: Sequence[SwitchNumbers]) -> None:
        self._fabric = fabric
        self._labels, self._groups = [one.labels for one in numbers], [n.groups for n in numbers]
        self.switch_place = fabric.places(np.arange(len(numbers)), SWITCH_KIND << KIND_SHIFT)
        # Of those in use; other tunnels have 0. Only a fork has a group.
        self.label, self.group, self._label_place, self._group_place = np.zeros((4, 0), np.int64)
        self._port_place = np.zeros(0, np.int64)  # by hop
        self._tunnel_at = np.full(1, _NO_TUNNEL)  # by place
        self.obstacle = self._obstacle_beyond = np.zeros(0, np.int64)
        self._unconfirmed: Ints | None = None  # the tunnels whose own entries are not settled
        self._tunnel_counts = np.zeros(len(numbers))  # of those in use, by switch
        self._repairs, self._barred = np.zeros(len(numbers), bool), np.zeros(0, np.int64)

    def need(self, tunnels: TunnelTable, used: Flags, repairs: Flags, barred: Ints) -> None:
        """Desire the entries of these tunnels, and of no others. See `Fitted` and `Bypasses`."""
        fabric, self._tunnels, self._unconfirmed = self._fabric, tunnels, None
        if more := len(used) - len(self.label):
            switch = tunnels.switch[-more:].repeat(np.diff(tunnels.start[-more - 1 :]))
            ports = fabric.numbered(PORT_KIND, switch, tunnels.port[len(self._port_place) :])
            self._port_place = np.concatenate([self._port_place, ports])
            self.label, self.group, self._label_place, self._group_place = (
                np.concatenate([column, np.zeros(more, np.int64)])
                for column in (self.label, self.group, self._label_place, self._group_place)
            )
        is_changed = used != (self.label != 0)
        converted = repairs != self._repairs
        converted[np.setxor1d(barred, self._barred) >> PORT_BITS] = True
        if converted.any():
            is_changed |= used & converted[tunnels.switch]
        changed, self._repairs, self._barred = np.flatnonzero(is_changed), repairs, barred
        gone, gained = changed[~used[changed]], used[changed] * 1.0 - (self.label[changed] != 0)
        for places in self._label_place, self._group_place:
            fabric.desired[places[gone]], self._tunnel_at[places[gone]] = 0, _NO_TUNNEL
            places[gone] = 0
        self.label[gone] = self.group[gone] = 0
        if len(new := changed[used[changed]]):
            self._desire(new)
        self._tunnel_counts += np.bincount(
            tunnels.switch[changed], gained, len(self._tunnel_counts)
        )

    @property
    def is_crossed(self) -> Flags:
        """By switch: whether any tunnel in use passes it."""
        return np.asarray(self._tunnel_counts > 0)

    def _desire(self, new: Ints) -> None:
        fabric, tunnels = self._fabric, self._tunnels
        # A bypass ends one switch early, so its last tunnel has no entry.
        is_idle = (tunnels.payload[new] == LABELLED) & (
            tunnels.start[new + 1] == tunnels.start[new]
        )
        self.label[new[is_idle]], new = _NO_LABEL, new[~is_idle]
        switch, cookie, first = tunnels.switch[new], tunnels.cookie[new], tunnels.start[new]
        hops, is_ipv6 = tunnels.start[new + 1] - first, tunnels.payload[new] % PRIVATE == 6
        self.label[new] = numbers_for(self._labels, switch, cookie)
        forms = np.where(hops > 1, Form.FORK_IPV4, Form.POP_IPV4) + is_ipv6
        rows = new_rows(len(new), {FORM: forms, COOKIE: cookie})
        rows[hops == 1] = self._swaps(new[hops == 1])
        if len(forks := new[hops > 1]):
            rows[hops > 1, GROUP] = self._desire_groups(forks)
        self._label_place[new] = fabric.numbered(LABEL_KIND, switch, self.label[new])
        entries = fabric.entries(switch, rows)
        fabric.desired[self._label_place[new]] = entries
        self._tunnel_at = grown(self._tunnel_at, len(fabric.held), _NO_TUNNEL)
        self._tunnel_at[self._label_place[new]] = new
        self._tunnel_at[self._group_place[forks]] = forks

    def _swaps(self, swaps: Ints) -> Rows:
        tunnels, hop = self._tunnels, self._tunnels.start[swaps]
        label, is_guarded = self.label[tunnels.onward[hop]], self._is_guarded(swaps)
        form = np.where(label == _NO_LABEL, Form.END_BYPASS, Form.SWAP)
        columns = {COOKIE: tunnels.cookie[swaps], PORT: tunnels.port[hop], LABEL: label.clip(0)}
        rows = new_rows(
            len(swaps), {FORM: np.where(is_guarded, Form.GUARDED_SWAP, form), **columns}
        )
        places, port = np.unique(self._port_place[hop[is_guarded]], return_inverse=True)
        meaning = failover_meaning(self._fabric.keys[places] & NUMBER_MASK, 0)
        groups = numbers_for(self._groups, self._fabric.switch_of(places), meaning)
        rows[is_guarded, GROUP] = groups[port]
        return rows

    def _is_guarded(self, swaps: Ints) -> Flags:
        """Whether each leaves through its port's group."""
        tunnels = self._tunnels
        payload, switch = tunnels.payload[swaps], tunnels.switch[swaps]
        is_guarded = (payload != LABELLED) & self._repairs[switch]
        if len(self._barred):
            ports = switch << PORT_BITS | tunnels.port[tunnels.start[swaps]]
            is_guarded &= (payload < PRIVATE) | ~np.isin(ports, self._barred)
        return np.asarray(is_guarded)

    def guarded_ports(self) -> Ints:
        """The ports whose groups labels lead to, each with its switch in the high bits."""
        swaps = np.flatnonzero((self.label > 0) & (np.diff(self._tunnels.start) == 1))
        hops = self._tunnels.start[swaps[self._is_guarded(swaps)]]
        places = np.flatnonzero(flagged(self._port_place[hops], len(self._fabric.keys)))
        switch, port = self._fabric.switch_of(places), self._fabric.keys[places] & NUMBER_MASK
        return np.sort(switch << PORT_BITS | port)

    def _desire_groups(self, forks: Ints) -> Ints:
        fabric, tunnels = self._fabric, self._tunnels
        switch, (fork, hop) = tunnels.switch[forks], tunnels.hops_of(forks)
        self.group[forks] = numbers_for(self._groups, switch, tunnels.cookie[forks])
        self._group_place[forks] = fabric.numbered(GROUP_KIND, switch, self.group[forks])
        bucket, weight = weighted_buckets(fork, tunnels.weight[hop])
        port, label = tunnels.port[hop[bucket]], self.label[tunnels.onward[hop[bucket]]]
        rows = new_rows(len(bucket), {FORM: Form.BRANCH, WEIGHT: weight, PORT: port, LABEL: label})
        entries = fabric.entries(switch, rows, fork[bucket])
        fabric.desired[self._group_place[forks]] = entries
        return np.asarray(self.group[forks])

    def look(self, is_rewired: bool) -> bool:
        """Find each tunnel's obstacle, if any may have changed. Whether that was so.

        A tunnel has none once all its ports are up and all its entries are confirmed.
        """
        fabric, tunnels = self._fabric, self._tunnels
        places = fabric.unsettled()
        unconfirmed = distinct(self._tunnel_at[places[places < len(self._tunnel_at)]])
        before, unconfirmed = self._unconfirmed, unconfirmed[unconfirmed != _NO_TUNNEL]
        unconfirmed = unconfirmed[~self._swaps_alike(self._label_place[unconfirmed])]
        if not is_rewired and before is not None and np.array_equal(before, unconfirmed):
            return False
        self._unconfirmed, own = unconfirmed, np.zeros(len(self.label), np.int64)
        own[unconfirmed] = self.switch_place[tunnels.switch[unconfirmed]]
        if is_rewired or before is None:
            self._dead_port = self._port_place * ~fabric.is_usable[self._port_place]
        self._obstacle_beyond, self.obstacle = tunnels.first_marks(self._dead_port, own)
        return True

    def _swaps_alike(self, places: Ints) -> Flags:
        """Whether each holds the swap that is desired, if only with or without a port's group."""
        fabric = self._fabric
        alike = (fabric.held[places] > 0) & (fabric.pending[places] != 0)
        held, desired = (
            fabric.rows[fabric.first_way[entries[places[alike]]]]
            for entries in (fabric.held, fabric.desired)
        )
        same = (held[:, COOKIE:GROUP] == desired[:, COOKIE:GROUP]).all(axis=1)
        alike[alike] = same & np.isin(held[:, FORM], (Form.SWAP, Form.GUARDED_SWAP))
        return np.asarray(alike)

    def unconfirmed_labels(self, first_tunnels: Ints) -> Ints:
        """The places of the labels that have yet to be confirmed, on the way into some tunnels."""
        if self._unconfirmed is None or not (len(first_tunnels) and len(self._unconfirmed)):
            return np.zeros(0, np.int64)
        reached = self._tunnels.reached_from(first_tunnels)
        return np.asarray(self._label_place[self._unconfirmed[reached[self._unconfirmed]]])

    def leading_nowhere(self) -> Ints:
        """The places that are taken, and whose new entries lead to tunnels that are not ready.

        What stands there may carry traffic, so it must stay for now.
        """
        assert self._unconfirmed is not None
        blocked = self._unconfirmed[self._obstacle_beyond[self._unconfirmed] > 0]
        places = np.concatenate([self._label_place[blocked], self._group_place[blocked]])
        return np.asarray(places[self._fabric.held[places] > 0])
