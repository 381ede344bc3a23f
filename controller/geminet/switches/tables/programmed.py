"""What is known of one switch's tables, and which label or group id stands for which meaning."""

from collections import Counter
from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass, field, replace

from geminet.switches.tables.entries import (
    FAILOVER_GROUP,
    Entry,
    Flow,
    FlowKey,
    Group,
    Key,
    Op,
    Patch,
    Tables,
    value_of,
)
from geminet.switches.tables.pipeline import (
    GROUP_IDS,
    LABELS,
    failover_meaning,
    is_ours,
    is_route,
    label_key,
)

_UNLIMITED = 2**32
_FOREIGN = -1  # the meaning of a number that someone else uses


@dataclass(frozen=True)
class Capacity:
    """The most entries that fit. What is not listed has no known limit."""

    flows: dict[int, int] = field(default_factory=dict)  # by table
    groups: dict[int, int] = field(default_factory=dict)  # by type

    def of_table(self, table: int) -> int:
        return self.flows.get(table, _UNLIMITED)

    def of_groups(self, kind: int) -> int:
        return self.groups.get(kind, _UNLIMITED)


@dataclass(frozen=True, eq=False)
class Programmed:
    """What one switch is known to have, and the write that it has yet to confirm."""

    tables: Tables  # our entries, as last read or confirmed
    pending: Patch | None = None  # a write of which any part may have been applied
    foreign: frozenset[FlowKey] = frozenset()
    inherited: frozenset[FlowKey] = frozenset()  # ours, but written before this process began
    room: Capacity = field(default_factory=Capacity)  # what others' entries leave for ours
    # The same object for as long as nothing but our own writes has changed the switch.
    epoch: object = field(default_factory=object)

    @classmethod
    def read(cls, found: Tables, capacity: Capacity, earlier: "Programmed | None") -> "Programmed":
        """Sort the entries `found` into ours and others'. Any surprise starts a new epoch."""
        flows = {key: flow for key, flow in found.flows.items() if is_ours(flow)}
        groups = {number: group for number, group in found.groups.items() if number in GROUP_IDS}
        foreign = frozenset(found.flows.keys() - flows.keys())
        other_groups = (found.groups[number] for number in found.groups.keys() - groups.keys())
        room = Capacity(
            _less(capacity.flows, Counter(key.table for key in foreign)),
            _less(capacity.groups, Counter(group.type for group in other_groups)),
        )
        inherited = earlier.inherited if earlier else frozenset(flows)
        read = cls(Tables(flows, groups), None, foreign, inherited, room)
        if earlier is None or (earlier.foreign, earlier.room) != (foreign, room):
            return read
        if earlier.pending is None:
            return earlier if earlier.tables == read.tables else read
        expected = _between(earlier.tables.flows, earlier.pending.flows, flows) and _between(
            earlier.tables.groups, earlier.pending.groups, groups
        )
        return replace(read, epoch=earlier.epoch) if expected else read

    def writing(self, patch: Patch) -> "Programmed":
        return replace(self, pending=patch)

    def confirmed(self) -> "Programmed":
        return replace(self, tables=self.tables.patched(self.pending or Patch()), pending=None)

    def holds(self, key: FlowKey, flow: Flow | None) -> bool:
        """Whether the flow, or none for None, is there whatever became of the pending write."""
        if self.pending is not None and key in self.pending.flows:
            return False
        return self.tables.flows.get(key) == flow

    def holds_group(self, number: int, group: Group) -> bool:
        if self.pending is not None and number in self.pending.groups:
            return False
        return self.tables.groups.get(number) == group

    def possible_flows(self) -> Iterator[tuple[FlowKey, Flow]]:
        """Every flow that the switch may hold."""
        yield from self.tables.flows.items()
        if self.pending is not None:
            yield from ((key, flow) for key, flow in self.pending.flows.items() if flow)


def _less(limits: Mapping[int, int], taken: Counter[int]) -> dict[int, int]:
    return {place: max(0, limit - taken[place]) for place, limit in limits.items()}


def _between(
    before: Mapping[Key, Entry], patch: Mapping[Key, Entry | None], found: Mapping[Key, Entry]
) -> bool:
    """Whether some part of the patch explains all that differs."""
    differing = {key for key, _ in before.items() ^ found.items()}
    return all(key in patch and patch[key] == found.get(key) for key in differing)


class Numbering:
    """Gives each meaning, which is a cookie, a number that it keeps until that is released.

    The cookie also picks the number, so a new process tends to choose as the last one did even
    where a switch has lost its tables and cannot tell it.
    """

    def __init__(self, numbers: range) -> None:
        self._numbers = numbers
        self._meaning: dict[int, int] = {}
        self._number: dict[int, int] = {}
        self.changed = False  # set by every change, and left for its reader to clear

    def meanings(self) -> dict[int, int]:
        if _FOREIGN not in self._meaning.values():
            return dict(self._meaning)
        return {number: meaning for number, meaning in self._meaning.items() if meaning != _FOREIGN}

    def number_for(self, meaning: int) -> int:
        if meaning not in self._number:
            if len(self._meaning) >= len(self._numbers):
                raise OverflowError(f"all {len(self._numbers):,} numbers of a switch are in use")
            place = meaning
            while (number := self._numbers[place % len(self._numbers)]) in self._meaning:
                place += 1
            self._meaning[number], self._number[meaning] = meaning, number
            self.changed = True
        return self._number[meaning]

    def adopt(self, programmed: Mapping[int, int]) -> bool:
        """Take the meanings that the switch holds. Whether they overruled any chosen before."""
        overruled = False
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

    def release_all_but(self, kept: Set[int | None]) -> None:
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
        labels, groups = {}, {}
        for number, group in programmed.tables.groups.items():
            if group.type == FAILOVER_GROUP and group.buckets:
                first = group.buckets[0]
                label = value_of(Op.SET_LABEL, first.actions) or 0
                groups[number] = failover_meaning(first.watch_port, label)
        for key, flow in programmed.tables.flows.items():
            if key.label is not None and key == label_key(key.label):
                labels[key.label] = flow.cookie
            elif is_route(key) and (group_id := value_of(Op.GROUP, flow.actions)) is not None:
                groups[group_id] = flow.cookie
        for key, flow in programmed.tables.flows.items():  # A fork's group may serve routes too.
            if key.label is not None and (group_id := value_of(Op.GROUP, flow.actions)) is not None:
                groups[group_id] = flow.cookie
        labels |= {key.label: _FOREIGN for key in programmed.foreign if key.label is not None}
        return self.groups.adopt(groups) | self.labels.adopt(labels)
