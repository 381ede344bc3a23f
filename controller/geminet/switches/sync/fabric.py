"""What all switches hold and should hold, in arrays, so that one comparison finds all differences.

A **place** is one key on one switch: a flow's, a group's or a port's. An **entry** is what may
stand in a place, and has one number wherever it stands. Its rows are its **ways** out. Place 0 is
nowhere, and entry 0 is nothing. Numbers are never reused, so a fabric is made anew now and then.
"""

from collections.abc import Mapping, Sequence, Set

import numpy as np

from geminet.compiled import lean_kernel
from geminet.network.arrays import Flags, Ints
from geminet.switches.tables.programmed import Programmed
from geminet.switches.tables.rows import (
    DELETE,
    FLOW_KEYS,
    FORM,
    GROUP,
    GROUP_KIND,
    KEY,
    KIND_SHIFT,
    LABEL,
    LABEL_KIND,
    PORT,
    Form,
    Patch,
    Rows,
    entry_digests,
    new_rows,
)
from geminet.switches.tables.runs import Index, flagged, grown, heads, mixed, spread
from geminet.switches.tables.wiring import Port

PORT_KIND, SWITCH_KIND = 6, 7  # Places of these kinds hold no entry.
SWITCH_SHIFT, SWITCH_MASK = 32, 2**16 - 1
NO_WRITE = NO_OWNER = -1

_SPARE_ENTRIES, _SIZE_PER_SPARE = 10_000, 8
_UNSEEN, _OPEN, _REACHES, _FAILS = range(4)


