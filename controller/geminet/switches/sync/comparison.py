"""Compares what all switches hold with what they should, and finds the next write of each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geminet.network.arrays import Flags, Floats, Ints
from geminet.switches.sync.capacity import Admission, Needs
from geminet.switches.sync.fabric import SWITCH_MASK, SWITCH_SHIFT
from geminet.switches.sync.ingress import same_first_choice
from geminet.switches.sync.network_goal import NetworkGoal
from geminet.switches.sync.routes import Waits
from geminet.switches.sync.transit import Obstacle
from geminet.switches.tables.rows import (
    ADD,
    DELETE,
    GROUP_KIND,
    KEY,
    LABEL_KIND,
    REPLACE,
    ROUTE_KIND,
    Patch,
    stage_of,
)
from geminet.switches.tables.runs import flagged, heads, ranks

# An urgent write waits for the one before it, so those that are not urgent are kept short.
_MOST_LEISURELY_FLOWS = 500


@dataclass
class Obstacles:
    """What one switch's pairs wait for. There may be very many, so they are listed on demand."""

    waits: tuple[Waits, ...]  # of all switches
    pairs: range  # this one's
    keys: Ints  # by place
    dpids: list[int]

    @cached_property
    def _keys(self) -> list[int]:
        ends = self.pairs.start, self.pairs.stop
        places = (one.obstacle[slice(*one.pair.searchsorted(ends))] for one in self.waits)
        keys = {key for some in places for key in self.keys[some].tolist()}
        return sorted(keys)

    def __len__(self) -> int:
        return len(self._keys)

    def first(self, count: int) -> list[Obstacle]:
        """Ports and foreign flows come before switches that are only slow, as their kinds do."""
        keys = self._keys[:count]
        return [Obstacle.of(self.dpids[key >> SWITCH_SHIFT & SWITCH_MASK], key) for key in keys]


class Comparison:
    """How the switches differ from their desired entries. Its flags are by switch.

    What traffic is waiting for is written first, and by itself.
    """

    def __init__(self, goal: NetworkGoal, needs: Needs, blank: Flags, idle: Flags) -> None:
        self._goal, self._idle, fabric = goal, idle, goal.fabric
        places = fabric.unsettled()
        kind, switch = fabric.kind_of(places), fabric.switch_of(places)
        # What the plan no longer needs must stay a while, unless it is a route.
        matters = fabric.is_read[switch] & ((fabric.desired[places] > 0) | (kind == ROUTE_KIND))
        self.unfinished = flagged(switch[matters], len(idle))
        matters &= ~flagged(goal.transit.leading_nowhere(), len(fabric.held))[places]
        self._places, kind, self._switch = places[matters], kind[matters], switch[matters]
        self._entries = fabric.desired[self._places].astype(np.int64)

        is_awaited = flagged(goal.awaited_labels(), len(fabric.held))[self._places]
        only_backups = same_first_choice(fabric, self._entries, fabric.held[self._places])
        self._is_urgent = np.where(kind == LABEL_KIND, is_awaited, ~only_backups)
        self.shortages: dict[int, str] = {}
        self._is_admitted = np.ones(len(self._places), bool)
        self._admit(needs)
        self._is_urgent |= blank[self._switch]  # An empty switch gets all its labels at once.
        self.urgent = flagged(self._switch[self._is_urgent & self._is_admitted], len(idle))

    def _admit(self, needs: Needs) -> None:
        fabric = self._goal.fabric
        changes = np.bincount(self._switch, minlength=len(self._idle))
        more = (changes + needs.routes + needs.select_groups).tolist()
        for switch in np.flatnonzero(self._idle).tolist():
            if more[switch] > fabric.programmed[fabric.dpids[switch]].least_room_left:
                own = np.flatnonzero(self._switch == switch)
                wanted = self._places[own], self._entries[own], self._is_urgent[own]
                found = Admission(fabric, switch, needs, *wanted)
                self._entries[own], self._is_admitted[own] = found.entries, found.admitted
                if found.shortage:
                    self.shortages[switch] = found.shortage

    def writes(self, leftovers: Ints, traffic: Floats, hurried: bool) -> dict[int, Patch]:
        """Each idle switch's next write, with the largest traffic first, in it and among them."""
        fabric, is_next = self._goal.fabric, self._is_urgent
        if not hurried:
            is_next = is_next | ~self.urgent[self._switch]
        is_next = is_next & self._is_admitted & self._idle[self._switch]
        places, entries = self._places[is_next], self._entries[is_next]
        if not hurried:
            leftovers = leftovers[(self._idle & ~self.urgent)[fabric.switch_of(leftovers)]]
            places, entries = np.r_[places, leftovers], np.r_[entries, 0 * leftovers]
        if not len(places):
            return {}

        switch, held = fabric.switch_of(places), fabric.held[places]
        verb = np.where(entries == 0, DELETE, np.where(held > 0, REPLACE, ADD))
        entries = np.where(entries == 0, held, entries)
        stage = 4 * switch + stage_of(fabric.form_of(entries), verb)
        rate = self._goal.traffic_through(places, traffic)
        order = np.lexsort((-rate, stage))
        flows = order[fabric.kind_of(places[order]) != GROUP_KIND]
        put_off = flows[
            (ranks(switch[flows]) >= _MOST_LEISURELY_FLOWS) & ~self.urgent[switch[flows]]
        ]
        order = order[~flagged(put_off, len(order))[order]]

        owner, way = fabric.ways_of(entries[order])
        rows, change = fabric.rows.take(way, axis=0), order[owner]
        rows[:, KEY], verbs = fabric.own_keys(places)[change], verb[change]
        starts = np.flatnonzero(heads(switch[change]))
        switches, ends = switch[change[starts]], np.r_[starts[1:], len(rows)]
        busiest = np.argsort(-np.bincount(switch, rate)[switches], kind="stable")
        spans = zip(*(one[busiest].tolist() for one in (switches, starts, ends)), strict=True)
        # Copies, since a switch keeps its last few writes.
        return {at: Patch(rows[a:b].copy(), verbs[a:b].copy()) for at, a, b in spans}
