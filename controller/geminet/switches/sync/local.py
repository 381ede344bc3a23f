"""A switch's local flows: those for its gateways and for probes, which concern no other switch.

They need none of the ordering that tunnels do, so they are written beside the rollout, and a new
host waits for no plan. Each feature is written by itself: a switch that refuses one keeps the rest.
"""

import asyncio
import logging
from collections.abc import Callable, Iterable, Mapping, Set
from enum import Enum

from geminet.logs import log_event
from geminet.switches.edge import entries
from geminet.switches.sensing.probes import CATCH_PROBES, probe_flows
from geminet.switches.tables.entries import Flow, FlowChange, FlowKey, Op, value_of
from geminet.switches.tables.pipeline import ROUTE_TABLE, Flows, Punt, meter_of
from geminet.switches.tables.wiring import PortRoles
from geminet.switches.wire.datapath import Datapath, RefusedError
from geminet.switches.wire.statistics import Meters


class Feature(Enum):
    """A set of local flows, in the order of writing. Its value says what its refusal means."""

    GATEWAYS = "it cannot act as a gateway"
    ARP_ANSWERS = "it cannot answer ARP itself, so IPv4 hosts need the daemon to find their gateway"
    ND_ANSWERS = (
        "it cannot answer neighbour discovery itself, so IPv6 hosts need the daemon to find their "
        "gateway"
    )
    GUARDS = "it does not drop labels and forged addresses that hosts send"
    PROBES = "its links are not probed"
    NEIGHBOURS = "some of its hosts are reached only through the daemon"


