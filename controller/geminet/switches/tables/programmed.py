"""What is known of one switch. It outlives the connection, as the switch's tables do."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from geminet.switches.tables.entries import Entry, Flow, FlowKey, Group, Key, Patch, Tables
from geminet.switches.tables.pipeline import GROUP_IDS, is_ours

_UNLIMITED = 2**32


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
    tables: Tables  # our entries, as last read or confirmed
    pending: Patch | None = None  # a write of which any part may have been applied
    foreign: frozenset[FlowKey] = frozenset()
    inherited: frozenset[FlowKey] = frozenset()  # ours, but written before this process began
    room: Capacity = field(default_factory=Capacity)  # what others' entries leave for ours
    # The same object for as long as nothing but our own writes has changed the switch.
    history: object = field(default_factory=object)

    @classmethod
    def read(cls, found: Tables, capacity: Capacity, earlier: "Programmed | None") -> "Programmed":
        """`found` has everyone's entries."""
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
        return replace(read, history=earlier.history) if expected else read

    def writing(self, patch: Patch) -> "Programmed":
        return replace(self, pending=patch)

    def confirmed(self) -> "Programmed":
        return replace(self, tables=self.tables.patched(self.pending or Patch()), pending=None)

    def holds(self, key: FlowKey, flow: Flow | None) -> bool:
        """Whatever became of the pending write. None asks whether it has no such flow."""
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

    def possible_groups(self) -> Iterator[tuple[int, Group]]:
        yield from self.tables.groups.items()
        if self.pending is not None:
            yield from ((number, group) for number, group in self.pending.groups.items() if group)


def _less(limits: Mapping[int, int], taken: Counter[int]) -> dict[int, int]:
    return {place: max(0, limit - taken[place]) for place, limit in limits.items()}


def _between(
    before: Mapping[Key, Entry], patch: Mapping[Key, Entry | None], found: Mapping[Key, Entry]
) -> bool:
    """Whether some part of the patch explains all that differs."""
    differing = {key for key, _ in before.items() ^ found.items()}
    return all(key in patch and patch[key] == found.get(key) for key in differing)
