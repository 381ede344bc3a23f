"""Sends a round of probes at every interval, and reports what they find."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace

from geminet.network.cables import Cable
from geminet.network.changes import Port
from geminet.network.faults import Findings, LinkEnds
from geminet.switches.sensing.cabling import FRESH_ROUNDS, MISSES_FOR_A_FAULT, Cabling
from geminet.switches.sensing.ports import working_ports
from geminet.switches.sensing.probes import Probe, Signer
from geminet.switches.sync.switch import Switch
from geminet.switches.tables.entries import CONTROLLER, TABLE, PacketIn, PacketOut
from geminet.switches.tables.wiring import Wiring
from geminet.switches.wire.datapath import Datapath
from geminet.switches.wire.messages import ProtocolError

_SURVEY_ROUNDS = 2
_SURVEY_SECONDS = 10.0  # Open vSwitch waits up to 8 s before it connects again.


class Prober:
    """Probes links for one term of leading. With `on_cables`, it probes unnamed ports too."""

    def __init__(
        self,
        seconds: float,
        earlier: Findings,
        on_findings: Callable[[Findings, Findings], None],
        on_cables: Callable[[list[Cable]], None] | None,
    ) -> None:
        self.findings = earlier
        self.notes: dict[str, list[str]] = {}  # by node: its edge ports that lead to a switch
        self._seconds, self._on_findings, self._on_cables = seconds, on_findings, on_cables
        self._cabling, self._signer = Cabling(earlier), Signer()
        self._wiring: Wiring | None = None
        self._round = 0
        self._sending: dict[Datapath, asyncio.Task[None]] = {}
        self._unheard: Counter[int] = Counter()  # by dpid: probes to itself that have not come back
        self._deaf = earlier.deaf
        self._cables: list[Cable] = []  # as last found
        self._reported = False  # since the topology's links last changed
        self._rounds_with_everyone = 0
        self._survey_ends = math.inf

    def has_surveyed(self, wiring: Wiring) -> bool:
        """Whether discovery has had its first look at every switch, and the wiring shows it.

        It is not awaited for ever: the time runs from the first call.
        """
        patience = _SURVEY_SECONDS + _SURVEY_ROUNDS * self._seconds
        self._survey_ends = min(self._survey_ends, time.monotonic() + patience)
        if time.monotonic() >= self._survey_ends:
            return True
        named = {port for link in wiring.links for port in (link.near, link.far)}
        shown = all(not named.isdisjoint(cable[:2]) for cable in self._cables)
        return self._rounds_with_everyone > _SURVEY_ROUNDS and shown

    def cannot_probe(self, switch: Switch) -> bool:
        """Whether a switch that has been read lacks the flows, or its probes to itself are lost."""
        lacks_flows = switch.local.is_at_rest and not switch.local.catches_probes
        return lacks_flows or self._is_deaf(switch)

    def _is_deaf(self, switch: Switch) -> bool:
        return self._unheard[switch.dpid] > FRESH_ROUNDS

    def expect(self, wiring: Wiring) -> None:
        before, self._wiring = self._wiring, wiring
        if before is None or before.links != wiring.links:
            self._cabling.expect(wiring.links)
            self._reported = False  # The topology may have dropped some that are still there.
            self._report_findings()

    def send_round(self, switches: list[Switch]) -> None:
        """Send each switch its probes, unless it has not yet confirmed the last."""
        if (wiring := self._wiring) is None:
            return
        self._round += 1
        listening = {
            wiring.names[switch.dpid]: switch
            for switch in switches
            if switch.dpid in wiring.names and switch.local.catches_probes
        }
        working = {node: working_ports(switch) for node, switch in listening.items()}
        deaf = {node for node, one in listening.items() if self._is_deaf(one)}
        self._cabling.changed |= deaf != self._deaf
        self._deaf = frozenset(deaf)
        watched = {link for link in wiring.links if _is_open(link, working)}
        self._cabling.begin_round(watched, wiring.links_in_use)
        self._report_findings()
        self._note_cabled_edges(wiring)
        if self._on_cables is not None:
            self._discover(wiring, listening, working, self._on_cables)
        self._sending = {path: task for path, task in self._sending.items() if not task.done()}
        for node, switch in listening.items():
            roles = wiring.roles[switch.dpid]
            ports = working[node] - {prefix.port for prefix in roles.prefixes}
            ports = ports & roles.links if self._on_cables is None else ports
            if switch.datapath is not None and switch.datapath not in self._sending:
                sending = self._send(switch, switch.datapath, node, ports)
                self._sending[switch.datapath] = asyncio.create_task(sending)

    def stop(self) -> None:
        for task in self._sending.values():
            task.cancel()
        self._cabling.changed = False  # A report may still be due.

    async def _send(self, switch: Switch, datapath: Datapath, node: str, ports: set[int]) -> None:
        own = Probe(switch.dpid, TABLE, self._round, time.monotonic())
        probes = [
            Probe(own.dpid, port, own.round, own.sent_at, large)
            for port in sorted(ports)
            for large in self._cabling.probes_for((node, port), own.round)
        ]
        packets = [PacketOut(one.port, self._signer.frame(one)) for one in (*probes, own)]
        self._unheard[switch.dpid] += 1
        with suppress(ProtocolError, OSError):  # Its connection ends, and nothing is concluded.
            taken = await datapath.send(packets)
            # By port. A large probe comes last.
            sent = {one.port: one.large for one, was in zip(probes, taken, strict=False) if was}
            # If it has taken so long, the probes that did arrive may have been ignored as stale.
            for port, large in sent.items() if self._round - own.round <= FRESH_ROUNDS // 2 else ():
                self._cabling.sent((node, port), own.round, time.monotonic(), large=large)
            unheard = self._unheard[switch.dpid]
            if unheard >= MISSES_FOR_A_FAULT and unheard.bit_count() == 1:
                switch.audit()  # Someone may have wiped its tables. It looks ever less often.

    def receive(self, dpid: int, packet: PacketIn) -> None:
        probe, names = self._signer.read(packet.frame), self._wiring.names if self._wiring else {}
        if probe is None or probe.round <= self._round - FRESH_ROUNDS:
            return
        if dpid not in names or probe.dpid not in names:
            return
        if probe.port != TABLE:
            source, arrival = (names[probe.dpid], probe.port), (names[dpid], packet.port)
            self._cabling.heard(source, arrival, probe.round, large=probe.large)
        elif (probe.dpid, packet.port) == (dpid, CONTROLLER):
            self._unheard[dpid] = 0
            self._cabling.caught_up(names[dpid], probe.sent_at - self._seconds / 4)
        if self._cabling.changed:  # Later, so that both directions of a cable share one plan.
            asyncio.get_running_loop().call_later(self._seconds / 50, self._report_findings)

    def _note_cabled_edges(self, wiring: Wiring) -> None:
        self.notes = {}
        for near, (node, port) in sorted(self._cabling.arrivals(self._round).items()):
            if (node, port) in wiring.edges:
                note = f"port {port} has a prefix, but is cabled to port {near[1]} of {near[0]}"
                self.notes.setdefault(node, []).append(note)

    def _report_findings(self) -> None:
        if self._cabling.changed:
            self._cabling.changed = False
            if (findings := replace(self._cabling.findings(), deaf=self._deaf)) != self.findings:
                before, self.findings = self.findings, findings
                self._on_findings(before, findings)

    def _discover(
        self,
        wiring: Wiring,
        listening: Mapping[str, Switch],
        working: Mapping[str, set[int]],
        report: Callable[[list[Cable]], None],
    ) -> None:
        def speed(port: Port) -> float | None:
            state = (listening[port[0]].ports or {}).get(port[1])
            return state.speed if state else None

        cables = [
            Cable(near, far, min(filter(None, (speed(near), speed(far))), default=None))
            for near, far in sorted(self._cabling.cables(self._round))
            # The last probes over a port are still recent just after it has gone down.
            if all(port in working.get(node, ()) for node, port in (near, far))
        ]
        self._rounds_with_everyone += len(listening) == len(wiring.names)
        if cables != self._cables or not self._reported:
            self._cables, self._reported = cables, True
            report(cables)


def _is_open(link: LinkEnds, working: Mapping[str, set[int]]) -> bool:
    """Whether a probe could cross the link and be heard."""
    if link.source not in working or link.target not in working:
        return False
    far_end_works = link.target_port is None or link.target_port in working[link.target]
    return link.source_port in working[link.source] and far_end_works
