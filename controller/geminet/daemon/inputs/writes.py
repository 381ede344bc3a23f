"""How clients and the clock change the inputs."""

import asyncio
import hashlib
import json
import logging
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

from geminet.daemon.inputs.classes import ClassesFile, classes_note, with_classes
from geminet.daemon.inputs.draining import Draining, notes_on_changes
from geminet.daemon.inputs.journal import Note
from geminet.daemon.inputs.screening import Screening
from geminet.daemon.inputs.snapshot import Inputs
from geminet.daemon.inputs.state import State
from geminet.daemon.inputs.topologies import TopologyEffect, topology_effect, with_topology
from geminet.daemon.metrics import Metrics
from geminet.daemon.settings import Settings
from geminet.daemon.workers import Worker
from geminet.formats.plans.classes import classes_from_document
from geminet.formats.plans.pair_rules import rules_from_document
from geminet.formats.topologies.node_link import topology_to_document
from geminet.formats.topologies.reading import Reading, TopologyDefaults
from geminet.logs import log_event
from geminet.network.changes import LinkChange
from geminet.network.demands import Demands
from geminet.network.faults import Findings
from geminet.network.learned import Learned
from geminet.network.topology import Topology
from geminet.network.units import format_rate
from geminet.planning.policy import PathPolicy
from geminet.traffic.by_class import class_names, require_known, within
from geminet.traffic.doubts import Doubt, demand_doubts, topology_doubts

Parsed = TypeVar("Parsed")
ReadTopology = Callable[[TopologyDefaults], Reading]

# Timers run on a clock that ignores the time of day being set, and drains do not.
_LONGEST_SLEEP_SECONDS = 30.0
_SHORTEST_SLEEP_SECONDS = 0.05


class ScreenedTopology(NamedTuple):
    """An uploaded topology, and what would come of taking it."""

    reading: Reading
    doubts: list[Doubt]
    inputs: Inputs
    effect: TopologyEffect


