"""The entries that each switch should hold next, and which tunnels are ready for traffic."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import NamedTuple

from geminet.switches.tables import pipeline
from geminet.switches.tables.entries import (
    Actions,
    Bucket,
    Flow,
    FlowKey,
    Group,
    Op,
    value_of,
    ways_out,
)
from geminet.switches.tables.intent import Egress
from geminet.switches.tables.pipeline import TUNNEL_TTL, label_key
from geminet.switches.tables.programmed import Programmed, SwitchNumbers
from geminet.switches.tables.tunnels import Hop, Tunnel
from geminet.switches.tables.wiring import Port


class Obstacle(NamedTuple):
    """Why traffic cannot go as planned: a port, a foreign flow, or else an unconfirmed entry."""

    dpid: int
    port: int | None = None  # it is down
    key: FlowKey | None = None  # someone else's flow has it

    def describe(self, name: str) -> str:
        if self.key is not None:
            return f"an entry that is not Geminet's is in the place of {self.key}"
        if self.port is not None:
            return f"port {self.port} of {name} is down"
        return f"{name} has not confirmed its entries"


@dataclass(eq=False)
class Desired:
    """The entries that one switch should have next.

    What the plan no longer needs is left out, though some of it must stay a while. Invariant: a
    desired entry that the switch may not hold is in doubt, and so is a route that it may hold and
    should not. Only those are ever compared, which is what makes a step cheap.
    """

    numbers: SwitchNumbers
    flows: dict[FlowKey, Flow] = field(default_factory=dict)
    groups: dict[int, Group] = field(default_factory=dict)
    tunnels: dict[FlowKey | int, Tunnel] = field(default_factory=dict)  # of labels and fork groups
    flows_in_doubt: set[FlowKey] = field(default_factory=set)
    groups_in_doubt: set[int] = field(default_factory=set)
    awaited: set[FlowKey] = field(default_factory=set)  # labels that traffic is waiting to use
    # Why the traffic toward an egress does not yet go as planned, or lacks its backup paths.
    obstacles: dict[Egress, set[Obstacle]] = field(default_factory=dict)
    backup_obstacles: dict[Egress, set[Obstacle]] = field(default_factory=dict)
    # Whether some of its pairs have yet to be looked at, for their traffic and for the rest.
    urgent_backlog: bool = False
    backlog: bool = False
    touched: bool = True  # since it was last compared with what the switch holds

    def set_flow(self, key: FlowKey, flow: Flow | None) -> None:
        if flow is None:
            self.flows.pop(key, None)
        else:
            self.flows[key] = flow
        self.flows_in_doubt.add(key)
        self.touched = True

    def set_group(self, number: int, group: Group) -> None:
        self.groups[number] = group
        self.groups_in_doubt.add(number)
        self.touched = True


@dataclass(frozen=True, eq=False)
class Fabric:
    """A snapshot of the network: what each switch has, and where its ports lead."""

    # By dpid; it lacks switches that were never read.
    programmed: Mapping[int, Programmed] = field(default_factory=dict)
    peers: Mapping[Port, int] = field(default_factory=dict)
    usable: Set[Port] = frozenset()  # links that are live in the topology, and not down
    # Answers so far, by dpid and label or group id, as tunnels that end alike share their entries.
    _reached: dict[tuple[int, int], bool] = field(default_factory=dict)

    def holds(self, dpid: int, key: FlowKey, flow: Flow) -> bool:
        switch = self.programmed.get(dpid)
        return switch is not None and switch.holds(key, flow)

    def delivers(self, dpid: int, buckets: Sequence[Bucket]) -> bool:
        """Whether there are buckets and each reaches the end of a tunnel, as far as is known."""
        return bool(buckets) and all(self._reaches_end(dpid, each.actions) for each in buckets)

    def _reaches_end(self, dpid: int, actions: Actions) -> bool:
        passed, reaches = [], False
        for _ in range(TUNNEL_TTL):
            group, port, label = ways_out(actions)
            if group is not None:
                if (dpid, group) not in self._reached:
                    self._reached[dpid, group] = False
                    found = self.programmed[dpid].tables.groups.get(group, Group(()))
                    self._reached[dpid, group] = self.delivers(dpid, found.buckets)
                reaches = self._reached[dpid, group]
                break
            if label is None or (peer := self.peers.get((dpid, port))) is None:
                reaches = value_of(Op.POP_MPLS, actions) is not None
                break
            if (dpid, port) not in self.usable:
                break
            if peer not in self.programmed or (peer, label) in self._reached:
                reaches = self._reached.get((peer, label), True)
                break
            passed.append((peer, label))
            flow = self.programmed[peer].tables.flows.get(key := label_key(label))
            if flow is None or not self.holds(peer, key, flow):
                break
            dpid, actions = peer, flow.actions
        self._reached.update(dict.fromkeys(passed, reaches))
        return reaches


@dataclass(slots=True)
class _Entry:
    label: int
    key: FlowKey
    flow: Flow
    group: int | None  # where it forks
    users: int = 1  # splits, and tunnels that go on into it


class Transit:
    """Keeps the labels of the tunnels in use desired, and knows which tunnels are ready."""

    def __init__(self, desired: Mapping[int, Desired]) -> None:
        self._desired = desired
        self._fabric = Fabric()
        self._entries: dict[Tunnel, _Entry] = {}
        self._ready: set[Tunnel] = set()
        self._unready: dict[Tunnel, Obstacle] = {}
        self._hurried: set[Tunnel] = set()

    def see(self, fabric: Fabric, lost_ports: int, *, only_our_writes: bool) -> None:
        """Take in a new fabric. Anything but our own writes may spoil a ready, needed tunnel."""
        self._fabric, self._unready, self._hurried = fabric, {}, set()
        if not only_our_writes:
            self._ready = set()
        elif lost_ports:
            self._ready -= {tunnel for tunnel in self._ready if tunnel.ports & lost_ports}

    def need(self, tunnel: Tunnel) -> int:
        """Count one more user of a tunnel, desire its entries, and return its label."""
        if entry := self._entries.get(tunnel):
            entry.users += 1
            return entry.label
        desired, group = self._desired[tunnel.dpid], None
        label = desired.numbers.labels.number_for(tunnel.cookie)
        key = pipeline.label_key(label)
        if len(tunnel.onward) == 1:
            port, beyond = tunnel.onward[0]
            flow = pipeline.swap_label(tunnel.cookie, port, self.need(beyond))
        elif not tunnel.onward:
            flow = pipeline.pop_label(tunnel.cookie, tunnel.ip_version)
        else:
            ways = [(hop.port, self.need(hop.tunnel)) for hop in tunnel.onward]
            group = desired.numbers.groups.number_for(tunnel.cookie)
            flow = pipeline.fork_label(tunnel.cookie, tunnel.ip_version, group)
            desired.set_group(group, pipeline.fork_group(tunnel.weights, ways))
            desired.tunnels[group] = tunnel
        self._entries[tunnel], desired.tunnels[key] = _Entry(label, key, flow, group), tunnel
        desired.set_flow(key, flow)
        return label

    def release(self, tunnel: Tunnel) -> None:
        entry, desired = self._entries[tunnel], self._desired[tunnel.dpid]
        entry.users -= 1
        if not entry.users:
            del self._entries[tunnel], desired.tunnels[entry.key]
            self._ready.discard(tunnel)
            desired.set_flow(entry.key, None)
            if entry.group is not None:
                del desired.groups[entry.group], desired.tunnels[entry.group]
            for hop in tunnel.onward:
                self.release(hop.tunnel)

    def way(self, hop: Hop) -> tuple[int, int]:
        """The port and the label that send traffic into a hop."""
        return hop.port, self._entries[hop.tunnel].label

    def group_of(self, fork: Tunnel) -> int:
        return self._desired[fork.dpid].numbers.groups.number_for(fork.cookie)

    def obstacle(self, dpid: int, hop: Hop) -> Obstacle | None:
        """What blocks a hop. None once all its ports are up and all its labels are confirmed."""
        port, tunnel = hop
        if (dpid, port) not in self._fabric.usable:
            return Obstacle(dpid, port)
        if tunnel in self._ready:
            return None
        return self._unready.get(tunnel) or self.obstacle_in(tunnel)

    def obstacle_in(self, tunnel: Tunnel) -> Obstacle | None:
        if tunnel in self._ready:
            return None
        if found := self._unready.get(tunnel):
            return found
        found = self.obstacle_after(tunnel)
        if not found and not self._is_confirmed(tunnel.dpid, self._entries[tunnel]):
            found = Obstacle(tunnel.dpid)
        if found:
            self._unready[tunnel] = found
        else:
            self._ready.add(tunnel)
        return found

    def obstacle_after(self, tunnel: Tunnel) -> Obstacle | None:
        """What blocks a tunnel beyond its own switch's entries."""
        for hop in tunnel.onward:
            if found := self.obstacle(tunnel.dpid, hop):
                return found
        return None

    def _is_confirmed(self, dpid: int, entry: _Entry) -> bool:
        if not self._fabric.holds(dpid, entry.key, entry.flow):
            return False
        number, switch = entry.group, self._fabric.programmed[dpid]
        return number is None or switch.holds_group(number, self._desired[dpid].groups[number])

    def hurry(self, first: Tunnel) -> None:
        """Mark a tunnel as awaited by traffic, so its labels go before spares and backup paths."""
        waiting = [first]
        while waiting:
            if (tunnel := waiting.pop()) in self._ready or tunnel in self._hurried:
                continue
            self._hurried.add(tunnel)
            desired, key = self._desired[tunnel.dpid], self._entries[tunnel].key
            if key in desired.flows_in_doubt and key not in desired.awaited:
                desired.awaited.add(key)
                desired.touched = True
            waiting += [hop.tunnel for hop in tunnel.onward]
