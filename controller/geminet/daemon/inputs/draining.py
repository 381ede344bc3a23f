"""Adds and removes drains, and refuses one that would do harm."""

import asyncio
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from geminet.analysis.bottlenecks import stranded
from geminet.daemon.caller import actor
from geminet.daemon.inputs.journal import Note
from geminet.daemon.inputs.snapshot import Inputs
from geminet.daemon.inputs.state import State
from geminet.daemon.loop.planner import Planner
from geminet.daemon.loop.published import Plans
from geminet.daemon.refusals import DrainEffect, Reason, Refusal
from geminet.daemon.workers import Worker
from geminet.errors import InputError
from geminet.formats.syntax.times import time_as_text
from geminet.network.cables import restated
from geminet.network.changes import LinkChange, apply_link_changes, describe_changes
from geminet.network.drains import (
    Drain,
    check_srlg,
    drained_links,
    name_of,
    with_drains,
    without_links,
)
from geminet.network.faults import with_links_set
from geminet.network.topology import Topology
from geminet.network.units import format_rate
from geminet.planning.plan import Plan

MOST_DRAINS = 1_000


@dataclass(frozen=True, kw_only=True)
class DrainRequest:
    """What an operator asks to have drained, and when."""

    link: LinkChange | None = None
    node: str | None = None
    srlg: str | None = None
    start: float | None = None
    end: float | None = None
    reason: str = ""
    force: bool = False


class Draining:
    """Checks and applies drains and link changes."""

    def __init__(self, state: State, plans: Plans, planner: Planner) -> None:
        self._state, self._plans, self._planner = state, plans, planner
        self._worker = Worker("drains")
        # Two drains may each be harmless, and together cut the network in two.
        self._one_at_a_time = asyncio.Lock()

    async def add(self, request: DrainRequest) -> tuple[int, Drain, DrainEffect]:
        """Add a drain. Returns the revision, the drain with its id, and its predicted effect."""
        async with self._one_at_a_time:
            inputs = self._state.inputs
            drain = _drain_for(request, inputs.require_topology())
            others = [one for one in inputs.drains if _overlap(one, drain)]
            effect = await self._effect(inputs, others, [*others, drain])
            if not request.force:
                self._check(effect)
            window = (("from", drain.start), ("until", drain.end))
            words = [drain.subject(), *(f"{word} {time_as_text(at)}" for word, at in window if at)]
            words += ["(forced)"] * request.force + [f"for: {drain.reason}"] * bool(drain.reason)
            note = Note("drain", " ".join(words))
            written = await self._state.write(lambda now: _adding(now, drain), note)
            return written.revision, replace(drain, id=written.last_drain_id), effect

    async def remove(self, number: int) -> int:
        drain = next((one for one in self._state.inputs.drains if one.id == number), None)
        if drain is None:
            raise Refusal(Reason.NOT_FOUND, f"there is no drain {number}")

        def edit(inputs: Inputs) -> Inputs:
            return replace(inputs, drains=tuple(one for one in inputs.drains if one.id != number))

        return (await self._state.write(edit, Note("undrain", drain.subject()))).revision

    async def change_links(self, changes: Sequence[LinkChange], *, force: bool) -> int:
        """Apply link changes, which may drain. A report of a failure is never refused as unsafe."""
        edit, note = _link_edit(changes, actor.get()), Note("links", describe_changes(changes))
        reports_failure = any(change.up is False or change.capacity == 0 for change in changes)
        if force or reports_failure or not any(change.drained for change in changes):
            return (await self._state.write(edit, note, urgent=reports_failure)).revision
        async with self._one_at_a_time:
            before, now = self._state.inputs, time.time()
            after = (await self._worker.run(lambda: edit(before))).settled(now, 0)
            drains = (
                [one for one in each.drains if one.is_active(now)] for each in (before, after)
            )
            self._check(await self._effect(after, *drains))
            return (await self._state.write(edit, note)).revision

    async def _effect(self, inputs: Inputs, before: list[Drain], after: list[Drain]) -> DrainEffect:
        in_force = self._plans.in_force

        def solved(drains: list[Drain], previous: Plan | None) -> Plan:
            topology = with_drains(inputs.require_topology(), drains)
            return self._planner.plan(replace(inputs, topology=topology), previous, lambda: False)

        def predict() -> DrainEffect:
            old = solved(before, None if in_force is None else in_force.plan)
            new = solved(after, old)
            old_stuck, new_stuck = (
                stranded(plan, {one.node for one in drains if one.node})
                for plan, drains in ((old, before), (new, after))
            )
            pairs = max(0, new_stuck.pairs - old_stuck.pairs)
            return DrainEffect(
                old.mlu, new.mlu, pairs, max(0.0, new_stuck.demand - old_stuck.demand)
            )

        return await self._worker.run(predict)

    def _check(self, effect: DrainEffect) -> None:
        settings = self._planner.settings
        if effect.cut_off_pairs:
            harm = (
                f"leave {effect.cut_off_pairs:,} pairs, with {format_rate(effect.cut_off_demand)}, "
                "no other way"
            )
        elif effect.mlu_after > max(settings.drain_limit, (1 + settings.gap) * effect.mlu_before):
            harm = (
                f"raise the MLU from {effect.mlu_before:.3f} to {effect.mlu_after:.3f}, "
                f"past the limit of {settings.drain_limit:g}"
            )
        else:
            return
        detail = f"the drain would {harm}; force it if that is meant"
        raise Refusal(Reason.UNSAFE_DRAIN, detail, effect=effect)