class Fabric:
    """The entries that are desired, held and being written in every place, and where they lead."""

    def __init__(self, dpids: Sequence[int]) -> None:
        self.dpids, self.switches = dpids, {dpid: switch for switch, dpid in enumerate(dpids)}
        self.programmed: Mapping[int, Programmed] = {}  # by dpid
        self.is_read = np.zeros(len(dpids), bool)
        self._places, self._entries = Index(), Index()
        self._peers: Mapping[Port, int] = {}
        self._usable: Set[Port] = frozenset()
        # By place. These have room to grow, where they hold nothing.
        self.desired, self.held, self.pending = (np.zeros(0, np.int32) for _ in range(3))
        self.is_foreign, self.is_inherited, self.is_usable = (np.zeros(0, bool) for _ in range(3))
        self._peer = np.zeros(0, np.int64)  # the switch behind a port, or -1
        self.owner = np.zeros(0, np.int64)  # the pair whose group is desired there
        # By entry: entry e has the ways first_way[e]:first_way[e + 1].
        self.first_way = np.zeros(2, np.int64)
        # By way: its row, and the places of its port, of its label beyond that, and of its group.
        self.rows = new_rows(0, {})
        self.port_place, self.label_place, self.group_place = (
            np.zeros(0, np.int64) for _ in range(3)
        )
        self.places(np.zeros(1, np.int64), 0)
        self._entries.numbers(np.zeros(1, np.int64))
        self.is_usable[0] = True

    @property
    def keys(self) -> Ints:
        """By place: the key, with the switch in its middle bits."""
        return self._places.keys

    def switch_of(self, places: Ints) -> Ints:
        return np.asarray(self.keys[places] >> SWITCH_SHIFT & SWITCH_MASK)

    def kind_of(self, places: Ints) -> Ints:
        return np.asarray(self.keys[places] >> KIND_SHIFT)

    def own_keys(self, places: Ints) -> Ints:
        """The keys as each switch's rows have them."""
        return np.asarray(self.keys[places] & ~(SWITCH_MASK << SWITCH_SHIFT))

    def places(self, switch: Ints, key: Ints | int) -> Ints:
        places, new = self._places.numbers(switch << SWITCH_SHIFT | key)
        if len(new):
            self._grow_places(self._places.count)
        return places

    def make_room(self) -> None:
        """Grow ahead of need. Copying all arrays would delay a step that traffic waits for."""
        places, entries = (one.count // _SIZE_PER_SPARE for one in (self._places, self._entries))
        ways = int(self.first_way[self._entries.count])
        self._places.make_room(places)
        self._entries.make_room(entries)
        self._grow_places(self._places.count + places)
        self.first_way = grown(self.first_way, self._entries.count + entries)
        self._grow_ways(ways + ways // _SIZE_PER_SPARE)

    def _grow_places(self, size: int) -> None:
        if size > len(self.held):
            self.desired, self.held = grown(self.desired, size), grown(self.held, size)
            self.pending = grown(self.pending, size, NO_WRITE)
            self._peer, self.owner = grown(self._peer, size, -1), grown(self.owner, size, NO_OWNER)
            self.is_foreign, self.is_inherited, self.is_usable = (
                grown(one, size) for one in (self.is_foreign, self.is_inherited, self.is_usable)
            )

    def _grow_ways(self, size: int) -> None:
        self.rows, self.port_place, self.label_place, self.group_place = (
            grown(one, size)
            for one in (self.rows, self.port_place, self.label_place, self.group_place)
        )

    def numbered(self, kind: int, switch: Ints, number: Ints) -> Ints:
        """The places of labels, groups or ports. Where the number is 0, it is nowhere."""
        if number.all():
            return self.places(switch, kind << KIND_SHIFT | number)
        there, places = np.flatnonzero(number), np.zeros(len(number), np.int64)
        places[there] = self.places(switch[there], kind << KIND_SHIFT | number[there])
        return places

    def entries(self, switch: Ints, rows: Rows, owner: Ints | None = None) -> Ints:
        """Number an entry for each of `switch`. `owner` says whose each row is, if not its own."""
        owner = np.arange(len(switch)) if owner is None else owner
        digests = entry_digests(owner, rows, len(switch)) + mixed(switch)
        known = self._entries.count
        entries, new = self._entries.numbers(digests)
        if len(new):
            ways, first = np.flatnonzero(flagged(new, len(switch))[owner]), self.first_way[known]
            self.first_way = grown(self.first_way, self._entries.count + 1)
            ends = first + np.bincount(owner)[new].cumsum()
            self.first_way[known + 1 : self._entries.count + 1] = ends
            self._add_ways(first, switch[owner[ways]], rows.take(ways, axis=0))
        return entries

    def _add_ways(self, first: int, switch: Ints, rows: Rows) -> None:
        added = slice(first, first + len(rows))
        self._grow_ways(added.stop)
        self.rows[added] = rows
        self.port_place[added] = self.numbered(PORT_KIND, switch, rows[:, PORT])
        self.group_place[added] = self.numbered(GROUP_KIND, switch, rows[:, GROUP])
        self._follow_labels(added)

    def _follow_labels(self, ways: slice) -> None:
        peer = self._peer[self.port_place[ways]]
        label = self.rows[ways, LABEL] * (peer >= 0)
        self.label_place[ways] = self.numbered(LABEL_KIND, peer, label)

    def ways_of(self, entries: Ints) -> tuple[Ints, Ints]:
        """For each way of the entries: its entry's place among them, and the way."""
        first = self.first_way[entries]
        return spread(first, self.first_way[entries + 1] - first)

    def form_of(self, entries: Ints) -> Ints:
        """The form of each entry's first row. Nothing has the form `UNKNOWN`."""
        if not len(self.rows):
            return 0 * entries
        return np.asarray(self.rows[self.first_way[entries], FORM] * (entries > 0))

    def is_settled(self, places: Ints) -> Flags:
        """Whether each place holds what is desired, whatever becomes of a pending write."""
        is_held = self.held[places] == self.desired[places]
        return np.asarray(is_held & (self.pending[places] == NO_WRITE))

    def unsettled(self) -> Ints:
        """All places that are not settled."""
        places = np.empty(self._places.count, np.int64)
        return places[: _list_unsettled(self.desired, self.held, self.pending, places)].copy()

    @property
    def is_cluttered(self) -> bool:
        """Whether about half of its entries, or more, are no longer anywhere."""
        placed = np.count_nonzero(self.held) + np.count_nonzero(self.desired)
        return bool(self._entries.count > placed + _SPARE_ENTRIES)

    def rewire(self, peers: Mapping[Port, int], usable: Set[Port]) -> bool:
        """Take in where ports lead, and which work. Whether anything changed."""
        is_recabled, is_changed = peers != self._peers, usable != self._usable
        if is_recabled:
            known = {port: peer for port, peer in peers.items() if port[0] in self.switches}
            places = self._port_places(list(known))
            self._peer[places] = [self.switches.get(peer, -1) for peer in known.values()]
            self._follow_labels(slice(self.first_way[self._entries.count]))
        if is_changed:
            places = self._port_places(list(usable ^ self._usable))
            self.is_usable[places] ^= True
        self._peers, self._usable = peers, usable
        return is_recabled or is_changed

    def _port_places(self, ports: list[Port]) -> Ints:
        columns = np.array([(self.switches[dpid], port) for dpid, port in ports], np.int64)
        switch, port = columns.reshape(-1, 2).T
        return self.places(switch, PORT_KIND << KIND_SHIFT | port)

    def see(self, programmed: Mapping[int, Programmed]) -> tuple[Flags, Flags]:
        """Take in what switches hold. Flags those whose tables changed, and not by our writes."""
        before, self.programmed = self.programmed, programmed
        changed, surprised, reloaded, rewritten = np.zeros((4, len(self.dpids)), bool)
        wholes, writes, pending = [], [], []
        for dpid, now in programmed.items():
            if (earlier := before.get(dpid)) is now:
                continue
            switch = self.switches[dpid]
            rewritten[switch] = self.is_read[switch] = True
            surprised[switch] = earlier is None or earlier.epoch is not now.epoch
            if (news := None if earlier is None else now.writes_since(earlier)) is None:
                reloaded[switch] = True
                wholes.append((switch, Patch(now.tables, np.zeros(len(now.tables), np.int64))))
            changed[switch] = news is None or bool(news)
            writes += [(turn, switch, patch) for turn, patch in enumerate(news or ())]
            pending += [(switch, now.pending)] if now.pending else []
        if not rewritten.any():
            return changed, surprised

        writing = np.flatnonzero(self.pending != NO_WRITE)
        self.pending[writing[rewritten[self.switch_of(writing)]]] = NO_WRITE
        if wholes:
            self._forget(reloaded)
        batches = [wholes] + [
            [(switch, patch) for own, switch, patch in writes if own == turn]
            for turn in sorted({turn for turn, _, _ in writes})
        ]
        for batch in filter(None, batches):
            places, entries = self._placed(batch)
            self.held[places] = entries
        if pending:
            places, entries = self._placed(pending)
            self.pending[places] = entries
        for switch, _ in wholes:
            self._note_origins(switch, programmed[self.dpids[switch]])
        return changed, surprised

    def _forget(self, switches: Flags) -> None:
        own = np.flatnonzero(switches[self.keys >> SWITCH_SHIFT & SWITCH_MASK])
        self.held[own], self.is_foreign[own] = 0, False

    def _placed(self, patches: list[tuple[int, Patch]]) -> tuple[Ints, Ints]:
        """The places that the switches' patches write to, and what they leave there."""
        rows = np.concatenate([patch.rows for _, patch in patches])
        verbs = np.concatenate([patch.verbs for _, patch in patches])
        switch = np.repeat([one for one, _ in patches], [len(one.verbs) for _, one in patches])
        is_first = heads(switch << SWITCH_SHIFT | rows[:, KEY])
        entries = self.entries(switch[is_first], rows, is_first.cumsum() - 1)
        places = self.places(switch[is_first], rows[is_first, KEY])
        return places, entries * (verbs[is_first] != DELETE)

    def _note_origins(self, switch: int, programmed: Programmed) -> None:
        # Only a key that has a number can be one that we want.
        foreign = [FLOW_KEYS.known[key] for key in programmed.foreign if key in FLOW_KEYS.known]
        places = self.places(np.full(len(foreign), switch), np.array(foreign, np.int64))
        self.is_foreign[places] = True
        places = self.places(np.full(len(programmed.inherited), switch), programmed.inherited)
        self.is_inherited[places] = True

    def delivers(self, ways: Ints) -> Flags:
        """Whether each way reaches the end of a tunnel on all its branches, as far as is known."""
        if not len(ways):
            return np.zeros(0, bool)
        state = np.zeros(len(self.held), np.int8)
        state[0] = _FAILS
        reaches, stack = np.empty(len(ways), bool), np.empty(len(self.rows) + 1, np.int64)
        form = self.rows[:, FORM]
        by_way = form, self.port_place, self.label_place, self.group_place
        by_place = self.keys, self.held, self.pending, self.is_usable
        _reach_ends(ways, self.is_read, self.first_way, *by_way, *by_place, state, stack, reaches)
        return reaches


@lean_kernel
def _list_unsettled(desired: Ints, held: Ints, pending: Ints, places: Ints) -> int:
    count = 0
    for place in range(len(places)):
        if (desired[place] != held[place]) | (pending[place] != NO_WRITE):
            places[count], count = place, count + 1
    return count


_POPS = int(Form.POP_IPV4), int(Form.POP_IPV6)


@lean_kernel
def _reach_ends(
    ways: Ints,
    is_read: Flags,
    first_way: Ints,
    form: Ints,
    port_place: Ints,
    label_place: Ints,
    group_place: Ints,
    keys: Ints,
    held: Ints,
    pending: Ints,
    is_usable: Flags,
    state: Ints,
    stack: Ints,
    reaches: Flags,
) -> None:
    """Depth first over ways. A place is open until all its ways are judged, so a loop fails."""
    for asked in range(len(ways)):
        stack[0], depth, verdict = ways[asked], 1, False
        while depth:
            way = stack[depth - 1]
            label = label_place[way]
            place = label if label else group_place[way]
            start, end = first_way[held[place]], first_way[held[place] + 1]
            if not place:
                verdict = form[way] == _POPS[0] or form[way] == _POPS[1]
            elif not is_usable[port_place[way]]:
                verdict = False
            elif not is_read[keys[place] >> SWITCH_SHIFT & SWITCH_MASK]:
                verdict = True
            elif state[place] != _UNSEEN:
                verdict = state[place] == _REACHES
            elif start == end or (label and pending[place] == 0):
                verdict = False
            else:
                state[place], stack[depth], depth = _OPEN, start, depth + 1
                continue
            # Go on to the next way of the place above, or close that place.
            while depth > 1:
                above = stack[depth - 2]
                place = label_place[above] if label_place[above] else group_place[above]
                if verdict and stack[depth - 1] + 1 < first_way[held[place] + 1]:
                    stack[depth - 1] += 1
                    break
                state[place], depth = _REACHES if verdict else _FAILS, depth - 1
            else:
                depth = 0
        reaches[asked] = verdict
