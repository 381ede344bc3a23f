"""The labels that the plan's tunnels need, and which tunnels are ready for traffic."""

from collections.abc import Mapping
from dataclasses import dataclass

from geminet.switches.sync.desired import Desired, Obstacle
from geminet.switches.sync.fabric import Fabric
from geminet.switches.tables import pipeline
from geminet.switches.tables.entries import Flow, FlowKey
from geminet.switches.tables.tunnels import Hop, Tunnel


@dataclass(slots=True)
class _Entry:
    label: int
    key: FlowKey
    flow: Flow
    users: int = 1  # splits, and tunnels that go on into it


class Transit:
    def __init__(self, desired: Mapping[int, Desired]) -> None:
        self._desired = desired
        self._fabric = Fabric()
        self._entries: dict[Tunnel, _Entry] = {}
        self._ready: set[Tunnel] = set()
        self._unready: dict[Tunnel, Obstacle] = {}

    def see(self, fabric: Fabric, *, only_our_writes: bool) -> None:
        """Our own writes never spoil a tunnel that is ready and needed. All else may."""
        self._fabric, self._unready = fabric, {}
        if not only_our_writes:
            self._ready = set()

    def need(self, tunnel: Tunnel) -> int:
        """Returns its label."""
        if entry := self._entries.get(tunnel):
            entry.users += 1
            return entry.label
        desired, hop = self._desired[tunnel.dpid], tunnel.onward
        label = desired.numbers.labels.number_for(tunnel.cookie)
        key = pipeline.label_key(label)
        if hop is None:
            flow = pipeline.pop_label(tunnel.cookie, tunnel.ip_version)
        else:
            flow = pipeline.swap_label(tunnel.cookie, hop.port, self.need(hop.tunnel))
            desired.onward[key] = hop
        self._entries[tunnel] = _Entry(label, key, flow)
        desired.set_flow(key, flow)
        return label

    def release(self, tunnel: Tunnel) -> None:
        entry = self._entries[tunnel]
        entry.users -= 1
        if not entry.users:
            del self._entries[tunnel]
            self._ready.discard(tunnel)
            self._desired[tunnel.dpid].set_flow(entry.key, None)
            if hop := self._desired[tunnel.dpid].onward.pop(entry.key, None):
                self.release(hop.tunnel)

    def way(self, hop: Hop) -> tuple[int, int]:
        """Its port and label."""
        return hop.port, self._entries[hop.tunnel].label

    def obstacle(self, dpid: int, hop: Hop) -> Obstacle | None:
        """None once every port on the way is up and every switch has confirmed its label."""
        port, tunnel = hop
        if (dpid, port) not in self._fabric.usable:
            return Obstacle(dpid, port)
        if tunnel in self._ready:
            return None
        if found := self._unready.get(tunnel):
            return found
        found = self.obstacle(tunnel.dpid, tunnel.onward) if tunnel.onward else None
        entry = self._entries[tunnel]
        if not found and not self._fabric.holds(tunnel.dpid, entry.key, entry.flow):
            found = Obstacle(tunnel.dpid)
        if found:
            self._unready[tunnel] = found
        else:
            self._ready.add(tunnel)
        return found

    def hurry(self, hop: Hop | None) -> None:
        """Traffic is waiting for this tunnel, so its labels go before spares and backups."""
        while hop and hop.tunnel not in self._ready:
            desired, key = self._desired[hop.tunnel.dpid], self._entries[hop.tunnel].key
            if key in desired.flows_in_doubt and key not in desired.awaited:
                desired.awaited.add(key)
                desired.touched = True
            hop = hop.tunnel.onward
