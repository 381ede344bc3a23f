"""The operator's controls: the daemon's status, its mode, and rolling back a plan."""

import time
from collections import Counter, defaultdict
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from geminet.analysis.comparison import Comparison, compare
from geminet.daemon.inputs.journal import Note
from geminet.daemon.inputs.snapshot import Inputs, Mode
from geminet.daemon.interfaces import PeerStatus, SwitchStatus
from geminet.daemon.loop.published import PublishedPlan, plan_summary
from geminet.daemon.loop.replica import Replica
from geminet.daemon.operations.replies import LinkCounts, PlanSummary, StatusReply
from geminet.daemon.refusals import DrainEffect, Reason, Refusal
from geminet.daemon.workers import Worker
from geminet.errors import InputError, first_few
from geminet.planning.carry import moved_shares
from geminet.planning.few_changes import check_still_valid, leaves_paths_of
from geminet.planning.plan import Plan

_SAME_MLU = 1 + 1e-6  # The same splits can differ so much by the order of summing.


def switch_statuses(replica: Replica) -> list[SwitchStatus]:
    return [switch for driver in replica.drivers for switch in driver.statuses()]


def peer_statuses(replica: Replica) -> list[PeerStatus]:
    return [peer for driver in replica.drivers for peer in driver.peers()]


def status(
    replica: Replica,
    *,
    ready: bool,
    storage_failing: bool,
    tokens_failing: bool,
    mlu_if_active: float | None,
) -> StatusReply:
    """Gather the state of the daemon, its network and its plan."""
    state, plans, leadership = replica.state, replica.plans, replica.state.leadership
    inputs, in_force, now = state.inputs, plans.in_force, time.time()
    nodes, links = (inputs.topology.nodes, inputs.topology.links) if inputs.topology else ((), ())
    down, drained = sum(not one.live for one in links), sum(one.drained for one in links)
    switches = switch_statuses(replica)
    notes = [failure] if (failure := plans.unmended_failure()) else []
    if leadership.etcd_fault:
        notes.append(
            f"this daemon cannot use etcd, which it needs to lead: {leadership.etcd_fault}"
        )
    if tokens_failing:
        notes.append(
            "the tokens file cannot be used, so its last tokens still work; the log says why"
        )
    notes += [note for driver in replica.drivers for note in driver.notes()]
    return StatusReply(
        instance_id=plans.instance_id,
        ready=ready,
        leading=leadership.leading,
        leader=leadership.other.rest if leadership.other else None,
        storage_failing=storage_failing,
        mode=inputs.mode,
        revision=inputs.revision,
        plan=None if in_force is None else PlanSummary(**in_force.summary()),
        mlu_if_active=mlu_if_active,
        nodes=len(nodes),
        links=LinkCounts(len(links), down, len(inputs.flaps.damped_until), drained),
        switches=dict(Counter(switch.state.value for switch in switches)),
        peers=peer_statuses(replica),
        demands_age_seconds=None if inputs.demands_at is None else now - inputs.demands_at,
        doubts=inputs.present_doubts(now, replica.planner.settings.stale_after),
        held_updates=replica.writes.screening.held,
        last_event_id=next((event.id for event in state.journal.newest(1)), 0),
        link_faults=list(inputs.link_faults.values()),
        link_warnings=inputs.link_warnings,
        notes=notes + _summed_up_notes(switches),
    )


def _summed_up_notes(switches: list[SwitchStatus]) -> list[str]:
    """Give each note once, with the switches that it is about."""
    nodes = defaultdict(list)
    for switch in switches:
        for note in switch.notes:
            nodes[note].append(str(switch.node))
    return [f"switch {first_few(names, 1)}: {note}" for note, names in nodes.items()]


async def set_mode(replica: Replica, mode: Mode) -> int:
    def edit(inputs: Inputs) -> Inputs:
        return inputs if inputs.mode is mode else replace(inputs, mode=mode, rolled_back_to=None)

    revision = (await replica.state.write(edit, Note("mode", mode.value))).revision
    if mode is Mode.FROZEN:
        await _store_frozen_plan(replica, revision)
    return revision


class RollbackOrder(NamedTuple):
    """What an operator asks of a rollback."""

    plan_number: int | None
    force: bool  # even if it raises the MLU
    dry_run: bool


