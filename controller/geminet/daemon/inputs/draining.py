"""Applies link changes and drains, and refuses a drain that would do harm."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

from geminet.analysis.bottlenecks import stranded_pairs
from geminet.daemon.caller import actor
from geminet.daemon.inputs.journal import Note
from geminet.daemon.inputs.snapshot import Inputs
from geminet.daemon.inputs.state import State
from geminet.daemon.loop.planner import Planner
from geminet.daemon.loop.published import Plans, PublishedPlan
from geminet.daemon.refusals import DrainEffect, Reason, Refusal
from geminet.daemon.workers import Worker
from geminet.errors import InputError
from geminet.formats.syntax.times import time_as_text
from geminet.network.cables import restated
from geminet.network.changes import (
    LinkChange,
    apply_link_changes,
    describe_changes,
    selected_places,
)
from geminet.network.drains import (
    Drain,
    check_srlg,
    describe_links,
    drained_links,
    name_of,
    with_drains,
    without_links,
)
from geminet.network.faults import Caution, with_links_set
from geminet.network.learned import with_overrides
from geminet.network.topology import Topology, replaced_places
from geminet.network.units import format_rate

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
        """Add a drain. Returns the revision, the drain with its id, and its effect as it begins."""
        async with self._one_at_a_time:
            inputs = self._state.inputs
            drain = _drain_for(request, inputs.require_topology())
            begins = max(time.time(), drain.start or 0)
            others = [one for one in inputs.drains if _overlap(one, drain)]
            at_first = [one for one in others if one.is_active(begins)]
            effect = await self._effect(inputs, at_first, [*at_first, drain])
            if not request.force:
                self._check(effect)
                later = [one for one in others if not one.is_active(begins)]
                await self._check_beside(later, inputs, at_first, [*at_first, drain])
            window = (("from", drain.start), ("until", drain.end))
            words = [drain.subject(), *(f"{word} {time_as_text(at)}" for word, at in window if at)]
            words += ["(forced)"] * request.force + [f"for: {drain.reason}"] * bool(drain.reason)
            note = Note("drain", " ".join(words))
            written = await self._state.write(lambda now: _adding(now, drain), note)
            return written.revision, replace(drain, id=written.last_drain_id), effect

    async def remove(self, number: int) -> tuple[int, list[str]]:
        """End a drain. Returns the revision, and notes on links that other drains still cover."""

        def find(inputs: Inputs) -> Drain:
            if (found := next((one for one in inputs.drains if one.id == number), None)) is None:
                raise Refusal(Reason.NOT_FOUND, f"there is no drain {number}")
            return found

        def edit(inputs: Inputs) -> Inputs:
            ended = find(inputs)
            return replace(inputs, drains=tuple(one for one in inputs.drains if one is not ended))

        drain = find(self._state.inputs)
        after = await self._state.write(edit, Note("undrain", drain.subject()))
        places = drain.places_in(after.require_topology())
        return after.revision, notes_on_drains(
            after, places if drain.is_active(time.time()) else ()
        )

    async def change_links(self, changes: Sequence[LinkChange], *, force: bool) -> Inputs:
        """Apply link changes, which may drain. A report of a failure is never refused as unsafe."""
        edit = partial(with_link_changes, changes, actor.get())
        note = Note("links", describe_changes(changes))
        reports_failure = any(change.up is False or change.capacity == 0 for change in changes)
        if force or reports_failure or not any(change.drained for change in changes):
            return await self._state.write(edit, note, urgent=reports_failure)
        async with self._one_at_a_time:
            before, hold = self._state.inputs, self._planner.settings.flap_hold
            after = await self._worker.run(lambda: edit(before).settled(time.time(), hold))
            old, new = (
                [one for one in each.drains if one.is_active(after.settled_at)]
                for each in (before, after)
            )
            self._check(await self._effect(after, old, new))
            later = [one for one in after.drains if not one.is_active(after.settled_at)]
            await self._check_beside(later, after, old, new)
            return await self._state.write(edit, note)

    async def _check_beside(
        self, later: list[Drain], inputs: Inputs, before: list[Drain], after: list[Drain]
    ) -> None:
        """Check a change of the drains beside all those that begin `later`."""
        if not later:
            return
        beside = ", beside drains that are to come,"
        self._check(await self._effect(inputs, [*before, *later], [*after, *later]), beside)
        # Windows that never meet may do harm if taken together, which hides that of the change.
        if self._harm(await self._effect(inputs, before, [*before, *later])):
            for start in sorted({one.start or 0 for one in later}):
                old, new = (
                    [one for one in (*drains, *later) if one.is_active(start)]
                    for drains in (before, after)
                )
                self._check(await self._effect(inputs, old, new), beside)

    async def _effect(self, inputs: Inputs, before: list[Drain], after: list[Drain]) -> DrainEffect:
        in_force = self._plans.in_force

        def with_only(drains: list[Drain]) -> Inputs:
            return replace(inputs, topology=with_drains(inputs.require_topology(), drains))

        def predict() -> DrainEffect:
            start, basis = with_only(before), in_force
            if basis is None or not basis.answers(start):
                basis = PublishedPlan(start, self._planner.predict(start, basis), 0, False)
            old, new = basis.plan, self._planner.predict(with_only(after), basis)
            old_stuck, new_stuck = (
                stranded_pairs(plan, {one.node for one in drains if one.node})
                for plan, drains in ((old, before), (new, after))
            )
            # By pair, not by count: draining a node also excuses pairs that were stranded.
            cut_off = new_stuck & ~old_stuck
            demand = float(new.demands.matrix[cut_off].sum())
            return DrainEffect(old.mlu, new.mlu, int(cut_off.sum()), demand)

        return await self._worker.run(predict)

    def _check(self, effect: DrainEffect, beside: str = "") -> None:
        if harm := self._harm(effect):
            detail = f"the drain{beside} would {harm}; force it if that is meant"
            raise Refusal(Reason.UNSAFE_DRAIN, detail, effect=effect)

    def _harm(self, effect: DrainEffect) -> str | None:
        settings = self._planner.settings
        if effect.cut_off_pairs:
            return (
                f"leave {effect.cut_off_pairs:,} pairs, with {format_rate(effect.cut_off_demand)}, "
                "no other way"
            )
        if effect.mlu_after > max(settings.drain_limit, (1 + settings.gap) * effect.mlu_before):
            return (
                f"raise the MLU from {effect.mlu_before:.3f} to {effect.mlu_after:.3f}, "
                f"past the limit of {settings.drain_limit:g}"
            )
        return None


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


def with_link_changes(changes: Sequence[LinkChange], by: str, inputs: Inputs) -> Inputs:
    """Apply a client's link changes. The result has yet to be settled."""
    inputs.require_topology()
    cabled, now = inputs.cabled_topology, time.time()
    changed = with_drains(apply_link_changes(inputs.observed.as_reported(cabled), changes), ())
    # That a link is down is an observation. All else changes what is configured.
    old, new = cabled.links, changed.links
    places = (place for place in replaced_places(old, new) if old[place].up > new[place].up)
    reported = frozenset(name_of(cabled, place) for place in places)
    configured = with_links_set(changed, reported, up=True)
    inputs = replace(
        inputs,
        declared_topology=with_overrides(inputs.declared_topology, cabled, configured)
        if inputs.observed.learned
        else restated(inputs.declared_topology or cabled, cabled, configured),
        observed=replace(inputs.observed, reported=reported),
    )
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


