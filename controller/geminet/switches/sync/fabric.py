"""All switches at one moment: where the entries that they hold lead."""

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, field

from geminet.switches.tables.entries import Actions, Bucket, Flow, FlowKey, Op, value_of
from geminet.switches.tables.pipeline import TUNNEL_TTL, label_key
from geminet.switches.tables.programmed import Programmed
from geminet.switches.tables.wiring import Port


@dataclass(frozen=True, eq=False)
class Fabric:
    # By dpid; it lacks switches that were never read.
    programmed: Mapping[int, Programmed] = field(default_factory=dict)
    peers: Mapping[Port, int] = field(default_factory=dict)
    usable: Set[Port] = frozenset()  # links that are live in the topology, and not down

    def holds(self, dpid: int, key: FlowKey, flow: Flow) -> bool:
        switch = self.programmed.get(dpid)
        return switch is not None and switch.holds(key, flow)

    def delivers(self, dpid: int, buckets: Iterable[Bucket]) -> bool:
        """Whether there are buckets and each reaches the end of a tunnel, as far as is known."""
        reached = [self._reaches_end(dpid, bucket.actions) for bucket in buckets]
        return bool(reached) and all(reached)

    def _reaches_end(self, dpid: int, actions: Actions) -> bool:
        for _ in range(TUNNEL_TTL):
            sent = self.sent(dpid, actions)
            if sent is None:
                return value_of(Op.POP_MPLS, actions) is not None
            if (dpid, value_of(Op.OUTPUT, actions)) not in self.usable:
                return False
            dpid, key = sent[0], label_key(sent[1])
            if dpid not in self.programmed:
                return True
            flow = self.programmed[dpid].tables.flows.get(key)
            if flow is None or not self.holds(dpid, key, flow):
                return False
            actions = flow.actions
        return False

    def sent(self, dpid: int, actions: Actions) -> tuple[int, int] | None:
        """The switch that these actions send to, and the label that it sees."""
        label = value_of(Op.SET_LABEL, actions)
        if label is None:
            return None
        peer = self.peers.get((dpid, value_of(Op.OUTPUT, actions) or 0))
        return None if peer is None else (peer, label)