class Writes:
    """The writes that clients can make.

    Each write returns its revision. Callers pass a reader, which is run off the event loop.
    """

    def __init__(
        self, state: State, draining: Draining, metrics: Metrics, settings: Settings
    ) -> None:
        self.draining = draining
        self.screening = Screening(state, holds=settings.hold_doubtful)
        self._state = state
        self._metrics = metrics
        self._settings = settings
        # Apart, so that news of a dead link never queues behind matrices.
        self._uploads = Worker("uploads")
        self._link_changes = Worker("link-changes")

    async def read_topology(self, read: ReadTopology) -> ScreenedTopology:
        """Read and screen a topology, and change nothing."""

        def screen() -> ScreenedTopology:
            settings, before = self._settings, self._state.inputs
            reading = read(settings.topology_defaults)
            after = self._declaring(reading.topology, before)
            after = after.settled(time.time(), settings.flap_hold)
            old, new = (one.topology and _as_cabled(one) for one in (before, after))
            doubts = topology_doubts(new, old, before.last_matrix) if new else []
            return ScreenedTopology(reading, doubts, after, topology_effect(before, after))

        return await self._parse(self._uploads, screen)

    async def put_topology(self, read: ReadTopology) -> tuple[int, Reading, TopologyEffect]:
        reading, doubts, _, foreseen = await self.read_topology(read)
        edit = partial(self._declaring, reading.topology)
        note = _topology_note(reading.topology, foreseen)
        if reading.facts()["warnings"]:  # The rest is in the reply.
            _log_reading(reading)
        before, after = await self.screening.write("topology", edit, note, doubts)
        return after.revision, reading, await self._logged_effect(before, after)

    async def confirm(self, number: int) -> tuple[int, TopologyEffect]:
        """Apply a held upload."""
        before, after = await self.screening.confirm(number)
        if after.declared_topology is before.declared_topology:
            return after.revision, TopologyEffect()
        return after.revision, await self._logged_effect(before, after)

    async def put_demands(self, read: Callable[[Topology], Demands]) -> int:
        demands, doubts = await self._uploads.run(partial(self._read_matrix, read))
        edit, note = partial(_predicting, demands), traffic_note("demands", demands)
        return (await self.screening.write("demands", edit, note, doubts)).after.revision

    async def add_measurement(self, read: Callable[[Topology], Demands]) -> int:
        measured, doubts = await self._uploads.run(partial(self._read_matrix, read))
        edit, note = partial(measuring, measured), traffic_note("measurement", measured)
        return (await self.screening.write("demands", edit, note, doubts)).after.revision

    async def add_collected(self, measured: Demands, doubts: list[Doubt], by: str) -> None:
        """Add what a collector has measured. It is screened like an upload."""
        measured = within(measured, self._state.inputs.classes)
        _, found = await self._uploads.run(partial(self._read_matrix, lambda _: measured))
        note = traffic_note("measurement", measured)._replace(by=by)
        await self.screening.write("demands", partial(measuring, measured), note, doubts + found)

    async def put_pairs(self, read_document: Callable[[], object]) -> int:
        topology = self._state.inputs.require_topology()
        rules = await self._parse(
            self._uploads, lambda: rules_from_document(read_document(), topology)
        )
        policy = PathPolicy(paths_per_pair=self._settings.paths_per_pair, rules=rules)
        note = Note("pairs", f"rules for pairs: {len(rules):,}")
        written = self._state.write(lambda inputs: replace(inputs, rules=policy.rules), note)
        return (await written).revision

    async def put_classes(self, read_document: Callable[[], object]) -> int:
        topology = self._state.inputs.topology
        classes = await self._parse(
            self._uploads, lambda: classes_from_document(read_document(), topology)
        )
        self._settings.check_classes(classes)
        written = self._state.write(partial(with_classes, classes), classes_note(classes))
        return (await written).revision

    async def load_classes_file(self, file: ClassesFile) -> None:
        await self._state.write(file.applied_to, classes_note(file.classes, "--classes"))

    async def change_links(
        self, read: Callable[[], tuple[Sequence[LinkChange], bool]]
    ) -> tuple[int, list[str]]:
        """Change links. `read` gives the changes, and whether their drains are forced.

        Returns the revision, and notes on links that stay down or drained.
        """
        changes, force = await self._parse(self._link_changes, read)
        after = await self.draining.change_links(changes, force=force)
        return after.revision, notes_on_changes(changes, after)

    async def load_topology_file(self, reading: Reading) -> None:
        """Use the file, unless the stored state began from the same one and so is newer.

        It is the same if its bytes or its network are, so that better readers change no state.
        """
        settings, topology, before = self._settings, reading.topology, self._state.inputs
        _log_reading(reading)
        options = settings.format, settings.topology_defaults, settings.column
        network, file = (
            hashlib.sha256(text.encode()).hexdigest()
            for text in (json.dumps(topology_to_document(topology)), f"{reading.digest}{options}")
        )
        digest, stored = f"{network} {file}", before.topology_file_digest.split()

        def noting(inputs: Inputs) -> Inputs:
            return replace(inputs, topology_file_digest=digest)

        def edit(inputs: Inputs) -> Inputs:
            return noting(self._declaring(topology, inputs))

        is_same = network in stored or file in stored
        if not is_same and len(stored) == 1 and _may_be_read_anew(reading, before):
            detail = (
                "an earlier version read this file differently, or it has been edited; the stored "
                "topology stays, until geminet send-topology or the next edit replaces it"
            )
            log_event("topology_file_not_loaded", logging.WARNING, detail=detail)
            is_same = True
        if not is_same:
            foreseen = topology_effect(before, edit(before).settled(time.time(), 0))
            note = _topology_note(topology, foreseen)._replace(by="--topology")
            await self._logged_effect(before, await self._state.write(edit, note))
        elif digest != before.topology_file_digest:
            await self._state.amend(noting, Note("topology", "unchanged", "--topology"))

    async def keep_time(self) -> None:
        """Begins and ends drains, and lets flapping links return, when their time comes."""
        changed = asyncio.Event()
        self._state.on_change(changed.set)
        while True:
            changed.clear()
            inputs = self._state.inputs
            due = inputs.next_unsettling()
            wait = _LONGEST_SLEEP_SECONDS if due is None else due - time.time()
            if wait <= 0:
                timed = self._state.amend(lambda same: same, _timer_note(inputs))
                log_outcome(timed, "timer_fired")
                await asyncio.wait([timed])
                wait = _SHORTEST_SLEEP_SECONDS if timed.exception() is None else 1
            # Python 3.11's wait_for loses a cancellation that comes together with the change.
            with suppress(TimeoutError):
                async with asyncio.timeout(min(wait, _LONGEST_SLEEP_SECONDS)):
                    await changed.wait()

    def _declaring(self, topology: Topology, inputs: Inputs) -> Inputs:
        if self._settings.bgp and inputs.observed.learned is None:
            nothing_yet = Learned(default_capacity=self._settings.default_capacity)
            inputs = replace(inputs, observed=replace(inputs.observed, learned=nothing_yet))
        return with_topology(topology, inputs, discovering=self._settings.discover)

    async def _logged_effect(self, before: Inputs, after: Inputs) -> TopologyEffect:
        effect = await self._uploads.run(partial(topology_effect, before, after))
        for note in effect.notes:
            log_event("topology_replaced", logging.WARNING, revision=after.revision, detail=note)
        return effect

    def _read_matrix(self, read: Callable[[Topology], Demands]) -> tuple[Demands, list[Doubt]]:
        inputs = self._state.inputs
        topology = inputs.require_topology()
        with self._metrics.stage_seconds.labels("parse").time():
            demands = read(topology)
        require_known(demands.classes, class_names(inputs.classes), "class")
        with self._metrics.stage_seconds.labels("check").time():
            return demands, demand_doubts(demands, inputs.last_matrix, topology, inputs.counted)

    async def _parse(self, worker: Worker, read: Callable[[], Parsed]) -> Parsed:
        with self._metrics.stage_seconds.labels("parse").time():
            return await worker.run(read)


