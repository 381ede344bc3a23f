"""The operator's controls, from a request's document to its reply, for both APIs."""

from collections.abc import Callable
from typing import Any

from pydantic import BaseModel, Field

from geminet.analysis.bottlenecks import Bottleneck, PairLoad, bottlenecks, link_traffic
from geminet.api.requests import (
    ModeChoice,
    NewDrain,
    RollbackChoice,
    SweepChoice,
    WhatIfChanges,
    validated,
)
from geminet.daemon.inputs.journal import Event
from geminet.daemon.inputs.snapshot import Mode
from geminet.daemon.inputs.writes import HeldUpdate
from geminet.daemon.loop.published import PlanEntry, PublishedPlan
from geminet.daemon.operations.controls import DrainView, LinkCounts
from geminet.daemon.operations.replies import LinksReply, PlanSummary, TopologyReply, WriteReply
from geminet.daemon.operations.service import Service
from geminet.daemon.operations.what_ifs import SweepReport
from geminet.daemon.refusals import DrainEffect
from geminet.formats.topologies.reading import TopologyUpload
from geminet.network.faults import LinkFault, LinkWarning
from geminet.planning.plan import LinkLoad
from geminet.traffic.doubts import Doubt

DEFAULT_LIMIT = 100  # for lists, where a request gives none


class StatusReply(BaseModel):
    instance_id: str = Field(description="Changes when the daemon restarts.")
    ready: bool
    leading: bool = Field(description="False on a standby.")
    leader: str | None = Field(description="On a standby, the leader's REST address.")
    storage_failing: bool
    mode: Mode
    revision: int
    plan: PlanSummary | None
    nodes: int
    links: LinkCounts
    switches: dict[str, int] = Field(description="How many are in each state.")
    demands_age_seconds: float | None
    doubts: list[Doubt]
    held_updates: list[HeldUpdate]
    last_event_id: int
    link_faults: list[LinkFault] = Field(description="Each directed link that is out of use.")
    link_warnings: list[LinkWarning] = Field(description="Links in use that need attention.")
    notes: list[str] = Field(description="Limits of the present set-up.")


class Bottlenecks(BaseModel):
    plan_number: int
    mlu: float
    lower_bound: float
    links: list[Bottleneck] = Field(description="By their share in the proof of the bound.")


class LinkTrafficReply(BaseModel):
    plan_number: int
    capacity: float
    load: float
    pair_count: int
    pairs: list[PairLoad] = Field(description="The largest first.")


class PlanList(BaseModel):
    plans: list[PlanEntry] = Field(description="The newest first.")
    oldest_kept: int = Field(description="Plans from this number on can be rolled back to.")


class Drains(BaseModel):
    drains: list[DrainView]


class DrainReply(WriteReply):
    drain: DrainView
    effect: DrainEffect


class WhatIfReply(BaseModel):
    plan: PlanSummary = Field(description="After solving again.")
    busiest_links: list[LinkLoad]
    mlu_before: float | None
    mlu_after_local_repair: float | None = Field(description="Before any new plan.")
    demand_on_drained_links: float = Field(description="Of pairs that have no other way.")


class Events(BaseModel):
    events: list[Event] = Field(description="The newest first.")


class Operations:
    def __init__(self, service: Service) -> None:
        self._service = service

    def status(self) -> StatusReply:
        service = self._service
        found = service.controls.status(
            ready=service.ready, storage_failing=service.storage_failing
        )
        return StatusReply(**vars(found))

    async def bottlenecks(self) -> Bottlenecks:
        def encode(published: PublishedPlan) -> Bottlenecks:
            plan = published.plan
            return Bottlenecks(
                plan_number=published.number,
                mlu=plan.mlu,
                lower_bound=plan.lower_bound,
                links=bottlenecks(plan),
            )

        return await self._service.read_plan(encode)

    async def link_traffic(self, source: str, target: str, limit: int) -> LinkTrafficReply:
        def encode(published: PublishedPlan) -> LinkTrafficReply:
            found = link_traffic(published.plan, source, target, limit or DEFAULT_LIMIT)
            return LinkTrafficReply(plan_number=published.number, **vars(found))

        return await self._service.read_plan(encode)

    def plans(self, limit: int) -> PlanList:
        entries, oldest = self._service.list_plans(limit or DEFAULT_LIMIT)
        return PlanList(plans=entries, oldest_kept=oldest)

    def history(self, limit: int, before: int, skip_traffic: bool) -> Events:
        journal, count = self._service.journal, limit or DEFAULT_LIMIT
        return Events(events=journal.newest(count, before, with_traffic=not skip_traffic))

    def drains(self) -> Drains:
        return Drains(drains=self._service.controls.drains())

    async def put_topology(self, upload: TopologyUpload, wait: bool) -> TopologyReply:
        revision, reading = await self._service.writes.put_topology(upload.read)
        answer = await self._answer(revision, wait)
        if reading.assumptions:
            answer["assumptions"] = list(reading.assumptions)
        return TopologyReply(**answer)

    async def add_drain(self, document: object, wait: bool) -> DrainReply:
        request = validated(NewDrain, document).request()
        revision, drain, effect = await self._service.writes.draining.add(request)
        answer = await self._answer(revision, wait)
        return DrainReply(**answer, drain=DrainView.of(drain), effect=effect)

    async def remove_drain(self, number: int, wait: bool) -> WriteReply:
        return await self.acknowledge(await self._service.writes.draining.remove(number), wait)

    async def set_mode(self, document: object, wait: bool) -> WriteReply:
        mode = validated(ModeChoice, document).mode
        return await self.acknowledge(await self._service.controls.set_mode(mode), wait)

    async def roll_back(self, document: object, wait: bool) -> WriteReply:
        number = validated(RollbackChoice, document).plan_number
        revision = await self._service.controls.roll_back(number)
        await self._service.store_plan_answering(revision)
        return await self.acknowledge(revision, wait)

    async def confirm_update(self, number: int, wait: bool) -> WriteReply:
        return await self.acknowledge(await self._service.writes.screening.confirm(number), wait)

    def discard_update(self, number: int) -> StatusReply:
        self._service.writes.screening.discard(number)
        return self.status()

    async def what_if(self, read_document: Callable[[], object]) -> WhatIfReply:
        what_ifs = self._service.what_ifs
        found = await what_ifs.evaluate(
            lambda: validated(WhatIfChanges, read_document()).scenario()
        )
        return WhatIfReply(**vars(found))

    async def start_sweep(self, document: object) -> SweepReport:
        kinds = validated(SweepChoice, document).kinds
        return await self._service.what_ifs.start_sweep(self._service.plan_in_force(), kinds)

    def sweep(self, limit: int) -> SweepReport:
        return self._service.what_ifs.sweep_report(limit or DEFAULT_LIMIT)

    def cancel_sweep(self) -> SweepReport:
        self._service.what_ifs.cancel_sweep()
        return self.sweep(0)

    async def acknowledge_links(self, revision: int, wait: bool) -> LinksReply:
        answer = await self._answer(revision, wait)
        stored = self._service.is_stored(revision)
        return LinksReply(**answer) if stored else LinksReply(**answer, not_stored=True)

    async def acknowledge(self, revision: int, wait: bool) -> WriteReply:
        return WriteReply(**await self._answer(revision, wait))

    async def _answer(self, revision: int, wait: bool) -> dict[str, Any]:
        summary = await self._service.summary_if(wait, revision)
        return {"revision": revision} | ({} if summary is None else {"plan": summary})