class LocalFlows:
    """Keeps one switch's local flows. `on_change` is called when its standing may change."""

    def __init__(self, dpid: int, probing: bool, on_change: Callable[[], None]) -> None:
        self.refusals: dict[Feature, str] = {}
        self.turn = asyncio.Lock()  # taken while they are read back or written
        self._dpid, self._probing, self._on_change = dpid, probing, on_change
        self._roles = PortRoles()
        self._writing = False
        self._meters = Meters()
        self._refuses_meters = False  # on this connection
        self._wanted: dict[Feature, Flows] = {Feature.NEIGHBOURS: {}}
        self._programmed: Flows | None = None  # known only while the switch is connected
        self._foreign: Set[FlowKey] = frozenset()
        self._missing: set[Feature] = set()
        self._untried: set[Feature] = set()
        self._in_doubt: set[FlowKey] = set()  # neighbours' flows, and those that may be stale
        self._work = asyncio.Event()

    @property
    def settled(self) -> bool:
        """Whether the switch holds each feature, or has refused it."""
        return self._programmed is not None and self._missing <= self.refusals.keys()

    @property
    def complete(self) -> bool:
        """Whether it is settled, with all that traffic needs."""
        return self.settled and Feature.GATEWAYS not in self.refusals

    @property
    def is_at_rest(self) -> bool:
        """Whether it has been read, and nothing more is about to be written."""
        return self.settled or (self._programmed is not None and not self._writing)

    @property
    def in_route_table(self) -> int:
        return sum(key.table == ROUTE_TABLE for flows in self._wanted.values() for key in flows)

    @property
    def catches_probes(self) -> bool:
        """Whether it has the flow that matters, though perhaps from another topology."""
        return self._probing and self._programmed is not None and CATCH_PROBES in self._programmed

    def is_content_with(self, meters: Meters) -> bool:
        """Whether a read-back that found these meters and the same flows would change nothing."""
        return self.settled and not self.refusals and meters == self._meters

    def holds(self, feature: Feature) -> bool:
        wanted = bool(self._wanted.get(feature))
        return wanted and self._programmed is not None and feature not in self._missing

    def notes(self) -> list[str]:
        """What the switch goes without."""
        notes = [one.value for one in self.refusals if one is not Feature.GATEWAYS]
        punts = self.holds(Feature.GATEWAYS) or self.holds(Feature.PROBES)
        if punts and not self._meters.usable:
            notes.append("it has no meters, so only the daemon limits the packets that it is sent")
        elif punts and not all(
            meter_of(self._meters.usable, Punt.PROBE, one.port) for one in self._roles.prefixes
        ):
            notes.append("it has few meters, so a flood on one edge port can crowd out another")
        return notes

    def configure(self, roles: PortRoles) -> None:
        if roles != self._roles:
            self._roles = roles
            self._compare()

    def allow_writes(self, writing: bool) -> None:
        self._writing = writing
        self._work.set()

    def change_neighbours(self, changes: Mapping[FlowKey, Flow | None]) -> None:
        wanted = self._wanted[Feature.NEIGHBOURS]
        for key, flow in changes.items():
            if flow is None:
                wanted.pop(key, None)
            else:
                wanted[key] = flow
        self._in_doubt.update(changes)
        self._work.set()

    def read(self, programmed: Flows, foreign: Set[FlowKey], meters: Meters) -> None:
        """Take in what the switch holds. What it has refused is tried again."""
        self._programmed, self._foreign = programmed, foreign
        self._meters = Meters() if self._refuses_meters else meters
        self._in_doubt.update(self._wanted[Feature.NEIGHBOURS])
        self._compare()

    def disconnect(self) -> None:
        self._programmed, self.refusals, self._refuses_meters = None, {}, False

    def _compare(self) -> None:
        ports, meters = entries.edge_ports(self._dpid, self._roles.prefixes), self._meters.usable
        fixed = {
            Feature.GATEWAYS: _merged(entries.gateway(port, meters) for port in ports),
            Feature.ARP_ANSWERS: _merged(map(entries.arp_answers, ports)),
            Feature.ND_ANSWERS: _merged(map(entries.nd_answers, ports)),
            Feature.GUARDS: _merged(map(entries.guards, ports)),
            Feature.PROBES: probe_flows(self._roles, meters) if self._probing else {},
        }
        self._wanted |= fixed
        if self._programmed is not None:
            self._in_doubt.update(self._programmed)
            self._missing = {feature for feature, flows in fixed.items() if self._lacks(flows)}
            self._untried = set(self._missing)
            self.refusals = {one: why for one, why in self.refusals.items() if one in self._missing}
            self._work.set()

    def _lacks(self, flows: Flows) -> bool:
        return bool(self._unwritten(flows) or self._unset_meters(flows))

    def _unwritten(self, flows: Flows) -> Flows:
        programmed = self._programmed or {}
        return {key: flow for key, flow in flows.items() if programmed.get(key) != flow}

    def _unset_meters(self, flows: Flows) -> list[int]:
        used = {value_of(Op.METER, flow.actions) for flow in flows.values()}
        return sorted(one for one in used if one is not None and not self._meters.present.get(one))

    async def keep(self, datapath: Datapath) -> None:
        """Write whatever differs, for as long as the connection lasts."""
        while True:
            await self._work.wait()
            self._work.clear()
            async with self.turn:
                if self._programmed is None or not self._writing:
                    continue
                roles = self._roles
                await self._write_doubted(datapath)
                for feature in Feature:
                    if feature in self._untried and self._writing:
                        await self._write_feature(datapath, feature)
                if roles is not self._roles:  # It was compared with tables that were changing.
                    self._compare()

    async def _write_doubted(self, datapath: Datapath) -> None:
        doubted, self._in_doubt, programmed = self._in_doubt, set(), self._programmed or {}
        neighbours = self._wanted[Feature.NEIGHBOURS]
        changes = []
        for key in doubted - self._foreign:
            if key in neighbours and neighbours[key] != programmed.get(key):
                changes.append(FlowChange(key, neighbours[key]))
            elif key in programmed and not any(key in flows for flows in self._wanted.values()):
                changes.append(FlowChange(key, programmed[key], deletes=True))
        try:
            await self._write(datapath, changes, atomically=False)
        except RefusedError as error:  # The next read-back shows which were taken.
            self._refuse(Feature.NEIGHBOURS, str(error))

    async def _write_feature(self, datapath: Datapath, feature: Feature) -> None:
        self._untried.remove(feature)
        flows = self._wanted[feature]
        if taken := next((key for key in flows if key in self._foreign), None):
            return self._refuse(
                feature, f"an entry that is not Geminet's is in the place of {taken}"
            )
        try:
            if not await self._write_meters(datapath, self._unset_meters(flows)):
                return None
            # Later tables first, so that no packet is sent on to a table that is not ready for it.
            for table in sorted({key.table for key in flows}, reverse=True):
                unwritten = self._unwritten(flows).items()
                changes = [FlowChange(key, flow) for key, flow in unwritten if key.table == table]
                await self._write(datapath, changes, atomically=True)
        except RefusedError as error:
            return self._refuse(feature, str(error))
        if feature not in self._untried:  # as it would be if the ports had changed meanwhile
            self._missing.discard(feature)
            self.refusals.pop(feature, None)
        return self._on_change()

    async def _write_meters(self, datapath: Datapath, numbers: list[int]) -> bool:
        """If the switch refuses them, start over without meters and return False."""
        try:
            if numbers:
                await datapath.write_meters(self._meters, numbers)
        except RefusedError as error:
            log_event("switch_refused", logging.WARNING, dpid=self._dpid, detail=str(error))
            self._meters, self._refuses_meters = Meters(), True
            self._compare()
            return False
        self._meters.present.update(dict.fromkeys(numbers, True))
        return True

    async def _write(
        self, datapath: Datapath, changes: list[FlowChange], *, atomically: bool
    ) -> None:
        if changes and (programmed := self._programmed) is not None:
            await datapath.write_flows(changes, atomically=atomically)
            for key, flow, deletes in changes:
                if deletes:
                    del programmed[key]
                else:
                    programmed[key] = flow

    def _refuse(self, feature: Feature, why: str) -> None:
        if feature not in self.refusals:
            log_event(
                "switch_refused", logging.WARNING, dpid=self._dpid, detail=f"{feature.value}: {why}"
            )
        self.refusals[feature] = why
        self._on_change()


def _merged(parts: Iterable[Flows]) -> Flows:
    return {key: flow for flows in parts for key, flow in flows.items()}