def _log_reading(reading: Reading) -> None:
    facts: dict[str, Any] = reading.facts()
    if any(facts.values()):
        level = logging.WARNING if facts["warnings"] else logging.INFO
        log_event("topology_read", level, format=reading.format, **facts)


def _may_be_read_anew(reading: Reading, stored: Inputs) -> bool:
    """Whether a version that kept no digest of the bytes may have read this very file otherwise.

    Every rule that has been added since makes an assumption, and none changes the set of nodes.
    """
    nodes = stored.topology.node_ids if stored.topology else ()
    return bool(reading.assumptions) and set(nodes) == set(reading.topology.node_ids)


def _as_cabled(inputs: Inputs) -> Topology:
    """The topology with its discovered links, whatever faults the sources see."""
    observed = replace(inputs.observed, ports={}, findings=Findings())
    return observed.applied_to(inputs.cabled_topology)


def _predicting(demands: Demands, inputs: Inputs) -> Inputs:
    # A class may have gone while the matrix waited, or was held.
    return replace(inputs, demands=within(demands, inputs.classes), demands_at=time.time())


def measuring(measured: Demands, inputs: Inputs) -> Inputs:
    measurements = inputs.measurements.with_measurement(within(measured, inputs.classes))
    return replace(inputs, demands=None, measurements=measurements, demands_at=time.time())


def _topology_note(topology: Topology, effect: TopologyEffect) -> Note:
    size = f"{len(topology.nodes):,} nodes, {len(topology.links):,} links"
    return Note("topology", "; ".join([size, *effect.notes]))


def traffic_note(kind: str, demands: Demands) -> Note:
    return Note(kind, format_rate(float(demands.matrix.sum())))


def _timer_note(inputs: Inputs) -> Note:
    now, since = time.time(), inputs.settled_at
    news = [
        f"the drain of {drain.subject()} {word}"
        for drain in inputs.drains
        for word, at in (("begins", drain.start), ("ends", drain.end))
        if at and since < at <= now
    ]
    damped = inputs.flaps.damped_until
    news += [f"{one[0]} -> {one[1]} has stopped flapping" for one in damped if damped[one] <= now]
    return Note("timer", "; ".join(news))


def log_outcome(
    written: asyncio.Future[Inputs], event: str, level: int = logging.INFO, **facts: Any
) -> None:
    """Log what becomes of a write that no client waits for."""

    def report(_: object) -> None:
        if error := written.exception():
            log_event("write_failed", logging.ERROR, error=error, write=event, **facts)
        else:
            log_event(event, level, revision=written.result().revision, **facts)

    written.add_done_callback(report)
