"""The operator's controls: the daemon's status, its mode, and rolling back a plan."""

import time
from collections import Counter, defaultdict
from dataclasses import replace

from geminet.daemon.inputs.journal import Note
from geminet.daemon.inputs.snapshot import Inputs, Mode
from geminet.daemon.inputs.state import State
from geminet.daemon.interfaces import SwitchStatus
from geminet.daemon.loop.published import Plans, PublishedPlan
from geminet.daemon.loop.replica import Replica
from geminet.daemon.operations.replies import LinkCounts, PlanSummary, StatusReply
from geminet.daemon.refusals import Reason, Refusal
from geminet.errors import InputError, first_few
from geminet.planning.few_changes import check_still_valid


def switch_statuses(replica: Replica) -> list[SwitchStatus]:
    return [switch for driver in replica.drivers for switch in driver.statuses()]


def status(replica: Replica, *, ready: bool, storage_failing: bool) -> StatusReply:
    """Gather the state of the daemon, its network and its plan."""
    state, plans, leadership = replica.state, replica.plans, replica.state.leadership
    inputs, in_force, now = state.inputs, plans.in_force, time.time()
    nodes, links = (inputs.topology.nodes, inputs.topology.links) if inputs.topology else ((), ())
    down, drained = sum(not one.live for one in links), sum(one.drained for one in links)
    switches = switch_statuses(replica)
    notes = [note for driver in replica.drivers for note in driver.notes()]
    return StatusReply(
        instance_id=plans.instance_id,
        ready=ready,
        leading=leadership.leading,
        leader=leadership.other.rest if leadership.other else None,
        storage_failing=storage_failing,
        mode=inputs.mode,
        revision=inputs.revision,
        plan=None if in_force is None else PlanSummary(**in_force.summary()),
        nodes=len(nodes),
        links=LinkCounts(len(links), down, len(inputs.flaps.damped_until), drained),
        switches=dict(Counter(switch.state.value for switch in switches)),
        demands_age_seconds=None if inputs.demands_at is None else now - inputs.demands_at,
        doubts=inputs.present_doubts(now, replica.planner.settings.stale_after),
        held_updates=replica.writes.screening.held,
        last_event_id=next((event.id for event in state.journal.newest(1)), 0),
        link_faults=inputs.link_faults,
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


async def set_mode(state: State, mode: Mode) -> int:
    def edit(inputs: Inputs) -> Inputs:
        return inputs if inputs.mode is mode else replace(inputs, mode=mode)

    return (await state.write(edit, Note("mode", mode.value))).revision


async def roll_back(state: State, plans: Plans, plan_number: int | None) -> int:
    """Put an earlier plan's splits in force, and freeze them so that no solve undoes it."""
    earlier = _earlier_plan(plans.kept, plan_number)

    def edit(inputs: Inputs) -> Inputs:
        if inputs.mode is Mode.SHADOW:
            raise Refusal(Reason.CONFLICT, "nothing is installed in shadow mode; leave it first")
        try:
            check_still_valid(earlier.plan, inputs.require_topology())
        except InputError as error:
            detail = f"plan {earlier.number} is no longer valid: {error}"
            raise Refusal(Reason.CONFLICT, detail) from None
        return replace(inputs, mode=Mode.FROZEN, rolled_back_to=earlier.plan)

    note = Note("rollback", f"to plan {earlier.number}, and frozen")
    return (await state.write(edit, note)).revision


def _earlier_plan(kept: list[PublishedPlan], number: int | None) -> PublishedPlan:
    """Find a plan by number; by default, the last whose splits differ from those in force."""
    if number is None:
        number = next((one.number - 1 for one in reversed(kept) if one.plan.changed_pairs), 0)
    for published in kept:
        if published.number == number:
            return published
    span = f"plans {kept[0].number} to {kept[-1].number} are" if kept else "none is"
    which = f"plan {number}" if number else "an earlier plan with other splits"
    raise Refusal(Reason.NOT_FOUND, f"{which} is not kept; {span}")
