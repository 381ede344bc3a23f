"""Everything that a client can ask of the daemon. REST and gRPC only translate."""

from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from geminet.analysis.differences import Chunk, can_compare, change_chunks, snapshot_chunks
from geminet.daemon.inputs.snapshot import Inputs
from geminet.daemon.inputs.state import State
from geminet.daemon.inputs.store import input_records
from geminet.daemon.inputs.writes import Writes
from geminet.daemon.interfaces import Driver
from geminet.daemon.loop.plan_store import PlanStore
from geminet.daemon.loop.planner import Planner
from geminet.daemon.loop.published import PlanEntry, Plans, PublishedPlan
from geminet.daemon.metrics import Metrics
from geminet.daemon.operations.controls import Controls
from geminet.daemon.operations.models import Activation, Models
from geminet.daemon.operations.splits import PageToken, SplitsPage, SplitsQuery, splits_page
from geminet.daemon.operations.what_ifs import WhatIfs
from geminet.daemon.refusals import Reason, Refusal
from geminet.daemon.workers import Seats, Worker
from geminet.formats.plans.export import plan_to_npz
from geminet.network.demands import Demands
from geminet.planning.backups import Protection
from geminet.planning.plan import Plan
from geminet.storage.backup import pack_backup
from geminet.storage.record_store import RecordStore

Reply = TypeVar("Reply")

MOST_WATCHERS = 64
MOST_EXPORTS = 4


@dataclass(frozen=True, eq=False)
class PlanUpdate:
    """What takes a watcher to `published`. Chunks are computed as they are drawn."""

    published: PublishedPlan
    is_snapshot: bool
    chunks: Iterator[Chunk]


