"""The one object that REST and gRPC call, with a method for everything that a client can ask."""

import asyncio
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any, TypeVar

from geminet.analysis.bottlenecks import bottlenecks, link_traffic
from geminet.analysis.comparison import compare
from geminet.daemon.inputs.draining import DrainRequest
from geminet.daemon.inputs.journal import Topic
from geminet.daemon.inputs.snapshot import Inputs, Mode
from geminet.daemon.inputs.store import input_records
from geminet.daemon.inputs.writes import ReadTopology
from geminet.daemon.interfaces import SwitchStatus
from geminet.daemon.loop.published import PublishedPlan
from geminet.daemon.loop.replica import Replica
from geminet.daemon.operations import controls, replies
from geminet.daemon.operations.controls import RollbackOrder
from geminet.daemon.operations.models import Activation, Models
from geminet.daemon.operations.replies import ActivationReply, DrainView, WriteReply
from geminet.daemon.operations.splits import (
    PageToken,
    PoliciesPage,
    SplitsPage,
    SplitsQuery,
    policies_page,
    splits_page,
)
from geminet.daemon.operations.stream import Part, PlanUpdate, WatchScope, update_from
from geminet.daemon.operations.tokens import Tokens
from geminet.daemon.operations.what_ifs import SweepReport, WhatIfQuestion, WhatIfs
from geminet.daemon.refusals import Reason, Refusal
from geminet.daemon.workers import Seats, Worker
from geminet.formats.plans.export import plan_to_npz
from geminet.network.changes import LinkChange
from geminet.network.classes import TrafficClass
from geminet.network.demands import Demands
from geminet.network.topology import Topology
from geminet.planning.plan import Plan
from geminet.storage.backup import pack_backup
from geminet.storage.record_store import RecordStore

Reply = TypeVar("Reply")

DEFAULT_LIMIT = 100  # for lists, where a request gives a limit of 0
MOST_WATCHERS = 64
MOST_EXPORTS = 4
MOST_COMPARED = 1_000  # pairs, and links, listed in a comparison
# How long a reply waits to learn what going active would give.
_STATUS_PATIENCE_SECONDS, _WHY_PATIENCE_SECONDS = 1.0, 30.0
_CATCH_UP_POLL_SECONDS = 0.01


