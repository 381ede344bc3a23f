"""Removes what no plan needs, once no traffic can reach it.

It judges by what the switches may hold, never by what they were meant to. There is no hurry, so it
looks only now and then, away from the steps that traffic waits for.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from operator import attrgetter

from geminet.switches.sync.desired import Desired, Fabric
from geminet.switches.tables.entries import Flow, FlowKey, Group, Patch, Tables, ways_out
from geminet.switches.tables.intent import Egress
from geminet.switches.tables.pipeline import delivery_key, is_route, label_key
from geminet.switches.tables.programmed import Programmed
from geminet.switches.tables.wiring import Port

# How long an entry stays after the last ingress stopped using it, for packets still on their way.
DRAIN_SECONDS = 2.0
_LOOKS_PER_DRAIN = 4
_ENTRIES_PER_LOOK = 20_000  # Counting more at once would keep a failure waiting.
_RELEASE_SECONDS = (
    10.0  # Numbers are plentiful, so while changes go on they are freed only so often.
)

_LABEL = attrgetter("label")

Label = tuple[int, int]  # a dpid, and a label that it receives


@dataclass
class Leftovers:
    """The entries of one switch that no plan needs."""

    unused_since: dict[FlowKey, float] = field(default_factory=dict)
    flows: set[FlowKey] = field(default_factory=set)  # these may go
    groups: set[int] = field(default_factory=set)

    def keep_flow(self, key: FlowKey) -> None:
        if self.unused_since.pop(key, None) is not None:
            self.flows.discard(key)

    def keep_group(self, number: int) -> None:
        self.groups.discard(number)

    def deletions(self, programmed: Tables) -> Patch:
        return Patch(
            dict.fromkeys(key for key in self.flows if key in programmed.flows),
            dict.fromkeys(number for number in self.groups if number in programmed.groups),
        )


class CleanUp:
    """Finds each switch's leftovers, and says when the next look for them is due."""

    def __init__(self) -> None:
        self.leftovers: dict[int, Leftovers] = defaultdict(Leftovers)
        self.due: float | None = None
        self._references = _References()
        self._postponed = False
        self._release_due = -math.inf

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
        for leftovers in self.leftovers.values():
            leftovers.flows, leftovers.groups = set(), set()

    def look(
        self, fabric: Fabric, desired: Mapping[int, Desired], all_read: bool, now: float
    ) -> None:
        """Work out which entries may go, and when to look again.

        Until `all_read`, some switch may send anything that an earlier process gave it.
        """
        self._postponed = False
        if not self._references.count(fabric):
            self.due = now
            return
        unwanted = {
            (dpid, key)
            for dpid, programmed in fabric.programmed.items()
            if desired[dpid].flows_in_doubt
            or len(programmed.tables.flows) > len(desired[dpid].flows)
            for key in programmed.tables.flows.keys() - desired[dpid].flows.keys()
            if not is_route(key) and (all_read or key not in programmed.inherited)
        }
        unused = unwanted - self._labels_in_use(fabric, unwanted) - _delivering(fabric, unwanted)
        earlier, self.leftovers, due = self.leftovers, defaultdict(Leftovers), math.inf
        for dpid, key in unused:
            since = self.leftovers[dpid].unused_since[key] = earlier[dpid].unused_since.get(
                key, now
            )
            if now >= since + DRAIN_SECONDS:
                self.leftovers[dpid].flows.add(key)
            else:
                due = min(due, since + DRAIN_SECONDS)
        self.due = None if due == math.inf else due

        for dpid, programmed in fabric.programmed.items():
            # Deleting a group deletes its flows, so it waits until they are known to have moved.
            self.leftovers[dpid].groups = {
                number
                for number in programmed.tables.groups.keys() - desired[dpid].groups.keys()
                if number not in self._references.groups[dpid]
            }
        if all_read and (self.due is None or now >= self._release_due):
            self._release_due = now + _RELEASE_SECONDS
            self._release_numbers(fabric, desired)

    def _labels_in_use(
        self, fabric: Fabric, unwanted: set[tuple[int, FlowKey]]
    ) -> set[tuple[int, FlowKey]]:
        """The unwanted labels that some entry sends, other than those that nothing reaches."""
        onward = {
            (dpid, key.label): list(_sent_by_flow(fabric, dpid, key))
            for dpid, key in unwanted
            if key.label is not None and key == label_key(key.label)
        }
        among_them = Counter(label for labels in onward.values() for label in labels)
        sent = self._references.labels
        waiting = [each for each in onward if sent[each[0]].get(each[1], 0) > among_them[each]]
        reached = set()
        while waiting:
            if (label := waiting.pop()) in onward and label not in reached:
                reached.add(label)
                waiting += onward[label]
        return {(dpid, label_key(label)) for dpid, label in reached}

    def _release_numbers(self, fabric: Fabric, desired: Mapping[int, Desired]) -> None:
        """Free each number that no switch is to hold, may hold or may send."""
        for dpid, programmed in fabric.programmed.items():
            wanted, pending = desired[dpid], programmed.pending or Patch()
            keys = *wanted.flows, *programmed.tables.flows, *pending.flows, *programmed.foreign
            sent = self._references.labels[dpid]
            wanted.numbers.labels.release_all_but({*sent, *map(_LABEL, keys)})
            wanted.numbers.groups.release_all_but(
                {*wanted.groups, *programmed.tables.groups, *pending.groups}
            )


