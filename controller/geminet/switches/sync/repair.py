"""Keeps a failover group desired for each port that labels leave by: see `tables/bypasses.py`.

It has the port itself, then the other members of its bundle, and then its bypass.
"""

from collections.abc import Sequence

import numpy as np

from geminet.network.arrays import Flags
from geminet.switches.sync.fabric import PORT_KIND, Fabric
from geminet.switches.sync.ingress import same_first_choice
from geminet.switches.sync.transit import Transit, numbers_for
from geminet.switches.tables.bypasses import PORT_BITS
from geminet.switches.tables.pipeline import failover_meaning
from geminet.switches.tables.programmed import Numbering
from geminet.switches.tables.rows import FORM, GROUP_KIND, LABEL, PORT, Form, new_rows
from geminet.switches.tables.runs import flagged, others_in_turn
from geminet.switches.tables.splits import Splits
from geminet.switches.tables.tunnels import Members


class PortGroups:
    """The ports' groups. Here a port is its switch, and then its number in the low bits."""

    def __init__(self, fabric: Fabric, transit: Transit, numberings: Sequence[Numbering]) -> None:
        self._fabric, self._transit, self._numberings = fabric, transit, numberings
        self._places = np.zeros(0, np.int64)
        self.waiting: Flags = np.zeros(len(numberings), bool)  # by switch: for some bypass

    def take(self, members: Members, bypasses: Splits) -> None:
        """Follow `Transit.need`."""
        fabric, ports = self._fabric, self._transit.guarded_ports()
        self._switch, self._port = np.divmod(ports, 2**PORT_BITS)
        fabric.desired[self._places] = 0
        numbers = numbers_for(self._numberings, self._switch, failover_meaning(self._port, 0))
        self._places = fabric.numbered(GROUP_KIND, self._switch, numbers)

        bundle = np.arange(len(members.size)).repeat(members.size)
        live = members.source[bundle] << PORT_BITS | members.port
        _, self._live, own = np.intersect1d(ports, live, True, True)
        place, other = others_in_turn(members.start[bundle[own]], members.size[bundle[own]], own)
        self._members = self._live[place], members.port[other]
        _, self._bypassed, hop = np.intersect1d(ports, bypasses.pair, True, True)
        self._bypasses = bypasses.taking(hop)
        self._first_hop = fabric.numbered(
            PORT_KIND, self._switch[self._bypassed], self._bypasses.port
        )

    def update(self) -> None:
        """A group stays as it is while its next bypass is not ready, or once its link has gone."""
        fabric, count, bypasses = self._fabric, len(self._places), self._bypasses
        is_ready = fabric.is_usable[self._first_hop] & (
            self._transit.obstacle[bypasses.tunnel] == 0
        )
        owner = np.concatenate([np.arange(count), self._members[0], self._bypassed[is_ready]])
        port = np.concatenate([self._port, self._members[1], bypasses.port[is_ready]])
        rows = new_rows(len(owner), {FORM: Form.PASS, PORT: port})
        ready = slice(count + len(self._members[0]), None)
        rows[ready, FORM] = Form.FAILOVER
        rows[ready, LABEL] = self._transit.label[bypasses.tunnel[is_ready]]
        order = owner.argsort(kind="stable")
        entry = fabric.entries(self._switch, rows[order], owner[order])

        waits, held = self._bypassed[~is_ready], fabric.held[self._places]
        stays = flagged(waits, count) | ~flagged(self._live, count)
        fabric.desired[self._places] = np.where(
            stays & same_first_choice(fabric, entry, held), held, entry
        )
        self.waiting = flagged(self._switch[waits], len(self.waiting))
