"""What is known of one switch's tables, and which label or group id stands for which meaning."""

from collections import Counter
from collections.abc import Mapping, Set
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geminet.network.arrays import Ints
from geminet.switches.tables.entries import FlowKey
from geminet.switches.tables.pipeline import GROUP_IDS, LABELS, Flows, failover_meaning
from geminet.switches.tables.rows import (
    COOKIE,
    FORM,
    GROUP,
    GROUP_KIND,
    KEY,
    KIND_SHIFT,
    LABEL,
    LABEL_KIND,
    NUMBER_MASK,
    PORT,
    ROUTE_KIND,
    Form,
    Patch,
    Rows,
    digests_by_key,
    is_failover,
    patched,
)
from geminet.switches.tables.runs import heads

_MOST_WRITES_KEPT_APART = 16
_UNLIMITED = 2**32
_FOREIGN = -1  # the meaning of a number that someone else uses


@dataclass(frozen=True)
class Capacity:
    """The most entries that fit. What is not listed has no known limit."""

    flows: dict[int, int] = field(default_factory=dict)  # by table
    groups: dict[int, int] = field(default_factory=dict)  # by type

    @cached_property
    def smallest(self) -> int:
        return min([_UNLIMITED, *self.flows.values(), *self.groups.values()])

    def of_table(self, table: int) -> int:
        return self.flows.get(table, _UNLIMITED)

    def of_groups(self, kind: int) -> int:
        return self.groups.get(kind, _UNLIMITED)


class Contents(NamedTuple):
    """All that a switch was found to hold."""

    tables: Rows  # our entries for tunnels and routes, in the order of their keys
    local: Flows  # ours too, for gateways and probes
    foreign: frozenset[FlowKey]
    foreign_groups: Counter[int]  # by type


@dataclass(frozen=True, eq=False)
class Programmed:
    """What one switch is known to have, and the write that it has yet to confirm."""

    base: Rows  # our entries at some time
    inherited: Ints  # the keys of those that were written before this process began
    foreign: frozenset[FlowKey]
    room: Capacity  # what others' entries leave for ours
    writes: tuple[Patch, ...] = ()  # confirmed since that time
    written_rows: int = 0  # of all those
    folded: int = 0  # the writes since it was read that `base` has taken in
    reading: object = field(default_factory=object)  # the same object until it is read anew
    pending: Patch | None = None  # a write of which any part may have been applied
    # The same object for as long as nothing but our own writes has changed the switch.
    epoch: object = field(default_factory=object)

    @classmethod
    def read(
        cls, found: Contents, capacity: Capacity, earlier: "Programmed | None"
    ) -> "Programmed":
        """Take in what was read back. Any surprise starts a new epoch."""
        room = Capacity(
            _less(capacity.flows, Counter(key.table for key in found.foreign)),
            _less(capacity.groups, found.foreign_groups),
        )
        inherited = earlier.inherited if earlier else found.tables[:, KEY].copy()
        read = cls(found.tables, inherited, found.foreign, room)
        if earlier is None or (earlier.foreign, earlier.room) != (found.foreign, room):
            return read
        if earlier.pending is None:
            return earlier if np.array_equal(earlier.tables, found.tables) else read
        expected = _between(earlier.tables, earlier.confirmed().tables, found.tables)
        return replace(read, epoch=earlier.epoch) if expected else read

    @cached_property
    def tables(self) -> Rows:
        """Our entries, as last read or confirmed."""
        return patched(self.base, self.writes) if self.writes else self.base

    @property
    def least_room_left(self) -> int:
        """So many more entries fit in any table. It errs low, and is quick."""
        return self.room.smallest - len(self.base) - self.written_rows

    @property
    def is_blank(self) -> bool:
        """Whether it was found with no flows, and has confirmed no write since."""
        if self.writes:
            return False
        return not len(self.base) or self.base.item(-1, KEY) >> KIND_SHIFT == GROUP_KIND

    def writing(self, patch: Patch) -> "Programmed":
        return replace(self, pending=patch)

    def confirmed(self) -> "Programmed":
        assert self.pending is not None
        writes, rows = (*self.writes, self.pending), self.written_rows + len(self.pending.verbs)
        if len(writes) <= _MOST_WRITES_KEPT_APART:
            return replace(self, writes=writes, written_rows=rows, pending=None)
        old = len(writes) // 2
        base, folded = patched(self.base, writes[:old]), self.folded + old
        rows -= sum(len(patch.verbs) for patch in writes[:old])
        kept = replace(self, base=base, folded=folded, writes=writes[old:], written_rows=rows)
        return replace(kept, pending=None)

    def writes_since(self, earlier: "Programmed") -> tuple[Patch, ...] | None:
        """Those that were confirmed since then, or None if they do not explain the tables."""
        seen = earlier.folded + len(earlier.writes) - self.folded
        return self.writes[seen:] if earlier.reading is self.reading and seen >= 0 else None