class _References:
    """How many entries that a switch may hold lead to each label and group, by dpid."""

    def __init__(self) -> None:
        self._forget({})

    def _forget(self, peers: Mapping[Port, int]) -> None:
        self.labels: dict[int, dict[int, int]] = defaultdict(dict)
        self.groups: dict[int, dict[int, int]] = defaultdict(dict)
        self._peers = peers
        self._counted: dict[int, tuple[Programmed | None, dict[int, Flow | Group]]] = {}

    def count(self, fabric: Fabric) -> bool:
        """Look into some of the entries that are new or gone. Whether that was all of them."""
        if fabric.peers != self._peers or self._counted.keys() - fabric.programmed.keys():
            self._forget(fabric.peers)
        left = _ENTRIES_PER_LOOK
        for dpid, programmed in fabric.programmed.items():
            earlier, before = self._counted.get(dpid, (None, {}))
            if earlier is programmed:
                continue
            if left < 0:
                return False
            tables, pending = programmed.tables, programmed.pending or Patch()
            parts = tables.flows, tables.groups, pending.flows, pending.groups
            held = [entry for part in parts for entry in part.values() if entry]
            entries: dict[int, Flow | Group] = dict(zip(map(id, held), held, strict=True))
            for change, ours, others in (1, entries, before), (-1, before, entries):
                for identity in ours.keys() - others.keys():
                    self._add(dpid, ours[identity], change)
                    left -= 1
            left -= len(entries) // 10
            self._counted[dpid] = programmed, entries
        return True

    def _add(self, dpid: int, entry: Flow | Group, change: int) -> None:
        for part in (entry,) if isinstance(entry, Flow) else entry.buckets:
            group, port, label = ways_out(part.actions)
            if group is not None:
                _change(self.groups[dpid], group, change)
            elif label is not None and (peer := self._peers.get((dpid, port))) is not None:
                _change(self.labels[peer], label, change)


def _change(counts: dict[int, int], key: int, change: int) -> None:
    if count := counts.pop(key, 0) + change:
        counts[key] = count


def _sent_by_flow(fabric: Fabric, dpid: int, key: FlowKey) -> Iterator[Label]:
    programmed = fabric.programmed[dpid]
    for flow in (
        programmed.tables.flows[key],
        programmed.pending.flows.get(key) if programmed.pending else None,
    ):
        _, port, label = ways_out(flow.actions if flow else ())
        if label is not None and (peer := fabric.peers.get((dpid, port))) is not None:
            yield peer, label


def _delivering(fabric: Fabric, unwanted: set[tuple[int, FlowKey]]) -> set[tuple[int, FlowKey]]:
    """The deliveries that some route still leads to. A route's cookie names its egress."""
    deliveries = {
        (Egress(dpid, key.destination.version).cookie, key): (dpid, key)
        for dpid, key in unwanted
        if key.destination is not None
    }
    if not deliveries:
        return set()
    routes = {
        (flow.cookie, delivery_key(key.destination))
        for programmed in fabric.programmed.values()
        for key, flow in programmed.possible_flows()
        if key.destination is not None and is_route(key)
    }
    return {deliveries[each] for each in routes & deliveries.keys()}