def notes_on_changes(changes: Sequence[LinkChange], after: Inputs) -> list[str]:
    """Say which links stay down or drained, or will be, though the changes asked for them back.

    Also say where routers will not do as the changes have it.
    """
    topology = after.require_topology()
    raised = {at for one in changes if one.up for at in selected_places(topology, one)}
    freed = {at for one in changes if one.drained is False for at in selected_places(topology, one)}
    coming = [
        f"drain {drain.id}, of {drain.subject()}, is still to come; call it off by its id"
        for drain in after.drains
        if freed
        and (drain.start or 0) > after.settled_at
        and not freed.isdisjoint(drain.places_in(topology))
    ]
    touched = {frozenset(map(topology.id_of, (one.source, one.target))) for one in changes}
    misled = {
        one.detail
        for one in (after.link_warnings if after.observed.learned else ())
        if one.warning is Caution.NOT_AS_IGP and frozenset((one.source, one.target)) in touched
    }
    return notes_on_faults(after, raised) + notes_on_drains(after, freed) + coming + sorted(misled)


def notes_on_faults(inputs: Inputs, places: Collection[int]) -> list[str]:
    """Say why those of these links are down that are."""
    topology, by_fault = inputs.require_topology(), defaultdict(list)
    for place in sorted(place for place in places if not topology.links[place].live):
        by_fault[inputs.link_faults[place].fault].append(place)
    notes = []
    for fault, down in by_fault.items():
        names = [name_of(topology, place) for place in down]
        one_cable = len({frozenset(name[:2]) for name in names}) == 1
        detail = f"; {inputs.link_faults[down[0]].detail}" if one_cable else ""
        notes.append(f"still down ({fault}): {describe_links(names)}{detail}")
    return notes


def notes_on_drains(inputs: Inputs, places: Collection[int]) -> list[str]:
    """Name the drains that cover any of these links."""
    topology, notes = inputs.require_topology(), []
    drained = [place for place in sorted(places) if topology.links[place].drained]
    for drain in (one for one in inputs.drains if one.is_active(inputs.settled_at)):
        covered = [
            name_of(topology, place)
            for place in drained
            if drain.covers(topology.links[place], topology.member_numbers[place])
        ]
        if covered:
            which = f"drain {drain.id}, of {drain.subject()}"
            notes.append(f"still drained by {which}: {describe_links(covered)}")
    return notes
