"""The OpenFlow driver: it takes plans, and gives confirmations and observations."""

import asyncio
import logging
import ssl
from collections.abc import Callable
from functools import partial

from geminet.daemon.interfaces import DriverTerm, Observer, PeerStatus, SwitchState, SwitchStatus
from geminet.daemon.settings import Settings
from geminet.logs import log_event
from geminet.network.faults import Findings, Observed
from geminet.planning.plan import Plan
from geminet.stages import stage
from geminet.switches.edge.gateway import TICK_SECONDS
from geminet.switches.edge.neighbours import REFRESH_SECONDS
from geminet.switches.sensing.measuring import measure
from geminet.switches.sensing.ports import PortReporter, describe_dead_edges
from geminet.switches.sensing.prober import Prober
from geminet.switches.status import (
    Report,
    describe_bare_prefixes,
    describe_cut_off_nodes,
    finished,
    notes_on,
    unfinished,
)
from geminet.switches.sync.pacing import HeadStart, Pace
from geminet.switches.sync.plan_queue import PlanQueue, QueuedPlan, work_on
from geminet.switches.sync.rollout import Rollout, Standing, Step
from geminet.switches.sync.switch import Switch
from geminet.switches.tables.entries import PacketIn
from geminet.switches.tables.wiring import Port, Wiring
from geminet.switches.wire.datapath import Datapath
from geminet.switches.wire.listener import Admission, Listener, Mastership
from geminet.switches.wire.messages import VERSION_NAMES

_RETRY_AFTER_FAULT_SECONDS = 5.0
_MOST_REFRESHES_PER_SECOND = 200  # of neighbours, over all switches


