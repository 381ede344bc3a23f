"""How sources change the inputs: ports, the findings of probes, cables, link state and traffic."""

import asyncio
import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from geminet.daemon.inputs.journal import Note
from geminet.daemon.inputs.snapshot import Inputs
from geminet.daemon.inputs.state import State
from geminet.daemon.inputs.writes import Writes, log_outcome, measuring, traffic_note
from geminet.daemon.interfaces import Known
from geminet.daemon.refusals import Reason, Refusal
from geminet.daemon.settings import Settings
from geminet.errors import first_few
from geminet.logs import log_event
from geminet.network.cables import Cable, with_news
from geminet.network.demands import Demands
from geminet.network.drains import LinkName, describe_links
from geminet.network.faults import PORT_STATES, Fault, Findings, describe_small_mtu
from geminet.network.learned import Learned
from geminet.traffic.doubts import Doubt


class Observations:
    """The daemon's `Observer`.

    News of a link takes effect even if it cannot be stored, and takes a revision if a link changes.
    """

    def __init__(self, state: State, writes: Writes, settings: Settings) -> None:
        self._state, self._writes, self._settings = state, writes, settings

    def known(self) -> Known | None:
        inputs = self._state.inputs
        if inputs.topology is None or not self._state.leadership.leading:
            return None
        return Known(inputs.topology, inputs.last_matrix, inputs.classes)

    async def follow_settings(self, *, sees_ports: bool) -> None:
        """Forget stored faults whose end nothing would report now, and turn discovery on.

        Without BGP, what was once learned by it becomes configuration, which clients can change.
        """
        inputs, settings = self._state.inputs, self._settings
        if inputs.topology is None and inputs.declared_topology is None:
            return
        observed, declared = inputs.observed, inputs.declared_topology
        if settings.bgp:
            learned = replace(
                observed.learned or Learned(), default_capacity=settings.default_capacity
            )
            observed = replace(observed, learned=learned)
        elif observed.learned:
            observed = replace(observed, learned=None)
            shown = inputs.topology and inputs.cabled_topology
            declared = shown and shown.with_links(replace(one, fault=None) for one in shown.links)
        if not sees_ports:
            observed = replace(observed, ports={})
        if not (sees_ports and settings.probe_interval):
            observed = replace(observed, findings=Findings())
        if settings.discover and observed.cables is None:
            observed = replace(observed, cables=())
        if observed != inputs.observed:
            note = Note("port", "links taken as the settings now allow them to be observed")
            edit = partial(replace, observed=observed, declared_topology=declared)
            await self._state.amend(edit, note)

    def change_port(self, node: str, port: int, fault: Fault | None) -> None:
        def edit(inputs: Inputs) -> Inputs:
            ports = {one: was for one, was in inputs.observed.ports.items() if one != (node, port)}
            return _observing(inputs, ports=ports | ({(node, port): fault} if fault else {}))

        note = Note("port", f"port {port} of {node} {PORT_STATES[fault]}", f"switch {node}")
        facts: dict[str, Any] = {"node": node, "port": port, "up": not fault, "fault": fault}
        log_outcome(self._state.amend(edit, note), "port_changed", **facts)

    def change_findings(self, before: Findings, findings: Findings) -> None:
        for link in sorted(findings.narrow - before.narrow, key=str):
            ends: dict[str, Any] = {"source": link.source, "target": link.target}
            log_event("small_mtu", logging.WARNING, **ends, detail=describe_small_mtu(link))
        detail = "; ".join(sorted(_news(before, findings)))
        written = self._state.amend(
            lambda inputs: _observing(inputs, findings=findings), Note("probe", detail, "switches")
        )
        level = logging.WARNING if _is_worse(before, findings) else logging.INFO
        log_outcome(written, "probed", level, detail=detail)

    def add_cables(self, found: list[Cable]) -> None:
        default = self._settings.default_capacity
        found = [cable._replace(speed=cable.speed or default) for cable in found]
        if not (new := sorted(set(found) - set(self._state.inputs.observed.cables or ()), key=str)):
            return

        def edit(inputs: Inputs) -> Inputs:
            return _observing(inputs, cables=with_news(inputs.observed.cables or (), found))

        detail = first_few([f"{near[0]} - {far[0]}" for near, far, _ in new])
        written = self._state.amend(edit, Note("discovery", detail, "switches"))
        log_outcome(written, "cables_discovered", detail=detail)

    def add_counted_traffic(self, counted: Demands) -> None:
        def edit(inputs: Inputs) -> Inputs:
            return replace(measuring(counted, inputs), counted=counted)

        note = traffic_note("measurement", counted)._replace(by="switches")
        log_outcome(self._state.write(edit, note), "traffic_measured", logging.DEBUG)

    def learn(self, learned: Learned) -> asyncio.Future[int]:
        before = self._state.inputs.observed.learned or Learned()
        learned = replace(learned, default_capacity=self._settings.default_capacity)
        detail = _learned_news(before, learned)

        def edit(inputs: Inputs) -> Inputs:
            return _observing(inputs, learned=learned)

        written = self._state.amend(edit, Note("link-state", detail, "BGP-LS"))
        log_outcome(written, "topology_learned", detail=detail)
        return asyncio.ensure_future(_revision_of(written))

    def doubt(self, subject: str, doubts: list[Doubt]) -> None:
        def edit(inputs: Inputs) -> Inputs:
            return replace(inputs, doubts={**inputs.doubts, subject: doubts})

        if self._state.leadership.leading and doubts != self._state.inputs.doubts.get(subject, []):
            detail = "; ".join(doubt.detail for doubt in doubts)
            outcome = (
                ("source_doubted", logging.WARNING) if doubts else ("source_trusted", logging.INFO)
            )
            written = self._state.amend(edit, Note("doubtful", detail, subject))
            log_outcome(written, *outcome, subject=subject, detail=detail)

    async def add_collected_traffic(self, measured: Demands, doubts: list[Doubt], by: str) -> None:
        try:
            await self._writes.add_collected(measured, doubts, by)
        except Refusal as refusal:
            if refusal.reason is not Reason.HELD:
                log_event(
                    "write_failed", logging.ERROR, write="traffic_collected", detail=str(refusal)
                )
            return
        log_event("traffic_collected", logging.DEBUG, revision=self._state.inputs.revision, by=by)