class Service:
    """Readers pass an `encode`, so that a large reply is built off the event loop too."""

    def __init__(
        self,
        state: State,
        writes: Writes,
        plans: Plans,
        planner: Planner,
        metrics: Metrics,
        what_ifs: WhatIfs,
        drivers: Sequence[Driver],
        plan_store: PlanStore,
        record_stores: Iterable[RecordStore] = (),
    ) -> None:
        self.leadership = state.leadership
        self.writes = writes
        self.what_ifs = what_ifs
        self.controls = Controls(state, plans, writes.screening, planner.settings, drivers)
        self.journal = state.journal
        self.models = Models(state, self._newest_plan, planner.settings.solve_options, metrics)
        self.metrics = metrics
        self.switch_statuses = self.controls.switch_statuses
        self.instance_id = plans.instance_id
        self.ready = False
        self._state = state
        self._plans = plans
        self._planner = planner
        self._plan_store, self._record_stores = plan_store, record_stores
        self._reads = Worker("reads", threads=2)
        self._exports = Worker("exports")
        self._streams = Worker("streams")
        self._watcher_seats = Seats("watchers", MOST_WATCHERS)
        self._export_seats = Seats("exports and backups at once", MOST_EXPORTS)
        metrics.leader.set_function(lambda: self.leadership.leading)
        metrics.storage_failing.set_function(lambda: self.storage_failing)
        metrics.watchers.set_function(lambda: self._watcher_seats.taken)
        metrics.held_updates.set_function(lambda: len(writes.screening.held))
        metrics.ready.set_function(lambda: self.ready)

    @property
    def storage_failing(self) -> bool:
        """Never on a standby, which writes nothing and so could not tell when it ends."""
        return self.leadership.leading and any(
            record_store.failing for record_store in self._record_stores
        )

    @property
    def nodes(self) -> int:
        topology = self._state.inputs.topology
        return 0 if topology is None else len(topology.nodes)

    def is_stored(self, revision: int) -> bool:
        return self._state.is_stored(revision)

    async def store_plan_answering(self, revision: int) -> None:
        """For a write that the stored inputs alone would not bring back."""
        await self.plan_answering(revision)
        if not await self._plan_store.flush():
            detail = f"revision {revision} is in force, but its plan could not be stored"
            raise Refusal(Reason.NOT_STORED, detail, revision=revision)

    async def plan_answering(self, revision: int) -> PublishedPlan:
        return await self._plans.answering(revision)

    async def summary_if(self, wait: bool, revision: int) -> dict[str, Any] | None:
        """Of the plan that answers a write. Without a topology none will come."""
        if not wait or self._state.inputs.topology is None:
            return None
        return (await self.plan_answering(revision)).summary()

    def list_plans(self, limit: int) -> tuple[list[PlanEntry], int]:
        """The newest first; and the number of the oldest that can still be rolled back to."""
        kept = self._plans.kept
        return list(self._plans.entries)[::-1][:limit], kept[0].number if kept else 0

    async def plan_after(self, activation: Activation) -> PublishedPlan | None:
        """The first plan since the model became active. Without a topology none will come."""
        inputs = activation.inputs
        return None if inputs.topology is None else await self._plans.answering(*inputs.version)

    async def _newest_plan(self) -> Plan:
        """For the writes so far; if they could not be solved, the plan in force."""
        with suppress(Refusal):
            await self._plans.answering(self._state.inputs.revision)
        return self.plan_in_force().plan

    def plan_in_force(self) -> PublishedPlan:
        if self._plans.in_force is None:
            waiting_for = "a topology" if self._state.inputs.topology is None else "the first solve"
            raise Refusal(Reason.NOT_FOUND, f"there is no plan yet; it waits for {waiting_for}")
        return self._plans.in_force

    async def read_inputs(self, encode: Callable[[Inputs], Reply]) -> Reply:
        inputs = self._state.inputs
        if inputs.topology is None:
            raise Refusal(Reason.NOT_FOUND, "there is no topology yet")
        return await self._reads.run(lambda: encode(inputs))

    async def read_demands(self, encode: Callable[[Inputs, Demands], Reply]) -> Reply:
        """The traffic that the newest inputs are planned for."""
        return await self.read_inputs(lambda inputs: encode(inputs, self._planner.demands(inputs)))

    async def read_plan(self, encode: Callable[[PublishedPlan], Reply]) -> Reply:
        published = self.plan_in_force()
        return await self._reads.run(lambda: encode(published))

    async def list_splits(self, query: SplitsQuery, encode: Callable[[SplitsPage], Reply]) -> Reply:
        if query.page_token:
            start = PageToken.parse(query.page_token)
        else:
            start = PageToken(self.instance_id, self.plan_in_force().number, 0)
        published = self._plans.find(start.instance_id, start.plan_number)
        if published is None:
            detail = "page_token: its plan is no longer kept; start again from the first page"
            raise Refusal(Reason.PAGE_EXPIRED, detail, field="page_token")
        return await self._reads.run(lambda: encode(splits_page(published, query, start)))

    @asynccontextmanager
    async def export_plan(self) -> AsyncIterator[tuple[PublishedPlan, bytes]]:
        """The plan in force, also as an .npz file. Send it within the block."""
        published = self.plan_in_force()
        with self._export_seats.take():
            yield published, await self._exports.run(lambda: plan_to_npz(published.plan))

    @asynccontextmanager
    async def backup(self) -> AsyncIterator[tuple[int, bytes]]:
        """The newest revision and all state at it. From memory, so a full disk is no obstacle."""
        inputs, history = self._state.inputs, self.journal.records()
        plan_records = self._plan_store.snapshot()

        def pack() -> bytes:
            state = input_records(inputs)
            return pack_backup({"state": state, "plan": plan_records(), "history": history})

        with self._export_seats.take():
            yield inputs.revision, await self._exports.run(pack)

    async def protection(self) -> tuple[PublishedPlan, Protection]:
        published = self.plan_in_force()
        return published, await self._exports.run(lambda: published.protection)

    @contextmanager
    def watch(
        self, instance_id: str, plan_number: int, revision: int
    ) -> Iterator[AsyncIterator[PlanUpdate]]:
        """Updates for a watcher that holds the given plan. A slow one skips to the newest."""
        with self._watcher_seats.take():
            yield self._updates(self._plans.find(instance_id, plan_number, revision))

    async def next_chunk(
        self, update: PlanUpdate, encode: Callable[[Chunk], Reply]
    ) -> Reply | None:
        return await self._streams.run(lambda: next(map(encode, update.chunks), None))

    async def _updates(self, held: PublishedPlan | None) -> AsyncIterator[PlanUpdate]:
        # Even a watcher that is up to date gets a first update, and so learns that it is.
        newest = await self._plans.newer_than(None)
        while True:
            if held is not None and can_compare(held.plan, newest.plan):
                yield PlanUpdate(newest, False, change_chunks(held.plan, newest.plan))
            else:
                yield PlanUpdate(newest, True, snapshot_chunks(newest.plan))
            held = newest
            newest = await self._plans.newer_than(held)