class Rollback(NamedTuple):
    """A rollback that has been worked out, or carried out."""

    revision: int
    rolled_back_to: int
    comparison: Comparison  # of the splits that were in force with those restored
    summary: dict[str, Any]


async def roll_back(
    replica: Replica, worker: Worker, in_force: PublishedPlan, order: RollbackOrder
) -> Rollback:
    """Put an earlier plan's splits in force, and freeze them so that no solve undoes it."""
    state, plans, planner = replica.state, replica.plans, replica.planner
    inputs, kept, (plan_number, force, dry_run) = state.inputs, plans.kept, order
    frozen = replace(inputs, mode=Mode.FROZEN)
    if plan_number is not None:
        earlier = plans.numbered(plan_number)
    elif (found := await worker.run(partial(last_with_other_splits, kept, in_force))) is None:
        raise Refusal(Reason.NOT_FOUND, "no earlier plan with other splits is kept")
    else:
        earlier = found

    def check(now: Inputs) -> None:
        if now.mode is Mode.SHADOW:
            raise Refusal(Reason.CONFLICT, "nothing is installed in shadow mode; leave it first")
        try:
            check_still_valid(earlier.plan, now.require_topology())
        except InputError as error:
            detail = f"plan {earlier.number} is no longer valid: {error}"
            raise Refusal(Reason.CONFLICT, detail) from None

    def predict() -> tuple[Plan, Plan]:
        check(inputs)
        present = in_force.plan
        if in_force.inputs.version != inputs.version:  # Both are judged on the newest traffic.
            present = planner.rolled_back(frozen, present, None)
        plan = planner.rolled_back(frozen, earlier.plan, present)
        if leaves_paths_of(plan, earlier.plan):
            detail = f"plan {earlier.number} is no longer valid: it uses a drained link needlessly"
            detail += ", or one that a class must avoid" * any(one.avoid for one in inputs.classes)
            raise Refusal(Reason.CONFLICT, detail)
        return present, plan

    def edit(now: Inputs) -> Inputs:
        check(now)
        return replace(now, mode=Mode.FROZEN, rolled_back_to=restored)

    before, restored = await worker.run(predict)
    revision, after, summary = inputs.revision, restored, plan_summary(frozen, restored)
    if not dry_run:
        if not force and is_worse(before.mlu, restored.mlu):
            digits = 4 if restored.mlu > 1.001 * before.mlu else 7
            detail = (
                f"plan {earlier.number} would raise the MLU from {before.mlu:.{digits}g} to "
                f"{restored.mlu:.{digits}g} on today's traffic; force it if that is meant"
            )
            effect = DrainEffect(before.mlu, restored.mlu, 0, 0.0)
            raise Refusal(Reason.UNSAFE_ROLLBACK, detail, effect=effect)
        note = Note("rollback", f"to plan {earlier.number}, and frozen" + " (forced)" * force)
        revision = (await state.write(edit, note)).revision
        published = await plans.answering(revision)
        if published.inputs.rolled_back_to is not restored:
            detail = "a later order took the rollback's place before it was in force"
            raise Refusal(Reason.CONFLICT, detail, revision=revision)
        await _store_frozen_plan(replica, revision)
        after, summary = published.plan, published.summary()
    comparison = await worker.run(partial(compare, before, after, 0))
    return Rollback(revision, earlier.number, comparison, summary)


def is_worse(mlu_before: float, mlu_after: float) -> bool:
    return mlu_after > _SAME_MLU * mlu_before


def last_with_other_splits(kept: list[PublishedPlan], later: PublishedPlan) -> PublishedPlan | None:
    """The last plan before `later` whose splits differ from its own.

    Stopgaps do not count, nor do shadow plans before one that was installed.
    """
    for earlier in reversed(kept):
        never_installed = Mode.SHADOW is earlier.inputs.mode is not later.inputs.mode
        counts = earlier.number < later.number and not (earlier.plan.is_stopgap or never_installed)
        if counts and moved_shares(earlier.plan, later.plan).any():
            return earlier
    return None


async def _store_frozen_plan(replica: Replica, revision: int) -> None:
    """Store the plan in force now, since the inputs alone would not bring it back."""
    if not await replica.plan_store.flush():
        detail = f"revision {revision} is in force, but its plan could not be stored"
        raise Refusal(Reason.NOT_STORED, detail, revision=revision)