def _drain_for(request: DrainRequest, topology: Topology) -> Drain:
    if sum(one is not None for one in (request.link, request.node, request.srlg)) != 1:
        raise InputError("give exactly one of link, node and srlg")
    if request.end is not None and request.end <= max(time.time(), request.start or 0):
        raise InputError("must come after the start, and not be past", "end")
    drain = Drain(start=request.start, end=request.end, reason=request.reason, by=actor.get())
    node = None if request.node is None else topology.id_of(request.node, "node")
    if request.srlg is not None:
        check_srlg(topology, request.srlg, "srlg")
    try:
        links = () if request.link is None else drained_links(topology, request.link)
    except InputError as error:
        raise InputError(error.reason, f"link.{error.field}".rstrip(".")) from None
    return replace(drain, links=links, node=node, srlg=request.srlg)


def _overlap(one: Drain, other: Drain) -> bool:
    start = max(one.start or 0, other.start or 0, time.time())
    return start < min(one.end or math.inf, other.end or math.inf)


def _adding(inputs: Inputs, drain: Drain) -> Inputs:
    if len(inputs.drains) >= MOST_DRAINS:
        raise Refusal(Reason.BUSY, f"the limit of {MOST_DRAINS:,} drains is reached")
    number = inputs.last_drain_id + 1
    return replace(inputs, drains=(*inputs.drains, replace(drain, id=number)), last_drain_id=number)


def _link_edit(changes: Sequence[LinkChange], by: str) -> Callable[[Inputs], Inputs]:
    def edit(inputs: Inputs) -> Inputs:
        declared = inputs.declared_topology or inputs.require_topology()
        cabled = inputs.cabled_topology
        changed = with_drains(apply_link_changes(inputs.observed.as_reported(cabled), changes), ())
        # That a link is down is an observation. All else changes what is configured.
        links = enumerate(zip(cabled.links, changed.links, strict=True))
        reported = frozenset(name_of(cabled, at) for at, (was, now) in links if was.up > now.up)
        inputs = replace(
            inputs,
            declared_topology=restated(
                declared, cabled, with_links_set(changed, reported, up=True)
            ),
            observed=replace(inputs.observed, reported=reported),
        )
        now = time.time()
        for change in changes:
            if change.drained is False:
                active = [one for one in inputs.drains if one.is_active(now)]
                planned = [one for one in inputs.drains if not one.is_active(now)]
                inputs = replace(inputs, drains=(*without_links(active, changed, change), *planned))
            elif change.drained:
                named = drained_links(changed, change)
                lasting = [one for one in inputs.drains if one.is_active(now) and one.end is None]
                if not any(set(one.links) == set(named) for one in lasting):
                    inputs = _adding(inputs, Drain(links=named, by=by))
        return inputs

    return edit