def _less(limits: Mapping[int, int], taken: Counter[int]) -> dict[int, int]:
    return {place: max(0, limit - taken[place]) for place, limit in limits.items()}


def _between(*tables: Rows) -> bool:
    """Whether each entry of the last is as in one of the first two."""
    before, after, found = map(digests_by_key, tables)
    return all(found.get(key) == after.get(key) for key, _ in before.items() ^ found.items())


class Numbering:
    """Gives each meaning, which is a cookie, a number that it keeps until that is released.

    The cookie also picks the number, so a new process tends to choose as the last one did even
    where a switch has lost its tables and cannot tell it.
    """

    def __init__(self, numbers: range) -> None:
        self._numbers = numbers
        self._meaning: dict[int, int] = {}
        self._number: dict[int, int] = {}
        self._has_seen_foreign = False
        self.changed = False  # set by every change, and left for its reader to clear

    def meanings(self) -> dict[int, int]:
        if not self._has_seen_foreign:
            return self._meaning.copy()
        return {number: meaning for number, meaning in self._meaning.items() if meaning != _FOREIGN}

    def number_for(self, meaning: int) -> int:
        if (known := self._number.get(meaning)) is not None:
            return known
        if len(self._meaning) >= len(self._numbers):
            raise OverflowError(f"all {len(self._numbers):,} numbers of a switch are in use")
        place = meaning
        while (number := self._numbers[place % len(self._numbers)]) in self._meaning:
            place += 1
        self._meaning[number], self._number[meaning], self.changed = meaning, number, True
        return number

    def adopt(self, programmed: Mapping[int, int]) -> bool:
        """Take the meanings that the switch holds. Whether they overruled any chosen before."""
        overruled = False
        self._has_seen_foreign |= _FOREIGN in programmed.values()
        for number, meaning in programmed.items():
            if number not in self._numbers:
                continue
            if self._meaning.get(number) != meaning:
                overruled |= number in self._meaning
                self._release(number)
                self._meaning[number], self.changed = meaning, True
            chosen = self._number.setdefault(meaning, number)
            if programmed.get(chosen) != meaning:
                self._number[meaning], overruled = number, True
        return overruled

    def release_all_but(self, kept: Set[int]) -> None:
        for number in self._meaning.keys() - kept:
            self._release(number)

    def _release(self, number: int) -> None:
        meaning = self._meaning.pop(number, None)
        self.changed = True
        if meaning is not None and self._number.get(meaning) == number:
            del self._number[meaning]


class SwitchNumbers:
    """One switch's labels and group ids. As in all MPLS, a label is local to its receiver."""

    def __init__(self) -> None:
        self.labels = Numbering(LABELS)
        self.groups = Numbering(GROUP_IDS)

    def adopt(self, programmed: Programmed) -> bool:
        """Take over the numbers that the switch uses. Whether that overruled any chosen before."""
        rows = programmed.tables[heads(programmed.tables[:, KEY])]
        kind, number = rows[:, KEY] >> KIND_SHIFT, rows[:, KEY] & NUMBER_MASK
        failovers = is_failover(rows[:, FORM])
        meaning = failover_meaning(rows[:, PORT], rows[:, LABEL])
        groups = _paired(number[failovers], meaning[failovers])
        forks = (kind == LABEL_KIND) & (rows[:, FORM] != Form.GUARDED_SWAP)
        for users in kind == ROUTE_KIND, forks:  # A fork's group may serve routes too.
            groups |= _paired(rows[users, GROUP], rows[users, COOKIE])
        labels = _paired(number[kind == LABEL_KIND], rows[kind == LABEL_KIND, COOKIE])
        labels |= {key.label: _FOREIGN for key in programmed.foreign if key.label is not None}
        return self.groups.adopt(groups) | self.labels.adopt(labels)


def _paired(numbers: Ints, meanings: Ints) -> dict[int, int]:
    return dict(zip(numbers.tolist(), meanings.tolist(), strict=True))