class SwitchDriver:
    """OpenFlow switches as the daemon's `Source` and `Driver`.

    It reads and writes nothing until it is told to `observe` and to `lead`.
    """

    name = "labels"  # Its records are each switch's labels, as [label, meaning], by dpid.
    sees_ports = True
    _observer: Observer
    _term: DriverTerm
    _ports: PortReporter

    def __init__(self, settings: Settings, on_turned_away: Callable[[], None]) -> None:
        self._settings = settings
        self._writing = True
        self._prober: Prober | None = None  # while leading, unless probes are off
        self._awaits_survey = False
        self._listener = Listener(self._serve)
        self._admission = Admission(on_turned_away)
        self._mastership = Mastership()
        self._head_start = HeadStart()
        self._queue = PlanQueue(
            settings,
            lambda wiring: not self._admission.connected.isdisjoint(wiring.names),
            self._plan_changed,
            self._head_start,
        )
        self._rollout = Rollout()
        self._switches: dict[int, Switch] = {}
        self._pace = Pace()
        self._tasks: list[asyncio.Task[None]] = []
        self._standings: dict[int, tuple[QueuedPlan, Standing]] = {}  # by dpid, while connected
        self._announced: QueuedPlan | None = None
        self._is_installed = asyncio.Event()  # the newest plan, or there is nothing to wait for
        self._is_installed.set()
        self._down: set[Port] = set()

    async def start(self, host: str, port: int, tls: ssl.SSLContext | None = None) -> int:
        """Listen for switches, and return the port that was bound."""
        bound = await self._listener.start(host, port, tls)
        work = [self._queue.run(), self._run(), _every(TICK_SECONDS, self._tend_neighbours)]
        if seconds := self._settings.probe_interval:
            work.append(_every(seconds, self._probe))
        if seconds := self._settings.measure:
            work.append(
                measure(
                    seconds,
                    self._measured_network,
                    lambda counted: self._observer.add_counted_traffic(counted),
                )
            )
        self._tasks = [asyncio.create_task(each) for each in work]
        return bound

    async def stop(self) -> None:
        """Close every connection. The switches keep their tables."""
        self._stop_probing()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self._listener.stop()

    def observe(self, observer: Observer, earlier: Observed) -> None:
        self._observer, self._ports = observer, PortReporter(observer.change_port, earlier.ports)
        self._stop_probing()
        if seconds := self._settings.probe_interval:
            on_cables = observer.add_cables if self._settings.discover else None
            self._prober = Prober(seconds, earlier.findings, self._probed, on_cables)
        # A plan without the links would cut off switches that are forwarding well.
        self._awaits_survey = self._settings.discover and not earlier.cables

    def lead(self, term: DriverTerm) -> None:
        self._term = term
        self._rollout = Rollout({int(dpid): dict(labels) for dpid, labels in term.records.items()})
        self._switches, self._standings, self._announced = {}, {}, None
        self._mastership.change(leading=True, generation=term.generation)

    def stand_by(self, leaders_generation: int | None) -> None:
        self._writing = False
        self._stop_probing()
        self._mastership.change(leading=False, generation=leaders_generation)

    def set_plan(self, plan: Plan, revision: int, *, install: bool) -> None:
        """Queue a plan. Of several that wait, only the newest is installed.

        Without `install`, nothing is written, though ports and counters are still read, and the
        flows that a switch already has for probes and gateways are still served.
        """
        if install != self._writing:
            self._writing = install
            for switch in self._switches.values():
                switch.local.allow_writes(install)
        newest = self._queue.newest
        is_news = newest is None or newest.plan.topology.nodes != plan.topology.nodes
        if is_news and (detail := describe_bare_prefixes(plan.topology)):
            log_event("prefixes_without_gateway", logging.WARNING, detail=detail)
        self._queue.put(plan, revision, install=install)
        self._name_switches()
        if install and self._queue.ready:
            self._is_installed.clear()
        else:
            self._is_installed.set()

    async def until_installed(self) -> None:
        await self._is_installed.wait()

    def statuses(self) -> list[SwitchStatus]:
        """Give one for each node of the newest plan, then for each other switch that called."""
        nodes = self._queue.newest.plan.topology.nodes if self._queue.newest else ()
        return [self._status(node.id, node.dpid) for node in nodes] + [
            SwitchStatus(None, dpid, SwitchState.UNKNOWN, None, "no node has this dpid")
            for dpid in self._admission.strangers()
        ]

    def peers(self) -> list[PeerStatus]:
        return []

    def notes(self) -> list[str]:
        newest = self._queue.newest
        if newest is None:
            return []
        topology = newest.plan.topology
        notes = [describe_cut_off_nodes(topology), describe_bare_prefixes(topology)]
        if self._settings.discover and self._prober and not self._writing and not topology.links:
            notes.append("discovery needs flows on the switches, and shadow mode writes none")
        return list(filter(None, notes))

    def _status(self, node: str, dpid: int | None) -> SwitchStatus:
        switch = None if dpid is None else self._switches.get(dpid)
        state, error = self._state(dpid, switch)
        if switch is None or state is SwitchState.STANDBY:
            return SwitchStatus(node, dpid, state, None, error)
        if switch.datapath is None:
            return SwitchStatus(node, dpid, state, switch.revision, error)
        protocol = f"OpenFlow {VERSION_NAMES[switch.datapath.dialect.version]}"
        notes = notes_on(switch, probed=not (self._prober and self._prober.cannot_probe(switch)))
        if (wiring := self._queue.wiring) and switch.dpid in wiring.names:
            miscabled = self._prober.notes.get(node, []) if self._prober else []
            notes = (*describe_dead_edges(switch, wiring), *miscabled, *notes)
        hosts = switch.gateway.hosts
        return SwitchStatus(node, dpid, state, switch.revision, error, protocol, hosts, notes)

    def _state(self, dpid: int | None, switch: Switch | None) -> Report:
        if self._queue.fault:
            return SwitchState.UNPROGRAMMABLE, self._queue.fault
        if not self._mastership.leading and dpid in self._admission.connected:
            return SwitchState.STANDBY, None
        if switch is None or not switch.connected:
            return SwitchState.DISCONNECTED, None
        if not self._writing:
            return SwitchState.SHADOW, None
        if (wiring := self._queue.wiring) is None:
            return SwitchState.SYNCING, None
        if self._awaits_survey and not (switch.refusal or switch.local.refusals):
            return SwitchState.SYNCING, "discovery waits for every switch, or for some seconds"
        queued, standing = self._standings.get(switch.dpid, (None, None))
        if (
            standing
            and standing.complete
            and switch.local.complete
            and queued is self._queue.newest
        ):
            return finished(switch, standing, wiring)
        state, error = unfinished(switch, standing, wiring)
        if state is SwitchState.SYNCING and queued and queued.steps_left:
            return (
                state,
                f"the plan comes in steps, so that no link fills; {queued.steps_left} more follow",
            )
        return state, error

    async def _serve(self, dpid: int, datapath: Datapath) -> None:
        with self._admission.admitting(dpid):
            self._queue.switch_connected()
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._admission.watch(dpid))
                await self._mastership.serve(datapath, partial(self._drive, dpid, datapath))

    async def _drive(self, dpid: int, datapath: Datapath) -> None:
        switches, standings = self._switches, self._standings  # of this term
        switch = switches.get(dpid) or Switch(
            dpid,
            self._settings.hosts_per_port,
            lambda: self._switch_changed(switch),
            self._probe_arrived if self._settings.probe_interval else None,
            self._head_start,
        )
        switches[dpid] = switch
        switch.local.allow_writes(self._writing)
        if self._queue.wiring and dpid in self._queue.wiring.names:
            switch.manage(self._queue.wiring.roles[dpid])
        try:
            await switch.drive(datapath)
        finally:
            standings.pop(dpid, None)
            if switch.programmed is None:
                del switches[dpid]

    def _switch_changed(self, switch: Switch) -> None:
        wiring = self._queue.wiring
        is_rewired = wiring is not None and self._ports.report(switch, wiring)
        self._pace.notice(
            pressing=is_rewired or not any(one.is_writing for one in self._switches.values())
        )

    def _name_switches(self) -> None:
        """Admit the newest plan's switches, and those that still forward by the last good one."""
        newest, wiring = self._queue.newest, self._queue.wiring
        dpids = {node.dpid for node in newest.plan.topology.nodes} if newest else set()
        self._admission.name(dpids.union(wiring.names if wiring else ()))

    def _plan_changed(self) -> None:
        self._name_switches()
        if wiring := self._queue.wiring:
            self._head_start.begin(len(wiring.names))
            if self._prober is not None:
                self._prober.expect(wiring)
            for switch in self._connected(wiring):
                switch.manage(wiring.roles[switch.dpid])
                self._ports.report(switch, wiring)
        self._pace.notice(pressing=True)

    async def _run(self) -> None:
        """Step the rollout at each event. A step works from all that is known when it begins."""
        due = None
        while True:
            await self._pace.next_step(due)
            try:
                due = await self._advance()
            except Exception as error:  # The switches keep their tables.
                log_event("rollout_failed", logging.ERROR, error=error)
                due = asyncio.get_running_loop().time() + _RETRY_AFTER_FAULT_SECONDS

    async def _advance(self) -> float | None:
        """Take one step, and return the time by which to take another."""
        if self._queue.ready is None or not self._writing:
            return None
        queued, intent = self._queue.ready
        if self._awaits_survey and self._prober and not self._prober.has_surveyed(intent.wiring):
            return None
        self._awaits_survey = False
        programmed = {
            dpid: switch.programmed
            for dpid, switch in self._switches.items()
            if switch.programmed and dpid in intent.wiring.names
        }
        idle = [switch for switch in self._connected(intent.wiring) if switch.idle]
        down = self._dead_ends(intent.wiring)
        if (down - self._down) & intent.wiring.live:
            self._head_start.begin(len(intent.wiring.names))
        self._down, hurried = down, self._head_start.is_on
        rollout, now = self._rollout, asyncio.get_running_loop().time()
        with stage("diff"):
            step = await work_on(
                queued.plan, partial(rollout.step, intent, programmed, down, now, hurried=hurried)
            )
        if rollout is not self._rollout:  # A new term began meanwhile.
            return None
        if step.labels:
            self._term.store({str(dpid): one.items() for dpid, one in step.labels.items()})
        # A switch that changed meanwhile has asked for another step, and sits this one out.
        steady = [each for each in idle if each.idle and each.programmed is programmed[each.dpid]]
        self._record(step, steady, queued)
        self._announce(queued, intent.wiring)
        writable = {switch.dpid: switch for switch in steady}
        for dpid in writable.keys() - step.writes.keys() if not hurried else ():
            writable[dpid].refusal = None
        for dpid, patch in step.writes.items():
            if self._writing and dpid in writable:
                writable[dpid].write(patch)
        if not hurried:
            return step.due
        connected = (step.switches.get(each.dpid) for each in self._connected(intent.wiring))
        moving = step.is_urgent or any(one and one.urgent for one in connected)
        awaits_plan = down & intent.wiring.live or self._queue.ready != (queued, intent)
        if not (moving or awaits_plan):
            self._head_start.end()
        return now if step.is_urgent else max(now, self._head_start.ends_at)

    def _record(self, step: Step, steady: list[Switch], queued: QueuedPlan) -> None:
        """Note how each switch stands, if it has been read on its present connection."""
        for dpid in self._standings.keys() - step.switches.keys():
            del self._standings[dpid]
        for dpid in {*self._standings, *(switch.dpid for switch in steady)}:
            switch, standing = self._switches[dpid], step.switches[dpid]
            self._standings[dpid] = queued, standing
            switch.short_of_room = bool(standing.shortage or standing.left_out)
            if standing.forwarding:
                switch.revision = queued.revision

    def _announce(self, queued: QueuedPlan, wiring: Wiring) -> None:
        standings = [self._standings.get(switch.dpid) for switch in self._connected(wiring)]
        forwarding = {each is not None and each[1].forwarding for each in standings}
        if forwarding == {True} and queued is not self._announced:
            self._announced = queued
            self._queue.confirm(queued)
            if not queued.steps_left:
                log_event("plan_installed", revision=queued.revision, switches=len(standings))
                self._term.installed(queued.revision)
            if queued is self._queue.newest:
                self._is_installed.set()

    def _probe(self) -> None:
        if self._prober is not None and (wiring := self._queue.wiring):
            self._prober.send_round(self._connected(wiring))
            if self._awaits_survey:
                self._pace.notice(pressing=False)

    def _probe_arrived(self, dpid: int, packet: PacketIn) -> None:
        if self._prober is not None:
            self._prober.receive(dpid, packet)

    def _probed(self, before: Findings, findings: Findings) -> None:
        self._observer.change_findings(before, findings)
        self._pace.notice(pressing=True)

    def _dead_ends(self, wiring: Wiring) -> set[Port]:
        """The ports that faulty links leave from. Traffic leaves them before there is a new plan.

        As in a plan, a port that is down takes both directions with it.
        """
        findings = self._prober.findings if self._prober else Findings()
        faulty = wiring.links & {*findings.silent, *findings.miswired}
        down = self._ports.down(self._connected(wiring), wiring)
        return down | wiring.leading_to(down) | wiring.leaving(faulty)

    def _stop_probing(self) -> None:
        if self._prober is not None:
            self._prober.stop()
        self._prober = None

    def _tend_neighbours(self) -> None:
        hosts = sum(switch.gateway.hosts for switch in self._switches.values())
        stretch = max(1.0, hosts / REFRESH_SECONDS / _MOST_REFRESHES_PER_SECOND)
        for switch in self._switches.values():
            switch.tend_neighbours(stretch)

    def _measured_network(self) -> tuple[Plan | None, dict[int, Datapath]]:
        if self._queue.ready is None:
            return None, {}
        queued, intent = self._queue.ready
        switches = self._connected(intent.wiring)
        return queued.plan, {each.dpid: each.datapath for each in switches if each.datapath}

    def _connected(self, wiring: Wiring) -> list[Switch]:
        switches = self._switches.values()
        return [switch for switch in switches if switch.connected and switch.dpid in wiring.names]


async def _every(seconds: float, chore: Callable[[], None]) -> None:
    while True:
        await asyncio.sleep(seconds)
        try:
            chore()
        except Exception as error:
            log_event("switch_chore_failed", logging.ERROR, error=error, chore=chore.__name__)