class Service:
    """Answers every request of a client, whichever API it came by.

    A `read` parses a large request and an `encode` builds a large reply, both off the event loop.
    With `wait`, a write answers only once a plan includes it, and gives that plan's summary.
    """

    def __init__(
        self, replica: Replica, record_stores: Iterable[RecordStore], tokens: Tokens | None = None
    ) -> None:
        self.metrics = metrics = replica.metrics
        self.leadership = replica.state.leadership
        self.ready = False
        self._replica, self._record_stores, self._tokens = replica, record_stores, tokens
        self._state, self._writes, self._plans = replica.state, replica.writes, replica.plans
        options = replica.planner.settings.solve_options
        self._models = Models(self._state, self._newest_plan, options, metrics)
        self._what_ifs = WhatIfs(self._state, self._plans, replica.planner, replica.control.idle)
        self._reads = Worker("reads", threads=2)
        self._exports = Worker("exports")
        self._rollbacks = Worker("rollbacks")
        self._streams = Worker("streams")
        self._watcher_seats = Seats("watchers", MOST_WATCHERS)
        self._export_seats = Seats("exports, comparisons and backups at once", MOST_EXPORTS)
        metrics.leader.set_function(lambda: self.leading)
        metrics.storage_failing.set_function(self._storage_failing)
        metrics.tokens_failing.set_function(self._tokens_failing)
        metrics.watchers.set_function(lambda: self._watcher_seats.taken)
        metrics.held_updates.set_function(lambda: len(self._writes.screening.held))
        metrics.ready.set_function(lambda: self.ready)

    # The daemon itself

    @property
    def instance_id(self) -> str:
        return self._plans.instance_id

    @property
    def leading(self) -> bool:
        return self.leadership.leading

    async def catch_up(self, moment: float) -> None:
        """Wait until a standby has the inputs as of a monotonic time, and a plan for them."""
        while not self.leading and self._replica.followed_at < moment:  # noqa: ASYNC110
            await asyncio.sleep(_CATCH_UP_POLL_SECONDS)
        inputs = self._state.inputs
        while not self.leading and inputs.topology is not None:
            if (plan := self._plans.in_force) is not None and plan.revision >= inputs.revision:
                return
            await asyncio.sleep(_CATCH_UP_POLL_SECONDS)

    @property
    def node_count(self) -> int:
        topology = self._state.inputs.topology
        return 0 if topology is None else len(topology.nodes)

    async def status(self) -> replies.StatusReply:
        in_force, if_active = self._plans.in_force, None
        if in_force is not None:
            if_active = await self._what_ifs.mlu_if_active(in_force, _STATUS_PATIENCE_SECONDS)
        return controls.status(
            self._replica,
            ready=self.ready,
            storage_failing=self._storage_failing(),
            tokens_failing=self._tokens_failing(),
            mlu_if_active=if_active if in_force is self._plans.in_force else None,
        )

    def _tokens_failing(self) -> bool:
        return self._tokens is not None and self._tokens.is_failing

    def switch_statuses(self) -> list[SwitchStatus]:
        return controls.switch_statuses(self._replica)

    def render_metrics(self) -> bytes:
        return self.metrics.render(self.switch_statuses(), controls.peer_statuses(self._replica))

    def history(
        self, limit: int, before: int, skip_traffic: bool, only_orders: bool
    ) -> replies.Events:
        topics = {Topic.ORDERS} if only_orders else set(Topic)
        topics -= {Topic.TRAFFIC} if skip_traffic else set()
        events = self._state.journal.newest(limit or DEFAULT_LIMIT, before, topics)
        return replies.Events(events=events)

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
        self, read: ReadTopology, wait: bool, dry_run: bool
    ) -> replies.TopologyReply:
        if dry_run:
            reading, doubts, inputs, effect = await self._writes.read_topology(read)
            fields = {"revision": inputs.revision, "plan": await self._what_ifs.summary_for(inputs)}
            fields |= _unless_empty(dry_run=True, doubts=[doubt.detail for doubt in doubts])
        else:
            revision, reading, effect = await self._writes.put_topology(read)
            fields = await self._write_fields(revision, wait)
        fields |= _unless_empty(**reading.facts(), **vars(effect))
        return replies.TopologyReply.model_validate(fields)

    async def change_links(
        self, read: Callable[[], tuple[Sequence[LinkChange], bool]], wait: bool
    ) -> replies.LinksReply:
        revision, notes = await self._writes.change_links(read)
        fields = await self._write_fields(revision, wait) | _unless_empty(notes=notes)
        if not self._state.is_stored(revision):
            fields["not_stored"] = True
        return replies.LinksReply(**fields)

    async def put_demands(self, read: Callable[[Topology], Demands], wait: bool) -> WriteReply:
        return await self._acknowledge(await self._writes.put_demands(read), wait)

    async def add_measurement(self, read: Callable[[Topology], Demands], wait: bool) -> WriteReply:
        return await self._acknowledge(await self._writes.add_measurement(read), wait)

    async def put_pairs(self, read: Callable[[], object], wait: bool) -> WriteReply:
        return await self._acknowledge(await self._writes.put_pairs(read), wait)

    async def put_classes(self, read: Callable[[], object], wait: bool) -> WriteReply:
        return await self._acknowledge(await self._writes.put_classes(read), wait)

    def classes(self) -> tuple[int, tuple[TrafficClass, ...]]:
        """The newest revision and its classes, which need no topology."""
        return self._state.inputs.revision, self._state.inputs.classes

    async def confirm_update(self, number: int, wait: bool) -> replies.TopologyReply:
        revision, effect = await self._writes.confirm(number)
        fields = await self._write_fields(revision, wait)
        return replies.TopologyReply(**fields, **_unless_empty(**vars(effect)))

    async def discard_update(self, number: int) -> replies.StatusReply:
        await self._writes.screening.discard(number)
        return await self.status()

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

    async def drains(self) -> replies.Drains:
        inputs = self._state.inputs
        views = (DrainView.of(drain, inputs.require_topology()) for drain in inputs.drains)
        return replies.Drains(drains=await self._reads.run(lambda: list(views)))

    async def add_drain(self, request: DrainRequest, wait: bool) -> replies.DrainReply:
        revision, drain, effect = await self._writes.draining.add(request)
        view = DrainView.of(drain, self._state.inputs.require_topology())
        fields = await self._write_fields(revision, wait)
        return replies.DrainReply(**fields, drain=view, effect=effect)

    async def remove_drain(self, number: int, wait: bool) -> replies.NotedReply:
        revision, notes = await self._writes.draining.remove(number)
        fields = await self._write_fields(revision, wait)
        return replies.NotedReply(**fields, **_unless_empty(notes=notes))

    async def set_mode(self, mode: Mode, wait: bool) -> WriteReply:
        return await self._acknowledge(await controls.set_mode(self._replica, mode), wait)

    async def roll_back_plan(self, order: RollbackOrder, wait: bool) -> replies.RollbackReply:
        """Roll back, or only predict it. Unlike other writes, it always waits for its plan."""
        in_force = self._plan_in_force()
        done = await controls.roll_back(self._replica, self._rollbacks, in_force, order)
        found = done.comparison
        return replies.RollbackReply(
            revision=done.revision,
            **_unless_empty(plan=(wait or order.dry_run) and done.summary),
            rolled_back_to=done.rolled_back_to,
            mlu_before=found.mlu_before,
            mlu_after=found.mlu_after,
            moved_pairs=found.moved_pairs,
            moved_demand=found.moved_demand,
            needs_force=controls.is_worse(found.mlu_before, found.mlu_after),
            dry_run=order.dry_run,
        )

    # Plans

    def plan_summary(self) -> dict[str, Any]:
        return self._plan_in_force().summary()

    def list_plans(self, limit: int) -> replies.PlanList:
        kept, entries = self._plans.kept, list(self._plans.entries)[::-1][: limit or DEFAULT_LIMIT]
        return replies.PlanList(plans=entries, oldest_kept=kept[0].number if kept else 0)

    async def list_splits(self, query: SplitsQuery, encode: Callable[[SplitsPage], Reply]) -> Reply:
        published, start = self._first_of_page(query)
        return await self._reads.run(lambda: encode(splits_page(published, query, start)))

    async def list_policies(
        self, query: SplitsQuery, encode: Callable[[PoliciesPage], Reply]
    ) -> Reply:
        (published, start), color = self._first_of_page(query), self._replica.planner.settings.color
        return await self._reads.run(lambda: encode(policies_page(published, query, start, color)))

    def _first_of_page(self, query: SplitsQuery) -> tuple[PublishedPlan, PageToken]:
        if query.page_token:
            start = PageToken.parse(query.page_token)
        else:
            start = PageToken(self.instance_id, self._plan_in_force().number, 0)
        published = self._plans.find(start.instance_id, start.plan_number)
        if published is None:
            detail = "page_token: its plan is no longer kept; start again from the first page"
            raise Refusal(Reason.PAGE_EXPIRED, detail, field="page_token")
        return published, start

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
        links, busiest = await self._reads.run(lambda: (bottlenecks(plan), plan.busiest_links(5)))
        return replies.Bottlenecks(
            plan_number=published.number,
            mlu=plan.mlu,
            lower_bound=plan.lower_bound,
            links=links,
            mode=published.inputs.mode,
            mlu_if_active=await self._what_ifs.mlu_if_active(published, _WHY_PATIENCE_SECONDS),
            busiest_links=busiest,
        )

    async def compare_plans(self, before: int, after: int, limit: int) -> replies.PlanComparison:
        """Compare two kept plans. 0 stands for the plan in force, or the last with other splits."""
        later = self._plans.numbered(after) if after else self._plan_in_force()
        earlier, kept = self._plans.numbered(before) if before else None, self._plans.kept

        def build() -> replies.PlanComparison:
            if (other := earlier or controls.last_with_other_splits(kept, later)) is None:
                raise Refusal(Reason.NOT_FOUND, "no earlier plan with other splits is kept")
            found = compare(other.plan, later.plan, min(limit or DEFAULT_LIMIT, MOST_COMPARED))
            return replies.PlanComparison(before=other.number, after=later.number, **vars(found))

        with self._export_seats.take():
            return await self._exports.run(build)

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
        self, instance_id: str, plan_number: int, revision: int, scope: WatchScope
    ) -> Iterator[AsyncIterator[PlanUpdate]]:
        """Yield updates for a watcher that has the given plan. A slow one skips to the newest."""
        with self._watcher_seats.take():
            yield self._updates(self._plans.find(instance_id, plan_number, revision), scope)

    async def next_chunk(self, update: PlanUpdate, encode: Callable[[Part], Reply]) -> Reply | None:
        """Compute and encode an update's next chunk, or return None after its last."""
        return await self._streams.run(lambda: next(map(encode, update.parts), None))

    async def _updates(
        self, known: PublishedPlan | None, scope: WatchScope
    ) -> AsyncIterator[PlanUpdate]:
        # Even a watcher that is up to date gets a first update, and so learns that it is.
        newest = await self._plans.newer_than(None)
        while True:
            yield update_from(None if known is None else known.plan, newest, scope)
            known = newest
            newest = await self._plans.newer_than(known)

    def _plan_in_force(self) -> PublishedPlan:
        if self._plans.in_force is None:
            waiting_for = "a topology" if self._state.inputs.topology is None else "the first solve"
            raise Refusal(Reason.NOT_FOUND, f"there is no plan yet; it waits for {waiting_for}")
        return self._plans.in_force

    # What-ifs and the failure sweep

    async def what_if(self, read: Callable[[], WhatIfQuestion]) -> replies.WhatIfReply:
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


def _unless_empty(**fields: Any) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value}
