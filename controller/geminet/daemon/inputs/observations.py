"""How sources change the inputs: ports, the findings of probes, cables and counted traffic."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from geminet.daemon.inputs.journal import Note
from geminet.daemon.inputs.snapshot import Inputs
from geminet.daemon.inputs.state import State
from geminet.daemon.inputs.writes import log_outcome, measuring, traffic_note
from geminet.daemon.settings import Settings
from geminet.errors import first_few
from geminet.logs import log_event
from geminet.network.cables import Cable, with_news
from geminet.network.demands import Demands
from geminet.network.faults import PORT_STATES, Fault, Findings, describe_small_mtu


class Observations:
    """The daemon's `Observer`.

    News of a link takes effect even if it cannot be stored, and takes a revision if a link changes.
    """

    def __init__(self, state: State, settings: Settings) -> None:
        self._state, self._settings = state, settings

    async def follow_settings(self, *, has_sources: bool) -> None:
        """Forget stored faults whose end nothing would report now, and turn discovery on."""
        inputs, settings = self._state.inputs, self._settings
        if inputs.topology is None:
            return
        observed = inputs.observed
        if not has_sources:
            observed = replace(observed, ports={})
        if not (has_sources and settings.probe_interval):
            observed = replace(observed, findings=Findings())
        if settings.discover and observed.cables is None:
            observed = replace(observed, cables=())
        if observed != inputs.observed:
            note = Note("port", "links taken as the settings now allow them to be observed")
            await self._state.amend(lambda now: replace(now, observed=observed), note)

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
