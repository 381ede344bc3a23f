"""What an operator sees of the daemon, and how they take over from it."""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from geminet.daemon.inputs.journal import Note
from geminet.daemon.inputs.snapshot import Inputs, Mode
from geminet.daemon.inputs.state import State
from geminet.daemon.inputs.writes import HeldUpdate, Screening
from geminet.daemon.interfaces import Driver, SwitchStatus
from geminet.daemon.loop.published import Plans, PublishedPlan
from geminet.daemon.refusals import Reason, Refusal
from geminet.daemon.settings import Settings
from geminet.errors import InputError
from geminet.formats.syntax.times import time_as_text
from geminet.network.drains import Drain, LinkName
from geminet.network.faults import LinkFault, LinkWarning
from geminet.planning.few_changes import check_still_valid
from geminet.traffic.doubts import Doubt


@dataclass(frozen=True)
class LinkCounts:
    """Directed links, members counted singly."""

    total: int
    down: int  # those held for flapping included
    flapping: int
    drained: int


@dataclass(frozen=True)
class Status:
    instance_id: str
    ready: bool
    leading: bool
    leader: str | None
    storage_failing: bool
    mode: Mode
    revision: int
    plan: dict[str, Any] | None
    nodes: int
    links: LinkCounts
    switches: dict[str, int]  # how many are in each state
    demands_age_seconds: float | None
    doubts: list[Doubt]
    held_updates: list[HeldUpdate]
    last_event_id: int
    link_faults: list[LinkFault]
    link_warnings: list[LinkWarning]
    notes: list[str]


@dataclass(frozen=True)
class DrainView:
    id: int
    subject: str
    links: list[dict[str, Any]]
    node: str | None
    srlg: str | None
    start: str | None
    end: str | None
    active: bool
    reason: str
    by: str

    @classmethod
    def of(cls, drain: Drain) -> "DrainView":
        start, end = (None if at is None else time_as_text(at) for at in (drain.start, drain.end))
        links, active = list(map(LinkName._asdict, drain.links)), drain.is_active(time.time())
        named = drain.id, drain.subject(), links, drain.node, drain.srlg
        return cls(*named, start, end, active, drain.reason, drain.by)


class Controls:
    def __init__(
        self,
        state: State,
        plans: Plans,
        screening: Screening,
        settings: Settings,
        drivers: Sequence[Driver],
    ) -> None:
        self._state, self._plans, self._screening = state, plans, screening
        self._settings, self._drivers = settings, drivers

    def switch_statuses(self) -> list[SwitchStatus]:
        return [status for driver in self._drivers for status in driver.statuses()]

    def status(self, *, ready: bool, storage_failing: bool) -> Status:
        leadership = self._state.leadership
        inputs, in_force, now = self._state.inputs, self._plans.in_force, time.time()
        nodes, links = (
            (inputs.topology.nodes, inputs.topology.links) if inputs.topology else ((), ())
        )
        down, drained = sum(not one.live for one in links), sum(one.drained for one in links)
        switches = self.switch_statuses()
        return Status(
            instance_id=self._plans.instance_id,
            ready=ready,
            leading=leadership.leading,
            leader=leadership.other.rest if leadership.other else None,
            storage_failing=storage_failing,
            mode=inputs.mode,
            revision=inputs.revision,
            plan=None if in_force is None else in_force.summary(),
            nodes=len(nodes),
            links=LinkCounts(len(links), down, len(inputs.flaps.damped_until), drained),
            switches=dict(Counter(switch.state.value for switch in switches)),
            demands_age_seconds=None if inputs.demands_at is None else now - inputs.demands_at,
            doubts=inputs.present_doubts(now, self._settings.stale_after),
            held_updates=self._screening.held,
            last_event_id=next((event.id for event in self._state.journal.newest(1)), 0),
            link_faults=inputs.link_faults,
            link_warnings=inputs.link_warnings,
            notes=[note for driver in self._drivers for note in driver.notes()],
        )

    def drains(self) -> list[DrainView]:
        return [DrainView.of(drain) for drain in self._state.inputs.drains]

    async def set_mode(self, mode: Mode) -> int:
        def edit(inputs: Inputs) -> Inputs:
            return inputs if inputs.mode is mode else replace(inputs, mode=mode)

        return (await self._state.write(edit, Note("mode", mode.value))).revision

    async def roll_back(self, plan_number: int | None) -> int:
        """Put an earlier plan's splits in force, and freeze them so that no solve undoes it."""
        earlier = self._earlier_plan(plan_number)

        def edit(inputs: Inputs) -> Inputs:
            if inputs.mode is Mode.SHADOW:
                raise Refusal(
                    Reason.CONFLICT, "nothing is installed in shadow mode; leave it first"
                )
            try:
                check_still_valid(earlier.plan, inputs.require_topology())
            except InputError as error:
                detail = f"plan {earlier.number} is no longer valid: {error}"
                raise Refusal(Reason.CONFLICT, detail) from None
            return replace(inputs, mode=Mode.FROZEN, rolled_back_to=earlier.plan)

        note = Note("rollback", f"to plan {earlier.number}, and frozen")
        return (await self._state.write(edit, note)).revision

    def _earlier_plan(self, number: int | None) -> PublishedPlan:
        """By default, the last whose splits differ from those in force."""
        kept = self._plans.kept
        if number is None:
            number = next((one.number - 1 for one in reversed(kept) if one.plan.changed_pairs), 0)
        for published in kept:
            if published.number == number:
                return published
        span = f"plans {kept[0].number} to {kept[-1].number} are" if kept else "none is"
        which = f"plan {number}" if number else "an earlier plan with other splits"
        raise Refusal(Reason.NOT_FOUND, f"{which} is not kept; {span}")
