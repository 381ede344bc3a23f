"""The one object that REST and gRPC call, with a method for everything that a client can ask."""

from collections.abc import AsyncIterator, Callable, Collection, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from geminet.analysis.bottlenecks import bottlenecks, link_traffic
from geminet.analysis.differences import Chunk, can_compare, change_chunks, snapshot_chunks
from geminet.analysis.what_if import Scenario
from geminet.daemon.inputs.draining import DrainRequest
from geminet.daemon.inputs.snapshot import Inputs, Mode
from geminet.daemon.inputs.store import input_records
from geminet.daemon.interfaces import SwitchStatus
from geminet.daemon.loop.published import PublishedPlan
from geminet.daemon.loop.replica import Replica
from geminet.daemon.operations import controls, replies
from geminet.daemon.operations.models import Activation, Models
from geminet.daemon.operations.replies import ActivationReply, DrainView, WriteReply
from geminet.daemon.operations.splits import PageToken, SplitsPage, SplitsQuery, splits_page
from geminet.daemon.operations.what_ifs import SweepReport, WhatIfs
from geminet.daemon.refusals import Reason, Refusal
from geminet.daemon.workers import Seats, Worker
from geminet.formats.plans.export import plan_to_npz
from geminet.formats.topologies.reading import Reading
from geminet.network.changes import LinkChange
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.planning.plan import Plan
from geminet.storage.backup import pack_backup
from geminet.storage.record_store import RecordStore

Reply = TypeVar("Reply")

DEFAULT_LIMIT = 100  # for lists, where a request gives a limit of 0
MOST_WATCHERS = 64
MOST_EXPORTS = 4


@dataclass(frozen=True, eq=False)
class PlanUpdate:
    """The changes that bring a watcher to `published`. Chunks are computed as they are drawn."""

    published: PublishedPlan
    is_snapshot: bool
    chunks: Iterator[Chunk]


