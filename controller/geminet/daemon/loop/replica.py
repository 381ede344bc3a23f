"""What a daemon does as the leader and as a standby, and how it passes from one to the other."""

import asyncio
import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from geminet.daemon.inputs.classes import ClassesFile
from geminet.daemon.inputs.journal import Note
from geminet.daemon.inputs.observations import Observations
from geminet.daemon.inputs.snapshot import Inputs
from geminet.daemon.inputs.state import State
from geminet.daemon.inputs.writes import Writes
from geminet.daemon.interfaces import Driver, DriverTerm, Source
from geminet.daemon.loop.control_loop import ControlLoop
from geminet.daemon.loop.plan_store import PlanStore
from geminet.daemon.loop.planner import Planner
from geminet.daemon.loop.published import Plans
from geminet.daemon.metrics import Metrics
from geminet.daemon.refusals import Refusal
from geminet.daemon.workers import Worker
from geminet.errors import InputError
from geminet.formats.files import naming_file
from geminet.formats.topologies.reading import Reading
from geminet.learning.checkpoint import Checkpoint
from geminet.logs import log_event
from geminet.storage.election import Election, Leader, Term
from geminet.storage.record_store import StorageError
from geminet.tls import ServerIdentity

_HISTORY_EVERY_SECONDS = 2.0  # on a standby
_POLL_SECONDS = 0.2
_RENEWALS_PER_LEASE = 6


class _LoadedFiles(NamedTuple):
    """Identifies the file that the state last loaded for each option."""

    model: str
    topology: str
    classes: str

    @classmethod
    def of(cls, inputs: Inputs) -> "_LoadedFiles":
        model = inputs.models.started_with
        return cls(model, inputs.topology_file_digest, inputs.classes_file_digest)


@dataclass(kw_only=True)
class Replica:
    """One daemon's parts, and what it does with them while it leads and while it stands by."""

    state: State
    writes: Writes
    observations: Observations
    planner: Planner
    control: ControlLoop
    plans: Plans
    plan_store: PlanStore
    metrics: Metrics
    sources: Sequence[Source]
    drivers: Sequence[Driver]
    topology_file: Reading | None
    model_file: Checkpoint | None
    classes_file: ClassesFile | None
    followed_at: float = field(default=0.0, init=False)  # It has all that was stored before then.
    # As first read: a file counts only if no other daemon has loaded one since.
    _files_found: _LoadedFiles | None = field(default=None, init=False)
    _history_due: float = field(default=0.0, init=False)
    _renamings: int = field(default=0, init=False)  # as the sources were last told

    def __post_init__(self) -> None:
        self.state.on_change(self._follow_renaming)

    async def load(self) -> None:
        await self._load_inputs_and_plan()
        await self.state.journal.load()

    async def follow(self) -> None:
        """Catch up with the leader."""
        began = time.monotonic()
        await self._load_inputs_and_plan()
        await self.control.mirror(self.plan_store.newest.plan)
        self.followed_at = began
        if time.monotonic() >= self._history_due:
            await self.state.journal.load()
            self._history_due = time.monotonic() + _HISTORY_EVERY_SECONDS

    async def apply_files(self) -> None:
        """Load the files of `--topology`, `--classes` and `--model`, unless the state is newer."""
        settings, found, stored = (
            self.planner.settings,
            self._files_found,
            _LoadedFiles.of(self.state.inputs),
        )
        assert found is not None
        try:
            if found.model == stored.model:
                with naming_file(settings.model or "model"):
                    await self.state.change_models(
                        lambda models: models.starting_with(self.model_file)
                    )
            sees_ports = any(source.sees_ports for source in self.sources)
            await self.observations.follow_settings(sees_ports=sees_ports)
            if found.topology == stored.topology and self.topology_file is not None:
                await self.writes.load_topology_file(self.topology_file)
            if self._is_classes_file_new():
                assert self.classes_file is not None
                await self.writes.load_classes_file(self.classes_file)
        except Refusal as refusal:
            if self.state.leadership.alone:
                raise InputError(str(refusal), "state_dir") from None

    async def lead(self, generation: int | None) -> None:
        """Lead until it is cancelled. Devices are fenced by `generation`, if there is one."""
        kept = self.plan_store.newest
        self.plans.open()
        self._start_sources()
        for driver in self.drivers:
            term = DriverTerm(
                generation=generation,
                records=self.plan_store.records_of(driver.name),
                store=partial(self.plan_store.keep_records, driver.name),
                installed=self.metrics.installed,
            )
            driver.lead(term)
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self.control.run(kept.plan))
                tasks.create_task(self.writes.keep_time())
                tasks.create_task(self.plan_store.run())
                tasks.create_task(self.state.journal.run())
                del kept
        finally:
            self.stand_by(None)

    def stand_by(self, leaders_generation: int | None) -> None:
        for driver in self.drivers:
            driver.stand_by(leaders_generation)

    def step_down(self) -> None:
        self.plans.close("this daemon no longer leads")
        self.writes.screening.forget()

    async def flush(self) -> None:
        """Store the plan and the history, as a leader must before it stops."""
        with suppress(Refusal):
            self.state.leadership.require()
            await asyncio.gather(self.plan_store.flush(), self.state.journal.flush())

    def _start_sources(self) -> None:
        self._renamings = self.state.inputs.renamings
        for source in self.sources:
            source.observe(self.observations, self.state.inputs.observed)

    def _follow_renaming(self) -> None:
        """Tell the sources what they have seen under its new names, so that they can end it."""
        if self.state.inputs.renamings != self._renamings:
            self._start_sources()

    async def _load_inputs_and_plan(self) -> None:
        await self.state.load()
        # Stored tunnels may need more paths a pair.
        self.planner.settings.path_policy(self.state.inputs.rules)
        self._files_found = self._files_found or _LoadedFiles.of(self.state.inputs)
        if not self._is_classes_file_new():
            with naming_file("the stored classes"):
                self.planner.settings.check_classes(self.state.inputs.classes)
        await self.plan_store.load()

    def _is_classes_file_new(self) -> bool:
        """Whether the file replaces the stored classes. Those that began from it are newer."""
        file, found = self.classes_file, self._files_found
        stored = _LoadedFiles.of(self.state.inputs)
        return bool(file and found and found.classes == stored.classes != file.digest)


