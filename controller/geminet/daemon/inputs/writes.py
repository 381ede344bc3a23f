"""How clients and the clock change the inputs, and how uploads are screened."""

import asyncio
import hashlib
import json
import logging
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from geminet.daemon.caller import actor
from geminet.daemon.inputs.draining import Draining
from geminet.daemon.inputs.journal import Note
from geminet.daemon.inputs.snapshot import Inputs
from geminet.daemon.inputs.state import Edit, State
from geminet.daemon.metrics import Metrics
from geminet.daemon.refusals import Reason, Refusal
from geminet.daemon.settings import Settings
from geminet.daemon.workers import Worker
from geminet.formats.plans.pair_rules import rules_from_document
from geminet.formats.syntax.times import now_as_text
from geminet.formats.topologies.node_link import topology_to_document
from geminet.formats.topologies.reading import Reading
from geminet.logs import log_event
from geminet.network.cables import carried_over
from geminet.network.changes import LinkChange
from geminet.network.demands import Demands
from geminet.network.drains import with_drains
from geminet.network.faults import Findings
from geminet.network.topology import Topology
from geminet.network.units import format_rate
from geminet.planning.policy import PathPolicy
from geminet.traffic.doubts import Doubt, demand_doubts, topology_doubts

Parsed = TypeVar("Parsed")

# Timers run on a clock that ignores the time of day being set, and drains do not.
_LONGEST_SLEEP_SECONDS = 30.0
_SHORTEST_SLEEP_SECONDS = 0.05


@dataclass(frozen=True)
class HeldUpdate:
    """A doubtful upload that awaits confirmation."""

    id: int
    subject: str
    time: str
    by: str
    doubts: list[Doubt]