async def _revision_of(written: asyncio.Future[Inputs]) -> int:
    """0 if the write failed, which has been logged."""
    await asyncio.wait([written])
    return 0 if written.exception() else written.result().revision


def _learned_news(before: Learned, now: Learned) -> str:
    old, new = (
        Counter(LinkName(link.source, link.target) for link in one.topology.links if link.up)
        for one in (before, now)
    )
    news = [f"withdrawn: {describe_links(old - new)}"] * bool(old - new)
    news += [f"advertised: {describe_links(new - old)}"] * bool(old and new - old)
    return "; ".join(news) or f"{len(now.topology.nodes):,} nodes, {new.total():,} links"


def _observing(inputs: Inputs, **news: Any) -> Inputs:
    return replace(inputs, observed=replace(inputs.observed, **news))


def _is_worse(before: Findings, now: Findings) -> bool:
    new_faults = {*now.silent, *now.miswired} - {*before.silent, *before.miswired}
    return bool(new_faults or now.deaf - before.deaf) or now.mass_silence > before.mass_silence


def _news(before: Findings, now: Findings) -> Iterator[str]:
    """Say in words how the findings have changed."""
    yield from (f"{link} is silent" for link in now.silent - before.silent)
    for link, (node, port) in now.miswired.items() - before.miswired.items():
        yield f"{link} is miswired, and ends at port {port} of {node}"
    for link in {*before.silent, *before.miswired} - {*now.silent, *now.miswired}:
        yield f"{link} has no fault any more"
    yield from (f"{link} drops full-sized packets" for link in now.narrow - before.narrow)
    yield from (f"{link} carries full-sized packets" for link in before.narrow - now.narrow)
    yield from (f"{node} does not hear its own probes" for node in now.deaf - before.deaf)
    yield from (f"{node} is no longer deaf to probes" for node in before.deaf - now.deaf)
    if now.mass_silence != before.mass_silence:
        yield (
            "most links are silent, and are kept" if now.mass_silence else "most links answer again"
        )
