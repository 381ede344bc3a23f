"""One switch, across all its connections: reading it back, writing to it, and trying again."""

import asyncio
import logging
from collections.abc import Callable

from geminet.logs import log_event
from geminet.switches.edge.gateway import Gateway
from geminet.switches.sensing.probes import is_probe
from geminet.switches.sync.local import Feature, LocalFlows
from geminet.switches.sync.pacing import HeadStart, wait_until
from geminet.switches.tables.entries import PacketIn
from geminet.switches.tables.pipeline import DELIVERY_TABLE, ROUTE_TABLE
from geminet.switches.tables.programmed import Capacity, Programmed
from geminet.switches.tables.rows import Patch
from geminet.switches.tables.wiring import PortRoles
from geminet.switches.wire import packets
from geminet.switches.wire.datapath import Datapath, RefusedError
from geminet.switches.wire.messages import PortState

AUDIT_SECONDS = 30.0  # between read-backs, which find drift
_SOONEST_AUDIT = 0.25  # of that time, after another read-back
FIRST_RETRY_SECONDS = 0.05
LAST_RETRY_SECONDS = 5.0
# Open vSwitch says that a port is not live just before it says that it is down.
_LINK_DOWN_FOLLOWS_SECONDS = 0.01


class Switch:
    """One switch and what is known of it. Without `on_probe`, it gets no flows for probes."""

    def __init__(
        self,
        dpid: int,
        hosts_per_port: int,
        on_change: Callable[[], None],
        on_probe: Callable[[int, PacketIn], None] | None,
        head_start: HeadStart,
    ) -> None:
        self.dpid = dpid
        self.local = LocalFlows(dpid, on_probe is not None, on_change)
        self.gateway = Gateway(dpid, hosts_per_port, self.local.change_neighbours)
        self.datapath: Datapath | None = None
        self.programmed: Programmed | None = None
        self.ports: dict[int, PortState] | None = None  # known only while connected
        self.reports_liveness = (
            False  # It has called some port live, so it would say if one is not.
        )
        self.idle = False  # it has been read on this connection, and can take a write
        self.refusal: str | None = None
        self.revision: int | None = None
        self.short_of_room = False  # so it is worth asking again how much its tables hold
        self._capacity: Capacity | None = None
        self._on_change, self._on_probe = on_change, on_probe
        self._head_start = head_start
        self._roles = PortRoles()
        self._managed = asyncio.Event()
        self._ordered = asyncio.Event()
        self._hurried = asyncio.Event()
        self._retry_seconds = 0.0

    @property
    def connected(self) -> bool:
        return self.datapath is not None

    @property
    def is_writing(self) -> bool:
        return self.datapath is not None and bool(self.programmed and self.programmed.pending)

    def manage(self, roles: PortRoles) -> None:
        """Take the roles that a plan gives its ports, and cut short any pause before a retry."""
        if roles.prefixes != self._roles.prefixes:
            self.gateway.configure(roles.prefixes)
        self._roles = roles
        self.local.configure(roles)
        self._managed.set()
        self._hurried.set()

    def write(self, patch: Patch) -> None:
        assert self.idle
        assert self.programmed is not None
        self.programmed = self.programmed.writing(patch)
        self.idle = False
        self._ordered.set()

    def audit(self) -> None:
        """Read its tables back now, unless it is busy."""
        if self.idle:
            self._ordered.set()

    def tend_neighbours(self, stretch: float) -> None:
        """Ask its neighbours what is due, if it could pass on their answers."""
        now, asking = asyncio.get_running_loop().time(), self.local.holds(Feature.GATEWAYS)
        questions = self.gateway.tick(now, stretch, asking=asking)
        if self.datapath is not None:
            self.datapath.post(questions)

    async def drive(self, datapath: Datapath) -> None:
        """Read it back and write to it, for as long as the connection lasts."""
        self.datapath, self.revision, self._retry_seconds = datapath, None, 0.0
        self._capacity = None
        datapath.connection.on_port_status = self._port_changed
        self._on_change()
        try:
            await self._managed.wait()
            datapath.connection.trust()
            datapath.connection.on_packet_in = self._packet_arrived
            await datapath.read_dialect(self.dpid)
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self.local.keep(datapath))
                while True:
                    try:
                        await self._read_back(datapath)
                        await self._write_until_audit(datapath)
                    except RefusedError as error:
                        await self._pause_after(error)
        finally:
            datapath.connection.on_packet_in = lambda body: None
            self.local.disconnect()
            self.datapath, self.idle, self.ports, self.refusal = None, False, None, None
            self._on_change()

    async def _read_back(self, datapath: Datapath) -> None:
        if self.ports is None:
            self.ports = await datapath.read_ports()
            self.reports_liveness |= any(state.live for state in self.ports.values())
            self._on_change()
        is_routine = not (self._capacity is None or self.short_of_room or self.refusal)
        if self._capacity is None or not is_routine:
            self._capacity = await datapath.read_capacity()
        async with self.local.turn:
            meters = await datapath.read_meters()
            is_routine &= self.local.is_content_with(meters)
            if (found := await datapath.read_tables(unless_unchanged=is_routine)) is None:
                return
            if self.programmed is None:
                self.gateway.adopt(found.local)
            self.local.read(found.local, found.foreign, meters)
        room = self._room_for_tunnels(self._capacity)
        self.programmed = Programmed.read(found, room, self.programmed)

    def _room_for_tunnels(self, capacity: Capacity) -> Capacity:
        """Subtract the local flows as soon as they are wanted, so writing them is no surprise."""
        taken = {ROUTE_TABLE: self.local.in_route_table, DELIVERY_TABLE: 0}
        flows = {
            table: size - taken[table] for table, size in capacity.flows.items() if table in taken
        }
        return Capacity(flows, capacity.groups)

    async def _write_until_audit(self, datapath: Datapath) -> None:
        # Switches that connect together get turns of their own, spread by the golden ratio.
        now, phase = asyncio.get_running_loop().time(), self.dpid % 10_007 * 0.618034
        wait = (phase - now / AUDIT_SECONDS - _SOONEST_AUDIT) % 1 + _SOONEST_AUDIT
        audit = now + wait * AUDIT_SECONDS
        while True:
            self._ordered.clear()
            self.idle = True
            self._on_change()
            await wait_until(self._ordered, audit)
            if not self._ordered.is_set() and self._head_start.is_on:
                audit += AUDIT_SECONDS * _SOONEST_AUDIT
                continue
            self.idle = False
            programmed = self.programmed
            if programmed is None or programmed.pending is None:
                return
            # After a refusal, write one by one: a bad entry must not hold back all the others.
            await datapath.write(programmed.pending, atomically=self.refusal is None)
            self.programmed = programmed.confirmed()
            self.refusal, self._retry_seconds = None, 0.0

    async def _pause_after(self, error: RefusedError) -> None:
        if str(error) != self.refusal:
            log_event("switch_refused", logging.WARNING, dpid=self.dpid, detail=str(error))
        self.refusal = str(error)
        self._on_change()
        await wait_until(self._hurried, asyncio.get_running_loop().time() + self._retry_seconds)
        longer = max(FIRST_RETRY_SECONDS, min(2 * self._retry_seconds, LAST_RETRY_SECONDS))
        self._retry_seconds = 0.0 if self._hurried.is_set() else longer
        self._hurried.clear()

    def _port_changed(self, port: int, state: PortState) -> None:
        if self.ports is None or (before := self.ports.get(port)) == state:
            return
        self.ports[port] = state
        self.reports_liveness |= state.live
        if before is not None and before.live and state.up and not state.live:
            asyncio.get_running_loop().call_later(_LINK_DOWN_FOLLOWS_SECONDS, self._on_change)
        else:
            self._on_change()

    def _packet_arrived(self, body: bytes) -> None:
        if (packet := packets.decode(body)) is None or self.datapath is None:
            return
        if not is_probe(packet.frame):
            # Until its flows are read, the hosts that they name are not known.
            if self.programmed is not None:
                self.datapath.post(self.gateway.receive(packet, asyncio.get_running_loop().time()))
        elif self._on_probe is not None:
            self._on_probe(self.dpid, packet)