class Screening:
    """Flags doubtful uploads and, if so set, holds them until an operator confirms.

    It holds at most one update of each subject, in memory. A later one takes its place.
    """

    def __init__(self, state: State, *, holds: bool) -> None:
        self._state, self._holds = state, holds
        self._held: dict[str, tuple[HeldUpdate, Edit, Note]] = {}
        self._last_id = 0

    @property
    def held(self) -> list[HeldUpdate]:
        return [update for update, _, _ in self._held.values()]

    async def write(self, subject: str, edit: Edit, note: Note, doubts: list[Doubt]) -> int:
        def flagging(inputs: Inputs) -> Inputs:
            return replace(edit(inputs), doubts={**inputs.doubts, subject: doubts})

        self._held.pop(subject, None)
        if not doubts:
            return (await self._state.write(flagging, note)).revision
        details = "; ".join(doubt.detail for doubt in doubts)
        log_event("doubtful_input", logging.WARNING, subject=subject, detail=details)
        if not self._holds:
            flagged = Note("doubtful", f"{subject}: {details}")
            return (await self._state.write(flagging, flagged)).revision
        self._last_id += 1
        update = HeldUpdate(self._last_id, subject, now_as_text(), actor.get(), doubts)
        self._held[subject] = update, edit, note
        self._state.note(Note("held", f"{subject}, as update {update.id}: {details}"))
        detail = f"held as update {update.id} until an operator confirms it: {details}"
        raise Refusal(Reason.HELD, detail)

    async def confirm(self, number: int) -> int:
        update, edit, note = self._take(number)
        confirmed = Note("confirm", f"{update.subject} from {update.by}: {note.detail}")
        return await self.write(update.subject, edit, confirmed, [])

    def discard(self, number: int) -> None:
        update = self._take(number)[0]
        self._state.note(Note("discard", f"{update.subject} from {update.by}"))

    def forget(self) -> None:
        self._held.clear()

    def _take(self, number: int) -> tuple[HeldUpdate, Edit, Note]:
        for update in self.held:
            if update.id == number:
                return self._held.pop(update.subject)
        raise Refusal(Reason.NOT_FOUND, f"no update {number} is held; a later one replaces it")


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

    async def put_topology(
        self, read: Callable[[float | None, bool], Reading]
    ) -> tuple[int, Reading]:
        """Replace the topology. `read` gets the default capacity, and whether discovery is on."""

        def screen() -> tuple[Reading, list[Doubt]]:
            reading = read(self._settings.default_capacity, self._settings.discover)
            inputs = self._state.inputs
            new = _as_cabled(self._declaring(reading.topology, inputs))
            old = None if inputs.declared_topology is None else _as_cabled(inputs)
            return reading, topology_doubts(new, old, _last_matrix(inputs))

        reading, doubts = await self._parse(self._uploads, screen)
        edit, note = partial(self._declaring, reading.topology), _topology_note(reading.topology)
        return await self.screening.write("topology", edit, note, doubts), reading

    async def put_demands(self, read: Callable[[Topology], Demands]) -> int:
        demands, doubts = await self._parse(self._uploads, partial(self._read_matrix, read))
        edit, note = partial(_predicting, demands), traffic_note("demands", demands)
        return await self.screening.write("demands", edit, note, doubts)

    async def add_measurement(self, read: Callable[[Topology], Demands]) -> int:
        measured, doubts = await self._parse(self._uploads, partial(self._read_matrix, read))
        edit, note = partial(measuring, measured), traffic_note("measurement", measured)
        return await self.screening.write("demands", edit, note, doubts)

    async def put_pairs(self, read_document: Callable[[], object]) -> int:
        topology = self._state.inputs.require_topology()
        rules = await self._parse(
            self._uploads, lambda: rules_from_document(read_document(), topology)
        )
        policy = PathPolicy(paths_per_pair=self._settings.paths_per_pair, rules=rules)
        note = Note("pairs", f"rules for pairs: {len(rules):,}")
        written = self._state.write(lambda inputs: replace(inputs, rules=policy.rules), note)
        return (await written).revision

    async def change_links(self, read: Callable[[], tuple[Sequence[LinkChange], bool]]) -> int:
        """Change links. `read` gives the changes, and whether their drains are forced."""
        changes, force = await self._parse(self._link_changes, read)
        return await self.draining.change_links(changes, force=force)

    async def load_topology_file(self, topology: Topology) -> None:
        """Use the file, unless the stored state began from the same one and so is newer."""
        digest = hashlib.sha256(json.dumps(topology_to_document(topology)).encode()).hexdigest()
        if digest != self._state.inputs.topology_file_digest:
            await self._state.write(
                lambda inputs: replace(
                    self._declaring(topology, inputs), topology_file_digest=digest
                ),
                _topology_note(topology)._replace(by="--topology"),
            )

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
            with suppress(TimeoutError):
                await asyncio.wait_for(changed.wait(), min(wait, _LONGEST_SLEEP_SECONDS))

    def _declaring(self, topology: Topology, inputs: Inputs) -> Inputs:
        """Replace the topology. Drains belong to the operator, so it can neither set nor end one.

        It ends what clients have reported. Discovered cables that have a fault are forgotten,
        which is how to be rid of one for good.
        """
        observed, cables = inputs.observed, None
        if self._settings.discover:
            working = filter(observed.works, observed.cables or ())
            cables = carried_over(working, inputs.declared_topology or topology, topology)
        observed = replace(observed, cables=cables, reported=frozenset())
        return replace(inputs, declared_topology=with_drains(topology, ()), observed=observed)

    def _read_matrix(self, read: Callable[[Topology], Demands]) -> tuple[Demands, list[Doubt]]:
        inputs = self._state.inputs
        topology = inputs.require_topology()
        demands = read(topology)
        return demands, demand_doubts(demands, _last_matrix(inputs), topology, inputs.counted)

    async def _parse(self, worker: Worker, read: Callable[[], Parsed]) -> Parsed:
        with self._metrics.stage_seconds.labels("parse").time():
            return await worker.run(read)


def _as_cabled(inputs: Inputs) -> Topology:
    """The topology with its discovered links, whatever faults the sources see."""
    observed = replace(inputs.observed, ports={}, findings=Findings())
    return observed.applied_to(inputs.cabled_topology)


def _predicting(demands: Demands, inputs: Inputs) -> Inputs:
    return replace(inputs, demands=demands, demands_at=time.time())


def measuring(measured: Demands, inputs: Inputs) -> Inputs:
    measurements = inputs.measurements.with_measurement(measured)
    return replace(inputs, demands=None, measurements=measurements, demands_at=time.time())


def _last_matrix(inputs: Inputs) -> Demands | None:
    return inputs.demands or next(reversed(inputs.measurements.matrices), None)


def _topology_note(topology: Topology) -> Note:
    return Note("topology", f"{len(topology.nodes):,} nodes, {len(topology.links):,} links")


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