class Elector:
    """Takes a replica through elections: it stands by, leads for a term, and stands by again."""

    def __init__(
        self,
        election: Election,
        replica: Replica,
        rest: str,
        grpc: str | None,
        identity: ServerIdentity | None,
    ) -> None:
        """`rest`, `grpc` and `identity` say how others can reach this daemon."""
        self.ready = asyncio.Event()  # warmed up, and either leading or following a leader
        self._election, self._replica, self._addresses = election, replica, (rest, grpc, identity)
        self._leadership = replica.state.leadership
        self._worker = Worker("election")

    async def run(self) -> None:
        self._replica.step_down()
        await self._replica.control.warm_up()
        while True:
            try:
                term = await self._stand_by_once()
            except StorageError as error:
                self._note_fault(error)
                term = None
            if term is None:
                await asyncio.sleep(_POLL_SECONDS)
            else:
                await self._serve(term)

    async def resign(self) -> None:
        if (term := self._election.term) is not None and term.seconds_left:
            await self._worker.run(partial(self._election.resign, term))

    async def _stand_by_once(self) -> Term | None:
        leader = await self._worker.run(self._election.leader)
        self._note_fault(None)
        last = self._election.term
        if leader is not None and last is not None and leader.generation == last.generation:
            await self._worker.run(partial(self._election.resign, last))
            return None
        self._note_leader(leader)
        await self._replica.follow()
        if leader is None:
            return await self._worker.run(partial(self._election.campaign, *self._addresses))
        self.ready.set()
        return None

    async def _serve(self, term: Term) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                leading = tasks.create_task(self._lead(term))
                await self._renew(term)
                # A load that is cut short would leave the state behind what its store has read.
                if self._leadership.term is term:
                    leading.cancel()
        finally:
            self._replica.step_down()
        self._leadership.term = None
        log_event("stepped_down", logging.WARNING, generation=term.generation)

    async def _lead(self, term: Term) -> None:
        replica = self._replica
        try:
            await replica.load()
        except StorageError as error:
            self._note_fault(error)
            term.end()
        if term.seconds_left:
            self._leadership.term = term
            log_event("leading", generation=term.generation, revision=replica.state.inputs.revision)
            replica.state.note(Note("leader", f"{self._addresses[0]} took over"))
            replica.plans.open()
            await replica.apply_files()
            self.ready.set()
            self._leadership.announce()
            await replica.lead(term.generation)

    async def _renew(self, term: Term) -> None:
        """Renew the lease from the event loop, so that a daemon that hangs loses it."""
        while term.seconds_left:
            with suppress(TimeoutError):
                async with asyncio.timeout(term.seconds_left):
                    pause = self._election.lease_seconds / _RENEWALS_PER_LEASE
                    await asyncio.sleep(_POLL_SECONDS / 4 if self._leadership.etcd_fault else pause)
                    try:
                        await self._worker.run(partial(self._election.renew, term))
                        self._note_fault(None)
                    except StorageError as error:
                        self._note_fault(error)

    def _note_leader(self, leader: Leader | None) -> None:
        if leader is not None and leader != self._leadership.other:
            log_event("standing_by", leader=leader.rest, generation=leader.generation)
            self._replica.stand_by(leader.generation)
        self._leadership.follow(leader)

    def _note_fault(self, error: StorageError | None) -> None:
        leadership = self._leadership
        if error is not None:
            leadership.follow(None)
            if not leadership.etcd_fault:
                log_event("etcd_unreachable", logging.ERROR, detail=str(error))
        elif leadership.etcd_fault:
            log_event("etcd_reachable")
        leadership.etcd_fault = None if error is None else str(error)