class Service:
    """Answers every request of a client, whichever API it came by.

    A `read` parses a large request and an `encode` builds a large reply, both off the event loop.
    With `wait`, a write answers only once a plan includes it, and gives that plan's summary.
    """

    def __init__(self, replica: Replica, record_stores: Iterable[RecordStore]) -> None:
        self.metrics = metrics = replica.metrics
        self.instance_id = replica.plans.instance_id
        self.ready = False
        self._replica, self._record_stores = replica, record_stores
        self._state, self._writes, self._plans = replica.state, replica.writes, replica.plans
        options = replica.planner.settings.solve_options
        self._models = Models(self._state, self._newest_plan, options, metrics)
        self._what_ifs = WhatIfs(self._state, self._plans, replica.planner, replica.control.idle)
        self._reads = Worker("reads", threads=2)
        self._exports = Worker("exports")
        self._streams = Worker("streams")
        self._watcher_seats = Seats("watchers", MOST_WATCHERS)
        self._export_seats = Seats("exports and backups at once", MOST_EXPORTS)
        metrics.leader.set_function(lambda: self.leading)
        metrics.storage_failing.set_function(self._storage_failing)
        metrics.watchers.set_function(lambda: self._watcher_seats.taken)
        metrics.held_updates.set_function(lambda: len(self._writes.screening.held))
        metrics.ready.set_function(lambda: self.ready)

    # The daemon itself

    @property
    def leading(self) -> bool:
        return self._state.leadership.leading

    def require_leadership(self) -> None:
        self._state.leadership.require()

    @property
    def node_count(self) -> int:
        topology = self._state.inputs.topology
        return 0 if topology is None else len(topology.nodes)

    def status(self) -> replies.StatusReply:
        failing = self._storage_failing()
        return controls.status(self._replica, ready=self.ready, storage_failing=failing)

    def switch_statuses(self) -> list[SwitchStatus]:
        return controls.switch_statuses(self._replica)

    def render_metrics(self) -> bytes:
        return self.metrics.render(self.switch_statuses())

    def history(self, limit: int, before: int, skip_traffic: bool) -> replies.Events:
        journal, count = self._state.journal, limit or DEFAULT_LIMIT
        return replies.Events(events=journal.newest(count, before, with_traffic=not skip_traffic))

    @asynccontextmanager
    async def backup(self) -> AsyncIterator[tuple[int, bytes]]:
        """Yield the newest revision and its backup, made from memory in case the disk is full."""
        inputs, history = self._state.inputs, self._state.journal.records()
        plan_records = self._replica.plan_store.snapshot()

        def pack() -> bytes:
            state = input_records(inputs)
            return pack_backup({"state": state, "plan": plan_records(), "history": history})

        with self._export_seats.take():
            yield inputs.revision, await self._exports.run(pack)

    def _storage_failing(self) -> bool:
        """Whether storing fails. A standby writes nothing, so could not tell when that ends."""
        return self.leading and any(store.failing for store in self._record_stores)

    # Inputs

    async def put_topology(
        self, read: Callable[[float | None, bool], Reading], wait: bool
    ) -> replies.TopologyReply:
        revision, reading = await self._writes.put_topology(read)
        fields = await self._write_fields(revision, wait)
        if reading.assumptions:
            fields["assumptions"] = list(reading.assumptions)
        return replies.TopologyReply(**fields)

    async def change_links(
        self, read: Callable[[], tuple[Sequence[LinkChange], bool]], wait: bool
    ) -> replies.LinksReply:
        revision = await self._writes.change_links(read)
        fields = await self._write_fields(revision, wait)
        if not self._state.is_stored(revision):
            fields["not_stored"] = True
        return replies.LinksReply(**fields)

    async def put_demands(self, read: Callable[[Topology], Demands], wait: bool) -> WriteReply:
        return await self._acknowledge(await self._writes.put_demands(read), wait)

    async def add_measurement(self, read: Callable[[Topology], Demands], wait: bool) -> WriteReply:
        return await self._acknowledge(await self._writes.add_measurement(read), wait)

    async def put_pairs(self, read: Callable[[], object], wait: bool) -> WriteReply:
        return await self._acknowledge(await self._writes.put_pairs(read), wait)

    async def confirm_update(self, number: int, wait: bool) -> WriteReply:
        return await self._acknowledge(await self._writes.screening.confirm(number), wait)

    def discard_update(self, number: int) -> replies.StatusReply:
        self._writes.screening.discard(number)
        return self.status()

    async def read_inputs(self, encode: Callable[[Inputs], Reply]) -> Reply:
        inputs = self._state.inputs
        if inputs.topology is None:
            raise Refusal(Reason.NOT_FOUND, "there is no topology yet")
        return await self._reads.run(lambda: encode(inputs))

    async def read_demands(self, encode: Callable[[Inputs, Demands], Reply]) -> Reply:
        """Encode the traffic that the newest inputs are planned for."""
        planner = self._replica.planner
        return await self.read_inputs(lambda inputs: encode(inputs, planner.demands(inputs)))

    async def _acknowledge(self, revision: int, wait: bool) -> WriteReply:
        return WriteReply(**await self._write_fields(revision, wait))

    async def _write_fields(self, revision: int, wait: bool) -> dict[str, Any]:
        """The fields that every write's reply has. Without a topology no plan will come."""
        if not wait or self._state.inputs.topology is None:
            return {"revision": revision}
        return {"revision": revision, "plan": (await self._plans.answering(revision)).summary()}

    # The operator's orders

    def drains(self) -> replies.Drains:
        return replies.Drains(drains=[DrainView.of(drain) for drain in self._state.inputs.drains])

    async def add_drain(self, request: DrainRequest, wait: bool) -> replies.DrainReply:
        revision, drain, effect = await self._writes.draining.add(request)
        fields = await self._write_fields(revision, wait)
        return replies.DrainReply(**fields, drain=DrainView.of(drain), effect=effect)

    async def remove_drain(self, number: int, wait: bool) -> WriteReply:
        return await self._acknowledge(await self._writes.draining.remove(number), wait)

    async def set_mode(self, mode: Mode, wait: bool) -> WriteReply:
        return await self._acknowledge(await controls.set_mode(self._state, mode), wait)

    async def roll_back_plan(self, plan_number: int | None, wait: bool) -> WriteReply:
        """Put an earlier plan in force and store it: the inputs alone would not bring it back."""
        revision = await controls.roll_back(self._state, self._plans, plan_number)
        await self._plans.answering(revision)
        if not await self._replica.plan_store.flush():
            detail = f"revision {revision} is in force, but its plan could not be stored"
            raise Refusal(Reason.NOT_STORED, detail, revision=revision)
        return await self._acknowledge(revision, wait)

    # Plans

    def plan_summary(self) -> dict[str, Any]:
        return self._plan_in_force().summary()

    def list_plans(self, limit: int) -> replies.PlanList:
        kept, entries = self._plans.kept, list(self._plans.entries)[::-1][: limit or DEFAULT_LIMIT]
        return replies.PlanList(plans=entries, oldest_kept=kept[0].number if kept else 0)

    async def list_splits(self, query: SplitsQuery, encode: Callable[[SplitsPage], Reply]) -> Reply:
        if query.page_token:
            start = PageToken.parse(query.page_token)
        else:
            start = PageToken(self.instance_id, self._plan_in_force().number, 0)
        published = self._plans.find(start.instance_id, start.plan_number)
        if published is None:
            detail = "page_token: its plan is no longer kept; start again from the first page"
            raise Refusal(Reason.PAGE_EXPIRED, detail, field="page_token")
        return await self._reads.run(lambda: encode(splits_page(published, query, start)))

    async def link_loads(self, limit: int, encode: Callable[[replies.LinkLoads], Reply]) -> Reply:
        """Encode the loads of the `limit` busiest bundles, or of all if it is 0."""
        published = self._plan_in_force()
        revision, number = published.revision, published.number

        def build() -> Reply:
            links = published.plan.busiest_links(limit or None)
            return encode(replies.LinkLoads(revision=revision, plan_number=number, links=links))

        return await self._reads.run(build)

    async def bottlenecks(self) -> replies.Bottlenecks:
        published = self._plan_in_force()
        plan = published.plan
        links = await self._reads.run(lambda: bottlenecks(plan))
        return replies.Bottlenecks(
            plan_number=published.number, mlu=plan.mlu, lower_bound=plan.lower_bound, links=links
        )

    async def link_traffic(self, source: str, target: str, limit: int) -> replies.LinkTrafficReply:
        published, count = self._plan_in_force(), limit or DEFAULT_LIMIT
        found = await self._reads.run(lambda: link_traffic(published.plan, source, target, count))
        return replies.LinkTrafficReply(plan_number=published.number, **vars(found))

    async def protection(self) -> replies.Protection:
        published = self._plan_in_force()
        shares = await self._exports.run(lambda: published.protection)
        return replies.Protection(
            revision=published.revision, plan_number=published.number, **vars(shares)
        )

    @asynccontextmanager
    async def export_plan(self) -> AsyncIterator[tuple[PublishedPlan, bytes]]:
        """Yield the plan in force and its .npz file. Send the file within the block."""
        published = self._plan_in_force()
        with self._export_seats.take():
            yield published, await self._exports.run(lambda: plan_to_npz(published.plan))

    @contextmanager
    def watch(
        self, instance_id: str, plan_number: int, revision: int
    ) -> Iterator[AsyncIterator[PlanUpdate]]:
        """Yield updates for a watcher that has the given plan. A slow one skips to the newest."""
        with self._watcher_seats.take():
            yield self._updates(self._plans.find(instance_id, plan_number, revision))

    async def next_chunk(
        self, update: PlanUpdate, encode: Callable[[Chunk], Reply]
    ) -> Reply | None:
        """Compute and encode an update's next chunk, or return None after its last."""
        return await self._streams.run(lambda: next(map(encode, update.chunks), None))

    async def _updates(self, known: PublishedPlan | None) -> AsyncIterator[PlanUpdate]:
        # Even a watcher that is up to date gets a first update, and so learns that it is.
        newest = await self._plans.newer_than(None)
        while True:
            if known is not None and can_compare(known.plan, newest.plan):
                yield PlanUpdate(newest, False, change_chunks(known.plan, newest.plan))
            else:
                yield PlanUpdate(newest, True, snapshot_chunks(newest.plan))
            known = newest
            newest = await self._plans.newer_than(known)

    def _plan_in_force(self) -> PublishedPlan:
        if self._plans.in_force is None:
            waiting_for = "a topology" if self._state.inputs.topology is None else "the first solve"
            raise Refusal(Reason.NOT_FOUND, f"there is no plan yet; it waits for {waiting_for}")
        return self._plans.in_force

    # What-ifs and the failure sweep

    async def what_if(self, read: Callable[[], Scenario]) -> replies.WhatIfReply:
        return replies.WhatIfReply(**vars(await self._what_ifs.evaluate(read)))

    async def start_failure_sweep(self, kinds: Collection[str]) -> SweepReport:
        return await self._what_ifs.start_failure_sweep(self._plan_in_force(), kinds)

    def failure_sweep(self, limit: int) -> SweepReport:
        return self._what_ifs.failure_sweep_report(limit or DEFAULT_LIMIT)

    def cancel_failure_sweep(self) -> SweepReport:
        self._what_ifs.cancel_failure_sweep()
        return self.failure_sweep(DEFAULT_LIMIT)

    # Models

    def list_models(self) -> dict[str, Any]:
        return self._state.inputs.models.listing()

    def describe_model(self, name: str) -> dict[str, Any]:
        return self._state.inputs.models.describe(name)

    async def add_model(self, checkpoint: bytes) -> dict[str, Any]:
        return await self._models.add(checkpoint)

    async def remove_model(self, name: str) -> dict[str, Any]:
        return await self._models.remove(name)

    async def activate_model(self, name: str, wait: bool, *, force: bool) -> ActivationReply:
        return await self._acknowledge_swap(await self._models.activate(name, force=force), wait)

    async def roll_back_model(self, wait: bool) -> ActivationReply:
        return await self._acknowledge_swap(await self._models.roll_back(), wait)

    async def _acknowledge_swap(self, activation: Activation, wait: bool) -> ActivationReply:
        inputs, plan = activation.inputs, None
        if wait and inputs.topology is not None:
            plan = replies.PlanSummary(**(await self._plans.answering(*inputs.version)).summary())
        return ActivationReply(**activation.summary(), plan=plan)

    async def _newest_plan(self) -> Plan:
        """The plan for the writes so far or, if they could not be solved, the plan in force."""
        with suppress(Refusal):
            await self._plans.answering(self._state.inputs.revision)
        return self._plan_in_force().plan
